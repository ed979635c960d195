"""How well a model predicts rows that it has not seen."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray as xr

from dsspline.bases.register import basis_of
from dsspline.core.folds import (
    BlockUnits,
    Folds,
    FoldSums,
    LabelUnits,
    RowUnits,
    Scoring,
    SolvingFolds,
    Stations,
    Units,
)
from dsspline.core.geometry import EARTH_RADIUS_KM, KM_A_DEGREE, kilometres
from dsspline.core.residuals import Reweighting
from dsspline.core.rows import Array, Rows
from dsspline.engine.passes import Engine
from dsspline.engine.reading import Reading, audit
from dsspline.errors import InputError, warn
from dsspline.io.audit.findings import MASKED
from dsspline.io.request import Request, Source
from dsspline.io.sensors.blend import Blend
from dsspline.io.sensors.calibration import terms_of
from dsspline.io.sources import open_source
from dsspline.model.axes import roles
from dsspline.model.labelling import units_in
from dsspline.model.timeline import Timeline
from dsspline.options import check_seed
from dsspline.pipeline.compatibility import check_compatible
from dsspline.storage.state import Specification, State
from dsspline.wording import counted

MAX_FOLDS = 100
_BLOCKS_ACROSS = 16
_STATIONS_REMEDY = (
    "Plain data are read with the fit's own names, filter and sigma. For independent data, such as "
    "stations, give validate(dsspline.Sensor('stations', data, y=...), leave_out=None)."
)


def validate(
    state: State, data: Any, leave_out: Any, folds: int, seed: int, progress: bool | None
) -> xr.Dataset:
    """See `Model.validate`."""
    if not isinstance(folds, Integral) or not 2 <= folds <= MAX_FOLDS:
        raise InputError(f"folds={folds!r} is not understood. Give a number from 2 to {MAX_FOLDS}.")
    source = _opened(state, data, leave_out)
    units = _units(state, _label_meant(state, source, leave_out))
    dealer = Folds(units, folds, check_seed(seed))
    with Engine(progress) as engine:
        request, background = _request(state, units), state.specification.background
        listed, reading = audit(engine, source, request, dealer, "dealing", background)
        if len(listed) < 2 and leave_out is not None:
            raise InputError(
                f"leave_out={leave_out!r} puts all rows in one unit, which leaves none to fit. "
                "Leave out 'rows', 'blocks', or a label with several values."
            )
        dealer = replace(dealer, listed=listed, n_folds=min(folds, len(listed)))
        solutions = _solutions(state, reading, dealer, leave_out is None)
        natural = partial(_natural, state.specification) if request.transform else None
        scoring = Scoring(dealer, state.smoother, solutions, natural, _stations(state, source))
        totals = reading.run(scoring, "scoring")
    if scoring.stations is not None and (n_masked := reading.review.dropped.get(MASKED)):
        warn(f"Not scored, since they lie outside the model's mask: {counted(n_masked, 'row')}.")
    totals = sum(totals.values(), np.zeros(5))
    return _report(state, totals, reading.n_obs, leave_out is not None).assign_attrs(
        leave_out=str(leave_out), folds=0 if leave_out is None else dealer.n_folds
    )


def _opened(state: State, data: Any, leave_out: Any) -> Source:
    """The data as the model reads them, if they suit what is to be left out."""
    source = open_source(data, state.specification.request.y)
    if not isinstance(source, Blend):
        try:
            source = check_compatible(state, source)
            source.blocks(state.specification.request)
        except InputError as error:
            raise InputError(f"{error} {_STATIONS_REMEDY}") from error.__cause__
    else:
        source = check_compatible(state, source)
    if isinstance(source, Blend) and leave_out is not None:
        _check_folds(state, source)
    return source


def _check_folds(state: State, blend: Blend) -> None:
    given = [feed.sensor.name for feed in blend.feeds]
    if blend.independent:
        raise InputError(
            f"The model has no sensor {given[0]!r}, so none of those rows need be left out. Give "
            "leave_out=None to score the model against them."
        )
    lacking = [sensor.name for sensor in blend.sensors if sensor.name not in given]
    if lacking and terms_of(blend.sensors):
        raise InputError(
            f"Each fold estimates the biases again, and the data lack the sensor {lacking[0]!r}. "
            "Give the list of all sensors, or leave_out=None to score the model as it is."
        )


def _stations(state: State, source: Source) -> Stations | None:
    """Without a sigma they have the noise of the fit's usual row, or of its reference."""
    if not (isinstance(source, Blend) and source.independent):
        return None
    usual = None if source.feeds[0].sensor.sigma else state.usual_variance
    return Stations(usual, basis_of(state).extrapolation(state).warn_of_points)


def _natural(specification: Specification, values: Array, rows: Rows) -> Array:
    assert specification.transform is not None
    return specification.transform.inverse(values + specification.guess(rows.x, rows.group))


def _solutions(state: State, reading: Reading, folds: Folds, unchanged: bool) -> dict[Any, Any]:
    fits = state.solved.solutions
    if unchanged:
        return {(fold, key): fit for fold in range(folds.n_folds) for key, fit in fits.items()}
    basis_of(state).check_memory(state, reading.engine, folds.n_folds * len(fits))
    scales = {label: math.sqrt(fit.sigma2) for label, fit in fits.items()}
    reweighting = Reweighting(state.smoother, fits, scales, True) if state.robustness else None
    solving = basis_of(state).solving(state.smoother, state.tuning, None, reading)
    sums = FoldSums(folds, solving.smoother, reweighting)
    return reading.run(sums, "accumulating folds", SolvingFolds(folds.n_folds, solving))


def _label_meant(state: State, source: Source, leave_out: Any) -> Any:
    """What "days", "steps" or a plural such as "orbits" stands for, if no variable has the name."""
    if not isinstance(leave_out, str) or _has(source, leave_out):
        return leave_out
    singular, timeline = leave_out.removesuffix("s"), Timeline.of(state)
    if timeline and singular in ("day", "step"):
        return f"{timeline.variable.name}.{'1D' if singular == 'day' else timeline.step}"
    return singular if singular not in ("row", "block") and _has(source, singular) else leave_out


def _has(source: Source, name: str) -> bool:
    with suppress(InputError):
        return bool(source.variable(name))
    return False


def _units(state: State, leave_out: Any) -> Units:
    if leave_out is None or leave_out in ("rows", "row"):
        return RowUnits(state.specification.formula.knot_terms)
    if leave_out in ("blocks", "block"):
        return _blocks(state, None)
    if isinstance(leave_out, Real) and 0 < float(leave_out) < math.inf:
        degree = KM_A_DEGREE if roles(state) else 1.0
        return _blocks(state, float(leave_out) * degree)
    if not isinstance(leave_out, str):
        raise InputError(
            f"leave_out={leave_out!r} is not understood. Give 'rows', 'blocks', a block's side "
            "such as '500km', or a label such as 'granule'."
        )
    # Only km mark a side, since a label may well be called "10m".
    is_side = roles(state) and leave_out.endswith("km") and 0 < kilometres(leave_out) < math.inf
    return _blocks(state, kilometres(leave_out)) if is_side else LabelUnits(leave_out)


def _blocks(state: State, side: float | None) -> BlockUnits:
    bounds, spherical = state.coverage.bounds, bool(roles(state))
    smooth = [n for t in state.specification.formula.terms if t.penalised for n in t.variables]
    within = None
    if timeline := Timeline.of(state):
        smooth.remove(timeline.variable.name)
        within = f"{timeline.variable.name}.{timeline.step}"
    names = tuple(roles(state) or dict.fromkeys(smooth))
    spans = [bounds[name][1] - bounds[name][0] or 1.0 for name in names]
    if spherical:
        width = spans[0] * math.cos(math.radians(sum(bounds[names[1]]) / 2))
        spans = [math.radians(math.sqrt(width * spans[1])) * EARTH_RADIUS_KM]
    return BlockUnits(
        names, tuple(side or span / _BLOCKS_ACROSS for span in spans), spherical, within
    )


def _request(state: State, units: Units) -> Request:
    request = state.specification.request
    label = units.name if isinstance(units, LabelUnits) else getattr(units, "within", None)
    if label is None or label in request.x:
        return request
    return replace(request, x=(*request.x, label), labels=(*request.labels, label))


def _report(state: State, totals: Any, n_obs: int, is_withheld: bool) -> xr.Dataset:
    n, error, absolute, squares, covered = totals
    if is_withheld:
        why = "without them their group has too few rows, or they lie beyond the mesh"
        refusal = (
            "No withheld row could be predicted from the others. Leave out smaller units, or "
            "validate on more data."
        )
    else:
        why = "they lie beyond the mesh, or their group has no fit"
        refusal = f"No row could be scored: {why}. Give rows within the model's reach."
    if not n:
        raise InputError(refusal)
    if n < n_obs:
        warn(f"{n_obs - int(n):,} of {n_obs:,} rows are not scored: {why}.")
    units = units_in(state.specification.response.attrs)
    return xr.Dataset(
        {
            "rmse": ((), math.sqrt(squares / n), units),
            "mae": ((), absolute / n, units),
            "bias": ((), error / n, {"long_name": "mean of prediction less observation", **units}),
            "coverage": (
                (),
                covered / n,
                {"long_name": "share inside the 95% prediction interval"},
            ),
            "n_obs": int(n),
        }
    )
