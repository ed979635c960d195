"""The command that predicts at given points."""

from __future__ import annotations

import shutil
import sys
import tempfile
from itertools import chain
from pathlib import Path
from typing import Any

import click

from dsspline.cli.files import (
    MAP_SUFFIXES,
    check_output,
    check_result,
    load_model,
    require_suffix,
    suffix_of,
)
from dsspline.cli.maps import gradient_option
from dsspline.cli.options import cluster, cluster_options, overwrite_option, storage_option
from dsspline.cli.reporting import say
from dsspline.storage.atomic import replacing

_TABLE_SUFFIXES = (".csv", ".tsv", ".parquet", ".pq", ".gz")

table_option = click.option(
    "-o",
    "--output",
    metavar="FILE",
    help="What to write: .csv, .csv.gz, .tsv, .parquet, .nc or .zarr.  [default: CSV to stdout]",
)


@click.command(short_help="Predict at the points of a table or a file.")
@click.argument("model_path", metavar="MODEL")
@click.argument("points")
@table_option
@overwrite_option
@click.option("--se/--no-se", default=True, help="Add standard errors.  [default: se]")
@click.option("--noise", is_flag=True, help="Add the standard deviation of a new observation.")
@gradient_option
@click.option("--match", is_flag=True, help="Give each point only its own group of --by.")
@click.option(
    "--term",
    "terms",
    multiple=True,
    metavar="TERM",
    help="Give this component, such as 'cubic(a)', instead of the sum; or 'all'. Repeatable.",
)
@storage_option
@cluster_options
def predict(
    model_path: str,
    points: str,
    output: str | None,
    overwrite: bool,
    se: bool,
    noise: bool,
    gradient: bool,
    match: bool,
    terms: tuple[str, ...],
    storage_options: Any,
    workers: int | None,
    scheduler: str | None,
) -> None:
    """Give MODEL's surface and its standard error at POINTS.

    POINTS is a CSV or Parquet table, a netCDF file or a Zarr store with the model's predictors;
    '-' reads a table from stdin. A table keeps its columns and the order of its rows.

    \b
    dsspline predict ozone.ss stations.csv -o at_stations.csv
    """
    if gradient and terms:
        raise click.UsageError("The slopes are those of the whole surface. Leave out --term.")
    if gradient and match:
        raise click.UsageError("--gradient gives every group at every point. Leave out --match.")
    output = checked_output(output, [model_path, points], overwrite)
    from dsspline.cli.results import Predicting, open_results

    model = load_model(model_path, storage_options)
    components = terms[0] if len(terms) == 1 else terms or None
    predicting = Predicting(model, se, components, noise, match, gradient)
    with tempfile.TemporaryDirectory(prefix="dsspline-") as scratch:
        if points == "-":
            points = _spool_stdin(Path(scratch, "stdin"))
        with cluster(workers, scheduler):
            results = open_results(predicting, points, storage_options)
            write_results(results, model, output, overwrite)


def checked_output(output: str | None, inputs: list[str], overwrite: bool) -> str | None:
    """The file of `table_option`, once it is known to be writable; None for stdout."""
    if output is None or output == "-":
        return None
    require_suffix(output, (*_TABLE_SUFFIXES, *MAP_SUFFIXES))
    check_output(output, inputs, overwrite)
    return output


def write_results(results: Any, model: Any, output: str | None, overwrite: bool) -> None:
    """Write what has `frames` and a `dataset`, as the name asks or else as CSV to stdout."""
    if output is not None:
        write = _write_arrays if suffix_of(output) in MAP_SUFFIXES else _write_table
        write(results, model, output, overwrite)
        say(f"Wrote {output}")
        return
    # Stdout gets the table only once it is whole, so an error leaves no rows behind.
    with tempfile.TemporaryDirectory(prefix="dsspline-") as scratch:
        _write_table(results, model, str(table := Path(scratch, "stdout.csv")), overwrite)
        with table.open("rb") as file:
            shutil.copyfileobj(file, sys.stdout.buffer)
    sys.stdout.buffer.flush()


def _spool_stdin(path: Path) -> str:
    """A table is read twice, first to learn its types, which a pipe does not allow."""
    with path.open("wb") as file:
        shutil.copyfileobj(sys.stdin.buffer, file)
    return str(path)


def _write_arrays(results: Any, model: Any, output: str, overwrite: bool) -> None:
    from dsspline.engine.results.relay import write_result
    from dsspline.storage.protection import MAPS

    check_result(output, MAPS, overwrite, model)
    write_result(results.dataset(), output, overwrite)


def _write_table(results: Any, model: Any, output: str, overwrite: bool) -> None:
    from dsspline.cli.earlier import EarlierTable, mark_table
    from dsspline.cli.results import spell_bytes
    from dsspline.io.tables.batches import is_parquet, write_table
    from dsspline.storage.protection import Kind

    frames = results.frames()
    first = next(frames)
    check_result(output, Kind("predictions", EarlierTable(model, first)), overwrite, model)
    frames = chain([first], frames)
    with replacing(output) as partial:
        write_table(frames if is_parquet(output) else map(spell_bytes, frames), partial)
        mark_table(partial)
