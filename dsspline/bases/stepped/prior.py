"""What the maps are expected to be like: a lasting part, and departures from it that pass.

The map of step t is f_t = L + z_t. With Q_k the matrix of the k-th power of the Laplacian, the
penalty is

    Lᵀ (Σ b_k Q_k) L + zᵀ (Σ a_k R_k⁻¹ ⊗ Q_k) z,    R_k = (1 − s_k) exp(−|Δt| / τ_k) + s_k I.

So z has a part that decays and a part that is new at each step, and since each power has its own
τ and s, broad and fine features may last for different times. b₀ is 0, which leaves the level of L
free. Each step may have more or less news than R_k says; see `Liveliness`.

Lengths are in finest spacings, and times in steps.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special

from dsspline.bases.tiles.roughness.field import FINEST_WAVE
from dsspline.core.rows import Array
from dsspline.core.stored import stored

# A step so remote that only the lasting part tells of it.
FAR = 2**62
LONGEST_MEMORY = 120.0
# Covariances over time come from so many frequencies, and reach half as many steps.
_N_FREQUENCIES = 1024
LONGEST_LAG = _N_FREQUENCIES // 2
_WAVES_AN_OCTAVE = 8
# Up to this degree, the globe's waves are taken one by one.
_LAST_DEGREE = 30
# A wave's kernel fades over so many radians, which spreads it over the gap to the next.
_FADING = 16.0


@dataclass(frozen=True)
class Waves:
    """The waves that a mesh of some area can show, as if it had no edge. The first is constant."""

    area: float
    radius: float

    @cached_property
    def _degrees(self) -> Array:
        return np.arange(1 if self.radius == math.inf else self._n_degrees)

    @property
    def _n_degrees(self) -> int:
        return int(min(_LAST_DEGREE + 1, FINEST_WAVE * self.radius / 2))

    @property
    def longest(self) -> float:
        """The wavenumber of the disc that holds just the constant."""
        return math.sqrt(4 * math.pi / self.area)

    @cached_property
    def _edges(self) -> Array:
        first = self.longest * len(self._degrees)
        count = math.ceil(_WAVES_AN_OCTAVE * math.log2(FINEST_WAVE / first))
        return np.geomspace(first, FINEST_WAVE, count + 1)

    @cached_property
    def numbers(self) -> Array:
        """The wavenumbers."""
        low = np.sqrt(self._degrees * (self._degrees + 1.0)) / self.radius
        return np.concatenate([low, np.sqrt(self._edges[1:] * self._edges[:-1])])

    @cached_property
    def weights(self) -> Array:
        """How many waves each stands for, per unit of area."""
        rings = np.diff(self._edges**2) / (4 * math.pi)
        return np.concatenate([(2 * self._degrees + 1) / self.area, rings])

    @cached_property
    def powers(self) -> Array:
        """The eigenvalues (waves, powers) of the mesh's Q_k, averaged over the directions."""
        k = self.numbers
        squares = np.where(k < 1e-3, k**2, 4 * (1 - special.j0(k)))
        return squares[:, None] ** np.arange(4)

    def kernels(self, chords: Array) -> Array:
        """Each wave's correlation (waves, chords) between points so far apart."""
        angles = 2 * np.arcsin(np.minimum(chords / (2 * self.radius), 1))
        arcs = chords if self.radius == math.inf else angles * self.radius
        phases = np.outer(self.numbers[len(self._degrees) :], arcs)
        low = special.eval_legendre(self._degrees[:, None], np.cos(angles))
        return np.vstack([low, special.j0(phases) * np.exp(-((phases / _FADING) ** 2))])


@stored("liveliness", steps="step", scales="step")
@dataclass(frozen=True)
class Liveliness:
    """The factor on the variance of the news at some steps, ascending. At others it is 1.

    Attributes
    ----------
    usual, unevenness : the mean of the ratios that told them, and the spread of their true logs.
    """

    steps: Array
    scales: Array
    usual: float
    unevenness: float

    @staticmethod
    def even() -> Liveliness:
        """That of a record whose steps have not been compared."""
        return Liveliness(np.empty(0, np.int64), np.empty(0), 1.0, 0.0)

    def at(self, steps: Array) -> Array:
        """The factors."""
        places = np.searchsorted(self.steps, steps)
        return np.where(
            np.append(self.steps, 0)[places] == steps, np.append(self.scales, 1.0)[places], 1.0
        )


@stored("parts", lasting="power", passing="power", new_shares="power", memories="power")
@dataclass(frozen=True)
class Parts:
    """The prior, and the noise.

    Attributes
    ----------
    values : what the rest was made from, by the names of `Model.theta`, in this module's units.
        ``slowest`` is the bound of the search for ``days``.
    lasting, passing, new_shares, memories : b, a, s and τ, by power.
    noise : the variance of a row of weight 1.
    detail : the variance of what the mesh cannot show, which a triangle's rows share in a step.
    spreads : the variance of each random term.
    """

    values: dict[str, float]
    lasting: Array
    passing: Array
    new_shares: Array
    memories: Array
    noise: float
    detail: float
    spreads: tuple[float, ...]
    liveliness: Liveliness

    @staticmethod
    def of(values: Mapping[str, float], waves: Waves, spreads: tuple[float, ...]) -> Parts:
        """The parts with these sizes, time scales and shapes."""
        n_powers, third = 4 if values["rounding"] else 3, values["rounding"] ** 2
        powers = waves.powers[:, :n_powers]
        lasting = np.array([0.0, values["lasting_tension"] ** 2, 1.0, third][:n_powers])
        lasting *= waves.weights[1:] @ (1 / (powers[1:] @ lasting)) / values["lasting"] ** 2
        passing = np.array([0.0, values["tension"] ** 2, 1.0, third][:n_powers])
        passing[0] = passing @ values["range"] ** (-2.0 * np.arange(n_powers))
        shares = _variance_shares(passing, powers, waves.weights)
        variance = values["decaying"] ** 2 + values["new"] ** 2
        odds = np.array([values["broad_newness"], 1.0, *[values["fine_newness"]] * (n_powers - 2)])
        new_shares = _new_shares(odds, shares, values["new"] ** 2 / variance)
        ratios = np.array(
            [values["broad_slowness"], 1.0, *[values["fine_slowness"]] * (n_powers - 2)]
        )
        memories = values["days"] * ratios / np.exp(shares @ np.log(ratios))
        noises = values["noise"] ** 2, values["detail"] ** 2, spreads
        parts = Parts(
            dict(values), lasting, passing, new_shares, memories, *noises, Liveliness.even()
        )
        passing *= waves.weights @ parts.by_lag(waves)[:, 0] / variance
        return parts

    @property
    def order(self) -> int:
        """The highest power: 2, or 3 for a very smooth field."""
        return len(self.passing) - 1

    @property
    def new_share(self) -> float:
        """The new part's share of the variance of z."""
        return self.values["new"] ** 2 / (self.values["new"] ** 2 + self.values["decaying"] ** 2)

    def decay(self, lags: Array) -> Array:
        """What is left of the decaying part after some steps, over all its scales."""
        return np.exp(-np.abs(lags) / self.values["days"])

    def by_lag(self, waves: Waves, precision: float = 0.0) -> Array:
        """Each wave's covariance (waves, lags) in z, given rows of so much precision in an area."""
        cosines = np.cos(np.linspace(0, math.pi, LONGEST_LAG + 1))
        kept = np.exp(-1 / np.minimum(self.memories, LONGEST_MEMORY))[:, None]
        spectra, new = (1 - kept**2) / (1 + kept**2 - 2 * kept * cosines), self.new_shares[:, None]
        precisions = (self._powers(waves) * self.passing) @ (1 / (new + (1 - new) * spectra))
        return np.fft.irfft(1 / (precisions + precision))[:, : LONGEST_LAG + 1]

    def lasting_by_wave(self, waves: Waves) -> Array:
        """Each wave's variance in L, with 0 for the constant."""
        return np.append(0.0, 1 / (self._powers(waves)[1:] @ self.lasting))

    def unresolved(self, waves: Waves, spacing: float) -> float:
        """The variance of the waves that the finest mesh shows and one of this spacing does not."""
        variances = 1 / (self._powers(waves) @ self.passing) + self.lasting_by_wave(waves)
        return float((waves.weights * variances)[waves.numbers > FINEST_WAVE / spacing].sum())

    def roots(self, steps: Array) -> Array:
        """U (powers, steps, steps), with UᵀU = a R⁻¹. Row t gives what is news at step t.

        That hardly depends on where the list of steps begins.
        """
        lags, identity = np.abs(steps[:, None] - steps).astype(float), np.eye(len(steps))
        roots = np.empty((self.order + 1, *lags.shape))
        for k, (new, memory) in enumerate(zip(self.new_shares, self._memories, strict=True)):
            factor = np.linalg.cholesky((1 - new) * np.exp(-lags / memory) + new * identity)
            roots[k] = linalg.solve_triangular(factor, identity, lower=True)
        roots /= np.sqrt(self.liveliness.at(steps))[:, None]
        # Numbers that underflow would slow every product that they enter.
        return np.where(np.abs(roots) < 1e-30, 0.0, roots) * np.sqrt(self.passing)[:, None, None]

    def worth(self, steps: Array) -> Array:
        """By power, how many independent steps some ascending ones are worth, for their mean."""
        decaying = 1 + np.tanh(np.diff(steps)[:, None] / (2 * self._memories)).sum(axis=0)
        return 1 / ((1 - self.new_shares) / decaying + self.new_shares / len(steps))

    def _powers(self, waves: Waves) -> Array:
        return waves.powers[:, : self.order + 1]

    @property
    def _memories(self) -> Array:
        return np.minimum(self.memories, LONGEST_MEMORY)


def _variance_shares(strengths: Array, powers: Array, weights: Array) -> Array:
    """How much of the variance each power governs."""
    shares = weights / (powers @ strengths) ** 2 @ (powers * strengths)
    return shares / shares.sum()


def _new_shares(odds: Array, weights: Array, mean: float) -> Array:
    """The shares whose odds have these ratios, and whose weighted mean is `mean`."""
    low, high = -60.0, 60.0
    for _ in range(50):
        shares = special.expit((middle := (low + high) / 2) + np.log(odds))
        low, high = (middle, high) if weights @ shares < mean else (low, middle)
    return shares
