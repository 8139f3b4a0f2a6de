"""Large inputs, and how time and memory grow."""

import resource
import sys
import tempfile
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import loky
import numpy as np
import pandas as pd

import bayescbf as cbf
from benchmarks.measuring import MODEL, Row, Timing, race, real, simulated, ten_million_trades


def _allocated(job: Callable[[], object]) -> int:
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _in_new_process(job: Callable[..., object], *arguments: object) -> tuple[object, float]:
    """Run a job alone, and also give its process's peak resident memory in GB."""

    def run() -> tuple[object, float]:
        result, peak = job(*arguments), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        status = Path("/proc/self/status")  # On Linux, getrusage counts the parent's peak too.
        if status.exists():
            peak = int(status.read_text().split("VmHWM:")[1].split()[0])
        return result, peak * (1 if sys.platform == "darwin" else 1024) / 1e9

    with loky.ProcessPoolExecutor(1) as pool:
        return pool.submit(run).result()


def _growth(job: str, long: Timing, short: Timing, target: str, threads: int = 1) -> Row:
    return Row(job, threads, long, short, f"{long.median / short.median:.3g}×", target)


def ten_times_the_days() -> Iterator[Row]:
    """Fit ten assets over 2,000 and 20,000 days."""
    long, short = (partial(MODEL.fit, simulated(10, days)) for days in (20_000, 2000))
    short()
    yield _growth(
        "Time of `fit`, (10, 20000) over (10, 2000)", *race(long, short, rounds=5), "at most 12×"
    )
    large, small = _allocated(long) / 1e6, _allocated(short) / 1e6
    yield Row(
        "Memory of the same",
        1,
        f"{large:.0f} MB",
        f"{small:.1f} MB",
        f"{large / small:.3g}×",
        "at most 12×",
    )


def _bayesian_workflow(Y: np.ndarray) -> None:
    posterior = MODEL.sample(Y, random_seed=0, progressbar=False)
    kept = [posterior.log_likelihood(), posterior.predictive(random_seed=0)]
    kept += [posterior.check(random_seed=0), posterior.pit()]


def peak_memory() -> Iterator[Row]:
    """Measure whole processes, imports included."""
    Y, name = real("dow30-weekly.csv", 30, 315)
    _, peak = _in_new_process(lambda: MODEL.fit(Y).summary())
    yield Row(
        f"Peak memory of `fit`, standard errors and tests, {name}",
        1,
        f"{peak:.2f} GB",
        target="2 GB",
    )
    Y, name = real("dow10-daily.csv", 10, 2242)
    _, peak = _in_new_process(_bayesian_workflow, Y)
    yield Row(
        f"Peak memory of 4000 draws, log-likelihood and checks, {name}",
        2,
        f"{peak:.2f} GB",
        target="2 GB",
    )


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
    return race(lambda: model.fit(Y).forecast(10).interval(0.9, "variance"), rounds=3)[0]


def factor() -> Iterator[Row]:
    """Go from matrices to a ten-day forecast with intervals."""
    for n, days, target in ((112, 1890, "10 s"), (500, 1000, "60 s")):
        timing, peak = _in_new_process(_factor_forecast, n, days)
        yield Row(f"Factor model, matrices to forecast, ({n}, {days})", 2, timing, target=target)
    size = 8 * n * n * days / 1e9
    yield Row(
        "Its peak memory over the data's",
        2,
        f"{peak:.2f} GB",
        f"{size:.2f} GB",
        f"{peak / size:.3g}×",
        "under 2×",
    )


def realize() -> Iterator[Row]:
    """Turn ten million simulated trades, of 50 assets over 20 days, into daily matrices."""
    trades = ten_million_trades()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cbf.DataWarning)
        cbf.realized_covariance(trades[:10_000], method="kernel")
        for method in ("plain", "tarvm", "kernel", "composite"):
            (timing,) = race(partial(cbf.realized_covariance, trades, method=method), rounds=1)
            yield Row(f"Ten million trades in a frame, {method}", 1, timing, target="30 s")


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
    yield _growth("`read` (100, 2500) over `pandas.read_csv`", ours, theirs, "under 2×", 2)
    yield _growth("`read` (100, 2500) over (100, 250)", ours, tenth, "about 10×", 2)
