"""The label that lets a class into stored models and checkpoints.

Both are trees of labelled, frozen dataclasses. Their kinds and field names are the file format, so
renaming one needs a migration in `dsspline.storage.versions`. A class's own name and module are
free to change, and so is a new field that has a default.

Fields hold None, bool, int, float, str, NumPy arrays, SciPy sparse matrices, packets, other
labelled classes, and tuples, lists, frozensets or dicts of those. Loading calls the constructor and
nothing else. A field with ``compare=False`` is no part of a checkpoint's digests.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

Class = TypeVar("Class", bound=type)


class Label(NamedTuple):
    """A class's name in stored files, and the dimension names of its array fields."""

    kind: str
    dimensions: dict[str, tuple[str, ...]]


def stored(kind: str, /, **dimensions: str) -> Callable[[Class], Class]:
    """Label a dataclass, as in ``@stored("sums", gram="column other_column")``."""

    def label(cls: Class) -> Class:
        names = {name: tuple(words.split()) for name, words in dimensions.items()}
        cls._stored_as = Label(kind, names)  # type: ignore[attr-defined]
        return cls

    return label


def label_of(cls: type) -> Label | None:
    """A class's own label. Subclasses inherit none."""
    return vars(cls).get("_stored_as")
