"""The predicted offsets of a model's random terms, labelled."""

from __future__ import annotations

import numpy as np
import xarray as xr

from dsspline.core.survey import sorted_labels
from dsspline.core.terms.parametric import level_codes
from dsspline.model.labelling import grouped
from dsspline.storage.state import State


def random_effects(state: State) -> dict[str, xr.DataArray]:
    """For each random term, its offsets along ``level``; missing where a group lacks the level."""
    names = [term.variables[0] for term in state.specification.formula.terms if term.random]
    return {name: _offsets(state, name) for name in names}


def _offsets(state: State, name: str) -> xr.DataArray:
    effects = {row: g.solution.random[name] for row, g in enumerate(state.groups) if g.solution}
    levels = sorted_labels([effect.levels for effect in effects.values()])
    offsets = np.full((len(state.groups), len(levels)), np.nan)
    for row, effect in effects.items():
        offsets[row, level_codes(levels, effect.levels)] = effect.effects
    return grouped(state, offsets, ["level"]).assign_coords(level=levels).rename(name)
