"""A map as a cloud-optimised GeoTIFF, with a band for each variable at each time or group."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import pairwise, product
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np
import xarray as xr

from dsspline.errors import StorageError, warn
from dsspline.io.formats.tiff_layout import TIFF_SIGNATURES
from dsspline.io.map_cells import (
    PLANE_AXIS,
    bounds_name,
    coordinate_for,
    edges_of,
    grid_mapping_of,
    projection_of,
)
from dsspline.io.positions.carried import Carried
from dsspline.io.positions.projection import WKT_ATTRIBUTES, MapProjection, unit_of
from dsspline.storage.atomic import replacing

GEOTIFF_SUFFIXES = (".tif", ".tiff")
# A tile holds every band, so GDAL needs about 130 kB for each even with the smallest tiles.
MAX_BANDS = 2_000

_SLAB_BYTES = _CACHE_BYTES = 64_000_000
_TILE_BYTES = 16_000_000
_SIDE_MARK = '<Metadata><MDI key="dsspline_side_file">crs</MDI></Metadata>'
_SIDE_FILE = f"<PAMDataset><SRS>{{}}</SRS>{_SIDE_MARK}</PAMDataset>"
_OTHER_FORMAT = "or write .nc or .zarr"
# These have a meaning only in netCDF.
_NOT_TAGS = {"Conventions", "grid_mapping", "ancillary_variables", "coordinates", "_FillValue"}


def require_rasterio() -> None:
    """Say what to install, if the extra is missing."""
    if find_spec("rasterio") is None:
        raise StorageError(
            f"A GeoTIFF needs rasterio. Run pip install 'dsspline[geotiff]', {_OTHER_FORMAT}."
        )


def geotiff_tags(path: Path) -> dict[str, str]:
    """Those of a GeoTIFF and of its first band; none for any other file."""
    try:
        with path.open("rb") as file:
            if file.read(4) not in TIFF_SIGNATURES or find_spec("rasterio") is None:
                return {}
        with _gdal() as rasterio, rasterio.open(path, driver="GTiff") as file:
            return {**file.tags(), **file.tags(1)}
    except OSError:
        return {}


def read_grid(path: str) -> xr.Dataset:
    """The coordinates of a GeoTIFF's pixels, to the last bit as rioxarray gives them."""
    require_rasterio()
    with _gdal() as rasterio, rasterio.open(path, driver="GTiff") as file:
        to, crs = file.transform, file.crs
        columns, rows = np.arange(file.width), np.arange(file.height)
    if not crs:
        raise OSError("it has no coordinate reference system")
    if to.b or to.d:
        raise OSError("its pixels are turned against the axes of its CRS; warp it first")
    attrs = {"crs_wkt": crs.to_wkt()} | MapProjection.attributes_of(crs.to_wkt())
    units = {"units": "m"} if crs.linear_units == "metre" else {}
    x, y = (
        units | {"standard_name": f"projection_{own}_coordinate", "axis": own.upper()}
        for own in "xy"
    )
    if MapProjection.of("", attrs).is_geographic:
        x = {"standard_name": "longitude", "units": "degrees_east", "axis": "X"}
        y = {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"}
    axes = {"y": ("y", rows * to.e + (to.e / 2 + to.f), y)}
    axes |= {"x": ("x", columns * to.a + (to.a / 2 + to.c), x)}
    return xr.Dataset(coords=axes | {"spatial_ref": ((), 0, attrs)})


@dataclass(frozen=True)
class Image:
    """A Dataset that a GeoTIFF can hold, with x running east and y south.

    Attributes
    ----------
    names : the variables whose slices are the bands.
    transform : the six numbers that take a pixel's corner to its coordinates.
    """

    dataset: xr.Dataset
    names: tuple[Hashable, ...]
    x: Hashable
    y: Hashable
    transform: tuple[float, ...]
    crs: Any

    @staticmethod
    def of(dataset: xr.Dataset) -> Image:
        """Lay out a map without computing it, or say why it cannot be."""
        require_rasterio()
        projection = projection_of(dataset)
        x, y = _dimensions(dataset, projection)
        names = _banded(dataset, x, y)
        dataset, west, width = _oriented(dataset, x, 1)
        dataset, north, height = _oriented(dataset, y, -1)
        # The axes may be in km, or in a geostationary imager's radians.
        unit = 1.0 if projection is None or projection.why_unusable() else unit_of(projection)
        transform = tuple(unit * own for own in (width, 0.0, west, 0.0, height, north))
        image = Image(dataset, names, x, y, transform, _crs(dataset, x, projection))
        if not 0 < image.n_bands <= MAX_BANDS:
            raise StorageError(
                f"The map would have {image.n_bands:,} bands, and a GeoTIFF may have from 1 to "
                f"{MAX_BANDS:,}. Select some times or groups for each file, {_OTHER_FORMAT}."
            )
        return image

    @property
    def n_bands(self) -> int:
        """Those of all variables."""
        return sum(math.prod(self._layers(name).values()) for name in self.names)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The one type of all bands, which loses no digits and has NaN for no data."""
        return np.result_type(np.float32, *(self.dataset[name].dtype for name in self.names))

    @property
    def is_rotated(self) -> bool:
        """Whether its pole is rotated, which the keys of a GeoTIFF cannot say."""
        return bool(re.search("DERIVINGCONVERSION|ob_tran", self.crs or ""))

    def settle_side_file(self, path: Path) -> None:
        """Put a rotated pole where GDAL looks for it, or take away that of an earlier map."""
        side = path.with_name(f"{path.name}.aux.xml")
        if self.is_rotated:
            with replacing(side) as partial:
                partial.write_text(_SIDE_FILE.format(escape(self.crs)), "utf-8")
            warn(f"A GeoTIFF cannot hold a rotated pole, so {side.name} does. Keep them together.")
        elif side.is_file() and _SIDE_MARK.encode() in side.read_bytes():
            side.unlink()

    def write(self, path: Path) -> None:
        """Compute it slab by slab. GDAL can lay out such a file only as a copy of a whole one."""
        draft = path.with_name(f"{path.stem[:100]}-draft.tif")
        room = _TILE_BYTES / (self.n_bands * self.dtype.itemsize)
        side = next((side for side in (512, 256) if side**2 <= room), 128)
        options = {"compress": "deflate", "predictor": "yes", "bigtiff": "if_safer"}
        try:
            with _gdal() as rasterio:
                with rasterio.open(draft, "w", **self._profile(rasterio, side)) as file:
                    self._describe(file)
                    self._fill(file)
                _check_whole(rasterio, draft, self.n_bands)
                rasterio.shutil.copy(
                    draft, path, driver="COG", blocksize=side, resampling="average", **options
                )
                _check_whole(rasterio, path, 1)  # Here a tile holds all bands.
        finally:
            draft.unlink(missing_ok=True)

    def _layers(self, name: Hashable) -> dict[Hashable, int]:
        sizes = self.dataset[name].sizes
        return {dim: size for dim, size in sizes.items() if dim not in (self.x, self.y)}

    def _profile(self, rasterio: Any, side: int) -> dict[str, Any]:
        return {
            "driver": "GTiff",
            "width": self.dataset.sizes[self.x],
            "height": self.dataset.sizes[self.y],
            "count": self.n_bands,
            "dtype": self.dtype.name,
            "nodata": math.nan,
            "crs": self.crs,
            "transform": rasterio.Affine(*self.transform),
            **{"tiled": True, "blockxsize": side, "blockysize": side, "interleave": "band"},
            "bigtiff": "if_safer",
        }

    def _describe(self, file: Any) -> None:
        file.update_tags(**_tags(self.dataset.attrs))
        if (mapping := grid_mapping_of(self.dataset)) and (self.crs is None or self.is_rotated):
            attrs = self.dataset[mapping].attrs  # Named as GDAL names those of a netCDF file.
            file.update_tags(**_tags({f"{mapping}#{key}": attrs[key] for key in attrs}))
        places = ((n, own) for n in self.names for own in np.ndindex(*self._layers(n).values()))
        for band, (name, place) in enumerate(places, start=1):
            labels = self._labels(dict(zip(self._layers(name), place, strict=True)))
            parts = [f"{dim}={labels[dim]}" for dim in self._layers(name)]
            attrs = self.dataset[name].attrs
            file.set_band_description(band, " ".join([str(name), *parts]))
            file.set_band_unit(band, str(attrs.get("units", "")))
            file.update_tags(band, **_tags({**attrs, "variable": name, **labels}))

    def _labels(self, place: Mapping[Hashable, int]) -> dict[Hashable, str]:
        """The coordinates of one band, with the bounds of its time."""
        found: dict[Hashable, str] = {dim: str(index) for dim, index in place.items()}
        for name in self.dataset.coords.keys() - {grid_mapping_of(self.dataset)}:
            own = self.dataset.variables[name].isel(place, missing_dims="ignore")
            if own.size <= 2 and not {self.x, self.y} & set(own.dims):
                found[name] = "/".join(map(_text, own.values.ravel()))
        return found

    def _fill(self, file: Any) -> None:
        values = self.dataset[list(self.names)].reset_coords(drop=True)
        for region in _slab_regions(values, self.x, self.y):
            # The variables are computed together, since values and errors are one task.
            slab, first = values.isel(region).compute(), 1
            window = tuple((region[dim].start, region[dim].stop) for dim in (self.y, self.x))
            for name in self.names:
                layers = self._layers(name)
                bands = first + np.arange(math.prod(layers.values())).reshape([*layers.values()])
                own = np.ravel(bands[tuple(region[dim] for dim in layers)])
                pixels = slab[name].transpose(..., self.y, self.x).values.astype(self.dtype)
                file.write(pixels.reshape(-1, *pixels.shape[-2:]), own.tolist(), window=window)
                first += bands.size


@contextmanager
def _gdal() -> Iterator[Any]:
    """Rasterio with a bounded cache and no side files. GDAL's errors become an OSError."""
    import rasterio
    import rasterio.shutil
    from rasterio._err import CPLE_BaseError  # It raises these, and has no public name for them.

    unplaced = rasterio.errors.NotGeoreferencedWarning
    quiet = warnings.catch_warnings(action="ignore", category=unplaced)
    try:
        with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, GDAL_PAM_ENABLED="NO"), quiet:
            yield rasterio
    except (CPLE_BaseError, rasterio.errors.RasterioError) as error:
        raise OSError(str(error.__cause__ or error)) from error


def _check_whole(rasterio: Any, path: Path, n_bands: int) -> None:
    """GDAL writes its last tiles as it closes a file, and a full disk then raises no error."""
    n_bytes = path.stat().st_size
    with rasterio.open(path, driver="GTiff") as file:
        for band, ((row, column), _) in product(range(n_bands), file.block_windows(1)):
            start, size = (
                int(file.get_tag_item(f"BLOCK_{key}_{column}_{row}", "TIFF", band + 1) or 0)
                for key in ("OFFSET", "SIZE")
            )
            if not size or start + size > n_bytes:
                raise OSError("not all of the pixels reached the disk")


def _dimensions(dataset: xr.Dataset, projection: MapProjection | None) -> tuple[Hashable, Hashable]:
    if projection is not None:
        return projection.x, projection.y
    roles = {own.role for own in Carried.of(dataset.coords).fields.values() if own.dims[1:]}
    has_axes = coordinate_for(dataset, "longitude") in dataset.dims or grid_mapping_of(dataset)
    if roles >= {"longitude", "latitude"} and not has_axes:
        raise StorageError(
            "A GeoTIFF holds a regular grid, and this map has only a longitude and a latitude for "
            f"each cell. Map it with crs=, {_OTHER_FORMAT}."
        )
    return _dimension(dataset, "longitude", "X"), _dimension(dataset, "latitude", "Y")


def _dimension(dataset: xr.Dataset, role: str, axis: str) -> Hashable:
    if (name := coordinate_for(dataset, role)) in dataset.dims:
        return name
    for name in (dim for dim in dataset.dims if dim in dataset.coords):
        own = dataset[name]
        if axis in (own.encoding.get(PLANE_AXIS), own.attrs.get("axis"), str(name).upper()):
            return name
    raise StorageError(
        f"A GeoTIFF holds a grid, and no dimension here is a {role} or is named {axis.lower()!r}: "
        f"they are {', '.join(map(str, dataset.dims)) or 'none'}. Rename the two of a plane to "
        f"'x' and 'y', {_OTHER_FORMAT}."
    )


def _banded(dataset: xr.Dataset, x: Hashable, y: Hashable) -> tuple[Hashable, ...]:
    metadata = {grid_mapping_of(dataset), *map(bounds_name, dataset.variables.values())}
    names = tuple(name for name in dataset.data_vars if name not in metadata)
    for name in names:
        own = dataset[name]
        if own.dtype.kind not in "biuf" or not {x, y} <= set(own.dims):
            raise StorageError(
                f"A GeoTIFF holds numbers on ({y}, {x}), and {name!r} is {own.dtype} on "
                f"({', '.join(map(str, own.dims))}). Drop it, {_OTHER_FORMAT}."
            )
    return names


def _oriented(dataset: xr.Dataset, dim: Hashable, sign: int) -> tuple[xr.Dataset, float, float]:
    """The map running up or down a dimension, with its first edge and its signed step there."""
    if dataset[dim].dtype.kind not in "iuf" or not dataset.sizes[dim]:
        raise StorageError(
            f"A GeoTIFF needs some numbers along {dim!r}. Give them, {_OTHER_FORMAT}."
        )
    if sign * np.subtract(*_centres(dataset, dim)[[-1, 0]]) < 0:
        dataset = dataset.isel({dim: slice(None, None, -1)})
    centres, edges = _centres(dataset, dim), edges_of(dataset, dim)
    n, step = len(centres), math.nan
    if n > 1:
        step = (centres[-1] - centres[0]) / (n - 1)
    elif edges is not None:
        step = sign * float(np.ptp(edges))
    # Coordinates are often stored in single precision.
    allowed = 1e-4 * abs(step) + 2 * float(np.spacing(abs(dataset[dim].values).max()))
    if not step or not np.abs(centres - centres[0] - step * np.arange(n)).max() <= allowed:
        raise StorageError(
            f"A GeoTIFF's cells have one size, and those along {dim!r} are uneven or of unknown "
            f"width. Use a step that divides the region, select adjacent cells, {_OTHER_FORMAT}."
        )
    # Rounding takes off the last bits of the arithmetic, so that an edge at 40 is exactly there.
    digits = 11 - math.floor(math.log10(abs(step)))
    return dataset, round(float(centres[0] - step / 2), digits), round(float(step), digits + 2)


def _centres(dataset: xr.Dataset, dim: Hashable) -> Any:
    """A coordinate. Longitudes run on past the dateline, wherever they were wrapped."""
    values = dataset[dim].values.astype(float)
    return np.unwrap(values, period=360) if dim == coordinate_for(dataset, "longitude") else values


def _crs(dataset: xr.Dataset, x: Hashable, projection: MapProjection | None) -> str | None:
    name = grid_mapping_of(dataset)
    attrs = {} if name is None else dataset[name].attrs
    if wkt := next((attrs[key] for key in WKT_ATTRIBUTES if key in attrs), None):
        return str(wkt)
    if projection is not None:
        warn(
            "The GeoTIFF has no coordinate reference system, and keeps the grid mapping only in "
            f"its tags. {projection.why_unusable()}"
        )
        return None
    is_plain = name is None or MapProjection.of("", attrs).is_geographic
    if is_plain and x == coordinate_for(dataset, "longitude"):
        return "EPSG:4326"
    warn(
        "The GeoTIFF has no coordinate reference system, since that of a plane is not known. To "
        "give it one, import rioxarray and write map.rio.write_crs('EPSG:...') instead."
    )
    return None


def _slab_regions(values: xr.Dataset, x: Hashable, y: Hashable) -> Iterator[dict[Hashable, slice]]:
    """Boxes of whole chunks, of about `_SLAB_BYTES`, that together cover a map."""
    dims = [x, y, *(dim for dim in values.dims if dim not in (x, y))]
    chunks = {d: own for v in values.data_vars.values() for d, own in v.chunksizes.items()}
    lengths = [chunks.get(dim, (1,) * values.sizes[dim]) for dim in dims]
    size, spans = 8 * len(values.data_vars) * math.prod(map(max, lengths)), []
    for along in lengths:
        count = min(max(_SLAB_BYTES // size, 1), len(along))
        edges = np.cumsum([0, *along]).tolist()
        spans.append([slice(*ends) for ends in pairwise([*edges[:-1:count], edges[-1]])])
        size *= count
    return (dict(zip(dims[::-1], box, strict=True)) for box in product(*spans[::-1]))


def _tags(attrs: Mapping[Any, Any]) -> dict[str, str]:
    # Rasterio takes tags as keywords, beside two of its own.
    names = {key: f"{key}_" if key in ("bidx", "ns") else str(key) for key in attrs}
    return {names[key]: str(value) for key, value in attrs.items() if key not in _NOT_TAGS}


def _text(value: Any) -> str:
    is_time = isinstance(value, np.datetime64)
    return str(np.datetime_as_string(value, unit="auto") if is_time else value)
