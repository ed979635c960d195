"""Matching sensors to a model: their names, their units, and what the model knows of them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from dsspline.errors import InputError
from dsspline.io.audit.ledger import check_same_plane
from dsspline.io.decode.units import same_unit
from dsspline.io.granules.archive import Archive
from dsspline.io.request import Source, Variable
from dsspline.io.sensors.blend import Blend, refuse_plain_update
from dsspline.io.sensors.calibration import Calibration
from dsspline.io.sensors.feed import Feed, plain_names
from dsspline.io.single import SingleSource
from dsspline.options import Options
from dsspline.storage.state import Specification
from dsspline.wording import listed

_READING = ("y", "where", "sigma")


def with_response(source: Source, y: str | None, options: Options) -> tuple[Source, str]:
    """The source in which every sensor has a response, and the model's own."""
    if not isinstance(source, Blend):
        if y is None:
            raise InputError("fit() needs y, the name of the response, as in fit(data, 'sst').")
        return source, y
    if options.method == "condensed":
        raise InputError(
            "method='condensed' cannot blend sensors, whose noise is measured from single rows. "
            "Use method='exact', or a mesh with resolution='auto'."
        )
    sensors = [replace(feed.sensor, y=feed.sensor.y or y) for feed in source.feeds]
    if lacking := [sensor.name for sensor in sensors if not isinstance(sensor.y, str)]:
        raise InputError(
            f"Sensor {lacking[0]!r} has no response. Name its variable with y=, there or in fit()."
        )
    if sensors[0].bias != "constant":
        raise InputError(
            f"Sensor {sensors[0].name!r} comes first, so it is the reference and has no bias. Put "
            "the sensor that you trust first, and give bias='smooth' to the others."
        )
    return source.calibrated(sensors), str(sensors[0].y)


def matched(source: Source, specification: Specification) -> tuple[Source, Specification]:
    """A new fit's source and specification, once any sensors are known to suit each other."""
    if not isinstance(source, Blend):
        return source, specification
    names, roles = plain_names(specification.request), _roles(specification)
    for name in names:
        with suppress(InputError):  # The reference may have its own sigma in place of the fit's.
            roles = {name: source.variable(name).role or ""} | roles
    roles = {name: role for name, role in roles.items() if role}
    feeds = [_named(replace(feed, roles=roles), specification, names) for feed in source.feeds]
    specification = replace(specification, sensors=tuple(feed.sensor for feed in feeds))
    return _bound(replace(source, feeds=tuple(feeds)), specification), specification


def _named(feed: Feed, specification: Specification, names: list[str]) -> Feed:
    """The feed that keeps the names found for it, since an update may come without the rest."""
    sensor, y = feed.sensor, specification.request.y
    if unknown := sensor.x.keys() - {*names, *specification.request.x, specification.request.by}:
        raise InputError(
            f"Sensor {sensor.name!r}: x= renames {min(unknown)!r}, which the fit does not use. Its "
            f"keys are the model's names ({listed(names)}), and its values the sensor's own."
        )
    found = {name: own for name in names if (own := feed.own(name)) != name}
    if y in names and sensor.y != y:  # As in where="sst > 270".
        found.setdefault(y, str(sensor.y))
    return replace(feed, sensor=replace(sensor, x=found | sensor.x, response=feed.response()))


def as_stored(source: Source, specification: Specification) -> Blend:
    """More data for a model of sensors, read as in its fit. Plain data count as the reference's."""
    sensors = {sensor.name: sensor for sensor in specification.sensors}
    if not isinstance(source, Blend):
        refuse_plain_update(_ledger_of(source))
        source = Blend((Feed(Calibration(specification.sensors[0].name), source, {}),))
    feeds = []
    for feed in source.feeds:
        given, stored = feed.sensor, sensors[feed.sensor.name]
        options = {key: value for key in _READING if (value := getattr(given, key)) is not None}
        if source.ledger:
            _refuse_changes(stored, options)
        sensor = replace(stored, x=stored.x | given.x, **options)
        feeds.append(Feed(sensor, feed.source, _roles(specification)))
    return _bound(replace(source, feeds=tuple(feeds)), specification)


def _ledger_of(source: Source) -> tuple[Any, ...]:
    """That of the model which plain data are to update, if that is what they are for."""
    if isinstance(source, Archive):
        return source.account.earlier
    return source.ledger if isinstance(source, SingleSource) else ()


def _refuse_changes(stored: Calibration, options: dict[str, str]) -> None:
    for key, value in options.items():
        if value != getattr(stored, key):
            raise InputError(
                f"Sensor {stored.name!r} was fitted with {key}={getattr(stored, key)!r}, on which "
                f"its bias and noise rest, and now has {key}={value!r}. Leave {key}= out, or fit "
                "all the data again."
            )


def stations_in(source: Source, specification: Specification) -> Feed | None:
    """The sensor that the model does not know, if that is what the data are."""
    known = [sensor.name for sensor in specification.sensors]
    feeds = source.feeds if isinstance(source, Blend) else ()
    strangers = [feed for feed in feeds if feed.sensor.name not in known]
    if strangers and len(feeds) > 1:
        raise InputError(
            f"The model has no sensor {strangers[0].sensor.name!r}"
            + f"; it has {listed(map(repr, known))}" * bool(known)
            + ". Give an independent one alone, as in validate(Sensor(...), leave_out=None)."
        )
    return strangers[0] if strangers else None


def as_stations(feed: Feed, specification: Specification) -> Blend:
    """Independent data, which have no bias and none of the fit's filters, sigmas or offsets."""
    sensor = replace(feed.sensor, y=feed.sensor.y or specification.request.y)
    feed = Feed(sensor, feed.source, _roles(specification))
    _check(feed, specification)
    return Blend((feed,), fixed=tuple(specification.predictors), independent=True)


def _bound(blend: Blend, specification: Specification) -> Blend:
    random = tuple(term.variables[0] for term in specification.formula.terms if term.random)
    for feed in blend.feeds:
        _check(feed, specification)
        for name in random:
            feed.variable(name)
    return replace(
        blend,
        sensors=specification.sensors,
        fixed=tuple(specification.predictors),
        random=random,
        transform=specification.request.transform,
    )


def _roles(specification: Specification) -> dict[str, str]:
    variables = (own for top in specification.predictors.values() for own in (top, *top.inputs))
    roles = {variable.name: variable.role for variable in variables if variable.role}
    for lon, lat in specification.request.positions:
        roles |= {lon: "longitude", lat: "latitude"}
    return roles


def _check(feed: Feed, specification: Specification) -> None:
    """Refuse a sensor whose variables are of other types or in other units than the model's."""
    for ours, its, remedy in _pairs(feed, specification):
        before, now = ours.attrs.get("units"), its.attrs.get("units")
        if its.kind != ours.kind:
            raise InputError(
                f"Sensor {feed.sensor.name!r}: {its.name!r} holds {its.kind} values, and the "
                f"model's {ours.name!r} holds {ours.kind} values. Convert it, or name another."
            )
        check_same_plane(ours, its, repr(feed.sensor.name))
        if ours.role is None and before and now and not same_unit(before, now):
            raise InputError(
                f"Sensor {feed.sensor.name!r}: {its.name!r} has the units {now!r}, and the model's "
                f"{ours.name!r} has {before!r}. Convert it with an expression, such as {remedy}."
            )


def _pairs(feed: Feed, specification: Specification) -> Iterator[tuple[Variable, Variable, str]]:
    response = feed.response()
    remedy = f"y='{response.name} + 273.15' or y='{response.name} * 0.01'"
    yield specification.response, response, remedy
    if (fitted := feed.sensor.response) is not None and fitted.name == response.name:
        # An expression that converts units has none, but its inputs must keep theirs.
        pairs = zip((fitted, *fitted.inputs), (response, *response.inputs), strict=False)
        yield from ((old, new, f"{remedy}, in a new fit") for old, new in pairs)
    for name, ours in specification.predictors.items():
        its = feed.variable(name)
        for old, new in zip((ours, *ours.inputs), (its, *its.inputs), strict=False):
            yield old, new, f"x={{{old.name!r}: '{new.name} * 1000'}}"
    if specification.group is not None and specification.request.by is not None:
        yield specification.group, feed.variable(specification.request.by), "x={...}"
