"""The register of classes that a stored model may contain.

A stored model is a tree of these frozen dataclasses. Their kinds and field names are the file
format: renaming one needs a migration in `dsspline.io.model_store`. Fields hold None, bool, int,
float, str, NumPy arrays, SciPy sparse matrices, other registered classes, and tuples or
str-keyed dicts of those. Loading calls the constructor and nothing else.
"""

from collections.abc import Callable
from dataclasses import Field, dataclass, field
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)


@dataclass(frozen=True)
class Registration:
    """A class's name in stored files, and the dimension names of its array fields."""

    kind: str
    dimensions: dict[str, tuple[str, ...]]


CLASSES: dict[str, type] = {}
REGISTRATIONS: dict[type, Registration] = {}


def stored(kind: str, /, **dimensions: str) -> Callable[[Class], Class]:
    """Register a dataclass, as in ``@stored("sums", gram="column other_column")``."""

    def register(cls: Class) -> Class:
        if kind in CLASSES and CLASSES[kind].__qualname__ != cls.__qualname__:
            raise TypeError(f"{kind!r} already names {CLASSES[kind]}")
        CLASSES[kind] = cls
        labels = {name: tuple(names.split()) for name, names in dimensions.items()}
        REGISTRATIONS[cls] = Registration(kind, labels)
        return cls

    return register


def added(default: Any, *, derived: bool = False) -> Any:
    """Declare a field that earlier releases lack. Their files get this immutable default.

    While it has the default it is no part of a checkpoint's digests, which so stay as they were.
    A `derived` field follows from the data and the other fields, and is never part of them.
    """
    return field(default=default, metadata={"added": True, "derived": derived})


def is_added(item: Field[Any]) -> bool:
    """Whether a field was declared by `added`."""
    return bool(item.metadata.get("added"))


def is_digested(item: Field[Any], value: Any) -> bool:
    """Whether a field that has this value is part of a checkpoint's digests."""
    if not is_added(item):
        return True
    return not item.metadata["derived"] and repr(value) != repr(item.default)
