"""Simulated prices, with all that a desk's files have."""

import numpy as np
import pandas as pd

HOURS = ("10:00", "13:00")


def closes(days=300, names="ABCDE", seed=0, freq="B", start="2021-01-04"):
    """Correlated closes on every day, with a daily volatility of about 1.2%."""
    rng = np.random.default_rng(seed)
    returns = 0.008 * rng.normal(size=(days, 1)) + 0.009 * rng.normal(size=(days, len(names)))
    dates = pd.date_range(start, periods=days, freq=freq, name="date")
    levels = rng.uniform(40, 160, len(names))
    return pd.DataFrame(levels * np.exp(returns.cumsum(axis=0)), dates, list(names))


def bars(daily, seed=0, first="10:00", count=7):
    """Half-hourly prices, which end each day at its close. Half of a move is overnight."""
    rng = np.random.default_rng(seed)
    times = pd.timedelta_range(f"{first}:00", periods=count, freq="30min")
    steps = 0.003 * rng.normal(size=(len(daily), count, daily.shape[1]))
    paths = steps.cumsum(axis=1) - steps.sum(axis=1, keepdims=True)
    values = (daily.to_numpy()[:, None] * np.exp(paths)).reshape(-1, daily.shape[1])
    stamps = pd.DatetimeIndex(np.add.outer(daily.index.to_numpy(), times.to_numpy()).ravel())
    return pd.DataFrame(values, stamps.rename("time"), daily.columns)


def ragged(seed, dates=110):
    """Closes on two exchanges and of a coin, adjusted; and the date of A's split by two."""
    rng = np.random.default_rng(seed)
    names = ["A", "B", "C", "D", "EAST1", "EAST2", "GULF", "LATE", "ENDS", "COIN"]
    prices = closes(dates, names, seed, "D")
    weekday, row = prices.index.day_of_week, np.arange(dates)
    prices.loc[weekday >= 5, prices.columns.drop(["GULF", "COIN"])] = np.nan
    prices.loc[weekday.isin([4, 5]), "GULF"] = np.nan
    prices.loc[rng.random(dates) < 0.04, ["A", "B", "C", "D", "LATE", "ENDS"]] = np.nan
    prices.loc[rng.random(dates) < 0.08, ["EAST1", "EAST2"]] = np.nan
    prices.loc[rng.random(dates) < 0.08, "GULF"] = np.nan
    prices.loc[row < rng.integers(40, dates - 15), "LATE"] = np.nan
    prices.loc[row > rng.integers(55, dates), "ENDS"] = np.nan
    halt, frozen = rng.integers(45, dates - 12, 2)
    prices.loc[(halt <= row) & (row < halt + rng.integers(1, 20)), "B"] = np.nan
    last = prices["C"][:frozen].dropna().iloc[-1]
    prices.loc[(frozen <= row) & (row < frozen + 11) & prices["C"].notna(), "C"] = last
    return prices, rng.choice(prices["A"][62:-3].dropna().index)
