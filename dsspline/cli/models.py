"""The commands that make, extend and describe a model."""

from __future__ import annotations

import json
import math
from typing import Any

import click

from dsspline.cli.files import check_model_output, check_output, load_model, options_for, split_data
from dsspline.cli.fit_options import fit_keywords, fit_options
from dsspline.cli.options import (
    cluster,
    cluster_options,
    overwrite_option,
    progress_option,
    reader_options,
    storage_option,
)
from dsspline.cli.reporting import say
from dsspline.errors import StorageError

_JSON_FIELDS = (
    *("formula", "n_obs", "dropped", "n_knots"),
    *("smoothing", "theta", "effective_dof", "sigma2", "score"),
)
_LEDGER_COLUMNS = ("name", "status", "n_read", "n_used", "detail")


@click.command(short_help="Fit a smoothing spline and save the model.")
@click.argument("words", metavar="DATA... Y [X]...", nargs=-1, required=True)
@click.option("-o", "--output", metavar="MODEL", help="The file or URL to save, such as model.ss.")
@overwrite_option
@click.option("-y", metavar="Y", help="The response, if every argument is to be taken as data.")
@click.option("-x", metavar="X", multiple=True, help="A predictor or the formula. Repeatable.")
@fit_options
@click.option("--dry-run", is_flag=True, help="Print the estimated time and memory, and stop.")
@reader_options
@cluster_options
def fit(
    words: tuple[str, ...],
    output: str | None,
    overwrite: bool,
    y: str | None,
    x: tuple[str, ...],
    dry_run: bool,
    workers: int | None,
    scheduler: str | None,
    bad_files: Any,
    prefer: str | None,
    absent_chunks: Any,
    storage_options: Any,
    **flags: Any,
) -> None:
    """Fit a smoothing spline to the variable Y of DATA, and save the model.

    DATA is netCDF or HDF5 files, a folder or a pattern of them, a Zarr store, or CSV or Parquet
    tables; by path or URL. X is the predictors' names, or one formula. By default it is the
    longitude and latitude of Y.

    \b
    dsspline fit swaths.zarr ozone --knots 1000 -o ozone.ss
    dsspline fit 'L2/*.nc' ozone 'sphere(longitude, latitude) + random(granule)' \\
        --where 'qa_value >= 0.5' --workers 4 -o ozone.ss
    """
    paths, names = split_data(words, storage_options) if y is None else (list(words), [y])
    if not names:
        raise click.UsageError(
            "Name the variable to fit after DATA. 'dsspline inspect' lists them."
        )
    if output is None and not dry_run:
        raise click.UsageError("Say where to save the model, as in -o model.ss.")
    if output is not None:
        check_model_output(output, [*paths, *filter(None, [flags["knots"]])], overwrite)
    from dsspline import fitting
    from dsspline.io.granules.options import Granules

    data = Granules(
        paths,
        bad_files=bad_files,
        prefer=prefer,
        absent_chunks=absent_chunks,
        storage_options=storage_options,
    )
    response, *predictors = [*names, *x]
    formula = predictors[0] if len(predictors) == 1 else predictors or None
    keywords = fit_keywords(flags, storage_options)
    with cluster(workers, scheduler):
        if dry_run or output is None:
            say(fitting.estimate(data, response, formula, **keywords))
        else:
            model = fitting.fit(data, response, formula, **keywords)
            _save(model, output, storage_options, overwrite)


@click.command(short_help="Add new data to a model.")
@click.argument("model_path", metavar="MODEL")
@click.argument("data", nargs=-1, required=True)
@click.option("-o", "--output", metavar="MODEL", help="Where to save.  [default: MODEL itself]")
@overwrite_option
@progress_option
@reader_options
@cluster_options
def update(
    model_path: str,
    data: tuple[str, ...],
    output: str | None,
    overwrite: bool,
    progress: bool | None,
    workers: int | None,
    scheduler: str | None,
    **reading: Any,
) -> None:
    """Add to MODEL the granules of DATA that it has not read.

    The knots, the filter and the weights stay, and the smoothing is chosen again. Repeating an
    update changes nothing.

    \b
    dsspline update ozone.ss 'L2/*.nc'
    """
    from dsspline.io.granules.options import Granules
    from dsspline.storage.model_places import local_path, place_of
    from dsspline.storage.protection import OVERWRITE_REMEDY

    destination = model_path if output is None else output
    if output is None or place_of(output) == place_of(model_path):
        overwrite = False  # MODEL needs no leave to be replaced, and another update's rows stay.
        if (path := local_path(destination)) is not None:
            try:
                check_output(path, data, overwrite)
            except StorageError as error:
                advice = "Keep MODEL out of DATA, as with a pattern such as '*.nc'"
                raise StorageError(str(error).replace(OVERWRITE_REMEDY, advice)) from None
    else:
        check_model_output(destination, data, overwrite)
    model = load_model(model_path, reading["storage_options"])
    with cluster(workers, scheduler):
        updated = model.update(Granules(data, **reading), progress=progress)
        is_same = updated.ledger.equals(model.ledger)
        if output is not None or not is_same:
            _save(updated, destination, reading["storage_options"], overwrite)
    say("The data hold nothing new." if is_same else f"Added {updated.n_obs - model.n_obs:,} rows.")


def _save(model: Any, output: str, storage_options: Any, overwrite: bool) -> None:
    from dsspline.io.failures import redact

    model.save(output, storage_options=options_for(output, storage_options), overwrite=overwrite)
    say(f"{model!r}\nWrote {redact(output)}")


@click.command(short_help="Describe a saved model.")
@click.argument("model_path", metavar="MODEL")
@click.option("--files", is_flag=True, help="Also list the files read, and what became of each.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, for programs.")
@storage_option
def info(model_path: str, files: bool, as_json: bool, storage_options: Any) -> None:
    """Tell what MODEL was fitted to, the rows used and left out, and how smooth it is."""
    model = load_model(model_path, storage_options)
    ledger = model.ledger.reindex(columns=_LEDGER_COLUMNS).astype({"detail": object})
    ledger = ledger.fillna({"detail": ""})
    if as_json:
        fields = {name: _plain(getattr(model, name)) for name in _JSON_FIELDS}
        listing = {"files": ledger.to_dict("records")} if files else {}
        click.echo(json.dumps(fields | listing, indent=2))
    else:
        say(f"{model!r}\n\n{ledger.to_string(index=False)}" if files else repr(model))


def _plain(value: Any) -> Any:
    """A value as JSON can hold it. A DataArray of groups becomes a mapping of their labels."""
    if hasattr(value, "to_series"):
        value = value.to_series().to_dict()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
