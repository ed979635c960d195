"""The command that makes maps."""

from __future__ import annotations

from importlib.util import find_spec
from typing import Any

import click
import numpy as np

from dsspline.cli.files import (
    GEOTIFF_SUFFIXES,
    MAP_SUFFIXES,
    PICTURE_SUFFIXES,
    check_output,
    check_result,
    load_model,
    mask_paths,
    require_suffix,
    require_writer,
)
from dsspline.cli.options import (
    assignments,
    cluster,
    cluster_options,
    number_or_text,
    overwrite_option,
    progress_option,
    reader_options,
    together,
)
from dsspline.cli.reporting import say
from dsspline.errors import DssplineError
from dsspline.storage.atomic import replacing

INSTALL_MATPLOTLIB = "pip install 'dsspline[plot]'"


class RegionCommand(click.Command):
    """Reads ``--region -10 30 35 60`` as one value, where click would see the option -1."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        joined: list[str] = []
        for word in args:
            continues = joined[-2:-1] == ["--region"] and _are_numbers(joined[-1])
            if continues and _are_numbers(word):
                joined[-1] += f",{word}"
            else:
                joined.append(word)
        return super().parse_args(ctx, joined)


def _parts(text: str) -> list[Any]:
    return [number_or_text(part) for part in text.replace(",", " ").split()]


def _are_numbers(text: str) -> bool:
    return bool(text) and not any(isinstance(part, str) for part in _parts(text))


def _span(text: str | None) -> Any:
    """The dates of --time, checked now, since `map` would use them only after its fit."""
    if text is None:
        return None
    import pandas as pd

    ends = tuple(part.strip() or None for part in text.split(","))
    dates = pd.to_datetime(list(filter(None, ends)), utc=True, format="ISO8601", errors="coerce")
    # A last date such as 2020-01 runs to its end, so it may begin before the first.
    is_backwards = (
        len(dates) == 2 and dates[1] < dates[0] and len(set(map(len, map(str, ends)))) == 1
    )
    if len(ends) > 2 or dates.hasnans or is_backwards:
        raise click.BadParameter(
            f"{text!r} is not a date, or two in order. Give one such as 2020-01, or "
            "2020-01-05,2020-01-09."
        )
    return ends if len(ends) == 2 else text


def region_options(time_help: str) -> Any:
    """The flags that say where and when."""
    return together(
        click.option(
            "--region",
            multiple=True,
            metavar="W E S N",
            help="Also W,E,S,N, 'global', a GeoJSON file, or NAME=LOW,HIGH for each axis. It runs "
            "eastward, so it may cross the dateline.  [default: around the data]",
        ),
        click.option(
            "--at",
            multiple=True,
            metavar="NAME=VALUE",
            help="Hold a predictor at a value, or at each of several joined by commas. Repeatable.",
        ),
        click.option(
            "--time",
            metavar="FIRST[,LAST]",
            callback=lambda _, __, text: _span(text),
            help=time_help,
        ),
    )


cell_options = together(
    click.option(
        "--step",
        multiple=True,
        metavar="STEP",
        help="The cells' width: degrees on the globe, the units of --crs, or such as 25km. Or "
        "NAME=STEP for each axis, as in time=1D.  [default: the model's own]",
    ),
    click.option("--crs", help="Map onto this projection, such as EPSG:3413."),
    click.option(
        "--like", metavar="FILE", help="Map onto the grid of this netCDF, Zarr or GeoTIFF file."
    ),
    region_options(
        "Which maps of --time-step to write, such as 2020-01 or 2020-01-05,2020-01-09.  "
        "[default: all]"
    ),
)


mask_option = click.option(
    "--mask",
    metavar="MASK",
    help="Keep only 'sea', 'land', or the area of a file of GeoJSON or of booleans on a grid.",
)
gradient_option = click.option(
    "--gradient", is_flag=True, help="Add the slopes: per km on the globe, and per day."
)


@click.command(cls=RegionCommand, short_help="Map a model on a regular grid.")
@click.argument("model_path", metavar="MODEL")
@click.argument("more_data", metavar="", nargs=-1)
@click.option("-o", "--output", metavar="MAP", help="The map to write: .nc, .zarr or .tif.")
@overwrite_option
@cell_options
@click.option(
    "--data",
    multiple=True,
    metavar="DATA...",
    help="Add these observations' count, binned mean and distance to each cell.",
)
@mask_option
@click.option(
    "--max-distance",
    metavar="DISTANCE",
    help="Leave the cells missing that are further than this from the rows, such as 100km.",
)
@gradient_option
@click.option("--se/--no-se", default=True, help="Add standard errors.  [default: se]")
@click.option("--plot", metavar="PICTURE", help="Draw the model: .png, .pdf, .svg or .jpg.")
@click.option("--group", metavar="LABEL", help="Which fit of --by to draw.  [default: the first]")
@progress_option
@reader_options
@cluster_options
def grid(
    model_path: str,
    more_data: tuple[str, ...],
    output: str | None,
    overwrite: bool,
    step: tuple[str, ...],
    crs: str | None,
    like: str | None,
    region: tuple[str, ...],
    at: tuple[str, ...],
    time: Any,
    data: tuple[str, ...],
    mask: str | None,
    max_distance: str | None,
    gradient: bool,
    se: bool,
    plot: str | None,
    group: str | None,
    progress: bool | None,
    workers: int | None,
    scheduler: str | None,
    **reading: Any,
) -> None:
    """Write MODEL's surface and standard error at the centres of regular cells, as CF data.

    \b
    dsspline grid ozone.ss --step 1 -o map.nc --plot map.png
    dsspline grid ozone.ss --step 0.25 --region -15 40 35 70 --data 'L2/*.nc' -o europe.zarr
    dsspline grid sst.ss --mask sea --max-distance 50km --gradient -o fronts.tif
    dsspline grid ice.ss --crs EPSG:3413 --step 25km -o arctic.tif
    """
    if more_data and not data:
        raise click.UsageError(f"Got unexpected extra argument ({more_data[0]})")
    paths = [*data, *more_data]
    check_outputs(
        output, plot, overwrite, [model_path, *mask_paths(mask), *filter(None, [like])], paths
    )
    if output is None and (gradient or max_distance is not None):
        raise click.UsageError("--gradient and --max-distance are for the map. Add -o map.nc.")
    if output is None and (crs or like):
        raise click.UsageError("--crs and --like are for the map. Add -o map.nc.")
    steps, extent, held = parse_cells(step, region, at)
    check_target(crs, like, steps, extent)
    from dsspline.cli.earlier import PICTURES
    from dsspline.io.granules.options import Granules
    from dsspline.storage.protection import MAPS

    model = load_model(model_path, reading["storage_options"])
    for path, kind in [(output, MAPS), (plot, PICTURES)]:
        if path is not None:
            check_result(path, kind, overwrite, model)
    # Drawing is quick, so its errors come before the long work.
    view = picture_view(model, extent, held, time, crs)
    figure = model.plot(**view, group=_label(group), mask=mask) if plot else None
    if output is not None:
        observations = Granules(paths, **reading) if paths else None
        with cluster(workers, scheduler):
            options = {"data": observations, "se": se, "progress": progress, "time": time}
            options |= {"crs": crs, "like": like}
            distance = None if max_distance is None else number_or_text(max_distance)
            cells = model.grid(steps, extent, at=held, mask=mask, max_distance=distance, **options)
            write_cells(with_slopes(model, cells, se) if gradient else cells, output, overwrite)
    if plot is not None:
        save_picture(figure, plot)
        say(f"Wrote {plot}")


def check_target(crs: Any, like: str | None, step: Any, region: Any) -> None:
    """Refuse a projection or a grid that no map could be made on, before any long work."""
    if like is not None and any(own is not None for own in (crs, step, region)):
        raise click.UsageError("--like gives the cells. Leave out --crs, --step and --region.")
    if crs is not None or like is not None:
        from dsspline.model.targets.choosing import check_cells

        check_cells(crs, like)


def picture_view(
    model: Any, region: Any, at: dict[str, Any] | None, time: Any, crs: Any = None
) -> dict[str, Any]:
    """The arguments of `Model.plot` for a map's. Of a span of time, it shows the middle step."""
    from dsspline.core.rows import from_days
    from dsspline.model.targets.choosing import own_region
    from dsspline.model.timeline import Timeline, span_asked

    region, span = span_asked(model._state, region, time)
    if span is not None and (timeline := Timeline.of(model._state)):
        at = (at or {}) | {
            timeline.variable.name: from_days(timeline.period.start_of(sum(span) // 2))
        }
    return {"region": own_region(model._state, region, crs), "at": at}


def with_slopes(model: Any, cells: Any, se: bool) -> Any:
    """A map with its slopes beside its values."""
    slopes = model.gradient(cells, se)
    return cells.assign({name: own.variable for name, own in slopes.data_vars.items()})


def write_cells(cells: Any, path: str, overwrite: bool) -> None:
    """Write a map, and say so."""
    from dsspline.engine.results.relay import write_result

    write_result(cells, path, overwrite)
    shape = " x ".join(f"{name} {size:,}" for name, size in cells.sizes.items() if name != "bnds")
    say(f"Wrote {path}: {', '.join(cells.data_vars)} on {shape}")


def can_draw() -> bool:
    """Whether the extra ``plot`` is installed."""
    return find_spec("matplotlib") is not None


def save_picture(figure: Any, path: Any) -> None:
    """Write a figure in one step."""
    from dsspline.cli.earlier import DOTS_AN_INCH

    with replacing(path) as partial:
        figure.savefig(partial, dpi=DOTS_AN_INCH)


def check_outputs(
    output: str | None, plot: str | None, overwrite: bool, models: list[str], data: list[str]
) -> None:
    """Refuse a map or a picture that could not be written, or would replace an input."""
    if output is None and plot is None:
        raise click.UsageError("Say what to write: -o map.nc, -o map.zarr or --plot map.png.")
    if output is not None:
        require_suffix(output, (*MAP_SUFFIXES, *GEOTIFF_SUFFIXES))
        require_writer(output)
        check_output(output, models, overwrite, data)
    if plot is not None:
        require_suffix(plot, PICTURE_SUFFIXES, "--plot")
        check_output(plot, models, overwrite, data)
        if not can_draw():
            raise DssplineError(f"--plot needs matplotlib. Install it: {INSTALL_MATPLOTLIB}")


def parse_cells(step: tuple[str, ...], region: tuple[str, ...], at: tuple[str, ...]) -> Any:
    """The arguments of `Model.grid` for the values of `cell_options`."""
    return _steps(step) if step else None, _region(region), _held(at)


def _steps(items: tuple[str, ...]) -> Any:
    if len(items) == 1 and "=" not in items[0]:
        return number_or_text(items[0])
    return {name: number_or_text(text) for name, text in assignments(items, "--step").items()}


def _region(items: tuple[str, ...]) -> Any:
    from dsspline.io.masks.opening import is_mask

    def ends(text: str) -> list[Any]:
        # A time may hold a space, so only numbers are also parted by spaces.
        return _parts(text) if _are_numbers(text) else [part.strip() for part in text.split(",")]

    if len(items) == 1 and "=" not in items[0]:
        return items[0] if items[0] == "global" or is_mask(items[0]) else ends(items[0])
    return {name: ends(text) for name, text in assignments(items, "--region").items()} or None


def _held(items: tuple[str, ...]) -> dict[str, Any] | None:
    held = {}
    for name, text in assignments(items, "--at").items():
        values = [part.strip() for part in text.split(",")]
        held[name] = _label(values if len(values) > 1 else values[0])
    return held or None


def _label(text: Any) -> Any:
    """Text as an array of objects, which the model reads as its variable's kind."""
    return None if text is None else np.array(text, dtype=object)
