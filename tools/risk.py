"""Judge the risk of portfolios on the files in BAYESCBF_DATA: python -m tools.risk [PART ...].

It prints the tables of docs/results.md. The parts are volatilities, bounds and optimisers.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import bayescbf as cbf
from tools.rank import FOLDER, OURS, PAPER, show, spelt, ten_stocks
from tools.universes import load


def volatilities() -> None:
    """Divide close-to-close returns by their forecast volatility, and give the root mean square."""
    (Y, R), nse = ten_stocks(), cbf.panel(FOLDER / "nse-15min.npz", "returns")
    daily = nse.sum("interval", min_count=1).to_pandas()
    bars = nse[:, 1:].fillna(0).to_numpy()
    matrices = np.where(np.isnan(daily.to_numpy())[:, None], np.nan, bars.mT @ bars)
    matrices = cbf.read(
        np.where(np.isnan(matrices.mT), np.nan, matrices), assets=list(daily), strict=False
    ).assign_coords(time=daily.index)
    cases = {
        "dow10: CBF-HAR": (PAPER, Y, R, 800),
        "dow10: log-correlation": (OURS, Y, R, 800),
        "dow10: MarketHAR": (cbf.MarketHAR(), Y, R, 800),
        "nse-15min, a panel with overnight returns: MarketHAR": (cbf.MarketHAR(), nse, daily, 274),
        "nse-15min, matrices without them: MarketHAR": (cbf.MarketHAR(), matrices, daily, 274),
    }
    rows = {}
    for name, (model, data, returns, window) in cases.items():
        given, squares = {} if data is nse else {"returns": returns}, []
        for t in range(window, len(data) - 9):
            if (t - window) % 100 == 0:
                result = model.fit(data[t - window : t], **given)
            else:
                result = result.update(data[t - 1 : t], **given)
            forecast, row = result.forecast(10), {}
            matrices_by_kind = {(h, ""): forecast.return_covariance(h) for h in (1, 10)}
            for (h, kind), C in (
                matrices_by_kind | {(1, ", by matrix()"): forecast.matrix()}
            ).items():
                gains = returns[t : t + h][C.columns].sum().to_numpy()
                portfolios = {
                    "equal": np.ones(len(C)),
                    "least": np.linalg.solve(C, np.ones(len(C))),
                }
                row |= {
                    f"{k}, {h}{kind}": (w @ gains) ** 2 / (w @ C @ w) for k, w in portfolios.items()
                }
            squares.append(row)
        rows[name] = spelt(pd.DataFrame(squares).mean() ** 0.5, ".2f")
    show("Data: model", pd.DataFrame(rows).T)


def bounds() -> None:
    """Count the breaches of 5% bounds, over one day and over ten."""
    (Y, R), rows = ten_stocks(), {}
    cases = {
        "dow10: CBF-HAR": (PAPER, Y, 500, {"returns": R}),
        "sp500, 50: MarketHAR": (cbf.MarketHAR(), load("sp500", 50), 1000, {}),
        "crypto-hourly, 40: MarketHAR": (cbf.MarketHAR(), load("crypto-hourly")[..., :40], 400, {}),
    }
    for name, (model, data, window, given) in cases.items():
        n = data.shape[-1]
        kinds = {"equal": [np.ones(n)], "short": [-np.ones(n)], "one asset": np.eye(n)[:10]}
        kinds["long-short"] = [np.random.default_rng(i).permutation(n) % 2 - 0.5 for i in range(5)]
        row = {}
        for kind, portfolios in kinds.items():
            options = {"levels": 0.05, "progressbar": False, "workers": 1, **given}
            runs = [
                cbf.backtest(data, {"": model}, window, (1, 10), 200, weights=w, **options)
                for w in portfolios
            ]
            for days in (1, 10):
                rates = [run.risk_table(days)["breach_rate"].item() for run in runs]
                row[f"{kind}, {days}"] = f"{np.mean(rates):.1%}"
        rows[name] = row
    show("Data: model", pd.DataFrame(rows).T)


def optimisers() -> None:
    """Run skfolio's walk-forward on 200 stocks, with our estimator and with its Ledoit-Wolf."""
    from skfolio.model_selection import WalkForward, cross_val_predict
    from skfolio.moments import EquilibriumMu, LedoitWolf
    from skfolio.optimization import MeanRisk, ObjectiveFunction
    from skfolio.prior import EmpiricalPrior

    returns, rows = np.expm1(load("sp500", 200)[:, 0].to_pandas() / 100), {}
    estimators = {
        "CovarianceEstimator(days=21)": (cbf.CovarianceEstimator(days=21), 1300),
        "skfolio's LedoitWolf, 500 days": (LedoitWolf(), 500),
        "skfolio's LedoitWolf, 1300 days": (LedoitWolf(), 1300),
    }
    for name, (estimator, window) in estimators.items():
        row = {}
        for label, cost in (("no cost", 0.0), ("10 bp", 0.001 / 21)):
            model = MeanRisk(
                ObjectiveFunction.MAXIMIZE_UTILITY,
                risk_aversion=10,
                prior_estimator=EmpiricalPrior(EquilibriumMu(risk_aversion=0), estimator),
                max_weights=0.05,
                transaction_costs=cost,
                previous_weights=np.full(200, 1 / 200),
            )
            walk = WalkForward(test_size=21, train_size=window)
            run = cross_val_predict(model, returns[1300 - window :], cv=walk)
            turnover = np.abs(np.diff([month.weights for month in run], axis=0)).sum(axis=1).mean()
            row[f"Risk, {label}"] = f"{run.annualized_standard_deviation:.2%}"
            row[f"Turnover, {label}"] = f"{turnover:.2f}"
        rows[name] = row
    show("Estimator", pd.DataFrame(rows).T)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cbf.DataWarning)
    warnings.simplefilter("ignore", cbf.ModelWarning)
    for part in sys.argv[1:] or ["volatilities", "bounds", "optimisers"]:
        {study.__name__: study for study in (volatilities, bounds, optimisers)}[part]()
