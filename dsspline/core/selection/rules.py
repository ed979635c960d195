"""Rules for the number of knots."""

import math


def default_knots(n: int) -> int:
    """⌈20 n^(2/9)⌉: the top of the range that Ma et al. (2015) advise."""
    # Rounding first keeps an exact power, such as n = 512, from being pushed up by one.
    return math.ceil(round(20 * n ** (2 / 9), 9))
