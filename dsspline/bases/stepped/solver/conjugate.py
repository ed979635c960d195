"""Preconditioned conjugate gradients, for several right sides at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dsspline.core.compiled import compiled
from dsspline.core.rows import Array
from dsspline.errors import InputError

MOST_ITERATIONS = 500
# The rows that tell how far a step has moved.
_EVERY = 7


class UnconvergedError(InputError):
    """An iteration does not reach its solution."""

    @staticmethod
    def after(count: int) -> UnconvergedError:
        """The error after so many rounds."""
        return UnconvergedError(
            f"The maps through time did not converge in {count:,} iterations, so no model is "
            "given. Use a wider spacing or a longer time step, or give the new part a larger size "
            "with theta={'new': ...}."
        )


@dataclass(frozen=True)
class Tolerance:
    """When a solution x is near enough, given its error e.

    Attributes
    ----------
    energies : the most eᵀHe for each column. Its root bounds every error, in standard errors.
    relative : the most eᵀHe, as a share of xᵀHx, for a solve that starts from zero.
    share : the most |e| / |x| over the columns, as an RMS over the rows. The slowest modes hold
        much of a draw's variance and little of its energy.
    """

    energies: Array | float = 0.0
    relative: float = 0.0
    share: float = np.inf


def converge(
    multiply: Callable[[Array, Array], None],
    precondition: Callable[[Array, Array], None],
    x: Array,
    residual: Array,
    tolerance: Tolerance,
) -> None:
    """Move x (unknowns, columns) to the solution, given its residual. Both are overwritten."""
    direction, work = np.empty_like(x), np.empty_like(x)
    precondition(residual, direction)
    product, rates, gained = _dots(residual, direction), [0.0], 0.0
    for _ in range(MOST_ITERATIONS):
        multiply(direction, work)
        lengths = _ratio(product, _dots(direction, work))
        moved = _advance(x, residual, direction, work, lengths)
        precondition(residual, work)
        before, product = product, _dots(residual, work)
        gained += lengths * before
        if not np.isfinite(product).all() or lengths.min() < 0:
            break
        # What is left is taken as a geometric series, at the slowest of the last few rates.
        rates.append(float(_ratio(product, before).max()))
        rate = min(max(rates[-3:]), 0.95)
        left, allowed = lengths * product / (1 - rate), tolerance.relative * gained
        has_stopped = moved * rate <= (tolerance.share * (1 - rate**0.5)) ** 2
        if (has_stopped and (left <= tolerance.energies + allowed).all()) or not product.any():
            return
        _redirect(direction, work, _ratio(product, before))
    raise UnconvergedError.after(len(rates) - 1)


def _ratio(above: Array, below: Array) -> Array:
    return np.divide(above, below, out=np.zeros_like(above), where=below != 0)


@compiled
def _dots(first: Array, second: Array) -> Array:
    totals = np.zeros(first.shape[1])
    for row in range(len(first)):
        for column in range(len(totals)):
            totals[column] += first[row, column] * second[row, column]
    return totals


@compiled
def _advance(x: Array, residual: Array, direction: Array, product: Array, lengths: Array) -> float:
    """Take a step. Gives the mean over the rows of its squares, as a share of those of x."""
    total, count = 0.0, 0
    for row in range(len(x)):
        for column in range(len(lengths)):
            x[row, column] += lengths[column] * direction[row, column]
            residual[row, column] -= lengths[column] * product[row, column]
        if row % _EVERY == 0:
            moved = size = 0.0
            for column in range(len(lengths)):
                moved += (lengths[column] * direction[row, column]) ** 2
                size += x[row, column] ** 2
            if size > 0:
                total, count = total + moved / size, count + 1
    return total / max(count, 1)


@compiled
def _redirect(direction: Array, preconditioned: Array, kept: Array) -> None:
    for row in range(len(direction)):
        for column in range(len(kept)):
            direction[row, column] = (
                preconditioned[row, column] + kept[column] * direction[row, column]
            )
