"""The likelihood of patches that are taken as independent, with its slopes and curvature.

The covariance of two lines is that of their triangles' corners, weighted by their shares. It is
read from a table by lag and distance, which sums the prior over the mesh's waves.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dsspline.bases.stepped.gauging.patches import RecordPatch
from dsspline.bases.stepped.prior import LONGEST_LAG, Parts, Waves
from dsspline.bases.tiles.atlas import Atlas
from dsspline.core.compiled import compiled, inlined
from dsspline.core.rows import Array

# The table's places are the numbers 1 + distance² whose mantissas have so many bits.
_BITS = 5
_SHIFT = 52 - _BITS
# The parameters that shape the table come first, and are fewer than this. A loop of a fixed length
# over them is several times as fast.
_LANES = 16
# The variance of a patch's level and fixed effects, and a floor under the noise that covers the
# table's rounding, as multiples of the variance of its lines.
_VAGUE, _JITTER = 100.0, 2e-5


@dataclass(frozen=True)
class PatchEvidence:
    """−2 log L, and by the logs of the parameters its gradient and its average information."""

    objective: float
    gradient: Array
    information: Array


class PatchLikelihood:
    """That of some patches. The last `n_random` labels of their lines are random.

    Attributes
    ----------
    variance : that of the lines' means, without what the fixed effects explain.
    squares, spare : the sum of the patches' `RecordPatch.scatter`.
    """

    def __init__(
        self, patches: Sequence[RecordPatch], atlas: Atlas, waves: Waves, n_random: int
    ) -> None:
        lags = [np.minimum(abs(p.steps[:, None] - p.steps), LONGEST_LAG) for p in patches]
        self._lags, self._waves = np.unique(np.concatenate([own.ravel() for own in lags])), waves
        values = _without_effects(patches, n_random)
        self.variance = float(np.concatenate(values).var())
        self._patches = [
            _DensePatch(patch, left, atlas, np.searchsorted(self._lags, own), n_random)
            for patch, left, own in zip(patches, values, lags, strict=True)
        ]
        self.squares, self.spare = np.sum([patch.scatter() for patch in patches], axis=0)
        self.n_lines = sum(len(patch.steps) for patch in patches)
        widest = max(np.sum(np.ptp(p.corners, axis=(0, 1)) ** 2) for p in self._patches)
        places = np.arange((math.ceil(math.log2(1 + widest)) << _BITS) + 2) + (1023 << _BITS)
        chords = np.sqrt((places << _SHIFT).view(float) - 1)
        self._kernels = waves.weights[:, None] * waves.kernels(chords)

    def at(self, parts: Parts, nudged: Sequence[Parts], nudge: float) -> PatchEvidence:
        """The evidence for `parts`, given them with each parameter's log raised by `nudge`."""
        spectrum, scalars = self._spectrum(parts), _scalars(parts)
        table = spectrum @ self._kernels
        changes = np.array([self._spectrum(own) - spectrum for own in nudged]) / nudge
        slopes = np.zeros((*table.shape, _LANES))
        slopes[..., : len(nudged)] = np.moveaxis(changes[:_LANES] @ self._kernels, 0, -1)
        scalar_slopes = np.array([_scalars(own) - scalars for own in nudged]).T / nudge

        by_noise = scalar_slopes[0] / parts.noise
        objective = self.spare * math.log(parts.noise) + self.squares / parts.noise
        gradient = (self.spare - self.squares / parts.noise) * by_noise
        information = max(self.spare, self.squares / parts.noise) * np.outer(by_noise, by_noise)
        for patch in self._patches:
            own = patch.evidence(table, slopes, scalars, scalar_slopes)
            objective += own.objective
            gradient, information = gradient + own.gradient, information + own.information
        return PatchEvidence(float(objective), gradient, information)

    def surprises(self, parts: Parts, chosen: Sequence[Array]) -> Array:
        """For each patch, the χ² of the lines that a mask chooses, given its others."""
        table, scalars = self._spectrum(parts) @ self._kernels, _scalars(parts)
        pairs = zip(self._patches, chosen, strict=True)
        return np.array([patch.surprise(table, scalars, own) for patch, own in pairs])

    def _spectrum(self, parts: Parts) -> Array:
        return parts.by_lag(self._waves)[:, self._lags].T + parts.lasting_by_wave(self._waves)


def _without_effects(patches: Sequence[RecordPatch], n_random: int) -> list[Array]:
    """The lines' means less a least-squares fit of the fixed effects, which may dwarf the rest."""
    means = np.vstack([patch.means for patch in patches])
    labels = np.vstack([patch.lines.labels for patch in patches])
    factors = labels[:, : labels.shape[1] - n_random].T
    design = np.column_stack(
        [np.ones(len(means)), means[:, 4:], *(own[:, None] == np.unique(own) for own in factors)]
    )
    left = means[:, 3] - design @ np.linalg.lstsq(design, means[:, 3])[0]
    return np.split(left, np.cumsum([len(patch.steps) for patch in patches])[:-1])


def _evened(amounts: Array) -> Array:
    """Columns of unit size with the same span. Nearly collinear ones would escape a vague prior."""
    return linalg.orth(amounts, 1e-8) * math.sqrt(len(amounts)) if amounts.size else amounts


def _scalars(parts: Parts) -> Array:
    return np.array([parts.noise, parts.detail, *parts.spreads])


class _DensePatch:
    """The means of a patch's lines, and what their covariance is made from."""

    def __init__(
        self, patch: RecordPatch, values: Array, atlas: Atlas, lags: Array, n_random: int
    ) -> None:
        lines, means = patch.lines, patch.means
        self.corners = atlas.vertices(atlas.corners(lines.triangles).ravel()).reshape(-1, 3, 3)
        self._shares, self._lags = np.ascontiguousarray(means[:, :3]), lags.astype(np.int16)
        self._values, self._amounts = values - values.mean(), _evened(means[:, 4:])
        self._weights, self._n_factors = lines.weights, lines.labels.shape[1] - n_random
        self._same_labels = [np.equal.outer(own, own) for own in lines.labels.T]
        self._same_cell = np.equal.outer(lines.triangles, lines.triangles) & (lags == 0)

    def surprise(self, table: Array, scalars: Array, own: Array) -> float:
        """The sum of the squared standardised errors in telling some lines from the others."""
        inverse = self._inverted(table, scalars)[0]
        alpha = inverse[own] @ self._values
        return float(alpha @ np.linalg.solve(inverse[np.ix_(own, own)], alpha))

    @property
    def _patterns(self) -> list[Array]:
        return [np.diag(1 / self._weights), self._same_cell, *self._same_labels[self._n_factors :]]

    def _inverted(self, table: Array, scalars: Array) -> tuple[Array, float]:
        """The covariance's inverse and log determinant. It can raise LinAlgError."""
        covariance = _covariances(self.corners, self._shares, self._lags, table)
        for scalar, pattern in zip(scalars, self._patterns, strict=True):
            covariance += scalar * pattern
        variance, factors = self._values.var(), sum(self._same_labels[: self._n_factors])
        covariance += _VAGUE * variance * (1 + factors + self._amounts @ self._amounts.T)
        covariance.flat[:: len(covariance) + 1] += _JITTER * variance
        factor = np.linalg.cholesky(covariance)
        inverse = linalg.lapack.dpotri(factor, lower=True)[0]
        return inverse + np.tril(inverse, -1).T, 2 * np.log(factor.diagonal()).sum()

    def evidence(
        self, table: Array, slopes: Array, scalars: Array, by_scalar: Array
    ) -> PatchEvidence:
        """That for the parameters behind a table and the `scalars`, given their slopes."""
        (inverse, log_determinant), patterns = self._inverted(table, scalars), self._patterns
        alpha = inverse @ self._values
        excess = inverse - np.outer(alpha, alpha)
        gradient, pulls = _slopes(self.corners, self._shares, self._lags, slopes, excess, alpha)
        among = np.eye(_LANES, by_scalar.shape[1])
        gradient = (
            gradient @ among + np.array([(excess * own).sum() for own in patterns]) @ by_scalar
        )
        pulls = pulls @ among + np.array([own @ alpha for own in patterns]).T @ by_scalar
        objective = log_determinant + alpha @ self._values
        return PatchEvidence(objective, gradient, pulls.T @ inverse @ pulls)


@inlined
def _table_place(corners: Array, i: int, a: int, j: int, b: int) -> tuple[int, float]:
    """The place in the table before two corners' distance, and the share of the next."""
    x, y = corners[i, a, 0] - corners[j, b, 0], corners[i, a, 1] - corners[j, b, 1]
    z = corners[i, a, 2] - corners[j, b, 2]
    bits = np.float64(1 + x * x + y * y + z * z).view(np.int64)
    return int(bits >> _SHIFT) - (1023 << _BITS), (bits & (2**_SHIFT - 1)) * 2.0**-_SHIFT


@compiled
def _covariances(corners: Array, shares: Array, lags: Array, table: Array) -> Array:
    result = np.empty(lags.shape)
    for i in range(len(lags)):
        for j in range(i + 1):
            total, row = 0.0, table[lags[i, j]]
            for a in range(3):
                for b in range(3):
                    place, beyond = _table_place(corners, i, a, j, b)
                    value = row[place] + beyond * (row[place + 1] - row[place])
                    total += shares[i, a] * shares[j, b] * value
            result[i, j] = result[j, i] = total
    return result


@compiled
def _slopes(
    corners: Array, shares: Array, lags: Array, slopes: Array, excess: Array, alpha: Array
) -> tuple[Array, Array]:
    """For each parameter, with C′ the slope of the covariance: tr(excess C′), and C′ alpha."""
    gradient, pulls, slope = np.zeros(_LANES), np.zeros((len(lags), _LANES)), np.empty(_LANES)
    flat = slopes.reshape(-1)
    for i in range(len(lags)):
        for j in range(i + 1):
            for k in range(_LANES):
                slope[k] = 0.0
            for a in range(3):
                for b in range(3):
                    place, beyond = _table_place(corners, i, a, j, b)
                    share = shares[i, a] * shares[j, b] * (0.5 if i == j else 1.0)
                    first = (lags[i, j] * slopes.shape[1] + place) * _LANES
                    for k in range(_LANES):
                        before = flat[np.uint64(first + k)]
                        after = flat[np.uint64(first + _LANES + k)]
                        slope[k] += share * (before + beyond * (after - before))
            for k in range(_LANES):
                gradient[k] += 2 * excess[i, j] * slope[k]
                pulls[i, k] += slope[k] * alpha[j]
                pulls[j, k] += slope[k] * alpha[i]
    return gradient, pulls
