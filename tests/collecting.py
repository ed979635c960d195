"""The rows that a fit would get from a source, through the engine's own reading loop."""

import warnings
from dataclasses import dataclass

import dask
import numpy as np

from dsspline.core.rows import Rows
from dsspline.engine.passes import Engine
from dsspline.engine.reading import audit
from dsspline.errors import DssplineWarning
from dsspline.io.request import Request
from dsspline.io.sources import open_source


class Collecting:
    """The reduction that keeps every row."""

    def summarise(self, rows):
        return rows

    def merge(self, first, second):
        return Rows.concatenate([first, second])


@dataclass
class Collected:
    rows: Rows | None
    dropped: dict
    ledger: tuple
    warning: str | None

    def table(self):
        """The response and the predictors, a row each, in an order that is theirs alone."""
        columns = np.array([self.rows.y, *self.rows.x.values()])
        return columns[:, np.lexsort(columns)].T


def one_pass(blocks):
    with dask.config.set(scheduler="sync"), Engine() as engine:
        return engine.reduce(blocks, Collecting(), "collecting")


def read(data, y="v", x=("lon", "lat"), since=None, **options):
    """`since` is an earlier result, whose files are not read again."""
    if tuple(x[:2]) == ("lon", "lat"):
        options.setdefault("positions", (("lon", "lat"),))
    request = Request(y, tuple(x), **options)
    source = open_source(data)
    if since is not None and (source := source.since(since.ledger)) is None:
        return Collected(None, {}, since.ledger, None)
    # The audit's warning is returned instead.
    quiet = warnings.catch_warnings(action="ignore", category=DssplineWarning)
    with quiet, dask.config.set(scheduler="sync"), Engine() as engine:
        rows, reading = audit(engine, source, request, Collecting(), "collecting")
    return Collected(rows, reading.review.dropped, reading.review.ledger, reading.review.warning)
