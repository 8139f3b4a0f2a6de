"""One job of `benchmarks.release`, under either release. It prints its seconds and its answer."""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import count, cycle
from pathlib import Path

import numpy as np
import pyarrow.csv

import bayescbf as cbf
from benchmarks.measuring import (
    MODEL,
    one_morning,
    race,
    real,
    simulated,
    simulated_panel,
    stocks,
    ten_million_trades,
    to_tomorrow,
)
from benchmarks.own_models import Observing, Scalar

type Outcome = tuple[float, list[float]]


def timed(job: Callable[[], float], seconds: float = 0.0) -> Outcome:
    """Run a job once, or for so many seconds. Give its median time, and its answer."""
    times = []
    while not times or sum(times) < seconds:
        began = time.perf_counter()
        answer = float(job())
        times.append(time.perf_counter() - began)
    return float(np.median(times)), [answer]


def _backtest(Y: np.ndarray, models: dict, refit_every: int, rounds: int) -> Outcome:
    run, found = (
        partial(cbf.backtest, window=800, refit_every=refit_every, workers=1, progressbar=False),
        [],
    )
    run(Y[:815], models)
    (timing,) = race(lambda: found.append(run(Y, models)), rounds=rounds)
    return timing.median, found[0].table(["frobenius", "spectral"]).to_numpy().ravel().tolist()


def backtest() -> Outcome:
    """Refit seldom, so that the forecasts are most of the work."""
    models = {"cbf": cbf.CBF(cbf.HAR()), "drd": cbf.LogHARDRD()}
    return _backtest(real("dow10-daily.csv", 10, 2242)[0], models, 100, 3)


def paper() -> Outcome:
    """Refit five models at each of 674 origins."""
    models = {
        f"{k.__name__} {d.name}": k(d)
        for k in (cbf.CBF, cbf.CAW)
        for d in (cbf.HAR(), cbf.BEKK(1, 3))
    }
    return _backtest(real("dow10-daily.csv", 3, 1483)[0], models | {"VAR": cbf.VARHAR()}, 1, 1)


def fit() -> Outcome:
    """Fit data that have not been seen before."""
    sets = [simulated(3, 2242, seed) for seed in range(7)]
    answer, data = [MODEL.fit(Y).loglik for Y in sets], cycle(sets)
    return race(lambda: MODEL.fit(next(data)), rounds=35)[0].median, answer


def _command(words: list[str], warm: bool) -> Outcome:
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        cbf.write(simulated(3, 2000), path := Path(folder, "Y.csv"))
        line = [sys.executable, "-m", "bayescbf", *words, str(path)]
        run = partial(
            subprocess.run,
            line,
            env=os.environ | ({} if warm else caches),
            check=True,
            capture_output=True,
        )
        if warm:
            run()
        return race(run, rounds=3 if warm else 1)[0].median, []


def trades() -> Outcome:
    """Read a file of 50 assets over 20 days."""
    if not (path := Path("trades.csv")).exists():
        pyarrow.csv.write_csv(pyarrow.table(ten_million_trades()), path)
    found = []
    (timing,) = race(lambda: found.append(cbf.realized_covariance(path)), rounds=1)
    mean = found[0].mean("time").sortby(["asset", "asset_aux"])
    return timing.median, mean[0].to_numpy().tolist()


def _gradient(n: int, days: int) -> Outcome:
    from bayescbf.inference.objective import Objective
    from bayescbf.io.inputs import take
    from bayescbf.support.threads import alone

    specification = MODEL.bind(take(simulated(n, days), True)).specification(None)
    density = Objective(specification, jacobian=True, compiled=True)
    with alone():
        density(density.start)
        return race(partial(density, density.start), rounds=15, batch=0.1)[0].median, []


def _draws(n: int) -> Outcome:
    Y, sizes, seeds = real("dow10-daily.csv", n, 2242)[0], [], count()
    MODEL.sample(Y[:100], 50, random_seed=0, progressbar=False)

    def run() -> None:
        posterior = MODEL.sample(Y, cores=1, random_seed=next(seeds), progressbar=False)
        sizes.append(posterior.summary().tables["Posterior"]["ess_bulk"].min())

    return race(run, rounds=3 if n == 3 else 1)[0].median * 1000 / np.median(sizes), []


def _with_returns(n: int) -> tuple[np.ndarray, np.ndarray]:
    Y = real("dow10-daily.csv", n, 2242)[0] if n == 10 else simulated(n, 1500)
    normals = np.random.default_rng(0).normal(size=Y.shape[:2])
    return Y, np.matvec(np.linalg.cholesky(Y), normals)


def _risk(n: int) -> Outcome:
    (Y, R), found = _with_returns(n), []

    def run(fit: cbf.Fit) -> None:
        found.append(float(fit.forecast(10, random_seed=0).cumulative().value_at_risk(0.01)[-1]))

    run(cbf.LogCorrelation((1, 5)).fit(Y[:100, :4, :4], returns=R[:100, :4]))
    return race(partial(run, cbf.LogCorrelation().fit(Y, returns=R)), rounds=1)[0].median, found[1:]


def bootstrap() -> Outcome:
    """Score the intervals of an average at 500 origins."""
    Y, found = real("dow10-daily.csv", 10, 1309)[0], []
    models = {"average": cbf.Average([cbf.CBF(cbf.HAR()), cbf.LogCorrelation()])}
    options = {"method": "bootstrap", "workers": 1, "progressbar": False, "random_seed": 0}
    run = partial(
        cbf.backtest, models=models, window=800, horizons=(1, 10), refit_every=100, **options
    )
    run(Y[:815])
    (timing,) = race(lambda: found.append(run(Y)), rounds=1)
    return timing.median, found[0].table("stein").drop(columns="count", level=0).iloc[0].tolist()


def check() -> Outcome:
    """Check a score-driven fit."""
    Y, model, found = real("dow10-daily.csv", 10, 2242)[0], cbf.CBF(cbf.ScoreDriven()), []
    model.fit(Y[:100, :3, :3]).check()
    fit = model.fit(Y)
    (timing,) = race(lambda: found.append(fit.check().table), rounds=1)
    return timing.median, found[0].loc[["upper tail", "variance coverage"], "high"].tolist()


def report() -> Outcome:
    """Write the page on eight stocks and their returns, once all is compiled."""
    Y, R = _with_returns(10)
    Y, R = Y[:2000, :8, :8], R[:2000, :8]
    with tempfile.TemporaryDirectory() as folder:
        words = "-m bayescbf report Y.npy --returns R.npy --seed 1 --cores 1"
        line = [sys.executable, *words.split()]
        run = partial(subprocess.run, line, cwd=folder, check=True, capture_output=True)
        for days in (900, len(Y)):
            np.save(Path(folder, "Y.npy"), Y[:days])
            np.save(Path(folder, "R.npy"), R[:days])
            (timing,) = race(run, rounds=1)
    return timing.median, []


def _compile_market() -> None:
    cbf.MarketHAR().fit(cbf.panel(simulated_panel(20, 300), "returns")).forecast(10).risk(days=10)


def _morning(days: int) -> Outcome:
    """Load a result of 2000 assets, add a day, give the risk, and save."""
    _compile_market()
    data = cbf.panel(simulated_panel(2000, days), "returns")
    with tempfile.TemporaryDirectory() as folder:
        cbf.MarketHAR().fit(data[:-2]).save(path := Path(folder, "book.nc"))
        return timed(partial(one_morning, path, data[-2:-1]), seconds=8)


def universe() -> Outcome:
    """Go from a frame of 2000 assets by 2500 days to tomorrow's matrix."""
    _compile_market()
    table = simulated_panel(2000, 2500)
    return timed(lambda: to_tomorrow(table).iloc[0, 0])


def _ten_days(n: int) -> Outcome:
    """Make the first ten-day forecast of a fit, and give its risk."""
    _compile_market()
    result = cbf.MarketHAR().fit(cbf.panel(simulated_panel(n, 1000), "returns"))
    result.forecast().matrix()
    return timed(lambda: result.forecast(10, random_seed=0).risk(days=10).volatility)


def universe_backtest() -> Outcome:
    """Score 500 origins of 504 stocks, with a refit every 250."""
    _compile_market()
    data = cbf.panel(stocks()[0], "returns")[-1800:]
    options = {"workers": 1, "progressbar": False}
    run = partial(cbf.backtest, data, {"": cbf.MarketHAR()}, 1300, 1, 250, **options)
    return timed(lambda: run().table("qlike").iloc[0, 0])


def first_universe() -> Outcome:
    """Fit MarketHAR with empty caches, in a new process."""
    code = (
        "import time, bayescbf as cbf; from benchmarks.measuring import simulated_panel;"
        "data = cbf.panel(simulated_panel(20, 500), 'returns'); began = time.perf_counter();"
        "cbf.MarketHAR().fit(data); print(time.perf_counter() - began)"
    )
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        printed = subprocess.check_output([sys.executable, "-c", code], env=os.environ | caches)
    return float(printed), []


def _of_scalar(job: str, n: int) -> Outcome:
    Y = real("dow10-daily.csv", n, 2242)[0]
    Scalar().fit(Y[:300])
    if job == "fit":
        return timed(lambda: Scalar().fit(Y).loglik, seconds=2)
    return timed(lambda: Scalar().laplace(Y, 1000, random_seed=0).idata.posterior["nu1"].mean())


def observing() -> Outcome:
    """Fit a model that observes returns, on a new window each time."""
    Y, R = _with_returns(10)
    windows = (slice(first, first + 1000) for first in count())

    def run() -> None:
        window = next(windows)
        Observing().fit(Y[window, :3, :3], returns=R[window, :3])

    run()
    return race(run, rounds=5)[0].median, []


_PLAIN = backtest, paper, fit, trades, bootstrap, check, report
_PLAIN += universe, universe_backtest, first_universe, observing
JOBS: dict[str, Callable[[], Outcome]] = {job.__name__: job for job in _PLAIN}
JOBS |= {"first_sample": partial(_command, ["sample", "--seed", "1"], False)}
JOBS |= {"later_fit": partial(_command, ["fit"], True)}
JOBS |= {f"gradient_{n}": partial(_gradient, n, T) for n, T in ((3, 1474), (10, 2000), (30, 1500))}
JOBS |= {f"risk_{n}": partial(_risk, n) for n in (10, 30)}
JOBS |= {f"draws_{n}": partial(_draws, n) for n in (3, 10)}
JOBS |= {f"morning_{days}": partial(_morning, days) for days in (2500, 5000)}
JOBS |= {f"ten_days_{n}": partial(_ten_days, n) for n in (200, 2000)}
JOBS |= {f"scalar_{job}": partial(_of_scalar, job, 10) for job in ("fit", "laplace")}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    print(json.dumps(JOBS[sys.argv[1]]()))
