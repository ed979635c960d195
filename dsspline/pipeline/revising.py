"""Taking retired data out of a model: their periods are emptied, and the rest of those read again.

A model holds sums, and a retired file can no longer be read to subtract its own.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsspline.bases.register import basis_of
from dsspline.bases.revisable import Clearable
from dsspline.core.blocks import Reduction
from dsspline.core.rows import Array, Rows
from dsspline.core.survey import Survey, Surveying
from dsspline.engine.reading import Reading
from dsspline.errors import InputError
from dsspline.io.background.departures import departing
from dsspline.io.decode.times import Period
from dsspline.io.granules.account import left_out_of
from dsspline.io.request import Source
from dsspline.io.tables.revisions import as_one_read
from dsspline.pipeline.compatibility import check_compatible
from dsspline.pipeline.coverage import group_period
from dsspline.storage.state import Group, Provenance, Specification, State
from dsspline.wording import counted, listed

# A stray date in a file can make its span of any length.
_MOST_PERIODS = 1_000_000


@dataclass(frozen=True)
class Room:
    """A model with room made in it, and the rows to add: the new ones and those read again.

    The state's provenance lacks only the retired data. It has no groups if nothing was kept.
    """

    state: State
    survey: Survey | None
    reading: Reading


def make_room(state: State, source: Source, survey: Survey | None, reading: Reading) -> Room:
    """Take out what the review of the new rows has retired. `source` has all the data given."""
    retired = reading.review.retired
    if not (lost := [record for record in retired if record.n_used]):
        provenance = _without(state.provenance, retired, None)
        return Room(replace(state, provenance=provenance), survey, reading)
    making = _MakingRoom(state, source, survey, reading, lost)
    periods = _Periods.touched_by(lost, state.specification)
    if periods is not None and making.dates_agree() and (found := making.within(periods)):
        return found
    return making.everywhere()


@dataclass(frozen=True)
class _Periods:
    """Some periods by number, ascending. `time` is the predictor, or None for those of ``by=``."""

    period: Period
    time: str | None
    numbers: Array

    @staticmethod
    def touched_by(records: Sequence[Any], specification: Specification) -> _Periods | None:
        """None if the model has no periods, or some record has no dates."""
        period, time = group_period(specification), None
        for term in specification.formula.terms:
            if term.time_step is not None:
                period, time = Period.parse(term.time_step), term.variables[-1]
        spans = [_span(record) for record in records]
        if period is None or any(span is None for span in spans):
            return None
        ends = period.number(np.array(spans, float).reshape(-1, 2))
        if np.sum(ends[:, 1] - ends[:, 0]) > _MOST_PERIODS:
            return None
        numbers = [np.arange(first, last + 1) for first, last in ends]
        return _Periods(period, time, np.unique(np.concatenate([ends[:, 0], *numbers])))

    def hold(self, rows: Rows) -> Array:
        """Which rows lie in them."""
        days: Any = rows.group if self.time is None else rows.x[self.time]
        return np.isin(self.period.number(days), self.numbers)

    def may_have_rows_of(self, record: Any) -> bool:
        if (span := _span(record)) is None:
            return True
        first, last = self.period.number(np.array(span))
        return bool(np.searchsorted(self.numbers, first) < np.searchsorted(self.numbers, last + 1))


def _span(record: Any) -> tuple[float, float] | None:
    return None if getattr(record, "start", None) is None else (record.start, record.end)


def _identity(record: Any) -> tuple[str, str, str]:
    """What stays when a file moves."""
    return getattr(record, "sensor", ""), record.name, record.content


@dataclass(frozen=True)
class _Within:
    """A reduction over the rows of some periods, or with None over all."""

    reduction: Reduction[Any]
    periods: _Periods | None

    def summarise(self, rows: Rows) -> Any:
        if self.periods is not None:
            rows = rows[self.periods.hold(rows)]
        return self.reduction.summarise(rows) if len(rows) else None

    def merge(self, first: Any, second: Any) -> Any:
        return self.reduction.merge(first, second)


def _merged(reduction: Reduction[Any], first: Any, second: Any) -> Any:
    if first is None or second is None:
        return second if first is None else first
    return reduction.merge(first, second)


@dataclass(frozen=True)
class _TwoReadings(Reading):
    """All new rows, and of the held files only the rows in `periods`, since the others stay."""

    new: Reading
    held: Reading
    periods: _Periods | None

    def run(self, reduction: Reduction[Any], label: str, finish: Any = None) -> Any:
        new = self.new.run(reduction, label) if self.new.n_obs else None
        summary = _merged(reduction, new, self.held.run(_Within(reduction, self.periods), label))
        if finish is None:
            return summary
        is_led_here = getattr(finish, "runs_tasks", False)
        return finish(summary) if is_led_here else self.engine.call(finish, summary)


@dataclass(frozen=True)
class _MakingRoom:
    """An update after the survey of its new rows. `lost` are the retired records with rows."""

    state: State
    source: Source
    survey: Survey | None
    reading: Reading
    lost: Sequence[Any]

    def dates_agree(self) -> bool:
        """A record's dates are its file's own time, and the model may have been given another."""
        staying = set(map(_identity, self._held))
        new = [r for r in self.reading.review.ledger if r.n_used and _identity(r) not in staying]
        spanned = _Periods.touched_by(new, self.state.specification)
        if self.survey is None or spanned is None:
            return True
        return bool(spanned.hold(self.survey.sample.rows).all())

    def within(self, periods: _Periods) -> Room | None:
        """None if the rows that leave the sums are not just those that are lost or read again."""
        again, held = self._read_again(periods)
        found = self._room(again, held, periods)
        state = self._emptied(found, periods)
        n_expected = sum(record.n_used for record in self.lost) + (again.n_obs if again else 0)
        # A robust model's sums lack its outliers.
        n_outliers, robustness = n_expected - _n_summed(self.state) + _n_summed(state), None
        if (before := state.robustness) is not None:
            robustness = replace(before, n_outliers=before.n_outliers - n_outliers)
        if not 0 <= n_outliers <= (before.n_outliers if before else 0):
            return None
        groups = state.groups if state.solved.sums else ()
        return replace(found, state=replace(state, groups=groups, robustness=robustness))

    def everywhere(self) -> Room:
        found = self._room(*self._read_again(None), None)
        robustness = found.state.robustness and replace(found.state.robustness, n_outliers=0)
        return replace(found, state=replace(found.state, groups=(), robustness=robustness))

    @property
    def _held(self) -> list[Any]:
        """The records with rows that stay, with the paths that their files have now."""
        review = self.reading.review
        staying = {_identity(record) for record in self.state.provenance.ledger if record.n_used}
        staying -= set(map(_identity, review.retired))
        return [r for r in review.ledger if r.n_used and _identity(r) in staying]

    @property
    def _surveying(self) -> Surveying:
        return Surveying(self.state.specification.formula, self.state.provenance.seed)

    def _read_again(self, periods: _Periods | None) -> tuple[Survey | None, Reading | None]:
        """Not `audit`: these files have been judged, and their warnings given."""
        needed = tuple(r for r in self._held if periods is None or periods.may_have_rows_of(r))
        if not needed:
            return None, None
        if (source := self.source.again(needed)) is None:
            raise self._lacking(needed, periods)
        specification, engine = self.state.specification, self.reading.engine
        request, background = specification.request, specification.background
        source = check_compatible(self.state, source)
        blocks = departing(source.blocks(request, audit=True), background)
        survey, tally = engine.reduce(blocks, _Within(self._surveying, periods), "reading again")
        if not tally.n_used:
            raise self._lacking(needed, periods)
        review = source.review(request, tally)
        found = {(_identity(record)[::2], record.n_used) for record in review.ledger}
        if missing := [
            r for r in as_one_read(needed) if (_identity(r)[::2], r.n_used) not in found
        ]:
            raise self._lacking(missing, periods)
        blocks = departing(review.source.blocks(request), background)
        return survey, Reading(engine, blocks, review, tally.n_used)

    def _room(self, again: Survey | None, held: Reading | None, periods: _Periods | None) -> Room:
        new = self.reading
        state = replace(
            self.state, provenance=_without(self.state.provenance, new.review.retired, held)
        )
        if again is None or held is None:
            return Room(state, self.survey, new)
        review = replace(new.review, groups=new.review.groups | held.review.groups)
        both = _TwoReadings(
            new.engine, held.blocks, review, new.n_obs + again.n_obs, new, held, periods
        )
        return Room(state, _merged(self._surveying, self.survey, again), both)

    def _emptied(self, found: Room, periods: _Periods) -> State:
        state, survey, basis = found.state, found.survey, basis_of(found.state)
        if periods.time is None:
            return replace(state, groups=_without_periods(state.groups, periods))
        assert isinstance(basis, Clearable)
        return basis.without_steps(state, periods.numbers, labels_of(survey), self.reading.engine)

    def _lacking(self, missing: Sequence[Any], periods: _Periods | None) -> InputError:
        what = "all the model's other data"
        if periods is not None:
            what = f"the other data of {periods.period.text(periods.numbers[[0, -1]])}"
        remedy = "Put them back, or give them among the data"
        if not all(record.path or getattr(record, "files", ()) for record in missing):
            remedy = "Rows that were given in memory cannot be found again"
        return InputError(
            f"To take out the rows of {listed(record.name for record in self.lost)}, {what} must "
            f"be read again, and {counted(len(missing), 'source')} cannot be read as the model "
            f"knew them: {listed(record.path or record.name for record in missing)}. {remedy}. "
            "Otherwise fit again on the data that there are, or keep the old rows: leave the new "
            "version out, or for a withdrawn file give Granules(gone='keep')."
        )


def labels_of(survey: Survey | None) -> frozenset[Any]:
    """The groups that have rows in a survey."""
    if survey is None:
        return frozenset()
    return frozenset([None] if survey.groups is None else survey.groups.tolist())


def _n_summed(state: State) -> int:
    return sum(sums.n_obs for sums in state.solved.sums.values())


def _without_periods(groups: Sequence[Group], periods: _Periods) -> tuple[Group, ...]:
    """Some groups emptied. The record ends with its rows, so an emptied end is cut off."""
    is_hit = np.isin(periods.period.number(np.array([g.label for g in groups])), periods.numbers)
    left = [Group(g.label, None, None) if hit else g for g, hit in zip(groups, is_hit, strict=True)]
    if not (filled := [place for place, group in enumerate(left) if group.sums is not None]):
        return ()
    first = filled[0] if is_hit[: filled[0]].any() else 0
    return tuple(left[first : filled[-1] + 1 if is_hit[filled[-1] :].any() else None])


def _without(provenance: Provenance, retired: Sequence[Any], held: Reading | None) -> Provenance:
    """The counts less those of the retired records.

    Where a record lacks its reasons, they are those that no other record accounts for.
    """
    dropped = Counter(provenance.dropped) - _reasons(retired)
    if n_unknown := sum(r.n_read - r.n_used for r in retired if left_out_of(r) is None):
        read = {_identity(record) for record in held.review.ledger} if held else set()
        known = _reasons(r for r in provenance.ledger if _identity(r) not in read)
        unexplained = Counter(provenance.dropped) - known
        dropped -= _share(unexplained - Counter(held.review.dropped if held else {}), n_unknown)
    n_obs = provenance.n_obs - sum(record.n_used for record in retired)
    return replace(provenance, n_obs=n_obs, dropped=dict(dropped))


def _reasons(records: Iterable[Any]) -> Counter[str]:
    total: Counter[str] = Counter()
    for record in records:
        total.update(left_out_of(record) or {})
    return total


def _share(counts: Counter[str], n: int) -> Counter[str]:
    """Whole numbers in proportion to the counts, which add up to `n`."""
    ends = np.rint(np.cumsum([0, *counts.values()]) * (n / max(counts.total(), 1))).astype(int)
    return Counter(dict(zip(counts, np.diff(ends).tolist(), strict=True)))
