"""Local strengths, and the spacing of resolution="auto", on fields whose truth is known."""

import numpy as np
import pytest
from tile_reference import waves

import dsspline
from dsspline.bases.tiles import solving
from dsspline.bases.tiles.roughness.local import with_shifts

RNG = np.random.default_rng(0)
X, Y = RNG.uniform(0, [200, 80], (16_000, 2)).T
NOISE = RNG.normal(size=len(X))
HOLES = np.hypot(X % 20 - 10, Y % 20 - 10) < 5


def fit(v, keep=~HOLES, **options):
    rows = {"x": X[keep], "y": Y[keep], "v": v[keep]}
    return dsspline.fit(rows, "v", ["x", "y"], **{"resolution": "auto"} | options)


def covered(model, v, chosen):
    found = model.predict({"x": X[chosen], "y": Y[chosen]}, noise=True)
    return float((abs(found.v - v[chosen]) < 1.96 * np.hypot(found.v_se, found.v_noise)).mean())


@pytest.mark.filterwarnings("ignore:.*are outliers")
def test_bands_hold_where_the_field_is_calm_and_where_it_is_rough():
    size = np.interp(X, [90, 110], [0.2, 3.0])
    v = size * (waves(2 * X, 2 * Y) + 0.1 * NOISE)
    local, even = fit(v), fit(v, local=False)
    calm, rough = HOLES & (X < 70), HOLES & (X > 130)
    # Each side has 14 holes, whose rows err together, so chance alone gives about ±0.03.
    assert 0.88 < covered(local, v, calm) < 0.99 and 0.88 < covered(local, v, rough) < 0.99
    assert covered(even, v, calm) > 0.999 and covered(even, v, rough) < 0.88
    assert "vary from place to place" in repr(local) and "vary" not in repr(even)


def test_the_noise_follows_its_truth_on_a_mesh_of_any_spacing():
    model = fit(
        waves(X / 2, Y / 2) + np.where(X < 100, 0.1, 0.8) * NOISE, resolution=2.0, local=True
    )
    found = model.predict({"x": X, "y": Y}, se=False, noise=True).v_noise.values
    assert np.median(found[X < 70]) == pytest.approx(0.1, rel=0.15)
    assert np.median(found[X > 130]) == pytest.approx(0.8, rel=0.1)


def test_sparse_rows_beside_dense_ones_give_no_evidence_of_negative_weight(monkeypatch):
    def noting(roughness, places, evidence, width):
        weights.append(evidence[:, 0])
        return with_shifts(roughness, places, evidence, width)

    weights, keep = [], (X < 40) | (np.arange(len(X)) % 40 == 0)
    monkeypatch.setattr(solving, "with_shifts", noting)
    fit(np.sin(X / 3) * np.cos(Y / 3) + (X < 40) * NOISE, keep, resolution=1.0, local=True)
    assert np.concatenate(weights).min() >= 0


def test_an_even_field_loses_little_by_local_strengths():
    truth = waves(X, Y)
    points = {"x": X[HOLES], "y": Y[HOLES]}
    models = [fit(truth + 0.2 * NOISE, local=local) for local in (True, False)]
    local, even = (np.std(model.predict(points).v - truth[HOLES]) for model in models)
    assert local < 1.05 * even


def test_reml_takes_the_third_term_only_for_a_smooth_field():
    smooth = np.sin(X / 6) * np.cos(Y / 5) + 0.001 * NOISE
    assert "changes of curvature" in repr(fit(smooth))
    spectrum = np.fft.fft2(np.random.default_rng(1).normal(size=(256, 256)))
    numbers = np.hypot(*np.meshgrid(*[np.fft.fftfreq(256)] * 2))
    rough = np.fft.ifft2(spectrum / np.maximum(numbers, 0.01)).real[X.astype(int), Y.astype(int)]
    assert "changes of curvature" not in repr(fit(rough))


def test_auto_follows_the_pixels_and_keeps_to_its_budget(capsys):
    x, y = (axis.ravel() * 0.25 for axis in np.indices((300, 200)))
    rows = {"x": x, "y": y, "v": waves(x, y) + np.random.default_rng(0).normal(0, 0.1, len(x))}
    model = dsspline.fit(rows, "v", ["x", "y"], resolution="auto", local=False)
    # A node then has the area of 1.9 pixels, and a side of √(1.9 / 0.866) of them.
    assert model._state.smoother.spacing == pytest.approx(0.25 * 1.48, rel=0.1)
    assert "as fine as the rows are spaced" in capsys.readouterr().err
    assert float(model.grid().x.diff("x")[0]) == pytest.approx(0.4)
    small = dsspline.fit(rows, "v", ["x", "y"], resolution="auto", max_nodes=10_000, local=False)
    assert 4_000 < small.n_knots < 12_000 and "max_nodes=10,000" in repr(small)


@pytest.mark.slow
def test_an_orbit_of_real_temperatures_is_mapped_with_honest_bands(real_data):
    path = real_data("native/SS_AMSR2-L2B_v08_r38622-v02.0-fv01.0.nc")
    y, options = "sea_surface_temperature", {"where": "quality_level >= 4", "resolution": "auto"}
    model = dsspline.fit(path, y, **options)
    cells = model.grid().compute()
    assert cells[y].notnull().all() and cells[y].min() > 265 and cells[y].max() < 305
    # A few warm pixels on the swath's edge, among rows of 272 to 277 K, must not grow in the gap.
    assert cells[y].sel(lon=slice(-66, -62), lat=slice(None, -60)).max() < 284
    assert model.validate(path, None).rmse < 0.15


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dsspline.DssplineWarning")
@pytest.mark.parametrize(
    ("file", "y", "most"),
    [
        ("madis-hydro.nc", "precip24hr", 2.032),
        (
            "2A.GPM.DPR.V9-20211125.20140308-S220950-E234217.000144.V07A.HDF5",
            "precipRateNearSurface",
            0.431,
        ),
    ],
)
def test_real_rain_that_is_nearly_all_zero_gives_a_possible_map(file, y, most, real_data):
    path = real_data(f"formats/{file}")
    model = dsspline.fit(path, y if file.endswith("nc") else f"FS/SLV/{y}", resolution="auto")
    assert model.effective_dof < model.n_obs
    assert abs(model.grid(se=False)[y]).max() < most
