"""What lies beside the observations: our own results, and scratch folders."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterable, Sequence

from dsspline.errors import InputError, warn
from dsspline.io.arrays.recognition import ZARR_MARKS
from dsspline.io.arrays.zarr_store import ZarrStore
from dsspline.io.catalog import Catalog, Field
from dsspline.io.formats.opened import ALIAS
from dsspline.io.formats.opening import read_catalog
from dsspline.io.granules.options import Granules, given_paths
from dsspline.io.locations import Location, folder_of
from dsspline.io.tables.batches import is_table
from dsspline.wording import counted, listed

# Every result of a model has the first attribute, and so has its surface, which a user may
# write alone. `ss.write` gives the second to anything else, which may well hold observations.
RESULT_MARK, WRITER_MARK = "dsspline_formula", "dsspline_written_by"
NOT_OBSERVATIONS = "it is a map or a prediction of dsspline"

_TITLE = "Smoothing spline of "
_ERROR_COMMENT = "Bayesian standard error of the smooth surface"
_AXIS_ATTRIBUTES = {"long_name", "standard_name", "units", "axis"}

_HIDDEN = ("_", ".")


def holds_results(catalog: Catalog) -> bool:
    """Whether a file or store was written from what a model gave, by this or any release."""
    if RESULT_MARK in catalog.attrs:
        return True
    if any(RESULT_MARK in item.attrs for item in catalog.fields.values()):
        return True
    return all(name == WRITER_MARK for name in catalog.attrs) and _is_bare_result(catalog)


def read_metadata(place: Location) -> Catalog | None:
    """The catalog of a Zarr store or a netCDF file; None for anything else."""
    try:
        return ZarrStore(place).catalog if place.is_zarr() else read_catalog(place, place.name)
    except Exception:  # The libraries raise all sorts for a file of another kind.
        return None


def refuse_results(catalog: Catalog, y: str) -> None:
    """Fail the read of a granule in words that `Account` knows, unless `y` is the user's own."""
    if holds_results(catalog) and not _is_added_to_results(catalog, y):
        raise OSError(NOT_OBSERVATIONS)


def _is_added_to_results(catalog: Catalog, y: str) -> bool:
    """Whether a file has `y` beside a surface of another name, as a user's residuals would be."""
    surfaces = [item.name for item in catalog.fields.values() if RESULT_MARK in item.attrs]
    title = str(catalog.attrs.get("title", ""))
    if title.startswith(_TITLE):
        surfaces = [title.removeprefix(_TITLE)]
    name = y.rpartition("/")[2]
    is_ours = any(name == surface or name.startswith(f"{surface}_") for surface in surfaces)
    return (
        bool(surfaces)
        and not is_ours
        and any(f.name == name and ALIAS not in f.attrs for f in catalog.fields.values())
    )


def is_named_alone(options: Granules, file: Location) -> bool:
    """Whether the user asked for this very file and no other. A shell may have made any list."""
    paths = given_paths(options)
    return len(paths) == 1 and Location.of(paths[0]).url == file.url


def passed_over(names: Sequence[str]) -> str:
    """The sentence that tells of results among the data."""
    return (
        f"Passed over {counted(len(names), 'map')} that dsspline made: {listed(names)}. To fit a "
        "map or a prediction, name it alone; to add one to a model, open it with xarray."
    )


def _is_bare_result(catalog: Catalog) -> bool:
    """A DataArray is written without its Dataset's attributes, so its own must tell."""
    fields = catalog.fields.values()
    coordinates = {name for item in fields for name in item.text("coordinates").split()}
    arrays = [f for f in fields if f.dims != (f.name,) and f.name not in coordinates]
    if len(arrays) != 1 or arrays[0].dtype != float:
        return False
    array = arrays[0]
    if array.text("ancillary_variables").endswith("_se"):
        return True
    if array.text("comment").startswith(_ERROR_COMMENT):
        return True
    axes = [item for item in fields if _is_our_axis(item)]
    return len(axes) == 2 and "long_name" in array.attrs and array.text("_FillValue") == "nan"


def _is_our_axis(item: Field) -> bool:
    is_angle = item.dims == (item.name,) and item.role in ("longitude", "latitude")
    return is_angle and item.dtype == float and set(item.attrs) == _AXIS_ATTRIBUTES


def without_maps(given: Sequence[Location]) -> list[Location]:
    """Several paths, which a shell may have made of one pattern, but for our Zarr maps."""
    # Asking a server about each of many granules would take long, so there the name decides.
    stores = [p for p in given if (p.name.endswith(".zarr") if p.remote else p.is_zarr())]
    maps = [store for store in stores if _is_map(store)]
    if not maps:
        return list(given)
    sentence = passed_over([store.name for store in maps])
    if len(maps) == len(given):
        raise InputError(f"The paths hold no observations. {sentence}")
    warn(sentence)
    return [place for place in given if place not in maps]


def outside_maps(files: Sequence[Location]) -> list[Location]:
    """The files of a listing that are no part of our Zarr maps."""
    groups = {folder_of(file.url): file for file in files if file.name in ZARR_MARKS}
    roots = [Location(url, f.options) for url, f in groups.items() if folder_of(url) not in groups]
    maps = [root for root in roots if _is_map(root)]
    if maps:
        warn(passed_over([root.name for root in maps]))
    insides = tuple(root.url + separator for root in maps for separator in ("/", os.sep))
    return [file for file in files if not file.url.startswith(insides)]


def outside_scratch(place: Location, files: Iterable[Location]) -> list[Location]:
    """Skip tables below folders such as Spark's ``_temporary``, unless `place` spells them out."""
    named = _parts(place.path)
    wild = [] if os.path.exists(place.url) else [glob.has_magic(part) for part in named]
    fixed = wild.index(True) if any(wild) else len(named)
    is_asked = any(part.startswith(_HIDDEN) for part in named[fixed:-1])

    def is_scratch(file: Location) -> bool:
        folders = _parts(file.path)[fixed:-1]
        return is_table(file.name) and any(part.startswith(_HIDDEN) for part in folders)

    return [file for file in files if is_asked or not is_scratch(file)]


def _is_map(store: Location) -> bool:
    catalog = read_metadata(store)
    return catalog is not None and holds_results(catalog)


def _parts(path: str) -> list[str]:
    return path.replace(os.sep, "/").rstrip("/").split("/")
