"""Small samples of a record's lines, from tight ones to some that span the whole mesh.

The weighted mean of a line's rows is an observation at their mean place, so a patch needs no rows.
A patch thins its triangles alike in all its steps, so that it sees the same places again.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dsspline.bases.stepped.sums import Tables, lines_of
from dsspline.bases.tiles.atlas import Atlas
from dsspline.bases.tiles.cells import TriangleSums, entry
from dsspline.bases.tiles.roughness.patches import in_one_basin
from dsspline.core.rows import Array
from dsspline.core.survey import hash_rows
from dsspline.storage.packets import Packet

PATCH_LINES = 448
MOST_PATCHES = 32
# A long record is judged by so many runs of so many steps.
_N_RUNS, _RUN_STEPS = 3, 16
_STEPS_A_PATCH = (8, 16, 32)


@dataclass(frozen=True)
class RecordPatch:
    """Some lines, with the step of each."""

    lines: TriangleSums
    steps: Array

    @property
    def means(self) -> Array:
        """The weighted means (lines, 3 + amounts) of the shares, the response and linear terms."""
        places = [[entry(i, a) for a in range(3)] for i in range(3 + self.lines.n_amounts)]
        return self.lines.sums[:, places].sum(axis=2) / self.lines.weights[:, None]

    def scatter(self) -> tuple[float, float]:
        """The squares and degrees of freedom of the rows about a plane through each line's own."""
        size, lines = 3 + self.lines.n_amounts, self.lines[self.lines.sums[:, 0] > 1]
        products = lines.sums[:, [[entry(i, j) for j in range(size)] for i in range(size)]]
        others = np.delete(np.arange(size), 3)
        values, vectors = np.linalg.eigh(products[:, others][:, :, others])
        is_seen = values > 1e-9 * values[:, -1:]
        along = np.einsum("ij,ijk->ik", products[:, 3, others], vectors)
        squares = products[:, 3, 3] - (along**2 / np.where(is_seen, values, np.inf)).sum(axis=1)
        spare = lines.sums[:, 0] - is_seen.sum(axis=1)
        return float(np.maximum(squares[spare > 0], 0).sum()), float(spare[spare > 0].sum())


def judged_steps(steps: Array) -> Array:
    """All steps of a short record, or runs from the start, middle and end of a long one."""
    firsts = np.linspace(0, max(len(steps) - _RUN_STEPS, 0), _N_RUNS).round().astype(int)
    return np.unique(np.concatenate([steps[first : first + _RUN_STEPS] for first in firsts]))


class PatchSource:
    """Tables of the finest level, from which patches are taken.

    Attributes
    ----------
    steps, counts : those with rows, ascending, and the lines of each.
    """

    def __init__(self, atlas: Atlas, tables: Tables) -> None:
        self._atlas, self._tables = atlas, defaultdict[int, list[Packet]](list)
        for (step, _), table in sorted(tables.items()):
            self._tables[step].append(table)
        self.steps = np.array(list(self._tables))
        self.counts = np.array(
            [sum(len(lines_of(t)) for t in own) for own in self._tables.values()]
        )

    def anywhere(self) -> list[RecordPatch]:
        """Patches that stand for the whole record."""
        total, rng, searches = self.counts.sum(), np.random.default_rng(0), []
        n_patches = int(np.clip(2 * total // PATCH_LINES, 1, MOST_PATCHES))
        # More are wide than tight, since it is the broad features that fill the gaps.
        for turn, width in enumerate(np.sqrt((np.arange(n_patches) + 0.5) / n_patches)):
            middle = rng.choice(len(self.steps), p=self.counts / total)
            # Most of its steps are neighbours. The others tell what lasts from what decays slowly.
            n_steps = _STEPS_A_PATCH[turn % len(_STEPS_A_PATCH)] if n_patches > 1 else total
            near, far = np.split(self._nearest(middle), [3 * n_steps // 4])
            chosen = np.concatenate([near, rng.permutation(far)])[:n_steps]
            searches.append(self._search(chosen, width, rng))
        return self._gathered(searches)

    def around(
        self, steps: Sequence[int], n_steps: int, widths: Sequence[float]
    ) -> list[RecordPatch]:
        """For each of some steps, a patch of each width through it and its nearest neighbours."""
        searches = []
        for step in steps:
            chosen = self._nearest(int(np.searchsorted(self.steps, step)))[:n_steps]
            rng = np.random.default_rng(step % 2**63)
            searches += [self._search(chosen, width, rng) for width in widths]
        return self._gathered(searches)

    def _nearest(self, place: int) -> Array:
        return np.argsort(np.abs(self.steps - self.steps[place]), kind="stable")

    def _search(self, chosen: Array, width: float, rng: np.random.Generator) -> _PatchSearch:
        """One about a random line of the first chosen step. A `width` of 1 spans them all."""
        tables = self._tables[self.steps[chosen[0]]]
        sizes = np.array([table.size for table in tables])
        lines = lines_of(tables[rng.choice(len(sizes), p=sizes / sizes.sum())])
        seed = lines[rng.integers(len(lines), size=1)]
        share = min(PATCH_LINES / self.counts[chosen].sum(), 1.0) ** width
        least = min(_luck(seed)[0], 1 - share)
        return _PatchSearch(
            self._atlas, seed, set(self.steps[chosen].tolist()), (least, least + share)
        )

    def _gathered(self, searches: list[_PatchSearch]) -> list[RecordPatch]:
        for step, tables in self._tables.items():
            lines = TriangleSums.joined(list(map(lines_of, tables)))
            order = np.argsort(luck := _luck(lines), kind="stable")
            lines, luck, places = (
                lines[order],
                luck[order],
                _places(self._atlas, lines.triangles[order]),
            )
            for search in searches:
                search.consider(step, lines, luck, places)
        return [search.found() for search in searches]


def _luck(lines: TriangleSums) -> Array:
    """A number from 0 to 1 that belongs to each line's triangle."""
    return hash_rows([lines.triangles % 2**52], len(lines), 0) / 2.0**64


def _places(atlas: Atlas, triangles: Array) -> Array:
    chart, u, v, tip = atlas.cells_of(triangles)
    return atlas.vertices_at(chart, u + (1 + tip) / 3, v + (1 + tip) / 3)


class _PatchSearch:
    """Keeps the lines nearest to a `seed`, among those of some steps whose luck is in a range."""

    def __init__(
        self, atlas: Atlas, seed: TriangleSums, steps: set[int], lucky: tuple[float, float]
    ) -> None:
        self._centre, self._steps, self._lucky = _places(atlas, seed.triangles), steps, lucky
        self._atlas = atlas
        self.patch, self._distances = RecordPatch(seed[:0], np.empty(0, np.int64)), np.empty(0)

    def found(self) -> RecordPatch:
        """The patch, without the lines that a barrier parts from most of them."""
        atlas, patch = self._atlas, self.patch
        if atlas.pyramid.barrier is None or not len(patch.steps):
            return patch
        nodes, corners = np.unique(atlas.corners(patch.lines.triangles), return_inverse=True)
        kept = in_one_basin(atlas, atlas.vertices(nodes), corners, 1, np.ones(len(corners)))
        return RecordPatch(patch.lines[kept], patch.steps[kept])

    def consider(self, step: int, lines: TriangleSums, luck: Array, places: Array) -> None:
        """Take up the near lines of a step. They come in order of their triangles' luck."""
        if step not in self._steps:
            return
        first, last = np.searchsorted(luck, self._lucky)
        offsets = places[first:last] - self._centre
        # Single precision keeps rounding from choosing between equals.
        distances = np.einsum("ij,ij->i", offsets, offsets).astype(np.float32)
        if len(distances) > PATCH_LINES:
            near = np.flatnonzero(distances <= np.partition(distances, PATCH_LINES)[PATCH_LINES])
        else:
            near = np.arange(len(distances))
        distances = np.concatenate([self._distances, distances[near]])
        kept = np.argsort(distances, kind="stable")[:PATCH_LINES]
        both = TriangleSums.joined([self.patch.lines, lines[first + near]])
        steps = np.append(self.patch.steps, np.full(len(near), step))
        self.patch, self._distances = RecordPatch(both[kept], steps[kept]), distances[kept]
