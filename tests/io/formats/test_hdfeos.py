"""The grids and swaths that StructMetadata describes."""

import numpy as np
import pytest
import xarray as xr
from format_files import catalog_of, rows_of, write_hdf4

h5py = pytest.importorskip("h5py")

VALUES = np.arange(8, dtype="f4").reshape(2, 4)
NORTH_UP = "UpperLeftPointMtrs=(-180000000.0,90000000.0) LowerRightMtrs=(180000000.0,-90000000.0)"
OMI = "UpperLeftPointMtrs=(-180000000.0,-90000000.0) LowerRightMtrs=(180000000.0,90000000.0)"
METRES = "UpperLeftPointMtrs=(100000.0,900000.0) LowerRightMtrs=(500000.0,700000.0)"
EAST = [-135, -45, 45, 135]


def objects(kind, entries):
    inner = (f"OBJECT={kind}_{n}\n{own}\nEND_OBJECT={kind}_{n}\n" for n, own in enumerate(entries))
    return f"GROUP={kind}\n{''.join(inner)}END_GROUP={kind}\n"


def grids(*layouts, dims='"YDim","XDim"'):
    fields = objects("DataField", [f'DataFieldName="v"\nDimList=({dims})'])
    sizes = (f'GridName="G{n}"\nXDim=4\nYDim=2\n{own}\n{fields}' for n, own in enumerate(layouts))
    return objects("GridStructure", sizes)


def he5(folder, metadata, arrays=None):
    with h5py.File(folder / "a.he5", "w") as file:
        for name, values in (arrays or {"GRIDS/G0/Data Fields/v": VALUES}).items():
            file[f"HDFEOS/{name}"] = values
        for n, part in enumerate([metadata[:45], metadata[45:]]):
            file[f"HDFEOS INFORMATION/StructMetadata.{n}"] = np.bytes_(part)
    return folder / "a.he5"


def positions(path, y="v"):
    rows, _ = rows_of(path, y, "lon", "lat")
    return np.array([rows.x["lon"], rows.x["lat"]])[:, np.argsort(rows.y)]


def mesh(x, y):
    return np.reshape(np.meshgrid(x, y), (2, -1))


@pytest.mark.parametrize(
    ("layout", "lon", "lat"),
    [
        (NORTH_UP, EAST, [45, -45]),
        (OMI, EAST, [-45, 45]),
        (f"{OMI} GridOrigin=HE5_HDFE_GD_LL", EAST, [-45, 45]),
        (f"{NORTH_UP} GridOrigin=HE5_HDFE_GD_LR", EAST[::-1], [-45, 45]),
        (f"{NORTH_UP} PixelRegistration=HE5_HDFE_CORNER", [-180, -90, 0, 90], [90, 0]),
        ("UpperLeftPointMtrs=DEFAULT LowerRightMtrs=DEFAULT", EAST, [45, -45]),
        (
            "UpperLeftPointMtrs=(178030000,-1030036) LowerRightMtrs=(-177030000,-3030036)",
            [179, 180, 181, 182],
            [-2.01, -3.01],
        ),
    ],
)
def test_geographic_grids(layout, lon, lat, tmp_path):
    path = he5(tmp_path, grids(f"{layout} Projection=HE5_GCTP_GEO"))
    assert np.allclose(positions(path), mesh(lon, lat))


@pytest.mark.parametrize(
    ("layout", "crs"),
    [
        ("SNSOID ProjParams=(6371007.181,0,0,0,0,0) SphereCode=-1", "+proj=sinu +R=6371007.181"),
        ("PS ProjParams=(6378273,-0.006693883,0,0,-45000000,70000000) SphereCode=-1", "EPSG:3411"),
        ("PS ProjParams=(0,0,0,0,0,-71000000) SphereCode=12", "EPSG:3031"),
        ("UTM ZoneCode=-33 SphereCode=12", "EPSG:32733"),
        ("UTM ZoneCode=10", "+proj=utm +zone=10 +ellps=clrk66"),
        ("LAMAZ ProjParams=(6371228,0,0,0,0,90000000)", "+proj=laea +lat_0=90 +R=6371228"),
        ("CEA ProjParams=(0,0,0,0,0,30000000) SphereCode=12", "EPSG:6933"),
        (
            "ALBERS ProjParams=(0,0,29030000,45030000,-96000000,23000000) SphereCode=8",
            "+proj=aea +lat_1=29.5 +lat_2=45.5 +lon_0=-96 +lat_0=23 +ellps=GRS80",
        ),
        (
            "LAMCC ProjParams=(0,0,33000000,45000000,-97000000,40000000,1000,2000) SphereCode=19",
            "+proj=lcc +lat_1=33 +lat_2=45 +lon_0=-97 +lat_0=40 +x_0=1000 +y_0=2000 +R=6370997",
        ),
        ("TM ProjParams=(0,0,0.9996,0,15000000,0,500000) SphereCode=12", "EPSG:32633"),
        ("MERCAT ProjParams=(0,0,0,0,0,0) SphereCode=12", "EPSG:3395"),
    ],
)
def test_projected_grids(layout, crs, tmp_path):
    projection = pytest.importorskip("pyproj").Proj(crs)
    expected = projection(*mesh(1e5 * np.arange(1.5, 5), [8.5e5, 7.5e5]), inverse=True)
    path = he5(tmp_path, grids(f"{METRES} Projection=HE5_GCTP_{layout}"))
    assert np.allclose(positions(path), expected, rtol=0, atol=1e-6)


def test_the_corners_of_the_global_ease_grid_are_angles(tmp_path):
    pytest.importorskip("pyproj")
    layout = f"{NORTH_UP} Projection=GCTP_BCEA ProjParams=(6371228,0,0,0,0,30000000)"
    assert np.allclose(positions(he5(tmp_path, grids(layout))), mesh(EAST, [30, -30]))


def test_two_grids_of_hdf4_each_have_their_own_positions(tmp_path):
    pytest.importorskip("pyproj")
    layouts = f"{OMI} Projection=GCTP_GEO", f"{METRES} Projection=GCTP_SNSOID ProjParams=(6371e3)"
    arrays = {f"G{n}/Data Fields/v": (VALUES.T, (f"XDim:G{n}", f"YDim:G{n}")) for n in (0, 1)}
    path = write_hdf4(tmp_path / "a.hdf", arrays, metadata=grids(*layouts, dims='"XDim","YDim"'))
    assert np.allclose(positions(path, "G0/Data Fields/v"), mesh(EAST, [-45, 45]))
    x, y = mesh(1e5 * np.arange(1.5, 5), [8.5e5, 7.5e5]) / 6371e3
    assert np.allclose(positions(path, "G1/Data Fields/v"), np.degrees([x / np.cos(y), y]))


def test_a_grid_keeps_positions_of_its_own(tmp_path):
    own = {"v": VALUES, "Latitude": np.float32([1, 2]), "Longitude": np.float32([3, 4, 5, 6])}
    arrays = {f"GRIDS/G0/Data Fields/{name}": values for name, values in own.items()}
    path = he5(tmp_path, grids(f"{OMI} Projection=HE5_GCTP_GEO"), arrays)
    assert np.array_equal(positions(path), mesh([3, 4, 5, 6], [1, 2]))


def test_a_conversion_to_netcdf_is_placed_unless_it_is_a_subset(tmp_path):
    attrs = {"StructMetadata_0": grids(f"{OMI} Projection=GCTP_GEO")}
    whole = xr.Dataset({"v": (("YDim_G0", "XDim_G0"), VALUES)}, attrs=attrs)
    whole.to_netcdf(tmp_path / "a.nc")
    whole.isel(XDim_G0=slice(3)).to_netcdf(tmp_path / "b.nc")
    assert np.allclose(positions(tmp_path / "a.nc"), mesh(EAST, [-45, 45]))
    assert list(catalog_of(tmp_path / "b.nc").fields) == ["v"]


@pytest.mark.parametrize("is_mapped", [True, False])
def test_a_swath_gains_names_only_with_a_dimension_map(is_mapped, tmp_path):
    maps = [f'GeoDimension="{d}5" DataDimension="{d}" Offset=1 Increment=5' for d in "ab"]
    ties = [f'GeoFieldName="{name}" DimList=("a5","b5")' for name in ("Longitude", "Latitude")]
    swath = objects("DimensionMap", maps * is_mapped) + objects("GeoField", ties)
    swath += objects("DataField", ['DataFieldName="v" DimList=("a","b")'])
    lat, lon = np.indices((10, 10)) / 100
    arrays = {
        "SWATHS/S/Data Fields/v": np.arange(100.0).reshape(10, 10),
        "SWATHS/S/Geolocation Fields/Longitude": lon[1::5, 1::5],
        "SWATHS/S/Geolocation Fields/Latitude": lat[1::5, 1::5],
    }
    path = he5(tmp_path, objects("SwathStructure", [f'SwathName="S" {swath}']), arrays)
    assert (catalog_of(path).find("v").dims == ("a", "b")) == is_mapped
    if is_mapped:
        assert np.allclose(positions(path), [lon.ravel(), lat.ravel()], atol=1e-6)
