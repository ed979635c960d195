"""A folder of tables that grows, rolls or changes under a model."""

import numpy as np
import pytest
from made_up_sensors import POINTS, table

import dsspline
from dsspline import DssplineError, DssplineWarning, Granules


@pytest.fixture(params=["csv", "parquet"])
def write(request, tmp_path):
    def write(number, n=100):
        rows, path = table(n, seed=number), tmp_path / f"{number}.{request.param}"
        getattr(rows, f"to_{request.param}")(path)
        return path

    return write


@pytest.fixture
def model(write, tmp_path):
    for number in range(3):
        write(number)
    return dsspline.fit(tmp_path, "sst", knots=30)


def refitted(model, folder, gone=None):
    return model.update(Granules(folder, gone=gone), on_change="refit")


def assert_is_fresh(model, folder):
    fresh = dsspline.fit(folder, "sst", knots=model.knots)
    assert model.n_obs == fresh.n_obs
    np.testing.assert_allclose(model.predict(POINTS).sst, fresh.predict(POINTS).sst, atol=1e-3)


def test_new_tables_are_added_and_a_changed_one_is_replaced(model, write, tmp_path):
    write(3)
    assert_is_fresh(model := refitted(model, tmp_path), tmp_path)
    assert refitted(model, tmp_path).ledger.n_used.tolist() == [300, 100]
    write(1, n=70)
    assert_is_fresh(refitted(model, tmp_path), tmp_path)


def test_no_row_counts_twice_when_a_table_goes(model, write, tmp_path):
    write(3), next(tmp_path.glob("0.*")).unlink()
    with pytest.warns(DssplineWarning, match="Kept the rows of 1 table"):
        assert refitted(model, tmp_path).n_obs == 400
    assert_is_fresh(refitted(model, tmp_path, "withdraw"), tmp_path)
    with pytest.raises(DssplineError, match="has grown or changed"):
        model.update(tmp_path)
    write(1, n=70)
    with pytest.raises(DssplineError, match=r"the data lack .*0\."):
        refitted(model, tmp_path, "keep")


def test_the_latest_table_can_be_withdrawn(model, write, tmp_path):
    latest = write(3)
    model = refitted(model, tmp_path)
    latest.unlink()
    assert_is_fresh(refitted(model, tmp_path, "withdraw"), tmp_path)
