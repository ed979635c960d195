"""What every term of a formula provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import MISSING, dataclass, fields
from itertools import product
from keyword import iskeyword
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from dsspline.core.rows import Array, Columns
from dsspline.core.stored import stored
from dsspline.errors import InputError

MAX_EFFECTS = 500
INTERCEPT = "intercept"


@stored("extent", low="axis", high="axis", levels="level")
@dataclass(frozen=True)
class Extent:
    """Where a term's data lie: the box around `Term.embed`, or the sorted levels of labels."""

    low: Array
    high: Array
    levels: Array | None = None


class Margin(Protocol):
    """A term made concrete on the knots: its unpenalised functions and its kernel."""

    @property
    def conditional(self) -> bool:
        """Whether the kernel is positive only for coefficients orthogonal to 1 and `null`."""

    def null(self, points: Columns) -> Array:
        """The unpenalised functions other than the constant, with shape (m, points)."""

    def kernel(self, points: Columns, scale: Array, out: Array) -> None:
        """Write R(knot j, point i) × scale[i] to out[j, i]. Only penalised terms are asked."""

    def between(self, first: Columns, second: Columns) -> Array:
        """The same kernel between any points, with shape (first, second)."""

    def diagonal(self, points: Columns) -> Array:
        """The same kernel between each point and itself."""


class Term(ABC):
    """One factor of a formula. Subclasses are frozen dataclasses, registered as stored.

    Attributes
    ----------
    name : what formulas call it.
    penalised : whether it has a kernel.
    categorical : whether its variable holds labels rather than amounts.
    random : whether it is a random effect, which predictions leave out.
    """

    name: ClassVar[str]
    penalised: ClassVar[bool] = True
    categorical: ClassVar[bool] = False
    random: ClassVar[bool] = False

    @property
    @abstractmethod
    def variables(self) -> tuple[str, ...]:
        """The names of its predictors."""

    @property
    def spherical(self) -> bool:
        """Whether its variables are a longitude and a latitude, in degrees."""
        return False

    @property
    def time_step(self) -> str | None:
        """The period of its maps, if its last variable is a time that it follows in steps."""
        return None

    @property
    def dimension(self) -> int:
        """The number of continuous directions that it spans."""
        return 0 if self.categorical else len(self.variables)

    def embed(self, points: Columns) -> Array:
        """Coordinates (k, points) whose Euclidean distance says how alike two points are."""
        return np.array([points[name] for name in self.variables], dtype=float)

    def suited_to(self, roles: Sequence[str | None]) -> Self:
        """The term with what follows from its variables' being a longitude or a latitude."""
        return self

    def resolve(self, extent: Extent) -> Self:
        """The term with the options that depend on the data filled in."""
        return self

    @abstractmethod
    def bind(self, knots: Columns) -> Margin:
        """Make a resolved term concrete on the knots."""

    @property
    def label(self) -> str:
        """The term without its options, as in ``cubic(x)``."""
        return f"{self.name}({', '.join(map(_quoted, self.variables))})"

    def __str__(self) -> str:
        options = "".join(f", {key}={value!r}" for key, value in self._options().items())
        return f"{self.label[:-1]}{options})"

    def _options(self) -> dict[str, Any]:
        keywords = (item for item in fields(self) if item.kw_only)  # type: ignore[arg-type]
        return {
            item.name: getattr(self, item.name)
            for item in keywords
            if item.default is MISSING or getattr(self, item.name) != item.default
        }

    def __add__(self, other: Term | Formula) -> Formula:
        return Formula.of(self) + other

    def __mul__(self, other: Term | Formula) -> Formula:
        return Formula.of(self) * other


def _quoted(name: str) -> str:
    return name if name.isidentifier() and not iskeyword(name) else repr(name)


def effect_label(effect: tuple[Term, ...]) -> str:
    """The name of a main effect or an interaction, as in ``cubic(a):cubic(b)``."""
    return ":".join(term.label for term in effect)


@stored("formula")
@dataclass(frozen=True)
class Formula:
    """A sum of effects: main effects hold one term, interactions several."""

    effects: tuple[tuple[Term, ...], ...]

    @staticmethod
    def of(part: Term | Formula) -> Formula:
        """A term as a formula."""
        if isinstance(part, Formula):
            return part
        if not isinstance(part, Term):
            raise InputError(f"{part!r} is not a term. Join terms such as cubic('x') with + or *.")
        return Formula(((part,),))

    def __add__(self, other: Term | Formula) -> Formula:
        distinct: dict[frozenset[Term], tuple[Term, ...]] = {}
        for effect in self.effects + Formula.of(other).effects:
            distinct.setdefault(frozenset(effect), effect)
        if len(distinct) > MAX_EFFECTS:
            raise InputError(
                f"The formula has more than {MAX_EFFECTS} main effects and interactions. "
                "Join fewer terms with *, or use fewer predictors."
            )
        return Formula(tuple(sorted(distinct.values(), key=len)))

    def __mul__(self, other: Term | Formula) -> Formula:
        pairs = product(self.effects, Formula.of(other).effects)
        return self + other + Formula(tuple(tuple(dict.fromkeys(a + b)) for a, b in pairs))

    def __str__(self) -> str:
        implied = {
            frozenset(effect) - {term} for effect in self.effects for term in effect if effect[1:]
        }
        outermost = [effect for effect in self.effects if frozenset(effect) not in implied]
        order = {term: place for place, term in enumerate(self.terms)}
        outermost.sort(key=lambda effect: [order[term] for term in effect])
        return " + ".join(" * ".join(map(str, effect)) for effect in outermost)

    @property
    def terms(self) -> tuple[Term, ...]:
        """Each term once, in order of appearance."""
        return tuple(dict.fromkeys(term for effect in self.effects for term in effect))

    @property
    def fixed(self) -> Formula:
        """The surface: the formula without its random effects."""
        return Formula(tuple(e for e in self.effects if not any(term.random for term in e)))

    @property
    def knot_terms(self) -> tuple[Term, ...]:
        """The terms that take part in a penalised effect, over which the knots must spread."""
        smooth = [e for e in self.effects if any(term.penalised for term in e)]
        return Formula(tuple(smooth)).terms

    @property
    def variables(self) -> tuple[str, ...]:
        """Each predictor's name once."""
        return tuple(dict.fromkeys(name for term in self.terms for name in term.variables))

    @property
    def labels(self) -> tuple[str, ...]:
        """The names of the effects."""
        return tuple(map(effect_label, self.effects))

    def replace_terms(self, replacements: dict[Term, Term]) -> Formula:
        """The same structure over other terms."""
        return Formula(tuple(tuple(replacements.get(t, t) for t in e) for e in self.effects))
