"""Delta tables, which keep the files of deleted and rewritten rows. Only their log says which."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator, Sequence
from typing import Any
from urllib.parse import unquote

from dsspline.errors import InputError
from dsspline.io.failures import is_passing, retried
from dsspline.io.locations import Location, folder_of
from dsspline.io.tables.batches import is_parquet

_LOG = "_delta_log"
_COMMIT = re.compile(r"(\d{20})\.json")
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet")
_ACTIONS = ("metaData", "remove", "add", "sidecar")


def current_tables(files: Sequence[Location]) -> tuple[list[Location], frozenset[str]]:
    """The files but for those that a Delta table no longer holds; and the paths of those."""
    parquet = [file for file in files if is_parquet(file.name)]
    stale: set[str] = set()
    for url, first in {_table_root(file.url): file for file in parquet}.items():
        if _has_log(root := Location(url, first.options)):
            own = {f.url[len(url) + 1 :]: f for f in parquet if _table_root(f.url) == url}
            held, is_whole = _replayed(root)
            if not is_whole and own.keys() - held.keys():
                raise _refusal(root, "whose log is not complete")
            stale |= {file.path for name, file in own.items() if not held.get(name)}
            stale |= {f"{root.path}/{name}" for name, is_held in held.items() if not is_held}
    current = [file for file in files if file.path not in stale]
    if not current:
        raise InputError(
            f"{files[0].path} and any other files named are no longer part of their Delta table. "
            "Pass the table's folder."
        )
    return current, frozenset(stale)


def _replayed(root: Location) -> tuple[dict[str, bool], bool]:
    """For each file in the log, whether the table holds it; and whether the log has its start."""
    entries = {file.name: file for file in Location(f"{root.url}/{_LOG}", root.options).expand()[0]}
    start, parts = _last_checkpoint(entries)
    commits = {int(m[1]): file for name, file in entries.items() if (m := _COMMIT.fullmatch(name))}
    versions = sorted(version for version in commits if version > start)
    if versions and versions[-1] - versions[0] >= len(versions):
        raise _refusal(root, "whose log lacks some versions")
    if parts and versions and versions[0] != start + 1:
        raise _refusal(root, "whose log lacks some versions")
    added: dict[str, Any] = {}
    for file in [*parts, *(commits[version] for version in versions)]:
        with file.reading("the log "):
            for kind, action in _actions(file):
                mapping = dict(action.get("configuration") or ()).get("delta.columnMapping.mode")
                if kind == "sidecar" or mapping not in (None, "none"):
                    raise _refusal(root, "with renamed columns or sidecar files")
                if kind != "metaData":
                    added[unquote(action["path"])] = action if kind == "add" else None
    if any(action and action.get("deletionVector") for action in added.values()):
        raise _refusal(root, "whose Parquet files include rows that were deleted")
    if any(action and re.match(r"/|\w+:/", name) for name, action in added.items()):
        raise _refusal(root, "whose files lie in other folders")
    return {name: bool(a) for name, a in added.items()}, bool(parts) or versions[:1] == [0]


def _last_checkpoint(entries: dict[str, Location]) -> tuple[int, list[Location]]:
    """The version and the files of the last one that has all its parts; -1 if there is none."""
    found: dict[tuple[int, int], list[Location]] = {}
    for name, file in entries.items():
        if match := _CHECKPOINT.fullmatch(name):
            found.setdefault((int(match[1]), int(match[2] or 1)), []).append(file)
    whole = [key for key, parts in found.items() if len(parts) == key[1]]
    return (max(whole)[0], found[max(whole)]) if whole else (-1, [])


def _actions(file: Location) -> Iterator[tuple[str, dict[str, Any]]]:
    """Those that matter. A version may remove a file and add it again, so removals come first."""
    import pyarrow.parquet as pq

    with file.open() as opened:
        if is_parquet(file.name):
            table = pq.ParquetFile(opened)
            rows = table.read([n for n in table.schema_arrow.names if n in _ACTIONS]).to_pylist()
        else:
            rows = [json.loads(line) for line in opened if line.strip()]
    return ((kind, row[kind]) for kind in _ACTIONS for row in rows if row.get(kind))


def _refusal(root: Location, cause: str) -> InputError:
    return InputError(
        f"{root.path} is a Delta table {cause}. Read it with "
        "deltalake.DeltaTable(path).to_pandas() and fit that, or export it as plain Parquet."
    )


def _has_log(root: Location) -> bool:
    if not root.remote:
        return os.path.isdir(os.path.join(root.url, _LOG))
    if root.on_web:  # Some servers have a page for any address.
        return False
    system, path = root.filesystem()
    with root.reading():
        try:
            return bool(retried(system.info, f"{path}/{_LOG}")["type"] == "directory")
        except OSError as error:
            if is_passing(error):
                raise
            return False  # Reading files needs no right to list their folder.


def _table_root(url: str) -> str:
    """The folder of a file, or that above its partitions such as ``year=2020``."""
    folder = folder_of(url)
    while "=" in os.path.basename(folder):
        folder = os.path.dirname(folder)
    return folder
