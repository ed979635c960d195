"""Masks on their own, against plain indexing, closed forms and Matplotlib's paths."""

import hashlib
import json
import pickle
from importlib.resources import files
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from scipy.spatial import KDTree

from dsspline.errors import InputError
from dsspline.io.masks.opening import Position, open_mask
from dsspline.io.request import Variable
from dsspline.storage.codec import digest

GLOBE = Position(
    Variable("lon", "number", "longitude", {}), Variable("lat", "number", "latitude", {})
)
PLANE = Position(Variable("x", "number", None, {}), Variable("y", "number", None, {}))
LON, LAT = np.random.default_rng(0).uniform([-360, -90], [720, 90], (20_000, 2)).T
EAST = (LON + 180) % 360 - 180


def ring(west, east, south, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def polygon(*rings):
    return {"type": "Polygon", "coordinates": list(rings)}


def between(west, east, south, north):
    return ((LON - west) % 360 < east - west) & (south < LAT) & (north > LAT)


def cells(values, lon, lat):
    return xr.DataArray(values, {"latitude": lat, "longitude": lon})


@pytest.fixture(scope="module")
def speckled():
    values = np.random.default_rng(1).random((18, 36)) < 0.5
    return cells(values, np.arange(-175.0, 180, 10), np.arange(-85.0, 90, 10))


@pytest.mark.parametrize(
    "rearrange",
    [
        lambda a: a,
        lambda a: a.T.isel(latitude=slice(None, None, -1)),
        lambda a: a.assign_coords(longitude=a.longitude % 360).sortby("longitude"),
        lambda a: xr.concat([a, a[:, :1].assign_coords(longitude=[185.0])], "longitude"),
        lambda a: a.where(a).expand_dims(time=[0]).chunk(latitude=5),
    ],
)
def test_a_global_grid_holds_its_true_cells_however_it_is_laid_out(speckled, rearrange):
    expected = speckled.values[((LAT + 90) // 10).astype(int), ((EAST + 180) // 10).astype(int)]
    mask = open_mask(rearrange(speckled), GLOBE)
    np.testing.assert_array_equal(mask.contains(LON, LAT), expected)
    assert not mask.contains([np.nan, 0, np.inf, 0], [0, np.nan, 0, 91]).any()


def test_a_regional_grid_across_the_dateline_ends_at_its_outer_cells():
    mask = open_mask(cells(np.ones((3, 4), bool), [165, 175, -175, -165], [0, 10, 40]), GLOBE)
    np.testing.assert_array_equal(mask.contains(LON, LAT), between(160, 200, -5, 55))
    assert mask.box() == (160, 200, -5, 55)


def test_latitudes_alone_give_bands():
    mask = open_mask(xr.DataArray([False, True, False], {"lat": [-60, 0, 60]}), GLOBE)
    np.testing.assert_array_equal(mask.contains(LON, LAT), abs(LAT) < 30)


def test_masks_are_equal_by_content_and_small(speckled):
    mask, same, other = (open_mask(a, GLOBE) for a in (speckled, speckled.T * 1.0, ~speckled))
    assert len({mask, same, pickle.loads(pickle.dumps(mask)), other}) == 2
    assert digest(mask) == digest(same) != digest(other)
    assert len(pickle.dumps(open_mask("sea", GLOBE))) < 300


@pytest.mark.parametrize(
    ("given", "expected", "box"),
    [
        (polygon(ring(170, -160, -20, 30)), between(170, 200, -20, 30), (170, 200, -20, 30)),
        (polygon(ring(170, 200, -20, 30)[::-1]), between(170, 200, -20, 30), (170, 200, -20, 30)),
        (polygon(ring(-100, 100, 0, 30)[:-1]), between(-100, 100, 0, 30), (-100, 100, 0, 30)),
        (polygon(ring(-180, 180, -90, -60)), LAT < -60, (-180, 180, -90, -60)),
        (polygon([[lon, 70] for lon in range(-180, 181, 30)]), LAT > 70, (-180, 180, 70, 90)),
        (
            polygon(ring(150, -150, -40, 40), ring(-175, -160, 0, 20)),
            between(150, 210, -40, 40) & ~between(185, 200, 0, 20),
            (150, 210, -40, 40),
        ),
        (
            [polygon(ring(0, 40, 0, 40), ring(10, 30, 10, 30)), polygon(ring(20, 60, 0, 40)[::-1])],
            between(0, 60, 0, 40) & ~between(10, 20, 10, 30),
            (0, 60, 0, 40),
        ),
    ],
)
def test_polygons_on_the_globe(given, expected, box):
    mask = open_mask(given, GLOBE)
    np.testing.assert_array_equal(mask.contains(LON, LAT), expected)
    assert mask.box() == box


def test_a_ragged_polygon_on_a_plane_agrees_with_matplotlib():
    path = pytest.importorskip("matplotlib.path")
    angles = np.linspace(0, 2 * np.pi, 300, endpoint=False)
    radii = np.random.default_rng(2).uniform(20, 400, 300)
    vertices = np.c_[radii * np.cos(angles), radii * np.sin(angles) / 4]
    expected = path.Path(vertices).contains_points(np.c_[LON, LAT])
    mask = open_mask(polygon(vertices.tolist()), PLANE)
    np.testing.assert_array_equal(mask.contains(LON, LAT), expected)


def test_every_way_to_give_a_mask_gives_the_same_one(tmp_path, speckled):
    shape = polygon(ring(0, 10, 0, 10))
    feature = {"type": "Feature", "properties": {}, "geometry": shape}
    empty = {"type": "Feature", "geometry": None}
    collection = {"type": "FeatureCollection", "features": [feature, empty]}
    (tmp_path / "a.geojson").write_text(json.dumps(collection))
    ways = [shape, [feature], json.dumps(collection), tmp_path / "a.geojson"]
    ways += [SimpleNamespace(__geo_interface__=shape)]
    ways += [{"type": "MultiPolygon", "coordinates": [shape["coordinates"]]}]
    assert len({open_mask(given, GLOBE) for given in ways}) == 1
    dataset = xr.Dataset({"mask": speckled.astype("int8"), "depth": 9.0 * speckled})
    dataset.to_netcdf(tmp_path / "a.nc")
    dataset.to_zarr(tmp_path / "a.zarr", consolidated=False)
    ways = [speckled, dataset, str(tmp_path / "a.nc"), tmp_path / "a.zarr"]
    assert len({open_mask(given, GLOBE) for given in ways}) == 1


@pytest.mark.parametrize(
    "given",
    [
        [polygon(ring(170, 180, 0, 10)), polygon(ring(-180, -170, 0, 10))],
        cells(np.ones((100, 200), bool), np.arange(170.05, 190, 0.1), np.arange(0.05, 10, 0.1)),
    ],
)
def test_edge_points_follow_the_whole_edge_and_no_seam(given):
    lon, lat = open_mask(given, GLOBE).edge_points(0.5)
    lon = lon % 360
    assert np.min(np.abs([lon - 170, lon - 190, lat, lat - 10]), axis=0).max() < 1e-9
    corners, shares = np.array(ring(170, 190, 0, 10)), np.linspace(0, 4, 999)
    edge = np.column_stack([np.interp(shares, range(5), own) for own in corners.T])
    assert KDTree(np.c_[lon, lat]).query(edge)[0].max() < 0.5
    assert len(lon) < 1.5 * 60 / 0.5


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("ocean", "no word for a mask, nor a file"),
        (np.ones((2, 2), bool), "cannot take a ndarray"),
        ('{"type": ', "not valid JSON"),
        ({"type": "Point", "coordinates": [0, 0]}, "Point, which has no area"),
        ({"type": "Polygon"}, "not GeoJSON of polygons"),
        ({"type": "Polygon", "coordinates": ring(0, 1, 0, 1)}, "list of rings"),
        (polygon(ring(0, 0, 0, 1)), "no polygon with an area"),
        (polygon(ring(4e5, 5e5, 0, 1e6)), "not on the globe"),
        (cells([[1, 2], [1, 1]], [0, 1], [0, 1]), "values such as 2"),
        (cells([[0, 0], [0, 0]], [0, 1], [0, 1]), "true nowhere"),
        (cells([[1, 0], [0, 1]], [0, 0], [0, 1]), "repeated or missing"),
        (cells([[1, 0], [0, 1]], [0, 1], [0, 1]).expand_dims(time=2), "varies along time"),
        (xr.DataArray(np.ones((2, 2)), dims=["nj", "ni"]), "varies along n"),
    ],
)
def test_bad_masks_are_refused(given, message):
    with pytest.raises(InputError, match=message):
        open_mask(given, GLOBE)


def test_the_coast_knows_places_and_its_file_never_changes():
    at_sea = {"Pacific": (180, 0), "Black Sea": (34, 43), "Gibraltar": (354.5, 35.95)}
    at_sea |= {"North Pole": (0, 90), "Ross Ice Shelf": (180, -81)}
    on_land = {"Paris": (2.35, 48.85), "Panama": (-79.7, 9.1), "South Pole": (0, -90)}
    on_land |= {"Caspian": (51, 42), "Lake Superior": (-87.5, 47.7), "Malta": (14.42, 35.88)}
    sea, land = open_mask("sea", GLOBE), open_mask("land", GLOBE)
    for name, place in (at_sea | on_land).items():
        assert (sea.contains(*place), land.contains(*place)) == (name in at_sea, name in on_land)
    assert not sea.contains([np.nan, 0], [0, 91]).any()
    # The ocean is 71% of the Earth.
    share = np.average(sea.contains(LON, LAT), weights=np.cos(np.radians(LAT)))
    assert share == pytest.approx(0.71, abs=0.012)
    content = (files("dsspline.io.masks") / "coasts" / "globe-1.0.xz").read_bytes()
    assert hashlib.sha256(content).hexdigest().startswith("5c787add0990d78c")
    with pytest.raises(InputError, match="needs longitude and latitude"):
        open_mask("sea", PLANE)


@pytest.mark.parametrize("name", ["alboran_sst_2017_05.nc", "med_duacs_adt_2005q2.nc"])
def test_the_coast_agrees_with_other_products(real_data, name):
    with xr.open_dataset(real_data(f"over_time/{name}")) as data:
        theirs = data.sea == 1 if "sea" in data else data.adt[0].notnull()
        lat, lon = (own.values[theirs.values] for own in xr.broadcast(data.lat, data.lon))
    # A product's cell can be sea with its centre on land, but it must hold some sea.
    offsets = np.linspace(-0.47, 0.47, 15) * float(data.lon[1] - data.lon[0])
    within = lon[:, None, None] + offsets, lat[:, None, None] + offsets[:, None]
    assert open_mask("sea", GLOBE).contains(*within).any(axis=(1, 2)).all()
