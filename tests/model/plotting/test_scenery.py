"""What maps show besides their values: coasts, masks, observations and extrapolation."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dsspline

pyplot = pytest.importorskip("matplotlib.pyplot")

pytestmark = pytest.mark.filterwarnings("ignore::dsspline.DssplineWarning")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def rows():
    """Two days over the western Mediterranean. The second has nothing east of Greenwich."""
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform([-6, 34], [6, 42], (3000, 2)).T
    day = ((np.arange(3000) % 2 == 1) & (lon < 0)).astype("timedelta64[D]")
    v = np.exp(np.sin(lon / 2) + rng.normal(0, 0.1, 3000))
    time = np.datetime64("2020-01-01", "ns") + day
    return pd.DataFrame({"lon": lon % 360, "lat": lat, "time": time, "v": v})


def drawn(ax, gid):
    (artist,) = (own for own in ax.get_children() if own.get_gid() == gid)
    return artist


def covers(ax, gid, places):
    """By the parity of the rings, since Matplotlib's own test ignores holes."""
    path = drawn(ax, gid).get_path()
    counts = sum(type(path)(ring).contains_points(places) for ring in path.to_polygons())
    return (counts % 2 == 1).tolist()


def test_a_masked_map_of_one_day_with_its_observations(rows):
    model = dsspline.fit(
        rows, "v", ["lon", "lat"], resolution="80km", by="time.1D", transform="log"
    )
    figure = model.plot(group="2020-01-02", mask="sea", data=rows)
    fit, error, observed = figure.axes
    assert [ax.get_title() for ax in figure.axes] == ["fit", "its standard error", "observations"]
    madrid, alboran, off_algiers = (-3.7, 40.4), (-3.5, 36.0), (4.0, 38.0)
    for ax, gid in [(fit, "coast"), (error, "mask"), (observed, "land")]:
        assert covers(ax, gid, [madrid, alboran]) == [True, False]
    assert covers(fit, "extrapolation", [alboran, off_algiers]) == [False, True]
    assert figure.legends[0].texts[0].get_text().startswith("extrapolation: over ")

    dots = drawn(observed, "observations")
    shown = rows.set_index("lat").loc[dots.get_offsets()[:, 1].data]
    assert (shown.time == "2020-01-02").all() and 100 < len(shown) < 400
    np.testing.assert_allclose(dots.get_array(), shown.v)
    np.testing.assert_allclose(dots.get_offsets()[:, 0], shown.lon - 360)
    assert dots.norm is fit.images[0].norm
    figure.savefig(io.BytesIO(), dpi=30)


def test_without_data_a_step_shows_where_its_own_rows_lie(rows):
    model = dsspline.fit(rows, "v", ["lon", "lat"], resolution="150km", time_step="1D")
    fit, error = model.plot(at={"time": "2020-01-02"}).axes
    assert drawn(error, "places").get_offsets()[:, 0].max() == pytest.approx(-0.1, abs=0.1)
    assert covers(fit, "extrapolation", [(-3, 38), (5.5, 38)]) == [False, True]


def test_the_pixels_of_an_image_get_an_outline_in_place_of_dots():
    x, y = np.mgrid[:100, :80].reshape(2, -1)[:, np.hypot(*np.mgrid[-50:50, -40:40]).ravel() > 20]
    rows = xr.Dataset({"x": ("n", x), "y": ("n", y), "v": ("n", np.sin(x / 9), {"units": "m s-1"})})
    fit, error = dsspline.fit(rows, "v", ["x", "y"], resolution=1.0).plot().axes
    assert covers(error, "places", [(15, 40), (50, 40)]) == [True, False]
    assert fit.child_axes[0].get_ylabel() == "v (m s⁻¹)"


def test_a_curve_shows_the_rows_near_its_slice_and_stops_at_a_mask(rows):
    model = dsspline.fit(rows, "v", ["lon", "lat"], knots=20)
    (ax,) = model.plot(at={"lat": 37.5}, data=rows).axes
    near = rows[abs(rows.lat - 37.5) <= 0.02 * np.ptp(rows.lat)]
    np.testing.assert_allclose(
        np.sort(drawn(ax, "observations").get_offsets()[:, 1]), np.sort(near.v)
    )
    lon, v = model.plot(at={"lat": 37.5}, mask="sea").axes[0].lines[0].get_data()
    assert np.isnan(v[lon < -2]).all() and np.isfinite(v[lon > -1]).all()
    with pytest.raises(dsspline.DssplineError, match="Nothing in this picture lies within the sea"):
        model.plot(region=(-5, -3, 39, 41), mask="sea")


@pytest.mark.parametrize("sign", [1, -1])
def test_a_polar_map_puts_a_peak_where_its_longitude_and_latitude_are_drawn(sign):
    lon, lat = np.random.default_rng(0).uniform([-180, 60], [180, 90], (600, 2)).T
    x, y = (90 - lat) * [np.cos(np.radians(lon)), np.sin(np.radians(lon))]
    rows = pd.DataFrame({"lon": lon, "lat": sign * lat, "v": -(np.hypot(x, y - 15) ** 2)})
    model = dsspline.fit(rows, "v", knots=40)
    ax = model.plot().axes[0]
    image = ax.images[0].get_array()
    peak = np.unravel_index(image.argmax(), image.shape)[::-1] / (np.array(image.shape) - 1)
    place = (ax.transData - ax.transAxes).transform([(90, sign * 75)])[0]
    np.testing.assert_allclose(place, peak, atol=0.02)
    assert place == pytest.approx([0.75, 0.5], abs=0.01)
    assert model.plot(region=(-180, 180, 60, 90)).axes[0].axis() == (-180, 180, 60, 90)
