"""From the sums of a mesh in tiles to its `Solution`, in steps that the client leads."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

import numpy as np

from dsspline.bases.mesh.solving import check_enough_rows, check_theta, singular_equations
from dsspline.bases.tiles.effects import (
    MOST_LEVELS,
    Effects,
    estimate_effects,
    labelled_terms,
    level_columns,
    linear_terms,
)
from dsspline.bases.tiles.layers import Layers
from dsspline.bases.tiles.posterior import TiledPosterior
from dsspline.bases.tiles.roughness.field import Roughness
from dsspline.bases.tiles.roughness.local import Gauging, block_side, with_shifts
from dsspline.bases.tiles.roughness.pooling import Pooled, Pooling, level_for
from dsspline.bases.tiles.smoother import TiledSmoother
from dsspline.bases.tiles.solver.cycles import Cycles, UnsettledError
from dsspline.bases.tiles.solver.problems import Ingredients
from dsspline.bases.tiles.sums import Crew, TileSums, settle
from dsspline.bases.tiles.windows import MOST_ORDER
from dsspline.core.criteria import GCV, REML, Tuning
from dsspline.core.groups import Solving
from dsspline.core.rows import Array
from dsspline.core.smoother import RandomEffect, Solution
from dsspline.errors import InputError


def allows_local(tuning: Tuning) -> bool:
    """Whether REML is left to choose everything."""
    return isinstance(tuning.criterion, REML) and tuning.smoothing is None and not tuning.theta


@dataclass(frozen=True)
class TiledSolving(Solving):
    """Solves each group's tiles. With `earlier` solutions, only those that new rows touch."""

    runs_tasks: ClassVar[bool] = True
    smoother: TiledSmoother
    crew: Crew = field(kw_only=True, compare=False)

    def solve(self, sums: TileSums, earlier: Solution | None) -> tuple[TileSums, Solution]:
        self._check(sums)
        sums, touched = settle(sums, self.smoother.pyramid, self.smoother.shelf, self.crew)
        if earlier is not None and self._may_keep(earlier, sums, touched[0]):
            with suppress(UnsettledError):
                return sums, self._solved(sums, _kept(earlier), earlier.posterior.layers, touched)
        if not self._is_local:
            return sums, self._afresh(sums)
        # Where nearly all rows are equal, as in dry weather, the local noise falls to nothing. The
        # equations then lose their precision, which shows in the cycles or in an impossible dof.
        with suppress(UnsettledError):
            if (solution := self._afresh(sums)).effective_dof < 2 * sums.n_obs:
                return sums, solution
        return sums, replace(self, smoother=replace(self.smoother, is_local=False))._afresh(sums)

    def _afresh(self, sums: TileSums) -> Solution:
        layers = Layers.empty(self.smoother.pyramid)
        tiles = [set(own.tolist()) for own in sums.tiles]
        if (pooled := self._pooled(sums, MOST_ORDER)).roughness.order == MOST_ORDER:
            # The third term carries slopes far, and where few rows hold them the cycles may fail.
            with suppress(UnsettledError):
                return self._solved(sums, pooled, layers, tiles)
            pooled = self._pooled(sums, MOST_ORDER - 1)
        return self._solved(sums, pooled, layers, tiles)

    def _solved(
        self, sums: TileSums, pooled: Pooled, layers: Layers, touched: list[set[int]]
    ) -> Solution:
        smoother = self.smoother
        about = smoother.formula, sums.levels, sums.n_obs, self._is_local
        with _explained():
            roughness = self._local(sums, pooled, touched) if self._is_local else pooled.roughness
            cycles = Cycles(
                layers, touched, Ingredients(sums.tables, roughness), smoother.shelf, self.crew
            )
            effects = cycles.run(partial(estimate_effects, *about))
        scale = effects.scale * roughness.allowance if sums.squares else 0.0
        posterior = TiledPosterior(
            cycles.layers, roughness, effects, scale, pooled.stride, pooled.n_obs
        )
        return self._solution(sums, posterior, pooled.score)

    @property
    def _is_local(self) -> bool:
        return self.smoother.is_local and allows_local(self.tuning)

    @property
    def _random_terms(self) -> Array:
        return np.flatnonzero([term.random for term in labelled_terms(self.smoother.formula)])

    def _check(self, sums: TileSums) -> None:
        formula = self.smoother.formula
        check_theta(self.tuning.theta)
        levels = [getattr(term, "levels", None) or [0] for term in labelled_terms(formula)]
        n_fixed = 1 + len(linear_terms(formula)) + sum(len(own) - 1 for own in levels)
        check_enough_rows(formula, sums.n_obs, n_fixed)
        check_levels(sum(map(len, sums.levels)))

    def _may_keep(self, earlier: Solution, sums: TileSums, touched: set[int]) -> bool:
        """Whether an update may keep the strengths of the whole field, and so its other tiles."""
        posterior: TiledPosterior = earlier.posterior
        return (
            (bool(posterior.roughness.grids) or not self._is_local)
            and self.tuning.smoothing is None  # A given λ is a penalty that grows with the rows.
            and earlier.sigma2 > 0
            and sums.n_obs <= 2 * posterior.n_gauged
            and not touched >= posterior.layers.tiles[0].keys()
        )

    def _pooled(self, sums: TileSums, most_order: int) -> Pooled:
        tuning, pyramid, given = self.tuning, self.smoother.pyramid, np.full(2, np.nan)
        if tuning.smoothing is not None:
            given[0] = tuning.smoothing * sums.n_obs / pyramid.spacing**2
        if tuning.theta:
            given[1] = (tuning.theta["tension"] * pyramid.spacing) ** 2
        variance = sums.squares / sums.n_obs or sums.weight / sums.n_obs
        about = pyramid, sums.tables, sums.n_obs, variance, self._random_terms
        with _explained():
            return self.crew.call(
                Pooling(*about, given, tuning.criterion, self._is_local, most_order)
            )

    def _local(self, sums: TileSums, pooled: Pooled, touched: list[set[int]]) -> Roughness:
        atlas, stride = level_for(self.smoother.pyramid, pooled.stride)
        tables = sums.tables[atlas.level]
        side = block_side(len(tables) * (atlas.side / stride) ** 2)
        job = Gauging(
            atlas.pyramid,
            replace(pooled.roughness, grids=()),
            pooled.stride,
            side,
            self._random_terms,
            pooled.ridges,
        )
        orders = [(t, tables[t]) for t in sorted(tables) if t in touched[atlas.level]]
        blocks = self.crew.each(job, orders, "gauging the roughness")
        places, evidence = map(np.concatenate, zip(*blocks, strict=True))
        return with_shifts(pooled.roughness, places, evidence, float(side * pooled.stride))

    def _solution(self, sums: TileSums, posterior: TiledPosterior, score_a_row: float) -> Solution:
        effects, tuning, spacing = posterior.effects, self.tuning, self.smoother.pyramid.spacing
        precision, first, second, _ = np.exp(posterior.roughness.logs).tolist()
        score, scale = score_a_row * sums.n_obs, posterior.scale / posterior.roughness.allowance
        if isinstance(tuning.criterion, GCV):
            spare = max(sums.n_obs - tuning.criterion.alpha * effects.effective_dof, 1e-9)
            score = sums.n_obs * effects.squares / precision / spare**2
        return Solution(
            n_obs=sums.n_obs,
            smoothing=tuning.smoothing or second / precision * spacing**2 / sums.n_obs,
            theta={"tension": math.sqrt(first / second) / spacing} | (tuning.theta or {}),
            effective_dof=effects.effective_dof,
            sigma2=scale / precision,
            score=score,
            posterior=posterior,
            random=self._random_effects(sums, effects, scale),
            random_dof=effects.random_dof,
        )

    def _random_effects(
        self, sums: TileSums, effects: Effects, scale: float
    ) -> dict[str, RandomEffect]:
        terms, found = labelled_terms(self.smoother.formula), {}
        for place, levels, ridge in zip(
            self._random_terms.tolist(), sums.levels, effects.ridges, strict=True
        ):
            offsets = -effects.contrast[
                np.searchsorted(effects.columns, level_columns(place, levels))
            ]
            found[terms[place].variables[0]] = RandomEffect(
                levels, offsets, math.sqrt(scale / ridge)
            )
        return found


def _kept(earlier: Solution) -> Pooled:
    posterior: TiledPosterior = earlier.posterior
    ridges, score = np.log(posterior.effects.ridges), earlier.score / earlier.n_obs
    return Pooled(posterior.roughness, ridges, posterior.stride, posterior.n_gauged, score)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError:
        raise singular_equations() from None


def check_levels(n_levels: int) -> None:
    """Refuse more random levels than tiles can solve for."""
    if n_levels > MOST_LEVELS:
        raise InputError(
            f"A mesh in tiles takes up to {MOST_LEVELS:,} random levels, and these rows have "
            f"{n_levels:,} or more. Use a label with fewer, such as the orbit or the day. Only a "
            "mesh of a given spacing, not local and small enough for one solve, takes more."
        )
