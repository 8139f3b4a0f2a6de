"""Judge foreign and bond portfolios on the files in BAYESCBF_DATA: python -m tools.desks.

It prints the tables of docs/portfolios.md, out of sample.
"""

import warnings

import numpy as np
import pandas as pd
import xarray as xr

import bayescbf as cbf
from bayescbf.evaluation.scorecard import Backtest
from tools.rank import FOLDER, show

MODEL = cbf.MarketHAR()
WINDOW = 1000


def _backtest(data: xr.DataArray, held: cbf.Portfolio, origins: int) -> Backtest:
    recent = data[-WINDOW - origins :]
    return cbf.backtest(recent, {"": MODEL}, WINDOW, 1, 250, weights=held, levels=0.05)


def _volatilities(data: xr.DataArray, held: cbf.Portfolio, origins: int) -> pd.Series:
    result = MODEL.fit(data[-WINDOW - origins : -origins])
    volatilities = {}
    for day in range(len(data) - origins, len(data)):
        forecast = result.forecast()
        volatilities[forecast.as_of] = forecast.risk(held).volatility
        result = result.update(data[day : day + 1])
    return pd.Series(volatilities)


def _breaches(scores: Backtest) -> pd.DataFrame:
    return scores.risk_table()[["origins", "breach_rate", "kupiec_p"]].droplevel(["level", "model"])


def currencies() -> None:
    """Hold a million dollars of each index whose currency has a rate."""
    returns = pd.read_parquet(FOLDER / "world.parquet").astype(float)
    rates = pd.read_csv(FOLDER / "exchange-rates.csv", index_col=0, parse_dates=True)
    in_dollars = rates.rdiv(rates["EURUSD"], axis=0).rename(columns=lambda pair: pair[3:])
    in_dollars = in_dollars.assign(EUR=rates["EURUSD"]).reindex(returns.index, method="ffill")
    currency = pd.read_csv(FOLDER / "world-labels.csv", index_col=0)["currency"]
    currency = currency[currency.isin(in_dollars.columns)]
    prices = 100 * np.exp(returns[currency.index].cumsum() / 100)
    converted = prices * in_dollars[currency].to_numpy()
    lines = pd.DataFrame({"value USD": 1e6, "currency": currency})
    held = cbf.Portfolio(lines, base="USD")
    data = cbf.panel([prices, rates[: prices.index[-1]]])
    plain = cbf.Portfolio(lines["value USD"])
    ratios = _volatilities(data, held, 250) / _volatilities(cbf.panel(converted), plain, 250)
    print(f"The volatility over that of converted indices: {ratios.mean():.3f} on average\n")
    tables = {f"last {days}": _backtest(data, held, days).risk_table() for days in (250, 1000)}
    show(
        "Days", pd.concat(tables)[["origins", "breach_rate", "kupiec_p"]].droplevel([1, 2]).round(3)
    )


def yields() -> None:
    """Hold a steepener, and a bond fund less its regression on three yields before the test."""
    data = cbf.panel(
        [FOLDER / "funds.parquet", FOLDER / "yields.csv"], differences=_yields(), calendar="SPY"
    )
    dates = data.sel(asset="DGS10").dropna("time").indexes["time"]
    data = data.sel(time=slice(dates[0], dates[-1]))
    changes = data[:-1000, 0].to_pandas()[["IEF", "DGS2", "DGS5", "DGS10"]].dropna()
    slopes = np.linalg.lstsq(changes.iloc[:, 1:], changes["IEF"] / 100 * 1e7)[0]
    books = {
        "2s10s steepener": {"DGS2": -1e6, "DGS10": 1e6},
        "IEF, hedged with yields": {
            "IEF": 1e7,
            **dict(zip(changes.columns[1:], -slopes, strict=True)),
        },
    }
    held = cbf.Portfolio(books)
    show("Portfolio", _breaches(_backtest(data, held, 1000)).round(3))
    in_basis_points = data.copy()
    in_basis_points.loc[..., "DGS10"] *= 100
    table = pd.DataFrame(books | {"stocks": {"SPY": 1e7, "QQQ": -5e6}}).fillna(0)
    smaller = table.div(np.where(table.index == "DGS10", 100, 1), axis=0)
    first, second = (
        MODEL.fit(x).forecast(10, random_seed=0).risk(w, days=10).to_frame().iloc[:, :3]
        for x, w in ((data, table), (in_basis_points, smaller))
    )
    print(
        f"Basis points change a figure by at most {(second / first - 1).abs().max(axis=None):.1e}"
    )


def _yields() -> list[str]:
    return list(pd.read_csv(FOLDER / "yields.csv", index_col=0, nrows=1))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    currencies()
    yields()
