"""What a name stands for in a catalog."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dsspline.errors import InputError, warn
from dsspline.io.catalog import Catalog, Field
from dsspline.io.decode.alignment import Alignment
from dsspline.io.decode.columns import (
    Column,
    ConstantColumn,
    ExpressionColumn,
    IndexColumn,
    PeriodColumn,
    StoredColumn,
    check_operands,
)
from dsspline.io.decode.dating import dated, time_column
from dsspline.io.decode.decoder_choice import decoder
from dsspline.io.decode.expressions import describe
from dsspline.io.decode.filters import Expression, parse_expression
from dsspline.io.decode.times import Period
from dsspline.io.positions.angles import ANGLES, role_in_name
from dsspline.io.positions.locator import Locator
from dsspline.io.positions.projection import MapProjection
from dsspline.io.request import Variable
from dsspline.wording import listed

GRANULE, GROUP = "granule", "group"

_ALIASES = {
    "lon": "longitude",
    "longitude": "longitude",
    "lat": "latitude",
    "latitude": "latitude",
}


def names_of(catalog: Catalog, y: str, granule: str | None = None) -> Names:
    """The names for the rows of a response; of its first group, if it is a pattern."""
    view = views_for(catalog, y)[0]
    return Names(view, response_field(view, y), granule)


def response_field(catalog: Catalog, y: str) -> Field:
    """The field whose values are the rows: the response, or the largest in its expression."""
    catalog = views_for(catalog, y)[0]
    if catalog.matches(y) or (expression := parse_expression(y)) is None:
        return catalog.find(y)
    Names(catalog, None, "").column(y)  # Raises the error for what is no expression after all.
    fields = [catalog.find(name) for name in expression.names.values() if catalog.matches(name)]
    if not fields:
        raise InputError(f"The response {y!r} uses no variable of {catalog.name}. Name one.")
    return max(fields, key=lambda item: (item.size, item.role is None))


def views_for(catalog: Catalog, y: str) -> list[Catalog]:
    """The catalog as each group of the response sees it; see `Catalog.views`."""
    expression = None if catalog.matches(y) else parse_expression(y)
    return catalog.views([y] if expression is None else expression.names.values())


@dataclass(frozen=True)
class Names:
    """Resolves names for the rows of `response`; with None, only to describe them."""

    catalog: Catalog
    response: Field | None = None
    granule: str | None = None

    @cached_property
    def alignment(self) -> Alignment:
        """How the catalog's fields lie along the response's axes."""
        return Alignment(self.catalog, self.response)

    @cached_property
    def locator(self) -> Locator:
        """What finds the response's positions."""
        return Locator(self.alignment)

    def column(self, name: str, as_time: bool = False) -> Column:
        """The column that a name or an expression stands for, or an error that lists the names."""
        if (column := self._named(name, as_time)) is not None:
            return column
        is_period = re.fullmatch(r"[\w/ -]+\.[A-Za-z]\w*", name)  # As in PRODUCT/time.month.
        if not is_period and (expression := parse_expression(name)) is not None:
            return self._computed(expression)
        if "." in name:
            return self._period(name)
        raise self._unknown(name)

    def _named(self, name: str, as_time: bool = False) -> Column | None:
        role, item = _ALIASES.get(name), self._field(name)
        if item is not None and not (role and self.locator.is_overruled(item, role)):
            return self.locator.of_field(name, item) or dated(self.alignment, name, item, as_time)
        if name == GRANULE and self.granule is not None:
            return self._constant(name, self.granule)
        if name == "time" and (time := time_column(self.alignment, name, as_time)) is not None:
            return time
        if role and (angle := self.locator.of_role(name, role)) is not None:
            return angle
        if (axis := self._axis(name)) is not None:
            return IndexColumn(Variable(name, "number", None, {}), axis)
        if name in self.catalog.attrs and np.size(self.catalog.attrs[name]) == 1:
            return self._constant(name, self.catalog.attrs[name], as_time)
        if name == GROUP and not self.catalog.flat and any("/" in p for p in self.catalog.fields):
            own = "" if self.response is None else self.response.group
            return self._constant(
                name, self.catalog.chosen[1] if self.catalog.chosen else own or "/"
            )
        return None

    def _field(self, name: str) -> Field | None:
        found = self.catalog.matches(name)
        # At the root, a bare name is also a whole path. The response's own word counts for more.
        if len(found) == 1 and "/" not in name and name in _ALIASES:
            found = [item for item in self.alignment.coordinates if item.name == name] or found
        return self.alignment.nearest(name, found) if found else None

    def _computed(self, expression: Expression) -> ExpressionColumn:
        found = {name: self._named(name) for name in expression.names.values()}
        inputs = {name: column for name, column in found.items() if column is not None}
        if unknown := [name for name in found if name not in inputs]:
            # A misspelt name such as PRODUCT/ozone or depth(m) also reads as an expression.
            is_meant = expression.calls_a_function or inputs
            is_name = re.fullmatch(r"[\w/-]+", expression.text) or not is_meant
            raise self._unknown(expression.text if is_name else unknown[0])
        check_operands(expression, inputs)
        variable = describe(expression, [column.variable for column in inputs.values()])
        return ExpressionColumn(variable, expression, inputs)

    def _unknown(self, name: str) -> InputError:
        if name == GRANULE:
            return InputError(
                f"'granule' stands for each row's file, and {self.catalog.name} is not a set of "
                "files. Pass the files themselves, or name a variable that tells them apart."
            )
        why = self.why_unplaced() if name in _ALIASES else ""
        return InputError(f"{self.catalog.unknown(name)} {why}".strip())

    def group_variable(self, by: str) -> Variable:
        """Describe the labels of ``by=`` under the name of the dimension that they become."""
        column = self.column(by)
        named = column.time.variable if isinstance(column, PeriodColumn) else column.variable
        return replace(column.variable, name=named.short_name)

    def position(self) -> tuple[str, str] | None:
        """The names of the response's longitude and latitude, if it has them."""
        # Files in other projections have an x and a y too, which must not be taken for these.
        return self.locator.names(by_role=self.granule is not None)

    def projection(self) -> MapProjection | None:
        """The response's grid mapping, if it has one with two axes."""
        return None if self.locator.grid is None else self.locator.grid.projection

    def default_predictors(self) -> list[str]:
        """The response's longitude and latitude, else its dimension coordinates."""
        response = self.response
        assert response is not None
        if (position := self.position()) is not None:
            return list(position)
        long = [dim for dim, size in zip(response.dims, response.shape, strict=True) if size > 1]
        if found := [dim for dim in long if self.catalog.matches(dim) and dim != response.name]:
            if why := self.why_unplaced():
                warn(f"{response.path!r} is fitted in {listed(found)}, off the globe. {why[:-1]}")
            return found
        others = listed((path for path in self.catalog.fields if path != response.path), 40)
        besides = (
            f"also has {others}" if others else "lacks them, so pass the whole Dataset or file"
        )
        raise InputError(
            f"{response.path!r} has no longitude and latitude, and no dimension coordinates. "
            f"{self.why_unplaced()}Name its predictors with x=; {self.catalog.name} {besides}."
        )

    def why_unplaced(self) -> str:
        """A sentence and a space, if the metadata promise positions that cannot be had."""
        response = self.response
        if response is None or self.position() is not None:
            return ""
        if (projection := self.projection()) is not None:
            return f"{projection.why_unusable()} "
        if (mapping := response.text("grid_mapping")) and not self.catalog.matches(mapping):
            return f"Its grid mapping {mapping!r} is not in {self.catalog.name}. "
        named = [name for name in response.text("coordinates").split() if role_in_name(name)]
        if lacking := [name for name in named if not self.alignment.referred_to(name)]:
            return (
                f"It names {listed(lacking)} as its coordinates, which {self.catalog.name} lacks. "
                "If they are in another file, put that beside it, or merge the two with xarray. "
            )
        angles = [item for item in self.catalog.fields.values() if item.role in ANGLES]
        is_promised = named or "featureType" in self.catalog.attrs or len(response.dims) > 1
        if is_promised and (odd := [f.path for f in angles if not self.alignment.fits(f)]):
            return f"{listed(odd, 4)} cannot be matched to its values, even as tie points. "
        return ""

    def _constant(self, name: str, value: object, as_time: bool = False) -> Column:
        array = np.asarray(value).reshape(1)
        decode = decoder(Field(name, (), (), array.dtype), as_time)
        return ConstantColumn(Variable(name, decode.kind, None, {}), decode(array))

    def _period(self, name: str) -> Column:
        source, _, length = name.rpartition(".")
        time, period = self.column(source, as_time=True), Period.parse(length)
        if period is None:
            raise InputError(
                f"{length!r} in {name!r} is not a period. Use one such as '{source}.6h', "
                f"'{source}.1D', '{source}.1W', '{source}.1MS' or '{source}.1YS'."
            )
        if time.variable.kind == "text":
            raise InputError(
                f"{name!r} needs dates, and {source!r} in {self.catalog.name} holds text."
                f"{self.catalog.why_text(source)} Convert it, or name another variable."
            )
        if time.variable.kind != "time":
            raise InputError(
                f"{name!r} needs dates, and {source!r} in {self.catalog.name} has the units "
                f"{time.variable.attrs.get('units', '')!r}. Give it units such as 'seconds "
                "since 2020-01-01', or name another variable."
            )
        # A date that has gained its time of day still falls in the same days and months.
        is_moved = time.variable.corrected and isinstance(time, StoredColumn)
        return PeriodColumn(Variable(name, "time", "time", {}, corrected=is_moved), time, period)

    def _axis(self, name: str) -> int | None:
        owners = self.catalog.fields.values() if self.response is None else [self.response]
        return next((item.dims.index(name) for item in owners if name in item.dims), None)
