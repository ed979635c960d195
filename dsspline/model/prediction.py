"""Evaluating a model at labelled points, at once or lazily."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dsspline.bases.protocol import Extrapolation
from dsspline.bases.register import basis_of
from dsspline.core.groups import indices_by_label
from dsspline.core.rows import Array, Columns, length, take
from dsspline.core.smoother import Smoother, Solution
from dsspline.core.terms.base import INTERCEPT, Formula, Term, effect_label
from dsspline.core.terms.parametric import level_codes
from dsspline.engine.parcel import check_default_cluster
from dsspline.engine.resources import within_configured_memory
from dsspline.engine.results.lazy import chunk_shape, is_lazy, map_points, square_chunks
from dsspline.errors import InputError, warn
from dsspline.io.background.field import BACKGROUND, Background
from dsspline.io.decode.times import Period
from dsspline.io.decode.transforms import ResponseTransform
from dsspline.io.points import PointDecoder, Points, encode, read_points
from dsspline.io.request import Variable
from dsspline.model.blanking import Blanking
from dsspline.model.labelling import estimate_dataset
from dsspline.options import check_seed
from dsspline.pipeline.coverage import group_period
from dsspline.pipeline.specification import is_formula, parse_formula
from dsspline.storage.state import State

Terms = bool | str | Term | Iterable[str | Term] | None
MAX_DRAWN_VALUES = 500_000_000
_CHECKED_POINTS = 20_000


@dataclass(frozen=True)
class Predictor:
    """The part of a model that a task needs: no sums, no ledger.

    Attributes
    ----------
    components : the effects to evaluate one by one; None stands for the whole surface.
    filler : a valid value for each predictor that those effects do not use.
    extrapolation : for points that are not known until their task runs, what warns of far ones.
    transform : that from which the results are brought back to the data's units.
    labels : those of the groups, which may tell the background their time.
    blanking : says which points have values. The others are not evaluated.
    """

    smoother: Smoother
    solutions: tuple[Solution | None, ...]
    decoder: PointDecoder
    components: tuple[str | None, ...]
    filler: dict[str, Array]
    se: bool
    warn_of_missing: Callable[[], None] | None
    extrapolation: Extrapolation | None
    noise: bool
    transform: ResponseTransform | None
    background: Background | None
    labels: Array
    blanking: Blanking = field(default_factory=Blanking)

    @property
    def n_results(self) -> int:
        """The values and then, as far as wanted, the errors, the noise and a band's two ends."""
        return 1 + self.se + self.noise + 2 * (self.se and self.transform is not None)

    def __call__(self, group: int, *blocks: Array) -> Array:
        """The results, with shape (results, components, *points)."""
        columns, valid = self.decoder(*blocks)
        valid = self.blanking.kept(columns, valid, group)
        result = np.full((1 + self.se + self.noise, len(self.components), len(valid)), np.nan)
        solution, n_valid = self.solutions[group], int(valid.sum())
        if self.extrapolation is not None and group == 0 and n_valid:
            self.extrapolation.warn_of_points(take(columns, valid))
        if solution is not None and n_valid:
            points = take(columns, valid) | {k: v.repeat(n_valid) for k, v in self.filler.items()}
            for place, name in enumerate(self.components):
                found = self._component(name, solution, points, self.labels[group])
                result[: 1 + self.se, place, valid] = found[: 1 + self.se]
            if self.noise:
                variances = solution.sigma2 * self.smoother.relative_noise(solution, points)
                result[-1, 0, valid] = np.where(np.isnan(found[0]), np.nan, np.sqrt(variances))
            if self.warn_of_missing and np.isnan(result[0, :, valid]).any():
                self.warn_of_missing()
        if self.transform is not None:
            centres, *deviations = result
            spreads = [self.transform.spread(centres, own) for own in deviations]
            band = self.transform.band(centres, deviations[0]) if self.se else ()
            result = np.array([self.transform.inverse(centres), *spreads, *band])
        shape = np.broadcast_shapes(*(block.shape for block in blocks))
        return result.reshape(*result.shape[:2], *shape)

    def _component(
        self, name: str | None, solution: Solution, points: Columns, label: Any
    ) -> tuple[Array, Any]:
        if self.background is not None and name == BACKGROUND:
            nothing = np.zeros(length(points))
            return self.background.added_to((nothing, nothing), points, label)
        found = self.smoother.evaluate(solution, points, self.se, None if name is None else [name])
        if self.background is None or name is not None:
            return found
        return self.background.added_to(found, points, label)


@dataclass(frozen=True)
class Matching:
    """Gives each point the results of its own group, whose variable comes after the predictors."""

    predictor: Predictor
    variable: Variable
    period: Period | None

    def __call__(self, _: int, *blocks: Array) -> Array:
        shape = np.broadcast_shapes(*(block.shape for block in blocks))
        *columns, given = (np.broadcast_to(block, shape).ravel() for block in blocks)
        labels = encode(self.variable, given)
        labels = labels if self.period is None else self.period.start(labels)
        predictor, groups = self.predictor, level_codes(self.predictor.labels, labels)
        result = np.full((predictor.n_results, len(predictor.components), len(labels)), np.nan)
        for group, some in indices_by_label(groups) if len(groups) else ():
            if group >= 0 and predictor.solutions[group] is not None:
                one = slice(group, group + 1)
                own = replace(
                    predictor, solutions=predictor.solutions[one], labels=predictor.labels[one]
                )
                result[..., some] = own(0, *(column[some] for column in columns))
            elif pd.notna(labels[some]).any():
                warn(
                    f"Some points have a {self.variable.short_name!r} whose group has no fit, so "
                    "their values are missing."
                )
        return result.reshape(*result.shape[:2], *shape)


def missing_warner(state: State) -> Callable[[], None]:
    """What says why the surface has no value at some valid points. Tasks carry it."""
    if (background := state.specification.background) is None:
        return basis_of(state).warn_of_missing
    return partial(
        warn,
        f"Some points lie beyond the area or dates of the background ({background.description}) "
        "or beyond the mesh if there is one. Their values are missing.",
    )


def _warn_of_far_points(state: State, points: Points) -> None:
    arrays = np.broadcast_arrays(*map(np.atleast_1d, points.expanded()))
    size = arrays[0].size
    chosen = np.random.default_rng(0).choice(size, min(size, _CHECKED_POINTS), replace=False)
    columns, valid = points.decoder(*(array.flat[chosen] for array in arrays))
    valid = Blanking.of(state).kept(columns, valid)
    basis_of(state).extrapolation(state).warn_of_points(take(columns, valid))


def find_points(
    state: State, points: Any, names: Iterable[str] | None = None, match: bool = False
) -> Points:
    """The predictors among a user's points and, to `match` them, the variable of their groups."""
    if hasattr(points, "npartitions") and hasattr(points, "columns"):
        check_default_cluster()  # Reading a Dask DataFrame counts its rows there.
    known = state.specification.predictors
    variables = [known[name] for name in (known if names is None else names)]
    if match:
        variables.append(_group_variable(state))
    return read_points(points, variables, state.specification.request, "points")


def _group_variable(state: State) -> Variable:
    group, by = state.specification.group, state.specification.request.by
    if group is None or by is None:
        raise InputError(
            "match= gives each point its own fit of by=, and this model has none. Leave it out."
        )
    return replace(group, name=by) if group.inputs else group


def predict(
    state: State, points: Any, se: bool, terms: Terms, noise: bool, match: bool
) -> xr.Dataset:
    """See `Model.predict`."""
    formula = state.specification.formula.fixed
    components = _components(formula, terms, state.specification.background is not None)
    if noise and components is not None:
        raise InputError("The noise belongs to no term. Ask for noise=True and terms= separately.")
    named = formula.labels if components is None or BACKGROUND in components else components
    wanted = [effect for effect in formula.effects if effect_label(effect) in named]
    found = find_points(state, points, Formula(tuple(wanted)).variables or None, match)
    lazy = any(is_lazy(array.data) for array in found.arrays)
    result = evaluate(state, found, se, components, lazy=lazy, noise=bool(noise), match=match)
    if not lazy:
        _warn_of_far_points(state, found)
    return result.isel(term=0) if isinstance(terms, str | Term) and terms != "all" else result


def evaluate(
    state: State,
    points: Points,
    se: bool,
    components: tuple[str, ...] | None = None,
    *,
    lazy: bool,
    quiet: bool = False,
    noise: bool = False,
    match: bool = False,
    blanking: Blanking | None = None,
) -> xr.Dataset:
    """The labelled values and errors at some points. By default only the model's mask blanks."""
    decoder = points.decoder
    decoder = replace(decoder, variables=decoder.variables[:-1]) if match else decoder
    given = {own.name for own in (*decoder.variables, *(own for own, _ in decoder.derived))}
    basis = basis_of(state)
    predictor = Predictor(
        state.smoother,
        tuple(group.solution for group in state.groups),
        decoder,
        components or (None,),
        {name: values[:1] for name, values in state.coverage.probe.items() if name not in given},
        bool(se),
        None if quiet else missing_warner(state),
        basis.extrapolation(state) if lazy and not quiet else None,
        noise,
        state.specification.transform if components is None else None,
        state.specification.background,
        state.labels,
        blanking or Blanking.of(state),
    )
    function: Callable[..., Array] = predictor
    if match:
        period = group_period(state.specification)
        function = Matching(predictor, points.decoder.variables[-1], period)
        # The result has no dimension of groups.
        specification = replace(state.specification, group=None)
        state = replace(state, specification=specification, groups=state.groups[:1])
    arrays, n_groups = points.expanded(), len(state.groups)
    if lazy:
        shape = predictor.n_results, len(predictor.components)
        chunking = square_chunks if basis.reads_by_place else chunk_shape
        stack = map_points(function, arrays, n_groups, shape, chunking)
    else:
        stack = np.array([function(group, *arrays) for group in range(n_groups)])
    dims, coordinates = tuple(points.sizes), points.coordinates()
    if components is None:
        stack = stack[:, :, 0]
    else:
        dims, coordinates = ("term", *dims), coordinates | {"term": list(components)}
    values, *rest = (stack[:, place] for place in range(predictor.n_results))
    errors, noises = rest.pop(0) if se else None, rest.pop(0) if noise else None
    response = None if components is None else state.specification.fitted
    return estimate_dataset(state, values, errors, dims, coordinates, noises, rest, response)


def _components(formula: Formula, terms: Terms, has_background: bool) -> tuple[str, ...] | None:
    if terms is None or terms is False:
        return None
    known = (*[BACKGROUND] * has_background, INTERCEPT, *formula.labels)
    if terms is True or (isinstance(terms, str) and terms == "all"):
        return known
    listed = terms if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]
    return tuple(_effect_named(formula, term, known) for term in listed) or None


def _effect_named(formula: Formula, name: str | Term, known: tuple[str, ...]) -> str:
    """An effect's label, from any spelling: with options or not, joined by : or *, in any order."""
    text = str(name)
    if text in known:
        return text
    if is_formula(text):
        wanted = {term.label for term in parse_formula(text.replace("):", ")*")).terms}
        for effect in formula.effects:
            if {term.label for term in effect} == wanted:
                return effect_label(effect)
    raise InputError(f"The model has no term {text!r}. Choose from {', '.join(map(repr, known))}.")


@within_configured_memory()
def draw(state: State, points: Any, n: int, seed: int | None) -> xr.Dataset:
    """See `Model.sample`."""
    found = find_points(state, points)
    shape = (len(state.groups), n, *found.sizes.values())
    if (
        not isinstance(n, int | np.integer)
        or not 0 < np.prod(shape, dtype=float) <= MAX_DRAWN_VALUES
    ):
        raise InputError(
            f"n={n!r} draws cannot be made. Give a positive whole number, and at most "
            f"{MAX_DRAWN_VALUES:,} values over all draws, points and groups."
        )
    columns, valid = found.columns()
    valid = Blanking.of(state).kept(columns, valid)
    draws, rng = (
        np.full((*shape[:2], len(valid)), np.nan),
        np.random.default_rng(seed if seed is None else check_seed(seed)),
    )
    for place, group in enumerate(state.groups):
        if group.solution is not None and valid.any():
            values = state.smoother.draw(group.solution, group.sums, take(columns, valid), n, rng)
            values += state.specification.guess(take(columns, valid), group.label)
            draws[place][:, valid] = values
            if np.isnan(values).any():
                missing_warner(state)()
    _warn_of_far_points(state, found)
    if (transform := state.specification.transform) is not None:
        draws = transform.inverse(draws)
    dims = ("draw", *found.sizes)
    return estimate_dataset(state, draws.reshape(shape), None, dims, found.coordinates())
