"""The dense `Smoother`: how it sums a formula's kernels, solves them and predicts."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from dsspline.bases.dense.expansion import Centred, Expansion, whiten
from dsspline.bases.dense.reach import Reach, completed, remoteness, without_strays
from dsspline.bases.dense.remainder import Remainder, Remainders, Sites
from dsspline.bases.dense.solving import DenseSolver, Posterior
from dsspline.bases.dense.system import DenseSums, LevelSums, add_by_level, crossing
from dsspline.core.blas import add_lower_gram
from dsspline.core.criteria import Tuning
from dsspline.core.rows import (
    Array,
    Columns,
    Rows,
    heavy_weight,
    join,
    length,
    slabs,
    take,
    thinned,
)
from dsspline.core.smoother import Solution, UnderdeterminedError
from dsspline.core.stored import stored
from dsspline.core.survey import Survey, Surveying
from dsspline.core.terms.base import Formula
from dsspline.core.terms.parametric import without_biases
from dsspline.errors import InputError

# A slab of about 3 MB stays in cache between the kernel and the product, and is long enough
# that Python's share of the time, in which it holds the GIL, is a few per cent.
SLAB_ENTRIES = 400_000
_NULL_ENTRIES = 50_000

# The remote sites are sought among the far ones, since a distance costs much less than P².
_TYPICAL, _FAR, _REMOTE = 500, 2_000, 200

# Squaring raw kernel columns costs about 1e-16 × condition² of relative accuracy.
MAX_RAW_CONDITION = 3e6

# Side by side, p pieces cost p² times as much. Past either limit, θ is chosen on the survey's
# sample instead, and the long pass sums one kernel.
MAX_STACKED_COLUMNS = 3_200
MAX_STACKED_FLOPS = 2e12


@stored("dense_smoother", knots="knot", whiteners="knot feature")
@dataclass(frozen=True)
class DenseSmoother:
    """A formula on knots.

    Attributes
    ----------
    theta : the pieces' weights in the one kernel Σ θ R. None where the pieces are instead summed
        side by side, so that the solve can choose θ.
    whiteners : for that kernel, or for each piece, the T for which R T has the identity as penalty.
    whitened : whether slabs are multiplied by T before they are squared. If not, the sums are.
    sites : where the rows lie. Without them the solve has no restraint, and errors do not allow
        for what the knots cannot represent, as in models that release 0.1.0 stored.
    """

    formula: Formula
    knots: dict[str, Array]
    theta: dict[str, float] | None
    whiteners: tuple[Array, ...]
    whitened: bool
    sites: Sites | None = field(default=None, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        # These are larger than all the rest, and quick to make again.
        return {k: v for k, v in self.__dict__.items() if k not in ("_solver", "_remainders")}

    @cached_property
    def expansion(self) -> Expansion:
        """The functions that the fit combines."""
        return Expansion(self.formula, self.knots)

    @property
    def n_features(self) -> int:
        """The kernel columns of the sums."""
        return sum(whitener.shape[int(self.whitened)] for whitener in self.whiteners)

    @property
    def _random_names(self) -> list[str]:
        return [term.variables[0] for term in self.formula.terms if term.random]

    @cached_property
    def reaches(self) -> list[Reach]:
        """The knots as each effect sees them."""
        return Reach.each(self.formula, self.knots)

    @cached_property
    def _remainders(self) -> Remainders | None:
        whitener = None if self.theta is None else self.whiteners[0]
        return None if self.sites is None else Remainders(self.expansion, self.sites, whitener)

    @cached_property
    def _solver(self) -> DenseSolver:
        summed = self.theta, self.whiteners, self.whitened
        return DenseSolver(self.expansion, *summed, self._random_names, self._remainders)

    def accumulate(self, rows: Rows) -> DenseSums:
        """The sums of a batch."""
        labels = [pd.factorize(rows.x[name], sort=True) for name in self._random_names]
        if labels:
            # In order of level, a slab touches few of the levels' sums however many there are.
            order = np.argsort(max(labels, key=lambda label: len(label[1]))[0], kind="stable")
            rows, labels = rows[order], [(codes[order], levels) for codes, levels in labels]
        weights = np.ones(len(rows)) if rows.weights is None else rows.weights
        centre, roots = float(weights @ rows.y / weights.sum()), np.sqrt(weights)
        n_null = self.expansion.n_null(rows.x)
        width = n_null + self.n_features + 1
        gram = np.zeros((width, width))
        random = tuple(LevelSums(levels, np.zeros((width, len(levels)))) for _, levels in labels)
        for part, null, slab in self._slabs(rows.x, width):
            np.multiply(null, roots[part], out=slab[:n_null])
            self._fill_features(take(rows.x, part), roots[part], slab[n_null:-1])
            np.multiply(rows.y[part] - centre, roots[part], out=slab[-1])
            add_lower_gram(gram, slab)
            for (codes, _), table in zip(labels, random, strict=True):
                add_by_level(table.sums, codes[part], roots[part], slab)
        gram += np.tril(gram, -1).T
        if self._late_margin is not None:
            gram = self._centred(rows.x, self._centred(rows.x, gram).T)
            gram = (gram + gram.T) / 2
            random = tuple(LevelSums(t.levels, self._centred(rows.x, t.sums)) for t in random)
        crossings = tuple(
            crossing(a, b, weights, (len(a_levels), len(b_levels)))
            for (a, a_levels), (b, b_levels) in combinations(labels, 2)
        )
        return DenseSums(len(rows), centre, gram, random, crossings)

    def _slabs(
        self, points: Columns, width: int, terms: Sequence[str] | None = None
    ) -> Iterator[tuple[slice, Array, Array]]:
        """The slabs of some points, each with its S and a (width, points) view of one buffer."""
        n_rows, size = length(points), slab_rows(width)
        memory = np.empty(width * min(size, n_rows))
        # S is narrow, so its cost is that of the calls: it is made for several slabs at once.
        run = (
            size * max(_NULL_ENTRIES // (size * self.expansion.n_null(points)), 1) if n_rows else 1
        )
        for outer in slabs(n_rows, run):
            null = self.expansion.null(take(points, outer), terms)
            for inner in slabs(null.shape[1], size):
                part = slice(outer.start + inner.start, outer.start + inner.stop)
                slab = memory[: width * (inner.stop - inner.start)].reshape(width, -1)
                yield part, null[:, inner], slab

    @cached_property
    def _late_margin(self) -> Centred | None:
        """The margin whose centring is left to the sums, which saves two sweeps of each slab."""
        return None if self.whitened else self.expansion.lone_margin

    def _centred(self, points: Columns, sums: Array) -> Array:
        assert self._late_margin is not None and self.theta is not None
        sums = np.ascontiguousarray(sums)
        null = self.expansion.null_rows(points, self.expansion.pieces[0].effect)
        kernel, weight = sums[-1 - self.expansion.n_knots : -1], sum(self.theta.values())
        self._late_margin.centre(weight * sums[0], weight * sums[null], kernel)
        return sums

    def _fill_features(self, points: Columns, scale: Array, out: Array) -> None:
        if self._late_margin is not None and self.theta is not None:
            self._late_margin.plain.kernel(points, scale * sum(self.theta.values()), out)
            return
        kernels = self.expansion.kernels(points, scale)
        if self.theta is not None and not self.whitened:
            kernels.fill_sum(self.theta, out)
            return
        raw, start = np.empty((self.expansion.n_knots, len(scale))), 0
        for piece, whitener in zip(self.expansion.pieces, self.whiteners, strict=False):
            if self.theta is None:
                kernels.fill(piece, raw)
            else:
                kernels.fill_sum(self.theta, raw)
            np.matmul(whitener.T, raw, out=out[start : start + whitener.shape[1]])
            start += whitener.shape[1]

    def solve(self, sums: DenseSums, tuning: Tuning) -> Solution:
        """Choose the hyperparameters and solve."""
        return self._solver.solve(sums, tuning)

    def _functions(
        self, posterior: Posterior, points: Columns, terms: Sequence[str] | None = None
    ) -> Iterator[tuple[slice, Array]]:
        """Slabs of the functions that the posterior's coefficients belong to."""
        expansion, q = self.expansion, self.expansion.n_knots
        wanted = [p for p in expansion.pieces if terms is None or p.effect in terms]
        for part, null, slab in self._slabs(points, len(posterior.coefficients), terms):
            slab[: len(null)], out = null, slab[len(null) :]
            kernels = expansion.kernels(take(points, part), np.ones(slab.shape[1]))
            if self.theta is not None:
                kernels.fill_sum({piece.name: self.theta[piece.name] for piece in wanted}, out)
            else:
                for place, piece in enumerate(expansion.pieces):
                    kernels.fill(piece, out[place * q : (place + 1) * q], piece in wanted)
            yield part, slab

    def evaluate(
        self, solution: Solution, points: Columns, se: bool, terms: Sequence[str] | None = None
    ) -> tuple[Array, Array | None]:
        """The surface and its standard error."""
        posterior, values = solution.posterior, np.empty(length(points))
        variances, left = np.empty_like(values), np.empty_like(values)
        remainder = self._remainder_of(solution, terms) if se else None
        if remainder is not None and self.theta is not None and terms is None:
            functions = self._functions_noting_remainder(posterior, points, remainder, left)
        else:
            functions = self._functions(posterior, points, terms)
            left = left if remainder is None else remainder.variance(points, terms)
        for part, slab in functions:
            values[part] = posterior.coefficients @ slab
            if se:
                deviations = posterior.deviations(slab)
                variances[part] = np.einsum("ji,ji->i", deviations, deviations)
        if remainder is not None:
            variances += _prior_sd(solution) ** 2 * remainder.excess(left, terms)
        return values, np.sqrt(variances) if se else None

    def _remainder_of(
        self, solution: Solution, terms: Sequence[str] | None = None
    ) -> Remainder | None:
        has_kernel = terms is None or any(piece.effect in terms for piece in self.expansion.pieces)
        return self._remainders.of(solution.theta) if self._remainders and has_kernel else None

    def _functions_noting_remainder(
        self, posterior: Posterior, points: Columns, remainder: Remainder, left: Array
    ) -> Iterator[tuple[slice, Array]]:
        """`_functions` of one combined kernel. P² goes to `left`, from the same kernel values."""
        spare = None
        for part, null, slab in self._slabs(points, len(posterior.coefficients)):
            slab[: len(null)], kernel = null, slab[len(null) :]
            diagonal = self.expansion.fill_with_diagonal(
                remainder.theta, take(points, part), kernel
            )
            spare = np.empty(kernel.size) if spare is None else spare[: kernel.size]
            spare[:] = kernel.ravel()
            left[part] = remainder.variance_from(spare.reshape(kernel.shape), diagonal)
            yield part, slab

    @property
    def n_knots(self) -> int:
        """The number of knots."""
        return length(self.knots)

    def relative_noise(self, solution: Solution, points: Columns) -> float:
        """The noise is the same everywhere."""
        return 1.0

    def integrate(
        self, solution: Solution, sums: DenseSums, batches: Iterable[tuple[Columns, Array]]
    ) -> tuple[float, float]:
        """Σ weight × surface, and its standard error."""
        posterior = solution.posterior
        total, few = np.zeros_like(posterior.coefficients), []
        for points, weights in batches:
            for part, slab in self._functions(posterior, points):
                total += slab @ weights[part]
            few.append(thinned(points, weights))
        error = float(np.linalg.norm(posterior.root @ total))
        if few and (remainder := self._remainder_of(solution)):
            points, weights = join([p for p, _ in few]), np.concatenate([w for _, w in few])
            variance = remainder.variance_of_sum(*thinned(points, weights))
            error = math.hypot(error, _prior_sd(solution) * variance**0.5)
        return float(posterior.coefficients @ total), error

    def draw(
        self, solution: Solution, sums: DenseSums, points: Columns, n: int, rng: np.random.Generator
    ) -> Array:
        """Joint posterior draws, with shape (n, points)."""
        posterior, draws = solution.posterior, np.empty((n, length(points)))
        noise = rng.standard_normal((n, len(posterior.root)))
        coefficients = posterior.coefficients + noise @ posterior.root
        for part, slab in self._functions(posterior, points):
            draws[:, part] = coefficients @ slab
        if remainder := self._remainder_of(solution):
            remainder.add_draws(draws, _prior_sd(solution), points, rng)
        return draws


def _prior_sd(solution: Solution) -> float:
    """The prior's standard deviation where R is 1."""
    return math.sqrt(
        solution.sigma2 / solution.n_obs / (solution.error_smoothing or solution.smoothing)
    )


def slab_rows(width: int) -> int:
    """The rows of a slab. Never a power of two, which would put its columns in one cache set."""
    return min(max(SLAB_ENTRIES // width, 504), 8_000) // 16 * 16 + 8


def with_sites(smoother: DenseSmoother, positions: Columns, weight: float) -> DenseSmoother:
    """The smoother with sites from these positions, which are in random order."""
    positions = {name: positions[name] for name in smoother.formula.fixed.variables}
    if smoother.sites is None:
        positions = without_strays(smoother.reaches, positions)
    distances = remoteness(smoother.reaches, positions)
    if smoother.sites is not None:
        # The knots were not picked for an update's rows, and do not serve those further out.
        served = distances <= max(1.0, remoteness(smoother.reaches, smoother.sites.all).max())
        positions, distances = take(positions, served), distances[served]
    far = take(positions, np.argsort(-distances, kind="stable")[:_FAR])
    theta = smoother.theta or _even_theta(smoother.expansion)
    whitener = smoother.whiteners[0] if smoother.theta else None
    variances = Remainder(smoother.expansion, theta, Sites(far, far, weight), whitener).variance(
        far
    )
    remote = take(far, np.argsort(-variances, kind="stable")[:_REMOTE])
    return replace(smoother, sites=Sites(take(positions, slice(_TYPICAL)), remote, weight))


def with_surveyed_sites(
    smoother: DenseSmoother, survey: Survey, seed: int = 0, n_earlier: int = 0
) -> DenseSmoother:
    """The smoother with sites for the surveyed rows, and for any earlier ones that it has."""
    positions, weight = _positions(smoother, survey), heavy_weight(survey.sample.rows.weights)
    if smoother.sites is not None:
        # In order of the survey's hashes, the first are those that one survey of all would give.
        both = join([smoother.sites.all, positions])
        surveying = Surveying(smoother.formula, seed, length(both))
        positions = _positions(smoother, surveying.summarise(Rows(both, np.zeros(length(both)))))
        are_few = survey.n_obs <= max(1, n_earlier / 100)
        weight = max(0.0 if are_few else weight, smoother.sites.heavy_weight)
    return with_sites(smoother, positions, weight)


def _positions(smoother: DenseSmoother, survey: Survey) -> Columns:
    """The distinct positions. Predictors that knots lack come from the nearest sampled row."""
    formula, rows = smoother.formula.fixed, survey.sample.rows.x
    placed = {name: survey.positions.rows.x[name] for name in smoother.knots}
    return completed(formula, smoother.knots, placed, {k: rows[k] for k in formula.variables})


def _even_theta(expansion: Expansion) -> dict[str, float]:
    """The θs that give every piece the same variance at the knots."""
    names = [piece.name for piece in expansion.pieces]
    return {
        name: 1 / (expansion.diagonal({name: 1.0}, expansion.knots).sum() or 1.0) for name in names
    }


def plan_dense(formula: Formula, knots: Columns, survey: Survey, tuning: Tuning) -> DenseSmoother:
    """The smoother for a resolved formula on these knots."""
    return with_surveyed_sites(_plan_sums(formula, knots, survey, tuning), survey)


def _plan_sums(formula: Formula, knots: Columns, survey: Survey, tuning: Tuning) -> DenseSmoother:
    expansion = Expansion(formula, knots)
    names = [piece.name for piece in expansion.pieces]
    if tuning.theta is not None:
        return _combined(formula, expansion, _check_theta(tuning.theta, names))
    if len(names) == 1:
        return _combined(formula, expansion, {names[0]: 1.0})
    columns = len(names) * expansion.n_knots
    affordable = survey.n_obs * columns**2 <= MAX_STACKED_FLOPS
    if affordable and columns * math.sqrt(survey.n_groups) <= MAX_STACKED_COLUMNS:
        return _stacked(formula, expansion)
    return _combined(formula, expansion, _theta_from_sample(formula, expansion, survey, tuning))


def _check_theta(theta: Mapping[str, float], names: list[str]) -> dict[str, float]:
    values = list(theta.values())
    if set(theta) != set(names) or not all(0 <= v < math.inf for v in values) or not any(values):
        raise InputError(
            f"theta must give a positive number for each of the pieces {names}; it is {theta}."
        )
    return {name: theta[name] for name in names}


def _combined(formula: Formula, expansion: Expansion, theta: dict[str, float]) -> DenseSmoother:
    whitener, condition = whiten(expansion.combined(theta, expansion.knots))
    whitened = condition > MAX_RAW_CONDITION
    return DenseSmoother(formula, dict(expansion.knots), theta, (whitener,), whitened)


def _stacked(formula: Formula, expansion: Expansion) -> DenseSmoother:
    kernels = expansion.kernels(expansion.knots, np.ones(expansion.n_knots))
    penalty, whiteners = np.empty((expansion.n_knots, expansion.n_knots)), []
    for piece in expansion.pieces:
        kernels.fill(piece, penalty)
        whiteners.append(whiten(penalty)[0])
    return DenseSmoother(formula, dict(expansion.knots), None, tuple(whiteners), True)


def _theta_from_sample(
    formula: Formula, expansion: Expansion, survey: Survey, tuning: Tuning
) -> dict[str, float]:
    # The default designs are nested, so the first knots are a design too.
    n_knots = max(MAX_STACKED_COLUMNS // len(expansion.pieces), 10)

    def theta_of(formula: Formula) -> dict[str, float]:
        smoother = _stacked(formula, Expansion(formula, take(expansion.knots, slice(n_knots))))
        sums = smoother.accumulate(survey.sample.rows)
        return smoother.solve(sums, replace(tuning, smoothing=None)).theta

    try:
        return theta_of(formula)
    except UnderdeterminedError:  # The sample may lack the rows of a sparse sensor.
        return theta_of(without_biases(formula))
