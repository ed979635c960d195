"""A recipe's arguments for the fit, and the key to blame when they do not suit the data."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from dsspline import fitting
from dsspline.cli.models import knots_from
from dsspline.cli.recipes.keys import RecipeError
from dsspline.cli.recipes.recipe import Recipe, blaming
from dsspline.core.criteria import GCV
from dsspline.errors import DssplineError, InputError, NoFilesError
from dsspline.io.audit.findings import FILTERED, MASKED
from dsspline.io.granules.archive import Archive
from dsspline.io.sensors.sensor import Sensor
from dsspline.io.sources import open_source
from dsspline.storage.state import Specification

# The keys that can rule rows out, and the words by which an error shows that they have.
_SCREENING = {
    "where": re.escape(FILTERED),
    "mask": re.escape(MASKED),
    "transform": "transform",
    "background": "background",
}


@dataclass(frozen=True)
class Arguments:
    """The opened data by the prefix of their keys, and all other values by their whole keys.

    `idle` has the complaint about each sensor without files, which only an update can do without.
    """

    sources: dict[str, Any]
    values: dict[str, Any]
    idle: tuple[str, ...] = ()

    @staticmethod
    def of(recipe: Recipe) -> Arguments:
        """List the data, and read no rows."""
        sources, values = {}, {f"fit.{key}": value for key, value in recipe.fit.items()}
        idle = []
        for own in recipe.inputs:
            with blaming(f"{own.prefix}data"):
                try:
                    sources[own.prefix] = open_source(own.data)
                except NoFilesError as error:
                    idle.append(f"{own.prefix}data: {error}")
            values |= {own.prefix + key: value for key, value in own.sensor.items()}
        if not sources:
            raise RecipeError(idle[0])
        return Arguments(sources, values, tuple(idle))

    @property
    def paths(self) -> set[str]:
        """Those of the granules, stores and tables."""
        sources = self.sources.values()
        archives = (own for own in sources if isinstance(own, Archive))
        granules = {granule.location.path for own in archives for granule in own.granules}
        stores = (own.store for own in sources if not isinstance(own, Archive))
        return granules | {path for own in stores for path in (own.path, *own.files)}

    @property
    def data(self) -> Any:
        """As `fit` and `update` take them."""
        if "" in self.sources:
            return self.sources[""]
        return [Sensor(data=own, **self._under(prefix)) for prefix, own in self.sources.items()]

    @property
    def keywords(self) -> dict[str, Any]:
        """The other arguments of `fit`."""
        keywords: dict[str, Any] = {"y": None, "x": None} | self._under("fit.")
        if "alpha" in keywords:
            if keywords.get("smoothing", "gcv") != "gcv":
                raise RecipeError("fit.alpha: it belongs to GCV. Leave it out, or fit.smoothing.")
            with blaming("fit.alpha"):
                keywords["smoothing"] = GCV(alpha=keywords.pop("alpha"))
        if isinstance(keywords.get("knots"), str):
            with blaming("fit.knots"):
                keywords["knots"] = knots_from(keywords["knots"], None)
        return keywords

    def checked(self) -> tuple[Specification, str]:
        """What a new fit would be, and its cost in words."""
        if self.idle:
            raise RecipeError(self.idle[0])
        try:
            cost = fitting.estimate(self.data, **self.keywords)
        except RecipeError:
            raise
        except DssplineError as error:
            raise RecipeError(f"{self._to_blame(str(error))}: {error}") from error
        keywords = self.keywords
        y, x = keywords.pop("y"), keywords.pop("x")
        return fitting._specify(self.data, y, x, keywords).specification, cost

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Put the likely keys before an error that shows only when the rows are read."""
        try:
            yield
        except RecipeError:
            raise
        except InputError as error:
            # `run` has none of the flags that messages name, and a recipe has a key for each.
            message = re.sub(r"--([a-z-]+) (\w+) on the command line", _as_key, str(error))
            raise RecipeError(f"{self._named_in(message)}: {message}") from error

    def _named_in(self, message: str) -> str:
        data, keys = self._data_key(message), []
        for key in self.values:
            prefix, _, name = key.rpartition(".")
            is_near = prefix == "fit" or data.startswith(prefix)
            if is_near and name in _SCREENING and re.search(_SCREENING[name], message):
                keys.append(key)
        return " and ".join(keys) or data

    def _under(self, prefix: str) -> dict[str, Any]:
        return {k.removeprefix(prefix): v for k, v in self.values.items() if k.startswith(prefix)}

    def _to_blame(self, message: str) -> str:
        """The keys without which the error goes, or else changes. Of those, any that it quotes."""
        needed = [key for key in self.values if re.fullmatch(r".*\.y|sensor.*\.name", key)]
        errors = {key: self._error_without(key) for key in self.values if key not in needed}
        cures = [key for key, error in errors.items() if error is None]
        changes = [key for key, error in errors.items() if error != message]
        for suspects in (cures, changes, [key for key in needed if key.endswith(".y")]):
            if quoted := [key for key in suspects if self._is_quoted(key, message)]:
                return " and ".join(quoted)
            if suspects is cures and cures:
                return " and ".join(cures)
        return " and ".join(changes) or self._data_key(message)

    def _error_without(self, key: str) -> str | None:
        rest = Arguments(self.sources, {k: v for k, v in self.values.items() if k != key})
        try:
            fitting.estimate(rest.data, **rest.keywords)
        except DssplineError as error:
            return str(error)
        return None

    def _is_quoted(self, key: str, message: str) -> bool:
        prefix, _, name = key.rpartition(".")
        if (
            prefix != "fit"
            and message.startswith("Sensor ")
            and not self._is_about(prefix, message)
        ):
            return False
        # Lists of the variables that there are, and remedies, come after the first sentence.
        cause = message.partition(". ")[0]
        words = set(re.findall(r"[\w/.]+", str(self.values[key])))
        quoted = {word for text in re.findall(r"'([^']+)'", cause) for word in text.split()}
        return bool(words & quoted or re.search(rf"\b{name}=", cause))

    def _is_about(self, sensor: str, message: str) -> bool:
        return message.startswith(f"Sensor {self.values.get(f'{sensor}.name')!r}")

    def _data_key(self, message: str) -> str:
        named = (own for own in self.sources if self._is_about(own.rstrip("."), message))
        return f"{next(named, next(iter(self.sources)))}data"


def _as_key(flag: re.Match[str]) -> str:
    return f'{flag[1].replace("-", "_")} = "{flag[2]}" in a recipe'
