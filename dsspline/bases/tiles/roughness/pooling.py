"""The strengths that suit a whole field, by the restricted likelihood of a sample of its patches.

The search runs over the logs of τ, a₂/τ, a₁/a₂, a₁a₃/a₂² and each ridge over τ, since the limits
and the user's choices then each concern one unknown.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from dsspline.bases.mesh.solving import bounded_step
from dsspline.bases.tiles.atlas import RATIO, Atlas, Pyramid
from dsspline.bases.tiles.cells import TriangleSums
from dsspline.bases.tiles.roughness.field import Roughness
from dsspline.bases.tiles.roughness.patches import (
    PATCH_SIDE,
    PENALTY,
    Patch,
    PatchFit,
    patch_parts,
    slopes,
)
from dsspline.core.criteria import GCV, Criterion
from dsspline.core.rows import Array
from dsspline.storage.packets import Packet

# Local strengths need only a start from the sample. Even ones rest on it entirely.
_PATCHES_FOR_LOCAL, _PATCHES_FOR_EVEN = 16, 64
_MOST_STEPS, _LONGEST_STEP = 20, 2.0
# Patches are made wider until they hold so many cells with rows, and so many dof for each node.
_LEAST_ROWS, _LEAST_DOF_A_NODE = 100, 0.03
# And then for as long as wider ones contradict them by this much in −2 log L for each dof.
_CONTRADICTION = 0.35
# The third term doubles the cost, so it must gain this much in −2 log L for each dof.
_WORTH_A_THIRD_TERM = 0.2
# On a field that is smooth over many nodes it also slows the cycles, which few tiles can afford.
_FEW_TILES = 16
# Rows along a line tell nothing of the curvature across it.
_LEAST_FILLED = 0.25
# A patch cannot tell how far a slope carries, so it is taken to end within this many patches.
_LONGEST_WAVE = 8
# A term or a tension that is not wanted.
_LOG_OF_NOTHING = -80.0


@dataclass(frozen=True)
class Pooled:
    """Strengths for a whole field.

    Attributes
    ----------
    ridges : the log of each random term's.
    stride : the width of the patches' cells, in finest spacings.
    n_obs : the rows from which they were chosen.
    score : the negative restricted log-likelihood of the sample, for each of its rows.
    """

    roughness: Roughness
    ridges: Array
    stride: int
    n_obs: int
    score: float


@dataclass(frozen=True)
class Pooling:
    """The search. It runs on the scheduler, and its cost does not grow with the mesh.

    Attributes
    ----------
    tables : the `TriangleSums` of each level's tiles.
    n_obs, variance : the number of rows, and their mean of w(y − mean)².
    random_terms : their places among the labelled terms.
    given : a₂/τ and a₁/a₂, or NaN for those to be chosen.
    is_local : whether each patch has a noise and a scale of its own, and a third term may join.
    """

    pyramid: Pyramid
    tables: tuple[Mapping[int, Packet], ...]
    n_obs: int
    variance: float
    random_terms: Array
    given: Array
    criterion: Criterion
    is_local: bool
    most_order: int

    def __call__(self) -> Pooled:
        stride, best = self._finest_informative()
        if self.is_local:
            stride, best = self._confirmed(stride, best)
        if self._may_have_third_term(stride, best.search.patches):
            third = self._search(stride, 3).optimised(best.unknowns)
            if best.objective - third.objective > _WORTH_A_THIRD_TERM * best.dof:
                best = third
        if isinstance(self.criterion, GCV):
            best = best.search.by_gcv(best, self.criterion)
        logs = best.search.to_logs @ best.unknowns
        wave = math.exp(np.median([fit.wave for fit in best.fits]))
        roughness = Roughness(logs[:4], best.search.order, wave)
        n_obs = sum(patch.n_obs for patch in best.search.patches)
        if self.pyramid.barrier is not None:
            a_row = sum(patch.weight for patch in best.search.patches) / n_obs
            roughness = replace(roughness, tying=a_row / self.variance)
        return Pooled(
            roughness,
            logs[4:],
            stride,
            self.n_obs,
            (best.objective / n_obs + math.log(math.tau)) / 2,
        )

    def _may_have_third_term(self, stride: int, patches: list[Patch]) -> bool:
        filled = np.median([patch.n_occupied / patch.lattice.side**2 for patch in patches])
        is_affordable = stride == 1 or len(self.tables[0]) <= _FEW_TILES
        return self.is_local and self.most_order > 2 and is_affordable and filled > _LEAST_FILLED

    def _finest_informative(self) -> tuple[int, _PooledFit]:
        stride = 1
        while True:
            search, is_last = self._search(stride, 2), not self._can_widen(stride)
            n_rows = np.median([patch.n_obs for patch in search.patches])
            if is_last or n_rows >= min(_LEAST_ROWS, self.n_obs / 4):
                fit = search.optimised()
                n_nodes = sum(patch.n_occupied for patch in search.patches)
                if is_last or fit.dof > _LEAST_DOF_A_NODE * n_nodes:
                    return stride, fit
            stride *= 2

    def _confirmed(self, stride: int, fit: _PooledFit) -> tuple[int, _PooledFit]:
        """Stripes and other fine artefacts can hide how smooth the field is across a gap."""
        while self._can_widen(stride):
            search = self._search(2 * stride, 2)
            wider = search.optimised()
            held = search.with_tension(fit.unknowns[2]).optimised(wider.unknowns, wider.shifts)
            if held.objective - wider.objective < _CONTRADICTION * wider.dof + len(wider.fits):
                break
            stride, fit = 2 * stride, wider
        return stride, fit

    def _can_widen(self, stride: int) -> bool:
        return stride * PATCH_SIDE < self.pyramid[0].size

    def _search(self, stride: int, order: int) -> _PooledSearch:
        count = _PATCHES_FOR_LOCAL if self.is_local else _PATCHES_FOR_EVEN
        atlas, rest = level_for(self.pyramid, stride)
        tables, patches = self.tables[atlas.level], []
        for tile, share in _systematic(
            {t: table.size for t, table in tables.items()}, count
        ).items():
            parts = list(patch_parts(atlas, tile, TriangleSums.unpack(tables[tile]), rest, order))
            chosen = _systematic(dict(enumerate(len(part[2]) for part in parts)), share)
            patches += [Patch(*parts[place]) for place in chosen]
        return _PooledSearch.of(self, patches, stride)


def level_for(pyramid: Pyramid, stride: int) -> tuple[Atlas, int]:
    """The level from which patches of this stride are cut, and the stride that is left there."""
    level = min((stride.bit_length() - 1) // 2, pyramid.depth)
    return pyramid[level], stride // RATIO**level


def _systematic(sizes: Mapping[int, int], count: int) -> Counter[int]:
    """How often each key comes in an even sample, in proportion to the sizes."""
    keys = sorted(sizes)
    ends = np.cumsum([sizes[key] for key in keys])
    return Counter(
        keys[i] for i in np.searchsorted(ends, (np.arange(count) + 0.5) / count * ends[-1])
    )


@dataclass(frozen=True)
class _PooledFit:
    """The patches at some unknowns, each with its `shifts` of the noise and of the scale."""

    search: _PooledSearch
    unknowns: Array
    shifts: Array
    fits: list[PatchFit]

    @property
    def objective(self) -> float:
        return sum(fit.objective for fit in self.fits) + float(np.sum(self.shifts**2))

    @property
    def dof(self) -> float:
        return sum(fit.dof[PENALTY].sum() for fit in self.fits)


@dataclass(frozen=True)
class _PooledSearch:
    """Some patches, and the least, first and greatest value (3, unknowns) of each unknown."""

    pooling: Pooling
    patches: list[Patch]
    ranges: Array

    @staticmethod
    def of(pooling: Pooling, patches: list[Patch], stride: int) -> _PooledSearch:
        spreads = [patch.spread / (patch.n_obs - 1) for patch in patches if patch.n_obs > 1]
        variance = max(float(np.median(spreads or [pooling.variance])), 1e-6 * pooling.variance)
        a_row = float(np.median([patch.weight / patch.n_obs for patch in patches]))
        a_patch, area = float(np.median([patch.weight for patch in patches])), float(stride**2)
        ranges = [
            (1e-3 / pooling.variance, 5 / variance, 1e12 / pooling.variance),
            (1e-5 * a_row * area, 0.3 * a_row * area, 1e5 * a_patch * area),
            ((math.tau / _LONGEST_WAVE / PATCH_SIDE) ** 2 / area, 0.3 / area, 100 / area),
            # Past a quarter the roots of p are complex, and the surface rings beside a gap.
            (1e-6, 0.05, 0.25),
            *[(1e-9 * a_row, a_row, 1e3 * a_patch)] * len(pooling.random_terms),
        ]
        logs = np.log(ranges).T
        if patches[0].lattice.order == 2:
            logs[:, 3] = 2 * _LOG_OF_NOTHING
        for place, value in enumerate(pooling.given, start=1):
            if not math.isnan(value):
                logs[:, place] = math.log(value) if value else _LOG_OF_NOTHING
        if logs[0, 2] == _LOG_OF_NOTHING:
            logs[:, 3] += _LOG_OF_NOTHING
        return _PooledSearch(pooling, patches, logs)

    @property
    def order(self) -> int:
        return self.patches[0].lattice.order

    @property
    def to_logs(self) -> Array:
        """The matrix that takes the unknowns to a patch's parameters."""
        matrix = np.eye(self.ranges.shape[1])
        matrix[:, 0], matrix[PENALTY, PENALTY] = 1, [[1, 1, 0], [1, 0, 0], [1, -1, 1]]
        return matrix

    def with_tension(self, log: float) -> _PooledSearch:
        ranges = self.ranges.copy()
        ranges[:, 2] = log
        return replace(self, ranges=ranges)

    def optimised(self, start: Array | None = None, shifts: Array | None = None) -> _PooledFit:
        """Fisher's scoring, in steps that shrink when they fail."""
        low, unknowns, high = self.ranges
        if start is not None:
            unknowns = np.clip(np.where(start > 2 * _LOG_OF_NOTHING, start, unknowns), low, high)
        best = self._fit(unknowns, np.zeros((len(self.patches), 2)) if shifts is None else shifts)
        radius, enough = _LONGEST_STEP, len(self.patches) if self.pooling.is_local else 0.5
        for _ in range(_MOST_STEPS):
            step, moves, promised = self._step(best, radius)
            if promised < enough:
                break
            try:
                trial = self._fit(best.unknowns + step, best.shifts + moves)
            except np.linalg.LinAlgError:
                trial = best
            gained = best.objective - trial.objective
            if gained < promised / 4:
                radius = max(np.abs(step).max(), np.abs(moves).max()) / 3
            best = trial if gained > 0 else best
        return best

    def by_gcv(self, start: _PooledFit, criterion: GCV) -> _PooledFit:
        """Minimise the GCV score of the patches together, over what is not given."""
        low, _, high = self.ranges
        free = np.flatnonzero(low[1:3] < high[1:3]) + 1
        n_obs = sum(patch.n_obs for patch in self.patches)

        def fit_at(values: Array) -> _PooledFit:
            unknowns = start.unknowns.copy()
            unknowns[free] = np.clip(values, low[free], high[free])
            return self._fit(unknowns, start.shifts)

        def objective(values: Array) -> float:
            squares, spare = np.sum(
                [(f.energies[0], f.dof[0]) for f in fit_at(values).fits], axis=0
            )
            spare = n_obs - criterion.alpha * (n_obs - spare)
            return n_obs * math.log(squares / spare**2) if spare > 0.05 * n_obs else math.inf

        if not len(free):
            return start
        options = {"final_tr_radius": 0.05, "maxfev": 2 * _MOST_STEPS}
        found = optimize.minimize(objective, start.unknowns[free], method="COBYQA", options=options)
        return fit_at(found.x)

    @property
    def _shifting(self) -> Array:
        """The matrix that takes a patch's shifts to its parameters."""
        matrix = np.zeros((self.ranges.shape[1], 2))
        matrix[0, 0] = matrix[PENALTY, 1] = -float(self.pooling.is_local)
        return matrix

    def _fit(self, unknowns: Array, shifts: Array) -> _PooledFit:
        logs = self.to_logs @ unknowns + shifts @ self._shifting.T
        pairs = zip(self.patches, logs, strict=True)
        fits = [patch.fit(own, self.pooling.random_terms) for patch, own in pairs]
        return _PooledFit(self, unknowns, shifts, fits)

    def _step(self, at: _PooledFit, radius: float) -> tuple[Array, Array, float]:
        """The changes of the unknowns and of the shifts, and the gain that they promise."""
        energies, dof = np.array([(fit.energies, fit.dof) for fit in at.fits]).transpose(1, 0, 2)
        information, shifting = np.array([fit.information for fit in at.fits]), self._shifting
        gradients = np.array([slopes(*pair) for pair in zip(energies, dof, strict=True)])
        gradient = gradients.sum(axis=0)
        if not self.pooling.is_local:  # Only the sums have the right zero when patches differ.
            gradient = slopes(energies.sum(axis=0), dof.sum(axis=0))

        # Each patch's shifts have a normal prior, and are eliminated from the equations.
        beside = information @ shifting
        inverses = np.linalg.inv(shifting.T @ beside + 2 * np.eye(2))
        own = gradients @ shifting + 2 * at.shifts
        curvature = (information - beside @ inverses @ beside.mT).sum(axis=0)
        gradient = gradient - np.einsum("pij,pjk,pk->i", beside, inverses, own)

        low, _, high = self.ranges
        free = low < high
        matrix, step = self.to_logs[:, free], np.zeros(len(free))
        gradient, curvature = gradient @ matrix, matrix.T @ curvature @ matrix
        curvature += 0.1 * np.eye(len(curvature))
        room = (low - at.unknowns)[free], (high - at.unknowns)[free]
        step[free] = change = bounded_step(gradient, curvature, radius, *room)
        wanted = -np.einsum("pij,pj->pi", inverses, own + (matrix @ change) @ beside)
        moves = np.clip(wanted, -radius, radius)
        promised = -(gradient @ change + change @ curvature @ change / 2)
        share = np.abs(moves).sum() / max(np.abs(wanted).sum(), 1e-300)
        return step, moves, promised + share * np.einsum("pi,pij,pj->", own, inverses, own) / 2
