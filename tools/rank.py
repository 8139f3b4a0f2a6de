"""Rank every family on the real files in BAYESCBF_DATA: python -m tools.rank [risk].

It prints the tables of docs/results.md.
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import bayescbf as cbf
from models.fractional import FractionalCBF
from models.heavy import HEAVY
from models.joint import JointHEAVY
from models.regimes import TwoRegimeCBF

FOLDER = Path(os.environ.get("BAYESCBF_DATA", ""))
FILES = {"dow10-daily": (800, 100), "banks6-daily": (800, 100), "dow30-weekly": (150, 25)}
PAPER, OURS = cbf.CBF(cbf.HAR()), cbf.LogCorrelation()
MODELS = {
    "CBF-HAR": PAPER,
    "CBF-BEKK": cbf.CBF(cbf.BEKK()),
    "CAW-HAR": cbf.CAW(cbf.HAR()),
    "CBF, score-driven": cbf.CBF(cbf.ScoreDriven()),
    **{
        f"{law} HAR": cbf.CBF(cbf.HAR(), law=law.lower())
        for law in ("t-Wishart", "t-Riesz", "F-Riesz")
    },
    "fractional CBF": FractionalCBF(),
    "3-factor CBF-HAR": cbf.Factor(PAPER, 3),
    "log-correlation": OURS,
    "MarketHAR": cbf.MarketHAR(),
    "average of two": cbf.Average([PAPER, OURS]),
    "average of three": cbf.Average([PAPER, OURS, cbf.MarketHAR()]),
    "the three, stacked": cbf.Average([PAPER, OURS, cbf.MarketHAR()], "stacking"),
    "log-HAR-DRD": cbf.LogHARDRD(),
    "EWMA": cbf.EWMA(),
}


def show(title: str, table: pd.DataFrame) -> None:
    """Print a table of text as Markdown."""
    rows = [[title, *table], ["---"] * (1 + table.shape[1]), *table.reset_index().to_numpy()]
    print("\n".join(f"| {' | '.join(map(str, row))} |" for row in rows), end="\n\n", flush=True)


def spelt(values: pd.Series, pattern: str) -> pd.Series:
    """Write numbers in one format, and leave the missing ones empty."""
    return values.map(lambda x: "" if np.isnan(x) else format(x, pattern))


def ten_stocks() -> tuple[xr.DataArray, pd.DataFrame]:
    """Read their matrices and their close-to-close returns."""
    Y = cbf.read(FOLDER / "dow10-daily.csv")
    values = pd.read_csv(FOLDER / "dow10-returns.csv", index_col=0).to_numpy()[:, :10]
    return Y, pd.DataFrame(values, Y.indexes["time"], Y.indexes["asset"])


def rank() -> None:
    """Score all the models at 1, 5 and 10 steps."""
    points, densities = [], []
    for name, (window, refit) in FILES.items():
        Y, options = cbf.read(FOLDER / f"{name}.csv"), {"method": "bootstrap", "random_seed": 0}
        run = cbf.backtest(Y, MODELS, window, (1, 5, 10), refit, scores="crps", **options)
        table = run.table(["stein", "frobenius", "crps"])
        means, ratios = run.density.mean("origin").to_pandas(), table / table.loc["log-HAR-DRD"]
        order = ratios.xs("stein", axis=1, level=1).mean(axis=1).sort_values().index
        cells = {
            f"{loss.capitalize()}, {h}": spelt(ratios[f"{h}-step", loss], ".3f")
            for loss in ("stein", "frobenius")
            for h in (1, 10)
        }
        for h in (1, 10):
            kept = run.confidence_set("stein", h, random_seed=0)["included"]
            cells[f"Stein, {h}"] += kept.map({True: "*", False: ""})
        others = {
            "Log score": spelt(means["log_score"] - means["log_score"]["CBF-HAR"], "+.1f"),
            "Own": spelt(means["own_coverage"], ".1%"),
            **{f"Bootstrap, {h}": spelt(table[f"{h}-step", "coverage"], ".1%") for h in (1, 10)},
            **{f"CRPS, {h}": spelt(ratios[f"{h}-step", "crps"], ".3f") for h in (1, 10)},
        }
        for parts, columns in ((points, cells), (densities, others)):
            parts += [
                pd.DataFrame("", [f"**{name}**"], list(columns)),
                pd.DataFrame(columns).loc[order],
            ]
    show("Model", pd.concat(points))
    show("Model", pd.concat(densities))


def risk() -> None:
    """Judge the value at risk of ten stocks, and what their returns add."""
    Y, R = ten_stocks()
    models = {k: MODELS[k] for k in ("CBF-HAR", "log-correlation", "average of two", "log-HAR-DRD")}
    models |= {"asymmetric CBF-HAR": cbf.CBF(cbf.HAR(asymmetric=True))}
    models |= {"CBF-BEKK": MODELS["CBF-BEKK"], "HEAVY": HEAVY()}
    models |= {"joint HEAVY": JointHEAVY(), "two-regime CBF": TwoRegimeCBF()}
    models |= {"log-correlation, leverage": cbf.LogCorrelation(leverage=True)}

    def of_variances(forecast: np.ndarray, actual: np.ndarray) -> float:
        ratios = actual.diagonal() / forecast.diagonal()
        return np.mean(ratios - np.log(ratios) - 1)

    run = cbf.backtest(Y, models, 800, 1, 100, returns=R, losses={"variances": of_variances})
    table, qlike = run.risk_table(), run.table("variances")["1-step", "variances"]
    columns = {f"{x:.0%} breached": spelt(table["breach_rate"][x], ".1%") for x in (0.01, 0.05)}
    columns["Christoffersen p, 1%"] = spelt(table["christoffersen_p"][0.01], ".2f")
    columns["Joint loss, 1%"] = spelt(table["fz_loss"][0.01], ".3f")
    scores, stein = (
        run.density["log_score"].mean("origin").to_series(),
        run.table("stein")["1-step", "stein"],
    )
    is_ranked = scores.index.isin(MODELS)  # Those have both figures in the tables of `rank`.
    columns["Log score"] = spelt((scores - scores["CBF-HAR"]).mask(is_ranked), "+.1f")
    columns["Stein"] = spelt((stein / stein["log-HAR-DRD"]).mask(stein.index.isin(MODELS)), ".3f")
    columns["QLIKE of variances"] = spelt(qlike / qlike["log-correlation"], ".3f")
    show("Model", pd.DataFrame(columns).loc[list(models)])


if __name__ == "__main__":
    warnings.simplefilter("ignore", cbf.DataWarning)
    warnings.simplefilter("ignore", cbf.ModelWarning)
    risk() if sys.argv[1:] == ["risk"] else rank()
