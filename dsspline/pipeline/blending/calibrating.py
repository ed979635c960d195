"""The fit of several sensors: a plan, and a pass and a solve for each trial of their weights."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dsspline.bases.protocol import Basis, Fit, Surveyed
from dsspline.core.groups import Accumulating, indices_by_label
from dsspline.core.residuals import Reweighting, SolvingReweighted
from dsspline.core.rows import Array, Rows
from dsspline.core.survey import Survey, Surveying
from dsspline.core.terms.base import Formula
from dsspline.core.terms.parametric import without_biases
from dsspline.engine.reading import Reading
from dsspline.errors import warn
from dsspline.io.background.departures import departing
from dsspline.io.sensors.blend import Blend
from dsspline.io.sensors.calibration import SENSOR, Calibration, terms_of
from dsspline.io.sensors.census import Census
from dsspline.options import Options
from dsspline.pipeline.blending.anchors import anchored, anchors
from dsspline.pipeline.blending.biases import pooled, regional_share, with_functions
from dsspline.pipeline.blending.noise import SensorResiduals, least_excesses, residuals_of
from dsspline.pipeline.blending.thinning import best_rung, judges, ladder

Sensors = tuple[Calibration, ...]

MOST_TRIALS = 8
_TRIALS_A_RUNG = 3
# Weights within a tenth of the best cost a map less than 0.2% of its error.
_SETTLED = 0.1
_MOST_REGIONAL = 0.25


def fit_sensors(
    basis: Basis, surveyed: Surveyed, censuses: Sequence[Census], options: Options
) -> tuple[Basis, Surveyed, Fit]:
    """The steps of a fit after its survey. The result's specification holds the calibrations."""
    samples = [census.sample.rows for census in censuses]
    sensors = _evenly_weighted(with_functions(surveyed.specification, samples), samples)
    asked = _Blending(basis, surveyed, tuple(censuses), bool(options.robust), options.seed)
    work, attempt = asked.planned(sensors)
    work, attempt = work.thinned(work.settled(attempt, MOST_TRIALS), asked)
    work.advise(attempt)
    return work.basis, *work.concluded(attempt)


def _fitted(basis: Basis, surveyed: Surveyed) -> Fit:
    return basis.solve(surveyed, basis.accumulate(surveyed, basis.plan(surveyed)))


def _evenly_weighted(sensors: Sensors, samples: Sequence[Rows]) -> Sensors:
    """One sensor may have a sigma and another none, so only their usual rows start alike."""
    usual = [1.0 if rows.weights is None else float(np.median(rows.weights)) for rows in samples]
    return tuple(replace(s, weight=usual[0] / w) for s, w in zip(sensors, usual, strict=True))


@dataclass(frozen=True)
class _Attempt:
    """A fit with some calibrations, and how many times each sensor's variance exceeds its own.

    `excesses` are those to weigh by: the `measured` ones, unless a sensor has as good as no noise.
    """

    sensors: Sensors
    fit: Fit
    residuals: list[SensorResiduals]
    measured: Array
    excesses: Array

    @property
    def is_bounded(self) -> bool:
        return bool((self.measured < self.excesses).any())

    @property
    def is_settled(self) -> bool:
        return bool(np.ptp(np.log(self.excesses)) < math.log1p(_SETTLED))

    @property
    def reweighted(self) -> Sensors:
        pairs = zip(self.sensors, (self.excesses[0] / self.excesses).tolist(), strict=True)
        return tuple(replace(sensor, weight=sensor.weight * factor) for sensor, factor in pairs)


@dataclass(frozen=True)
class _Blending:
    """`surveyed` and `censuses` are of the rows as they were read, and have no terms for biases."""

    basis: Basis
    surveyed: Surveyed
    censuses: tuple[Census, ...]
    robust: bool
    seed: int

    def planned(self, sensors: Sensors) -> tuple[_Blending, _Attempt]:
        """The same with a basis that suits the rows which these leave, and its first fit."""
        basis, settled = self.basis.settled(self.surveyed_with(sensors, anchor=True))
        formula = without_biases(settled.formula)
        specification = replace(self.surveyed.specification, formula=formula)
        work = replace(
            self, basis=basis, surveyed=replace(self.surveyed, specification=specification)
        )
        return work, work.measured(sensors, _fitted(basis, settled))

    def settled(self, attempt: _Attempt, most_trials: int) -> _Attempt:
        """Weigh the sensors by their residuals until that changes little."""
        for trial in range(most_trials):
            # Outliers have dragged the first fit, and may hide the sensors' differences.
            if attempt.is_settled and (trial or not self.robust):
                break
            sensors, label = attempt.reweighted, "weighing the sensors"
            reading = self._reading(sensors, anchor=True)
            if self.robust:
                attempt = self.measured(sensors, self._resisted(attempt, reading, label))
            else:
                attempt = self.measured(sensors, self._solved(attempt.fit, reading, label))
        return attempt

    def thinned(self, whole: _Attempt, asked: _Blending) -> tuple[_Blending, _Attempt]:
        """The fit on the share of dense sensors' rows that predicts the sparse ones best."""
        counts, rungs = self._counts(whole.sensors), list[tuple[_Blending, _Attempt]]()
        # Weights that have followed a shared error hold themselves in place, so start afresh.
        sensors = _evenly_weighted(whole.sensors, [c.sample.rows for c in self.censuses])
        for halvings in ladder(sensors, counts):
            sensors = tuple(replace(s, halvings=n) for s, n in zip(sensors, halvings, strict=True))
            work, attempt = self._on_fewer_rows(sensors, whole, asked)
            rungs.append((work, attempt := work.settled(attempt, _TRIALS_A_RUNG - 1)))
            sensors = attempt.reweighted
        if not rungs:
            return self, whole
        scales = {place: whole.residuals[place].variances ** 0.5 for place in judges(counts)}
        errors = [
            np.concatenate([own.residuals[k].withheld / scale for k, scale in scales.items()])
            for _, own in ((self, whole), *rungs)
        ]
        if (best := best_rung(errors[0], errors[1:], self.robust)) is None:
            return self, whole
        work, attempt = rungs[best]
        return work, work.settled(attempt, MOST_TRIALS)

    def _on_fewer_rows(
        self, sensors: Sensors, whole: _Attempt, asked: _Blending
    ) -> tuple[_Blending, _Attempt]:
        """A spacing that was chosen for all the rows would be needlessly fine and slow."""
        if asked.surveyed.formula == self.surveyed.formula:
            fit = self._solved(whole.fit, self._reading(sensors, anchor=True), "thinning")
            return self, self.measured(sensors, fit)
        shares = (f"1 in {2**s.halvings:,} rows of {s.name!r}" for s in sensors if s.halvings)
        self.surveyed.reading.engine.announce(f"Trying {' and '.join(shares)}.")
        return asked.planned(sensors)

    def advise(self, attempt: _Attempt) -> None:
        """Warn of thinning, of weights that still move, and of sensors that stay at odds."""
        for sensor in (own for own in attempt.sensors if own.halvings):
            warn(
                f"Only 1 in {2**sensor.halvings:,} rows of the sensor {sensor.name!r} is used, "
                "since with more of them the sparser sensors were predicted worse. That costs "
                "detail where it alone has rows. To use them all, give it thin=False."
            )
        if not attempt.is_settled:
            warn(
                f"The sensors' noise had not settled after {MOST_TRIALS} passes, so their weights "
                "may be off. Check model.sensors, and filter outliers with where=."
            )
        sensors, specification = attempt.sensors, self.surveyed.specification
        constant = [repr(own.name) for own in sensors[1:] if own.bias == "constant"]
        if attempt.is_bounded or not constant:
            return
        for sensor, rows, own in zip(
            sensors, self._samples(sensors), attempt.residuals, strict=True
        ):
            if (share := regional_share(specification, rows.x, own.values)) > _MOST_REGIONAL:
                warn(
                    f"The sensors differ by more than a constant: {share:.0%} of the variance of "
                    f"{sensor.name!r} about the map lies in whole regions, and passes for its "
                    f"noise. Give bias='smooth' to {' or '.join(constant)}."
                )
                return

    def concluded(self, attempt: _Attempt) -> tuple[Surveyed, Fit]:
        """The last fit, with the biases taken from the rows."""
        sensors = tuple(self._final(attempt, place) for place in range(len(attempt.sensors)))
        surveyed = self.surveyed_with(sensors, anchor=False)
        if any(sensor.halvings for sensor in sensors):
            surveyed = self._resurveyed(surveyed)
        if terms_of(sensors) == terms_of(attempt.sensors):
            fit = self._solved(attempt.fit, surveyed.reading, "accumulating")
        else:
            fit = _fitted(self.basis, surveyed)
        specification = replace(self.surveyed.specification, sensors=sensors)
        return replace(surveyed, specification=specification), fit

    def _final(self, attempt: _Attempt, place: int) -> Calibration:
        sensor, weights = attempt.reweighted[place], self.censuses[place].sample.rows.weights
        assert weights is not None
        factor = attempt.measured[place] if attempt.is_bounded else 1.0
        sensor = replace(sensor, variance=float(factor * np.mean(1 / weights)) / sensor.weight)
        if not sensor.terms:
            return sensor
        fit, probe = attempt.fit, self.surveyed.survey.sample.rows.x
        offsets, covariance = pooled(fit.smoother, fit.solved.solutions, probe, sensor.terms)
        is_final = self.surveyed.specification.group is not None
        return replace(sensor, offsets=offsets, covariance=covariance if is_final else None)

    def measured(self, sensors: Sensors, fit: Fit) -> _Attempt:
        residuals = residuals_of(fit, self._samples(sensors), self._counts(sensors))
        excesses = np.array([own.excess(self.robust) for own in residuals])
        least = least_excesses(residuals, excesses, float(np.ptp(self.surveyed.survey.y_range)))
        # Where sensors lie apart, local noise takes up what their weights leave, and would hide it.
        levels = np.array([own.local_level for own in residuals])
        return _Attempt(
            sensors, fit, residuals, excesses * levels, np.maximum(excesses, least) * levels
        )

    def _solved(self, planned: Fit, reading: Reading, label: str) -> Fit:
        solving = self.basis.solving(planned.smoother, self.surveyed.tuning, None, reading)
        return planned._replace(solved=reading.run(Accumulating(solving.smoother), label, solving))

    def _resisted(self, earlier: _Attempt, reading: Reading, label: str) -> Fit:
        """As `_solved`, without the rows that are outliers from an earlier fit."""
        fit, solutions = earlier.fit, earlier.fit.solved.solutions
        solving = self.basis.solving(fit.smoother, self.surveyed.tuning, None, reading)
        excess = earlier.excesses[0] / earlier.residuals[0].local_level
        scales = {k: math.sqrt(s.sigma2 * excess) or 1.0 for k, s in solutions.items()}
        reweighting = Reweighting(solving.smoother, solutions, scales, True)
        return fit._replace(
            solved=reading.run(reweighting, label, SolvingReweighted(solving)).result
        )

    def _counts(self, sensors: Sensors) -> list[int]:
        return [int(c.counts[s.halvings]) for c, s in zip(self.censuses, sensors, strict=True)]

    def _samples(self, sensors: Sensors) -> list[Rows]:
        pairs = zip(self.censuses, sensors, strict=True)
        return [sensor.applied(census.rows(sensor), terms_of(sensors)) for census, sensor in pairs]

    def surveyed_with(self, sensors: Sensors, anchor: bool) -> Surveyed:
        """The fit as it is with these calibrations, and with the terms of their biases."""
        specification = self.surveyed.specification
        formula = specification.formula + Formula(tuple((term,) for term in terms_of(sensors)))
        return replace(
            self.surveyed,
            reading=self._reading(sensors, anchor),
            survey=self._survey(sensors),
            specification=replace(specification, formula=formula),
        )

    def _reading(self, sensors: Sensors, anchor: bool) -> Reading:
        specification, reading = self.surveyed.specification, self.surveyed.reading
        assert isinstance(reading.review.source, Blend)
        source, counts = reading.review.source.calibrated(sensors), self._counts(sensors)
        blocks = departing(source.blocks(specification.request), specification.background)
        if anchor and specification.group is not None:
            sample = Rows.concatenate([self._survey(sensors).sample.rows, *self._samples(sensors)])
            blocks = anchored(blocks, anchors(sample, terms_of(sensors), sum(counts)))
        review = source.thinned(reading.review)
        return Reading(reading.engine, blocks, review, sum(counts), premise=sensors)

    def _survey(self, sensors: Sensors) -> Survey:
        """The survey with its sample calibrated, though not thinned."""
        survey, terms = self.surveyed.survey, terms_of(sensors)
        rows = survey.sample.rows
        places = dict(indices_by_label(rows.x[SENSOR]))
        parts = Rows.concatenate(
            [sensors[k].applied(rows[own], terms) for k, own in places.items()]
        )
        rows = parts[np.argsort(np.concatenate(list(places.values())))]
        ends = [
            end - (0.0 if sensor.offsets is None else float(sensor.offsets @ sensor.usual))
            for sensor, census in zip(sensors, self.censuses, strict=True)
            for end in census.y_range
        ]
        sample = replace(survey.sample, rows=rows)
        return replace(survey, sample=sample, y_range=(min(ends), max(ends)))

    def _resurveyed(self, surveyed: Surveyed) -> Surveyed:
        """Advice and knots go by the rows that are left. The region and the groups stay."""
        before = surveyed.survey
        surveying = Surveying(self.surveyed.formula, self.seed, before.sample.size)
        survey = surveyed.reading.run(surveying, "surveying")
        return replace(
            surveyed, survey=replace(survey, extents=before.extents, groups=before.groups)
        )
