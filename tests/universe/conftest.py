import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayescbf as cbf


def simulate(days, n, intervals=1, seed=0, ragged=True):
    """Simulate one factor and sectors, with wandering volatilities; list, halt and delist some."""
    rng = np.random.default_rng(seed)
    logs = np.zeros((days, n + 1))
    for t in range(1, days):
        logs[t] = 0.97 * logs[t - 1] + 0.08 * rng.normal(size=n + 1)
    shocks = rng.normal(size=(days, intervals, n + 1)) * np.exp(logs)[:, None] / intervals**0.5
    sectors = rng.normal(size=(days, intervals, 3))[..., np.arange(n) % 3] / intervals**0.5
    X = (
        shocks[..., :1] * rng.uniform(0.5, 1.5, n)
        + shocks[..., 1:] * rng.uniform(1, 2, n)
        + sectors
    )
    if ragged:
        X[: days // 3, :, 1] = X[-15:, :, 2] = X[100:103, :, 3] = X[: days - 30, :, n - 1] = np.nan
    coords = {
        "time": pd.bdate_range("2020-01-01", periods=days),
        "asset": [f"S{i}" for i in range(n)],
    }
    return cbf.panel(xr.DataArray(X, coords, ("time", "interval", "asset")), "returns")


@pytest.fixture(scope="session")
def make():
    return simulate


@pytest.fixture(scope="session")
def daily():
    return simulate(400, 12)


@pytest.fixture(scope="session")
def intraday():
    return simulate(300, 12, 6, seed=1)


@pytest.fixture(scope="session")
def fitted(daily):
    return cbf.MarketHAR().fit(daily)
