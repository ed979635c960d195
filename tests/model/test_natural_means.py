"""A transformed response in the data's units, against fits of columns transformed by hand."""

import numpy as np
import pandas as pd
import pytest
import step_reference
import xarray as xr
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import dsspline
from dsspline.errors import DssplineWarning, InputError
from dsspline.io.decode.transforms import TRANSFORMS

X = np.linspace(0, 1, 400)
AT = {"x": np.array([0.1, 0.5, 0.9])}
PAIRS = {
    "log": (np.log, np.exp),
    "sqrt": (np.sqrt, np.square),
    "logit": (special.logit, special.expit),
}


def rows(name, seed=0, noise=0.3):
    scaled = 2.5 + np.sin(6 * X) + np.random.default_rng(seed).normal(0, noise, len(X))
    return xr.Dataset({"x": ("row", X), "y": ("row", PAIRS[name][1](scaled), {"units": "mm"})})


def fit(data, **options):
    return dsspline.fit(data, "y", "x", knots=12, **options)


@pytest.mark.parametrize("name", PAIRS)
def test_results_come_back_in_the_datas_units(name, tmp_path):
    (forward, inverse), data = PAIRS[name], rows(name)
    fit(data, transform=name).save(tmp_path / "model.ss")
    model, plain = dsspline.load(tmp_path / "model.ss"), fit(data.assign(y=forward(data.y)))
    found, scaled = model.predict(AT, noise=True), plain.predict(AT, noise=True)
    assert_allclose(found.y, inverse(scaled.y))
    band = stats.norm.interval(0.95, scaled.y, scaled.y_se)
    assert_allclose([found.y_lower, found.y_upper], inverse(band))
    draws = model.sample(AT, 4_000).y
    assert_allclose(found.y_se, draws.std("draw"), rtol=0.05)
    assert_allclose(draws[:5], inverse(plain.sample(AT, 4_000).y[:5]))
    new = inverse(stats.norm.interval(0.6827, scaled.y, scaled.y_noise))
    assert_allclose(found.y_noise, np.diff(new, axis=0)[0] / 2, rtol=1e-3)
    assert {found[own].units for own in found} == {"mm"}
    assert list(model.predict(AT, se=False)) == ["y"]
    part = model.predict(AT, terms="cubic(x)")
    assert_allclose(part.y, plain.predict(AT, terms="cubic(x)").y)
    assert "units" not in part.y.attrs and "y_lower" not in part


def test_a_map_its_bins_its_scores_and_its_picture_are_in_those_units_too():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    model = fit(data := rows("log"), transform="log")
    cells = model.grid(0.5, (0, 1), data=data)
    assert cells.y_lower.chunks and (cells.y_lower < cells.y).all()
    assert_allclose(cells.y_binned, data.y.values.reshape(2, -1).mean(axis=1))
    scores = model.validate(data, None)
    assert scores.mae == pytest.approx(float(abs(model.predict(data).y - data.y).mean()))
    assert 0.92 < scores.coverage < 0.98
    axes = model.plot().axes[0]
    curve = model.predict({"x": axes.lines[0].get_xdata()})
    assert_allclose(axes.lines[0].get_ydata(), curve.y)
    heights = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([heights.min(), heights.max()], [curve.y_lower.min(), curve.y_upper.max()])
    pyplot.close("all")


@pytest.mark.parametrize("name", PAIRS)
def test_an_expected_value_and_its_slope_are_their_integrals(name):
    transform = TRANSFORMS[name]

    def mean(centre):
        density = stats.norm(centre, 0.7).pdf
        inverse = (lambda v: max(v, 0) ** 2) if name == "sqrt" else PAIRS[name][1]
        return integrate.quad(lambda v: inverse(v) * density(v), -10, 15, points=[0])[0]

    expected = mean(0.5), (mean(0.501) - mean(0.499)) / 0.002
    found = transform.expected(np.array([0.5]), np.array([0.49]), np.zeros(1))
    assert_allclose(np.ravel(found), expected, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::dsspline.DssplineWarning")
def test_the_noise_of_rain_counts_where_it_rains():
    x = np.linspace(0, 1, 4_000)
    y = (x > 0.7) * np.random.default_rng(0).gamma(1, 5, len(x))
    model = dsspline.fit({"x": x, "y": y}, "y", "x", knots=40, transform="sqrt")
    assert model.mean((0, 0.6)).y < 0.1 * model.sigma2
    assert model.mean((0.75, 1)).y == pytest.approx(y[x > 0.75].mean(), rel=0.05)
    assert model.mean((0, 1)).y == pytest.approx(y.mean(), rel=0.02)


def test_the_offsets_of_a_random_term_count_in_a_mean():
    rng, orbit = np.random.default_rng(0), np.arange(len(X)) % 100
    y = np.exp(rng.normal(0, 1, 100)[orbit] + rng.normal(0, 0.2, len(X)))
    data, formula = {"x": X, "orbit": orbit, "y": y}, "cubic(x) + random(orbit)"
    found = dsspline.fit(data, "y", formula, knots=8, transform="log").mean((0, 1))
    assert found.y_lower < np.exp((1 + 0.2**2) / 2) < found.y_upper < 1.7 * found.y_lower


def test_the_band_of_a_mean_holds_the_mean_of_the_quantity_itself():
    truth = integrate.quad(lambda x: np.exp(2.5 + np.sin(6 * x) + 0.5**2 / 2), 0, 1)[0]
    means = [fit(rows("log", seed, 0.5), transform="log").mean((0, 1)) for seed in range(100)]
    found = xr.concat(means, "seed")
    # Leaving out the noise would put it 4 standard errors too low.
    z = (found.y - truth) / found.y_se
    assert abs(z.mean()) < 0.5 and 0.7 < z.std() < 1.35
    assert 0.9 <= ((found.y_lower < truth) & (truth < found.y_upper)).mean() <= 0.99


def test_the_scale_of_sigma_does_not_move_a_mean():
    first, second = (fit(rows("log"), transform="log", sigma=s).mean() for s in ("0.3", "30"))
    assert_allclose(first.to_array(), second.to_array(), rtol=1e-4)


def test_means_through_time_agree_with_joint_draws():
    data = step_reference.cloudy_days(np.arange(4))
    model = step_reference.daily(data | {"v": np.exp(data["v"])}, spacing=2.0, transform="log")
    draws = model.sample(model.grid(0.5, box := (1, 9, 1, 9)).coords, 400).v.mean(["x", "y"])
    draws *= np.exp(model.sigma2 / 2)
    for found, own in [
        (model.mean(box), draws),
        (model.mean(box, time=(None, None)), draws.mean("time")),
    ]:
        assert (abs(found.v - own.mean("draw")) < 0.3 * found.v_se).all()
        assert_allclose(found.v_se, own.std("draw"), rtol=0.2)


def test_a_mean_that_rests_on_uncertain_places_says_so():
    with pytest.warns(DssplineWarning) as caught:
        fit(rows("log"), transform="log").mean((0, 2))
    assert any("a high value cannot be ruled out" in str(own.message) for own in caught)


@pytest.mark.parametrize(
    ("name", "bad", "message"),
    [
        ("log", 0.0, r"'y' is not above 0 in 3 rows of .* transform='sqrt'.*where='y > 0'"),
        ("sqrt", -0.1, r"'y' is below 0 in 3 rows .*'maximum\(y, 0\)'"),
        ("logit", 1.0, "'y' is not between 0 and 1 in 3 rows"),
    ],
)
def test_rows_outside_the_domain_are_an_error_unless_they_are_filtered_out(name, bad, message):
    good = rows(name).to_dataframe()
    table = pd.concat([good, good[:3].assign(y=bad)])
    for attempt in (
        lambda: fit(table, transform=name),
        lambda: fit(table[-3:], transform=name),
        lambda: fit(good, transform=name).update(table[-3:]),
    ):
        with pytest.raises(InputError, match=message):
            attempt()
    assert fit(table, transform=name, where=f"y != {bad}").n_obs == len(good)


def test_an_unknown_transform_is_refused():
    with pytest.raises(InputError, match="Give 'log', 'sqrt' or 'logit'"):
        fit(rows("log"), transform=np.log)
