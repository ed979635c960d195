"""The files of a recipe's outputs: what each is made from, and how it is written."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dsspline.cli.earlier import PICTURES
from dsspline.cli.files import check_result
from dsspline.cli.maps import picture_view, save_picture, with_slopes, write_cells
from dsspline.cli.predictions import write_results
from dsspline.cli.recipes.arguments import Arguments
from dsspline.cli.recipes.checks import filled, is_pattern, split_variable
from dsspline.cli.recipes.journal import content_of
from dsspline.cli.recipes.recipe import Output
from dsspline.cli.reporting import say
from dsspline.cli.results import Means
from dsspline.core.rows import Array, from_days
from dsspline.errors import InputError
from dsspline.io.decode.times import Period
from dsspline.io.points import names_for
from dsspline.model.model import Model
from dsspline.model.timeline import Timeline, span_asked
from dsspline.pipeline.coverage import group_period
from dsspline.storage.codec import digest
from dsspline.storage.protection import MAPS


@dataclass(frozen=True)
class OutputFile:
    """One file. `places` are those of its periods or groups among all, if it has only some.

    It `is_closed` if it shows observations that the archive has dropped, and must stay as it is.
    """

    name: str
    made_from: str
    places: tuple[int, ...] = ()
    is_closed: bool = False


class _UsedRecords(NamedTuple):
    """Columns of the ledger's records with rows. `first` and `last` are their times."""

    content: Array
    is_lacking: Array
    first: Array
    last: Array


@dataclass(frozen=True)
class Product:
    """A model as it is stored, with a digest of its fit's settings, and the recipe's data."""

    model: Model
    settings: str
    arguments: Arguments
    progress: bool | None

    @cached_property
    def version(self) -> str:
        """It stays when only the ledger changes, as it does when a file is touched."""
        return digest(replace(self.model._state, provenance=None))  # type: ignore[arg-type]

    def rows_in(self, first: float, last: float, period: Period) -> str:
        """A digest of the data that may have rows in the periods from one start to another."""
        return digest(sorted(self._used.content[self._may_lie_in(first, last, period)]))

    @property
    def lacks_rows(self) -> bool:
        """Whether the model has rows of files that are not among the data."""
        return bool(self._used.is_lacking.any())

    def lacks_rows_in(self, first: float, last: float, period: Period) -> bool:
        """The same for the periods from one start to another."""
        return bool(self._used.is_lacking[self._may_lie_in(first, last, period)].any())

    def has_expired(self, start: float, period: Period) -> bool:
        """Whether some files that the data lack are known by their dates to touch a period."""
        is_dated = np.isfinite(self._used.first)
        return bool(
            (self._used.is_lacking & is_dated)[self._may_lie_in(start, start, period)].any()
        )

    def _may_lie_in(self, first: float, last: float, period: Period) -> Array:
        start, end = period.start_of(period.number(np.array([first, last])) + np.array([0, 1]))
        return np.asarray((self._used.last >= start) & (self._used.first < end))

    @cached_property
    def _used(self) -> _UsedRecords:
        used = [record for record in self.model._state.provenance.ledger if record.n_used]
        spans = [
            (-np.inf, np.inf) if getattr(r, "start", None) is None else (r.start, r.end)
            for r in used
        ]
        given = self.arguments.paths
        is_lacking = np.array([not given.issuperset([r.path] if r.path else r.files) for r in used])
        return _UsedRecords(
            np.array([r.content for r in used], object), is_lacking, *np.array(spans).T
        )


@dataclass(frozen=True)
class OutputWriter:
    """Makes the files of one output."""

    product: Product
    output: Output

    def files(self) -> Iterator[OutputFile]:
        """All that it has for this model. Labels that give one name share a file."""
        options = self.output.options
        own = [
            sorted(options.items()),
            *(content_of(options.get(key)) for key in ("mask", "region")),
            *(content_of(options[key]) for key in options.keys() & {"like"}),
        ]
        if not is_pattern(self.output.name):
            yield OutputFile(self.output.name, digest([own, self.product.version]))
            return
        sharing = defaultdict(list)
        for place in range(len(self._labels)):
            sharing[filled(self.output.name, self._label(place))].append(place)
        for name, places in sharing.items():
            is_closed = self._is_closed(self._labels[places[-1]])
            yield OutputFile(name, digest([own, self._origin(places)]), tuple(places), is_closed)

    def write(self, file: OutputFile, path: Path, overwrite: bool) -> None:
        """Write one of them."""
        model, options = self.product.model, self.output.options
        if self.output.kind == "mean":
            write_results(Means(model.mean(**options)), model, str(path), overwrite)
        elif self.output.kind == "map":
            check_result(str(path), MAPS, overwrite, model)
            if self._lacks_observations(file.places):
                raise InputError(
                    "data = true needs the observations, and the data lack some files whose rows "
                    f"the model holds, so {path.name} is left as it was. Leave out data = true, "
                    "or give each period a file of its own, with a field such as {time:%Y%m%d}."
                )
            cells = self._part(file.places)
            if options.get("gradient"):
                cells = with_slopes(model, cells, options.get("se", True))
            write_cells(cells, str(path), overwrite)
        else:
            check_result(str(path), PICTURES, overwrite, model)
            save_picture(model.plot(**self._view(file.places)), path)
            say(f"Wrote {path}")

    @cached_property
    def _timeline(self) -> Timeline | None:
        return Timeline.of(self.product.model._state)

    @cached_property
    def _period(self) -> Period | None:
        if self._timeline is not None:
            return self._timeline.period
        return group_period(self.product.model._state.specification)

    def _is_closed(self, last: Any) -> bool:
        if self._period is None or not self.output.options.get("data"):
            return False
        return self.product.has_expired(last, self._period)

    def _lacks_observations(self, places: Sequence[int]) -> bool:
        """Whether it shows the observations of these periods, or of all, and some have gone."""
        if not self.output.options.get("data"):
            return False
        if self._period is None:
            return self.product.lacks_rows
        first, last = (self._labels[(places or [0, -1])[end]] for end in (0, -1))
        return self.product.lacks_rows_in(first, last, self._period)

    @cached_property
    def _labels(self) -> list[Any]:
        """The starts of the steps that are asked for, or else the groups."""
        state, options = self.product.model._state, self.output.options
        if self._timeline is None:
            return [group.label for group in state.groups]
        span = span_asked(state, options.get("region"), options.get("time"))[1]
        return list(self._timeline.starts(span or self._timeline.record))

    def _label(self, place: int) -> Any:
        variable = split_variable(self.product.model._state.specification)
        is_date = variable is not None and variable.kind == "time"
        return pd.Timestamp(from_days(self._labels[place])) if is_date else self._labels[place]

    def _origin(self, places: list[int]) -> Any:
        """What a file depends on. New rows move every map through time, unless it is final."""
        product, labels = self.product, [self._labels[place] for place in places]
        if (period := self._period) is None:
            return product.version
        if self._timeline is None:
            groups = product.model._state.groups
            return [[groups[place].solution for place in places], labels, self._grid]
        age = self._timeline.record[1] - period.number(labels[-1])
        if age < self.output.options.get("revise", np.inf):
            return product.version
        return [
            product.settings,
            product.rows_in(labels[0], labels[-1], period),
            labels,
            self._grid,
        ]

    @cached_property
    def _grid(self) -> str:
        """The files of one output share their cells, which may grow with the data."""
        if self.output.kind != "map":
            return ""
        cells = self._cells(data=None, max_distance=None)
        return digest([cells[dim].values for dim in cells.indexes if dim != self._dimension])

    @property
    def _dimension(self) -> str:
        variable = split_variable(self.product.model._state.specification)
        return "" if variable is None else variable.short_name

    def _cells(self, **changes: Any) -> xr.Dataset:
        options = {k: v for k, v in self.output.options.items() if k not in ("gradient", "revise")}
        options["data"] = self.product.arguments.data if options.get("data") else None
        return self.product.model.grid(progress=self.product.progress, **options | changes)

    @cached_property
    def _whole(self) -> xr.Dataset:
        return self._cells()

    def _part(self, places: tuple[int, ...]) -> xr.Dataset:
        is_run = bool(places) and places[-1] - places[0] + 1 == len(places)
        if self._timeline is None or self.output.options.get("data") or not is_run:
            return self._whole.isel({self._dimension: list(places)}) if places else self._whole
        # A chunk of the whole map holds several steps, which each of their files would compute.
        region = self._timeline.taken_from(self.output.options.get("region"))[0]
        return self._cells(region=region, time=(self._label(places[0]), self._label(places[-1])))

    def _view(self, places: tuple[int, ...]) -> dict[str, Any]:
        """The arguments of `Model.plot`. Of periods, it shows the latest unless told otherwise."""
        model, options, timeline = self.product.model, self.output.options, self._timeline
        at, time, group = options.get("at", {}), options.get("time"), options.get("group")
        if timeline is not None and (places or not (time or self._holds_a_place(at))):
            time = self._label(places[-1] if places else -1)
        elif places:
            group = self._label(places[-1])
        elif group is None and group_period(model._state.specification):
            group = pd.Timestamp(from_days(max(model._state.solved.solutions)))
        view = picture_view(model, options.get("region"), at or None, time)
        data = self.product.arguments.data if options.get("data") else None
        return view | {"group": group, "mask": options.get("mask"), "data": data}

    def _holds_a_place(self, at: dict[str, Any]) -> bool:
        """Then the picture is of that time, or the series at that position."""
        specification = self.product.model._state.specification
        term = next(term for term in specification.formula.terms if term.time_step)
        held = (specification.predictors[name] for name in term.variables)
        return any(at.keys() & set(names_for(variable)) for variable in held)
