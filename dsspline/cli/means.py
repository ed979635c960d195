"""The command that averages a model over a region."""

from __future__ import annotations

from typing import Any

import click

from dsspline.cli.files import load_model
from dsspline.cli.maps import RegionCommand, parse_cells, region_options
from dsspline.cli.options import cluster, cluster_options, overwrite_option, storage_option
from dsspline.cli.predictions import checked_output, table_option, write_results


@click.command(cls=RegionCommand, short_help="Average a model over a region.")
@click.argument("model_path", metavar="MODEL")
@table_option
@overwrite_option
@region_options(
    "For maps of --time-step, one mean over a span, such as 2020-01.  [default: a series]"
)
@storage_option
@cluster_options
def mean(
    model_path: str,
    output: str | None,
    overwrite: bool,
    region: tuple[str, ...],
    at: tuple[str, ...],
    time: Any,
    storage_options: Any,
    workers: int | None,
    scheduler: str | None,
) -> None:
    """Give the area-weighted mean of MODEL's surface, and its standard error.

    There is a row for each group of --by, and for each map of --time-step.

    \b
    dsspline mean sst.ss --region -170 -120 -5 5 -o nino34.csv
    """
    output = checked_output(output, [model_path], overwrite)
    _, extent, held = parse_cells((), region, at)
    from dsspline.cli.results import Means

    model = load_model(model_path, storage_options)
    with cluster(workers, scheduler):
        write_results(Means(model.mean(extent, at=held, time=time)), model, output, overwrite)
