"""The arrays, tables and groups of an HDF4 file, through pyhdf."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

_TEXT = 4
_TYPES = {3: "u1", _TEXT: "S1", 5: "f4", 6: "f8", 20: "i1", 21: "u1"}
_TYPES |= {22: "i2", 23: "u2", 24: "i4", 25: "u4"}
_ARRAY, _TABLE, _GROUP = 720, 1962, 1965  # The tags of an SDS, a Vdata and a Vgroup.
# The classes of the groups and tables in which the library keeps its own books.
_OWN_GROUPS = ("CDF0.0", "Var0.0", "Dim0.0", "UDim0.0", "RIG0.0", "RI0.0")
_OWN_TABLES = ("DimVal0.", "SDSVar", "CoordVar", "_HDF_CHK_TBL_", "RIATTR0.0")
_ATTRIBUTE, _OF_ATTRIBUTES = "Attr0.0", ("Swath Attributes", "Grid Attributes")


def load() -> None:
    """Import the library. Its interfaces to tables and groups exist only once imported."""
    import pyhdf.SD
    import pyhdf.V
    import pyhdf.VS  # noqa: F401


@contextmanager
def opened(path: str) -> Iterator[_Hdf4File]:
    """Open the file through all three interfaces."""
    from pyhdf.HDF import HDF
    from pyhdf.SD import SD

    with ExitStack() as stack:
        stack.callback((arrays := SD(path)).end)
        stack.callback((file := HDF(path)).close)
        stack.callback((tables := file.vstart()).end)
        stack.callback((groups := file.vgstart()).end)
        yield _Hdf4File(arrays, tables, groups, stack)


class _Hdf4File:
    def __init__(self, arrays: Any, tables: Any, groups: Any, stack: ExitStack) -> None:
        self._arrays, self._tables, self._groups, self._stack = arrays, tables, groups, stack
        self._selected: dict[int, Any] = {}
        self._columns: dict[tuple[int, str], Any] = {}

    def describe(self) -> tuple[list[dict[str, Any]], dict[tuple[str, ...], dict[str, Any]]]:
        """A description of each array and each column of a table, and each group's attributes."""
        places = self._places()
        n_arrays, n_attributes = self._arrays.info()
        attrs: dict[tuple[str, ...], dict[str, Any]] = {(): _attributes(self._arrays, n_attributes)}
        found = [self._array(index, places) for index in range(n_arrays)]
        for ref in _references(self._tables.next):
            group = places.get((_TABLE, ref))
            with _attached(self._tables, ref) as table:
                # A name of over 64 characters overwrites the class, so the group must tell too.
                if group and (table._class == _ATTRIBUTE or group[-1] in _OF_ATTRIBUTES):
                    attrs.setdefault(group, {})[table._name] = _table_as_attribute(table)
                elif not table._class.startswith((_ATTRIBUTE, *_OWN_TABLES)):
                    found += _columns(table, group or ())
        return found, attrs

    def read(self, key: Any, region: tuple[slice, ...]) -> Any:
        """A region, which is not empty, of the array or column that `describe` gave this key."""
        if isinstance(key, tuple):
            if key not in self._columns:
                with _attached(self._tables, key[0]) as table:
                    self._columns[key] = _column(table, key[1])
            return self._columns[key][region]
        # While an array stays selected, a compressed one is read on from where it was left.
        if key not in self._selected:
            self._selected[key] = self._arrays.select(key)
            self._stack.callback(self._selected[key].endaccess)
        starts, counts = [s.start for s in region], [s.stop - s.start for s in region]
        return np.reshape(self._selected[key].get(starts, counts), counts)

    def _array(self, index: int, places: dict[tuple[int, int], tuple[str, ...]]) -> dict[str, Any]:
        array = self._arrays.select(index)
        try:
            name, rank, shape, kind, n_attributes = array.info()
            return {
                "key": index,
                "group": places.get((_ARRAY, array.ref()), ()),
                "name": name,
                "dims": tuple(array.dim(axis).info()[0] for axis in range(rank)),
                "shape": tuple(np.ravel(shape).tolist()[:rank]),
                "dtype": _TYPES.get(kind, "V8"),
                "attrs": _attributes(array, n_attributes),
                # A dimension that has attributes and no scale is an array that was never written.
                "is_void": bool(array.iscoordvar()) and not array.dim(0).info()[2],
            }
        finally:
            array.endaccess()

    def _places(self) -> dict[tuple[int, int], tuple[str, ...]]:
        """The names of the groups above each member of one, by its tag and reference."""
        names: dict[int, str] = {}
        parents: dict[tuple[int, int], int] = {}
        for ref in _references(self._groups.getid):
            with _attached(self._groups, ref) as group:
                if group._class not in _OWN_GROUPS:
                    names[ref] = group._name
                    parents |= dict.fromkeys(group.tagrefs(), ref)
        places = {}
        for member, parent in parents.items():
            chain = [parent]
            while (above := parents.get((_GROUP, chain[0]))) is not None and above not in chain:
                chain.insert(0, above)
            places[member] = tuple(names[ref] for ref in chain)
        return places


def _references(following: Callable[[int], int]) -> Iterator[int]:
    from pyhdf.error import HDF4Error

    ref = -1
    while True:
        try:
            ref = following(ref)
        except HDF4Error:  # Its only way to say that there are no more.
            return
        yield ref


@contextmanager
def _attached(interface: Any, ref: int) -> Iterator[Any]:
    member = interface.attach(ref)
    try:
        yield member
    finally:
        member.detach()


def _attributes(owner: Any, count: int) -> dict[str, Any]:
    found = {}
    for attribute in map(owner.attr, range(count)):
        name, kind, length = attribute.info()[:3]
        if kind in _TYPES:
            found[name] = _typed(attribute.get(), kind) if length else ""
    return found


def _typed(value: Any, kind: int) -> Any:
    """pyhdf gives Python's numbers, and a lone character of a table as its code."""
    if kind != _TEXT:
        return np.array(value, _TYPES[kind])[()]
    return (value if isinstance(value, str) else chr(value)).rstrip("\0")


def _columns(table: Any, group: tuple[str, ...]) -> Iterator[dict[str, Any]]:
    """A table of one column is an array under the table's name, and any other is a group."""
    columns = table.fieldinfo()
    for name, kind, order, n_attributes, *_ in columns:
        width = (order,) * (order > 1 and kind != _TEXT)
        yield {
            "key": (table._refnum, name),
            "group": group if len(columns) == 1 else (*group, table._name),
            "name": (table._name if len(columns) == 1 else "") or name,
            "dims": (None,) * (1 + len(width)),
            "shape": (table._nrecs, *width),
            "dtype": "O" if kind == _TEXT else _TYPES.get(kind, "V8"),
            "attrs": _attributes(table, table._nattrs)
            | _attributes(table.field(name), n_attributes),
        }


def _column(table: Any, name: str) -> Any:
    kind = table.field(name)._type
    table.setfields(name)
    values = [record[0] for record in table.read(table._nrecs)]
    if len(values) != table._nrecs:
        raise OSError(f"its table {table._name!r} is cut short")
    if kind == _TEXT:
        return np.array([_typed(value, kind) for value in values], object)
    return np.array(values, _TYPES[kind])


def _table_as_attribute(table: Any) -> Any:
    name, kind = table.fieldinfo()[0][:2]
    if not table._nrecs or kind not in _TYPES:
        return ""
    values = _column(table, name)
    return "".join(values) if kind == _TEXT else values.squeeze()[()]
