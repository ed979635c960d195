"""What a model says of itself, as text and as HTML."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from html import escape

import numpy as np
import pandas as pd

from dsspline.bases.protocol import Line
from dsspline.bases.register import basis_of
from dsspline.core.smoother import FLOOR, TETHER, Solution
from dsspline.errors import InputError
from dsspline.pipeline.blending.results import sensor_results, sensor_texts
from dsspline.storage.state import State
from dsspline.wording import counted, shortlist, span_text, units_text

_MOST_SHARING_GROUPS = 12


def as_text(state: State) -> str:
    """Aligned lines."""
    lines = [f"  {name:<14} {value}" for name, value in _lines(state)]
    return "\n".join([f"<dsspline.Model> {_title(state)}", *lines])


def as_html(state: State) -> str:
    """A table that takes the notebook's colours."""
    cell = 'style="text-align:left;vertical-align:top"'
    rows = "".join(
        f"<tr><th {cell}>{escape(name)}</th><td {cell}>{escape(value)}</td></tr>"
        for name, value in _lines(state)
    )
    # The classes keep MathJax from typesetting dollar signs in users' names.
    return (
        '<div class="tex2jax_ignore mathjax_ignore"><b>dsspline.Model</b> '
        f'<code>{escape(_title(state))}</code><table style="margin-left:0">{rows}</table></div>'
    )


def term_shares(state: State) -> dict[str, float]:
    """Each effect's covariance with the surface over the data, as a share of its variance."""
    labels, probe = state.specification.formula.fixed.labels, state.coverage.probe
    totals = np.zeros(len(labels))
    for solution in list(state.solved.solutions.values())[:_MOST_SHARING_GROUPS]:
        parts = np.array([state.smoother.evaluate(solution, probe, False, [n])[0] for n in labels])
        parts -= parts.mean(axis=1, keepdims=True)
        totals += parts @ parts.sum(axis=0)
    return dict(zip(labels, (totals / (totals.sum() or 1.0)).tolist(), strict=True))


def _title(state: State) -> str:
    formula = state.specification.formula
    # A factor's levels and a default domain would bury the structure.
    text = str(formula)
    for term in formula.terms:
        if hasattr(term, "domain") or hasattr(term, "levels"):
            text = text.replace(str(term), term.label)
    return f"{state.specification.response.short_name} ~ {text}"


def _lines(state: State) -> Iterator[Line]:
    yield from _data_lines(state)
    description = basis_of(state).describe(state)
    yield description.size
    solutions = list(state.solved.solutions.values())
    tuning, units = state.tuning, state.specification.fitted.attrs.get("units", "")
    how = f"by {tuning.criterion}" if tuning.smoothing is None else "given"
    if restrained := sum(solution.restraint in (FLOOR, TETHER) for solution in solutions):
        how += "; restrained away from the rows" + f" in {restrained:,} groups" * (
            len(solutions) > 1
        )
    yield "smoothing", f"λ = {span_text(s.smoothing for s in solutions)} ({how})"
    yield "effective_dof", span_text((s.effective_dof for s in solutions), ",.1f")
    request = state.specification.request
    units = units_text(units)
    has_sigma = request.sigma or any(first.sigma for first in state.specification.sensors[:1])
    units = "× sigma" if has_sigma else "(at weight 1)" if request.weights else units
    yield "residual sd", f"{span_text(s.sigma2**0.5 for s in solutions)} {units}".strip()
    yield from ((name, span_text(values)) for name, values in (description.tuned or {}).items())
    yield from _term_lines(state, solutions)
    yield from (("sensor", text) for text in sensor_texts(state))
    yield from description.closing
    if state.robustness is not None:
        robustness = state.robustness
        yield (
            "robust",
            f"{robustness.passes} passes; {robustness.n_outliers:,} outliers got no weight",
        )


def _data_lines(state: State) -> Iterator[Line]:
    origin, request = state.provenance, state.specification.request
    yield "data", shortlist(origin.sources, "; ")
    if len(origin.ledger) > 1:
        statuses = Counter(record.status for record in origin.ledger)
        kind = "files" if any(record.path for record in origin.ledger) else "data sets"
        yield kind, ", ".join(f"{count:,} {status}" for status, count in statuses.items())
    if (response := state.specification.response).short_name != request.y.rpartition("/")[2]:
        yield "response", response.name
    for option in ("transform", "where", "weights", "sigma"):
        if getattr(request, option) is not None:
            yield option, getattr(request, option)
    if (background := state.specification.background) is not None:
        count = len(background.fields)
        yield (
            "background",
            f"{background.description}: {counted(count, 'field')} of {background.n_cells:,} cells",
        )
    if request.mask is not None:
        yield "mask", request.mask.description
    yield "rows used", f"{origin.n_obs:,}"
    reasons = ", ".join(f"{reason}: {count:,}" for reason, count in origin.dropped.items())
    yield "rows left out", f"{sum(origin.dropped.values()):,} ({reasons})" if reasons else "0"
    if request.by is not None:
        first, last = (state.specification.label_text(state.groups[end].label) for end in (0, -1))
        empty = sum(group.solution is None for group in state.groups)
        yield "by", f"{request.by}: {len(state.groups):,} groups ({empty} empty), {first} to {last}"


def _term_lines(state: State, solutions: list[Solution]) -> Iterator[Line]:
    if len(state.specification.formula.fixed.effects) > 1:
        shares = sorted(term_shares(state).items(), key=lambda item: -item[1])
        yield "term shares", shortlist(f"{label} {share:z.1%}" for label, share in shares)
    for name, effect in solutions[0].random.items():
        spread = span_text(solution.random[name].standard_deviation for solution in solutions)
        levels = f"{len(effect.levels):,} levels, " * (len(solutions) == 1)
        yield "random", f"{name}: {levels}sd {spread}"


def sensor_table(state: State) -> pd.DataFrame:
    """See `Model.sensors`."""
    if not state.specification.sensors:
        raise InputError(
            "This model was fitted without sensors. Give fit() a list of dsspline.Sensor as data."
        )
    return pd.DataFrame(sensor_results(state)).set_index("sensor")
