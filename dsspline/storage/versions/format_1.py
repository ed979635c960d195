"""Reading the checkpoints of format 1, which knew things by their classes' names and by `repr`.

Its digests are made again from today's objects, through a table of what each kind was then. None
of this may change: `tests/format_1` has checkpoints that must go on resuming.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from dsspline.core.blocks import Blocks
from dsspline.core.rows import Array, length
from dsspline.core.stored import label_of
from dsspline.storage.codec import UnknownPartError

# Each class's name in format 1, with its kind and the fields that it had, in order.
OLD_CLASSES = {
    "Tally": ("tally", "n_used dropped notes"),
    "Rows": ("rows", "x y weights group granule"),
    "Sample": ("sample", "rows hashes size"),
    "Space": ("space", "terms extents"),
    "Survey": ("survey", "n_obs extents y_range groups positions sample"),
    "Surveying": ("surveying", "formula seed size"),
    "Extent": ("extent", "low high levels"),
    "Formula": ("formula", "effects"),
    "Cubic": ("cubic", "x domain"),
    "Periodic": ("periodic", "x period"),
    "Linear": ("linear", "x domain"),
    "Factor": ("factor", "x levels"),
    "Random": ("random", "x"),
    "ThinPlate": ("thinplate", "names order"),
    "Sphere": ("sphere", "lon lat"),
    "Mesh": ("mesh", "u v spacing"),
    "Supersaturated": ("supersaturated", "names degree domain"),
    "GCV": ("gcv", "alpha"),
    "REML": ("reml", ""),
    "Tuning": ("tuning", "criterion smoothing theta"),
    "RandomEffect": ("random_effect", "levels effects standard_deviation"),
    "Solution": (
        "solution",
        "n_obs smoothing theta effective_dof sigma2 score posterior random random_dof",
    ),
    "Accumulating": ("accumulating", "smoother"),
    "Solving": ("solving", "smoother tuning earlier"),
    "Solved": ("solved", "sums solutions"),
    "Reweighted": ("reweighted", "result counts n_outliers"),
    "Reweighting": ("reweighting", "smoother solutions scales final"),
    "SolvingReweighted": ("solving_reweighted", "solving"),
    "Findings": ("findings", "n_swapped wide remarks groups"),
    "Fingerprint": ("fingerprint", "total least seen"),
    "Note": (
        "note",
        "name tally findings failure content place track span units version observations",
    ),
    "DenseSmoother": ("dense_smoother", "formula knots theta whiteners whitened"),
    "DenseSums": ("dense_sums", "n_obs centre gram random crossings"),
    "LevelSums": ("level_sums", "levels sums"),
    "Posterior": ("dense_posterior", "coefficients root"),
    "Found": ("found_knots", "points"),
    "SliceSearch": ("slice_search", "space sample n_knots y_range n_slices seed"),
    "Draws": ("slice_draws", "points slices hashes"),
    "FarthestSearch": ("farthest_search", "space sample n_knots grid"),
    "NearestSearch": ("nearest_search", "space sample n_knots frame targets"),
    "CellGrid": ("thinning_grid", "frame steps"),
    "SphereChart": ("sphere_chart", "rotation low high"),
    "PlainFrame": ("plain_frame", "space charts"),
    "MappedFrame": ("mapped_frame", "plain tau"),
    "Chain": ("transport_chain", "moves"),
    "Move": ("transport_move", "direction before after"),
    "Cells": ("cells", "grid strata keys moments"),
    "Condensing": ("condensing", "grid labels"),
    "Axis": ("cell_axis", "name low step count period"),
    "Grid": ("cell_grid", "axes centre spacing"),
    "Strata": ("strata", "labels counts"),
    "SolvingCorrected": ("solving_corrected", "solving corrections"),
    "_Pass": ("condensing_pass", "condensing searches guard"),
    "_MemoryGuard": ("cell_memory_guard", ""),
    "MeshSmoother": ("mesh_smoother", "formula lattice"),
    "MeshSums": ("mesh_sums", "n_obs weight centre squares nodes levels gram moments"),
    "MeshPosterior": (
        "mesh_posterior",
        "heights fixed edge_covariance cross_covariance fixed_covariance sums strengths",
    ),
    "Globe": ("mesh_globe", "divisions"),
    "Rectangle": ("mesh_rectangle", "origin spacing n_lines width centre"),
    "_Outlining": ("mesh_outlining", "term centre"),
    "_Region": ("mesh_outline", "low high centre"),
}
_BY_KIND = {kind: (name, names.split()) for name, (kind, names) in OLD_CLASSES.items()}
_REQUEST = ("y", "x", "labels", "positions", "weights", "sigma", "where", "by")


def manifest_of(tree: Any, arrays: dict[str, Array]) -> Any:
    """A checkpoint's tree as a manifest of format 1. Its arrays of text are added to `arrays`."""

    def each(items: list[Any]) -> list[Any]:
        return [manifest_of(item, arrays) for item in items]

    match tree:
        case ["scalar", name]:
            return arrays[name].item()
        case ["array", name]:
            return {"array": name}
        case ["objects", shape, items]:
            name = f"objects{len(arrays)}"
            arrays[name] = np.empty(shape, object)
            arrays[name].flat[:] = each(items)
            return {"array": name}
        case ["tuple", items]:
            return each(items)
        case ["list", items]:
            return {"list": each(items)}
        case ["set" | "frozenset", items]:
            return {"set": each(items)}
        case ["counter", counts]:
            return manifest_of(counts, arrays)
        case ["dict", pairs]:
            return {"dict": list(map(each, pairs))}
        case ["sparse", "csr_array", shape, parts]:
            return {"sparse": manifest_of(parts, arrays), "shape": shape, "layout": "csr"}
        case ["record", _, name, fields] if (name, list(fields)) in _BY_KIND.values():
            content = dict(zip(fields, each(list(fields.values())), strict=True))
            return {"kind": OLD_CLASSES[name][0], "fields": content}
        case list():
            raise UnknownPartError(tree[:3])
    return tree


def options_digest(settings: Mapping[str, Any]) -> str:
    """Of the options that format 1 recorded."""
    request = _request_text({name: settings.get(name) for name in _REQUEST})
    criterion = settings["criterion"]
    chosen = f"GCV(alpha={criterion.alpha!r})" if hasattr(criterion, "alpha") else "REML()"
    given = f"smoothing={settings.get('smoothing')!r}, theta={settings.get('theta')!r}"
    return _digest(f"({request}, Tuning(criterion={chosen}, {given}), {_basis_text(settings)})")


def _request_text(request: Mapping[str, Any]) -> str:
    return f"Request({', '.join(f'{name}={request[name]!r}' for name in _REQUEST)})"


def _basis_text(settings: Mapping[str, Any]) -> str:
    if "selection" not in settings:
        return "_Meshed(description='mesh', n_knots=0)"
    knots, selection = settings.get("knots", 0), str(settings["selection"])
    if isinstance(knots, Mapping):
        return f"_Given(knots={knots!r}, n_knots={length(knots)}, description='given')"
    if knots == "auto":
        description = f"{selection}; grown to at most {settings['max_knots']:,}"
        return f"_Grown(description={description!r}, n_knots=0)"
    return f"_Counted(description={selection!r}, n_knots={knots})"


def data_digest(blocks: Blocks) -> str | None:
    """Of the first pass over granules or tables, which were known by their sizes and dates.

    None for other data, whose rows must be compared with the checkpoint's anyway.
    """
    match blocks.identity:
        case {"granules": granules, "request": request, "prefer": last}:
            named = [f"Granule(name={g[0]!r}, location={_file_text(*g[1:])})" for g in granules]
            files = f"({', '.join(named)}{',' * (len(named) == 1)})"
        case {"tables": tables, "request": request}:
            files, last = f"[{', '.join(_file_text(*table) for table in tables)}]", ()
        case _:
            return None
    text = f"({files}, {_request_text(vars(request))}, True, {last!r})"
    return _digest((hashlib.sha256(text.encode()).hexdigest()[:32], [], np.asarray(blocks.sizes)))


def _file_text(path: str, size: int, modified: str) -> str:
    return f"Location({path!r}, size={size}, modified={modified!r})"


def work_digest(work: Any, earlier: Any) -> str:
    """Of what a pass does. `earlier` is what the pass before it returned."""
    solved = getattr(earlier, "result", earlier)
    # A mesh's posterior held its sums, which are now only in the result that it came from.
    fits = getattr(solved, "solutions", {})
    return _digest(work, {id(fit.posterior): solved.sums[key] for key, fit in fits.items()})


def _digest(value: Any, sums: Mapping[int, Any] | None = None) -> str:
    digest = hashlib.sha256()
    for piece in _pieces(value, sums or {}):
        digest.update(len(piece).to_bytes(8, "little") + piece)
    return digest.hexdigest()[:20]


def _pieces(value: Any, sums: Mapping[int, Any]) -> Iterator[bytes]:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield f"{value.dtype}{value.shape}".encode()
        yield value.tobytes()
    else:
        name, parts = _named_parts(value, sums)
        yield f"{name}({len(parts)})".encode()
        for part in parts:
            yield from _pieces(part, sums)


def _named_parts(value: Any, sums: Mapping[int, Any]) -> tuple[str, list[Any]]:
    name, label = type(value).__qualname__, label_of(type(value))
    if label is not None and label.kind in _BY_KIND:
        name, fields = _BY_KIND[label.kind]
        gone = {"sums": sums[id(value)]} if id(value) in sums else {}
        return name, [gone[field] if field in gone else getattr(value, field) for field in fields]
    if isinstance(value, np.ndarray):
        return name, list(value.flat)
    if isinstance(value, tuple | list):
        return name, list(value)
    if isinstance(value, Mapping):
        return "dict", list(value.items())
    if sparse.issparse(value):
        return name, [value.shape, (value.data, value.indices, value.indptr)]
    return name, [value.__qualname__, None] if isinstance(value, type) else []
