"""MarketHAR on whole universes: its speed, and its forecasts beside DCC-NL's and skfolio's."""

import os
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import bayescbf as cbf
from bayescbf.support.threads import alone
from benchmarks.measuring import (
    Row,
    compared,
    growth,
    in_new_process,
    one_morning,
    peak_memory,
    race,
    simulated_panel,
    stocks,
    to_tomorrow,
)
from benchmarks.rivals import DCCNL, RegimeAdjusted

MODEL = cbf.MarketHAR()


def _timed(source: object, rounds: int) -> object:
    with alone():
        to_tomorrow(simulated_panel(5, 100))
        return race(partial(to_tomorrow, source), rounds=rounds)[0]


def speed() -> Iterator[Row]:
    """Time a fit and its forecast, a backtest's day, and NUTS."""
    table, name = stocks()
    with TemporaryDirectory() as folder:
        table.to_parquet(path := Path(folder, "returns.parquet"))
        timing, peak = in_new_process(_timed, path, 5)
    yield Row(
        f"MarketHAR from a file to tomorrow's matrix, {name}, 504 x 2600",
        1,
        f"{timing}, {peak:.2f} GB",
    )
    data, matrix = cbf.panel(table, "returns"), np.eye(504) + 1
    with alone():
        long, short = race(
            *(partial(to_tomorrow, simulated_panel(200, x)) for x in (6000, 600)), rounds=3
        )
        yield growth("Ten times the days, 200 simulated assets", long, short)
        run = partial(cbf.backtest, data, {"m": MODEL}, 1300, 1, 250, workers=1, progressbar=False)
        whole, factor = race(run, partial(np.linalg.cholesky, matrix), rounds=3, batch=0.5)
    day = whole._replace(median=whole.median / 1300)
    yield growth(f"A backtest's day with its refits, over NumPy's Cholesky, {name}", day, factor)
    data, found = cbf.panel(table.dropna(axis=1).iloc[:, :200], "returns"), []
    MODEL.sample(data[:100, :, :5], random_seed=0, progressbar=False)
    (timing,) = race(
        lambda: found.append(MODEL.sample(data, random_seed=0, progressbar=False)), rounds=1
    )
    facts = found[0].summary().facts
    outcome = f"{timing}, R-hat {facts['Largest R-hat']}, {facts['Divergences']} divergences"
    yield Row(f"NUTS, 200 assets, {name}", os.cpu_count(), outcome)


def _largest(n: int, path: Path) -> object:
    with alone():
        to_tomorrow(simulated_panel(20, 300))
        table = simulated_panel(n, 2500)
        results = []

        def run() -> None:
            results.append(MODEL.fit(cbf.panel(table[:-2], "returns")))
            results[0].forecast().matrix()

        (timing,) = race(run, rounds=1)
        peak = peak_memory()
        results[0].save(path)
    return timing, peak


def largest() -> Iterator[Row]:
    """Time a fit of 5000 assets beside one of 2000, and its morning beside a factorization."""
    with TemporaryDirectory() as folder:
        path = Path(folder, "book.nc")
        (small, _), (large, peak) = (in_new_process(_largest, n, path)[0] for n in (2000, 5000))
        yield growth(f"A fit of 5000 assets, in {peak:.2f} GB, over one of 2000", large, small)
        day = cbf.panel(simulated_panel(5000, 2500), "returns")[-2:-1]
        jobs = partial(one_morning, path, day), partial(np.linalg.cholesky, np.eye(5000) + 1)
        with alone():
            yield growth("Its morning, over NumPy's Cholesky", *race(*jobs, rounds=3))


def rivals() -> Iterator[Row]:
    """Backtest the first 200 stocks that have no gap, with a refit every 250 days."""
    table, name = stocks()
    models = {"MarketHAR": MODEL, "DCC-NL": DCCNL(), "skfolio, regime-adjusted": RegimeAdjusted()}
    with warnings.catch_warnings(action="ignore"):
        data = cbf.panel(table.dropna(axis=1).iloc[:, :200], "returns")
        found = cbf.backtest(data, models | {"Ledoit-Wolf": cbf.LedoitWolf()}, 1300, 1, 250).table()
        run = partial(cbf.backtest, window=1300, refit_every=250, workers=1, progressbar=False)
        for horizons in (1, (1, 5, 10)):
            with alone():
                jobs = (partial(run, data, {"": x}, horizons=horizons) for x in models.values())
                ours, *others = race(*jobs, rounds=2)
            for model, other in zip(list(models)[1:], others, strict=True):
                job = f"MarketHAR's backtest against {model}, horizons {horizons}, {name}"
                yield compared(job, 1, ours, other)
    for model, row in found["1-step"].iterrows():
        measured = f"QLIKE {row['qlike']:.3f}, risk {row['risk']:.1f}, bias {row['bias']:.2f}"
        yield Row(f"{model}, 200 assets, {name}", os.cpu_count(), measured)


def morning() -> Iterator[Row]:
    """Time one day's `update` and forecast, after a short history and after a long one."""
    table, name = stocks()
    data = cbf.panel(table, "returns")
    for days in (300, len(data) - 20):
        result, coming = MODEL.fit(data[-days - 20 : -20]), iter(range(len(data) - 20, len(data)))

        def step(coming: Iterator[int] = coming) -> None:
            nonlocal result
            t = next(coming)
            result = result.update(data[t : t + 1])
            result.forecast().matrix()

        with alone(), warnings.catch_warnings(action="ignore"):
            (timing,) = race(step, rounds=20)
        yield Row(
            f"MarketHAR's update and forecast after {days} days, 504 assets, {name}", 1, timing
        )


def by_assets() -> Iterator[Row]:
    """Time a fit and its forecast by the number of assets, and draw docs/images/assets.png."""
    sizes = [25, 100, 250, 500, 1000, 2000]
    seconds = [_timed(simulated_panel(n, 1000), 1).median for n in sizes]
    figure = Figure((6, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.loglog(sizes, seconds, "o-", label="MarketHAR: fit and forecast, 1000 simulated days")
    with alone():
        floor = [race(partial(np.linalg.cholesky, np.eye(n) + 1))[0].median for n in sizes]
    axes.loglog(sizes, 250 * np.array(floor), "s--", label="250 Cholesky factorizations in NumPy")
    axes.set(xlabel="assets", ylabel="seconds")
    axes.set_xticks(sizes, map(str, sizes))
    axes.legend(frameon=False)
    figure.savefig(Path(__file__).parent.parent / "docs" / "images" / "assets.png", dpi=110)
    for n, own in zip(sizes, seconds, strict=True):
        yield Row(
            f"MarketHAR's fit and forecast, {n} simulated assets, 1000 days", 1, f"{own:.3g} s"
        )


def portfolios() -> Iterator[Row]:
    """Time a what-if trade and 1000 portfolios in money, beside a Cholesky factorization."""
    table, name = stocks()
    forecast = MODEL.fit(cbf.panel(table, "returns").assign_attrs(units="percent")).forecast()
    assets = forecast.return_covariance().index
    books = pd.DataFrame(np.random.default_rng(0).normal(1e5, 1e5, (len(assets), 1000)), assets)
    held = cbf.Portfolio(books[0])
    jobs = {
        "A what-if trade": lambda: forecast.risk(held + {assets[0]: -1e6}).value_at_risk,
        "1000 portfolios": lambda: forecast.risk(books).contributions,
    }
    with alone(), warnings.catch_warnings(action="ignore"):
        forecast.risk(held)
        factorization = partial(np.linalg.cholesky, forecast.return_covariance().to_numpy())
        *timings, baseline = race(*jobs.values(), factorization, batch=0.2)
    for job, timing in zip(jobs, timings, strict=True):
        yield growth(
            f"{job} in {len(assets)} assets, over NumPy's Cholesky, {name}", timing, baseline
        )
