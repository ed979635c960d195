"""Reading a formula from text. It is parsed, never evaluated."""

import ast
import inspect
from collections.abc import Callable

from dsspline import terms
from dsspline.core.terms.base import Formula, Term
from dsspline.errors import InputError

MAX_LENGTH = 10_000
_TERMS: dict[str, Callable[..., Term]] = {name: getattr(terms, name) for name in terms.__all__}
_HELP = (
    f"Join the terms {', '.join(_TERMS)} with + and *, as in "
    "'sphere(lon, lat) + cubic(time)'; put names that are not identifiers in quotes."
)


def is_formula(text: str) -> bool:
    """Whether text calls a term, rather than names a variable such as ``height (m)``."""
    squeezed = "".join(text.split())
    calls = any(f"{name}(" in squeezed for name in _TERMS)
    return calls or (squeezed.endswith(")") and text.strip().partition("(")[0].isidentifier())


def parse_formula(text: str) -> Formula:
    """The formula that text such as ``cubic(a) * cubic(b) + random(orbit)`` describes."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"The formula is longer than {MAX_LENGTH:,} characters. Shorten it.")
    try:
        return _formula(ast.parse(" ".join(text.strip().splitlines()), mode="eval").body)
    except InputError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise InputError(f"The formula {text!r} cannot be read. {_HELP}") from error


def _formula(node: ast.expr) -> Formula:
    match node:
        case ast.BinOp(left, ast.Add(), right):
            return _formula(left) + _formula(right)
        case ast.BinOp(left, ast.Mult(), right):
            return _formula(left) * _formula(right)
        case ast.Call(ast.Name(name)) if name in _TERMS:
            return Formula.of(_term(name, node))
    raise InputError(f"{ast.unparse(node)!r} in the formula is not a term. {_HELP}")


def _term(name: str, call: ast.Call) -> Term:
    names = [_variable(argument) for argument in call.args]
    try:
        options = {str(option.arg): ast.literal_eval(option.value) for option in call.keywords}
        return _TERMS[name](*names, **options)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        parameters = inspect.signature(_TERMS[name]).parameters.values()
        usage = ", ".join(p.name + "=..." * (p.kind is p.KEYWORD_ONLY) for p in parameters)
        raise InputError(
            f"{ast.unparse(call)!r} in the formula does not fit {name}({usage}). Options are "
            "plain numbers, tuples or quoted text."
        ) from error


def _variable(node: ast.expr) -> str:
    match node:
        case ast.Name(name) | ast.Constant(str(name)):
            return name
        case ast.BinOp(left, ast.Div(), right):
            return f"{_variable(left)}/{_variable(right)}"
    raise InputError(
        f"{ast.unparse(node)!r} in the formula is not a variable's name. Put names that are not "
        "identifiers in quotes, and give options by keyword."
    )
