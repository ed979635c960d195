"""From the sums of a map through time to its `Solution`, in steps that the client leads."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from dsspline.bases.mesh.solving import check_enough_rows, singular_equations
from dsspline.bases.stepped.gauging.liveliness import with_liveliness
from dsspline.bases.stepped.gauging.patches import judged_steps
from dsspline.bases.stepped.gauging.search import Searching
from dsspline.bases.stepped.parameters import SIZES, check_tuning
from dsspline.bases.stepped.posterior import LevelOffsets, SteppedPosterior
from dsspline.bases.stepped.prior import Parts
from dsspline.bases.stepped.smoother import SteppedSmoother
from dsspline.bases.stepped.solver.record import RecordFit, RecordSolver
from dsspline.bases.stepped.solver.spans import affords_third_power, reach_of_rows, solved_steps
from dsspline.bases.stepped.sums import StepSums, settle_steps
from dsspline.bases.tiles.cells import TriangleSums
from dsspline.bases.tiles.effects import (
    Effects,
    estimate_effects,
    fixed_effect_columns,
    labelled_terms,
    level_columns,
)
from dsspline.bases.tiles.sums import Crew
from dsspline.core.groups import Solving
from dsspline.core.rows import Array
from dsspline.core.smoother import RandomEffect, Solution

# Fewer steps than this tell too little of the time scales for an update to keep them for long.
_ENOUGH_STEPS = 8
_MOST_JUDGED_POOLS = 8


@dataclass(frozen=True)
class SteppedSolving(Solving):
    """Solves each group's record. With `earlier` solutions, only the steps near new rows."""

    runs_tasks: ClassVar[bool] = True
    smoother: SteppedSmoother
    crew: Crew = field(kw_only=True, compare=False)

    def solve(self, sums: StepSums, earlier: Solution | None) -> tuple[StepSums, Solution]:
        smoother, before = self.smoother, sums
        check_tuning(self.tuning, smoother.term.period.days)
        check_enough_rows(smoother.formula, sums.n_obs, len(fixed_effect_columns(smoother.formula)))
        sums, touched = settle_steps(sums, smoother.ground.pyramid, smoother.shelf, self.crew)
        # A step that has lost all its rows changes which steps are solved.
        is_refilled = np.isin(before.cleared, touched).all()
        try:
            if earlier is not None and is_refilled and _may_keep(earlier, sums):
                return sums, self._updated(earlier, before, sums, touched)
            return sums, self._fitted(sums)
        except np.linalg.LinAlgError:
            raise singular_equations() from None

    def _fitted(self, sums: StepSums) -> Solution:
        parts, score = self._gauged(sums)
        parts = self._with_liveliness(parts, sums, sums.steps)
        solver = self._solver(sums, parts, reach := self._reach(sums, parts))
        fit = solver.fit()
        effects = estimate_effects(self.smoother.formula.fixed, (), sums.n_obs, True, fit.summaries)
        posterior = SteppedPosterior(
            self.smoother.ground,
            parts,
            effects,
            _offsets(fit, effects),
            fit.tiles,
            solver.solved,
            np.array([fit.dof[step] for step in solver.solved.tolist()]),
            reach,
            fit.wobble,
            (sums.n_obs, len(solver.with_rows)),
            float(sums.squares > 0),
        )
        return self._solution(sums, posterior, score)

    def _updated(
        self, earlier: Solution, before: StepSums, sums: StepSums, touched: Array
    ) -> Solution:
        old: SteppedPosterior = earlier.posterior
        parts = self._with_liveliness(old.parts, sums, touched)
        solver = self._solver(sums, parts, old.reach)
        fit = solver.update(touched, self.smoother.materials(before, old.parts), old.tiles)
        dof = dict(zip(old.steps.tolist(), old.dof.tolist(), strict=True)) | fit.dof
        posterior = replace(
            old,
            parts=parts,
            levels=_offsets(fit, old.effects).after(old.levels) if sums.levels else old.levels,
            tiles=fit.tiles,
            steps=solver.solved,
            dof=np.array([dof[step] for step in solver.solved.tolist()]),
            wobble=max(old.wobble, fit.wobble),
        )
        return self._solution(sums, posterior, earlier.score / earlier.n_obs)

    def _solver(self, sums: StepSums, parts: Parts, reach: int) -> RecordSolver:
        materials, tiles = (
            self.smoother.materials(sums, parts),
            [own.tolist() for own in sums.tiles],
        )
        return RecordSolver(materials, tiles, sums.steps, reach, self.smoother.shelf, self.crew)

    def _gauged(self, sums: StepSums) -> tuple[Parts, float]:
        smoother, smoothing = self.smoother, self.tuning.smoothing
        may_round = affords_third_power(smoother.ground.pyramid, len(solved_steps(sums.steps)) - 1)
        given = {} if may_round else {"rounding": 0.0}
        searching = Searching(
            smoother.ground,
            sums.squares / sums.weight / smoother.size**2 or 1.0,
            sums.weight / sums.n_obs,
            len(sums.levels),
            given | smoother.measures.given(self.tuning.theta),
            smoothing and smoothing * sums.n_obs,
        )
        judged = set(judged_steps(sums.steps).tolist())
        tables = {key: table for key, table in sums.tables[0].items() if key[0] in judged}
        parts, score = self.crew.each(searching, [tables], "estimating the parts")[0]
        return parts, score / 2 + math.log(smoother.size)

    def _with_liveliness(self, parts: Parts, sums: StepSums, steps: Array) -> Parts:
        given = (self.tuning.theta or {}).get("unevenness")
        return with_liveliness(parts, self.smoother.ground, sums, steps, given, self.crew)

    def _reach(self, sums: StepSums, parts: Parts) -> int:
        pools = [pool for _, pool in sorted(sums.pools[0].items())]
        pools = pools[:: -(-len(pools) // _MOST_JUDGED_POOLS)]
        pool = TriangleSums.joined(list(map(TriangleSums.unpack, pools)))
        return reach_of_rows(parts, self.smoother.ground.waves, pool, len(sums.steps))

    def _solution(
        self, sums: StepSums, posterior: SteppedPosterior, score_a_row: float
    ) -> Solution:
        parts, size, n = posterior.parts, self.smoother.size, sums.n_obs
        variance = sum(parts.values[name] ** 2 for name in SIZES)
        return Solution(
            n_obs=n,
            smoothing=parts.noise / variance / n,
            theta=self.smoother.measures.theta(parts) | (self.tuning.theta or {}),
            effective_dof=min(float(posterior.dof.sum()) + posterior.effects.effective_dof, n),
            sigma2=posterior.scale * size**2 * (parts.noise + parts.detail * sums.weight / n),
            score=score_a_row * n,
            posterior=posterior,
            random=self._random_effects(sums, posterior),
            random_dof=float(posterior.levels.dof.sum()),
        )

    def _random_effects(
        self, sums: StepSums, posterior: SteppedPosterior
    ) -> dict[str, RandomEffect]:
        terms, known, found = labelled_terms(self.smoother.ordered), posterior.levels, {}
        places, size = range(len(terms) - len(sums.levels), len(terms)), self.smoother.size
        for place, levels, variance in zip(
            places, sums.levels, posterior.parts.spreads, strict=True
        ):
            offsets = known.offsets[np.searchsorted(known.columns, level_columns(place, levels))]
            spread = size * math.sqrt(posterior.scale * variance)
            found[terms[place].variables[0]] = RandomEffect(levels, size * offsets, spread)
        return found


def _may_keep(earlier: Solution, sums: StepSums) -> bool:
    """Whether an update may keep the parts and the fixed effects, and so most of the maps."""
    n_rows, n_steps = earlier.posterior.gauged
    is_young = n_steps < _ENOUGH_STEPS and len(sums.steps) >= 2 * n_steps
    has_doubled = sums.n_obs > 2 * (n_rows if n_steps < _ENOUGH_STEPS else earlier.n_obs)
    return earlier.sigma2 > 0 and not (is_young or has_doubled)


def _offsets(fit: RecordFit, effects: Effects) -> LevelOffsets:
    parts = [
        LevelOffsets(
            own["levels"], own["level_weights"], own["offsets"] @ effects.contrast, own["level_dof"]
        )
        for own in (summary.open() for summary in fit.summaries)
    ]
    return LevelOffsets.pooled(parts)
