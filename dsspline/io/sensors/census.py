"""What the first pass learns of each sensor."""

from __future__ import annotations

from dataclasses import dataclass

from dsspline.core.groups import indices_by_label, merge_sums
from dsspline.core.rows import Array, Rows
from dsspline.core.stored import stored
from dsspline.core.survey import Sample, Survey, Surveying
from dsspline.io.sensors.calibration import LOT, SENSOR, Calibration, counts_left

# Enough to measure a variance within 2%.
SENSOR_SAMPLE = 5_000


@stored("census", counts="halvings")
@dataclass(frozen=True)
class Census:
    """One sensor's rows.

    Attributes
    ----------
    sample : those with the least lots, so that it starts with those that any thinning leaves.
    counts : how many are left by each number of halvings.
    """

    sample: Sample
    counts: Array
    y_range: tuple[float, float]

    @staticmethod
    def of(rows: Rows) -> Census:
        """Of one batch."""
        sample, counts = Sample.of(rows, rows.x[LOT], SENSOR_SAMPLE), counts_left(rows.x[LOT])
        return Census(sample, counts, (float(rows.y.min()), float(rows.y.max())))

    def merge(self, other: Census) -> Census:
        """Of both sets of rows."""
        ends = self.y_range + other.y_range
        sample, counts = self.sample.merge(other.sample), self.counts + other.counts
        return Census(sample, counts, (min(ends), max(ends)))

    def rows(self, sensor: Calibration) -> Rows:
        """The sampled rows that the sensor's thinning leaves, as they were read."""
        return self.sample.rows[sensor.keeps(self.sample.hashes)]


Surveys = tuple[Survey, dict[int, Census]]


@dataclass(frozen=True)
class SurveyingSensors:
    """The reduction that gives a `Survey`, and each sensor's `Census` by its place."""

    surveying: Surveying

    def summarise(self, rows: Rows) -> Surveys:
        """Survey one batch."""
        parts = indices_by_label(rows.x[SENSOR])
        return self.surveying.summarise(rows), {k: Census.of(rows[own]) for k, own in parts}

    def merge(self, first: Surveys, second: Surveys) -> Surveys:
        """Combine two surveys."""
        return self.surveying.merge(first[0], second[0]), merge_sums(first[1], second[1])
