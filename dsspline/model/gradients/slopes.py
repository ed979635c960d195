"""The slopes and their errors at a block of points, which is what a task computes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dsspline.bases.contrasts import contrast_covariances
from dsspline.bases.protocol import Extrapolation
from dsspline.core.rows import Array, Columns, join, length, slabs, take
from dsspline.core.smoother import Smoother
from dsspline.io.points import PointDecoder, with_derived
from dsspline.model.gradients.directions import Compass
from dsspline.storage.state import Group, Specification

# On a mesh a place has some 35 neighbours, which take about 3 kB in all.
PLACES_AT_ONCE = 131_072


@dataclass(frozen=True)
class Slopes:
    """The part of a model that a task needs.

    Attributes
    ----------
    groups : with their sums only where the errors need them.
    extrapolation, warn_of_missing : what warns of far points, and of those without a value.
    """

    specification: Specification
    smoother: Smoother
    groups: tuple[Group, ...]
    compass: Compass
    decoder: PointDecoder
    se: bool
    extrapolation: Extrapolation | None
    warn_of_missing: Callable[[], None] | None

    @property
    def shape(self) -> tuple[int, int]:
        """The slopes and then any errors, by the directions and then any magnitude."""
        return 1 + self.se, len(self.compass.directions) + self.compass.has_position

    def __call__(self, place: int, *blocks: Array) -> Array:
        """Those of a group, with shape (*shape, *points)."""
        (columns, valid), group = self.decoder(*blocks), self.groups[place]
        result = np.full((*self.shape, len(valid)), np.nan)
        if (mask := self.specification.request.mask) is not None:
            valid &= mask.contains(*(columns[name] for name in mask.names))
        chosen = np.flatnonzero(valid)
        if self.extrapolation is not None and place == 0 and len(chosen):
            self.extrapolation.warn_of_points(take(columns, chosen))
        for slab in slabs(len(chosen), PLACES_AT_ONCE) if group.solution is not None else ():
            has_value = np.isfinite(self._surface(group, take(columns, chosen[slab]), False)[0])
            if self.warn_of_missing is not None and not has_value.all():
                self.warn_of_missing()
            if len(some := chosen[slab][has_value]):
                result[..., some] = self._at(group, take(columns, some))
        return result.reshape(*self.shape, *np.broadcast_shapes(*(own.shape for own in blocks)))

    def _at(self, group: Group, places: Columns) -> Array:
        found = [stencil.around(places) for stencil in self.compass.stencils]
        points = with_derived(join([own.points for own in found]), self.compass.derived)
        values, gains = self._surface(group, points, self.se)
        is_known, start, matrices, undefined = np.isfinite(values), 0, [], []
        for neighbours in found:
            own = slice(start, start := start + length(neighbours.points))
            parts, is_defined = neighbours.matrices(length(places), is_known[own])
            matrices += [_widened(part, own.start, len(values)) for part in parts]
            undefined += [~is_defined] * len(parts)
        known = np.where(is_known, values, 0.0)
        slopes = np.where(undefined, np.nan, [own @ known for own in matrices])
        if self.compass.of_background:
            guesses = np.nan_to_num(self.specification.guess(points, group.label))
            slopes[:2] += self._detail(group, places, [own @ guesses for own in matrices[:2]])
        if not self.se:
            return self._with_magnitude(slopes, None)
        if gains is not None:
            for matrix in matrices:
                matrix.data *= gains[matrix.indices]
        assert group.solution is not None
        given = self.smoother, group.solution, group.sums
        return self._with_magnitude(slopes, contrast_covariances(*given, points, matrices))

    def _detail(self, group: Group, places: Columns, blurred: list[Array]) -> Array:
        """What the background's own slopes add to those that a mesh's disc gives it."""
        slopes = []
        for stencil in self.compass.of_background:
            around = stencil.around(places)
            guesses = self.specification.guess(around.points, group.label)
            (matrix,), _ = around.matrices(length(places), np.isfinite(guesses))
            slopes.append(matrix @ np.nan_to_num(guesses))
        detail = np.subtract(slopes, blurred)
        if self.specification.transform is not None:
            detail *= self._surface(group, places, False)[1]
        return detail

    def _surface(self, group: Group, points: Columns, se: bool) -> tuple[Array, Array | None]:
        """The values in the data's units and, with a transform, how errors scale to those."""
        assert group.solution is not None
        transform, is_valid = self.specification.transform, np.ones(length(points), bool)
        for variable, _ in self.compass.derived:
            is_valid &= np.isfinite(points[variable.name])
        values, errors = np.full((2, length(points)), np.nan)
        if length(points := take(points, is_valid)):
            own, spread = self.smoother.evaluate(group.solution, points, se and bool(transform))
            values[is_valid] = own + self.specification.guess(points, group.label)
            errors[is_valid] = 0.0 if spread is None else spread
        if transform is None:
            return values, None
        # As for the errors of the values, a secant: a tangent would be flat wherever a root is 0.
        errors = np.maximum(errors, 1e-6 * (1 + np.abs(values)))
        return transform.inverse(values), transform.spread(values, errors) / errors

    def _with_magnitude(self, slopes: Array, covariances: Array | None) -> Array:
        values = [*slopes, *([np.hypot(*slopes[:2])] if self.compass.has_position else [])]
        if covariances is None:
            return np.array([values])
        variances = list(np.einsum("aai->ai", covariances))
        if self.compass.has_position:
            # To first order, the magnitude errs as the slope does in its own direction.
            angle = np.arctan2(slopes[1], slopes[0])
            uphill = np.array([np.cos(angle), np.sin(angle)])
            variances.append(np.einsum("ai,abi,bi->i", uphill, covariances[:2, :2], uphill))
        errors = np.where(np.isnan(values), np.nan, np.sqrt(np.maximum(variances, 0)))
        return np.array([values, errors])


def _widened(matrix: sparse.csr_array, start: int, width: int) -> sparse.csr_array:
    """The matrix as the columns from `start` on of a wider one."""
    parts = matrix.data, matrix.indices.astype(np.int64) + start, matrix.indptr
    return sparse.csr_array(parts, (matrix.shape[0], width))
