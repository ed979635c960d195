"""Checking that more data are of the kind that a model was fitted to."""

from dsspline.errors import InputError
from dsspline.io.audit.ledger import same_unit
from dsspline.io.request import Source, Variable
from dsspline.storage.state import State


def check_compatible(state: State, source: Source) -> Source:
    """The source, unless a variable of the model has another type or other units in it."""
    specification = state.specification
    for old in (specification.response, *specification.predictors.values()):
        _compare(old, source.variable(old.name), source)
    if specification.group is not None and specification.request.by is not None:
        _compare(specification.group, source.group_variable(specification.request.by), source)
    for name, effect in next(iter(state.solved.solutions.values())).random.items():
        if (effect.levels.dtype == object) != (source.variable(name).kind == "text"):
            raise InputError(
                f"The labels of random({name}) are text in one of the model and "
                f"{source.description}, and numbers in the other. Convert them."
            )
    return source


def _compare(old: Variable, new: Variable, source: Source) -> None:
    if new.kind != old.kind:
        raise InputError(
            f"{old.name!r} held {old.kind} values in the fit, but holds {new.kind} values in "
            f"{source.description}. Convert it, or fit again from the start."
        )
    before, now = old.attrs.get("units"), new.attrs.get("units")
    if old.role is None and before and now and not same_unit(before, now):
        raise InputError(
            f"The units of {old.name!r} differ: {before!r} in the model and {now!r} in "
            f"{source.description}. Convert them to one unit."
        )
