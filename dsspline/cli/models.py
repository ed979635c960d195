"""The commands that make, extend and describe a model."""

from __future__ import annotations

import json
import math
import os
from typing import Any

import click

from dsspline.cli.files import (
    MAP_SUFFIXES,
    check_model_output,
    check_output,
    load_model,
    mask_paths,
    options_for,
    split_data,
    suffix_of,
)
from dsspline.cli.options import (
    READING,
    cluster,
    cluster_options,
    number_or_text,
    overwrite_option,
    progress_option,
    reader_options,
    storage_option,
    together,
    where_option,
)
from dsspline.cli.reporting import say
from dsspline.errors import StorageError
from dsspline.options import METHODS

_SCALES = ("log", "sqrt", "logit")

# No flag has a default of its own: one that is not given is not passed on.
row_options = together(
    where_option,
    click.option("--name", help="What to call the result.  [default: after Y]"),
    click.option(
        "--transform",
        multiple=True,
        type=click.Choice([*_SCALES, "none", "ranks", "sliced", "pursuit"]),
        help="Fit Y on one of the first three scales. The others place the knots of sbs.",
    ),
    click.option(
        "--background", metavar="FILE", help="A gridded first guess. The departures are fitted."
    ),
    click.option(
        "--mask",
        metavar="MASK",
        help="Where the field exists: 'sea', 'land', or a file of GeoJSON or of booleans on a "
        "grid. On a mesh its edge is a barrier.",
    ),
    click.option("--weights", metavar="NAME", help="A variable or expression of weights."),
    click.option("--sigma", metavar="NAME", help="The same, of standard deviations."),
    click.option("--by", metavar="NAME", help="One fit for each value or period, as in time.1D."),
)
_knot_options = together(
    click.option(
        "--knots",
        metavar="N|auto|FILE",
        help="How many; 'auto' to add knots while the fit improves; or a table of points, or a "
        "model whose knots to use.  [default: 20 n^(2/9)]",
    ),
    click.option("--max-knots", type=int, metavar="N", help="The budget of --knots auto."),
    click.option(
        "--selection",
        type=click.Choice(["sbs", "abs", "uniform"]),
        help="Pick knots to fill space, adaptively by response, or at random.  [default: sbs]",
    ),
    click.option(
        "--design",
        metavar="NAME",
        help="For sbs: farthest, projection, sobol, halton, lhs, centred or maxpro.",
    ),
    click.option("--slices", type=int, metavar="N", help="For abs: the slices of the response."),
)
mesh_options = together(
    click.option(
        "--resolution",
        metavar="auto|SPACING",
        help="Fit a mesh of this spacing: 'auto' to choose it from the rows, 50km or 0.5deg on the "
        "globe, or a bare number on a plane.",
    ),
    click.option(
        "--time-step",
        metavar="PERIOD",
        help="Make a map for each period, such as 1D or 6h, which borrows from those around it.",
    ),
    click.option("--max-nodes", type=int, metavar="N", help="The budget of --resolution auto."),
    click.option(
        "--local/--no-local",
        default=None,
        help="Let a mesh's smoothness and noise vary by place.  [default: with --resolution auto]",
    ),
)
_tuning_options = together(
    click.option(
        "--smoothing",
        metavar="gcv|reml|LAMBDA",
        help="The smoothing parameter or its criterion.  [default: gcv; reml with random or mesh]",
    ),
    click.option("--alpha", type=float, help="Use GCV with this factor; 1.4 smooths more than 1."),
    click.option(
        "--theta",
        multiple=True,
        metavar="PIECE=NUMBER",
        help="The weight of a penalised piece, named as by 'info --json'. Repeatable.",
    ),
    click.option(
        "--method",
        type=click.Choice(METHODS),
        help="Condensing first reduces the rows to small cells.  [default: exact]",
    ),
)
fitting_options = together(
    click.option("--robust", is_flag=True, default=None, help="Give outliers no weight."),
    click.option(
        "--checkpoint",
        metavar="FOLDER",
        help="Store progress here, so that the same command resumes after a kill.",
    ),
    click.option("--seed", type=int, help="For samples and random designs.  [default: 0]"),
    progress_option,
)
fit_options = together(row_options, _knot_options, mesh_options, _tuning_options, fitting_options)
variable_options = together(
    click.option("-y", metavar="Y", help="The response, if every argument is to be taken as data."),
    click.option("-x", metavar="X", multiple=True, help="A predictor or the formula. Repeatable."),
)

_JSON_FIELDS = (
    *("formula", "n_obs", "dropped", "n_knots"),
    *("smoothing", "theta", "effective_dof", "sigma2", "score"),
)
_LEDGER_COLUMNS = ("name", "status", "n_read", "n_used", "detail")


def fit_arguments(
    words: tuple[str, ...], y: str | None, x: tuple[str, ...], storage_options: Any
) -> tuple[list[str], str, Any]:
    """The paths of the data, the response and the predictors."""
    paths, names = split_data(words, storage_options) if y is None else (list(words), [y])
    if not names:
        raise click.UsageError(
            "Name the variable to fit after DATA. 'dsspline inspect' lists them."
        )
    response, *predictors = [*names, *x]
    return paths, response, predictors[0] if len(predictors) == 1 else predictors or None


def fit_keywords(flags: dict[str, Any], storage_options: Any) -> dict[str, Any]:
    """The keywords of `dsspline.fit` for the values of `fit_options`."""
    given = {name: value for name, value in flags.items() if value not in (None, ())}
    details = {name: given.pop(name) for name in given.keys() & {"design", "slices"}}
    for name in given.pop("transform", ()):  # One flag serves the response and the knots.
        (given if name in _SCALES else details)["transform"] = name
    if details:
        given["selection"] = _selection(given.get("selection"), details)
    for name in given.keys() & {"resolution", "smoothing"}:
        given[name] = number_or_text(given[name])
    if "alpha" in given:
        given["smoothing"] = _gcv(given.pop("alpha"), given.get("smoothing", "gcv"))
    if "theta" in given:
        given["theta"] = dict(map(_piece_weight, given["theta"]))
    if "knots" in given:
        given["knots"] = knots_from(given["knots"], storage_options)
    return given


def _selection(method: str | None, details: dict[str, Any]) -> Any:
    from dsspline.selection import Adaptive, SpaceFilling

    if method in (None, "sbs") and "slices" not in details:
        return SpaceFilling(**details)
    if method in (None, "abs") and list(details) == ["slices"]:
        return Adaptive(**details)
    raise click.UsageError("--design and --transform go with --selection sbs; --slices with abs.")


def _gcv(alpha: float, smoothing: Any) -> Any:
    from dsspline.core.criteria import GCV

    if str(smoothing).lower() != "gcv":
        raise click.UsageError(f"--alpha belongs to GCV. Leave out --smoothing {smoothing}.")
    return GCV(alpha=alpha)


def _piece_weight(item: str) -> tuple[str, float]:
    piece, _, text = item.rpartition("=")
    if not piece or isinstance(weight := number_or_text(text), str):
        raise click.BadParameter(f"{item!r} is not PIECE=NUMBER.", param_hint="--theta")
    return piece.strip(), weight


def knots_from(text: str, storage_options: Any) -> Any:
    """The number, the word or the points that some text stands for."""
    from dsspline.cli.results import open_arrays, read_whole_table

    if text == "auto" or not isinstance(number_or_text(text), str):
        return number_or_text(text)
    if "://" not in text and not os.path.exists(os.path.expanduser(text)):
        problem = f"{text!r} is not a number, 'auto', or a file that exists."
        raise click.BadParameter(problem, param_hint="--knots")
    if suffix_of(text) == ".ss":
        return load_model(text, storage_options).knots
    read = open_arrays if suffix_of(text) in MAP_SUFFIXES else read_whole_table
    return read(text, storage_options)


@click.command(short_help="Fit a smoothing spline and save the model.")
@click.argument("words", metavar="DATA... Y [X]...", nargs=-1, required=True)
@click.option("-o", "--output", metavar="MODEL", help="The file or URL to save, such as model.ss.")
@overwrite_option
@variable_options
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
    **flags: Any,
) -> None:
    """Fit a smoothing spline to the variable Y of DATA, and save the model.

    DATA is netCDF, HDF5, HDF4, GeoTIFF or GRIB files, a folder or a pattern of them, a Zarr store,
    or CSV or Parquet tables; by path or URL. Y may be a pattern of groups, such as 'BEAM*/cover'.
    X is the predictors' names, or one formula. By default it is the longitude and latitude of Y.

    \b
    dsspline fit swaths.zarr ozone --knots 1000 -o ozone.ss
    dsspline fit 'L2/*.nc' ozone 'sphere(longitude, latitude) + random(granule)' \\
        --where 'qa_value >= 0.5' --workers 4 -o ozone.ss
    """
    reading = {name: flags.pop(name) for name in READING}
    storage_options = reading["storage_options"]
    paths, response, formula = fit_arguments(words, y, x, storage_options)
    if output is None and not dry_run:
        raise click.UsageError("Say where to save the model, as in -o model.ss.")
    if output is not None:
        others = [*filter(None, [flags["knots"], flags["background"]]), *mask_paths(flags["mask"])]
        check_model_output(output, [*paths, *others], overwrite)
    from dsspline import fitting
    from dsspline.io.granules.options import Granules

    data, keywords = Granules(paths, **reading), fit_keywords(flags, storage_options)
    with cluster(workers, scheduler):
        if dry_run or output is None:
            say(fitting.estimate(data, response, formula, **keywords))
        else:
            model = fitting.fit(data, response, formula, **keywords)
            save_model(model, output, storage_options, overwrite)


@click.command(short_help="Add new data to a model.")
@click.argument("model_path", metavar="MODEL")
@click.argument("data", nargs=-1, required=True)
@click.option("-o", "--output", metavar="MODEL", help="Where to save.  [default: MODEL itself]")
@overwrite_option
@click.option("--background", metavar="FILE", help="Later dates for the background of the fit.")
@click.option(
    "--on-change",
    type=click.Choice(["error", "refit"]),
    default="error",
    show_default=True,
    help="Refuse reprocessed granules, or take their old rows out, and those of withdrawn ones.",
)
@click.option(
    "--gone",
    type=click.Choice(["keep", "withdraw"]),
    help="With --on-change refit, what becomes of the rows of MODEL's files that DATA lacks.  "
    "[default: withdraw a file that was deleted from among older ones]",
)
@progress_option
@reader_options
@cluster_options
def update(
    model_path: str,
    data: tuple[str, ...],
    output: str | None,
    overwrite: bool,
    background: str | None,
    on_change: str,
    progress: bool | None,
    workers: int | None,
    scheduler: str | None,
    **reading: Any,
) -> None:
    """Add to MODEL the granules of DATA that it has not read.

    The knots, the filter and the weights stay, and the smoothing is chosen again. Repeating an
    update changes nothing. A model of --time-step gains the new maps, and revises those near them.

    \b
    dsspline update ozone.ss 'L2/*.nc'
    dsspline update ozone.ss 'L2/*.nc' --on-change refit
    """
    from dsspline.io.granules.options import Granules
    from dsspline.storage.models import local_path, place_of
    from dsspline.storage.protection import OVERWRITE_REMEDY

    if reading["gone"] is not None and on_change != "refit":
        raise click.UsageError("--gone goes with --on-change refit. Add that.")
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
        updated = model.update(
            Granules(data, **reading), progress=progress, background=background, on_change=on_change
        )
        if output is not None or background is not None or not updated.ledger.equals(model.ledger):
            save_model(updated, destination, reading["storage_options"], overwrite)
    say(change_text(model, updated))


def change_text(model: Any, updated: Any) -> str:
    """What an update has done."""
    if updated.ledger.equals(model.ledger):
        return "The data hold nothing new."
    kept = set(updated.ledger.content[updated.ledger.n_used > 0])
    n_out = int(model.ledger.n_used[~model.ledger.content.isin(kept)].sum())
    taken = f", and took out {n_out:,}" if n_out else ""
    return f"Added {updated.n_obs - model.n_obs + n_out:,} rows{taken}."


def save_model(model: Any, output: str, storage_options: Any, overwrite: bool) -> None:
    """Save a model, and describe it."""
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
