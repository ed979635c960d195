"""The lasting part that several spans share, found in sweeps over them.

At the solution, the residuals of all steps pull at the lasting part L just as hard as its penalty
pulls back. A sweep solves every span with L held, and adds up their pulls. The imbalance is turned
into a move of L by the equations of all steps pooled, and Anderson's method speeds that up.

In an update only some spans are solved. The other steps' pull is taken as linear in L, by their
pooled equations, about the earlier model's balance.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from dsspline.bases.stepped.solver.conjugate import Tolerance, UnconvergedError
from dsspline.bases.stepped.solver.materials import started
from dsspline.bases.stepped.solver.sheet import Sheet
from dsspline.bases.stepped.solver.spans import Span
from dsspline.bases.stepped.solver.system import SpanSystem
from dsspline.bases.stepped.solver.tasks import SpanTasks, column_sizes, lasting_of, lasting_on
from dsspline.bases.tiles.sums import Crew
from dsspline.core.rows import Array
from dsspline.storage.packets import Packet

MOST_SWEEPS = 40
# The sweeps end with a move of the lasting part by under this many standard errors of a map, RMS.
_SETTLED = 0.02
_POOLED = 1e-10


@dataclass(frozen=True)
class Balance:
    """Where an update starts from: the earlier model's tasks on the same spans, with its L."""

    tasks: SpanTasks
    revised: Span


def share_lasting(
    tasks: SpanTasks, tiles: Sequence[int], record: Span, earlier: Balance | None, crew: Crew
) -> dict[int, Packet]:
    """The lasting part of each tile. `record` is a span without steps, so that all are outside."""
    job = _Moving(tasks, record, earlier.revised if earlier else None)
    known = earlier.tasks.lasting if earlier else {}
    orders = [(tile, known.get(tile)) for tile in tiles]
    anchors, lasting = (
        dict(zip(tiles, own, strict=True))
        for own in zip(*crew.each(job.start, orders, "starting the lasting part"), strict=True)
    )
    before = _pulls(replace(earlier.tasks, lasting=anchors), tiles, crew) if earlier else {}
    histories = {tile: tuple[Packet, ...]() for tile in tiles}
    for _ in range(MOST_SWEEPS):
        pulls = _pulls(replace(tasks, lasting=lasting), list(histories), crew)
        moves = [
            _Sweep(tile, lasting[tile], pulls[tile], anchors[tile], before.get(tile, ()), history)
            for tile, history in histories.items()
        ]
        results = crew.each(job.move, moves, "moving the lasting part")
        for move, (moved, remembered, size) in zip(moves, results, strict=True):
            lasting[move.tile], histories[move.tile] = moved, (*move.history, remembered)
            if size < _SETTLED and move.history:
                del histories[move.tile]
        if not histories:
            return lasting
    raise UnconvergedError.after(MOST_SWEEPS)


def _pulls(tasks: SpanTasks, tiles: Sequence[int], crew: Crew) -> dict[int, tuple[Packet, ...]]:
    n = len(tasks.spans)
    pulls = crew.each(tasks.pull, list(product(tiles, range(n))), "sharing the lasting part")
    return {tile: tuple(pulls[place * n : (place + 1) * n]) for place, tile in enumerate(tiles)}


@dataclass(frozen=True)
class _Sweep:
    """A tile's lasting part and the pulls at it, now and at the `anchor`, and its earlier moves."""

    tile: int
    lasting: Packet
    pulls: tuple[Packet, ...]
    anchor: Packet
    pulls_at_anchor: tuple[Packet, ...]
    history: tuple[Packet, ...]


@dataclass(frozen=True)
class _Moving:
    """In an update, the steps outside `revised` are not solved."""

    tasks: SpanTasks
    record: Span
    revised: Span | None

    def start(self, order: tuple[int, Packet | None]) -> tuple[Packet, Packet]:
        """The anchor, about which the unsolved steps are linear, and the first guess."""
        (tile, known), materials = order, self.tasks.materials
        sheet, n_columns = materials.sheet(self.tasks.level, tile), len(materials.columns)
        pooled, coarse = materials.others(sheet, self.record), self.tasks.coarse(sheet, (tile, 0))
        x = started(pooled, n_columns, None if coarse is None else coarse[[-1, -1]])
        guess = pooled.field(x)[-1]
        if self.revised is None:
            anchor = np.zeros_like(guess)
            _solve_pooled(pooled, pooled.moments(n_columns), x)
        else:
            anchor = guess.copy() if known is None else lasting_on(sheet, known)
            guess[sheet.is_free] = anchor[sheet.is_free]
        first, second = self.tasks.shelf.put([lasting_of(sheet, own) for own in (anchor, guess)])
        return first, second

    def move(self, order: _Sweep) -> tuple[Packet, Packet, float]:
        """The next lasting part, what to remember of this one, and the size of the move."""
        materials = self.tasks.materials
        sheet = materials.sheet(self.tasks.level, order.tile)
        lasting = lasting_on(sheet, order.lasting)
        imbalance = _total(order.pulls, "pull") - _total(order.pulls_at_anchor, "pull")
        imbalance -= self._resistance(sheet, lasting - lasting_on(sheet, order.anchor))
        imbalance *= sheet.is_free[:, None]
        pooled = materials.others(sheet, self.record)
        right, x = pooled.zeros(lasting.shape[1]), pooled.zeros(lasting.shape[1])
        pooled.field(right)[-1] = imbalance
        step = pooled.field(_solve_pooled(pooled, right, x))[-1]
        now = {"lasting": lasting, "imbalance": imbalance, "step": step}
        moved, energies = _accelerated(now, [packet.open() for packet in order.history])
        sizes = column_sizes(_total(order.pulls, "raw"))
        # A map is less well known than the lasting part, by about the worth of all steps.
        assert self.record.worth is not None
        size = np.sqrt((energies / sizes).max() / sheet.is_free.sum() / self.record.worth.max())
        packets = self.tasks.shelf.put([lasting_of(sheet, moved), now])
        return packets[0], packets[1], float(size)

    def _resistance(self, sheet: Sheet, shift: Array) -> Array:
        """The pull of the penalty and of the unsolved steps against a shift of the lasting part."""
        unsolved = self.revised or replace(self.record, n_others=0, worth=None)
        system = self.tasks.materials.others(sheet, unsolved)
        x = system.zeros(shift.shape[1])
        system.field(x)[:] = shift
        if system.observed:
            _solve_pooled(system, system.zeros(shift.shape[1]), x, 1)
        return system.field(system.times(x))[-1]


def _solve_pooled(system: SpanSystem, right: Array, x: Array, n_free: int | None = None) -> Array:
    return system.solve(right, x, Tolerance(relative=_POOLED), n_free)


def _total(packets: Sequence[Packet], name: str) -> Array:
    return sum((packet.open()[name] for packet in packets), np.zeros(()))


def _accelerated(now: Mapping[str, Array], history: list[dict[str, Array]]) -> tuple[Array, Array]:
    """The step from the blend of all guesses with the least imbalance, and the move's energy."""
    moved, energies = now["lasting"] + now["step"], np.empty(now["step"].shape[1])
    for column in range(len(energies)):
        lasting, imbalance, step = (
            np.array([old[name][:, column] - own[:, column] for old in history]).reshape(
                -1, len(own)
            )
            for name, own in now.items()
        )
        own_imbalance, own_step = now["imbalance"][:, column], now["step"][:, column]
        products = imbalance @ step.T
        units = 1 / np.sqrt(np.maximum(products.diagonal(), 1e-300))
        scaled = products * np.outer(units, units)
        shares = -units * (np.linalg.pinv(scaled, 1e-10) @ (units * (step @ own_imbalance)))
        moved[:, column] += shares @ (lasting + step)
        change = moved[:, column] - now["lasting"][:, column]
        energies[column] = max(change @ own_imbalance, own_step @ own_imbalance)
    return moved, energies
