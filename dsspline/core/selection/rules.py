"""Rules for the number of knots."""

import math
from numbers import Real

from dsspline.errors import InputError


def default_knots(n: int) -> int:
    """⌈20 n^(2/9)⌉: the top of the range that Ma et al. (2015) advise."""
    # Rounding first keeps an exact power, such as n = 512, from being pushed up by one.
    return math.ceil(round(20 * n ** (2 / 9), 9))


def ma_knots(n: int, factor: float = 10) -> int:
    """The number of knots that Ma et al. (2015) use for `n` rows: factor × n^(2/9), rounded.

    They advise factors from 5 to 20. Meng et al. (2020) use 5.

    Examples
    --------
    >>> ma_knots(1600), ma_knots(5000, factor=5)
    (52, 33)
    """
    return _power_rule(n, factor, 2 / 9)


def meng_knots(n: int, factor: float = 10) -> int:
    """The number of space-filling knots in Meng et al. (2020): factor × n^(1/9), rounded.

    Examples
    --------
    >>> meng_knots(2**14)
    29
    """
    return _power_rule(n, factor, 1 / 9)


def _power_rule(n: int, factor: float, power: float) -> int:
    if not all(isinstance(value, Real) and 0 < value < math.inf for value in (n, factor)):
        raise InputError(f"n={n!r} and factor={factor!r} must both be positive numbers.")
    return max(1, min(round(factor * n**power), int(n)))
