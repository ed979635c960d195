"""The command that shows a whole job on made-up data."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from dsspline.cli.maps import INSTALL_MATPLOTLIB, can_draw, save_picture
from dsspline.cli.options import cluster, cluster_options, overwrite_option
from dsspline.cli.reporting import say
from dsspline.errors import StorageError

_ROWS, _CHUNK_ROWS, _WORKERS = 60_000, 10_000, 2
_STEP, _COARSE_STEP = 1, 3
_OUTPUTS = ("swaths.zarr", "ozone.ss", "map.nc", "map.png")


@click.command(short_help="Fit and map made-up satellite data, and measure the error.")
@click.argument("folder", default="dsspline-demo", type=click.Path(path_type=Path))
@overwrite_option
@cluster_options
def demo(folder: Path, overwrite: bool, workers: int | None, scheduler: str | None) -> None:
    """Write a day of made-up ozone swaths, fit them on a cluster, and map the fit.

    Everything goes to FOLDER (default: dsspline-demo), replacing the files of an earlier demo.
    Two worker processes are started unless --workers or --scheduler says otherwise.
    """
    store, model_path, map_path, picture = _prepare(folder, overwrite)
    from dsspline.datasets import write_swath_zarr
    from dsspline.engine.results.relay import write_result
    from dsspline.fitting import fit

    say(f"Writing a day of made-up ozone swaths, with gaps, clouds and noise, to {store}")
    write_swath_zarr(store, _ROWS, _CHUNK_ROWS)
    workers = workers or (None if scheduler else _WORKERS)
    say(
        f"Fitting on {f'{workers} worker process' + 'es' * (workers > 1) if workers else scheduler}"
    )
    with cluster(workers, scheduler):
        model = fit(store, "ozone", resolution="auto", sigma="sigma", progress=False)
        say(f"\n{model!r}\n")
        cells = model.grid(_STEP, data=store).compute()
        coarse = model.grid(_COARSE_STEP, data=store, se=False)
    model.save(model_path, overwrite=overwrite)
    write_result(cells, map_path, overwrite)
    _report_errors(cells, coarse)
    say(f"\nWrote the model to {model_path} and its {_STEP}° map to {map_path}")
    if can_draw():
        save_picture(model.plot(), picture)
        say(f"Wrote a picture to {picture}")
    else:
        say(f"For a picture, {INSTALL_MATPLOTLIB} and run the demo again.")


def _prepare(folder: Path, overwrite: bool) -> list[Path]:
    from dsspline.cli.earlier import PICTURES
    from dsspline.storage.models import MODELS
    from dsspline.storage.protection import MAPS, Kind, check_replaceable

    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise StorageError(
            f"Cannot create the folder {folder}: {error.strerror}. Name another, as in "
            "'dsspline demo FOLDER'."
        ) from error
    paths = [folder / name for name in _OUTPUTS]
    kinds = [Kind("made-up swaths", _is_made_up), MODELS, MAPS, PICTURES]
    for path, kind in zip(paths, kinds, strict=True):
        check_replaceable(path, kind, overwrite)
    return paths


def _is_made_up(path: Path) -> bool:
    from dsspline.datasets.instrument import GLOBAL_ATTRIBUTES
    from dsspline.io.bystanders import read_metadata
    from dsspline.io.locations import Location

    catalog = read_metadata(Location.of(path))
    return catalog is not None and catalog.attrs.get("source") == GLOBAL_ATTRIBUTES["source"]


def _report_errors(cells: Any, coarse: Any) -> None:
    from dsspline.datasets.field import coverage, error

    wide_bins = coarse.ozone_binned.reindex_like(cells, method="nearest")
    maps = {
        "spline": cells.ozone,
        f"{_COARSE_STEP}° binning": wide_bins,
        f"{_STEP}° binning": cells.ozone_binned,
    }
    say(f"{'Against the true field':<24}{'RMSE':>10}{'globe mapped':>15}")
    for name, values in maps.items():
        rmse, share = error(values)
        say(f"  {name:<22}{rmse:>7.2f} DU{share:>15.0%}")
    covered = coverage(cells.ozone, cells.ozone_se)
    say(f"The spline's 95% bands hold the truth over {covered:.1%} of the globe.")
