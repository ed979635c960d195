"""Opening one GeoTIFF, through rasterio."""

from __future__ import annotations

import re
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dsspline.core.rows import Array
from dsspline.io.catalog import Catalog, Field
from dsspline.io.formats.opened import ALIAS, OpenFile, bounded
from dsspline.io.formats.tiff_layout import check_tiff
from dsspline.io.tiling import Region, region_shape

_MAPPING, _STACK, _DIMS = "spatial_ref", "band_data", ("y", "x")
_RESERVED = re.compile(rf"x|y|band|band_\d+|{_MAPPING}")
_NUMERIC = ["_FillValue", "missing_value", "scale_factor", "add_offset"]
_NUMERIC += ["valid_range", "valid_min", "valid_max"]
_FLAGS = ("flag_values", "flag_masks")
# Tags that a conversion from netCDF leaves behind, and those that describe only the file.
_STALE = ("grid_mapping", "coordinates", "_Unsigned")
_OF_THE_FILE = re.compile(r"dsspline_.*|TIFFTAG_.*|.*#.*|AREA_OR_POINT|title|history")
_opening = threading.Lock()  # The filters of warnings are shared among threads.


@contextmanager
def open_geotiff(path: str, name: str) -> Iterator[OpenFile]:
    """Open a file on a disk."""
    check_tiff(path)
    with _gdal() as rasterio:
        unplaced = rasterio.errors.NotGeoreferencedWarning
        with _opening, warnings.catch_warnings(action="ignore", category=unplaced):
            file = rasterio.open(Path(path), driver="GTiff")
    with file:
        with _gdal():
            entries = [*_bands_by_name(file), *_axes(file)]
            attrs = {key: _number_or_text(text) for key, text in file.tags().items()}
        fields = {item.path: item for item, _ in entries}
        readers = {item.path: read for item, read in entries}

        def read(path: str, region: Region) -> Array:
            region = bounded(region, fields[path].shape)
            if 0 in region_shape(region):
                return np.empty(region_shape(region), fields[path].dtype)
            with _gdal():
                return readers[path](region)

        yield OpenFile(Catalog(name, fields, attrs, flat=True), read)


@contextmanager
def _gdal() -> Iterator[Any]:
    try:
        import rasterio
        from rasterio._err import CPLE_BaseError  # It has no public name.
    except ImportError:
        raise ImportError(
            "GeoTIFF needs rasterio. Install it, on the workers too: "
            "pip install 'dsspline[geotiff]'"
        ) from None
    try:
        # GDAL would list the whole folder for each file, and take a damaged JPEG tile as grey.
        with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN=True, GDAL_ERROR_ON_LIBJPEG_WARNING=True):
            yield rasterio
    except (CPLE_BaseError, rasterio.errors.RasterioError, rasterio.errors.CRSError) as error:
        # Its messages hold the path, which may be that of a temporary copy.
        cause = re.sub(r"^\S+[:,] |\S*/\S+: ", "", str(error.__cause__ or error)).rstrip(".")
        raise OSError(f"it is damaged ({cause})") from None


@dataclass(frozen=True)
class _Band:
    """`mask` gives zero for the pixels of a window that are missing whatever they hold."""

    file: Any
    number: int
    field: Field
    mask: Callable[..., Array] | None

    def read(self, region: Region) -> Array:
        window = tuple((own.start, own.stop) for own in region)
        values = self.file.read(self.number, window=window).astype(self.field.dtype, copy=False)
        if self.mask is not None:
            values[self.mask(window=window) == 0] = self.field.attrs["_FillValue"]
        return values


def _bands_by_name(file: Any) -> Iterator[tuple[Field, Callable[[Region], Array]]]:
    if file.subdatasets:
        raise OSError("it holds several images; give each a file or a band of its own")
    bands, descriptions = list(_bands(file)), file.descriptions
    names = [
        text if text and descriptions.count(text) == 1 and not _RESERVED.fullmatch(text) else own
        for text, own in zip(descriptions, (band.field.path for band in bands), strict=True)
    ]
    for band, name in zip(bands, names, strict=True):
        yield replace(band.field, path=name), band.read
        if name != band.field.path:
            yield _alias(band.field, band.field.path, name), band.read
    if _STACK in names:
        return
    if len(bands) == 1 or (len(bands) == 2 and _alpha(file) == 2):
        yield _alias(bands[0].field, _STACK, names[0]), bands[0].read
    else:
        yield _stack(bands), partial(_read_stack, bands)
        numbers = np.array(file.indexes)
        yield Field("band", ("band",), numbers.shape, numbers.dtype), numbers.__getitem__


def _alias(item: Field, path: str, first: str) -> Field:
    return replace(item, path=path, attrs={**item.attrs, ALIAS: first})


def _alpha(file: Any) -> int | None:
    kinds = [kind.name for kind in file.colorinterp]
    return kinds.index("alpha") + 1 if "alpha" in kinds else None


def _bands(file: Any) -> Iterator[_Band]:
    # rioxarray and gdal_translate put the attributes of an array among the tags of the file.
    shared = {key: text for key, text in file.tags().items() if not _OF_THE_FILE.fullmatch(key)}
    if file.count > 1:
        shared.pop("long_name", None)
    mapping = {"grid_mapping": _MAPPING} if file.crs else {}
    alpha, dtype = _alpha(file), np.dtype(file.dtypes[0].replace("complex_int16", "complex64"))
    stated = zip(file.nodatavals, file.scales, file.offsets, file.units, strict=True)
    layouts = zip(file.indexes, file.mask_flag_enums, file.block_shapes, stated, strict=True)
    for number, flags, block, own in layouts:
        attrs = _attributes(shared | file.tags(number), *own) | mapping
        item = Field(f"band_{number}", _DIMS, file.shape, dtype, attrs, chunks=tuple(block))
        kinds, mask = {flag.name for flag in flags}, None
        if not kinds & {"all_valid", "nodata"} or "per_dataset" in kinds:
            mask = partial(file.read_masks, number)
        elif "all_valid" in kinds and alpha not in (None, number):  # GDAL heeds only some.
            mask = partial(file.read, alpha)
        yield _Band(file, number, item if mask is None else _with_fill(item), mask)


def _attributes(
    tags: Mapping[str, str], nodata: float | None, scale: float, offset: float, units: str | None
) -> dict[str, Any]:
    attrs: dict[str, Any] = {key: text for key, text in tags.items() if key not in _STALE}
    attrs |= {key: _numbers(attrs[key]) for key in (*_NUMERIC, *_FLAGS) if key in attrs}
    if nodata is not None:
        attrs = _filled(attrs, np.float64(nodata))
    if (scale, offset) != (1, 0):
        attrs |= {"scale_factor": np.float64(scale), "add_offset": np.float64(offset)}
    return attrs | ({"units": units} if units else {})


def _numbers(text: str) -> Any:
    """GDAL writes a list as {0,100}, and rioxarray as [0 100]."""
    words = re.sub(r"[\[\](){},]", " ", text).split()
    for kind in (int, float) if words else ():
        with suppress(ValueError):
            return np.array([kind(word) for word in words]).squeeze()[()]
    return text


def _number_or_text(text: str) -> Any:
    """A number only if that loses nothing, as it would of the version 1.10 or the code 007."""
    value = _numbers(text)
    return value if np.ndim(value) == 0 and str(value) == text else text


def _with_fill(item: Field) -> Field:
    """With a fill value to put under its mask. Integers are widened to have one to spare."""
    if item.dtype.kind not in "iu" or item.dtype.itemsize == 8:
        dtype, fill = np.result_type(item.dtype, np.float32), np.nan
    else:
        dtype = np.dtype(f"i{2 * item.dtype.itemsize}")
        fill = np.iinfo(dtype).min
    return replace(item, dtype=dtype, attrs=_filled(item.attrs, dtype.type(fill)))


def _filled(attrs: Mapping[str, Any], fill: Any) -> dict[str, Any]:
    """With a new fill value. Those that were declared stay missing too."""
    declared = [attrs[key] for key in ("missing_value", "_FillValue") if key in attrs]
    fills = [n for own in declared if not isinstance(own, str) for n in np.ravel(own)]
    return {**attrs, "_FillValue": fill} | ({"missing_value": np.array(fills)} if fills else {})


def _stack(bands: list[_Band]) -> Field:
    first = max((band.field for band in bands), key=lambda item: item.dtype.itemsize)
    shared = {key: value for key, value in first.attrs.items() if _agree(bands, key)}
    attrs = shared | {key: first.attrs[key] for key in _NUMERIC if key in first.attrs}
    attrs[ALIAS] = " ".join(band.field.path for band in bands)
    shape, chunks = (len(bands), *first.shape), (1, *(first.chunks or first.shape))
    return Field(_STACK, ("band", *_DIMS), shape, first.dtype, attrs, chunks=chunks)


def _agree(bands: list[_Band], key: str) -> bool:
    # An alpha band has no mask, and so lacks the fill value that stands for the others'.
    is_fill = key in ("_FillValue", "missing_value")
    masked = [band for band in bands if band.mask is not None and is_fill]
    values = (np.asarray(band.field.attrs.get(key)).tolist() for band in masked or bands)
    return len(set(map(repr, values))) == 1


def _read_stack(bands: list[_Band], region: Region) -> Array:
    if differing := [key for key in _NUMERIC if not _agree(bands, key)]:
        raise OSError(
            f"its bands differ in {differing[0]}, and so are not one variable {_STACK!r}; name "
            "one of them, such as 'band_1'"
        )
    dtype = np.result_type(*{band.field.dtype for band in bands})
    return np.stack([band.read(region[1:]) for band in bands[region[0]]], dtype=dtype)


def _axes(file: Any) -> Iterator[tuple[Field, Callable[[Region], Array]]]:
    transform, crs = file.transform, file.crs
    is_rotated = bool(transform.b or transform.d)
    for name, row, size in [("x", transform[:3], file.width), ("y", transform[3:6], file.height)]:
        attrs = {"standard_name": f"projection_{name}_coordinate"}
        if crs and crs.is_projected and crs.linear_units_factor[1] == 1:
            attrs["units"] = "m"
        if is_rotated:
            yield Field(name, _DIMS, file.shape, np.dtype(float), attrs), partial(_centres, *row)
        else:
            centres = row[2] + row[name == "y"] * (np.arange(size) + 0.5)
            yield Field(name, (name,), (size,), centres.dtype, attrs), centres.__getitem__
    if crs:
        mapping = Field(_MAPPING, (), (), np.dtype("i4"), {"crs_wkt": crs.to_wkt()})
        yield mapping, lambda _: np.zeros((), mapping.dtype)


def _centres(per_column: float, per_row: float, corner: float, region: Region) -> Array:
    rows, columns = np.ogrid[region]
    return corner + per_column * (columns + 0.5) + per_row * (rows + 0.5)
