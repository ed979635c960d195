"""CF's ragged and gathered arrays, in which a row finds its station through a count or an index."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import prod

import numpy as np

from dsspline.core.rows import Array
from dsspline.errors import InputError
from dsspline.io.catalog import Catalog, Field
from dsspline.io.decode.columns import Excerpt, StoredColumn
from dsspline.io.decode.values import Decoded
from dsspline.io.positions.whole import Whole, with_gaps
from dsspline.io.request import Variable

NO_INSTANCE = "is not given for these rows of the ragged array"
_UNCOUNTED = "lies beyond the counts of the ragged array"
_CUT = (
    "A ragged array cannot be cut along one dimension: pass it whole, and choose rows with where=."
)
_MOST_LINKS = 3


@dataclass(frozen=True)
class Link:
    """The way from each place along the dimension `samples` to one along `instances`.

    Attributes
    ----------
    path : of the variable that shows the way.
    counts : that variable counts each instance's samples; otherwise it is each sample's index.
    stride, period : of `instances` in an index that runs over several dimensions.
    """

    path: str
    samples: str
    instances: str
    counts: bool = False
    stride: int = 1
    period: int = 0


def links_in(catalog: Catalog) -> Iterator[Link]:
    """All that the attributes of a catalog declare."""
    for item in catalog.fields.values():
        if len(item.dims) != 1 or item.dtype.kind not in "iuf":
            continue
        if samples := item.text("sample_dimension"):
            yield Link(item.path, samples, item.dims[0], counts=True)
        elif instances := item.text("instance_dimension"):
            yield Link(item.path, item.dims[0], instances)
        elif dims := item.text("compress").split():
            yield from _gathered(catalog, item, dims)


def _gathered(catalog: Catalog, index: Field, dims: list[str]) -> Iterator[Link]:
    sizes = {d: n for f in catalog.fields.values() for d, n in zip(f.dims, f.shape, strict=True)}
    for place, dim in enumerate(dims if sizes.keys() >= set(dims) else ()):
        stride = prod(sizes[later] for later in dims[place + 1 :])
        yield Link(index.path, index.dims[0], dim, stride=stride, period=sizes[dim])


def route(links: list[Link], starts: tuple[str, ...], end: str) -> tuple[Link, ...]:
    """The shortest chain from one of some dimensions to another, as from depths to stations."""
    chains: list[tuple[Link, ...]] = [(link,) for link in links if link.samples in starts]
    for _ in range(_MOST_LINKS):
        if found := [chain for chain in chains if chain[-1].instances == end]:
            return found[0]
        chains = [(*c, link) for c in chains for link in links if link.samples == c[-1].instances]
    return ()


@dataclass(frozen=True)
class Hop:
    """A link with its variable, which is a `StoredColumn` if it lies along the response."""

    link: Link
    column: StoredColumn | Whole
    n_samples: int

    def follow(self, excerpt: Excerpt, places: Array) -> Array:
        """The instance of each of some samples; -1 for none."""
        decoded = self.column.decode(excerpt)
        numbers = np.nan_to_num(with_gaps(decoded), nan=-1).astype(np.int64).ravel()
        if self.link.counts:
            found = np.searchsorted(self._ends(numbers), places, side="right")
        else:
            found = _taken(numbers, places, -1) if isinstance(self.column, Whole) else numbers
        if self.link.period:
            found = np.where(found < 0, -1, found // self.link.stride % self.link.period)
        return np.where(places < 0, -1, found)

    def _ends(self, counts: Array) -> Array:
        ends = np.cumsum(np.maximum(counts, 0))
        if len(ends) and ends[-1] > self.n_samples:
            raise InputError(
                f"{self.link.path!r} counts {ends[-1]:,} samples, and {self.link.samples!r} has "
                f"{self.n_samples:,}. {_CUT}"
            )
        return ends


@dataclass(frozen=True)
class RaggedColumn:
    """A variable of the instances, repeated for their samples along the response's `axis`."""

    instances: Whole
    hops: tuple[Hop, ...]
    axis: int

    @property
    def variable(self) -> Variable:
        return self.instances.column.variable

    @property
    def needs(self) -> tuple[StoredColumn, ...]:
        return *self.instances.needs, *(need for hop in self.hops for need in hop.column.needs)

    def decode(self, excerpt: Excerpt) -> Decoded:
        if (key := tuple(hop.link for hop in self.hops)) not in excerpt.computed:
            places = np.arange(excerpt.region[self.axis].start, excerpt.region[self.axis].stop)
            for hop in self.hops:
                places = hop.follow(excerpt, places)
            excerpt.computed[key] = places
        shape = [-1 if axis == self.axis else 1 for axis in range(len(excerpt.region))]
        places, own = excerpt.computed[key].reshape(shape), self.instances.decode(excerpt)
        faults = {fault: _taken(mask.ravel(), places, False) for fault, mask in own.faults.items()}
        if self.hops[-1].link.counts:
            faults[_UNCOUNTED] = places >= own.values.size
        faults[NO_INSTANCE] = (places < 0) | (places >= own.values.size)
        values = _taken(own.values.ravel(), places, "" if own.values.dtype.kind == "O" else 0)
        found = {fault: mask for fault, mask in faults.items() if mask.any()}
        return Decoded(values, found, remarks=own.remarks)


def refuse_uncounted(reasons: Iterable[str]) -> None:
    """A file may end in spare samples. If they hold values, instances have been taken out."""
    if any(reason.endswith(_UNCOUNTED) for reason in reasons):
        raise InputError(f"There are more values than the instances count as theirs. {_CUT}")


def _taken(values: Array, places: Array, otherwise: object) -> Array:
    padded = np.append(values, np.array([otherwise], values.dtype))
    return padded[np.where((places < 0) | (places > len(values)), -1, places)]
