"""The few granules that are opened outside the tasks, to describe them all."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from dsspline.errors import InputError
from dsspline.io.bystanders import holds_results
from dsspline.io.catalog import Catalog
from dsspline.io.granules.account import unreadable_error
from dsspline.io.granules.companions import open_granule
from dsspline.io.granules.declarations import amended
from dsspline.io.granules.reader import Granule, why_unread

Answer = TypeVar("Answer")

_N_SAMPLES = 3


class Samples:
    """The catalogs of the largest readable files, which are the least likely to be empty."""

    def __init__(self, granules: Iterable[Granule], spare: Iterable[Granule] = ()) -> None:
        first = sorted(granules, key=_bulk)
        paths = {granule.location.path for granule in first}
        self._waiting = (
            sorted((g for g in spare if g.location.path not in paths), key=_bulk) + first
        )
        self._opened: list[tuple[Granule, Catalog]] = []
        self._failures: dict[str, str] = {}

    def __iter__(self) -> Iterator[tuple[Granule, Catalog]]:
        for place in range(_N_SAMPLES):
            while place >= len(self._opened) and self._waiting:
                self._open(self._waiting.pop())
            if not self._opened:
                raise unreadable_error(self._failures, can_skip=False)
            yield from self._opened[place : place + 1]

    def _open(self, granule: Granule) -> None:
        try:
            with open_granule(granule.location, granule.name) as file:
                catalog = file.catalog.loaded()
            # A map of ours describes the data only where nothing else can.
            if not (holds_results(catalog) and (self._opened or self._waiting)):
                self._opened.append((granule, catalog))
        except Exception as error:  # The libraries raise all sorts for a damaged file.
            self._failures[granule.name] = why_unread(granule.location, error)

    def ask(
        self,
        question: Callable[[Granule, Catalog], Answer],
        declared: str,
        doubtful: Callable[[Answer], bool] = lambda answer: False,
    ) -> Answer:
        """The first sound answer of a sample, else the first answer, else the first error."""
        answers, errors = [], []
        for granule, catalog in self:
            try:
                answers.append(question(granule, amended(catalog, declared)))
            except InputError as error:
                errors.append(error)
                continue
            if not doubtful(answers[-1]):
                return answers[-1]
        if not answers:
            raise errors[0]
        return answers[0]


def _bulk(granule: Granule) -> tuple[bool, int, str]:
    return not granule.location.excuse, granule.location.size, granule.location.path
