import io
import sys

import numpy as np
import pytest
import xarray as xr

import dsspline

pyplot = pytest.importorskip("matplotlib.pyplot")
dates = pytest.importorskip("matplotlib.dates")

pytestmark = pytest.mark.filterwarnings("ignore::dsspline.DssplineWarning")

Z_95 = 1.959964


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    a, b, c, d, e, f = rng.uniform(size=(6, 600))
    kind = rng.choice(["land", "sea"], 600)
    columns = {"a": a, "b": b, "c": c, "d": d, "e": e, "f": f, "kind": kind}
    columns |= {
        "lon": (170 + 20 * a + 180) % 360 - 180,
        "lat": -40 + 15 * b,
        "time": np.datetime64("2020-03-01") + (c * 1e8).astype("timedelta64[s]"),
        "y": np.sin(5 * a) + 4 * (a - 0.5) * (b - 0.5) + (kind == "sea") + rng.normal(0, 0.1, 600),
    }
    dataset = xr.Dataset({name: ("row", values) for name, values in columns.items()})
    dataset.y.attrs["units"], dataset.a.attrs["units"] = "DU", "m"
    return dataset


@pytest.fixture(scope="module")
def anova(data):
    return dsspline.fit(data, "y", "cubic(a) * cubic(b) + cubic(a) * factor(kind)", knots=20)


@pytest.fixture(scope="module")
def pacific(data):
    return dsspline.fit(data, "y", "sphere(lon, lat)", knots=30)


def panels(figure):
    return {ax.get_title(): ax for ax in figure.axes}


def knots(ax):
    return [artist for artist in ax.get_children() if artist.get_gid() == "knots"]


def pixels(ax, names):
    """An image's values, and the points at which matplotlib places them."""
    image = ax.images[0].get_array().filled(np.nan)
    left, right, bottom, top = ax.images[0].get_extent()
    x = left + (right - left) * (np.arange(image.shape[1]) + 0.5) / image.shape[1]
    y = bottom + (top - bottom) * (np.arange(image.shape[0]) + 0.5) / image.shape[0]
    assert ax.images[0].origin == "lower"
    points = xr.DataArray(y[::7], dims="row"), xr.DataArray(x[::7], dims="column")
    return image[::7, ::7], dict(zip(names[::-1], points, strict=True))


def assert_maps_show(model, fit, error, names, held=None, terms=None):
    values, points = pixels(fit, names)
    expected = model.predict(points | (held or {}), terms=terms).transpose("row", "column")
    np.testing.assert_allclose(values, expected.y, atol=1e-8)
    np.testing.assert_allclose(pixels(error, names)[0], expected.y_se, atol=1e-8)


def assert_curve_shows(model, ax, name, row=0, held=None, terms=None):
    x, y = ax.lines[row].get_data()
    expected = model.predict({name: x} | (held or {}), terms=terms)
    np.testing.assert_allclose(y, expected.y, atol=1e-8)
    outline = ax.collections[row].get_paths()[0].vertices
    for place in (0, len(x) // 3, -1):
        ends = outline[outline[:, 0] == x[place], 1]
        margin = Z_95 * expected.y_se.values[place]
        assert [ends.min(), ends.max()] == pytest.approx([y[place] - margin, y[place] + margin])


def test_a_curve_has_its_band_knots_and_units(data):
    model = dsspline.fit(data, "y", "a", knots=12)
    (ax,) = model.plot().axes
    assert_curve_shows(model, ax, "a")
    np.testing.assert_array_equal(knots(ax)[0].get_xdata(), model.knots.a)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a (m)", "y (DU)")


def test_a_map_runs_across_the_dateline_with_its_knots_on_it(pacific):
    fit, error = pacific.plot().axes
    assert_maps_show(pacific, fit, error, ["lon", "lat"])
    assert fit.get_xlim() == pytest.approx((170, 190), abs=0.2)
    expected = np.c_[pacific.knots.lon % 360, pacific.knots.lat]
    np.testing.assert_allclose(knots(error)[0].get_offsets(), expected)
    assert fit.xaxis.get_major_formatter().format_ticks([175, 180, 185]) == [
        "175°E",
        "180°",
        "175°W",
    ]
    assert [ax.child_axes[0].get_ylabel() for ax in (fit, error)] == [
        "y (DU)",
        "standard error (DU)",
    ]


@pytest.mark.parametrize(
    ("region", "limits"),
    [((175, -175, -35, -30), (175, 185, -35, -30)), ("global", (-180, 180, -90, 90))],
)
def test_region_sets_the_maps_limits(pacific, region, limits):
    assert pacific.plot(region=region).axes[0].axis() == limits


def test_a_mesh_has_no_knots_and_is_blank_beyond_its_edge(data):
    model = dsspline.fit(data, "y", "mesh(a, b, spacing=0.1)")
    fit, error = model.plot(region=(0, 5, 0, 1)).axes
    assert_maps_show(model, fit, error, ["a", "b"])
    assert np.isnan(pixels(fit, ["a", "b"])[0][:, -1]).all()
    assert not knots(error)
    assert model.plot(region=(8, 9, 8, 9)).axes[0].images[0].get_array().mask.all()


def test_several_terms_give_each_effect_with_its_uncertainty(anova):
    found = panels(anova.plot())
    assert_curve_shows(anova, found["cubic(b)"], "b", terms="cubic(b)")
    name = "cubic(a):factor(kind)"
    assert [text.get_text() for text in found[name].get_legend().texts] == ["land", "sea"]
    assert_curve_shows(anova, found[name], "a", row=1, held={"kind": "sea"}, terms=name)
    name = "cubic(a):cubic(b)"
    assert_maps_show(anova, found[name], found["its standard error"], ["a", "b"], terms=name)

    offsets = anova.predict({"kind": ["land", "sea"]}, terms="factor(kind)")
    bars = np.array(found["factor(kind)"].collections[0].get_segments())[..., 1]
    expected = offsets.y.values[:, None] + np.outer(offsets.y_se, [-Z_95, Z_95])
    np.testing.assert_allclose(bars, expected)


def test_at_gives_the_whole_surface_at_each_value(anova):
    found = panels(anova.plot(at={"b": [0.2, 0.9], "kind": "sea"}))
    assert list(found) == ["at b = 0.2, kind = sea", "at b = 0.9, kind = sea"]
    assert_curve_shows(anova, found["at b = 0.9, kind = sea"], "a", held={"b": 0.9, "kind": "sea"})


def test_a_third_predictor_is_held_at_the_value_in_the_title(data):
    model = dsspline.fit(data, "y", "thinplate(a, b, c)", knots=20)
    fit, error = model.plot().axes
    held = float(fit.get_title().removeprefix("at c = "))
    assert held == pytest.approx(0.5, abs=0.1)
    assert_maps_show(model, fit, error, ["a", "b"], {"c": held})


def test_a_climatology_shows_one_year_and_a_dated_slice(data):
    formula = "sphere(lon, lat) * periodic(time, period='365.25D') + cubic(time)"
    model = dsspline.fit(data, "y", formula, knots=20)
    figure = model.plot()
    found = panels(figure)
    new_year = dates.date2num(np.datetime64("2020-01-01"))
    assert found["periodic(time)"].get_xlim() == (new_year, new_year + 365.25)
    span = dates.date2num([data.time.values.min(), data.time.values.max()])
    np.testing.assert_allclose(found["cubic(time)"].get_xlim(), span)
    fit, error = figure.axes[-2:]
    effect, day = fit.get_title().split("\nat time = ")
    assert_maps_show(model, fit, error, ["lon", "lat"], {"time": day}, effect)


def test_many_effects_are_cut_to_the_largest(data):
    figure = dsspline.fit(data, "y", list("cdefab"), knots=8).plot()
    assert len(figure.axes) <= 16
    assert "largest of 21 effects" in figure.get_suptitle()
    assert {"cubic(a)", "cubic(a):cubic(b)"} <= set(panels(figure))


@pytest.mark.parametrize(
    ("by", "group", "dim"), [("kind", "sea", "kind"), ("time.1YS", "2021-01-01", "time")]
)
def test_group_picks_one_fit(data, by, group, dim):
    model = dsspline.fit(data, "y", "a", by=by, knots=10)
    figure = model.plot(group=group)
    x, y = figure.axes[0].lines[0].get_data()
    np.testing.assert_allclose(y, model.predict({"a": x}).y.sel({dim: group}))
    assert f"{dim} = {group}" in figure.get_suptitle()
    with pytest.raises(dsspline.DssplineError, match="No group '1999-01-01' has a fit"):
        model.plot(group="1999-01-01")


def test_dollar_signs_stay_text(data):
    odd = data.rename(y=r"$\y$", a="$a^$", kind="$_$")
    odd["$_$"] = odd["$_$"].str.replace("sea", "$^^$")
    odd[r"$\y$"].attrs = {"units": "$/t or $"}
    figure = dsspline.fit(odd, r"$\y$", "cubic('$a^$') * factor('$_$')", knots=10).plot()
    drawing = io.StringIO()
    with pyplot.rc_context({"svg.fonttype": "none"}):
        figure.savefig(drawing, format="svg")
    for text in (r"Effects on $\y$,", ">$a^$ (m)<", ">$^^$<", ">$_$<", ">effect ($/t or $)<"):
        assert text in drawing.getvalue()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": {"lon": 0, "lat": 0}}, "nothing to draw"),
        ({"at": {"lon": range(17)}}, "17 slices"),
        ({"at": {"lat": np.nan}}, "missing or impossible"),
        ({"at": {"lat": 95}}, "missing or impossible"),
        ({"at": {"height": 1}}, "predictors are lon, lat"),
        ({"region": (0, 1, 2)}, "not understood"),
        ({"group": "sea"}, "this model has none"),
    ],
)
def test_bad_arguments_are_refused_before_a_figure_opens(pacific, options, message):
    with pytest.raises(dsspline.DssplineError, match=message):
        pacific.plot(**options)
    assert not pyplot.get_fignums()


def test_without_matplotlib_the_error_names_the_extra(pacific, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(dsspline.DssplineError, match=r"pip install 'dsspline\[plot\]'"):
        pacific.plot()
