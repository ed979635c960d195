"""The command line.

Commands import the rest of the package when they run, which keeps ``--help`` quick.
"""

import click

from dsspline.cli.archives import ingest, inspect
from dsspline.cli.demonstration import demo
from dsspline.cli.mapping import make_map
from dsspline.cli.maps import grid
from dsspline.cli.means import mean
from dsspline.cli.models import fit, info, update
from dsspline.cli.predictions import predict
from dsspline.cli.recipes.command import run
from dsspline.cli.reporting import Program
from dsspline.version import __version__

__all__ = ["main"]


@click.group(
    "dsspline",
    cls=Program,
    commands=[demo, make_map, inspect, ingest, fit, update, info, grid, predict, mean, run],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, message="dsspline %(version)s")
def main() -> None:
    """Smoothing splines for data too large for memory, on Dask.

    'dsspline map DATA Y -o map.nc' makes a map in one step, and 'dsspline demo' shows a whole job.
    'dsspline COMMAND --help' describes a command.
    """
