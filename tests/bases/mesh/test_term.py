import pytest

from dsspline.bases.mesh.term import Mesh
from dsspline.errors import InputError


@pytest.mark.parametrize(
    ("spacing", "km"),
    [("50km", 50), (" 2.5 KM ", 2.5), ("500m", 0.5), ("1e3m", 1), ("1deg", 111.195), (".5°", 55.6)],
)
def test_a_distance_means_the_sphere(spacing, km):
    term = Mesh("lon", "lat", spacing=spacing)
    assert term.spherical
    assert term.step == pytest.approx(km, rel=1e-4)


def test_a_number_means_a_plane():
    term = Mesh("a", "b", spacing=2)
    assert not term.spherical
    assert str(term) == "mesh(a, b, spacing=2.0)"


@pytest.mark.parametrize(
    "spacing", ["50", "50 miles", "0km", "-5km", "1e999km", "", 0, -1, float("nan"), True, None]
)
def test_other_spacings_are_refused(spacing):
    with pytest.raises(InputError, match="'50km'"):
        Mesh("lon", "lat", spacing=spacing)
