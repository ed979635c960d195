"""Each error names its cause and a remedy."""

import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from references import on_globe

import dsspline

ROWS = on_globe(200)
LINE = np.linspace(0, 50, 200)


@pytest.mark.parametrize(
    ("change", "x", "message"),
    [
        ({"v": np.full(200, np.nan)}, None, "(?i)no usable rows"),
        ({"lon": np.full(200, 5.0), "lat": np.full(200, 6.0)}, None, "one position.*add data"),
        ({"lat": np.full(200, 90.0)}, None, "one position"),
        ({"z": np.ones(200)}, "cubic(lon) + cubic(z)", "one position in 'z'"),
        ({"a": LINE, "b": 1 - 2 * LINE}, "thinplate(a, b)", "collinear.*cubic"),
        ({"lat": np.zeros(200)}, None, "collinear.*circle"),
        ({"lon": np.full(200, 33.3), "lat": LINE}, None, "collinear.*circle"),
        ({"a": LINE, "b": 1 - 2 * LINE}, "cubic(a) + linear(b)", "collinear.*Leave"),
        ({}, ["lon", "height"], "height.*lat"),
        ({"site": np.array(["a", "b"] * 100)}, "site", "'site'.*holds text.*factor"),
        ({"v": np.array(["a", "b"] * 100)}, None, "'v'.*text"),
        ({}, "sphere(lat, lon)", r"swapped.*sphere\(lon, lat\)"),
        ({"lon": ROWS["lat"], "lat": ROWS["lon"]}, None, "swapped"),
        ({}, ["lon", "v"], "both the response and a predictor"),
        ({}, ["lon", "lon"], "twice"),
        ({}, np.zeros(3), "names of variables"),
        ({}, "linear(lon)", "nothing to smooth"),
        ({}, "cubic(lon) * random(lat)", "only be added"),
        ({}, "cubic(lon) + cubic(lon, domain=(0, 1))", "different options"),
        ({}, "periodic(lon, period='1D')", "does not hold times"),
    ],
)
def test_data_that_cannot_be_fitted(change, x, message):
    with pytest.raises(dsspline.DssplineError, match=message):
        dsspline.fit(ROWS | change, "v", x)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"knots": 0}, "whole number"),
        ({"knots": 2.5}, "whole number"),
        ({"knots": "many"}, "'auto'"),
        ({"knots": 3}, "more than 4 knots"),
        ({"knots": {"lon": [1, 2]}}, "lack the predictor 'lat'"),
        ({"knots": {"lon": [1, 2], "lat": [3, 400]}}, "1 of the 2 knots"),
        ({"knot": 3}, "Did you mean knots"),
        ({"smoothing": -1}, "positive number"),
        ({"smoothing": "aic"}, "'gcv', 'reml'"),
        ({"theta": {"a": 1}}, r"sphere\(lon, lat\)"),
        ({"weights": "v", "sigma": "v"}, "only one"),
        ({"weights": np.ones(200)}, "give their name"),
        ({"method": "fast"}, "'exact' or 'condensed'"),
        ({"seed": -1}, "whole number"),
        ({"resolution": "500km", "knots": 30}, "Leave out knots"),
    ],
)
def test_options_that_make_no_sense(options, message):
    with pytest.raises(dsspline.DssplineError, match=message):
        dsspline.fit(ROWS, "v", **options)


def test_too_many_knots_are_refused_before_any_data_are_read():
    def unreadable(block):
        raise AssertionError("a chunk was read")

    column = da.zeros(10**8, chunks=10**6).map_blocks(unreadable, meta=np.empty(0))
    data = xr.Dataset(dict.fromkeys(["lon", "lat", "v"], ("row", column)))
    with pytest.raises(dsspline.DssplineError, match=r"GB of memory.*at most knots=\d+"):
        data.ss.fit("v", knots=500_000)


def test_more_knots_than_positions_gives_each_position_once():
    repeated = {name: np.tile(values[:25], 4) for name, values in ROWS.items()}
    assert dsspline.fit(repeated | {"v": ROWS["v"][:100]}, "v", knots=90).n_knots == 25


def test_importing_the_package_loads_nothing_slow():
    code = (
        "import sys, xarray; before = set(sys.modules); import dsspline; xarray.Dataset().ss;"
        "print({name.split('.')[0] for name in set(sys.modules) - before})"
    )
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert result.stdout.strip() == "{'dsspline'}"


def test_a_valid_range_from_before_an_edit_loses_no_rows_silently():
    data = xr.Dataset({name: ("row", values) for name, values in ROWS.items()})
    data["lon"] = (data.lon % 360).assign_attrs(valid_range=[-180.0, 180.0])
    assert data.ss.fit("v").n_obs == 200
    data["v"] = data.v.assign_attrs(valid_max=285.0)
    with pytest.warns(dsspline.DssplineWarning, match="outside its valid range.*converted"):
        data.ss.fit("v")


@pytest.mark.parametrize(
    ("options", "message"),
    [({"resolution": 30}, "on a plane.*'30deg'"), ({"by": "time.month"}, "does not pool")],
)
def test_options_that_are_easily_misread_get_a_warning(options, message):
    time = np.datetime64("2020-01-01") + np.arange(1000) // 2
    with pytest.warns(dsspline.DssplineWarning, match=message):
        dsspline.fit(on_globe(1000) | {"time": time}, "v", **options)
