"""Small files of each format, written by the format's own library, and ways to read them back."""

from pathlib import Path

import numpy as np
import pytest
from collecting import read

from dsspline.io.formats.opening import open_file, read_catalog
from dsspline.io.locations import Location

REAL = Path(__file__).parents[2] / "shared/data/formats"


def real(name):
    if not (REAL / name).exists():
        pytest.skip(f"needs the real file {name}")
    return REAL / name


def catalog_of(path):
    return read_catalog(Location.of(path), "it")


def stored(path, name, region=()):
    with open_file(Location.of(path), "it") as file:
        return file.read(file.catalog.find(name).path, region)


def rows_of(path, y, *x):
    """The usable rows, and the counts of the others."""
    found = read(str(path), y, x)
    return found.rows, found.dropped


def grib_message(values, sample="regular_ll_sfc_grib2", **keys):
    """By default on whole degrees, from 50° N, 10° E to the south-east. NaN is a gap."""
    eccodes = pytest.importorskip("eccodes")
    values = np.asarray(values, float)
    ny, nx = values.shape[:: -1 if keys.get("jPointsAreConsecutive") else 1]
    grid = {"gridType": keys.pop("gridType")} if "gridType" in keys else {}
    grid |= {"Ni": nx, "Nj": ny, "dataDate": 20200229, "dataTime": 1800}
    grid |= {"latitudeOfFirstGridPointInDegrees": 50, "longitudeOfFirstGridPointInDegrees": 10}
    if grid.get("gridType") != "lambert":
        grid |= {"latitudeOfLastGridPointInDegrees": 51 - ny, "jDirectionIncrementInDegrees": 1}
        grid |= {"longitudeOfLastGridPointInDegrees": 9 + nx, "iDirectionIncrementInDegrees": 1}
    gaps = {"bitmapPresent": int(np.isnan(values).any()), "missingValue": 1e20}
    message = eccodes.codes_grib_new_from_samples(sample)
    for key, value in (grid | keys | gaps | {"bitsPerValue": 24}).items():
        eccodes.codes_set(message, key, value)
    eccodes.codes_set_values(message, np.nan_to_num(values, nan=1e20).ravel())
    data = eccodes.codes_get_message(message)
    eccodes.codes_release(message)
    return data


def write_tiff(path, values, describe=lambda file: None, **profile):
    """By default on whole degrees, from a corner at 50° N, 10° E."""
    rasterio = pytest.importorskip("rasterio")
    bands = values.reshape(-1, *values.shape[-2:])
    sizes = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    profile = {"crs": "EPSG:4326", "transform": rasterio.Affine(1, 0, 10, 0, -1, 50)} | profile
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
        rasterio.open(path, "w", driver="GTiff", dtype=values.dtype, **sizes, **profile) as file,
    ):
        file.write(bands)
        describe(file)
    return path


def write_hdf4(path, arrays, tables=None, metadata=None):
    """`arrays` has (values, dimensions) by path. `tables` has (values, class) by path."""
    pytest.importorskip("pyhdf")
    import pyhdf.V
    import pyhdf.VS  # noqa: F401
    from pyhdf.HDF import HC, HDF
    from pyhdf.SD import SD, SDC

    file = HDF(str(path), HC.WRITE | HC.CREATE)
    sd, vs, v, groups = SD(str(path), SDC.WRITE), file.vstart(), file.vgstart(), {}

    def place(path, tag, ref):
        if above := path.rpartition("/")[0]:
            if above not in groups:
                groups[above] = v.create(above.rpartition("/")[2])
                place(above, HC.DFTAG_VG, groups[above]._refnum)
            groups[above].add(tag, ref)

    for name, (values, dims) in arrays.items():
        kind = getattr(SDC, values.dtype.name.upper())
        array = sd.create(name.rpartition("/")[2], kind, values.shape)
        for axis, dim in enumerate(dims):
            array.dim(axis).setname(dim)
        array[:] = values
        place(name, HC.DFTAG_NDG, array.ref())
        array.endaccess()
    for name, (values, kind) in (tables or {}).items():
        own, code = name.rpartition("/")[2], getattr(HC, values.dtype.name.upper())
        place(name, HC.DFTAG_VH, vs.storedata(own, values.tolist(), code, own, kind))
    for n, start in enumerate(range(0, len(metadata or ""), 100)):
        sd.attr(f"StructMetadata.{n}").set(SDC.CHAR8, metadata[start : start + 100])
    for group in groups.values():
        group.detach()
    for end in (v.end, vs.end, sd.end, file.close):
        end()
    return path
