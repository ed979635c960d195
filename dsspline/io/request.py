"""What a fit asks of a source of data, and what it gets back."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Protocol

from dsspline.core.blocks import Blocks, Tally
from dsspline.core.stored import stored
from dsspline.io.masks.mask import Mask
from dsspline.io.positions.projection import MapProjection


@stored("variable")
@dataclass(frozen=True)
class Variable:
    """A variable as its metadata describe it.

    Attributes
    ----------
    name : as the user gave it, which is its key in `Rows.x`.
    kind : "number", "time" or "text".
    role : "longitude", "latitude", "time" or None.
    attrs : those of units, long_name and standard_name that it has; never its packing.
    alias : the name of its results, where that is not the last part of `name`.
    inputs : the variables that it is made from, if `name` is an expression.
    projection : the one whose axis it is, or from whose axes this longitude or latitude comes.
    corrected : models of the first decoding read its numbers otherwise; see `Specification`.
    """

    name: str
    kind: str
    role: str | None
    attrs: dict[str, str]
    alias: str = ""
    inputs: tuple[Variable, ...] = ()
    projection: MapProjection | None = field(default=None, compare=False)
    corrected: bool = False

    @property
    def short_name(self) -> str:
        """The last part of a group path, after which results are named."""
        return self.alias or self.name.rsplit("/", 1)[-1]


@stored("request")
@dataclass(frozen=True)
class Request:
    """The rows that a fit wants.

    Attributes
    ----------
    y : the response.
    x : all predictors, those of random effects included.
    labels : those of `x` that are only labels, and so may be text.
    positions : the (longitude, latitude) pairs among `x` that lie on the sphere.
    weights, sigma, where, by, transform, mask : as in `dsspline.fit`.
    """

    y: str
    x: tuple[str, ...]
    labels: tuple[str, ...] = ()
    positions: tuple[tuple[str, str], ...] = ()
    weights: str | None = None
    sigma: str | None = None
    where: str | None = None
    by: str | None = None
    transform: str | None = None
    mask: Mask | None = None


@dataclass(frozen=True)
class Review:
    """A source's verdict on an audited pass.

    Attributes
    ----------
    source : what later passes read: the source less its bad, copied and superseded files.
    repeat : the pass used rows that `source` leaves out, so it must be run again on `source`.
    dropped : reason -> rows left out; final once `repeat` is False.
    ledger : a stored record of each file, used or not, those of earlier fits included.
    warning : one message about all that the user did not ask for, or None.
    groups : labels of ``by=`` that were seen, among them any whose rows were all left out.
    retired : for a source from `Source.revised`, the records of the earlier ledger whose rows must
        leave the model. `ledger` lacks them, and what takes their place is among the rows read.
    """

    source: Source
    repeat: bool
    dropped: dict[str, int]
    ledger: tuple[Any, ...]
    warning: str | None
    groups: frozenset[Any] = frozenset()
    retired: tuple[Any, ...] = ()


class Source(Protocol):
    """Data of any kind, opened but not read."""

    @property
    def description(self) -> str:
        """A short name for messages and provenance, free of credentials."""

    def variable(self, name: str) -> Variable:
        """Describe a variable, or raise an error that lists those there are."""

    def group_variable(self, by: str) -> Variable:
        """Describe the labels of ``by=``; its name is that of the dimension of the results."""

    def default_predictors(self, y: str) -> list[str]:
        """The longitude and latitude of `y`, else its dimension coordinates."""

    def blocks(self, request: Request, audit: bool = False) -> Blocks:
        """Plan a read. An audited one also notes what `review` needs, and fills `Rows.granule`."""

    def review(self, request: Request, tally: Tally) -> Review:
        """Judge an audited pass, raising an error where no fit can follow."""

    def declaring(self, ledger: tuple[Any, ...]) -> Source:
        """With what was declared for a ledger's files, if it is files with nothing declared."""

    def former(self) -> Source | None:
        """The source cut into the blocks that checkpoints of format 1 hold, where those differ."""

    def since(self, ledger: tuple[Any, ...]) -> Source | None:
        """The part that a model with this ledger has not seen, or None if there is none."""

    def revised(self, ledger: tuple[Any, ...]) -> Source | None:
        """As `since`, but reprocessed or withdrawn data are no error: see `Review.retired`."""

    def again(self, records: tuple[Any, ...]) -> Source | None:
        """The data behind some records of a ledger, to be read as if for the first time.

        It has those that it can find, or is None. The caller compares its ledger with `records`.
        """
