"""The command that makes the product of a recipe."""

from __future__ import annotations

import io
from contextlib import nullcontext, redirect_stdout

import click

from dsspline.cli.options import cluster_options, overwrite_option, progress_option


@click.command(short_help="Make a recipe's product, or bring it up to date.")
@click.argument("recipe_path", metavar="RECIPE")
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors, as for cron.")
@click.option("--dry-run", is_flag=True, help="Check the recipe against the data, and stop.")
@click.option(
    "--refit/--no-refit",
    default=None,
    help="Fit from the start, or go on with the model though the recipe differs.  [default: fit "
    "again if the recipe's fit has changed and all the model's files are still there]",
)
@overwrite_option
@progress_option
@cluster_options
def run(
    recipe_path: str,
    quiet: bool,
    dry_run: bool,
    refit: bool | None,
    overwrite: bool,
    progress: bool | None,
    workers: int | None,
    scheduler: str | None,
) -> None:
    """Make the model, maps, means and pictures of the TOML file RECIPE, or bring them up to date.

    It is safe to repeat. New, reprocessed and withdrawn granules are taken into the model, and the
    outputs that are missing or out of date are written. If there are none, no file changes.

    \b
    dsspline run sst.toml --quiet
    """
    from dsspline.cli.recipes.making import Run
    from dsspline.cli.recipes.recipe import read_recipe

    progress = False if quiet and progress is None else progress
    work = Run(read_recipe(recipe_path), refit, overwrite, progress)
    with redirect_stdout(io.StringIO()) if quiet else nullcontext():
        if dry_run:
            work.rehearse()
        else:
            work.make(workers, scheduler)
