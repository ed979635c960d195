"""What an expression such as ``sst - bias`` is called, and which units it has."""

from __future__ import annotations

import ast
import re
from collections.abc import Sequence

from dsspline.io.decode.filters import Expression
from dsspline.io.decode.units import same_unit
from dsspline.io.request import Variable

# Longer signs come before those that they begin with.
_WORDS = {
    **{"**": "to", "*": "times", "//": "div", "/": "over", "+": "plus", "-": "minus", "%": "mod"},
    **{">=": "ge", "<=": "le", "==": "eq", "!=": "ne", ">": "gt", "<": "lt"},
}
# netCDF allows 256 bytes, and results add a suffix.
_LONGEST_NAME = 60
_KEEPING_UNITS = ("abs", "hypot", "minimum", "maximum")
_RATIOS = ("sin", "cos", "tan")


def describe(expression: Expression, inputs: Sequence[Variable]) -> Variable:
    """The variable that an expression makes of some others."""
    own = {variable.name: variable.attrs.get("units", "") for variable in inputs}
    units = _units(expression.tree, {key: own[name] for key, name in expression.names.items()})
    attrs = {"long_name": expression.text} | ({"units": units} if units else {})
    return Variable(expression.text, "number", None, attrs, _name(expression.text), tuple(inputs))


def _name(text: str) -> str:
    """One that any file can hold, such as ``sst_minus_bias``."""
    text = re.sub(r"`[^`]*/", "", text)  # A group's path.
    for sign, word in _WORDS.items():
        text = text.replace(sign, f" {word} ")
    name = "_".join(re.findall(r"\w+", text))[:_LONGEST_NAME]
    return name if name[:1].isalpha() else f"value_{name}"


def _units(node: ast.expr, known: dict[str, str]) -> str:
    """The units where they are certain. A number may convert them, as in ``sst - 273.15``."""
    match node:
        case ast.Name(name):
            return known[name]
        case ast.UnaryOp(ast.USub() | ast.UAdd(), part):
            return _units(part, known)
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            return _shared([left, right], known)
        case ast.Call(ast.Name(name), parts) if name in _KEEPING_UNITS:
            named = [part for part in parts if not isinstance(part, ast.Constant)]
            return _shared(named or parts, known)
        case ast.BinOp(part, ast.Mult(), ast.Call(ast.Name(name))) if name in _RATIOS:
            return _units(part, known)
        case ast.BinOp(ast.Call(ast.Name(name)), ast.Mult(), part) if name in _RATIOS:
            return _units(part, known)
    return ""


def _shared(nodes: Sequence[ast.expr], known: dict[str, str]) -> str:
    first, *others = (_units(node, known) for node in nodes)
    return first if all(same_unit(first, other) for other in others) else ""
