"""The command that goes from granules to a map and its picture."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from dsspline.cli.files import check_model_output, check_result, mask_paths
from dsspline.cli.maps import (
    INSTALL_MATPLOTLIB,
    RegionCommand,
    can_draw,
    cell_options,
    check_outputs,
    check_target,
    parse_cells,
    picture_view,
    save_picture,
    write_cells,
)
from dsspline.cli.models import (
    fit_arguments,
    fit_keywords,
    fitting_options,
    mesh_options,
    row_options,
    save_model,
    variable_options,
)
from dsspline.cli.options import READING, cluster, cluster_options, overwrite_option, reader_options
from dsspline.cli.reporting import say


@click.command("map", cls=RegionCommand, short_help="Make the best map of a variable, in one step.")
@click.argument("words", metavar="DATA... Y [X]...", nargs=-1, required=True)
@click.option("-o", "--output", metavar="MAP", help="The map to write: .nc, .zarr or .tif.")
@click.option(
    "--plot",
    metavar="PICTURE",
    help="The picture to draw: .png, .pdf, .svg or .jpg.  [default: MAP's name with .png]",
)
@click.option("--no-plot", is_flag=True, help="Draw no picture.")
@click.option("--model", "model_path", metavar="MODEL", help="Also save the model.")
@overwrite_option
@variable_options
@row_options
@mesh_options
@fitting_options
@cell_options
@click.option("--dry-run", is_flag=True, help="Print the estimated time and memory, and stop.")
@reader_options
@cluster_options
def make_map(
    words: tuple[str, ...],
    output: str | None,
    plot: str | None,
    no_plot: bool,
    model_path: str | None,
    overwrite: bool,
    y: str | None,
    x: tuple[str, ...],
    step: tuple[str, ...],
    crs: str | None,
    like: str | None,
    region: tuple[str, ...],
    at: tuple[str, ...],
    time: Any,
    dry_run: bool,
    workers: int | None,
    scheduler: str | None,
    **flags: Any,
) -> None:
    """Map the variable Y of DATA without gaps, with standard errors, and draw it.

    This is 'dsspline fit --resolution auto' and then 'dsspline grid'. The mesh is as fine as the
    rows support, and its smoothness and the noise vary from place to place.

    \b
    dsspline map 'L2/*.nc' sea_surface_temperature --where 'quality_level >= 4' -o sst.nc
    dsspline map L2 wind_speed 'mesh(lon, lat) + random(granule)' -o wind.nc
    dsspline map L2 sea_surface_temperature --time-step 1D -o daily.zarr
    """
    reading = {name: flags.pop(name) for name in READING}
    paths, response, formula = fit_arguments(words, y, x, reading["storage_options"])
    if output is None and not dry_run:
        raise click.UsageError("Say where to write the map, as in -o map.nc.")
    if output is not None:
        plot = _picture_path(output, plot, no_plot)
        inputs = [*paths, *filter(None, [flags["background"]]), *mask_paths(flags.get("mask"))]
        _check_paths(output, plot, model_path, overwrite, inputs, like)
    steps, extent, held = parse_cells(step, region, at)
    check_target(crs, like, steps, extent)
    if isinstance(extent, list) and len(extent) == 4 and _is_upside_down(*extent[2:]):
        raise click.BadParameter("give W E S N, with S below N.", param_hint="--region")
    if (
        time is not None
        and flags["time_step"] is None
        and "step=" not in str(formula).replace(" ", "")
    ):
        raise click.UsageError("--time picks among the maps of --time-step. Add that.")
    from dsspline import fitting
    from dsspline.io.granules.options import Granules

    data, keywords = Granules(paths, **reading), fit_keywords(flags, reading["storage_options"])
    if "mesh(" not in "".join(str(formula).split()):
        keywords.setdefault("resolution", "auto")
    with cluster(workers, scheduler):
        if dry_run or output is None:
            say(fitting.estimate(data, response, formula, **keywords))
            return
        model = fitting.fit(data, response, formula, **keywords)
        if model_path is None:
            say(repr(model))
        else:
            save_model(model, model_path, reading["storage_options"], overwrite)
        cells = model.grid(steps, extent, at=held, time=time, crs=crs, like=like)
        write_cells(cells, output, overwrite)
    if plot is not None:
        _draw(model, plot, overwrite, **picture_view(model, extent, held or {}, time, crs))
    elif not no_plot:
        say(f"For a picture too, {INSTALL_MATPLOTLIB}.")


def _is_upside_down(south: Any, north: Any) -> bool:
    return not isinstance(south, str) and not isinstance(north, str) and south >= north


def _picture_path(output: str, plot: str | None, no_plot: bool) -> str | None:
    if no_plot and plot is not None:
        raise click.UsageError("Give --plot or --no-plot, not both.")
    return plot or (str(Path(output).with_suffix(".png")) if can_draw() and not no_plot else None)


def _check_paths(
    output: str,
    plot: str | None,
    model_path: str | None,
    overwrite: bool,
    data: list[str],
    like: str | None,
) -> None:
    """Refuse now what could not be written after the fit."""
    from dsspline.cli.earlier import PICTURES
    from dsspline.storage.protection import MAPS, check_replaceable

    check_outputs(output, plot, overwrite, [*filter(None, [model_path, like])], data)
    for path, kind in [(output, MAPS), (plot, PICTURES)]:
        if path is not None:
            check_replaceable(path, kind, overwrite)
    if model_path is not None:
        check_model_output(model_path, [*data, *filter(None, [like])], overwrite)


def _draw(model: Any, path: str, overwrite: bool, **view: Any) -> None:
    from dsspline.cli.earlier import PICTURES

    check_result(path, PICTURES, overwrite, model)
    save_picture(model.plot(**view), path)
    say(f"Wrote {path}" + ", of the first group that has a fit" * (len(model._state.groups) > 1))
