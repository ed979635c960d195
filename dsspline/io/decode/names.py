"""What a name stands for in a catalog."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np

from dsspline.errors import InputError
from dsspline.io.catalog import SPELLINGS, Catalog, Field
from dsspline.io.decode.alignment import Alignment
from dsspline.io.decode.columns import (
    Column,
    ConstantColumn,
    ExpressionColumn,
    IndexColumn,
    PeriodColumn,
)
from dsspline.io.decode.dating import dated, time_column
from dsspline.io.decode.expressions import describe
from dsspline.io.decode.filters import Expression, parse_expression
from dsspline.io.decode.times import Period
from dsspline.io.decode.values import decoder
from dsspline.io.request import Variable
from dsspline.wording import listed

GRANULE = "granule"

_ALIASES = {
    "lon": "longitude",
    "longitude": "longitude",
    "lat": "latitude",
    "latitude": "latitude",
    "time": "time",
}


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

    @property
    def alignment(self) -> Alignment:
        """How the catalog's fields lie along the response's axes."""
        return Alignment(self.catalog, self.response)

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
        if found := self.catalog.matches(name):
            return dated(self.alignment, name, self.alignment.nearest(name, found), as_time)
        if name == GRANULE and self.granule is not None:
            return self._constant(name, self.granule)
        if name == "time" and (time := time_column(self.alignment, name, as_time)) is not None:
            return time
        if name in _ALIASES and (item := self.coordinate(_ALIASES[name])) is not None:
            return dated(self.alignment, name, item, as_time)
        if (axis := self._axis(name)) is not None:
            return IndexColumn(Variable(name, "number", None, {}), axis)
        if name in self.catalog.attrs and np.size(self.catalog.attrs[name]) == 1:
            return self._constant(name, self.catalog.attrs[name], as_time)
        return None

    def _computed(self, expression: Expression) -> ExpressionColumn:
        found = {name: self._named(name) for name in expression.names.values()}
        inputs = {name: column for name, column in found.items() if column is not None}
        if unknown := [name for name in found if name not in inputs]:
            # A misspelt name such as PRODUCT/ozone or depth(m) also reads as an expression.
            is_meant = expression.calls_a_function or inputs
            is_name = re.fullmatch(r"[\w/-]+", expression.text) or not is_meant
            raise self._unknown(expression.text if is_name else unknown[0])
        expression.check({name: column.variable.kind for name, column in inputs.items()})
        variable = describe(expression, [column.variable for column in inputs.values()])
        return ExpressionColumn(variable, expression, inputs)

    def _unknown(self, name: str) -> InputError:
        if name == GRANULE:
            return InputError(
                f"'granule' stands for each row's file, and {self.catalog.name} is not a set of "
                "files. Pass the files themselves, or name a variable that tells them apart."
            )
        return self.catalog.unknown(name)

    def group_variable(self, by: str) -> Variable:
        """Describe the labels of ``by=`` under the name of the dimension that they become."""
        column = self.column(by)
        named = column.time.variable if isinstance(column, PeriodColumn) else column.variable
        return replace(column.variable, name=named.short_name)

    def default_predictors(self) -> list[str]:
        """The response's longitude and latitude, else its dimension coordinates."""
        response = self.response
        assert response is not None
        position = [self.coordinate(role) for role in ("longitude", "latitude")]
        if all(position):
            return [self.catalog.shortest_name(item) for item in position if item]
        long = [dim for dim, size in zip(response.dims, response.shape, strict=True) if size > 1]
        if found := [dim for dim in long if self.catalog.matches(dim) and dim != response.name]:
            return found
        others = listed((path for path in self.catalog.fields if path != response.path), 40)
        raise InputError(
            f"{response.path!r} has no longitude and latitude, and no dimension coordinates. "
            f"Name its predictors with x=; {self.catalog.name} also has {others or 'nothing'}."
        )

    def coordinate(self, role: str) -> Field | None:
        """The response's longitude, latitude or time."""
        response = self.response
        named = [] if response is None else response.text("coordinates").split()
        named = [name.rpartition("/")[2] for name in named]
        fields = [item for item in self.catalog.fields.values() if item is not response]
        # Asking a role reads attributes, which is slow in a file: try the likely names first.
        usual = [item for item in fields if item.name.lower() in SPELLINGS[role]]
        for candidates in ([item for item in fields if item.name in named], usual, fields):
            found = [item for item in candidates if item.role == role and self.alignment.fits(item)]
            marked = [item for item in found if item.text("standard_name") == role]
            if found:
                return self.alignment.nearest(
                    role, [i for i in found if i in usual] or marked or found
                )
        return None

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
        return PeriodColumn(Variable(name, "time", "time", {}), time, period)

    def _axis(self, name: str) -> int | None:
        owners = self.catalog.fields.values() if self.response is None else [self.response]
        return next((item.dims.index(name) for item in owners if name in item.dims), None)
