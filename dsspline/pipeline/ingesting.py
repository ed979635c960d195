"""Turning an archive into one tidy store, for repeated fits."""

from __future__ import annotations

import os
import shutil
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dsspline.engine.passes import Engine
from dsspline.engine.reading import audit
from dsspline.errors import InputError
from dsspline.io.audit.ledger import USED
from dsspline.io.bystanders import read_metadata
from dsspline.io.decode.names import GRANULE
from dsspline.io.locations import Location
from dsspline.io.request import Request, Review, Source, Variable
from dsspline.io.sources import open_source
from dsspline.storage.atomic import replacing
from dsspline.storage.protection import Kind
from dsspline.storage.row_store import GRANULE_NAME, ROW, RowStore, Spilling
from dsspline.version import __version__

# A task holds a whole chunk of every variable.
MAX_CHUNK_ROWS = 20_000_000
MAX_CHUNKS = 1_000_000


@dataclass(frozen=True)
class Ingested:
    """The variables and rows of a new store, and the rows left out by reason."""

    names: tuple[str, ...]
    n_rows: int
    dropped: dict[str, int]


def _is_ingested(path: Path) -> bool:
    catalog = read_metadata(Location.of(path))
    return catalog is not None and "dsspline_files_left_out" in catalog.attrs


ROW_STORES = Kind("a store from ingest", _is_ingested)


def ingest(
    data: Any,
    names: Sequence[str],
    path: str | os.PathLike[str],
    where: str | None,
    chunk_rows: int,
    progress: bool | None,
) -> Ingested:
    """Write the rows that have all variables and pass the filter, reading the data once.

    The first name is the response, which decides what a row is. Its coordinates and each row's
    granule are added.
    """
    if not 1 <= chunk_rows <= MAX_CHUNK_ROWS:
        raise InputError(f"A chunk holds 1 to {MAX_CHUNK_ROWS:,} rows, not {chunk_rows:,}.")
    source = open_source(data)
    variables = _choose_variables(source, names)
    request = _request(variables, where)
    if sum(source.blocks(request).sizes) > MAX_CHUNKS * chunk_rows:
        raise InputError(f"That would be over {MAX_CHUNKS:,} chunks. Put more rows in each.")
    with replacing(path) as partial, Engine(progress) as engine:
        scratch = partial / ".scratch"
        scratch.mkdir(parents=True)
        spilling = Spilling(scratch, variables[0], variables[1:])
        spills, reading = audit(engine, source, request, spilling, "reading")
        store = RowStore(partial, variables, spills, chunk_rows)
        store.create(_provenance(reading.review, variables, where))
        engine.reduce(store.blocks(), spilling, "writing")
        shutil.rmtree(scratch)
        store.finish()
    stored = tuple(variable.short_name for variable in variables)
    return Ingested(stored, reading.n_obs, reading.review.dropped)


def _choose_variables(source: Source, names: Sequence[str]) -> tuple[Variable, ...]:
    variables = [source.variable(name) for name in dict.fromkeys(names)]
    uses = Counter([ROW, GRANULE_NAME, *(variable.short_name for variable in variables)])
    if clashes := [variable.name for variable in variables if uses[variable.short_name] > 1]:
        raise InputError(
            f"The store has no groups and uses the names {ROW} and {GRANULE_NAME} itself, so it "
            f"has no name for {' and '.join(clashes)}. Leave one out."
        )
    coordinates: list[str] = []
    with suppress(InputError):  # A table's predictors are among the names given.
        coordinates = source.default_predictors(names[0])
    for name in [*coordinates, "time", GRANULE]:
        with suppress(InputError):  # Not all data have a time or granules that go with each row.
            variable = source.variable(name)
            if all(variable.short_name != other.short_name for other in variables):
                source.blocks(Request(names[0], (name,), labels=(name,)))
                variables.append(variable)
    return tuple(variables)


def _request(variables: Sequence[Variable], where: str | None) -> Request:
    response, *others = variables
    angles = {v.role: v.name for v in reversed(others) if v.role in ("longitude", "latitude")}
    position = (angles["longitude"], angles["latitude"]) if len(angles) == 2 else None
    names = tuple(variable.name for variable in others)
    # As labels, whole numbers stay whole and text is allowed.
    labels = tuple(name for name in names if name not in angles.values())
    return Request(response.name, names, labels, (position,) if position else (), where=where)


def _provenance(review: Review, variables: Sequence[Variable], where: str | None) -> dict[str, Any]:
    roles = {variable.role for variable in variables}
    return {
        "Conventions": "CF-1.11",
        **({"featureType": "point"} if roles >= {"longitude", "latitude", "time"} else {}),
        "title": f"Usable observations of {variables[0].short_name}",
        "source": review.source.description,
        "history": f"dsspline {__version__}: ingest",
        **({} if where is None else {"dsspline_where": where}),
        "dsspline_dropped": review.dropped,
        "dsspline_files_left_out": {r.name: r.status for r in review.ledger if r.status != USED},
    }
