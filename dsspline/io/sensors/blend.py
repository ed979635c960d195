"""Several sensors as one `Source`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dsspline.core.blocks import Blocks, Tally
from dsspline.errors import InputError, NoFilesError, warn
from dsspline.io.audit.ledger import GranuleRecord
from dsspline.io.decode.transforms import check_domain, transform_named
from dsspline.io.granules.archive import Archive
from dsspline.io.granules.options import Granules
from dsspline.io.request import Request, Review, Source, Variable
from dsspline.io.sensors.blocks import Conversion, SensorNote, joined
from dsspline.io.sensors.calibration import THINNED, Calibration, terms_of
from dsspline.io.sensors.feed import Feed
from dsspline.io.sensors.sensor import Sensor
from dsspline.wording import listed


@dataclass(frozen=True, repr=False)
class Blend:
    """A `Source` whose variables are those of its first feed.

    Attributes
    ----------
    sensors : all of the model's, of which the feeds may be only some.
    fixed : the predictors of the surface. Other labels are kept apart between the sensors.
    random : the labels of the formula's random terms.
    transform : the fit's, on whose scale the biases are.
    ledger : that of the model, if it is being updated.
    independent : the data are no part of the model, so its filter, weights and random labels do not
        apply to them.
    notes, added : of its last review, the blocks' notes and the new records before any thinning.
    """

    feeds: tuple[Feed, ...]
    sensors: tuple[Calibration, ...] = ()
    fixed: tuple[str, ...] = ()
    random: tuple[str, ...] = ()
    transform: str | None = None
    ledger: tuple[Any, ...] = ()
    independent: bool = False
    notes: tuple[SensorNote, ...] = ()
    added: tuple[Any, ...] = ()

    @staticmethod
    def of(
        sensors: Sequence[Sensor], opening: Callable[[Any], Source], may_be_idle: bool = False
    ) -> Blend:
        """Open each sensor's data. With `may_be_idle`, all but one may have no files."""
        feeds, idle = [], []
        for sensor in sensors:
            sigma = None if sensor.sigma is None else str(sensor.sigma)  # A constant expression.
            options = sensor.y, dict(sensor.x or {}), sensor.where, sigma, sensor.bias
            own = Calibration(sensor.name, *options, bool(sensor.thin))
            with own.blamed():
                try:
                    feeds.append(Feed(own, opening(sensor.data), {}))
                except NoFilesError as error:
                    idle.append(f"Sensor {sensor.name!r}: {error}")
                    if not may_be_idle or len(idle) == len(sensors):
                        raise
        for complaint in idle:
            warn_of_idle_sensor(complaint)
        return Blend(tuple(feeds))

    def calibrated(self, sensors: Sequence[Calibration]) -> Blend:
        """The same data, read by other calibrations."""
        named = {sensor.name: sensor for sensor in sensors}
        feeds = (replace(feed, sensor=named[feed.sensor.name]) for feed in self.feeds)
        return replace(self, feeds=tuple(feeds), sensors=tuple(sensors))

    @property
    def description(self) -> str:
        return "; ".join(f"{feed.sensor.name}: {feed.source.description}" for feed in self.feeds)

    def variable(self, name: str) -> Variable:
        first = self.feeds[0]
        if name == first.sensor.y:
            return first.response()
        with first.sensor.blamed():
            found = first.source.variable(own := first.own(name))
        return (
            found if own == name else replace(found, name=name, alias=found.alias * ("/" in name))
        )

    def group_variable(self, by: str) -> Variable:
        first = self.feeds[0]
        with first.sensor.blamed():
            return first.source.group_variable(first.own(by))

    def default_predictors(self, y: str) -> list[str]:
        first = self.feeds[0]
        ours = {own: name for name, own in first.sensor.x.items()}
        with first.sensor.blamed():
            return [ours.get(own, own) for own in first.source.default_predictors(y)]

    def blocks(self, request: Request, audit: bool = False) -> Blocks:
        parts, request = [], self._asked(request)
        for feed in self.feeds:
            with feed.sensor.blamed():
                parts.append(feed.source.blocks(feed.request(request), audit))
        conversions = [self._conversion(feed, request) for feed in self.feeds]
        names_files = all(isinstance(feed.source, Archive) for feed in self.feeds)
        return joined(parts, conversions, audit, names_files)

    def _asked(self, request: Request) -> Request:
        if not self.independent:
            return request
        labels = tuple(name for name in request.labels if name in self.fixed)
        return replace(request, x=self.fixed, labels=labels, weights=None, sigma=None, where=None)

    def _conversion(self, feed: Feed, request: Request) -> Conversion:
        # A period of time that `validate` withholds is the same period for all sensors.
        apart = tuple(
            name
            for name in request.labels
            if name in self.random or not (name in self.fixed or feed.variable(name).kind == "time")
        )
        return Conversion(
            feed.sensor,
            {name: feed.own(name) for name in request.x},
            tuple(name for name in self.fixed if name not in request.labels),
            apart,
            tuple(terms_of(self.sensors)),
            None if request.transform else transform_named(self.transform),
        )

    def review(self, request: Request, tally: Tally) -> Review:
        notes = tuple(SensorNote(*note) for note in tally.notes)
        reviews = [
            _review(feed, self._asked(request), [note for note in notes if note.place == place])
            for place, feed in enumerate(self.feeds)
        ]
        pairs = list(zip(self.feeds, reviews, strict=True))
        ledgers = {feed.sensor.name: _signed(feed, review.ledger) for feed, review in pairs}
        names = dict.fromkeys([*(record.sensor for record in self.ledger), *ledgers])
        feeds = tuple(replace(feed, source=own.source) for feed, own in pairs)
        blend = replace(self, feeds=feeds, notes=notes, added=tuple(_added(pairs)))
        review = Review(
            blend,
            any(review.repeat for review in reviews),
            dict(sum((Counter(review.dropped) for review in reviews), Counter())),
            tuple(r for name in names for r in ledgers.get(name, _of(name, self.ledger))),
            " ".join(review.warning for review in reviews if review.warning) or None,
            frozenset().union(*(review.groups for review in reviews)),
            tuple(record for review in reviews for record in review.retired),
        )
        return blend.thinned(review)

    def thinned(self, review: Review) -> Review:
        """A review of all its rows, less those that its calibrations thin out."""
        left: Counter[tuple[str, str]] = Counter()
        for note in self.notes:
            feed = self.feeds[note.place]
            name = getattr(note.tally.notes[0], "name", feed.source.description)
            left[feed.sensor.name, name] += note.n_left(feed.sensor.halvings)
        added = set(self.added)
        ledger = tuple(
            _thinned(r, left[r.sensor, r.name]) if r in added else r for r in review.ledger
        )
        n_thinned = sum(a.n_used - b.n_used for a, b in zip(review.ledger, ledger, strict=True))
        dropped = Counter(review.dropped) + Counter({THINNED: n_thinned})
        return replace(review, source=self, dropped=dict(dropped), ledger=ledger)

    def declaring(self, ledger: tuple[Any, ...]) -> Blend:
        sources = (feed.source.declaring(_of(feed.sensor.name, ledger)) for feed in self.feeds)
        feeds = (replace(f, source=own) for f, own in zip(self.feeds, sources, strict=True))
        return replace(self, feeds=tuple(feeds))

    def former(self) -> None:
        return None

    def since(self, ledger: tuple[Any, ...]) -> Blend | None:
        self._check_known(ledger)
        return self._narrowed(ledger, lambda source, own: source.since(own), ledger)

    def revised(self, ledger: tuple[Any, ...]) -> Blend | None:
        self._check_known(ledger)
        return self._narrowed(ledger, lambda source, own: source.revised(own), ledger)

    def again(self, records: tuple[Any, ...]) -> Blend | None:
        # An update may lack some sensors, whose granules are then sought where they were.
        given = {feed.sensor.name for feed in self.feeds}
        others = (name for name in sensor_names(records) if name not in given)
        unlisted = (Feed(Calibration(n), Archive.of(n, Granules(n), ()), {}) for n in others)
        every = replace(self, feeds=(*self.feeds, *unlisted))
        return every._narrowed(records, lambda source, own: source.again(own) if own else None, ())

    def _narrowed(
        self,
        records: tuple[Any, ...],
        part: Callable[[Source, tuple[Any, ...]], Source | None],
        ledger: tuple[Any, ...],
    ) -> Blend | None:
        parts = ((feed, part(feed.source, _of(feed.sensor.name, records))) for feed in self.feeds)
        feeds = tuple(replace(feed, source=source) for feed, source in parts if source is not None)
        return replace(self, feeds=feeds, ledger=tuple(ledger)) if feeds else None

    def _check_known(self, ledger: tuple[Any, ...]) -> None:
        if not ledger:
            return
        if not (known := sensor_names(ledger)):
            raise InputError(
                "This model was fitted without sensors, so it has no bias or noise for one. Update "
                "it with plain data, or fit all the data again as a list of sensors."
            )
        if new := [feed.sensor.name for feed in self.feeds if feed.sensor.name not in known]:
            raise InputError(
                f"The model has no sensor {new[0]!r}; it has {listed(map(repr, known))}. Use one "
                "of those names, or fit all the data again with the new sensor."
            )


def sensor_names(ledger: Iterable[Any]) -> list[str]:
    """The sensors of a model with this ledger."""
    return list(dict.fromkeys(record.sensor for record in ledger if record.sensor))


def warn_of_idle_sensor(complaint: str) -> None:
    """For a sensor without files, which must not stop the update of the others."""
    warn(f"{complaint} The update goes on without this sensor, whose earlier rows stay.")


def refuse_plain_update(ledger: Iterable[Any]) -> None:
    """Refuse data without a sensor's name for the model with this ledger, if that has sensors."""
    if names := sensor_names(ledger):
        raise InputError(
            f"This model blends the sensors {listed(map(repr, names))}, so it must know whose the "
            f"new data are. Give them as a list, such as [dsspline.Sensor({names[-1]!r}, data)], "
            "or in a shell use a recipe and 'dsspline run'."
        )


def _of(name: str, records: Iterable[Any]) -> tuple[Any, ...]:
    return tuple(record for record in records if record.sensor == name)


def _review(feed: Feed, request: Request, notes: Sequence[SensorNote]) -> Review:
    """A sensor's own review, with its name on any error or warning."""
    sensor, tally = feed.sensor, _total([note.tally for note in notes])
    with sensor.blamed():
        if not tally.n_used:
            check_domain(tally.dropped, feed.source.description)
        review = feed.source.review(feed.request(request), tally)
        if not review.repeat:
            check_domain(review.dropped, feed.source.description)
    return replace(review, warning=review.warning and f"Sensor {sensor.name!r}: {review.warning}")


def _signed(feed: Feed, records: Iterable[Any]) -> tuple[Any, ...]:
    return tuple(replace(record, sensor=feed.sensor.name) for record in records)


def _added(pairs: Iterable[tuple[Feed, Review]]) -> Iterator[Any]:
    """The records with rows that some reviews have made, and so have no sensor's name yet."""
    for feed, review in pairs:
        yield from _signed(feed, (r for r in review.ledger if r.n_used and not r.sensor))


def _thinned(record: Any, n_left: int) -> Any:
    if n_left == record.n_used:
        return record
    if isinstance(record, GranuleRecord):
        detail = filter(None, [record.detail, f"{THINNED}: {record.n_used - n_left}"])
        record = replace(record, detail="; ".join(detail))
    return replace(record, n_used=n_left)


def _total(tallies: Sequence[Tally]) -> Tally:
    # Adding the notes one by one would take time in the square of the blocks.
    counts = sum((replace(tally, notes=()) for tally in tallies), Tally())
    return replace(counts, notes=tuple(note for tally in tallies for note in tally.notes))
