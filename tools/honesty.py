"""Measure the levels of tests, and the coverage of bands: python -m tools.honesty [PART ...].

The parts are sizes, overlaps, bands and panels, on simulated data; and posteriors, on a file in
BAYESCBF_DATA.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import scipy

import bayescbf as cbf
from bayescbf.evaluation import accuracy
from bayescbf.evaluation.runner import run_blocks
from tools.rank import FOLDER, show, spelt

RUNS = 2000
SPREADS = np.array([1.0, 1.5, 0.7])
TRUTH = {"nu1": 25, "nu2": 25, "S": (0.5 + 0.5 * np.eye(3)) * np.outer(SPREADS, SPREADS)}
TRUTHS = {
    "diagonal": TRUTH | {"A": [0.5, 0.45, 0.55], "B": [0.8, 0.85, 0.75]},
    "full": TRUTH | {"A": [[0.6, 0.15, 0], [0, 0.65, 0.1], [0.05, 0, 0.6]]},
}


def losses(origins: int, horizon: int, rng: np.random.Generator) -> np.ndarray:
    """Square the overlapping errors of four equally good models, under a wandering volatility."""
    count = origins + horizon - 1
    level = np.convolve(rng.normal(0, 0.15, count + 99), 0.95 ** np.arange(100), "valid")
    shocks = np.exp(level / 2)[:, None] * (
        rng.normal(size=(count, 1)) + rng.normal(size=(count, 4))
    )
    return np.lib.stride_tricks.sliding_window_view(shocks, horizon, axis=0).sum(axis=-1) ** 2


def sizes() -> None:
    """Count how often a true null is rejected."""
    rng, rows = np.random.default_rng(0), {}
    for origins, horizon in (
        (100, 1),
        (250, 1),
        (55, 5),
        (100, 10),
        (250, 10),
        (1000, 10),
        (50, 10),
    ):
        runs = [losses(origins, horizon, rng) for _ in range(RUNS)]
        pairs = [accuracy.diebold_mariano(x[:, 0], x[:, 1], horizon)[1] < 0.05 for x in runs]
        sets = [accuracy.confidence_set(x, horizon, rng).min() <= 0.1 for x in runs]
        with warnings.catch_warnings(record=True, action="always") as caught:
            accuracy.warn_if_few_origins(origins, horizon)
        rows[f"{origins}, {horizon}"] = {
            "Diebold-Mariano at 5%": f"{np.mean(pairs):.1%}",
            "Confidence set at 10%": f"{np.mean(sets):.1%}",
            "Warns": "yes" if caught else "",
        }
    show("Origins, horizon", pd.DataFrame(rows).T)


def garch_losses(origins: int, days: int, runs: int, rng: np.random.Generator) -> np.ndarray:
    """Sum a GARCH(1,1) with t(6) shocks over the coming days, in units of its true volatility."""
    reaction, persistence, burn = 0.08, 0.98, 200
    shocks = rng.standard_t(6, (burn + origins + days, runs)) / 1.5**0.5
    variances = np.ones(shocks.shape)
    for t in range(1, len(shocks)):
        factor = persistence + reaction * (shocks[t - 1] ** 2 - 1)
        variances[t] = 1 - persistence + factor * variances[t - 1]
    returns = (np.sqrt(variances) * shocks)[burn:-1]
    sums = np.lib.stride_tricks.sliding_window_view(returns, days, axis=0).sum(axis=-1)
    forecasts = days + (variances[burn:-days] - 1) * (persistence ** np.arange(days)).sum()
    return (sums / np.sqrt(forecasts)).T


def rejections(runs: np.ndarray, level: float, days: int, scale: float) -> np.ndarray:
    """Give each test's share of rejections at 5%, if the bounds are `scale` times the true ones."""
    bound = np.quantile(runs, 1 - level)
    bounds = np.full(runs.shape[1], scale * bound)
    shortfalls = np.full(runs.shape[1], scale * runs[runs > bound].mean())
    pvalues = [accuracy.overlapping_tests(run, bounds, shortfalls, level, days) for run in runs]
    return np.mean(np.less(pvalues, 0.05), axis=0)


def overlaps() -> None:
    """Count how often ten-day bounds are rejected, when right and when 30% too low."""
    rng = np.random.default_rng(0)
    rows = {}
    for origins in (400, 1500):
        runs = garch_losses(origins, 10, RUNS, rng)
        for level in (0.01, 0.05):
            size, power = (rejections(runs, level, 10, scale) for scale in (1, 0.7))
            cells = [f"{x:.1%}, {y:.0%}" for x, y in zip(size, power, strict=True)]
            rows[f"{origins}, {level:.0%}"] = pd.Series(cells, accuracy.PValues._fields)
    show("Origins, level", pd.DataFrame(rows).T)


def _covered(_: None, job: tuple[str, bool, range]) -> dict[str, np.ndarray]:
    structure, targeting, seeds = job
    dynamics = cbf.BEKK(1, int(structure == "diagonal"), structure=structure)
    model, truth, rows = cbf.CBF(dynamics, targeting), TRUTHS[structure], []
    for seed in seeds:
        Y = model.simulate(truth, 1000, burn=200, random_seed=seed)
        shares = model.sample(Y, 300, chains=2, cores=1, random_seed=seed).spillovers(10)
        low, high = shares.quantile([0.05, 0.95], ("chain", "draw")).to_numpy()
        true = model.fix(Y, truth).spillovers(10).to_numpy()
        rows.append(((low < true) & (true < high)).mean())
    return {"shares": np.array(rows)}


def bands() -> None:
    """Count how often a posterior's 90% bands hold the true spillovers."""
    cases = [(structure, targeting) for structure in TRUTHS for targeting in (False, True)]
    jobs = {f"{case} {s}": (*case, range(s, s + 25)) for case in cases for s in range(0, 100, 25)}
    options = {"workers": None, "client": None, "checkpoint": None, "progressbar": True}
    blocks = run_blocks("Bands", _covered, None, jobs, **options)
    shares = pd.Series({key: block["shares"].mean() for key, block in blocks.items()})
    means = shares.groupby(lambda key: key.rpartition(" ")[0], sort=False).mean()
    show("Structure, targeting", spelt(means, ".1%").to_frame("Inside the 90% band"))


def _simulated_matrices(days: int, n: int, rng: np.random.Generator) -> np.ndarray:
    """Draw one factor and n residuals, whose log variances are AR(1), in 390 intervals a day."""
    shocks = rng.normal(0, 0.3, (days + 100, n + 1))
    volatilities = np.exp(scipy.signal.lfilter([1], [1, -0.9], shocks, axis=0)[100:] / 2)
    loadings = np.vstack([rng.uniform(0.6, 1.4, n), np.eye(n)])
    returns = (rng.normal(size=(days, 390, n + 1)) * volatilities[:, None]) @ loadings
    return returns.mT @ returns / 390


def _inside(_: None, seeds: range) -> dict[str, np.ndarray]:
    model, rows = cbf.MarketHAR(), []
    for seed in seeds:
        Y = _simulated_matrices(101, 6, np.random.default_rng(seed))
        posterior = model.sample(Y[:-1], 300, chains=1, cores=1, random_seed=seed)
        for result in (model.fit(Y[:-1]), posterior):
            low, high = result.forecast(random_seed=seed).interval(0.9).to_numpy()[:, 0]
            rows.append(((low < Y[-1]) & (Y[-1] < high)).mean())
    return {"shares": np.reshape(rows, (-1, 2))}


def panels() -> None:
    """Count how often MarketHAR's 90% intervals, after 100 days, hold the next covariances."""
    jobs = {str(first): range(first, first + 25) for first in range(0, 400, 25)}
    options = {"workers": None, "client": None, "checkpoint": None, "progressbar": True}
    blocks = run_blocks("Panels", _inside, None, jobs, **options)
    rows = np.vstack([block["shares"] for block in blocks.values()])
    shares = pd.DataFrame(rows, columns=["fit", "posterior"])
    shares["difference"] = shares["posterior"] - shares["fit"]
    show("Result", shares.agg(["mean", "sem"]).T.map("{:.1%}".format))


def posteriors() -> None:
    """Set a posterior's log score against its mode's, on three stocks."""
    Y, model, rows = cbf.read(FOLDER / "dow10-daily.csv")[:, 2:5, 2:5], cbf.CBF(cbf.BEKK()), {}
    for window in (60, 250):
        scores = []
        for t in range(250, len(Y) - 20, 20):
            past, coming = Y[t - window : t], Y[t : t + 20]
            results = model.fit(past), model.fit(past, priors="default")
            results += (model.sample(past, 100, random_seed=t),)
            histories = [result.history for result in results]
            days = results[0].update(coming).history.parts[-1]
            scores.append([past.filter.log_density(past.state, days).mean() for past in histories])
        gains = np.array(scores)[:, 2:] - np.array(scores)[:, :2]
        errors = gains.std(axis=0) / len(gains) ** 0.5
        cells = [f"{x:+.3f} ({e:.3f})" for x, e in zip(gains.mean(axis=0), errors, strict=True)]
        rows[window] = dict(zip(("Over the MLE", "Over the mode"), cells, strict=True))
    show("Window", pd.DataFrame(rows).T)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (sizes, overlaps, bands, panels, posteriors)}
    for name in sys.argv[1:] or parts:
        parts[name]()
