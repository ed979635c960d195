"""Packings, fills and flags as producers declare them, in files and in Datasets made of those."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from collecting import read
from swath_files import write

from dsspline.errors import InputError
from dsspline.io.inspection import inspect_file

CALIBRATED = {"calibrated_nt": np.int32(22)}
CLOUD_TOP = {"scale_factor": 0.01, "add_offset": -15_000.0, "units": "K"}
ICE_CODES = {"flag_values": np.uint8([251, 253, 254]), "flag_meanings": "pole coast land"}


@pytest.fixture
def saved(tmp_path):
    def save(stored, attrs, name="a.nc", variable="v", **file_attrs):
        x = np.arange(len(stored), dtype=float)
        variables = {"x": ("n", x), "v": ("n", x), variable: ("n", stored, attrs)}
        return write(xr.Dataset(variables, attrs=file_attrs), tmp_path / name)

    return save


@pytest.fixture(params=["file", "decoded", "undecoded"])
def opened(request, saved):
    def open_(*args, **kwargs):
        path = saved(*args, **kwargs)
        is_decoded = request.param == "decoded"
        return path if request.param == "file" else xr.load_dataset(path, decode_cf=is_decoded)

    return open_


def values(data, **options):
    return read(data, x=["x"], **options).rows.y.tolist()


def after_where(path):
    data = xr.load_dataset(path)
    return data.where(data.x >= 0)


PACKINGS = {
    "MOD06": (CLOUD_TOP | CALIBRATED, {}, [160, 260]),
    "MOD06 by its file": (CLOUD_TOP, {"HDFEOSVersion": "HDFEOS_V2.19"}, [160, 260]),
    "by its formula": (
        {"scale_factor": 0.5, "add_offset": 100.0},
        {"Slope_and_Offset_Usage": "value = scale_factor*(stored integer - add_offset)"},
        [450, 5450],
    ),
    "converted to CF": (
        CLOUD_TOP | {"add_offset": 150.0, "valid_range": np.int16([0, 20_000])},
        {"Slope_and_Offset_Usage": "value = scale_factor*(stored integer - add_offset)"},
        [160, 260],
    ),
    "MOD11": ({"scale_factor": 2e-5, "add_offset": 0.49} | CALIBRATED, {}, [0.51, 0.71]),
    "MOD13": (
        {"scale_factor": 1e4, "valid_range": np.int16([-100, 16_000])} | CALIBRATED,
        {},
        [0.1, 1.1],
    ),
    "CF, however large": ({"scale_factor": 1e4}, {}, [1e7, 1.1e8]),
    "AMSR2": ({"SCALE FACTOR": np.float32([0.01])}, {}, [10, 110]),
    "FY-3": ({"Slope": np.float32(0.01), "Intercept": np.float32(5)}, {}, [15, 115]),
    "SGLI": ({"Slope": 0.01, "Offset": -10.0}, {}, [0, 100]),
    "text": ({"scale": "0.01", "OFFSET": "1"}, {}, [11, 111]),
    "a footprint": ({"scale": "25 km"}, {}, [1000, 11_000]),
    "logarithmic": (
        {"Scaling": "logarithmic", "Base": 10.0, "Slope": 1e-4, "Intercept": -0.1},
        {},
        [1, 10],
    ),
    "declared": (CLOUD_TOP | {"dsspline_scale": 0.1, "factor": 7}, {}, [100, 1100]),
    "declared as none": ({"scale_factor": 0.5, "dsspline_offset": 0}, {}, [1000, 11_000]),
}


@pytest.mark.parametrize("name", PACKINGS)
def test_packing_is_applied_as_its_producer_means(opened, name):
    attrs, file_attrs, expected = PACKINGS[name]
    reading = read(opened(np.int16([1000, 11_000]), attrs, **file_attrs), x=["x"])
    np.testing.assert_allclose(reading.rows.y, expected, rtol=1e-12)
    assert reading.warning is None


@pytest.mark.parametrize(
    ("attrs", "file_attrs"),
    [
        ({"scale_factor": 0.5, "add_offset": 100.0} | CALIBRATED, {}),
        ({"scale_factor": 100.0} | CALIBRATED, {}),
        (CLOUD_TOP, {}),
        ({"factor": 100.0}, {}),
        ({"Slope": np.float32([0.01, 0.02])}, {}),
        ({"Slope": 0.01, "scale": 0.02}, {}),
        ({}, {"Slope": 0.01}),
    ],
)
def test_packing_that_nothing_settles_is_asked_about(opened, attrs, file_attrs):
    with pytest.raises(InputError, match=r"not clear how 'v'.*--declare v:scale="):
        values(opened(np.int16([1000, 11_000]), attrs, **file_attrs))


def test_floats_that_are_physical_already_are_not_scaled_again(opened):
    reading = read(opened(np.float32([280.5, 290]), {"Slope": 0.01, "units": "K"}), x=["x"])
    assert (reading.rows.y.tolist(), reading.warning) == ([280.5, 290], None)
    reading = read(opened(np.float32([0.5, 2]), {"Slope": 0.01}), x=["x"])
    assert reading.rows.y.tolist() == [0.5, 2]
    assert "applied already" in reading.warning


def test_counts_that_where_made_floats_are_still_scaled(saved):
    assert values(after_where(saved(np.int16([100, 250]), {"Slope": 0.01}))) == [1, 2.5]


def test_a_wrong_unpacking_that_cannot_be_undone_is_refused(saved):
    with pytest.raises(InputError, match="mask_and_scale=False"):
        values(after_where(saved(np.int16([1000, 11_000]), CLOUD_TOP | CALIBRATED)))


@pytest.mark.parametrize(
    ("attrs", "file_attrs"),
    [
        *(({name: -77.7}, {}) for name in ("FillValue", "_Fillvalue", "missing", "bad_value")),
        ({"CodeMissingValue": "-77.7"}, {}),
        ({"dsspline_fill": [5, -77.7]}, {}),
        ({"ValidRange": np.float32([0, 10])}, {}),
        *(({"valid range": text}, {}) for text in ("0-10", "0 to 10", "[-1.5, 10]", "0.0...10.0")),
        ({}, {"missing_value": -77.7}),
        ({"flag_values": np.float32([-77.7]), "flag_meanings": "land", "units": "m"}, {}),
    ],
)
def test_fills_are_left_out_wherever_they_are_declared(opened, attrs, file_attrs):
    reading = read(opened(np.float32([1, -77.7, 2]), attrs, **file_attrs), x=["x"])
    assert (reading.rows.y.tolist(), reading.warning) == ([1, 2], None)
    assert sum(reading.dropped.values()) == 1


@pytest.mark.parametrize("scale", [0.01, 0.004])
@pytest.mark.parametrize("attrs", [ICE_CODES, {"valid_range": np.uint8([0, 100])}, None])
def test_codes_stay_out_after_where(saved, attrs, scale):
    attrs = attrs or ICE_CODES | {"valid_range": np.uint8([0, 100])}
    path = saved(np.uint8([*range(70, 100), 251, 254]), attrs | {"scale_factor": scale})
    for data in (path, xr.load_dataset(path), after_where(path)):
        np.testing.assert_allclose(values(data), np.arange(70, 100) * scale)


def test_a_packed_range_that_cannot_be_applied_any_more_is_announced(saved):
    attrs = {"scale_factor": np.float32(0.0025), "add_offset": np.float32(190)}
    path = saved(
        np.arange(43_000, 43_050, dtype="u2"), attrs | {"valid_range": np.uint16([9200, 56_000])}
    )
    reading = read(after_where(path), x=["x"])
    assert len(reading.rows) == 50
    assert "has lost its packing" in reading.warning


def test_the_range_of_packed_floats_holds_in_a_dataset(opened):
    attrs = {"scale_factor": np.float32(0.01), "add_offset": np.float32(273.15)}
    data = opened(
        np.float32([499, 500, 1200, 1201]), attrs | {"valid_range": np.float32([500, 1200])}
    )
    np.testing.assert_allclose(values(data), [278.15, 285.15], rtol=1e-6)


def test_the_range_of_unsigned_bytes_holds_in_a_dataset(saved):
    attrs = {"_Unsigned": "true", "valid_range": np.int8([0, -16])}
    path = saved(np.uint8([100, 240, 241]).view("i1"), attrs)
    assert values(path) == values(xr.load_dataset(path)) == values(after_where(path)) == [100, 240]


def test_classes_keep_their_values(opened):
    attrs = {"flag_values": np.uint8([10, 20, 220]), "flag_meanings": "crop forest ice"}
    reading = read(opened(np.uint8([10, 20, 220, 10]), attrs), x=["x"])
    assert (reading.rows.y.tolist(), reading.warning) == ([10, 20, 220, 10], None)


def test_codes_that_the_metadata_leave_in_doubt_are_announced(opened):
    assert "flag_values" in read(opened(np.uint8([1, 2, 3, 254]), ICE_CODES), x=["x"]).warning


@pytest.mark.parametrize(
    ("low", "high", "top", "is_fill"),
    [
        (0, 4, 99, True),
        (0, 30, 99.9, True),
        (0, 360, 999, True),
        (0, 100, 255, True),
        (0, 20_000, 65_535, True),
        (0, 98, 99, False),
        (960, 998, 999, False),
        (0, 254, 255, False),
    ],
)
@pytest.mark.parametrize("role", ["v", "x"])
def test_customary_fills_are_announced_where_they_stand_apart(low, high, top, is_fill, role):
    column = np.append(np.linspace(low, high, 60), [top] * 5)
    data = {"v": np.arange(65.0), "x": np.arange(65.0), role: column}
    warning = read(data, x=["x"]).warning or ""
    assert (
        f"{role} is {top}, which looks like an undeclared fill value, in 5 rows" in warning
    ) == is_fill
    assert bool(warning) == is_fill


def test_a_customary_fill_is_known_through_its_packing(opened):
    warning = read(
        opened(np.int16([100, 200, 300, 32_767]), {"scale_factor": 0.01}), x=["x"]
    ).warning
    assert "v is 327.67" in warning
    assert "v:fill=32767" in warning


def test_the_nines_of_a_real_buoy_are_announced(real_data):
    path = real_data("formats/46097h201908qc.txt")
    n_nines = (pd.read_csv(path, sep=r"\s+", skiprows=[1]).WVHT == 99).sum()
    assert f"fill value, in {n_nines:,} rows" in read(path, "WVHT", ["time"]).warning
    assert read(path, "PRES", ["time"]).warning is None


LEVELS = {"flag_values": np.int8([0, 1, 2, 3]), "flag_meanings": "bad, poor, fair, good"}
BITS = {"flag_masks": np.int8([1, 2, -128]), "flag_meanings": "land ice cloud"}
FIELDS = {"flag_masks": np.int8([1, 6, 6]), "flag_values": np.int8([1, 2, 4])}
FIELDS |= {"flag_meanings": "night low high"}


@pytest.mark.parametrize(
    ("attrs", "where", "kept"),
    [
        (LEVELS, "q == 'good'", [3]),
        (LEVELS, "q != 'bad'", [1, 2, 3, 4, 5]),
        (LEVELS, "q in ['bad', 'Fair']", [0, 2]),
        (LEVELS, "'poor' < q <= 'good'", [2, 3]),
        (BITS, "q == 'land'", [1, 3, 5]),
        (BITS, "q not in ['ice', 'cloud']", [0, 1, 4]),
        (FIELDS, "q == 'low'", [2, 3]),
        (FIELDS, "q == 'high' or q == 'night'", [1, 3, 4, 5]),
    ],
)
def test_filters_take_flags_by_their_meanings(opened, attrs, where, kept):
    stored = np.int8([0, 1, 2, 3, 4, -127, 9])
    data = opened(stored, attrs | {"_FillValue": np.int8(9)}, variable="q")
    assert values(data, where=where) == kept


def test_each_file_has_its_own_table_of_flags(saved):
    tables = [{"flag_values": np.int8([0, 1]), "flag_meanings": m} for m in ("ok bad", "bad ok")]
    paths = [saved(np.int8([0, 1, 1, n]), own, f"{n}.nc", "q") for n, own in enumerate(tables)]
    assert values(paths, where="q == 'ok'") == [0, 3, 1, 2, 3]


def test_a_code_among_measurements_can_be_named(saved):
    path = saved(np.uint8([70, 254, 251]), ICE_CODES | {"scale_factor": 0.01}, variable="ice")
    for data in (path, xr.load_dataset(path), after_where(path)):
        assert values(data, where="ice == 'land'") == [1]
        assert values(data, where="ice != 'land'") == [0, 2]


def test_a_meaning_can_be_the_response(saved):
    assert values(saved(np.int8([3, 0]), LEVELS, variable="q"), y="q == 'good'") == [1, 0]


def test_an_unknown_meaning_lists_the_known_ones(saved):
    with pytest.raises(InputError, match=r"'best'.* are 'bad', 'poor', 'fair', 'good'"):
        values(saved(np.int8([0, 1]), LEVELS, variable="q"), where="q == 'best'")


def test_the_flags_of_a_real_file(real_data):
    path = real_data("formats/H110_1324.nc")
    with netCDF4.Dataset(path) as file:
        wanted = (file["sat_id"][:] == 4) & (file["proc_flag"][:] & 2 == 0) & ~file["sm"][:].mask
    where = "sat_id == 'metop-b' and proc_flag != 'soil_moisture_noise_above_50'"
    assert len(read(path, "sm", ["time"], where=where).rows) == wanted.sum() > 0
    assert "dir: ascending (0), descending (1)" in inspect_file(path)


@pytest.mark.parametrize(
    ("name", "main"),
    [
        ("formats/GEDI02_B_2019108080338_O01964_T05337_02_001_01_sub.h5", "'BEAM*/cover'"),
        ("formats/GPM_3IMERGHH_bounds.nc4", "precipitationCal"),
        ("formats/H110_1324.nc", "sm"),
        ("formats/46097.txt", "WVHT -x time"),
        ("native/JA1_GPN_2PeP001_002_20020115_060706_20020115_070316.nc", "ssha"),
        (
            "native/SS_AMSR2-L2B_v08_r38622-v02.0-fv01.0.nc",
            "sea_surface_temperature --where 'quality_level >= 4'",
        ),
        ("native/ascat_20150702_084200_metopa_45145_eps_o_250_2300_ovw.l2.nc", "wind_speed"),
    ],
)
def test_inspect_suggests_the_main_variable(real_data, name, main):
    listing = inspect_file(real_data(name))
    assert f" -y {main} -o model.ss" in listing
    assert "BEAM0101/cover" not in listing
