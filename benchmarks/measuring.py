"""Timers, and the data that the benchmarks run on."""

import os
import resource
import sys
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import loky
import numpy as np
import pandas as pd
import scipy

import bayescbf as cbf

MODEL = cbf.CBF(cbf.BEKK())


class Row(NamedTuple):
    """One line of the table."""

    job: str
    threads: int
    measured: object
    baseline: object = ""
    ratio: str = ""


class Timing(NamedTuple):
    """A median in seconds, and half the interquartile range relative to it."""

    median: float
    spread: float | None

    def __str__(self) -> str:
        factor, unit = next(
            x for x in ((1, "s"), (1e3, "ms"), (1e6, "µs")) if self.median * x[0] >= 1
        )
        spread = "" if self.spread is None else f" ± {self.spread:.0%}"
        return f"{self.median * factor:.3g} {unit}{spread}"


def race(*jobs: Callable[[], object], rounds: int = 7, batch: float = 0.0) -> list[Timing]:
    """Time the jobs in turns, so that a busy moment hits all alike; repeat each for `batch` s."""
    seconds = np.empty((rounds, len(jobs)))
    for turn, position in np.ndindex(seconds.shape):
        began, calls = time.perf_counter(), 0
        while not calls or time.perf_counter() - began < batch:
            jobs[position]()
            calls += 1
        seconds[turn, position] = (time.perf_counter() - began) / calls
    return timings(seconds)


def timings(seconds: np.ndarray) -> list[Timing]:
    """Summarise times by (turn, job)."""
    low, middle, high = np.quantile(seconds, [0.25, 0.5, 0.75], axis=0)
    spreads = (high - low) / 2 / middle if len(seconds) > 1 else [None] * len(middle)
    return [Timing(*pair) for pair in zip(middle, spreads, strict=True)]


def compared(job: str, threads: int, ours: Timing, baseline: Timing) -> Row:
    """Make a row whose ratio is the baseline's time over ours."""
    return Row(job, threads, ours, baseline, f"{baseline.median / ours.median:.3g}×")


def simulated(n: int, days: int, seed: int = 0) -> np.ndarray:
    """Simulate persistent, correlated data like those of large stocks."""
    params = {"nu1": 25 + 3 * n, "nu2": 22 + 3 * n, "A": 0.5, "B": 0.855, "S": 1 + np.eye(n)}
    return MODEL.simulate(params, days, random_seed=seed).to_numpy()


def real(name: str, n: int, days: int) -> tuple[np.ndarray, str]:
    """Read a file from the folder BAYESCBF_DATA, or else simulate its shape; also say which."""
    path = Path(os.environ.get("BAYESCBF_DATA", ""), name)
    if not path.is_file():
        return simulated(n, days), f"{n} simulated assets"
    Y = cbf.read(path).to_numpy()
    kept = slice(2, 5) if n == 3 else slice(n)  # IBM, MSFT and XOM.
    return Y[:days, kept, kept], f"{n} assets of {name}"


def ten_million_trades() -> pd.DataFrame:
    """Simulate the trades of 50 assets over 20 days."""
    rng, count = np.random.default_rng(0), 10**7
    opens = pd.bdate_range("2021-03-01 09:30", periods=20, normalize=False).as_unit("ns").to_numpy()
    time = np.sort(rng.choice(opens, count) + rng.integers(23_400 * 10**9, size=count))
    symbols = pd.Categorical.from_codes(rng.integers(50, size=count), [f"S{i}" for i in range(50)])
    price = (
        100 * np.exp(1e-5 * rng.normal(size=count).cumsum() + 1e-4 * rng.normal(size=count))
    ).round(4)
    return pd.DataFrame({"time": time, "symbol": symbols.astype(str), "price": price})


def allocated(job: Callable[[], object]) -> int:
    """Give the most bytes that a job holds at once."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def peak_memory() -> float:
    """Give this process's peak resident memory so far, in GB."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    status = Path("/proc/self/status")  # On Linux, getrusage counts the parent's peak too.
    if status.exists():
        peak = int(status.read_text().split("VmHWM:")[1].split()[0])
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def in_new_process(job: Callable[..., object], *arguments: object) -> tuple[object, float]:
    """Run a job alone, and also give its process's peak resident memory in GB."""
    with loky.ProcessPoolExecutor(1) as pool:
        return pool.submit(lambda: (job(*arguments), peak_memory())).result()


def growth(job: str, long: Timing, short: Timing, threads: int = 1) -> Row:
    """Make a row whose ratio is the first time over the second."""
    return Row(job, threads, long, short, f"{long.median / short.median:.3g}×")


def simulated_panel(n: int, days: int) -> pd.DataFrame:
    """Simulate daily returns with a market, sectors and wandering volatilities. Some list late."""
    rng = np.random.default_rng(0)
    logs = scipy.signal.lfilter([0.07], [1, -0.98], rng.normal(size=(days, n + 1)), axis=0)
    shocks = np.exp(logs) * rng.standard_t(6, logs.shape)
    R = shocks[:, :1] * rng.uniform(0.5, 1.5, n) + shocks[:, 1:] * rng.uniform(1, 2, n)
    R += rng.normal(size=(days, 10))[:, np.arange(n) % 10] / 2
    R[np.arange(days)[:, None] < rng.integers(days // 2, size=n) * (rng.random(n) < 0.1)] = np.nan
    return pd.DataFrame(R, pd.bdate_range("1990-01-01", periods=days), [f"S{i}" for i in range(n)])


def stocks() -> tuple[pd.DataFrame, str]:
    """Read the S&P 500's returns from BAYESCBF_DATA, or else simulate their shape."""
    path = Path(os.environ.get("BAYESCBF_DATA", ""), "sp500-returns.parquet")
    return (
        (pd.read_parquet(path), "sp500")
        if path.is_file()
        else (simulated_panel(504, 2600), "simulated")
    )


def to_tomorrow(source: object) -> pd.DataFrame:
    """Read returns, fit MarketHAR, and give the next day's matrix."""
    return cbf.MarketHAR().fit(cbf.panel(source, "returns")).forecast().matrix()


def one_morning(path: Path, day: object) -> float:
    """Load a result, add a day, and save it beside the old one. Give the volatility."""
    later = cbf.load(path).update(day)
    volatility = later.forecast().risk().volatility
    later.save(path.with_name("today.nc"))
    return volatility
