import numpy as np
import pandas as pd
import pytest

import bayescbf as cbf


@pytest.fixture(scope="package")
def prices():
    """Simulated closes of stocks, a copy of one, and the euro's rates."""
    rng = np.random.default_rng(0)
    moves = rng.standard_t(6, (600, 7)) * [0.012, 0.01, 0.015, 0.01, 0.0005, 0.005, 0.006]
    moves[:, :4] += rng.normal(0, 0.008, (600, 1))
    moves[:, 4] += moves[:, 0]
    levels = np.exp(moves.cumsum(axis=0) - moves.sum(axis=0)) * [120, 50, 25, 900, 60, 1.1, 160]
    names = ["AAA", "BBB", "CCC", "JJJ", "AAB", "EURUSD", "EURJPY"]
    return pd.DataFrame(levels, pd.bdate_range(end="2020-06-30", periods=600), names)


@pytest.fixture(scope="package")
def result(prices):
    return cbf.MarketHAR().fit(cbf.panel(prices))


@pytest.fixture(scope="package")
def forecast(result):
    return result.forecast(3, random_seed=1)


@pytest.fixture
def lines():
    rows = [
        ("AAA", 2e5, "USD", "tech"),
        ("BBB", -1e5, "EUR", "banks"),
        ("JJJ", 3e7, "JPY", "tech"),
        ("cash", 5e4, "EUR", None),
        ("cash", 1e4, "USD", None),
    ]
    return pd.DataFrame(rows, columns=["asset", "value", "currency", "Sector"])
