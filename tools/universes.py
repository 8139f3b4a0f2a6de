"""Judge MarketHAR on the large files in BAYESCBF_DATA: python -m tools.universes [PART ...].

It prints the tables of docs/universes.md. The parts are rows, portfolios, horizons and small.
"""

import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr

import bayescbf as cbf
from bayescbf.core.covariance import Covariance
from bayescbf.data.panel import Panel
from bayescbf.models.market.filter import MarketFilter, MarketState
from bayescbf.support.threads import one_thread
from tools.rank import FOLDER, OURS, PAPER, show, spelt

WINDOWS = {"sp500": 1300, "nse-15min": 274, "crypto-hourly": 500}
MODELS = {"MarketHAR": cbf.MarketHAR(), "Ledoit-Wolf": cbf.LedoitWolf(), "EWMA": cbf.EWMA(0.99)}
REFIT, MIN_AGE, STEPS, BASELINES = 250, 21, (5, 21), list(MODELS)[1:]
SPANS = {f"day {h}": slice(h - 1, h) for h in STEPS} | {f"days 1 to {h}": slice(h) for h in STEPS}


@cache
def load(name: str, first: int | None = None, ranges: bool = False) -> xr.DataArray:
    """Read a large set, or its first assets that have no gap."""
    if name == "sp500":
        table = pd.read_parquet(FOLDER / "sp500-returns.parquet")
        table = table.dropna(axis=1).iloc[:, :first] if first else table
        return cbf.panel(
            table, "returns", ranges=FOLDER / "sp500-ranges.parquet" if ranges else None
        )
    file = np.load(FOLDER / f"{name}.npz")
    values = next(file[key] for key in file if file[key].ndim == 3)
    coords = {"time": pd.to_datetime(file["dates"]), "asset": file["assets"]}
    return cbf.panel(xr.DataArray(values, coords, ("time", "interval", "asset")), "returns")


def rows() -> None:
    """Score the next day's matrix."""
    sets = {f"sp500, {n}": load("sp500", n) for n in (25, 200)}
    sets |= {"sp500, 200, with ranges": load("sp500", 200, True)} | {x: load(x) for x in WINDOWS}
    parts = {}
    for name, data in sets.items():
        models = {k: MODELS[k] for k in list(MODELS)[: 1 if "ranges" in name else 2]}
        run = cbf.backtest(data, models, WINDOWS[name.split(",")[0]], 1, REFIT, min_age=MIN_AGE)
        parts[name] = run.table()["1-step"]
    table = pd.concat(parts).apply(spelt, pattern=".3f")
    show("Data, model", table.set_axis([": ".join(x) for x in table.index]))


def origins(name: str) -> Iterator[tuple[int, Panel, MarketFilter, MarketState]]:
    """Yield each origin of a backtest, with the days, the filter and its state."""
    days, window = Panel.of(load(name)), WINDOWS[name]
    for first in range(window, len(days), REFIT):
        history = cbf.MarketHAR().fit(days[first - window : first]).history
        stop = min(first + REFIT, len(days)) - 1
        for t, state in enumerate(history.filter.walk(history.state, days[first:stop]), first - 1):
            yield t, days, history.filter, state


def portfolios() -> None:
    """Count the variances inside 90% intervals, by kind of portfolio."""
    cells: dict[tuple[str, str], list] = defaultdict(list)
    for name in WINDOWS:
        rng = np.random.default_rng(0)
        for t, days, model_filter, state in origins(name):
            outlook = model_filter.expect(state)
            marks = (days.present[t] & days.present[t + 1])[outlook.active]
            each = np.zeros((4, len(marks)))
            each[0, marks], each[1, marks] = 1, outlook.covariance(1).among(marks).weights
            signals = rng.standard_normal(marks.sum())
            each[2, marks] = signals - signals.mean()
            each[3, rng.choice(np.flatnonzero(marks))] = 1
            paths = model_filter.simulate(state, 1, 2000, rng)
            for kind, w in zip(
                ("equal", "minimum-variance", "long-short", "one asset"), each, strict=True
            ):
                gains = days.intervals[t + 1][:, outlook.active] @ w
                low, high = np.quantile(paths.portfolio(w), [0.05, 0.95])
                cells[name, kind].append(low < gains @ gains < high)
            pit = outlook.pit(1, days.variances[t + 1, outlook.active])[marks]
            cells[name, "all assets"].append(np.mean(np.abs(pit - 0.5) < 0.45))
    means = pd.Series({key: np.mean(inside) for key, inside in cells.items()})
    table = means.unstack(sort=False)
    show("Data", table.apply(spelt, pattern=".1%"))


def horizons() -> None:
    """Score the fifth and the twenty-first day, and the sums up to them, every third day."""
    cells = {}
    for name in WINDOWS:
        losses: dict[tuple[str, str], list] = defaultdict(list)
        for t, days, model_filter, state in origins(name):
            if t + STEPS[-1] >= len(days) or t % 3:
                continue
            if not losses:
                states = {k: MODELS[k].fit(days[: t + 1]).history.state for k in BASELINES}
                last = t
            rivals = {k: MODELS[k].estimate(days) for k in BASELINES}
            states = {
                k: rivals[k].advance(x, days[last + 1 : t + 1]) if t > last else x
                for k, x in states.items()
            }
            outlook, last = model_filter.expect(state), t
            means = np.array([outlook.covariance(step + 1).matrix for step in range(STEPS[-1])])
            flat = {k: rivals[k].expect(x).covariance(1) for k, x in states.items()}
            old = days.present[t] & (days.present[: t + 1].sum(axis=0) >= MIN_AGE)
            for label, span in SPANS.items():
                marks = (old & days.present[t + 1 :][span].all(axis=0))[outlook.active]
                X = days.intervals[t + 1 :][span][..., outlook.active[marks]]
                X = X.reshape(-1, marks.sum()) / len(X) ** 0.5
                ours = Covariance(means[span].mean(axis=0)).among(marks)
                for model, mean in {
                    "MarketHAR": ours,
                    "Held flat": outlook.covariance(1),
                    **flat,
                }.items():
                    known = mean if mean is ours else mean.among(marks)
                    losses[label, model].append((known.logdet + known.distance(X)) / marks.sum())
                losses[label, "Bias"].append(np.square(X @ ours.weights).sum() / ours.least)
        for (label, column), values in losses.items():
            cells.setdefault(f"{name}, {label}", {})[column] = np.mean(values) ** (
                0.5 if column == "Bias" else 1
            )
    show("Data, days", pd.DataFrame(cells).T.apply(spelt, pattern=".3f"))


def small() -> None:
    """Give Stein's loss on the small definite sets, over log-HAR-DRD's."""
    models = {"MarketHAR": cbf.MarketHAR(), "log-HAR-DRD": cbf.LogHARDRD()}
    models["averaged"] = cbf.Average([cbf.MarketHAR(), cbf.Average([PAPER, OURS])])
    cells = {}
    for name, returns in {"dow10": FOLDER / "dow10-returns.csv", "banks6": None}.items():
        Y = cbf.read(FOLDER / f"{name}-daily.csv")
        returns = returns and pd.read_csv(returns, index_col=0, parse_dates=True).filter(
            like="O-to-C"
        )
        returns = None if returns is None else returns.set_axis(Y.indexes["asset"], axis=1)
        losses = cbf.backtest(Y, models, 800, 1, 100, returns=returns).table("stein")[
            "1-step", "stein"
        ]
        cells[name] = (losses / losses["log-HAR-DRD"]).drop("log-HAR-DRD")
    show("Stein ratio", pd.DataFrame(cells).apply(spelt, pattern=".3f"))


if __name__ == "__main__":
    warnings.simplefilter("ignore", cbf.DataWarning)
    parts = {study.__name__: study for study in (rows, portfolios, horizons, small)}
    with one_thread():
        for part in sys.argv[1:] or parts:
            parts[part]()
