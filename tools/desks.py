"""Judge a desk's portfolios on the files in BAYESCBF_DATA: python -m tools.desks [PART ...].

It prints the tables of docs/results.md, out of sample. The parts are mixed, currencies and yields.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import xarray as xr

import bayescbf as cbf
from bayescbf.evaluation.scorecard import Backtest
from tools.rank import FOLDER, show, spelt
from tools.tails import load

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


def _hedged(past: pd.DataFrame, held: pd.Series, hedges: list[str]) -> pd.Series:
    """Add the positions in `hedges` that left the least variance in the past."""
    slopes = np.linalg.lstsq(past[hedges], past[held.index] @ held)[0]
    return pd.concat([held, pd.Series(-slopes, hedges)])


def mixed() -> None:
    """Hold stocks, credit, foreign stocks and gold, each with its hedge, for the last 1000 days."""
    data = load("mixed")[-WINDOW - 1000 :]
    past = data[:WINDOW, 0].to_pandas().dropna()
    sleeves = [
        (pd.Series(1e5, past.columns[:100]), ["SPY"]),
        (pd.Series({"LQD": 5e6, "HYG": 2e6}), ["IEF", "TLT"]),
        (pd.Series({"EZU": 2e6, "EWJ": 2e6}), ["FXE", "FXY", "IVV"]),
        (pd.Series({"GLD": 2e6}), ["IAU"]),
    ]
    held = cbf.Portfolio(pd.concat([_hedged(past, *sleeve) for sleeve in sleeves]))
    models = {"MarketHAR": MODEL} | {f"EWMA({x})": cbf.EWMA(x) for x in (0.94, 0.97, 0.99)}
    options = {"weights": held, "levels": (0.01, 0.05), "random_seed": 0, "workers": 1}
    scores = cbf.backtest(data, models, WINDOW, (1, 10), 250, **options)
    print(f"{scores.risk['origin'][0].dt.date.item()} to {data['time'][-1].dt.date.item()}")
    for days in (1, 10):
        table = scores.risk_table(days)
        columns = {}
        for level in options["levels"]:
            rows = table.loc[level]
            losses = rows["quantile_loss"]
            columns[f"{level:.0%} breached"] = spelt(rows["breach_rate"], ".1%")
            columns[f"Kupiec's p, {level:.0%}"] = spelt(rows["kupiec_p"], ".2f")
            columns[f"Quantile loss, {level:.0%}"] = spelt(losses / losses["MarketHAR"], ".2f")
        show(f"Model, {days} day(s)", pd.DataFrame(columns))
    print(scores.diebold_mariano("quantile_loss").round(3), end="\n\n")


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
    portfolios = {
        "2s10s steepener": {"DGS2": -1e6, "DGS10": 1e6},
        "IEF, hedged with yields": {
            "IEF": 1e7,
            **dict(zip(changes.columns[1:], -slopes, strict=True)),
        },
    }
    held = cbf.Portfolio(portfolios)
    show("Portfolio", _breaches(_backtest(data, held, 1000)).round(3))
    in_basis_points = data.copy()
    in_basis_points.loc[..., "DGS10"] *= 100
    table = pd.DataFrame(portfolios | {"stocks": {"SPY": 1e7, "QQQ": -5e6}}).fillna(0)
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
    parts = {part.__name__: part for part in (mixed, currencies, yields)}
    for name in sys.argv[1:] or parts:
        parts[name]()
