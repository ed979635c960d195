"""Positions that a file gives for only every few pixels, interpolated to all of them."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from dsspline.core.rows import Array
from dsspline.io.audit.findings import MISSING
from dsspline.io.catalog import Field
from dsspline.io.decode.alignment import Alignment
from dsspline.io.decode.columns import Excerpt, StoredColumn
from dsspline.io.decode.values import Decoded
from dsspline.io.positions.angles import ANGLES
from dsspline.io.positions.whole import Whole, with_gaps
from dsspline.io.request import Variable

# SeaDAS lists the pixels of its tie points, counting from 1.
_CONTROL_POINTS = ("cntl_pt_cols", "cntl_pt_rows", "pixel_control_points")


@dataclass(frozen=True)
class Spacing:
    """Where one axis of the tie points lies along the response's `axis`.

    Tie point i is at the pixel ``first + i * step``, or at ``first + listed[i]``.
    """

    axis: int
    first: float = 0.0
    step: float = 1.0
    listed: Whole | None = None
    is_guessed: bool = False

    def weights(self, excerpt: Excerpt, n_ties: int) -> tuple[Array, Array]:
        """For each pixel, a tie point and the share of the next. The ends are extrapolated."""
        pixels = np.arange(excerpt.region[self.axis].start, excerpt.region[self.axis].stop)
        if self.listed is None and (self.first, self.step) == (0, 1):
            return pixels.clip(0, n_ties - 1), np.zeros(len(pixels))
        ties = self.first + (
            self.step * np.arange(n_ties)
            if self.listed is None
            else with_gaps(self.listed.decode(excerpt)).ravel()
        )
        before = (np.searchsorted(ties, pixels, side="right") - 1).clip(0, n_ties - 2)
        return before, (pixels - ties[before]) / (ties[before + 1] - ties[before])


@dataclass(frozen=True)
class TiedColumn:
    """A longitude or latitude between tie points.

    `degrees` has the size of the units of each of `ties`, which are the longitude and the latitude.
    """

    variable: Variable
    ties: tuple[Whole, Whole]
    degrees: tuple[float, float]
    spacings: tuple[Spacing, ...]

    @property
    def needs(self) -> tuple[StoredColumn, ...]:
        wholes = (*self.ties, *(own.listed for own in self.spacings if own.listed))
        return tuple(need for whole in wholes for need in whole.needs)

    def decode(self, excerpt: Excerpt) -> Decoded:
        if (key := (TiedColumn, self.ties[0].column.path)) not in excerpt.computed:
            excerpt.computed[key] = self._both(excerpt)
        return excerpt.computed[key][ANGLES.index(str(self.variable.role))]

    def _both(self, excerpt: Excerpt) -> list[Decoded]:
        """As unit vectors, positions know no dateline and no pole."""
        ties = [with_gaps(own.decode(excerpt)).squeeze() for own in self.ties]
        weights = [
            own.weights(excerpt, n) for own, n in zip(self.spacings, ties[0].shape, strict=True)
        ]
        lon, lat = (np.radians(own * size) for own, size in zip(ties, self.degrees, strict=True))
        # A fill that nothing declares would bend its neighbours, and leave no trace.
        lat[(np.abs(lat) > np.pi / 2 + 1e-6) | (np.abs(lon) > 4 * np.pi)] = np.nan
        vectors = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat) + 0 * lon
        x, y, z = (self._laid_out(_between(own, weights), excerpt) for own in vectors)
        angles = np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
        gaps = np.isnan(z)
        faults, nearest = {MISSING: gaps} if gaps.any() else {}, np.ix_(*(w[0] for w in weights))
        return [
            Decoded(own, faults, exact=self._laid_out(tie[nearest], excerpt), remarks=self._remarks)
            for own, tie in zip(angles, ties, strict=True)
        ]

    def _laid_out(self, values: Array, excerpt: Excerpt) -> Array:
        sizes = {own.axis: n for own, n in zip(self.spacings, values.shape, strict=True)}
        ordered = values.transpose(np.argsort(list(sizes)))
        return ordered.reshape([sizes.get(axis, 1) for axis in range(len(excerpt.region))])

    @property
    def _remarks(self) -> tuple[str, ...]:
        steps = " by ".join(f"{own.step:g}" for own in self.spacings)
        remark = (
            "The positions of {} were interpolated between tie points. The file does not say where "
            f"those lie, so each was taken as the centre of {steps} pixels."
        )
        return (remark,) * any(own.is_guessed for own in self.spacings)


def _between(values: Array, weights: list[tuple[Array, Array]]) -> Array:
    for axis, (before, share) in enumerate(weights):
        share = share.reshape([-1 if own == axis else 1 for own in range(values.ndim)])
        low = values.take(before, axis)
        if share.any():  # A pixel on a tie point needs no neighbour, which may be missing.
            high = values.take(before + 1, axis)
            low = np.where(share == 0, low, np.where(share == 1, high, low + share * (high - low)))
        values = low
    return values


def spacings_of(alignment: Alignment, ties: Field) -> tuple[Spacing, ...]:
    """How a field lies along the response as tie points; empty if it cannot be those."""
    response = alignment.response
    assert response is not None
    own = [(dim, n) for dim, n in zip(ties.dims, ties.shape, strict=True) if n > 1]
    declared = [_declared(alignment, dim, n) for dim, n in own]
    free = [
        a
        for a, n in enumerate(response.shape)
        if n > 1 and a not in {s.axis for s in declared if s}
    ]
    # Along one dimension, 60 positions for 600 values are as likely to be those of stations.
    if all(declared) or len(own) != 2:
        return tuple(filter(None, declared)) if all(declared) else ()
    found = []
    for axes in map(iter, combinations(free, declared.count(None))):
        spacings = [
            spacing or _by_sizes(axis := next(axes), response.shape[axis], n)
            for spacing, (_, n) in zip(declared, own, strict=True)
        ]
        found += [tuple(filter(None, spacings))] * all(spacings)
    return found[0] if len(found) == 1 else ()


def _declared(alignment: Alignment, dim: str, n_ties: int) -> Spacing | None:
    catalog, response = alignment.catalog, alignment.response
    assert response is not None
    for axis, (pixels, n) in enumerate(zip(response.dims, response.shape, strict=True)):
        if (pixels, n) == (dim, n_ties):
            return Spacing(axis)
        if (pair := catalog.dimension_maps.get((dim, pixels))) and pair[1] > 0:
            return Spacing(axis, *pair)
        for index in _cf_indices(alignment, pixels):
            if index.dims == (dim,):
                return Spacing(axis, listed=alignment.whole(index))
    for place, name in enumerate(_CONTROL_POINTS):
        for index in catalog.matches(name):
            if index.dims == (dim,) and len(response.dims) == 2:
                return Spacing(int(place != 1), -1, listed=alignment.whole(index))
    return None


def _cf_indices(alignment: Alignment, pixels: str) -> list[Field]:
    """By section 8.3 of CF, the variables that list a dimension's tie points."""
    catalog, response = alignment.catalog, alignment.response
    assert response is not None
    methods = [w for w in response.text("coordinate_interpolation").split() if not w.endswith(":")]
    texts = " ".join(f.text("tie_point_mapping") for name in methods for f in catalog.matches(name))
    pairs = re.findall(r"(\S+):\s+(\S+)", texts)
    return [item for dim, name in pairs if dim == pixels for item in catalog.matches(name)]


def _by_sizes(axis: int, n_pixels: int, n_ties: int) -> Spacing | None:
    if n_pixels == n_ties:
        return Spacing(axis)
    step, rest = divmod(n_pixels - 1, n_ties - 1)
    if step > 1 and not rest and n_pixels % n_ties:  # The first and last pixels have one each.
        return Spacing(axis, 0, step)
    step = round(n_pixels / n_ties)
    is_even = step > 1 and abs(n_pixels - n_ties * step) < step
    return Spacing(axis, (step - 1) / 2, step, is_guessed=True) if is_even else None
