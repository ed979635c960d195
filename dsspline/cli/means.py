"""The command that averages a model over a region."""

from __future__ import annotations

from typing import Any

import click

from dsspline.cli.files import load_model, mask_paths
from dsspline.cli.maps import RegionCommand, mask_option, parse_cells, region_options
from dsspline.cli.options import cluster, cluster_options, overwrite_option, storage_option
from dsspline.cli.predictions import checked_output, table_option, write_results


@click.command(cls=RegionCommand, short_help="Average a model over a region.")
@click.argument("model_path", metavar="MODEL")
@table_option
@overwrite_option
@region_options(
    "For maps of --time-step, one mean over a span, such as 2020-01.  [default: a series]"
)
@mask_option
@storage_option
@cluster_options
def mean(
    model_path: str,
    output: str | None,
    overwrite: bool,
    region: tuple[str, ...],
    at: tuple[str, ...],
    time: Any,
    mask: str | None,
    storage_options: Any,
    workers: int | None,
    scheduler: str | None,
) -> None:
    """Give the area-weighted mean of MODEL's surface, and its standard error.

    There is a row for each group of --by, and for each map of --time-step.

    \b
    dsspline mean sst.ss --region -170 -120 -5 5 -o nino34.csv
    dsspline mean sst.ss --mask baltic.geojson -o baltic.csv
    """
    output = checked_output(output, [model_path, *mask_paths(mask)], overwrite)
    _, extent, held = parse_cells((), region, at)
    from dsspline.cli.results import Means

    model = load_model(model_path, storage_options)
    with cluster(workers, scheduler):
        means = model.mean(extent, at=held, time=time, mask=mask)
        write_results(Means(means), model, output, overwrite)
