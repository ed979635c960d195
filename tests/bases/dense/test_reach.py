"""The spacing of knots."""

import numpy as np
import pytest

from dsspline.bases.dense.reach import knot_spacing
from dsspline.core.terms.cubic import Cubic, Periodic
from dsspline.core.terms.parametric import Factor
from dsspline.core.terms.radial import Sphere, ThinPlate


@pytest.mark.parametrize(
    ("term", "a", "b", "expected"),
    [
        (Cubic("a"), [0, 0, 0, 2, 5], [1, 2, 3, 4, 5], 2),
        (ThinPlate(("a", "b")), [0, 3, 6], [0, 4, 8], 5),
        (Periodic("a", period=24), [1, 23, 36], [0, 0, 0], 2),
        # A degree of a great circle is 111.195 km; -180 and 180 are one position.
        (Sphere("a", "b"), [179, 180, -180, -179], [0, 0, 0, 0], 111.195),
        (Cubic("a"), [1, 1], [0, 1], np.nan),
        (Factor("a"), [1, 2], [0, 1], np.nan),
    ],
)
def test_spacing_is_the_median_distance_to_the_nearest_distinct_knot(term, a, b, expected):
    knots = {"a": np.array(a, dtype=float), "b": np.array(b, dtype=float)}
    np.testing.assert_allclose(knot_spacing(term, knots), expected, rtol=1e-5)
