"""The slopes of a model's surface: their stencils, their arithmetic, and their labels."""

from dsspline.model.gradients.results import gradient

__all__ = ["gradient"]
