"""What a user holds after a fit."""

# A stored model can be rebuilt only once the classes of all its parts are registered.
import dsspline.core.dense.smoother
import dsspline.core.mesh.planning
import dsspline.terms  # noqa: F401 - imported for that effect
