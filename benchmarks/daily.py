"""The log-correlation model, and the steps of a daily job."""

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.csv

import bayescbf as cbf
from benchmarks.measuring import (
    Row,
    Timing,
    allocated,
    growth,
    in_new_process,
    race,
    real,
    simulated,
)

MODEL = cbf.LogCorrelation()


def _from_matrices(n: int, days: int) -> Timing:
    rng, Y = np.random.default_rng(0), np.empty((days, n, n))
    for day, level in zip(Y, simulated(1, days).ravel(), strict=True):
        returns = rng.normal(size=(390, n)) + rng.normal(size=(390, 1))
        day[:] = level * returns.T @ returns / 390
    MODEL.fit(Y[:200, :5, :5])
    return race(lambda: MODEL.fit(Y).forecast(10).mean, rounds=1)[0]


def log_correlation() -> Iterator[Row]:
    """Fit, sample and forecast."""
    Y, name = real("dow10-daily.csv", 10, 2242)
    MODEL.sample(Y[:300], random_seed=0, progressbar=False)
    MODEL.fit(Y[:300])
    yield Row(f"`LogCorrelation().fit`, {name}", 1, *race(lambda: MODEL.fit(Y), rounds=5))
    for data, label in ((Y, name), real("dow30-weekly.csv", 30, 315)):
        found = []
        (timing,) = race(
            lambda data=data, found=found: found.append(
                MODEL.sample(data, cores=2, random_seed=0, progressbar=False)
            ),
            rounds=1,
        )
        size = found[0].summary().tables["Posterior"]["ess_bulk"].min()
        yield Row(f"Its smallest bulk ESS, {label}", 2, f"{size / timing.median:.0f} a second")
    timing, peak = in_new_process(_from_matrices, 100, 1000)
    yield Row("Matrices to its 10-day mean, (100, 1000)", 2, f"{timing}, {peak:.2f} GB")


def risk() -> Iterator[Row]:
    """Backtest with the bootstrap and a value at risk, and again at ten times the origins."""
    Y, name = real("dow10-daily.csv", 10, 2242)
    R = np.matvec(np.linalg.cholesky(Y), np.random.default_rng(0).normal(size=Y.shape[:2]))

    def run(days: int, workers: int) -> None:
        options = {"method": "bootstrap", "workers": workers, "progressbar": False}
        cbf.backtest(Y[:days], {"m": MODEL}, 800, refit_every=20, returns=R[:days], **options)

    run(815, 1)
    yield Row(
        f"Its backtest with value at risk, a refit every 20 days, {name}",
        2,
        *race(partial(run, len(Y), 2), rounds=1),
    )
    long, short = partial(run, 1410, 1), partial(run, 870, 1)
    yield growth("The same, 600 origins over 60", *race(long, short, rounds=1))
    large, small = allocated(long) / 1e6, allocated(short) / 1e6
    yield Row("Its memory", 1, f"{large:.0f} MB", f"{small:.0f} MB", f"{large / small:.3g}×")


def morning() -> Iterator[Row]:
    """Time whole commands on a saved result."""
    Y, name = real("dow10-daily.csv", 10, 2242)
    with tempfile.TemporaryDirectory() as folder:
        cbf.write(cbf.read(Y)[-1:], Path(folder, "new.csv"))
        for model in (cbf.CBF(cbf.HAR()), MODEL):
            model.fit(Y[:-1]).save(Path(folder, "old.nc"))
            for words in ("update old.nc new.csv -o new.nc", "forecast new.nc"):
                line = [sys.executable, "-m", "bayescbf", *words.split()]
                run = partial(subprocess.run, line, cwd=folder, check=True, capture_output=True)
                run()
                yield Row(
                    f"`bayescbf {words.split()[0]}`, {model.name}, {name}", 1, *race(run, rounds=5)
                )


def bars() -> Iterator[Row]:
    """Read a folder with five years of simulated minute bars for each of 30 assets."""
    rng, days = (
        np.random.default_rng(0),
        pd.bdate_range("2015-01-01", periods=1260).to_numpy("M8[s]"),
    )
    time = (days[:, None] + (570 + np.arange(390)).astype("m8[m]")).ravel()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        for asset in range(30):
            close = (100 * np.exp(5e-4 * rng.normal(size=len(time)).cumsum())).round(4)
            columns = {
                "time": time,
                "open": np.roll(close, 1),
                "high": close + 0.5,
                "low": close - 0.5,
            }
            table = pyarrow.table(
                columns | {"close": close, "volume": rng.integers(9999, size=len(time))}
            )
            pyarrow.csv.write_csv(table, Path(folder, f"S{asset}X.csv"))
        timing, peak = in_new_process(
            lambda: race(partial(cbf.realized_covariance, folder), rounds=1)[0]
        )
    yield Row("A folder of minute bars, 30 assets by 5 years", 2, f"{timing}, {peak:.2f} GB")
