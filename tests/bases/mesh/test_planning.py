import re
from dataclasses import replace

import numpy as np
import pytest
from mesh_reference import plan, vectors

from dsspline.bases.mesh.basis import check_formula, plan_mesh
from dsspline.bases.mesh.lattice import Globe
from dsspline.bases.mesh.term import Mesh
from dsspline.core.rows import Rows
from dsspline.core.survey import Surveying
from dsspline.core.terms.base import Formula
from dsspline.core.terms.cubic import Cubic
from dsspline.core.terms.parametric import Linear
from dsspline.errors import InputError, ResourceError

MESH = Mesh("lon", "lat", spacing="100km")
GLOBAL_NODES = Globe.with_spacing(100).n_nodes


def box(west, east, south, north, n=2000):
    lon, lat = np.random.default_rng(0).uniform([west, south], [east, north], (n, 2)).T
    return Rows({"lon": lon, "lat": lat}, np.zeros(n))


def without_a_pass(term, rows, memory, sample_size=100):
    formula = Formula.of(term)
    survey = Surveying(formula, size=sample_size).summarise(rows)
    return plan_mesh(formula, survey, lambda _: pytest.fail("The data were read."), memory)


@pytest.mark.parametrize(
    "bounds", [(0, 30, 35, 60), (165, 195, -20, 10), (-180, 180, 70, 90), (0, 360, -90, -70)]
)
def test_a_regional_mesh_covers_every_row_and_little_more(bounds):
    rows = box(*bounds)
    smoother = plan(MESH, rows, sample_size=5)
    assert smoother.accumulate(rows).n_obs == len(rows)
    assert smoother.n_nodes < GLOBAL_NODES / 15
    antipode = -np.array(smoother.lattice.centre)[:, None]
    assert np.isnan(smoother.lattice.locate(antipode)[1]).all()


def test_a_regional_mesh_interpolates_between_its_own_nodes():
    rows = box(165, 195, 40, 70)
    smoother = plan(MESH, rows)
    points = vectors(*rows.x.values())
    corners, shares = smoother.lattice.locate(points.T)
    nodes = vectors(*smoother.knots.values())
    # A chord of 100 km sags by 4e-5 of the radius.
    assert abs(np.einsum("pi,pij->pj", shares, nodes[corners]) - points).max() < 5e-5


@pytest.mark.parametrize("bounds", [(-180, 180, -90, 90), (0, 360, -60, 90), (0, 360, -5, 5)])
def test_wide_data_get_the_globe_without_another_pass(bounds):
    assert without_a_pass(MESH, box(*bounds), 1e10).n_nodes == GLOBAL_NODES


def test_a_plane_and_a_wholly_sampled_region_need_no_pass():
    rows = box(0, 30, 35, 60)
    for term, size in ((Mesh("lon", "lat", spacing=1), 100), (MESH, 5000)):
        assert without_a_pass(term, rows, 1e10, size).accumulate(rows).n_obs == len(rows)


@pytest.mark.parametrize(
    ("spacing", "bounds"),
    [
        ("1km", (-180, 180, -90, 90)),
        ("1e-200m", (0, 30, 35, 60)),
        (1e-3, (0, 30, 35, 60)),
        (1e-320, (0, 30, 35, 35)),
    ],
)
def test_a_spacing_too_fine_is_refused_with_the_finest_that_fits(spacing, bounds):
    rows = box(*bounds)
    with pytest.raises(ResourceError, match=r"memory, and 1\.0 GB are available") as refusal:
        without_a_pass(replace(MESH, spacing=spacing), rows, 1e9, 1000)
    finest = float(re.search(r"fits is '?([\d.e-]+)", str(refusal.value))[1])
    spell = "{}km".format if isinstance(spacing, str) else float
    assert plan(replace(MESH, spacing=spell(finest)), rows, 1e9).n_nodes > 100_000
    with pytest.raises(ResourceError):
        plan(replace(MESH, spacing=spell(0.89 * finest)), rows, 1e9)


def test_every_group_counts_towards_memory():
    rows = box(-180, 180, -90, 90)
    assert plan(MESH, rows, 1e9).n_nodes == GLOBAL_NODES
    with pytest.raises(ResourceError, match="for each of 365 groups"):
        plan(MESH, replace(rows, group=np.arange(len(rows)) % 365), 1e9)


def test_one_position_is_refused():
    with pytest.raises(InputError, match="one position"):
        plan(MESH, box(5, 5, 5, 5))


@pytest.mark.parametrize(
    "formula",
    [MESH * Linear("z"), Linear("z") * MESH, MESH + Cubic("z"), MESH + Mesh("a", "b", spacing=1)],
)
def test_other_combinations_are_refused(formula):
    with pytest.raises(InputError, match="takes one mesh"):
        check_formula(formula)
