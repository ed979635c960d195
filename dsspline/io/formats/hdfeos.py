"""The grids and swaths of HDF-EOS 2 and 5, whose layout is given only by StructMetadata."""

from __future__ import annotations

import re
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from dsspline.core.rows import Array
from dsspline.io.catalog import SPELLINGS, UNNAMED, Catalog, Field
from dsspline.io.formats.gctp import GEOGRAPHIC, grid_axes, grid_mapping
from dsspline.io.formats.odl import members, parse_odl
from dsspline.io.formats.opened import CONTAINER, OpenFile, unused

_PART = re.compile(r"StructMetadata[._](\d+)$")
_PLANE = ("XDim", "YDim")
_ANGLES = (("lon", "longitude", "degrees_east"), ("lat", "latitude", "degrees_north"))
_KINDS = {"DataField": "Data Fields", "GeoField": "Geolocation Fields"}


def with_structure(file: OpenFile) -> OpenFile:
    """The file with the axes, grid mappings and dimensions that any StructMetadata describe."""
    text = _metadata(file)
    if not text or not ("GridName" in text or "GeoDimension" in text or _is_hdf4(file)):
        return file
    tree, layout = parse_odl(text), _EosFields(file)
    grids, swaths = members(tree, "GridStructure"), members(tree, "SwathStructure")
    layout.names = [own.get("GridName") or own.get("SwathName") for own in grids + swaths]
    for add, structures in [(layout.add_grid, grids), (layout.add_swath, swaths)]:
        for structure in structures:
            # Its arrays can still be read, and a fit that needs their positions says it has none.
            with suppress(LookupError, TypeError, ValueError):
                add(structure)
    catalog = replace(file.catalog, fields=layout.fields, dimension_maps=layout.dimension_maps)
    return file.with_arrays(catalog, layout.arrays)


def _is_hdf4(file: OpenFile) -> bool:
    return any(map(_is_from_hdf4, file.catalog.fields.values()))


def _is_from_hdf4(item: Field) -> bool:
    return not item.netcdf and item.attrs.get(CONTAINER) == "HDF4"


def _metadata(file: OpenFile) -> str:
    """Its parts in order. They are cut at a fixed length, even within a word."""
    catalog = file.catalog
    parts = {n: file.read(path, ()) for path, n in _parts(catalog.fields)}
    # Even the names of a netCDF file's attributes take a while to read.
    if not parts and (_is_hdf4(file) or not _is_placed(catalog)):
        for group, attrs in catalog.group_attrs.items():
            if not group or (group.startswith("HDFEOS") and "/" not in group):
                parts |= {n: attrs[name] for name, n in _parts(attrs)}
    return "".join(_text(parts[n]).replace("\0", "") for n in sorted(parts))


def _is_placed(catalog: Catalog) -> bool:
    """Whether its largest field has a latitude for each value."""
    largest = max(catalog.fields.values(), key=lambda item: prod(item.shape), default=None)
    return largest is None or any(
        item.dims and set(item.dims) <= set(largest.dims)
        for path, item in catalog.fields.items()
        if path.rpartition("/")[2].lower() in SPELLINGS["latitude"]
    )


def _parts(names: Mapping[str, Any]) -> Iterator[tuple[str, int]]:
    for name in names:
        if "StructMetadata" in name and (match := _PART.search(name)):
            yield name, int(match[1])


def _text(value: Any) -> str:
    array = np.asarray(value)
    if array.dtype.kind not in "OU":
        return array.tobytes().decode("latin-1")
    return "".join(own if isinstance(own, str) else _text(own) for own in array.flat)


def _key(name: object) -> str:
    """What is left of a name in any conversion to netCDF."""
    return re.sub(r"[\W_]", "", str(name))


class _EosFields:
    """A catalog's fields while they gain what each grid and swath says of them."""

    def __init__(self, file: OpenFile) -> None:
        self.fields, self._attrs = dict(file.catalog.fields), file.catalog.attrs
        self.arrays: dict[str, Array] = {}
        self.dimension_maps: dict[tuple[str, str], tuple[float, float]] = {}
        self.names: list[Any] = []
        self._keys = {path: (_key(path), _key(item.name)) for path, item in self.fields.items()}

    def add_swath(self, swath: dict[str, Any]) -> None:
        """Name its dimensions, and note where its tie points lie."""
        name, maps = swath["SwathName"], members(swath, "DimensionMap")
        listed = dict(self._listed(swath, name))
        if not maps and not any(_is_from_hdf4(self.fields[path]) for path in listed):
            return
        # Two swaths may space their tie points differently, along dimensions of the same names.
        suffix = f":{name}" if len(self.names) > 1 else ""
        names = {dim: dim + suffix for dims in listed.values() for dim in dims}
        names |= self._stored_names(listed)
        for path, dims in listed.items():
            self._rename(path, [names[dim] for dim in dims])
        for own in maps:
            ties, pixels = own["GeoDimension"], own["DataDimension"]
            if ties in names and pixels in names:
                # MODIS has positions between its finer pixels, and ODL only whole offsets.
                fraction = self._attrs.get(f"HDFEOS_FractionalOffset_{pixels}_{name}", 0)
                spacing = own["Offset"] + float(fraction), float(own["Increment"])
                self.dimension_maps[names[ties], names[pixels]] = spacing

    def add_grid(self, grid: dict[str, Any]) -> None:
        """Name its dimensions, and give its fields their axes and their grid mapping."""
        listed = self._on_grid(grid)
        planes = [path for path, dims in listed.items() if set(_PLANE) <= set(dims)]
        if not planes or any(map(self._has_mapping, planes)):
            return
        mapping, axes = grid_mapping(grid), grid_axes(grid)
        # HDF4 adds the grid's name to each dimension. The names of a netCDF file may be in use.
        named = {path: dims for path, dims in listed.items() if self.fields[path].netcdf}
        names = {dim: dim for dims in listed.values() for dim in dims} | self._stored_names(named)
        for path, dims in listed.items():
            self._rename(path, [names[dim] for dim in dims])
        first = self.fields[planes[0]]
        for place, values in enumerate(axes):
            if mapping["grid_mapping_name"] == GEOGRAPHIC:
                self._add_angle(first, place, names[_PLANE[place]], values)
            else:
                self._add_axis(first, place, names[_PLANE[place]], values)
        holder = self._add(first, "crs", (), np.zeros((), "i4"), mapping)
        for path in planes:
            is_beside = self.fields[path].group == first.group
            self._describe(path, {"grid_mapping": holder.name if is_beside else f"/{holder.path}"})

    def _listed(self, structure: dict[str, Any], name: str) -> Iterator[tuple[str, list[str]]]:
        """The path and the DimList of each field that a grid or a swath names."""
        others = {_key(own) for own in self.names} - {_key(name)}
        for kind, group in _KINDS.items():
            for entry in members(structure, kind):
                own, dims = _key(entry[f"{kind}Name"]), list(map(str, entry["DimList"]))
                whole = _key(name) + _key(group) + own
                found = [path for path, keys in self._keys.items() if keys[0].endswith(whole)]
                found = found or [
                    path
                    for path, keys in self._keys.items()
                    if keys[1] in (own, own + _key(name), _key(name) + own)
                    and not others & set(map(_key, path.split("/")[:-1]))
                ]
                yield from ((p, dims) for p in found if len(self.fields[p].dims) == len(dims))

    def _on_grid(self, grid: dict[str, Any]) -> dict[str, list[str]]:
        """As `_listed`, with any other field in its group. A subset no longer has its corners."""
        name, sizes = grid["GridName"], {dim: int(grid[dim]) for dim in _PLANE}
        listed = dict(self._listed(grid, name))
        for path in self._keys.keys() - listed.keys():
            item = self.fields[path]
            if _key(name) in map(_key, path.split("/")[:-1]) and len(item.dims) > 1:
                is_turned = item.shape[-2:] != (sizes["YDim"], sizes["XDim"])
                listed[path] = [*item.dims[:-2], *(_PLANE if is_turned else _PLANE[::-1])]
        return {
            path: listed[path]
            for path, item in self.fields.items()
            if path in listed
            and all(sizes.get(d, n) == n for d, n in zip(listed[path], item.shape, strict=True))
        }

    def _has_mapping(self, path: str) -> bool:
        name = self.fields[path].text("grid_mapping").rpartition("/")[2]
        return bool(name) and any(item.name == name for item in self.fields.values())

    def _stored_names(self, listed: Mapping[str, list[str]]) -> dict[str, str]:
        """What the file itself calls the dimensions of some DimLists."""
        pairs = (zip(dims, self.fields[path].dims, strict=True) for path, dims in listed.items())
        return {dim: own for pair in pairs for dim, own in pair if not own.startswith(UNNAMED)}

    def _rename(self, path: str, dims: list[str]) -> None:
        self.fields[path] = replace(self.fields[path], dims=tuple(dims))

    def _describe(self, path: str, attrs: dict[str, Any]) -> None:
        layers: list[Any] = [attrs, self.fields[path].attrs]  # Those of a file stay unread.
        self.fields[path] = replace(self.fields[path], attrs=ChainMap(*layers))

    def _add_angle(self, first: Field, place: int, dim: str, values: Array) -> None:
        name, role, units = _ANGLES[place]
        for item in self.fields.values():
            dims = (own for own, n in zip(item.dims, item.shape, strict=True) if n == len(values))
            is_along = any(own == dim or own.startswith((UNNAMED, f"{dim}:")) for own in dims)
            is_own = item.group == first.group or item.kinship(first)[1]
            if is_along and is_own and item.role == role:
                return
        self._add(first, name, (dim,), values, {"units": units, "standard_name": role})

    def _add_axis(self, first: Field, place: int, dim: str, values: Array) -> None:
        attrs = {"units": "m", "standard_name": f"projection_{'xy'[place]}_coordinate"}
        # The corners are believed over a scale of the same name, which may hold edges or indices.
        self.fields.pop(f"{first.group}/{dim}".lstrip("/"), None)
        self._add(first, dim, (dim,), values, attrs)

    def _add(
        self, beside: Field, name: str, dims: tuple[str, ...], values: Array, attrs: dict[str, Any]
    ) -> Field:
        path = unused(f"{beside.group}/{name}".lstrip("/"), self.fields)
        self.fields[path] = Field(path, dims, values.shape, values.dtype, attrs)
        self.arrays[path] = values
        return self.fields[path]
