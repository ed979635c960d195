"""The kinds of basis, and the classes that stored files may hold. A new kind is entered here."""

from __future__ import annotations

from importlib import import_module

from dsspline.bases.dense.basis import DenseBasis
from dsspline.bases.dense.condensed.basis import CondensedBasis
from dsspline.bases.mesh.basis import MeshBasis
from dsspline.bases.protocol import Basis
from dsspline.bases.stepped.basis import SteppedBasis
from dsspline.bases.tiles.basis import TiledBasis
from dsspline.options import Options
from dsspline.storage.codec import Codec
from dsspline.storage.state import Specification, State

# The first that answers has the fit, so the more special kinds come first.
KINDS: tuple[type[Basis], ...] = (SteppedBasis, TiledBasis, MeshBasis, CondensedBasis, DenseBasis)

# Every module that defines a `stored` class.
_MODULES = (
    "dsspline.bases.dense.condensed.basis",
    "dsspline.bases.dense.condensed.cells",
    "dsspline.bases.dense.condensed.grid",
    "dsspline.bases.dense.condensed.stand_ins",
    "dsspline.bases.dense.remainder",
    "dsspline.bases.dense.selection.frame",
    "dsspline.bases.dense.selection.methods",
    "dsspline.bases.dense.selection.search",
    "dsspline.bases.dense.selection.thinning",
    "dsspline.bases.dense.smoother",
    "dsspline.bases.dense.solving",
    "dsspline.bases.dense.system",
    "dsspline.bases.mesh.barrier",
    "dsspline.bases.mesh.basis",
    "dsspline.bases.mesh.lattice",
    "dsspline.bases.mesh.smoother",
    "dsspline.bases.mesh.sums",
    "dsspline.bases.mesh.system",
    "dsspline.bases.mesh.term",
    "dsspline.bases.stepped.ground",
    "dsspline.bases.stepped.maps",
    "dsspline.bases.stepped.posterior",
    "dsspline.bases.stepped.prior",
    "dsspline.bases.stepped.smoother",
    "dsspline.bases.stepped.solver.tasks",
    "dsspline.bases.stepped.spacing",
    "dsspline.bases.stepped.sums",
    "dsspline.bases.stepped.term",
    "dsspline.bases.tiles.atlas",
    "dsspline.bases.tiles.effects",
    "dsspline.bases.tiles.layers",
    "dsspline.bases.tiles.posterior",
    "dsspline.bases.tiles.roughness.field",
    "dsspline.bases.tiles.roughness.spacing",
    "dsspline.bases.tiles.smoother",
    "dsspline.bases.tiles.sums",
    "dsspline.core.blocks",
    "dsspline.core.criteria",
    "dsspline.core.groups",
    "dsspline.core.residuals",
    "dsspline.core.rows",
    "dsspline.core.smoother",
    "dsspline.core.survey",
    "dsspline.core.terms.base",
    "dsspline.core.terms.cubic",
    "dsspline.core.terms.parametric",
    "dsspline.core.terms.radial",
    "dsspline.io.audit.findings",
    "dsspline.io.audit.fingerprints",
    "dsspline.io.audit.ledger",
    "dsspline.io.background.field",
    "dsspline.io.granules.reader",
    "dsspline.io.masks.mask",
    "dsspline.io.positions.projection",
    "dsspline.io.request",
    "dsspline.io.sensors.calibration",
    "dsspline.io.sensors.census",
    "dsspline.storage.state",
    "dsspline.supersaturated.term",
)
CODEC = Codec(map(import_module, _MODULES))


def basis_for(specification: Specification, options: Options) -> Basis:
    """The basis that a call asks for, with its options checked."""
    return next(basis for kind in KINDS if (basis := kind.asked_for(specification, options)))


def basis_of(state: State) -> Basis:
    """The basis of a fitted model."""
    return next(basis for kind in KINDS if (basis := kind.behind(state)))
