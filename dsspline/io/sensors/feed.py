"""An opened sensor, and the model's names in its own words."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

from dsspline.errors import InputError
from dsspline.io.decode.filters import parse_expression, parse_filter
from dsspline.io.decode.times import Period
from dsspline.io.request import Request, Source, Variable
from dsspline.io.sensors.calibration import Calibration

# Quoted text, a name in backticks, or a plain name that is neither called nor part of a number.
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|`([^`]+)`|(?<![\w.])([^\W\d]\w*)(?!\w|\s*\()""")


@dataclass(frozen=True, repr=False)
class Feed:
    """A sensor's source.

    Attributes
    ----------
    roles : "longitude", "latitude" or "time" for those of the model's names that are one.
    """

    sensor: Calibration
    source: Source
    roles: Mapping[str, str]

    def own(self, name: str, role: str | None = None) -> str:
        """Its name for one of the model's variables, periods or expressions."""
        if name in self.sensor.x:
            return self.sensor.x[name]
        if time := period_base(name):
            is_plain = self._has(name) and not self._has(time)
            return name if is_plain else self.own(time, "time") + name.removeprefix(time)
        if self._has(name):
            return name
        if (expression := parse_expression(name)) is not None:
            return self._rewritten(name, set(expression.names.values()))
        role = self.roles.get(name, role)
        return role if role is not None and self._has(role) else name

    def variable(self, name: str) -> Variable:
        """Describe one of the model's variables as this sensor has it."""
        with self.sensor.blamed(f" Give its own name for it as Sensor(..., x={{{name!r}: ...}})."):
            return self.source.variable(self.own(name))

    def response(self) -> Variable:
        """Describe its response."""
        assert self.sensor.y is not None
        with self.sensor.blamed(" Give its own response as Sensor(..., y=...)."):
            return self.source.variable(self.sensor.y)

    def request(self, request: Request) -> Request:
        """The model's request in its own names, with its own response, filter and sigma."""
        sensor, mask = self.sensor, request.mask
        weights, sigma, by = (
            None if name is None else self.own(name)
            for name in (request.weights, request.sigma, request.by)
        )
        if mask is not None and (names := tuple(map(self.own, mask.names))) != mask.names:
            mask = replace(mask, names=names)  # type: ignore[type-var]
        return replace(
            request,
            y=sensor.y or request.y,
            x=tuple(dict.fromkeys(map(self.own, request.x))),
            labels=tuple(map(self.own, request.labels)),
            positions=tuple((self.own(lon), self.own(lat)) for lon, lat in request.positions),
            weights=None if sensor.sigma else weights,
            sigma=sensor.sigma or sigma,
            where=self._filter(request.where),
            by=by,
            mask=mask,
        )

    def _filter(self, shared: str | None) -> str | None:
        if shared is None:
            return self.sensor.where
        shared = self._rewritten(shared, set(parse_filter(shared).names.values()))
        return shared if self.sensor.where is None else f"({shared}\n) and ({self.sensor.where}\n)"

    def _rewritten(self, text: str, names: set[str]) -> str:
        def substitute(match: re.Match[str]) -> str:
            name = match[1] or match[2]
            if name not in names or (own := self.own(name)) == name:
                return match[0]
            return f"`{own}`" if self._has(own) else f"({own})"

        return _TOKEN.sub(substitute, text)

    def _has(self, name: str) -> bool:
        with suppress(InputError):
            return not self.source.variable(name).inputs
        return False


def period_base(name: str) -> str | None:
    """The time in a name such as ``time.1D``."""
    time, _, length = name.rpartition(".")
    is_period = re.fullmatch(r"[\w/ -]+", time) and Period.parse(length) is not None
    return time if is_period else None


def plain_names(request: Request) -> list[str]:
    """The variables behind all that a request asks of every sensor."""
    names = [] if request.where is None else list(parse_filter(request.where).names.values())
    for name in filter(None, (*request.x, request.weights, request.sigma, request.by)):
        expression = None if period_base(name) else parse_expression(name)
        names += [period_base(name) or name, *(expression.names.values() if expression else ())]
    return list(dict.fromkeys(names))
