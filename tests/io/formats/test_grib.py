"""GRIB messages as variables, with their times, levels and positions."""

import shutil

import numpy as np
import pytest
from format_files import catalog_of, grib_message, real, rows_of, stored

from dsspline.errors import InputError

pytest.importorskip("eccodes")

VALUES = np.arange(12.0).reshape(3, 4)
LON, LAT = np.meshgrid(10.0 + np.arange(4), 50.0 - np.arange(3))
START = 18_321.75  # 18:00 on 29 February 2020, in days since 1970.
LAMBERT = {"gridType": "lambert", "shapeOfTheEarth": 6, "DxInMetres": 1e5, "DyInMetres": 1e5}
LAMBERT |= {"LoVInDegrees": 20, "LaDInDegrees": 40, "Latin1InDegrees": 40, "Latin2InDegrees": 40}


@pytest.fixture
def write(tmp_path):
    def write(*messages):
        (tmp_path / "a.grib").write_bytes(b"".join(messages))
        return tmp_path / "a.grib"

    return write


def at(level, step=0, offset=0, **keys):
    keys = {"typeOfLevel": "isobaricInhPa", "level": level, "step": step} | keys
    return grib_message(VALUES + level + step + offset, **keys)


def test_a_real_reduced_gaussian_grid_leaves_no_index(tmp_path):
    rows, _ = rows_of(shutil.copy(real("reduced_gg.grib"), tmp_path), "u10", "lon", "lat")
    assert (len(rows), rows.y.mean()) == (13_280, pytest.approx(-0.396191, abs=1e-6))
    assert (rows.x["lon"].max(), rows.x["lat"].min()) == pytest.approx((358.125, -88.572), abs=1e-3)
    assert [path.name for path in tmp_path.iterdir()] == ["reduced_gg.grib"]


@pytest.mark.parametrize("sample", ["regular_ll_sfc_grib1", "regular_ll_sfc_grib2"])
def test_gaps_are_missing_and_the_time_is_the_valid_one(sample, write):
    values = np.where(VALUES == 5, np.nan, VALUES + 9_999)
    path = write(grib_message(values, sample, shortName="10u", step=12))
    rows, dropped = rows_of(path, "u10", "lon", "lat", "time", "reference_time", "step")
    kept = VALUES != 5
    assert np.array_equal(
        [rows.y, rows.x["lon"], rows.x["lat"]], [values[kept], LON[kept], LAT[kept]]
    )
    times = [set(rows.x[name]) for name in ("time", "reference_time", "step")]
    assert times == [{START + 0.5}, {START}, {12}]
    assert dropped == {"u10 is missing": 1}


@pytest.mark.parametrize(
    "places",
    [
        [(850, 6), (500, 0), (500, 6), (850, 0)],
        [(850, 6), (500, 0), (500, 6)],
        [(500, 0), (500, 0)],
    ],
    ids=["a box", "a box with a hole", "twice the same"],
)
def test_every_message_gives_its_rows_once(places, write):
    rows, dropped = rows_of(write(*(at(*own) for own in places)), "t", "isobaricInhPa", "time")
    plain = rows.y - rows.x["isobaricInhPa"] - (rows.x["time"] - START) * 24
    assert np.allclose(plain, np.tile(VALUES.ravel(), len(places))) and not dropped


def test_kinds_of_level_and_grids_are_variables_of_their_own(write):
    small = grib_message(VALUES[:2], typeOfLevel="surface")
    path = write(at(500), at(850), grib_message(VALUES, typeOfLevel="surface"), small)
    with pytest.raises(InputError, match="can mean isobaricInhPa/t"):
        rows_of(path, "t", "lat")
    assert len(rows_of(path, "isobaricInhPa/t", "lat", "level")[0]) == 24
    assert np.array_equal(rows_of(path, "grid_2/surface/t", "lat")[0].x["lat"], LAT[:2].ravel())


def test_variables_pair_only_at_the_same_times(write):
    steps = {"u": (0, 6), "v": (6, 0), "w": (6, 12)}
    path = write(*(at(500, n, shortName=name) for name, own in steps.items() for n in own))
    rows, _ = rows_of(path, "u", "v")
    assert np.array_equal(rows.y, rows.x["v"])
    assert set(rows_of(path, "w", "time")[0].x["time"]) == {START + 0.25, START + 0.5}
    with pytest.raises(InputError, match="does not give one value for each"):
        rows_of(path, "u", "w")


@pytest.mark.parametrize("flag", ["jPointsAreConsecutive", "alternativeRowScanning"])
def test_values_keep_their_places_in_any_order_of_scanning(flag, write):
    values = 100 * LAT + LON
    snake = np.array([row[:: (-1) ** n] for n, row in enumerate(values)])
    path = write(grib_message(values.T if flag.startswith("j") else snake, **{flag: 1}))
    rows, _ = rows_of(path, "t", "lon", "lat")
    assert np.allclose(rows.y, 100 * rows.x["lat"] + rows.x["lon"])


def test_a_lambert_grid_has_true_positions(write):
    pyproj = pytest.importorskip("pyproj")
    cone = pyproj.Proj("+proj=lcc +lat_0=40 +lat_1=40 +lon_0=20 +R=6371229")
    rows, _ = rows_of(write(grib_message(VALUES, **LAMBERT, jScansPositively=1)), "t", "lon", "lat")
    places = cone(10, 50) + 1e5 * np.indices((3, 4)).reshape(2, -1)[::-1].T
    assert np.allclose(cone(*places.T, inverse=True), [rows.x["lon"], rows.x["lat"]], atol=1e-4)
    with pytest.raises(OSError, match="ecCodes would misplace it"):
        stored(write(grib_message(VALUES, **LAMBERT, jScansPositively=0)), "latitude")


def test_a_rotated_grid_has_true_positions(write):
    pole = {"latitudeOfSouthernPoleInDegrees": -60, "longitudeOfSouthernPoleInDegrees": 15}
    rows, _ = rows_of(write(grib_message(VALUES, gridType="rotated_ll", **pole)), "t", "lat")
    lon, lat, tilt = np.radians(LON), np.radians(LAT), np.radians(30)
    sine = np.cos(tilt) * np.sin(lat) + np.sin(tilt) * np.cos(lat) * np.cos(lon)
    assert np.allclose(rows.x["lat"], np.degrees(np.arcsin(sine)).ravel(), atol=1e-4)


def test_a_message_may_hold_two_fields_and_follow_a_bulletins_header(write):
    first, second = at(500, shortName="u"), at(500, offset=1, shortName="v")
    place = 16
    while second[place + 4] != 4:
        place += int.from_bytes(second[place : place + 4])
    both = first[:-4] + second[place:]
    both = both[:8] + len(both).to_bytes(8) + both[16:]
    header = b"\x01\r\r\n777\r\r\nHTXA50 KWBC 291800\r\r\n"
    path = write(header, both, b"\r\r\n\x03", header, at(500), bytes(5000))
    assert [stored(path, name)[0, 0] for name in "uvt"] == [500, 501, 500]


@pytest.mark.parametrize(
    "damage",
    [lambda m: m[:-9], lambda m: m[:2], lambda m: b"GRXB" + m[4:], lambda m: m[:-1] + b"0"],
)
def test_a_damaged_later_message_is_not_passed_over(damage, write):
    with pytest.raises(OSError, match=r"cut short|is damaged"):
        catalog_of(write(at(500), damage(at(850))))
