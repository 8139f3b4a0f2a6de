"""Judge the value at risk on the files in BAYESCBF_DATA: python -m tools.tails [SET ...].

It prints a table of docs/results.md: how often MarketHAR's bounds were breached, out of sample,
by eight kinds of portfolio.
"""

import sys
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

import bayescbf as cbf
from bayescbf.support.threads import one_thread
from tools.rank import FOLDER, show, spelt

SETS = ("stocks", "funds", "mixed", "futures", "world", "coins")
LEVELS, DAYS, REFIT, STRIDE, PATHS = np.array([0.01, 0.05]), 10, 250, 2, 5000


def load(name: str) -> xr.DataArray:
    """Read a set: the last 2600 days of the assets with few gaps."""
    if name == "coins":
        file = np.load(FOLDER / "crypto-hourly.npz")
        values = next(file[key] for key in file if file[key].ndim == 3)
        values = values[..., np.isfinite(values).any(axis=1).mean(axis=0) > 0.95]
        coords = {"time": pd.to_datetime(file["dates"]), "asset": np.arange(values.shape[2])}
        return cbf.panel(xr.DataArray(values, coords, ("time", "interval", "asset")), "returns")
    if name in ("stocks", "mixed"):
        table = pd.read_parquet(FOLDER / "sp500-returns.parquet").dropna(axis=1).iloc[:, :200]
        if name == "mixed":
            table = table.iloc[:, :100].join(pd.read_parquet(FOLDER / "funds.parquet"))
    else:
        table = pd.read_parquet(FOLDER / f"{name}.parquet")
    table = table[-2600:].astype(float)
    return cbf.panel(table.loc[:, table.isna().mean() < 0.12], "returns")


def portfolios(C: pd.DataFrame, rng: np.random.Generator) -> dict[str, pd.Series]:
    """Give one of each kind, for the covariance of the next day's returns."""
    n, spreads = len(C), np.sqrt(np.diag(C))
    R, unit = C.to_numpy() / np.outer(spreads, spreads), np.eye(len(C))
    one = rng.integers(n)
    close = rng.choice(np.argsort(-np.abs(R - unit).max(axis=1))[: max(4, n // 10)])
    other = np.abs(R - unit)[close].argmax()
    signs = rng.standard_normal(n)
    kinds = {
        "long": np.ones(n),
        "short": -np.ones(n),
        "minimum-variance": np.linalg.solve(C, np.ones(n)),
        "optimised": np.linalg.solve(C, rng.standard_normal(n) * spreads),
        "one asset": unit[one],
        "long-short": (signs - signs.mean()) / spreads,
        "hedge": unit[close] - unit[other] * C.iloc[close, other] / C.iloc[other, other],
        "cluster": unit[np.argsort(-R[one])[: max(3, n // 20)]].sum(axis=0),
    }
    return {kind: pd.Series(w / np.abs(w).sum(), C.index) for kind, w in kinds.items()}


def forecasts(data: xr.DataArray) -> Iterator[tuple[int, cbf.Forecast]]:
    """Yield every second of the last 1000 days, with the forecast of the day before."""
    first = max(500, len(data) - 1000)
    for t in range(first, len(data) - DAYS + 1, STRIDE):
        if (t - first) % REFIT == 0:
            result = cbf.MarketHAR().fit(data[:t])
        yield t, result.forecast(DAYS, draws=PATHS, random_seed=t)
        result = result.update(data[t : t + STRIDE])


def breaches(name: str) -> pd.Series:
    """Give the share of the bounds that were breached, over all the kinds."""
    data, rng, rows = load(name), np.random.default_rng(0), []
    returns = data.sum("interval", min_count=1).to_pandas()
    for t, forecast in forecasts(data):
        for w in portfolios(forecast.return_covariance(), rng).values():
            bounds = forecast.cumulative().value_at_risk(LEVELS, w).to_numpy()[:, [0, -1]]
            gains = (returns[t : t + DAYS][w.index].fillna(0) @ w).cumsum().to_numpy()
            rows.append((-gains[[0, -1]] > bounds).T.ravel())
    labels = [f"{level:.0%}, {days} day(s)" for days in (1, DAYS) for level in LEVELS]
    return pd.Series(np.mean(rows, axis=0), labels)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with one_thread():
        table = pd.DataFrame({name: breaches(name) for name in sys.argv[1:] or SETS}).T
    show("Data", table.apply(spelt, pattern=".1%"))
