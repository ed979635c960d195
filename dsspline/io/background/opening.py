"""From a user's array or file to a `Background` that suits a model."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from dsspline.core.rows import Array
from dsspline.errors import InputError
from dsspline.io.background.field import CYCLES, Background, BackgroundAxis, BackgroundTimes
from dsspline.io.catalog import Field
from dsspline.io.decode.transforms import ResponseTransform
from dsspline.io.decode.units import same_unit
from dsspline.io.locations import Location
from dsspline.io.points import encode, names_for, unpacked
from dsspline.io.positions.regridding import axes_of, in_degrees_of
from dsspline.io.request import Variable
from dsspline.wording import counted, listed, size_text

# Every worker gets a copy, and the model stores it.
MAX_BYTES = 1_000_000_000
_DATES = Variable("the background's time", "time", "time", {})


@dataclass(frozen=True)
class Guessed:
    """What a background is a guess of.

    Attributes
    ----------
    predictors : those that hold amounts, with the roles that the formula gives them.
    time, step : see `BackgroundTimes`. With neither, the model knows no time.
    """

    response: Variable
    transform: ResponseTransform | None
    predictors: Mapping[str, Variable]
    time: str | None
    step: str | None


def open_background(given: Any, guessed: Guessed) -> Background:
    """Check and read a DataArray, a Dataset, or the path of a netCDF file or a Zarr store."""
    if not isinstance(given, str | os.PathLike):
        return _read(
            given, "the array" if isinstance(given, xr.DataArray) else "the Dataset", guessed
        )
    location = Location.of(given)
    if location.remote:
        raise InputError(f"Open the background {location.path} with xarray, and give the array.")
    options: dict[str, Any] = {"engine": "netcdf4", "decode_timedelta": False}
    options |= {"engine": "zarr", "consolidated": False} if location.is_zarr() else {}
    with location.reading("the background "):
        dataset = xr.open_dataset(location.url, **options)
    with dataset:
        return _read(dataset, location.name, guessed)


def _read(given: Any, description: str, guessed: Guessed) -> Background:
    array = unpacked(_variable(given, description, guessed.response))
    array = array.squeeze(
        [d for d in array.dims if array.sizes[d] == 1 and not _is_step(array, d, guessed)]
    )
    _check_array(array, description, guessed.response)
    for lon in [own for own in guessed.predictors.values() if own.role == "longitude"][:1]:
        if projection := axes_of(array, given, lon.projection):
            array = in_degrees_of(array, projection, is_mask=False)
    in_time = [dim for dim in array.dims if dim in CYCLES or _role(array, dim) == "time"][:1]
    times = _times(array, in_time[0], guessed) if in_time else None
    axes = {dim: _axis(array, dim, guessed) for dim in array.dims if dim not in in_time}
    if not axes:
        raise InputError(f"The background, {description}, has no dimension in space. Give a grid.")
    values = array.transpose(*in_time, *axes).values
    values = np.array(values, np.result_type(values, np.float32), ndmin=len(axes) + 1)
    if times is not None:
        stamps, first = _distinct(times.stamps, in_time[0])
        times, values = replace(times, stamps=stamps), values[first]
    for place, (dim, axis) in enumerate(axes.items(), start=1):
        centres, first = (
            _circled(axis.centres) if axis.is_longitude else _distinct(axis.centres, dim)
        )
        axes[dim], values = replace(axis, centres=centres), values.take(first, place)
    fields = _filled(_transformed(values, description, guessed.transform), description)
    return Background(description, tuple(axes.values()), times, fields)


def _variable(given: Any, description: str, response: Variable) -> xr.DataArray:
    if isinstance(given, xr.DataArray):
        return given
    if not isinstance(given, xr.Dataset):
        raise InputError(
            f"background= takes a DataArray, a Dataset or a path, not a {type(given).__name__}."
        )
    bounds = {own.attrs.get("bounds") for own in given.variables.values()}
    grids = [str(name) for name in given.data_vars if given[name].ndim and name not in bounds]
    named = [name for name in grids if name == response.short_name]
    if not named and len(grids) != 1:
        raise InputError(
            f"The background, {description}, has no variable {response.short_name!r}, and not just "
            f"one other: it has {listed(grids) or 'none'}. Give one of them as a DataArray, or "
            "call the result after it with name=."
        )
    return given[(named or grids)[0]]


def _check_array(array: xr.DataArray, description: str, response: Variable) -> None:
    if array.dtype.kind not in "fiu":
        raise InputError(f"The background, {description}, holds {array.dtype}. Give numbers.")
    if (n_bytes := array.size * max(array.dtype.itemsize, 4)) > MAX_BYTES:
        raise InputError(
            f"The background, {description}, takes {size_text(n_bytes)}, and the limit is "
            f"{size_text(MAX_BYTES)}. Cut it to the region and dates of the rows, or coarsen it."
        )
    theirs, ours = array.attrs.get("units"), response.attrs.get("units")
    if theirs and ours and not same_unit(str(theirs), ours):
        raise InputError(
            f"The background, {description}, is in {theirs!r}, and {response.name!r} is in "
            f"{ours!r}. Convert it, and correct its attribute 'units'."
        )


def _is_step(array: xr.DataArray, dim: Any, guessed: Guessed) -> bool:
    """Whether a lone date marks one step's field, which later ones can extend."""
    return guessed.step is not None and dim in array.coords and array[dim].dtype.kind == "M"


def _role(array: xr.DataArray, dim: Any) -> str | None:
    own = array[dim]
    return Field(str(dim), (str(dim),), own.shape, own.dtype, own.attrs, own.encoding).role


def _times(array: xr.DataArray, dim: Any, guessed: Guessed) -> BackgroundTimes:
    if guessed.time is None and guessed.step is None:
        raise InputError(
            f"The background changes along {dim!r}, and the model has no time. Select one field, "
            "or fit with time_step= or by='time.1D'."
        )
    if dim not in CYCLES:
        return BackgroundTimes(encode(_DATES, array[dim].values), "", guessed.time, guessed.step)
    numbers = array[dim].values if dim in array.coords else np.arange(array.sizes[dim]) + 1
    if not np.isin(numbers, np.arange(CYCLES[dim]) + 1).all():
        raise InputError(f"The background's {dim!r} must hold numbers from 1 to {CYCLES[dim]}.")
    return BackgroundTimes(numbers.astype(float), dim, guessed.time, guessed.step)


def _axis(array: xr.DataArray, dim: Any, guessed: Guessed) -> BackgroundAxis:
    role = _role(array, dim)
    for variable in guessed.predictors.values():
        if dim in array.coords and (dim in names_for(variable) or (role and role == variable.role)):
            centres = encode(variable, array[dim].values)
            return BackgroundAxis(variable.name, centres, variable.role == "longitude")
    names = listed(own.short_name for own in guessed.predictors.values())
    raise InputError(
        f"The background's dimension {dim!r} is no coordinate of the predictors, {names}. "
        "Select one slice along it, rename it, or interpolate the background to a regular grid."
    )


def _distinct(values: Array, dim: Any) -> tuple[Array, Array]:
    ordered, first = np.unique(values, return_index=True)
    if len(ordered) < len(values) or not np.isfinite(ordered).all():
        raise InputError(f"The background's {dim!r} has repeated or missing values. Remove them.")
    return ordered, first


def _circled(longitudes: Array) -> tuple[Array, Array]:
    """Centres that run east from the widest gap, and their places. A whole circle is closed."""
    circle, first = np.unique(longitudes % 360.0, return_index=True)
    gaps = np.diff(circle, prepend=circle[-1] - 360.0)
    is_whole = len(gaps) > 2 and gaps.max() < 1.5 * np.median(gaps)
    turns, places = np.divmod(gaps.argmax() + np.arange(len(circle) + is_whole), len(circle))
    return circle[places] + 360.0 * turns, first[places]


def _transformed(values: Array, description: str, transform: ResponseTransform | None) -> Array:
    if transform is None:
        return values
    if count := int(transform.refuses(values).sum()):
        raise InputError(
            f"The background, {description}, {transform.phrase} in {counted(count, 'cell')}, which "
            f"transform={transform.name!r} cannot take. Clip it, or make those cells missing."
        )
    return transform.forward(values)


def _filled(fields: Array, description: str) -> Array:
    """With the nearest value in each gap, so that rows beside a coarse coast have a guess."""
    known, nearest = None, ()
    for field in fields:
        if (gaps := ~np.isfinite(field)).all():
            raise InputError(f"A field of the background, {description}, is all missing. Drop it.")
        if gaps.any():
            if known is None or not np.array_equal(gaps, known):
                found = ndimage.distance_transform_edt(gaps, None, False, True)
                known, nearest = gaps, tuple(own[gaps] for own in found)
            field[gaps] = field[nearest]
    return fields
