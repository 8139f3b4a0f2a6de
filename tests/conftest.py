import gc
import json
import os
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import bayescbf as cbf
from bayescbf.cli import main
from tests.reference import TRUTH

gc.set_threshold(100_000, 50)  # Compilers make many small objects.
matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def on_the_edge(seed):
    """Simulate persistent, correlated assets with a crash in one, which pushes Ω to the edge."""
    A = [[0.6, 0.5, 0.45], [0.6, 0.65, 0.6], [0.5, 0.55, 0.64]]
    params = {"nu1": 40, "nu2": 35, "A": A, "Omega": 0.02 + 1e-3 * np.eye(3)}
    Y = cbf.CBF(cbf.HAR(), False).simulate(params, 600, random_seed=seed + 1)
    Y[-3:, 0, 0] *= 300
    return Y


@pytest.fixture(scope="session")
def data_folder():
    if not (folder := os.environ.get("BAYESCBF_DATA")):
        pytest.skip("BAYESCBF_DATA does not name the folder of real data")
    return Path(folder)


@pytest.fixture(scope="session")
def dow10(data_folder):
    names = "BAC JPM IBM MSFT XOM AA AXP DD GE KO".split()
    return cbf.read(data_folder / "dow10-daily.csv", assets=names)


@pytest.fixture(scope="session")
def three(dow10):
    return dow10[:, 2:5, 2:5]


@pytest.fixture(scope="session")
def dow30(data_folder):
    return cbf.read(data_folder / "dow30-weekly.csv")


@pytest.fixture(scope="session")
def simulated():
    Y = cbf.CBF(cbf.BEKK()).simulate(TRUTH, 600, burn=100, random_seed=1)
    return Y.assign_coords(asset=list("XYZ"), asset_aux=list("XYZ"))


@pytest.fixture(scope="session")
def fit(simulated):
    return cbf.CBF(cbf.BEKK()).fit(simulated)


@pytest.fixture(scope="session")
def posterior(simulated):
    return cbf.CBF(cbf.BEKK()).sample(simulated, random_seed=1)


@pytest.fixture(scope="session")
def dow10_returns(data_folder, dow10):
    table = pd.read_csv(data_folder / "dow10-returns.csv", index_col=0, parse_dates=True)
    return table.iloc[:, :10].set_axis(dow10.indexes["asset"], axis=1)


@pytest.fixture(scope="session")
def dated(simulated):
    return simulated.assign_coords(time=pd.bdate_range("2020-01-01", periods=len(simulated)))


@pytest.fixture(scope="session")
def returns(dated):
    """Normal returns, whose covariance is each day's matrix."""
    z = np.random.default_rng(0).normal(size=dated.shape[:2])
    return pd.DataFrame(
        np.matvec(np.linalg.cholesky(dated.values), z), dated.indexes["time"], list("XYZ")
    )


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, simulated):
    """Run a command in a folder that holds Y.csv, and give what it printed."""
    monkeypatch.chdir(tmp_path)
    cbf.write(simulated, "Y.csv")

    def run(line, status=0):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        out, err = capsys.readouterr()
        assert stop.value.code == status, err
        return err if status else json.loads(out) if "--json" in line else out

    return run
