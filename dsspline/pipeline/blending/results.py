"""What a fitted model has found of its sensors."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dsspline.errors import warn
from dsspline.io.sensors.calibration import Calibration
from dsspline.pipeline.blending.biases import combination
from dsspline.storage.state import State
from dsspline.wording import counted


class SensorResult(NamedTuple):
    """A row of `Model.sensors`."""

    sensor: str
    n_obs: int
    bias: float
    bias_se: float
    noise_sd: float
    share: float
    bias_min: float
    bias_max: float


def sensor_results(state: State) -> list[SensorResult]:
    """One for each sensor, from the model's latest solution."""
    if not state.specification.sensors:
        return []
    solutions, origin = state.solved.solutions.values(), state.provenance
    sigma2 = np.average([own.sigma2 for own in solutions], weights=[own.n_obs for own in solutions])
    results = []
    for sensor in state.specification.sensors:
        n_obs = sum(record.n_used for record in origin.ledger if record.sensor == sensor.name)
        bias, error, *ends = _bias(state, sensor)
        noise, share = math.sqrt(sigma2 * sensor.variance), 0.5**sensor.halvings
        results.append(SensorResult(sensor.name, n_obs, bias, error, noise, share, *ends))
    return results


def sensor_texts(state: State) -> list[str]:
    """The same in words."""
    return [_sensor_text(own, not place) for place, own in enumerate(sensor_results(state))]


def _sensor_text(result: SensorResult, is_reference: bool) -> str:
    thinned = f" (thinned to 1 in {round(1 / result.share):,})" * (result.share < 1)
    bias = "the reference" if is_reference else f"bias {result.bias:.3g} ± {result.bias_se:.2g}"
    if result.bias_min < result.bias_max:
        bias += f" (from {result.bias_min:.3g} to {result.bias_max:.3g})"
    rows = counted(result.n_obs, "row")
    return f"{result.sensor}: {rows}{thinned}, {bias}, noise sd {result.noise_sd:.3g}"


def _bias(state: State, sensor: Calibration) -> tuple[float, float, float, float]:
    """Its mean over the sensor's rows, the error of that, and its range among its centres."""
    if sensor.offsets is None or sensor.usual is None:
        return 0.0, 0.0, 0.0, 0.0
    shape, usual = sensor.shape, sensor.usual
    loadings = np.column_stack([usual, usual if shape is None else shape.at(shape.centres)])
    values = sensor.offsets @ loadings
    if sensor.covariance is not None:
        variance = usual @ sensor.covariance @ usual
    else:
        about = state.smoother, state.solved.solutions[None], state.coverage.probe
        left, variances = combination(*about, sensor.terms, loadings)
        values, variance = values + left, variances[0]
    error = math.sqrt(max(variance, 0.0))
    return float(values[0]), error, float(values[1:].min()), float(values[1:].max())


def _days_apart(state: State, name: str) -> float:
    """Between a later sensor's granules and the others'; not positive if unknown or overlapping."""
    used = [record for record in state.provenance.ledger if record.n_used]
    if name == state.specification.sensors[0].name:
        return 0.0
    if any(getattr(record, "start", None) is None for record in used):
        return 0.0
    spans, is_own = np.array([(r.start, r.end) for r in used]), [r.sensor == name for r in used]
    own, others = spans[is_own], spans[np.logical_not(is_own)]
    return float(max(own.min() - others.max(), others.min() - own.max()))


def warn_of_loose_biases(state: State) -> None:
    """Name a sensor that hardly overlaps the others, or too little for its smooth bias."""
    results = sensor_results(state)
    for sensor, result in zip(state.specification.sensors, results, strict=True):
        if result.bias_se > max(result.noise_sd, results[0].noise_sd):
            together = "in the same groups as" if state.specification.group else "near"
            warn(
                f"The bias of the sensor {sensor.name!r} is poorly known ({result.bias:.3g} ± "
                f"{result.bias_se:.2g}), and so is the map's level where it alone has rows. It "
                f"needs rows {together} those of {results[0].sensor!r}, or of a sensor that has."
            )
        elif (days := _days_apart(state, sensor.name)) > 1:
            warn(
                f"The files of the sensor {sensor.name!r} lie {days:,.0f} days from those of all "
                "others, so its bias includes any change of the field since. Give data of one time."
            )
        elif sensor.bias == "smooth" and sensor.shape is None:
            warn(
                f"The sensor {sensor.name!r} has too few rows near those of {results[0].sensor!r} "
                "for bias='smooth', so its bias is a constant. Add data that overlap."
            )
