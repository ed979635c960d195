"""The language of `where` and of other expressions: parsed with `ast`, never run as code.

A comparison with a missing value is neither true nor false, as in SQL: ``a > 1 or b > 1`` keeps a
row that lacks only b, and ``not a > 1`` does not keep a row that lacks a.
"""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from dsspline.core.rows import Array
from dsspline.errors import InputError
from dsspline.io.catalog import as_text
from dsspline.io.decode.metadata.flags import Flags
from dsspline.io.decode.times import days_of_objects, microseconds
from dsspline.wording import listed

MAX_LENGTH = 10_000
_MAX_DEPTH = 100
_EXAMPLE = "\"qa >= 0.75 and (flags & 1) == 0 and time < '2020-02-01'\""

_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_MIRRORED: dict[Callable[..., Any], Callable[..., Any]] = {
    operator.lt: operator.gt,
    operator.le: operator.ge,
    operator.gt: operator.lt,
    operator.ge: operator.le,
}
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.float_power,
}
_BITWISE: dict[type, Callable[..., Any]] = {
    ast.BitAnd: np.bitwise_and,
    ast.BitOr: np.bitwise_or,
    ast.BitXor: np.bitwise_xor,
    ast.LShift: np.left_shift,
    ast.RShift: np.right_shift,
}
_FUNCTIONS: dict[str, np.ufunc] = {
    name: getattr(np, name)
    for names in (
        ("log", "log10", "log2", "log1p", "exp", "expm1", "sqrt", "hypot"),
        ("sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2", "radians", "degrees"),
        ("tanh", "floor", "ceil", "sign", "minimum", "maximum"),
    )
    for name in names
}
# Text in quotes, which stays as it is, or a name in backticks.
_QUOTED = re.compile(r"""('[^']*'|"[^"]*")|`([^`]+)`""")


@dataclass(frozen=True)
class Operand:
    """Values of one kind ("number", "time" or "text"), and where they are known.

    Attributes
    ----------
    written : with `flags`, where there is a value at all, even if it is beyond the valid range.
    """

    values: Any
    kind: str
    known: Any = np.True_
    flags: Flags | None = None
    written: Any = np.True_


@dataclass(frozen=True)
class Verdict:
    """Where a condition is true and where it is false; elsewhere it is unknown."""

    true: Any
    false: Any

    def __and__(self, other: Verdict) -> Verdict:
        return Verdict(self.true & other.true, self.false | other.false)

    def __or__(self, other: Verdict) -> Verdict:
        return Verdict(self.true | other.true, self.false & other.false)

    def __invert__(self) -> Verdict:
        return Verdict(self.false, self.true)


@dataclass(frozen=True)
class Expression:
    """Parsed text; `names` maps the identifiers in its tree to the names of variables."""

    text: str
    tree: ast.expr
    names: dict[str, str]
    is_filter: bool

    def __call__(self, operands: Mapping[str, Operand]) -> Verdict:
        """Apply it as a filter to the values of its variables."""
        with np.errstate(all="ignore"):
            return _Evaluation(self, operands).condition(self.tree)

    def amounts(self, operands: Mapping[str, Operand]) -> Array:
        """Its values, which are NaN where they are unknown. A condition gives 1 or 0."""
        with np.errstate(all="ignore"):
            found = _Evaluation(self, operands).number(self.tree)
        return np.where(found.known, np.asarray(found.values, float), np.nan)

    def check(self, kinds: Mapping[str, str]) -> None:
        """Raise now any error that variables of these kinds would give."""
        types = {"number": float, "time": float, "text": object}
        operands = {name: Operand(np.empty(0, types[kind]), kind) for name, kind in kinds.items()}
        (self if self.is_filter else self.amounts)(operands)

    @property
    def calls_a_function(self) -> bool:
        """Whether it calls any that the language has."""
        return any(known_calls(self.tree))


def known_calls(tree: ast.expr) -> list[bool]:
    """For each call in a tree, whether the language has its function."""
    calls = (node.func for node in ast.walk(tree) if isinstance(node, ast.Call))
    return [getattr(called, "id", None) in ("abs", *_FUNCTIONS) for called in calls]


def parse_filter(text: str) -> Expression:
    """Parse a filter. Names that are not identifiers, such as group paths, go in backticks."""
    if not isinstance(text, str) or len(text) > MAX_LENGTH:
        raise InputError(f"where= takes up to {MAX_LENGTH:,} characters of text, as in {_EXAMPLE}.")
    if (parsed := _parse(text, True)) is None:
        raise InputError(
            f"The filter {text[:200]!r} cannot be read. Write it as in {_EXAMPLE}, with "
            "backticks around a name that holds spaces or slashes."
        )
    return parsed


def parse_expression(text: str) -> Expression | None:
    """Parse text that computes something. A mere name, or a period as in time.D, gives None."""
    parsed = _parse(text, False) if len(text) <= MAX_LENGTH else None
    is_name = parsed is None or isinstance(parsed.tree, ast.Name | ast.Attribute)
    return None if is_name else parsed


@lru_cache(maxsize=32)
def _parse(text: str, is_filter: bool) -> Expression | None:
    quoted: dict[str, str] = {}

    def substitute(match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        quoted[f"_quoted_{len(quoted)}"] = match[2]
        return f" _quoted_{len(quoted) - 1} "

    try:
        tree = ast.parse(f"({_QUOTED.sub(substitute, text)}\n)", mode="eval").body
        if _depth(tree) > _MAX_DEPTH:
            return None
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None
    functions = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    found = [n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and id(n) not in functions]
    return Expression(text, tree, {name: quoted.get(name, name) for name in found}, is_filter)


def _depth(node: ast.AST) -> int:
    return 1 + max(map(_depth, ast.iter_child_nodes(node)), default=0)


@dataclass(frozen=True)
class _Evaluation:
    expression: Expression
    operands: Mapping[str, Operand]

    def refuse(self, cause: str) -> InputError:
        noun = "filter" if self.expression.is_filter else "expression"
        return InputError(f"The {noun} {self.expression.text!r} {cause}.")

    def condition(self, node: ast.expr) -> Verdict:
        match node:
            case ast.BoolOp(op, parts):
                join = operator.and_ if isinstance(op, ast.And) else operator.or_
                return reduce(join, map(self.condition, parts))
            case ast.UnaryOp(ast.Not() | ast.Invert(), part):
                return ~self.condition(part)
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as op, right) if _is_condition(node):
                join = operator.and_ if isinstance(op, ast.BitAnd) else operator.or_
                return join(self.condition(left), self.condition(right))
            case ast.Compare(left, ops, rights):
                if any(_joins_bits(middle) for middle in rights[:-1]):
                    raise self.refuse("joins comparisons with & or |. Use 'and' or 'or'")
                steps = zip([left, *rights], ops, rights, strict=False)
                return reduce(operator.and_, (self.comparison(*step) for step in steps))
        value = self.value(node)
        if value.kind != "number":
            raise self.refuse(f"is not a condition. Write it as in {_EXAMPLE}")
        return _verdict(value.values != 0, value.known)

    def comparison(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> Verdict:
        first = self.value(left)
        if isinstance(op, ast.In | ast.NotIn):
            if not isinstance(right, ast.Tuple | ast.List | ast.Set) or not right.elts:
                raise self.refuse("needs a list after 'in', as in \"qa in [0, 1]\"")
            tests = (self.compare(first, operator.eq, self.value(item)) for item in right.elts)
            found = reduce(operator.or_, tests)
            return found if isinstance(op, ast.In) else ~found
        if type(op) not in _COMPARISONS:
            raise self.refuse("uses 'is'. Use == or !=; missing values are left out anyway")
        return self.compare(first, _COMPARISONS[type(op)], self.value(right))

    def compare(self, first: Operand, test: Callable[..., Any], second: Operand) -> Verdict:
        known = first.known & second.known
        if "time" in (first.kind, second.kind):
            return _verdict(test(self.instants(first), self.instants(second)), known)
        if first.flags is not None and isinstance(second.values, str):
            return self.meaning(first, test, second.values)
        if second.flags is not None and isinstance(first.values, str):
            return self.meaning(second, _MIRRORED.get(test, test), first.values)
        if first.kind != second.kind:
            raise self.refuse(
                "compares text with a number. Put text in quotes, as in \"qc == '1'\"; name a "
                "flag only if its variable has flag_meanings, and else give its number; compare "
                "dates only with a variable that has units such as 'seconds since 2020-01-01'"
            )
        # A Python number takes the precision of the array, so float32 0.7 equals 0.7.
        return _verdict(test(first.values, second.values), known)

    def meaning(self, operand: Operand, test: Callable[..., Any], meaning: str) -> Verdict:
        flags = operand.flags
        assert flags is not None
        if not (places := flags.places(meaning)):
            known = listed(map(repr, dict.fromkeys(flags.meanings)), 64)
            raise self.refuse(f"names the flag {meaning!r}, and the flag_meanings are {known}")
        if not flags.is_sound:
            raise self.refuse(
                f"names the flag {meaning!r}, but its variable has {len(flags.meanings)} "
                f"flag_meanings for {len(flags.values or flags.masks)} flag_values or flag_masks. "
                "Compare it with a number"
            )
        known = operand.known | (operand.written & flags.lists(operand.values))
        if test in (operator.eq, operator.ne):
            holds = reduce(operator.or_, (flags.holds(place, operand.values) for place in places))
            return _verdict(holds if test is operator.eq else ~holds, known)
        if flags.masks or len(places) > 1:
            raise self.refuse(f"puts the flag {meaning!r} in an order. Use ==, != or 'in' for it")
        return _verdict(test(operand.values, flags.values[places[0]]), known)

    def instants(self, operand: Operand) -> Array:
        if operand.kind == "time":
            return microseconds(operand.values)
        if isinstance(operand.values, str):
            day = days_of_objects(np.array([operand.values], dtype=object))[0]
            if not np.isnan(day):
                return microseconds(day)
        raise self.refuse("compares a time with what is not a date. Write dates as '2020-01-31'")

    def value(self, node: ast.expr) -> Operand:
        match node:
            case ast.Name(name):
                return self.operands[self.expression.names[name]]
            case ast.Constant(str() | bytes() as text):
                return Operand(as_text(text), "text")
            case ast.Constant(int() | float() as number) if abs(number) < 1e308:
                return Operand(number if abs(number) < 2**64 else float(number), "number")
            case ast.UnaryOp(ast.USub() | ast.UAdd() as op, part):
                return self.signed(part, operator.neg if isinstance(op, ast.USub) else operator.pos)
            case ast.Call(ast.Name("abs"), [part], []):
                return self.signed(part, operator.abs)
            case ast.Call(ast.Name(name), parts, []) if name in _FUNCTIONS:
                return self.applied(name, [self.number(part) for part in parts])
            case _ if _is_condition(node):
                verdict = self.condition(node)
                return Operand(1.0 * verdict.true, "number", verdict.true | verdict.false)
            case ast.UnaryOp(ast.Invert(), part):
                operand = self.number(part)
                return Operand(~self.bits(operand), "number", operand.known)
            case ast.BinOp(left, op, right) if type(op) in _BITWISE | _ARITHMETIC:
                return self.combine(self.number(left), type(op), self.number(right))
        example = _EXAMPLE if self.expression.is_filter else '"speed * sin(radians(direction))"'
        raise self.refuse(
            f"holds {ast.unparse(node)!r}, which is not a name, a number, quoted text, arithmetic "
            f"or one of the functions abs, {', '.join(_FUNCTIONS)}. Write it as in {example}"
        )

    def applied(self, name: str, parts: list[Operand]) -> Operand:
        function = _FUNCTIONS[name]
        if len(parts) != function.nin:
            raise self.refuse(f"gives {name}() {len(parts)} values, and it takes {function.nin}")
        values = function(*(np.asarray(part.values, float) for part in parts))
        known = reduce(operator.and_, (part.known for part in parts)) & ~np.isnan(values)
        return Operand(values, "number", known)

    def number(self, node: ast.expr) -> Operand:
        operand = self.value(node)
        if operand.kind != "number":
            raise self.refuse(
                f"does arithmetic on {ast.unparse(node)}, which is not a number. Only compare "
                "times and text, and put a name with spaces or slashes in backticks"
            )
        return operand

    def signed(self, node: ast.expr, function: Callable[..., Any]) -> Operand:
        operand = self.number(node)
        return Operand(function(_widened(operand.values)), "number", operand.known)

    def combine(self, first: Operand, op: type, second: Operand) -> Operand:
        if op in _BITWISE:
            values = _BITWISE[op](self.bits(first), self.bits(second))
        else:
            pair = [_widened(first.values), _widened(second.values)]
            large = any(isinstance(side, int) and abs(side) >= 2**63 for side in pair)
            values = _ARITHMETIC[op](*(np.multiply(side, 1.0) if large else side for side in pair))
        values = values.item() if isinstance(values, np.generic) else values
        return Operand(values, "number", first.known & second.known)

    def bits(self, operand: Operand) -> Array:
        values = np.asarray(operand.values)
        if values.dtype.kind == "f":
            values = np.where(operand.known, values, 0.0)
            if (values != np.rint(values)).any():
                raise self.refuse(
                    "tests the bits of numbers that are not whole. Join conditions with 'and' "
                    "or 'or', and test the bits of flags only"
                )
        return values.astype(np.int64, copy=False)


def _widened(values: Any) -> Any:
    """Narrow integers would wrap around in arithmetic."""
    narrow = isinstance(values, np.ndarray) and values.dtype.kind in "iu" and values.itemsize < 8
    return values.astype(np.int64) if narrow else values


def _verdict(holds: Any, known: Any) -> Verdict:
    holds = np.asarray(holds, dtype=bool)
    return Verdict(holds, ~holds) if known is np.True_ else Verdict(holds & known, ~holds & known)


def _joins_bits(node: ast.expr) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


def _is_condition(node: ast.expr) -> bool:
    """Whether & and | join conditions here, as they do in pandas, rather than bits."""
    if isinstance(node, ast.BinOp) and _joins_bits(node):
        return _is_condition(node.left) or _is_condition(node.right)
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.op, ast.Not) or _is_condition(node.operand)
    return isinstance(node, ast.Compare | ast.BoolOp)
