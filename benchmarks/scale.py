"""Large inputs, and how time and memory grow."""

import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import bayescbf as cbf
from benchmarks.measuring import (
    MODEL,
    Row,
    Timing,
    allocated,
    growth,
    in_new_process,
    race,
    real,
    simulated,
    ten_million_trades,
)


def ten_times_the_days() -> Iterator[Row]:
    """Fit ten assets over 2,000 and 20,000 days."""
    long, short = (partial(MODEL.fit, simulated(10, days)) for days in (20_000, 2000))
    short()
    yield growth("Time of `fit`, (10, 20000) over (10, 2000)", *race(long, short, rounds=5))
    large, small = allocated(long) / 1e6, allocated(short) / 1e6
    yield Row(
        "Memory of the same",
        1,
        f"{large:.0f} MB",
        f"{small:.1f} MB",
        f"{large / small:.3g}×",
    )


def _bayesian_workflow(Y: np.ndarray) -> None:
    posterior = MODEL.sample(Y, random_seed=0, progressbar=False)
    kept = [posterior.log_likelihood(), posterior.predictive(random_seed=0)]
    kept += [posterior.check(random_seed=0), posterior.pit()]


def peak_memory() -> Iterator[Row]:
    """Measure whole processes, imports included."""
    Y, name = real("dow30-weekly.csv", 30, 315)
    _, peak = in_new_process(lambda: MODEL.fit(Y).summary())
    yield Row(f"Peak memory of `fit`, standard errors and tests, {name}", 1, f"{peak:.2f} GB")
    Y, name = real("dow10-daily.csv", 10, 2242)
    _, peak = in_new_process(_bayesian_workflow, Y)
    yield Row(f"Peak memory of 4000 draws, log-likelihood and checks, {name}", 2, f"{peak:.2f} GB")


def _many_assets(n: int, days: int) -> np.ndarray:
    """Simulate 78 returns a day from three factors."""
    rng, Y = np.random.default_rng(0), np.empty((days, n, n))
    loadings = rng.normal(size=(3, n))
    for day, factors in zip(Y, simulated(3, days), strict=True):
        returns = rng.normal(size=(78, 3)) @ np.linalg.cholesky(factors).T @ loadings
        returns += rng.normal(size=returns.shape)
        day[:] = returns.T @ returns / 78
    return Y


def _factor_forecast(n: int, days: int) -> Timing:
    model, Y = cbf.Factor(cbf.CBF(cbf.HAR()), 3), _many_assets(n, days)
    model.fit(Y[:60, :9, :9]).forecast()
    warnings.simplefilter("ignore", cbf.ModelWarning)  # The law need not fit these data.
    return race(lambda: model.fit(Y).forecast(10).interval(0.9, "variance"), rounds=3)[0]


def factor() -> Iterator[Row]:
    """Go from matrices to a ten-day forecast with intervals."""
    for n, days in ((112, 1890), (500, 1000)):
        timing, peak = in_new_process(_factor_forecast, n, days)
        yield Row(f"Factor model, matrices to forecast, ({n}, {days})", 2, timing)
    size = 8 * n * n * days / 1e9
    yield Row(
        "Its peak memory over the data's",
        2,
        f"{peak:.2f} GB",
        f"{size:.2f} GB",
        f"{peak / size:.3g}×",
    )


def realize() -> Iterator[Row]:
    """Turn ten million simulated trades, of 50 assets over 20 days, into daily matrices."""
    trades = ten_million_trades()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cbf.DataWarning)
        cbf.realized_covariance(trades[:10_000], method="kernel")
        for method in ("plain", "tarvm", "kernel", "composite"):
            (timing,) = race(partial(cbf.realized_covariance, trades, method=method), rounds=1)
            yield Row(f"Ten million trades in a frame, {method}", 1, timing)


def read() -> Iterator[Row]:
    """Read a CSV of 100 assets, whose headers do not name pairs."""
    rows, columns = np.triu_indices(100)
    table = pd.DataFrame(
        _many_assets(100, 2500)[:, rows, columns], pd.bdate_range("2010-01-01", periods=2500)
    )
    with tempfile.TemporaryDirectory() as folder:
        long, short = Path(folder, "long.csv"), Path(folder, "short.csv")
        table.add_prefix("V").to_csv(long)
        table[:250].add_prefix("V").to_csv(short)
        ours, theirs, tenth = race(
            partial(cbf.read, long, strict=False),
            partial(pd.read_csv, long),
            partial(cbf.read, short, strict=False),
            rounds=5,
        )
    yield growth("`read` (100, 2500) over `pandas.read_csv`", ours, theirs, 2)
    yield growth("`read` (100, 2500) over (100, 250)", ours, tenth, 2)


def small_files() -> Iterator[Row]:
    """Read a Parquet file of simulated bars for each of 68 assets and 250 days."""
    rng, days = np.random.default_rng(0), pd.bdate_range("2021-01-04", periods=250)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for asset in range(68):
            (own := Path(folder, f"S{chr(65 + asset // 26)}{chr(65 + asset % 26)}")).mkdir()
            closes = 50 * np.exp(rng.normal(0, 0.002, len(days) * 78).cumsum()).reshape(-1, 78)
            for day, close in zip(days, closes, strict=True):
                time = day.to_datetime64() + np.arange(575, 965, 5) * np.timedelta64(1, "m")
                pq.write_table(pa.table({"time": time, "close": close}), own / f"{day:%F}.parquet")
        files = list(Path(folder).rglob("*.parquet"))
        ours, theirs = race(
            partial(cbf.realized_covariance, folder),
            lambda: [pq.ParquetFile(file).read(use_threads=False) for file in files],
            rounds=1,
        )
    yield growth("17,000 small Parquet files to matrices, over pyarrow's reading", ours, theirs, 2)
