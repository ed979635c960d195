"""Reading a source as a fit does, without fitting."""

from dataclasses import dataclass

import numpy as np

from dsspline.core.blocks import Tally
from dsspline.core.rows import Rows
from dsspline.io.request import Request
from dsspline.io.sources import open_source


@dataclass
class Reading:
    rows: Rows | None
    dropped: dict
    ledger: tuple
    warning: str | None

    def table(self):
        """The response and the predictors, a row each, in an order that is theirs alone."""
        columns = np.array([self.rows.y, *self.rows.x.values()])
        return columns[:, np.lexsort(columns)].T


def one_pass(blocks):
    parts, tally = [], Tally()
    for block in range(len(blocks.sizes)):
        chunks = {
            name: _chunk(lazy, blocks.reader.chunk_index(block, name))
            for name, lazy in blocks.lazy.items()
        }
        rows, part = blocks.reader.read(block, chunks)
        parts += [] if rows is None else [rows]
        tally += part
    return (Rows.concatenate(parts) if parts else None), tally


def _chunk(lazy, index):
    piece = lazy.partitions[index[0]] if hasattr(lazy, "columns") else lazy.blocks[index]
    return piece.compute(scheduler="synchronous")


def read(data, y="v", x=("lon", "lat"), since=None, **options):
    """Audit and review until the source is settled. `since` is an earlier reading."""
    if tuple(x[:2]) == ("lon", "lat"):
        options.setdefault("positions", (("lon", "lat"),))
    request = Request(y, tuple(x), **options)
    source = open_source(data)
    if since is not None and (source := source.since(since.ledger)) is None:
        return Reading(None, {}, since.ledger, None)
    while True:
        rows, tally = one_pass(source.blocks(request, audit=True))
        review = source.review(request, tally)
        source = review.source
        if not review.repeat:
            return Reading(rows, review.dropped, review.ledger, review.warning)
