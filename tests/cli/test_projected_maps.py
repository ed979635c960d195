"""--crs, --like and --declare, as flags and as keys of a recipe, and inputs that are not netCDF."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dsspline

pyproj, rasterio = pytest.importorskip("pyproj"), pytest.importorskip("rasterio")


def write_scene(path, crs="EPSG:32618"):
    """A ramp from 100 to 119 eastward, in pixels of 1 km, with a row each of two fills."""
    values = np.tile(np.arange(100, 120, dtype="int16"), (12, 1))
    values[0], values[1] = 7, 9
    transform = rasterio.Affine(1000, 0, 500_000, 0, -1000, 4_500_000)
    profile = {"width": 20, "height": 12, "count": 1, "dtype": "int16", "transform": transform}
    with rasterio.open(path, "w", driver="GTiff", crs=crs, **profile) as file:
        file.write(values, 1)


def test_grid_maps_onto_a_projection_and_onto_a_file(run, saved):
    box = "--region x=-1e6,1e6 --region y=0,1e6"
    run(f"grid {saved['globe']} --crs EPSG:3413 --step 250km {box} --gradient -o a.tif")
    with rasterio.open("a.tif") as file:
        assert file.crs.to_epsg() == 3413 and tuple(file.bounds) == (-1e6, 0, 1e6, 1e6)
        corner = file.read(1)[0, 0]
    lon, lat = pyproj.Proj("EPSG:3413")(-875e3, 875e3, inverse=True)
    expected = dsspline.load(saved["globe"]).predict({"lon": [lon], "lat": [lat]}).ozone.item()
    run(f"grid {saved['globe']} --like a.tif -o b.nc")
    run(f"predict {saved['globe']} b.nc -o c.nc")
    found = [xr.load_dataset(name).ozone[0, 0] for name in ("b.nc", "c.nc")]
    np.testing.assert_allclose([corner, *found], expected)
    assert "change the input" in run(f"grid {saved['globe']} --like b.nc -o b.nc", status=1).output
    assert (
        "Leave out" in run(f"grid {saved['globe']} --like b.nc --step 1 -o d.nc", status=2).output
    )


def test_map_takes_declarations_and_checks_its_crs_before_the_fit(run):
    write_scene("scene.tif", crs=None)
    declared = "--declare band_1:crs=EPSG:32618 --declare band_1:fill=7,9 --declare band_1:scale=2"
    run(f"map scene.tif band_1 {declared} --like scene.tif -o a.nc", status=1)
    assert "crs= is not" in run("map scene.tif absent --crs EPSG:0 -o a.nc", status=1).output
    cells = "--crs EPSG:32618 --step 1000 --resolution 2km --no-local"
    run(f"map scene.tif band_1 {declared} {cells} -o a.nc --no-plot")
    found = xr.load_dataset("a.nc").band_1
    assert found.shape == (10, 20) and abs(found.sel(x=510_500) - 220).max() < 0.5
    assert "band_1" in run(f"inspect scene.tif {declared}").output
    assert "VARIABLE:KEY=VALUE" in run("inspect scene.tif --declare fill=7", status=2).output


def test_a_geotiff_among_the_data_is_never_replaced(run):
    Path("L2").mkdir()
    write_scene("L2/scene.tif")
    before = Path("L2/scene.tif").read_bytes()
    for data in ("L2", "L2/scene.tif", "'L2/*.tif'"):
        assert "change the input" in run(f"map {data} band_1 -o L2/scene.tif", status=1).output
    run("fit L2 band_1 -o L2/scene.grib", status=2)
    assert Path("L2/scene.tif").read_bytes() == before
    assert "absent.grib" in run("fit L2/scene.tif absent.grib band_1 -o a.ss", status=1).output


def test_a_pattern_of_groups_is_a_name_even_if_it_matches_a_file(run):
    for beam in ("BEAM1", "BEAM2"):
        x = np.linspace(0, 1, 50)
        rows = xr.Dataset({"cover": ("n", np.sin(x + int(beam[-1]))), "x": ("n", x)})
        rows.to_netcdf("a.h5", "a" if beam == "BEAM2" else "w", group=beam, engine="netcdf4")
    Path("BEAMS").mkdir()
    Path("BEAMS/cover").touch()
    run("fit a.h5 'BEAM*/cover' x --knots 5 -o a.ss")
    assert dsspline.load("a.ss").n_obs == 100


def test_a_recipe_declares_and_projects(run):
    Path("L2").mkdir()
    write_scene("L2/scene.tif")
    top = 'data = "L2"\ndeclare = {band_1 = {fill = [7, 9]}}\n[fit]\ny = "band_1"\nknots = 10\n'
    maps = '[[map]]\npath = "a.nc"\nlike = "L2/scene.tif"\n[[map]]\npath = "b.tif"\ncrs = 32618\n'
    Path("r.toml").write_text(top + maps + 'step = "2km"\nregion = {x = [500000, 504000]}')
    run("run r.toml")
    assert abs(xr.load_dataset("a.nc").band_1[5] - np.arange(100, 120)).max() < 0.05
    with rasterio.open("b.tif") as file:
        np.testing.assert_allclose(file.read(1)[0], [100.5, 102.5], atol=0.05)
    for old, new, key in [
        ("32618", "1", "map[2].crs"),
        ("fill", "full", "declare"),
        ('"a.nc"', '"a.nc"\nstep = 1', "map[1].like"),
        ("b.tif", "L2/b.tif", "map[2].path"),
    ]:
        Path("r.toml").write_text((top + maps).replace(old, new))
        assert f"{key}:" in run("run r.toml", status=1).output
