"""One run of a recipe: the model is fitted or updated, and then the outputs follow it."""

from __future__ import annotations

import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from dsspline import fitting
from dsspline.cli.models import change_text, save_model
from dsspline.cli.options import cluster
from dsspline.cli.recipes.arguments import Arguments
from dsspline.cli.recipes.checks import check_outputs
from dsspline.cli.recipes.journal import Journal, content_of, only_run, remove_leftovers, stamp_of
from dsspline.cli.recipes.keys import RecipeError
from dsspline.cli.recipes.outputs import OutputWriter, Product
from dsspline.cli.recipes.recipe import Recipe, blaming
from dsspline.cli.reporting import say
from dsspline.errors import StaleCheckpointError, StorageError, warn
from dsspline.io.sensors.blend import warn_of_idle_sensor
from dsspline.model.model import Model, load
from dsspline.model.updating import with_later_background
from dsspline.storage.atomic import replacing
from dsspline.storage.checkpoint import clear_checkpoint
from dsspline.storage.codec import digest
from dsspline.storage.models import check_model_path
from dsspline.wording import counted, listed


@dataclass(frozen=True)
class _Plan:
    """What a run finds before any long work.

    Attributes
    ----------
    model : the stored one, if there is one.
    cost : that of the fit, if one is due.
    changed : the keys that make it due.
    gone : the model's files that a new fit would lack.
    """

    arguments: Arguments
    journal: Journal
    model: Model | None
    cost: str | None
    changed: tuple[str, ...] = ()
    gone: tuple[str, ...] = ()


@dataclass(frozen=True)
class Run:
    """A recipe, and the flags of the command."""

    recipe: Recipe
    refit: bool | None
    overwrite: bool
    progress: bool | None

    def rehearse(self) -> None:
        """Say what a run would do, and write nothing."""
        plan, name = self._planned(), self.recipe.model.name
        say(f"Would fit {name}. {plan.cost}" if plan.cost else f"Would bring {name} up to date.")

    def make(self, workers: int | None, scheduler: str | None) -> None:
        """Do all that is due."""
        with blaming("model"):
            self.recipe.model.parent.mkdir(parents=True, exist_ok=True)
        with only_run(self.recipe.model):
            plan = self._planned()
            remove_leftovers(self.recipe.model)
            with cluster(workers, scheduler), _saving(plan.journal):
                with plan.arguments.blamed():
                    model = self._fitted(plan) if plan.cost else self._updated(plan)
                product = Product(model, digest(self._settings), plan.arguments, self.progress)
                self._write_outputs(product, plan.journal)

    @property
    def _settings(self) -> dict[str, Any]:
        """Those of the recipe, with the contents of the files that it names for the fit."""
        files = {f"fit.{key}": content_of(self.recipe.fit.get(key)) for key in ("mask", "knots")}
        settings = sorted(self.recipe.settings.items())
        return {key: [value, files[key]] if files.get(key) else value for key, value in settings}

    @property
    def _background(self) -> str:
        return stamp_of(self.recipe.fit["background"]) if "background" in self.recipe.fit else ""

    def _planned(self) -> _Plan:
        path, arguments = self.recipe.model, Arguments.of(self.recipe)
        with blaming("model"):
            journal, model = Journal.beside(path), self._stored()
        changed = () if model is None else self._changed(journal, model)
        if model is not None and not (bool(changed) if self.refit is None else self.refit):
            check_outputs(self.recipe, model._state.specification, self.overwrite)
            return _Plan(arguments, journal, model, None)
        specification, cost = arguments.checked()
        check_outputs(self.recipe, specification, self.overwrite)
        gone = () if model is None else _gone(model, arguments)
        if gone and not self.refit:
            raise RecipeError(
                f"{listed(changed)}: {path.name} was not fitted as the recipe now says, and a new "
                f"fit would lack the rows of {counted(len(gone), 'source')} that it holds: "
                f"{listed(gone, 3)}. Undo the change; or run once with --refit, which keeps the "
                "old model beside the new, or with --no-refit to go on with the model as it is."
            )
        return _Plan(arguments, journal, model, cost, changed, gone)

    def _stored(self) -> Model | None:
        path = self.recipe.model
        if path.exists():
            check_model_path(str(path), self.overwrite)
        try:
            return load(path) if path.exists() else None
        except StorageError as error:
            if self.refit and self.overwrite:
                return None
            raise StorageError(f"{error} To fit anew, run with --refit --overwrite.") from error

    def _changed(self, journal: Journal, model: Model) -> tuple[str, ...]:
        if journal.settings is None or journal.fit != _fit_of(model):
            return ("model",)
        old, new = journal.settings, self._settings
        return tuple(key for key in sorted({*old, *new}) if old.get(key) != new.get(key))

    def _fitted(self, plan: _Plan) -> Model:
        path, journal, background = self.recipe.model, plan.journal, self._background
        if plan.changed:
            warn(
                f"{listed(plan.changed)}: {path.name} differs from the recipe, and is fitted anew."
            )
        model = self._new_model(plan.arguments)
        if plan.gone:
            spare = path.with_name(
                f"{path.stem}.until-{time.strftime('%Y%m%dT%H%M%S')}{path.suffix}"
            )
            with replacing(spare) as partial:
                shutil.copyfile(path, partial)
            warn(f"The new fit lacks {listed(plan.gone, 3)}. The old model is kept as {spare}.")
        # Until the new settings are noted, the journal must not vouch for either model.
        journal.settings = None
        journal.outputs = {name: ["", stamp] for name, (_, stamp) in journal.outputs.items()}
        journal.save()
        save_model(model, str(path), None, self.overwrite)
        return self._noted(load(path), journal, background)

    def _new_model(self, arguments: Arguments) -> Model:
        """Granules may have come since a checkpoint was begun, and cron cannot delete it."""
        try:
            return fitting.fit(arguments.data, progress=self.progress, **arguments.keywords)
        except StaleCheckpointError:
            warn("fit.checkpoint: it is of other data or options, so the fit starts afresh.")
        with blaming("fit.checkpoint"):
            clear_checkpoint(arguments.keywords["checkpoint"])
        return fitting.fit(arguments.data, progress=self.progress, **arguments.keywords)

    def _updated(self, plan: _Plan) -> Model:
        model, recipe, background = plan.model, self.recipe, self._background
        assert model is not None
        for complaint in plan.arguments.idle:
            warn_of_idle_sensor(complaint)
        if background and background != plan.journal.background:
            with blaming("fit.background"):
                later = with_later_background(model._state, recipe.fit["background"])
            model = model._successor(later)
        updated = model.update(
            plan.arguments.data, progress=self.progress, on_change=recipe.on_change
        )
        text = change_text(model, updated)
        if model is not plan.model or not updated.ledger.equals(model.ledger):
            save_model(updated, str(recipe.model), None, False)
            model = load(recipe.model)
        say(text)
        return self._noted(model, plan.journal, background)

    def _noted(self, model: Model, journal: Journal, background: str) -> Model:
        journal.settings, journal.fit = self._settings, _fit_of(model)
        journal.background = background
        journal.save()
        return model

    def _write_outputs(self, product: Product, journal: Journal) -> None:
        """An output that fails keeps none of the others from being made."""
        names: set[str] = set()
        errors = []
        for output in self.recipe.outputs:
            try:
                with blaming(output.key):
                    names.update(self._written(OutputWriter(product, output), journal))
            except RecipeError as error:
                errors.append(str(error))
        if errors:
            raise RecipeError("\n".join(errors))
        dropped = [name for name in journal.outputs if name not in names]
        if left := [name for name in dropped if self.recipe.located(name).exists()]:
            warn(f"{listed(left)}: no longer part of the product, and left as last written.")
        for name in dropped:
            del journal.outputs[name]

    def _written(self, writer: OutputWriter, journal: Journal) -> Iterator[str]:
        for file in writer.files():
            path = self.recipe.located(file.name)
            made_from, stamp = journal.outputs.get(file.name, ("", ""))
            is_ours = bool(stamp) and stamp == stamp_of(path)
            if not (file.is_closed or (is_ours and made_from == file.made_from)):
                path.parent.mkdir(parents=True, exist_ok=True)
                remove_leftovers(path)
                writer.write(file, path, self.overwrite or is_ours)
                journal.outputs[file.name] = [file.made_from, stamp_of(path)]
                journal.save(only_if_due=True)
            yield file.name


@contextmanager
def _saving(journal: Journal) -> Iterator[None]:
    try:
        yield
    finally:
        if journal.settings is not None:
            journal.save()


def _fit_of(model: Model) -> str:
    specification = model._state.specification
    return digest([specification.formula, specification.request])


def _gone(model: Model, arguments: Arguments) -> tuple[str, ...]:
    """The sources of a model's rows that are neither among the data nor still on a disk."""
    given = arguments.paths
    used = (record for record in model._state.provenance.ledger if record.n_used)
    paths = (path for r in used for path in ([r.path] if r.path else r.files or [r.name]))
    return tuple(path for path in paths if path not in given and not os.path.exists(path))
