"""What an open group of a file or store sees, and the attributes that go with that."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from dsspline.io.catalog import Catalog


def is_within(path: str, group: str) -> bool:
    """Whether a path is a group's own, or lies below it. The root's is empty."""
    return not group or path == group or path.startswith(f"{group}/")


def seen_from(catalog: Catalog, group: str, descend: bool = True) -> Catalog:
    """The group and those below it; and as in CF, what those above it hold under other names."""
    if not group and descend:
        return catalog
    everything = catalog.fields.values()
    seen = [f for f in everything if (is_within(f.group, group) if descend else f.group == group)]
    above = [f for f in everything if f.group != group and is_within(group, f.group)]
    names = {item.name for item in seen}
    for item in sorted(above, key=lambda item: -len(item.group)):
        if item.name not in names:
            names.add(item.name)
            seen.append(item)
    related = (p for p in catalog.group_attrs if is_within(p, group) or is_within(group, p))
    groups = {path: catalog.group_attrs[path] for path in related}
    own_first = sorted(groups, key=lambda path: (not is_within(group, path), -len(path)))
    attrs = merged(groups[path] for path in own_first) if groups else catalog.attrs
    fields = {item.path: item for item in seen}
    return replace(catalog, fields=fields, attrs=attrs, group_attrs=groups)


def merged(layers: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    """The attributes of several groups, of which the first counts most."""
    return {key: value for layer in reversed(list(layers)) for key, value in layer.items()}
