"""Expressions as the response, the weights and the predictors, against columns made with NumPy."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dsspline
from dsspline.errors import DssplineWarning, InputError
from dsspline.io.decode import filters

RNG = np.random.default_rng(0)
DEPTH = np.geomspace(1, 1_000, 300)
TABLE = pd.DataFrame(
    {
        "depth": DEPTH,
        "t": 20 - 2 * np.log(DEPTH) + RNG.normal(0, 0.2, 300),
        "bias": RNG.uniform(0.1, 0.3, 300),
        "angle": RNG.uniform(0, 360, 300),
    }
)
AT = np.array([2.0, 30.0, 700.0])


def fit(data, y, x="depth", **options):
    return dsspline.fit(data, y, x, **{"knots": 10, "smoothing": 1e-3} | options)


def write_granules(folder, units=("K", "K")):
    for place, part in enumerate((TABLE[::2], TABLE[1::2])):
        data = xr.Dataset({name: ("row", part[name].values) for name in part})
        data.t.attrs["units"], data.bias.attrs["units"] = "kelvin", units[place]
        data.to_netcdf(folder / f"{place}.nc", group="PRODUCT")
    return folder


@pytest.fixture(scope="module")
def model():
    return fit(TABLE, "t - bias", "cubic(log(depth))", sigma="2 * sqrt(bias)", name="v")


@pytest.mark.filterwarnings("ignore::dsspline.DssplineWarning")
@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("t * sin(radians(angle))", TABLE.t * np.sin(TABLE.angle * np.pi / 180)),
        ("hypot(t, 3) / exp(bias)", (TABLE.t**2 + 9) ** 0.5 / np.e**TABLE.bias),
        ("maximum(t, 10.5)", TABLE.t.clip(10.5)),
        ("t > 12 and angle < 300", 1.0 * ((TABLE.t > 12) & (TABLE.angle < 300))),
        ("t/bias", TABLE.t / TABLE.bias),
    ],
)
def test_a_response_is_its_expression(text, column):
    found, expected = fit(TABLE, text, name="v"), fit(TABLE.assign(v=column), "v")
    assert_allclose(found.predict(AT).to_array(), expected.predict(AT).to_array(), atol=1e-8)


def test_sigma_and_a_predictor_are_theirs_in_an_update_and_a_saved_model(model, tmp_path):
    made = {"v": TABLE.t - TABLE.bias, "x": np.log(DEPTH), "s": 2 * TABLE.bias**0.5}
    expected = fit(pd.DataFrame(made), "v", "x", sigma="s").predict(np.log(AT)).to_array()
    options = {"sigma": "2 * sqrt(bias)", "name": "v", "knots": model.knots}
    half = fit(TABLE[::2], "t - bias", "cubic(log(depth))", **options)
    half.save(tmp_path / "half.ss")
    for own in (model, dsspline.load(tmp_path / "half.ss").update(TABLE[1::2])):
        assert_allclose(own.predict({"depth": AT}).to_array(), expected, rtol=1e-7)


def test_points_give_a_predictor_or_its_inputs(model):
    found = model.predict({"depth": AT})
    assert found.depth.values.tolist() == AT.tolist()
    assert_allclose(found.log_depth, np.log(AT))
    lazy = model.predict(xr.Dataset({"depth": ("place", AT)}).chunk(2))
    assert lazy.v.chunks
    for other in (lazy, model.predict(AT), model.predict({"log_depth": np.log(AT)})):
        assert_allclose(other.v, found.v)
    assert np.isnan(model.predict({"depth": [-1.0, np.nan]}).v).all()
    with pytest.raises(InputError, match="lack the predictor 'depth'"):
        model.predict({"height": AT})


def test_a_slice_may_be_given_by_the_inputs_and_a_region_only_by_the_predictor():
    model = fit(TABLE, "t", "cubic(angle) + cubic(-log10(depth))")
    cells = model.grid({"angle": 90}, {"angle": (0, 360)}, at={"depth": [10, 100]})
    assert cells.depth.values.tolist() == [10, 100]
    assert_allclose(cells.t[1], model.predict({"angle": cells.angle, "depth": 100}).t)
    cells = model.grid(0.5, {"minus_log10_depth": (-2, -1)}, at={"angle": 0})
    assert cells.minus_log10_depth.values.tolist() == [-1.75, -1.25]
    with pytest.raises(InputError, match=r"the predictors are angle, -log10\(depth\)"):
        model.mean({"depth": (10, 100)}, at={"angle": 0})


@pytest.mark.filterwarnings("ignore::dsspline.DssplineWarning")
def test_a_predictor_that_follows_from_others_is_computed_in_maps_means_and_pictures():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    table = TABLE.assign(v=TABLE.angle**2 * TABLE.bias)
    model, at = fit(table, "v", "cubic(angle) + linear(angle**2 * bias)"), {"bias": 0.2}
    cells = model.grid(90, (0, 360), at=at)
    assert_allclose(cells.v, 0.2 * cells.angle**2, rtol=1e-5)
    assert model.mean((0, 300), at=at).v == pytest.approx(0.2 * 300**2 / 3, rel=1e-5)
    angles, heights = model.plot(at=at).axes[0].lines[0].get_data()
    assert_allclose(heights, 0.2 * angles**2, atol=0.01)
    pyplot.close("all")
    with pytest.raises(InputError, match="also depends on bias, through angle"):
        model.grid(90)


@pytest.mark.parametrize("name", ["PRODUCT/time", "obs-time"])
def test_a_period_of_a_name_that_looks_like_arithmetic_is_a_period(name):
    table = TABLE.assign(**{name: pd.date_range("2020-01-01", periods=300, freq="4h")})
    assert fit(table, "t", "angle", by=f"{name}.month").score.size == 2


def test_a_variable_of_that_very_name_comes_first():
    model = fit(TABLE.assign(**{"t - bias": 5.0 + DEPTH}), "t - bias")
    assert_allclose(model.predict(AT)["t - bias"], 5 + AT)


def test_rows_are_counted_under_the_input_that_they_lack_or_as_undefined():
    table = TABLE.assign(bias=TABLE.bias.mask(TABLE.index < 5), t=TABLE.t.mask(DEPTH > 990, -1))
    with pytest.warns(DssplineWarning, match=r"log\(t\) / bias is not a finite number \(1 row"):
        model = fit(table, "log(t) / bias")
    assert model.dropped == {"bias is missing": 5, "log(t) / bias is not a finite number": 1}


@pytest.mark.parametrize("where", ["log(angle - 100) > 0", "not log(angle - 100) <= 0"])
def test_a_filter_keeps_no_row_outside_a_functions_domain(where):
    model = fit(TABLE, "t", where=where)
    assert model.n_obs == (TABLE.angle > 101).sum() == 300 - model.dropped["rejected by the filter"]


@pytest.mark.filterwarnings("ignore::dsspline.DssplineWarning")
@pytest.mark.parametrize(
    ("text", "name", "units"),
    [
        ("`PRODUCT/t` - bias", "t_minus_bias", "kelvin"),
        ("t * cos(angle)", "t_times_cos_angle", "kelvin"),
        ("t - 273.15", "t_minus_273_15", None),
        ("2 * t", "value_2_times_t", None),
    ],
)
def test_a_result_has_a_plain_name_and_only_certain_units(tmp_path, text, name, units):
    found = fit(write_granules(tmp_path), text).predict(AT)
    assert found[name].attrs.get("units") == units and found[name].attrs["long_name"] == text


def test_an_input_whose_units_differ_between_files_is_refused(tmp_path):
    with pytest.raises(InputError, match="The units of 'bias' differ"):
        fit(write_granules(tmp_path, ("K", "mK")), "t - bias")


@pytest.mark.parametrize("kind", ["granules", "table"])
def test_a_cpu_that_rounds_a_function_otherwise_sees_the_same_files(tmp_path, kind):
    TABLE.to_parquet(tmp_path / "rows.parquet")
    data = write_granules(tmp_path) if kind == "granules" else tmp_path / "rows.parquet"
    rng = np.random.default_rng(0)
    wobbly = mock.Mock(nin=1, side_effect=lambda x: np.log(x) * (1 + 1e-15 * rng.normal()))
    with mock.patch.dict(filters._FUNCTIONS, log=wobbly):
        model = fit(data, "log(t)", "cubic(log(depth))")
        assert model.n_obs == 300 and wobbly.call_count > 4
        for path in tmp_path.iterdir():
            path.touch()
        assert model.update(data).n_obs == 300


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ("t - bais", {}, "no variable 'bais'. Did you mean 'bias'"),
        ("PRODUCT/tt", {}, "no variable 'PRODUCT/tt'"),
        ("ln(t)", {}, r"The expression 'ln\(t\)' holds .* log, log10"),
        ("log(t, 10)", {}, r"gives log\(\) 2 values, and it takes 1"),
        ("t.__class__ + 1", {}, "is not a name, a number"),
        ("t + open('x')", {}, "is not a name, a number"),
        ("1 + 1", {}, "uses no variable"),
        ("t", {"x": "depth + angle"}, "would be one predictor"),
        ("t", {"x": "log(depth) + log(angle)"}, "would be one predictor"),
        ("t", {"name": "a/b"}, "cannot name a variable"),
        ("t", {"name": "depth"}, "is that of a predictor"),
        ("t", {"name": "bias", "by": "bias"}, "or of by="),
    ],
)
def test_a_mistake_is_named(y, options, message):
    with pytest.raises(InputError, match=message):
        fit(TABLE, y, **options)
