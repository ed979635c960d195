"""Whether further data suit a fitted model."""

from __future__ import annotations

from dsspline.errors import InputError
from dsspline.io.audit.ledger import check_same_plane
from dsspline.io.decode.units import same_unit
from dsspline.io.request import Source, Variable
from dsspline.pipeline.blending.matching import as_stations, as_stored, stations_in
from dsspline.storage.state import State


def check_compatible(state: State, source: Source) -> Source:
    """The source as the model reads it, unless a variable has another type or other units there."""
    specification, source = state.specification, source.declaring(state.provenance.ledger)
    if (stations := stations_in(source, specification)) is not None:
        return as_stations(stations, specification)
    if specification.sensors:
        return as_stored(source, specification)
    for old in (specification.response, *specification.predictors.values()):
        _compare(old, source.variable(old.name), source, specification.decoding)
    if specification.group is not None and specification.request.by is not None:
        group = source.group_variable(specification.request.by)
        _compare(specification.group, group, source, specification.decoding)
    for name, effect in next(iter(state.solved.solutions.values())).random.items():
        if (effect.levels.dtype == object) != (source.variable(name).kind == "text"):
            raise InputError(
                f"The labels of random({name}) are text in one of the model and "
                f"{source.description}, and numbers in the other. Convert them."
            )
    return source


def _compare(old: Variable, new: Variable, source: Source, decoding: int) -> None:
    if new.corrected and decoding == 1:
        raise InputError(
            f"The model is from a version of dsspline that misread the packing, units or dates "
            f"of such a variable as {new.name!r} in {source.description}. Fit all the data again."
        )
    check_same_plane(old, new, source.description)
    if new.kind != old.kind:
        raise InputError(
            f"{old.name!r} held {old.kind} values in the fit, but holds {new.kind} values in "
            f"{source.description}. Convert it, or fit again from the start."
        )
    for old_input, new_input in zip(old.inputs, new.inputs, strict=False):
        _compare(old_input, new_input, source, decoding)
    before, now = old.attrs.get("units"), new.attrs.get("units")
    if old.role is None and before and now and not same_unit(before, now):
        raise InputError(
            f"The units of {old.name!r} differ: {before!r} in the model and {now!r} in "
            f"{source.description}. Convert them to one unit."
        )
