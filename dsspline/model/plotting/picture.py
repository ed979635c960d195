"""The steps from a model to its figure, and that figure's title."""

from __future__ import annotations

from collections.abc import Mapping
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from dsspline.errors import DssplineError, InputError
from dsspline.io.points import encode
from dsspline.model.axes import (
    parse_region,
    roles,
)
from dsspline.model.blanking import area_asked
from dsspline.model.plotting.observations import read_observations
from dsspline.model.plotting.sampling import Sampler
from dsspline.model.plotting.views import View, effect_views, surface_views
from dsspline.model.targets.choosing import own_region
from dsspline.storage.state import Group, State
from dsspline.wording import shortlist

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(
    state: State, region: Any, at: Mapping[str, Any] | None, group: Any, mask: Any, data: Any
) -> Figure:
    """See `Model.plot`."""
    if find_spec("matplotlib") is None:
        raise DssplineError("Pictures need matplotlib. Install it: pip install 'dsspline[plot]'")
    from dsspline.plot.figure import draw

    chosen = _choose_group(state, group)
    assert chosen.solution is not None
    if at is None and len(state.specification.formula.fixed.effects) > 1:
        views = effect_views(state, chosen.solution)
    else:
        views = surface_views(state, at)
    drawn = dict.fromkeys(name for view in views for name in view.names)
    order = dict.fromkeys([*roles(state), *state.specification.predictors])
    names = [name for name in order if name in drawn and name in state.coverage.bounds]
    region, around, blanking = area_asked(state, region, mask)
    region = own_region(state, region)
    sampler = Sampler(state, chosen, parse_region(state, region, names), around, blanking)
    observed: list[Any] = [None] * len(views)
    if data is not None:
        observed = read_observations(state, data, [sampler.slice(view) for view in views])
    return draw(_title(state, chosen, views), list(map(sampler.panel, views, observed)))


def _choose_group(state: State, label: Any) -> Group:
    variable = state.specification.group
    fitted = [group for group in state.groups if group.solution is not None]
    if label is None:
        return fitted[0]
    if variable is None:
        raise InputError("group= picks one fit of by=, and this model has none. Leave it out.")
    wanted = encode(variable, label).tolist()
    for group in fitted:
        if group.label == wanted:
            return group
    known = shortlist((state.specification.label_text(group.label) for group in fitted), limit=8)
    raise InputError(f"No group {label!r} has a fit. Choose from {known}.")


def _title(state: State, group: Group, views: list[View]) -> str:
    specification = state.specification
    formula, name = specification.formula, specification.response.short_name
    if views[0].effect is None:
        text = str(formula)
        for term in formula.terms:
            text = text.replace(str(term), term.label)
        title = f"{name} ~ {text}"
    else:
        total = len(formula.fixed.effects)
        which = "Effects" if len(views) == total else f"The {len(views)} largest of {total} effects"
        scale = specification.request.transform
        name = name if scale is None else f"{scale}({name})"
        title = f"{which} on {name}, with 95% bands or standard errors"
    if specification.group is None:
        return title
    return (
        f"{title}\n{specification.group.short_name} = {state.specification.label_text(group.label)}"
    )
