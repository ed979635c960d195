"""Files, with the options for reading them."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

from dsspline.errors import InputError
from dsspline.io.failures import redact
from dsspline.io.granules.declarations import checked
from dsspline.wording import listed

Path = str | os.PathLike[str]


@dataclass(frozen=True, repr=False)
class Granules:
    """Files to fit, with options for reading them. Making one opens nothing.

    Parameters
    ----------
    paths : path or list of paths
        Each is a file, a folder, a pattern such as ``"L2/**/*.nc"``, or a URL of one of these.
    bad_files : {"error", "skip"}
        Unreadable files are all named in one error, or skipped with a warning and recorded in
        the model's ledger.
    prefer : str, optional
        Which to use of files that have the same times and positions but other values: the name
        of a file attribute whose highest value wins, such as ``"processor_version"``;
        ``"newest"`` (by modification time); ``"name"`` (the name that sorts last); or ``"all"``.
        By default such files are an error.
    absent_chunks : {"missing", "fill"}
        What the chunks that a Zarr store lacks stand for: rows that are left out with a warning,
        or the array's fill value, since Zarr writes no chunk that holds only that.
    gone : {"keep", "withdraw"}, optional
        For ``update(on_change="refit")``, what becomes of the rows of a model's files that are not
        among these: they all stay, as suits an archive that drops its old files, or they are all
        taken out. By default a file that was deleted from among older ones is taken as withdrawn.
    declare : mapping, optional
        For each variable, what its files lack or get wrong: ``"fill"`` (one or more stored
        values), ``"scale"`` and ``"offset"`` (value = stored × scale + offset), ``"units"`` and
        ``"crs"``. A model applies these to later files too, unless they come with their own.
    storage_options : mapping, optional
        For fsspec, when the paths are URLs. They travel to the workers, but are never shown or
        saved. Credentials are safer still in the workers' environment.

    Examples
    --------
    >>> Granules("L2/*.nc", bad_files="skip")
    Granules('L2/*.nc', bad_files='skip')
    """

    paths: Path | Iterable[Path]
    _: KW_ONLY
    bad_files: Literal["error", "skip"] = "error"
    prefer: str | None = None
    absent_chunks: Literal["missing", "fill"] = "missing"
    gone: Literal["keep", "withdraw"] | None = None
    declare: Mapping[str, Mapping[str, Any]] | None = None
    storage_options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        several = isinstance(self.paths, Iterable) and not isinstance(self.paths, str)
        paths: list[Any] = list(self.paths) if several else [self.paths]  # type: ignore[arg-type]
        if odd := [path for path in paths if not isinstance(path, str | os.PathLike)]:
            raise InputError(
                f"A {type(odd[0]).__name__} is not a path. Pass paths of files, or join the data "
                "into one Dataset or DataFrame."
            )
        if not paths or "" in paths:
            raise InputError("No file was named. Pass a file, a folder or a pattern.")
        if self.bad_files not in ("error", "skip"):
            raise InputError(f"bad_files is {self.bad_files!r}. Use 'error' or 'skip'.")
        if self.absent_chunks not in ("missing", "fill"):
            raise InputError(f"absent_chunks is {self.absent_chunks!r}. Use 'missing' or 'fill'.")
        if self.gone not in (None, "keep", "withdraw"):
            raise InputError(f"gone is {self.gone!r}. Use 'keep' or 'withdraw', or leave it out.")
        if not isinstance(self.prefer, str | None):
            raise InputError("prefer= takes 'newest', 'name', 'all' or a file attribute's name.")
        if not isinstance(self.storage_options, Mapping | None):
            raise InputError("storage_options= takes a dict of options for fsspec.")
        if self.declare is not None:
            object.__setattr__(self, "declare", checked(self.declare))
        object.__setattr__(self, "paths", tuple(map(os.fspath, paths)))

    def __repr__(self) -> str:
        paths = [repr(redact(path)) for path in given_paths(self)]
        parts = [paths[0] if len(paths) == 1 else f"[{listed(paths, 3)}]"]
        parts += [f"bad_files={self.bad_files!r}"] * (self.bad_files != "error")
        parts += [f"prefer={self.prefer!r}"] * (self.prefer is not None)
        parts += [f"absent_chunks={self.absent_chunks!r}"] * (self.absent_chunks != "missing")
        parts += [f"gone={self.gone!r}"] * (self.gone is not None)
        parts += [f"declare={self.declare!r}"] * (self.declare is not None)
        parts += ["storage_options=..."] * bool(self.storage_options)
        return f"Granules({', '.join(parts)})"


def given_paths(granules: Granules) -> tuple[str, ...]:
    """The paths as text, credentials and all."""
    assert isinstance(granules.paths, tuple)
    return granules.paths
