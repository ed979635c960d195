"""What is fitted to what: the formula from a user's predictors, and the checks that data suit it.

A formula in text is parsed, never evaluated.
"""

from __future__ import annotations

import ast
import inspect
import json
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from itertools import combinations
from numbers import Real
from operator import add
from typing import Any

from dsspline import terms
from dsspline.core.survey import Survey
from dsspline.core.terms.base import Formula, Term
from dsspline.core.terms.cubic import Periodic
from dsspline.core.terms.radial import Sphere, ThinPlate
from dsspline.errors import InputError
from dsspline.io.background.field import Background
from dsspline.io.background.opening import Guessed, open_background
from dsspline.io.decode.filters import known_calls, parse_expression
from dsspline.io.decode.transforms import transform_named
from dsspline.io.request import Request, Source, Variable
from dsspline.io.sensors.feed import period_base
from dsspline.options import Options
from dsspline.pipeline.coverage import group_period
from dsspline.pipeline.masking import mask_for
from dsspline.storage.state import Specification

Predictors = str | Iterable[Any] | Term | Formula | None

MAX_LENGTH = 10_000
_TERMS: dict[str, Callable[..., Term]] = {name: getattr(terms, name) for name in terms.__all__}
_HELP = (
    f"Join the terms {', '.join(_TERMS)} with + and *, as in "
    "'sphere(lon, lat) + cubic(time)'; put names that are not identifiers in quotes."
)


def specify(source: Source, y: str, x: Predictors, options: Options) -> Specification:
    """What a call fits to what, checked against the metadata."""
    reading = {name: getattr(options, name) for name in ("weights", "sigma", "where", "by")}
    request_for(Formula(()), y, **reading)  # Checks the names' types before any is looked up.
    transform_named(options.transform)
    response = source.variable(y)
    response = replace(response, alias=options.name or response.alias)
    if x is None:
        x = _default_names(source, y, options)
    if options.time_step is None:
        formula = choose_formula(source, x, options.resolution)
    else:
        formula = _through_time(source, x, options.resolution, options.time_step)
    formula = with_domains_of(options.knots, formula)
    formula = formula.replace_terms({term: _suited(term, source) for term in formula.knot_terms})
    if y in formula.variables:
        raise InputError(f"{y!r} is both the response and a predictor. Leave it out of x.")
    predictors = describe_predictors(source, formula, response)
    group = None if options.by is None else source.group_variable(options.by)
    taken = {name.rpartition("/")[2] for name in predictors} | {group.short_name if group else ""}
    if options.name in taken:
        raise InputError(f"name={options.name!r} is that of a predictor or of by=. Give another.")
    specification = Specification(
        formula,
        request_for(formula, y, **reading, transform=options.transform),
        response,
        predictors,
        group,
        decoding=2,
    )
    if options.mask is not None:
        request = replace(specification.request, mask=mask_for(specification, options.mask))
        specification = replace(specification, request=request)
    if options.background is None:
        return specification
    return replace(specification, background=background_for(specification, options.background))


def _default_names(source: Source, y: str, options: Options) -> list[str]:
    """The source's own choice, but for the variable of ``by=``."""
    variables = [source.variable(name) for name in source.default_predictors(y)]
    if (projection := variables[0].projection) and isinstance(options.resolution, Real):
        # A spacing without a unit is in those of the plane.
        return (
            [v.name for v in variables]
            if projection.is_geographic
            else [projection.x, projection.y]
        )
    if options.by is None:
        return [variable.name for variable in variables]
    group = source.group_variable(options.by)
    others = [
        v for v in variables if v.short_name != group.name and not v.role == group.role == "time"
    ]
    # A series may be cut into periods, and is then still smoothed through time.
    if not others and period_base(options.by) is None:
        raise InputError(
            f"by={options.by!r} is the only coordinate of {y!r}, so nothing is left to smooth "
            "over. Name the predictors with x=, or leave out by=."
        )
    return [variable.name for variable in others or variables]


def background_for(specification: Specification, given: Any) -> Background:
    """A user's background, checked against the model and read."""
    formula, request = specification.formula, specification.request
    amounts = {n: v for n, v in specification.predictors.items() if n not in request.labels}
    for pair in request.positions:
        roles = zip(pair, ("longitude", "latitude"), strict=True)
        amounts |= {name: replace(amounts[name], role=role) for name, role in roles}
    time, step = next((name for name, own in amounts.items() if own.kind == "time"), None), None
    if stepped := [term for term in formula.terms if term.time_step is not None]:
        time, step = stepped[0].variables[-1], stepped[0].time_step
    elif time is None and group_period(specification) is not None:
        step = str(request.by).rpartition(".")[2]
    guessed = Guessed(specification.response, specification.transform, amounts, time, step)
    return open_background(given, guessed)


def _suited(term: Term, source: Source) -> Term:
    return term.suited_to([source.variable(name).role for name in term.variables])


def resolved(specification: Specification, survey: Survey) -> Specification:
    """With the terms' options that come from the data filled in."""
    formula = specification.formula
    if len(survey.positions.hashes) == 1:
        names = ", ".join(Formula((formula.knot_terms,)).variables)
        raise InputError(
            f"All {survey.n_obs:,} usable rows are at one position in {names}, so there is "
            "nothing to smooth over. Check the predictors, or add data from other positions."
        )
    filled = {term: term.resolve(survey.extents[term.label]) for term in formula.fixed.terms}
    return replace(specification, formula=formula.replace_terms(filled))


def choose_formula(source: Source, x: Predictors, resolution: str | float | None) -> Formula:
    """The formula that `x` gives or implies."""
    if isinstance(x, Term | Formula):
        formula = Formula.of(x)
    elif isinstance(x, list | tuple) and x and all(isinstance(t, Term | Formula) for t in x):
        formula = reduce(add, map(Formula.of, x))
    elif isinstance(x, str) and is_formula(x) and not _is_variable(source, x):
        formula = parse_formula(x)
    else:
        variables = [source.variable(name) for name in _names(x)]
        if isinstance(x, str) and variables[0].inputs and not _is_one_call(x):
            raise InputError(
                f"x={x!r} would be one predictor. For several, give a list of names or a formula, "
                f"as in 'cubic(a) + cubic(b)'. For that one, write 'cubic({x})'."
            )
        if resolution is not None and len(variables) == 2:
            variables = _on_globe(source, variables) if _is_distance(resolution) else variables
            u, v = sorted(variables, key=lambda variable: variable.role == "latitude")
            return Formula.of(terms.mesh(u.name, v.name, spacing=resolution))
        formula = _default_formula(variables)
    return formula if resolution is None else _on_mesh(formula, resolution)


def _is_distance(resolution: str | float) -> bool:
    return isinstance(resolution, str) and resolution != "auto"


def _on_globe(source: Source, variables: list[Variable]) -> list[Variable]:
    """The longitude and latitude in place of a projection's axes, whose metres are not true."""
    projection = variables[0].projection
    if projection is None or not all(v.projection and v.role is None for v in variables):
        return variables
    if (why := projection.why_unusable()) and projection.is_rotated:
        return sorted(variables, key=lambda variable: variable.short_name == projection.y)
    if why:
        raise InputError(
            f"A resolution with a unit needs each value's longitude and latitude. {why} Or give "
            "a plain number, in the units of the axes."
        )
    return [source.variable("lon"), source.variable("lat")]


def _through_time(
    source: Source, x: Predictors, resolution: str | float | None, step: str
) -> Formula:
    """The formula whose mesh has a time: the one among the names in `x`, or else the data's own."""
    time, names = None, x
    if isinstance(names, list | tuple) and [isinstance(n, str) for n in names] == [True] * 3:
        last_first = [source.variable(name) for name in reversed(names)]
        time = max(last_first, key=lambda own: (own.kind == "time", own.role == "time")).name
        names = [name for name in names if name != time]
    formula = choose_formula(source, names, resolution)
    if resolution is None and not any(term.name == "mesh" for term in formula.terms):
        formula = choose_formula(source, names, "auto")
    mesh: Any = next(term for term in formula.terms if term.name == "mesh")
    if mesh.time_step is not None:
        raise InputError(f"{mesh} has its own step. Leave out time_step=.")
    stepped = terms.mesh(mesh.u, mesh.v, time or _time_of(source), spacing=mesh.spacing, step=step)
    return formula.replace_terms({mesh: stepped})


def _time_of(source: Source) -> str:
    try:
        return source.variable("time").name
    except InputError as error:
        raise InputError(
            f"time_step= needs each row's time, and {source.description} shows none. Name it with "
            f"the position, as in x=['lon', 'lat', 'date']. {error}"
        ) from None


def _is_variable(source: Source, text: str) -> bool:
    """Whether text such as ``depth(m)``, which calls no term, names a variable."""
    if not any(f"{name}(" in text for name in terms.__all__):
        with suppress(InputError):
            return bool(source.variable(text))
    return False


def _is_one_call(text: str) -> bool:
    return isinstance(getattr(parse_expression(text), "tree", None), ast.Call)


def _names(x: object) -> list[str]:
    names: list[Any] = list(x) if isinstance(x, Iterable) and not isinstance(x, str) else [x]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(
            "x must be a formula or the names of variables, such as ['lon', 'lat']; "
            f"it is of type {type(x).__name__}."
        )
    if len(set(names)) < len(names):
        raise InputError(f"x names a predictor twice: {names}. Give each once.")
    return names


def _default_formula(variables: list[Variable]) -> Formula:
    lon = [variable.name for variable in variables if variable.role == "longitude"]
    lat = [variable.name for variable in variables if variable.role == "latitude"]
    position = lon + lat if len(lon) == len(lat) == 1 else []
    parts = [terms.sphere(*position)] if position else []
    parts += [terms.cubic(variable.name) for variable in variables if variable.name not in position]
    return reduce(add, (a * b for a, b in combinations(parts, 2)), Formula.of(parts[0]))


def _on_mesh(formula: Formula, resolution: str | float) -> Formula:
    surfaces = [t for t in formula.terms if isinstance(t, Sphere | ThinPlate) and t.dimension == 2]
    if any(term.name == "mesh" for term in formula.terms):
        raise InputError(
            f"{formula} has a mesh already. Give spacing= there, in place of resolution=."
        )
    if len(surfaces) != 1:
        raise InputError(
            f"resolution= turns one sphere() or thinplate() of two predictors into a mesh, and "
            f"the formula is {formula}. Leave it out, or write mesh(u, v, spacing=...) yourself."
        )
    u, v = surfaces[0].variables
    return formula.replace_terms({surfaces[0]: terms.mesh(u, v, spacing=resolution)})


def describe_predictors(
    source: Source, formula: Formula, response: Variable
) -> dict[str, Variable]:
    """Each predictor's metadata, once the formula is known to suit them."""
    _check_structure(formula)
    variables = {name: source.variable(name) for name in formula.fixed.variables}
    for term in formula.fixed.terms:
        _check_term(term, [variables[name] for name in term.variables])
    # Results are named after the last part of a path, which two groups may share.
    taken = Counter([response.short_name, *(v.short_name for v in variables.values())])
    return {
        name: variable if taken[variable.short_name] == 1 else _named_in_full(variable)
        for name, variable in variables.items()
    }


def _named_in_full(variable: Variable) -> Variable:
    full = variable.alias if variable.inputs else variable.name.strip("/").replace("/", "_")
    return replace(variable, alias=full if full != variable.short_name else f"{full}_predictor")


def _check_structure(formula: Formula) -> None:
    if not formula.knot_terms:
        raise InputError(
            f"{formula} has nothing to smooth. Add a term such as cubic() or sphere()."
        )
    for effect in formula.effects:
        if len(effect) > 1 and any(term.random for term in effect):
            raise InputError(f"random() can only be added, not multiplied. Use + in {formula}.")
    labels = [term.label for term in formula.terms]
    for term in formula.terms:
        if labels.count(term.label) > 1:
            raise InputError(
                f"{term.label} is in the formula with different options. Give it the same options "
                "everywhere, or copy the variable under a second name."
            )


def _check_term(term: Term, variables: list[Variable]) -> None:
    if term.spherical and (variables[0].role == "latitude" or variables[1].role == "longitude"):
        raise InputError(
            f"Longitude and latitude are swapped in {term.label}. Give the longitude first: "
            f"{term.name}({variables[1].name}, {variables[0].name})."
        )
    if term.time_step is not None and (time := variables[-1]).kind != "time":
        units = time.attrs.get("units", "")
        held = "text" if time.kind == "text" else f"numbers with the units {units!r}"
        raise InputError(
            f"{term.label} needs dates, and {time.name!r} holds {held}. Convert it to dates, give "
            "it units such as 'seconds since 2020-01-01', or name another variable."
        )
    if (
        isinstance(term, Periodic)
        and isinstance(term.period, str)
        and variables[0].kind == "number"
    ):
        raise InputError(
            f"{term} has a duration as its period, but {term.x!r} does not hold times. Give the "
            "period as a number in the variable's own units."
        )


def request_for(formula: Formula, y: str, **options: Any) -> Request:
    """The request for a formula's rows; `options` are its fields from `weights` on."""
    for option, value in {"y": y, **options}.items():
        if not isinstance(value, str) and (value is not None or option == "y"):
            raise InputError(
                f"{option} must be text that names variables of the data, not of type "
                f"{type(value).__name__}. Add the values to the data and give their name."
            )
    if options["weights"] is not None and options["sigma"] is not None:
        raise InputError("weights and sigma both set the weights (1/sigma²). Give only one.")
    amounts = {name for term in formula.terms if not term.categorical for name in term.variables}
    return Request(
        y=y,
        x=formula.variables,
        labels=tuple(name for name in formula.variables if name not in amounts),
        positions=tuple((t.variables[0], t.variables[1]) for t in formula.terms if t.spherical),
        **options,
    )


def domains_text(formula: Formula) -> str:
    """The terms' domains, which travel with `Model.knots` as an attribute."""
    return json.dumps({t.label: t.domain for t in formula.terms if hasattr(t, "domain")})


def with_domains_of(points: Any, formula: Formula) -> Formula:
    """Adopt the domains that another model's knots carry, so that the basis is the same."""
    domains = json.loads(getattr(points, "attrs", {}).get("dsspline_domains", "{}"))
    open_terms = [t for t in formula.terms if t.label in domains and not getattr(t, "domain", 1)]
    return formula.replace_terms(
        {term: replace(term, domain=domains[term.label]) for term in open_terms}  # type: ignore[type-var]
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
        case ast.BinOp(left, ast.Div(), right) if _is_path(node):
            return f"{_variable(left)}/{_variable(right)}"
        case ast.BinOp() | ast.UnaryOp() | ast.Call() | ast.Compare() | ast.BoolOp() if all(
            known_calls(node)
        ):
            return ast.unparse(node)
    raise InputError(
        f"{ast.unparse(node)!r} in the formula is not a variable's name, or an expression of "
        "functions such as log and sin. Put names that are not identifiers in quotes, and give "
        "options by keyword."
    )


def _is_path(node: ast.expr) -> bool:
    match node:
        case ast.BinOp(left, ast.Div(), ast.Name() | ast.Constant(str())):
            return _is_path(left)
        case ast.Name() | ast.Constant(str()):
            return True
    return False
