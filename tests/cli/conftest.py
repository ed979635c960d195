"""A way to run commands in this process, and the data and models that the tests share."""

import shlex

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import dsspline
from dsspline.cli import main
from dsspline.datasets import write_granules


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a command in an empty folder and checks its status. A traceback fails the test."""
    monkeypatch.chdir(tmp_path)

    def invoke(line, *more, status=0, stdin=None):
        words = [*shlex.split(line), *map(str, more)]
        result = CliRunner().invoke(main, words, input=stdin, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return invoke


@pytest.fixture(scope="session")
def granules(tmp_path_factory):
    """Six files of one day, in a folder of their own."""
    paths = write_granules(tmp_path_factory.mktemp("L2"), scans=30, pixels=6)
    for path in paths[6:]:
        path.unlink()
    return paths[:6]


@pytest.fixture(scope="session")
def table():
    """Noisy values of a plane in a and b, which is 5 higher at the site called "02"."""
    random = np.random.default_rng(0)
    a, b = random.uniform(-1, 1, (2, 300)).round(4)
    site = random.choice(["01", "02", "north"], 300)
    z = 2 * a - b + 5 * (site == "02") + random.normal(0, 0.01, 300)
    when = pd.Timestamp("2024-01-01") + pd.to_timedelta(random.integers(0, 48, 300), "h")
    w = random.uniform(1, 2, 300)
    return pd.DataFrame({"a": a, "b": b, "site": site, "when": when, "w": w, "z": z})


@pytest.fixture(scope="session")
def saved(tmp_path_factory, granules, table):
    """The paths of three models: on the globe, with a factor, and with one fit a day."""
    folder = tmp_path_factory.mktemp("models")
    models = {
        "globe": dsspline.fit(granules, "ozone", where="qa_value >= 0.5", knots=150),
        "sites": dsspline.fit(table, "z", "cubic(a) + linear(b) + factor(site)", knots=10),
        "daily": dsspline.fit(table, "z", "cubic(a)", by="when.1D", knots=10),
    }
    for name, model in models.items():
        model.save(folder / f"{name}.ss")
    return {name: folder / f"{name}.ss" for name in models}
