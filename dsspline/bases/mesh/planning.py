"""The choice of a mesh from the survey: where it lies, and whether memory allows it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsspline.bases.mesh.lattice import Globe, Lattice, Rectangle, stereographic
from dsspline.bases.mesh.smoother import MeshSmoother
from dsspline.bases.mesh.term import Mesh
from dsspline.core.blocks import Reduction
from dsspline.core.memory import MORE_MEMORY
from dsspline.core.rows import Array, Rows, slabs, take
from dsspline.core.stored import stored
from dsspline.core.survey import Survey
from dsspline.core.terms.base import Formula, effect_label
from dsspline.core.terms.parametric import Factor, Linear, Random
from dsspline.errors import InputError, ResourceError

# Beyond this many cells along the data no memory suffices, and counting them could overflow.
_MAX_CELLS = 1e12
_SLAB_ROWS = 65_536


def check_formula(formula: Formula) -> None:
    """Refuse anything but one mesh with added linear, factor and random terms."""
    meshes = [effect for effect in formula.effects if isinstance(effect[0], Mesh)]
    for effect in formula.effects:
        allowed = effect in meshes[:1] or isinstance(effect[0], Linear | Factor | Random)
        if len(effect) > 1 or not allowed:
            raise InputError(
                f"{effect_label(effect)} cannot be fitted in {formula}: a formula takes one "
                "mesh(), and only adds linear(), factor() and random() terms to it with +. Use "
                "by= for a map of each period, or sphere() or thinplate() in place of mesh()."
            )


def plan_mesh(
    formula: Formula, survey: Survey, run: Callable[[Reduction[Any]], Any], memory: float
) -> MeshSmoother:
    """Lay a mesh over the data of a resolved formula.

    Parameters
    ----------
    formula, survey : the model and the first pass.
    run : makes a pass over the data. Only a region of the sphere with more positions than the
        survey's sample needs one.
    memory : the bytes that the solve may use.
    """
    check_formula(formula)
    term = next(term for term in formula.terms if isinstance(term, Mesh))
    if survey.positions.n_distinct == 1:
        raise InputError(
            f"Every usable row has one position, so {term.label} cannot be fitted. "
            "Add data at other positions."
        )
    extent = survey.extents[term.label]
    if term.spherical:
        outlining = _Outlining(term, _centre(extent.low, extent.high))
        region = outlining.summarise(survey.positions.rows)
        # A sample's outline is never too large, so what it refuses needs no further pass.
        lattice = _affordable(formula, term, region, survey, memory)
        if not (isinstance(lattice, Globe) or survey.positions.complete):
            region = run(outlining)
    else:
        region = _Region(extent.low, extent.high, None)
    if region.length < term.step:
        raise InputError(
            f"The data span {region.length:.3g}{' km' * term.spherical}, less than one step of "
            f"{term}. Use a finer spacing."
        )
    return MeshSmoother(formula, _affordable(formula, term, region, survey, memory))


def memory_needed(n_nodes: int, n_fixed: int = 1, n_groups: int = 1) -> float:
    """The peak bytes of a solve, rounded up from what benchmarks/mesh_cost.py measures."""
    solve = 1_200 + 230 * math.log2(n_nodes) + 130 * n_fixed
    kept_for_each_group = 130 + 20 * n_fixed
    return n_nodes * (solve + n_groups * kept_for_each_group)


def check_affordable(smoother: MeshSmoother, n_systems: int, memory: float) -> None:
    """Refuse to solve again on a mesh that was planned with more memory than there is now."""
    needed = memory_needed(smoother.n_nodes, smoother.n_fixed, n_systems)
    if needed > memory:
        raise ResourceError(
            f"Solving on the {smoother.n_nodes:,} nodes of {smoother.term} needs about "
            f"{needed / 1e9:.3g} GB of memory, and {memory / 1e9:.3g} GB are available. Fit again "
            f"with a wider spacing, or {MORE_MEMORY}."
        )


@stored("mesh_outline")
@dataclass(frozen=True)
class _Region:
    """The box around the data: on a plane, or on the stereographic map about `centre`."""

    low: Array
    high: Array
    centre: tuple[float, ...] | None

    @property
    def length(self) -> float:
        return float(np.max(self.high - self.low))

    def lattice(self, spacing: float) -> Lattice:
        """The mesh with the fewest nodes that covers it."""
        rectangle = Rectangle.around(self.low, self.high, spacing, self.centre)
        if self.centre is None:
            return rectangle
        globe = Globe.with_spacing(spacing)
        return rectangle if rectangle.n_nodes < globe.n_nodes else globe


@stored("mesh_outlining")
@dataclass(frozen=True)
class _Outlining:
    """The reduction that finds a `_Region` of the sphere."""

    term: Mesh
    centre: tuple[float, ...]

    def summarise(self, rows: Rows) -> _Region:
        corners = []
        for slab in slabs(len(rows), _SLAB_ROWS):
            flat = stereographic(self.term.embed(take(rows.x, slab)), self.centre)
            corners += [flat.min(axis=1), flat.max(axis=1)]
        return _Region(np.min(corners, axis=0), np.max(corners, axis=0), self.centre)

    def merge(self, first: _Region, second: _Region) -> _Region:
        low, high = np.minimum(first.low, second.low), np.maximum(first.high, second.high)
        return _Region(low, high, self.centre)


def _centre(low: Array, high: Array) -> tuple[float, ...]:
    """The direction of the middle of a box of unit vectors; the north pole when it has none."""
    size = np.linalg.norm(low + high)
    return tuple(((low + high) / size).tolist()) if size > 1e-6 else (0.0, 0.0, 1.0)


def _affordable(
    formula: Formula, term: Mesh, region: _Region, survey: Survey, memory: float
) -> Lattice:

    def needed(spacing: float) -> float:
        smoother = MeshSmoother(formula, region.lattice(spacing))
        return memory_needed(smoother.n_nodes, smoother.n_fixed, survey.n_groups)

    asked = max(term.step, region.length / _MAX_CELLS)
    if needed(asked) <= memory:
        return region.lattice(asked)
    finest = _round_up(asked)
    while needed(finest) > memory and finest < region.length:
        finest = _round_up(finest * 1.001)
    spelt = f"'{finest:g}km'" if term.spherical else f"{finest:g}"
    remedy = (
        f"The finest spacing that fits is {spelt}; a smaller region or more memory allows less."
        if needed(finest) <= memory
        else "No spacing fits: give the solve more memory."
    )
    groups = f" for each of {survey.n_groups:,} groups" if survey.n_groups > 1 else ""
    raise ResourceError(
        f"{term} has {region.lattice(asked).n_nodes:,} nodes{groups}. Its solve needs about "
        f"{needed(asked) / 1e9:,.1f} GB of memory, and {memory / 1e9:,.1f} GB are available. "
        + remedy
    )


def _round_up(value: float) -> float:
    """To two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit) * unit:.2g}")
