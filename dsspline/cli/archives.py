"""The commands that look at raw data and tidy them."""

from __future__ import annotations

from typing import Any

import click

from dsspline.cli.files import check_output, require_suffix, split_data
from dsspline.cli.options import (
    cluster,
    cluster_options,
    declare_option,
    overwrite_option,
    progress_option,
    reader_options,
    storage_option,
    where_option,
)
from dsspline.cli.reporting import say


@click.command(short_help="List what can be fitted in a file.")
@click.argument("data", nargs=-1, required=True)
@declare_option
@storage_option
def inspect(data: tuple[str, ...], **reading: Any) -> None:
    """List the variables of DATA that can be fitted, and a command to start from.

    Of several granules, the largest is described.
    """
    from dsspline.io.granules.options import Granules
    from dsspline.io.inspection import inspect_file

    say(inspect_file(Granules(data, **reading)))


@click.command(short_help="Write an archive's usable rows to one Zarr store.")
@click.argument("words", metavar="DATA... Y [VARIABLE]...", nargs=-1, required=True)
@click.option("-o", "--output", metavar="STORE", required=True, help="Such as rows.zarr.")
@overwrite_option
@where_option
@click.option(
    "--chunk-rows",
    type=int,
    default=1_000_000,
    show_default=True,
    metavar="N",
    help="The rows in each chunk of the store.",
)
@progress_option
@reader_options
@cluster_options
def ingest(
    words: tuple[str, ...],
    output: str,
    overwrite: bool,
    where: str | None,
    chunk_rows: int,
    progress: bool | None,
    workers: int | None,
    scheduler: str | None,
    **reading: Any,
) -> None:
    """Write the decoded, filtered rows of DATA to one chunked Zarr store, for repeated fits.

    The store holds Y, its longitude, latitude and time, each row's granule, and the other
    VARIABLEs named. A row that lacks any of them is left out and counted.

    \b
    dsspline ingest 'L2/*.nc' ozone ozone_precision --where 'qa_value >= 0.5' -o rows.zarr
    """
    paths, names = split_data(words, reading["storage_options"])
    if not names:
        raise click.UsageError("Name the variables after DATA. 'dsspline inspect' lists them.")
    require_suffix(output, [".zarr"])
    check_output(output, paths, overwrite)
    from dsspline.io.granules.options import Granules
    from dsspline.pipeline import ingesting
    from dsspline.storage.protection import check_replaceable

    check_replaceable(output, ingesting.ROW_STORES, overwrite)
    data = Granules(paths, **reading)
    with cluster(workers, scheduler):
        stored = ingesting.ingest(data, names, output, where, chunk_rows, progress)
    say(f"Wrote {output}: {stored.n_rows:,} rows of {', '.join(stored.names)}")
    for reason, count in stored.dropped.items():
        say(f"Left out {count:,}: {reason}")
