"""The spacing of ``resolution="auto"``, from how many cells of each width the rows occupy.

The cells are counted by HyperLogLog (Flajolet and others, 2007), to about 2%, in a summary that
does not depend on the rows' order.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dsspline.bases.mesh.lattice import HEIGHT, Globe, Rectangle
from dsspline.bases.mesh.term import Mesh
from dsspline.bases.tiles.atlas import BEST_SIDE, Pyramid
from dsspline.core.compiled import compiled
from dsspline.core.geometry import EARTH_RADIUS_KM
from dsspline.core.rows import Array, Rows
from dsspline.core.stored import stored
from dsspline.core.survey import hash_rows, mixed
from dsspline.core.terms.base import Extent

MAX_NODES = 4_000_000
# The finest cells are about half a metre wide on the globe.
_N_WIDTHS = 25
_OCTAVES = np.arange(0, _N_WIDTHS, 1 / 32)
_REGISTER_BITS = 12
# Positions in a cell that has any. A finer mesh costs more and predicts no better: it follows the
# sensor's footprint and the line of its track, which tell little of the field across a gap.
CROWDING = 1.9
# Rows along tracks or in clusters would ask for a mesh that is nearly all gap.
_MOST_NODES_A_POSITION, _LEAST_NODES = 12, 40_000
_LEAST_CELLS_ACROSS = 48


@stored("occupying")
@dataclass(frozen=True)
class Occupying:
    """The reduction that gives registers (widths, 4096) of the cells that each group occupies."""

    term: Mesh
    extent: Extent

    @property
    def finest(self) -> float:
        """The spacing of the mesh whose nodes each have the area of a finest cell."""
        if self.term.spherical:
            return Globe(2 ** (_N_WIDTHS - 1)).spacing
        return self._cell / math.sqrt(HEIGHT)

    @property
    def spacings(self) -> Array:
        """Those to choose from, ascending."""
        return self.finest * 2**_OCTAVES

    def whole(self, spacing: float) -> Globe | Rectangle:
        """The mesh with no tile left out."""
        if self.term.spherical:
            return Globe.with_spacing(spacing)
        return Rectangle.around(self.extent.low, self.extent.high, spacing)

    def summarise(self, rows: Rows) -> Array:
        embedded = self.term.embed(rows.x)
        if self.term.spherical:
            atlas = Pyramid(Globe(2 ** (_N_WIDTHS - 1)), 0)[0]
            chart, u, v, _ = atlas.cells_of(atlas.locate(embedded)[0])
            v += chart << _N_WIDTHS
        else:
            u, v = ((embedded - self.extent.low[:, None]) / self._cell).astype(np.int64)
        groups = hash_rows([] if rows.group is None else [rows.group], len(rows), 0)
        return _registers(u, v, groups)

    def merge(self, first: Array, second: Array) -> Array:
        return np.maximum(first, second)

    @property
    def _cell(self) -> float:
        return float(np.max(self.extent.high - self.extent.low)) / 2 ** (_N_WIDTHS - 1)


def span_of(term: Mesh, extent: Extent) -> float:
    """The diagonal of the box around the rows."""
    diagonal = float(np.linalg.norm(extent.high - extent.low))
    return diagonal * (EARTH_RADIUS_KM if term.spherical else 1.0)


def choose_spacing(
    occupying: Occupying, registers: Array, n_groups: int, max_nodes: int
) -> tuple[float, str]:
    """The spacing, to two digits, and the reason for it."""
    cells, spacings = occupied_cells(registers) / n_groups, occupying.spacings
    n_nodes = np.minimum(
        nodes_in_tiles(registers) / n_groups, [occupying.whole(own).n_nodes for own in spacings]
    )
    is_filled = n_nodes <= max(_MOST_NODES_A_POSITION * cells[0], _LEAST_NODES)
    return finest_allowed(occupying, cells[0] >= CROWDING * cells, is_filled, n_nodes, max_nodes)


def occupied_cells(registers: Array, width: float = 1.0) -> Array:
    """For each of `Occupying.spacings`, how many cells of so many spacings across have rows."""
    counts = np.maximum.accumulate(_distinct(registers)[::-1])[::-1]
    return np.exp(np.interp(_OCTAVES + math.log2(width), np.arange(_N_WIDTHS), np.log(counts)))


def nodes_in_tiles(registers: Array) -> Array:
    """For each spacing. Tiles take in the gaps among the rows, and reach a little beyond them."""
    return occupied_cells(registers, BEST_SIDE) * BEST_SIDE**2 * 1.1


def finest_allowed(
    occupying: Occupying, is_crowded: Array, is_filled: Array, n_nodes: Array, max_nodes: int
) -> tuple[float, str]:
    """The first of `Occupying.spacings` that passes three tests, and the test that decided."""
    spacings, span = occupying.spacings, span_of(occupying.term, occupying.extent)
    allowed = {
        "as fine as the rows are spaced": is_crowded,
        "a finer mesh would be nearly all gap": is_filled,
        f"the finest within max_nodes={max_nodes:,}": n_nodes <= max_nodes,
    }
    firsts = {reason: int(np.argmax([*allows[:-1], True])) for reason, allows in allowed.items()}
    # However few the rows, the map is not to show its triangles.
    widest = int(np.searchsorted(spacings, span / _LEAST_CELLS_ACROSS))
    firsts |= {reason: min(firsts[reason], widest) for reason in list(firsts)[:2]}
    reason = max(firsts, key=firsts.__getitem__)
    return float(f"{spacings[firsts[reason]]:.2g}"), reason


def _distinct(registers: Array) -> Array:
    size = registers.shape[1]
    estimates = 0.7213 / (1 + 1.079 / size) * size**2 / (0.5 ** registers.astype(float)).sum(axis=1)
    empty = np.maximum((registers == 0).sum(axis=1), 1)
    return np.where(estimates < 2.5 * size, size * np.log(size / empty), estimates)


@compiled
def _registers(u: Array, v: Array, groups: Array) -> Array:
    registers = np.zeros((_N_WIDTHS, 2**_REGISTER_BITS), np.uint8)
    for row in range(len(u)):
        # A cell that the row before has marked needs no hash, nor does any wider one.
        differing = (u[row] ^ u[row - 1]) | (v[row] ^ v[row - 1])
        if not row or groups[row] != groups[row - 1]:
            differing = -1
        for width in range(_N_WIDTHS):
            if differing >> width == 0:
                break
            bits = mixed(groups[row], np.uint64((v[row] >> width << 32) + (u[row] >> width)))
            register, rank = bits >> np.uint64(64 - _REGISTER_BITS), 1
            while bits & np.uint64(1) == 0 and rank < 64 - _REGISTER_BITS:
                bits, rank = bits >> np.uint64(1), rank + 1
            registers[width, register] = max(registers[width, register], rank)
    return registers
