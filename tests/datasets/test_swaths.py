"""The made-up swaths and granules have the properties that their users rely on."""

import numpy as np
import pytest
import xarray as xr

from dsspline.datasets import ozone, swath_blocks, swath_dataset, write_granules, write_swath_zarr
from dsspline.errors import InputError


@pytest.fixture(scope="module")
def swaths():
    return swath_dataset(50_000)


def test_the_field_has_one_value_at_each_place_on_the_globe():
    lon = np.arange(-180, 180, 7.0)
    np.testing.assert_allclose(ozone(lon, 40), ozone(lon + 360, 40))
    assert np.ptp(ozone(lon, 90)) < 1e-9
    assert np.ptp(ozone(lon, -90)) < 1e-9


def test_the_noise_is_as_sigma_states(swaths):
    scores = ((swaths.ozone - ozone(swaths.lon, swaths.lat)) / swaths.sigma).values
    # Four standard errors for 40,000 values.
    assert np.nanmean(scores) == pytest.approx(0, abs=0.02)
    assert np.nanstd(scores) == pytest.approx(1, abs=0.015)
    assert float((swaths.sigma**2).mean()) == pytest.approx(64, rel=1e-4)


def test_clouds_are_patches_that_hide_the_stated_share(swaths):
    cloudy = swaths.ozone.isnull().values
    np.testing.assert_array_equal(cloudy, swaths.qa < 0.5)
    assert cloudy.mean() == pytest.approx(0.2, abs=0.03)
    assert cloudy[1:][cloudy[:-1]].mean() > 0.7
    assert swath_dataset(1000, cloud=0).ozone.notnull().all()


def test_orbits_cross_the_equator_at_one_local_time_and_leave_gaps(swaths):
    tropics = abs(swaths.lat) < 2
    hours = (
        (swaths.time - swaths.time.dt.floor("D")) / np.timedelta64(1, "h") + swaths.lon / 15
    ) % 24
    by_orbit = hours.where(tropics).groupby("orbit").mean(...)
    np.testing.assert_allclose(by_orbit, np.full(14, 13.5), atol=0.05)
    assert (np.diff(np.sort(swaths.lon.values[tropics])) > 3).sum() >= 13


def test_blocks_and_stores_hold_the_same_values_for_any_chunk(tmp_path):
    options = {"days": 2, "offset": 2.0, "seed": 3}
    whole = swath_dataset(10_000, **options)
    assert whole.ozone.size == 10_000
    xr.testing.assert_identical(xr.concat(swath_blocks(10_000, 770, **options), "scan"), whole)
    path = write_swath_zarr(tmp_path / "s.zarr", 10_000, 3_000, **options)
    xr.testing.assert_identical(xr.load_dataset(path), whole)
    assert not whole.ozone.equals(swath_dataset(10_000, **options | {"seed": 4}).ozone)


def test_a_billion_rows_are_made_a_block_at_a_time():
    assert next(swath_blocks(10**9, 20_000)).ozone.size == 20_000


def test_granules_are_ragged_and_packed_with_an_offset_for_each_orbit(tmp_path):
    paths = write_granules(tmp_path, 2, scans=20, pixels=5, noise=0, offset=4)
    products = [xr.load_dataset(path, group="PRODUCT") for path in paths]
    assert len({product.sizes["scanline"] for product in products}) > 1
    assert len({product.ozone.encoding["add_offset"] for product in products}) > 1
    offsets = []
    for number, product in enumerate(products):
        assert set(product.time.dt.day.values) == {1 + number // 14}
        misfit = (product.ozone - ozone(product.longitude, product.latitude)).values
        clear, cloudy = misfit[product.qa_value > 0.495], misfit[product.qa_value < 0.495]
        assert np.ptp(clear) < 0.011  # The step of the packing.
        assert not (cloudy > clear.min() - 1).any()
        offsets.append(clear.mean())
    assert np.std(offsets) == pytest.approx(4, rel=0.4)


@pytest.mark.parametrize(
    "options", [{"rows": 0}, {"days": 1.5}, {"cloud": 1}, {"noise": -1}, {"start": "soon"}]
)
def test_impossible_options_are_named(options):
    with pytest.raises(InputError, match=f"^{next(iter(options))} is"):
        swath_dataset(**options)
