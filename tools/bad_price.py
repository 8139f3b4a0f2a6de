"""What one bad price does to the bootstrap: python tools/bad_price.py FOLDER [STEP].

At every STEP-th origin, one variance 60 days back is multiplied by 1000. FOLDER holds the real
files. Those of the banks have no returns, so theirs are simulated from the matrices.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayescbf as cbf

MODELS = [
    cbf.CBF(cbf.HAR()),
    cbf.CAW(cbf.BEKK()),
    cbf.CBF(cbf.ScoreDriven()),
    cbf.LogCorrelation(),
    cbf.Factor(cbf.CBF(cbf.HAR()), 3),
    cbf.LogHARDRD(),
    cbf.VARHAR(),
    cbf.EWMA(),
    cbf.RandomWalk(),
]
WINDOW, ASSET = 800, 2


def outcome(model, Y, returns, origin, factor):
    """Give whether the asset is inside its intervals at one and ten days, and its value at risk."""
    seen = Y[origin - WINDOW : origin].copy()
    seen[-60, ASSET, ASSET] *= factor
    fit = model.fit(seen, returns=returns[origin - WINDOW : origin])
    forecast = fit.forecast(10, method="bootstrap", draws=1000, random_seed=origin)
    lower, upper = forecast.interval(0.9, "variance").to_numpy()[:, [0, 9], ASSET]
    actual = Y[[origin, origin + 9], ASSET, ASSET]
    risk = forecast.cumulative().value_at_risk(0.05, np.eye(Y.shape[1])[ASSET])[-1]
    return *((lower <= actual) & (actual <= upper)), float(risk)


def main(folder, step=25):
    """Print a table for each data set."""
    warnings.simplefilter("ignore")
    for name in ("dow10", "banks6"):
        Y = cbf.read(Path(folder) / f"{name}-daily.csv").to_numpy()
        noise = np.random.default_rng(0).normal(size=Y.shape[:2])
        returns, rows = np.matvec(np.linalg.cholesky(Y), noise), {}
        if name == "dow10":
            returns = pd.read_csv(Path(folder) / "dow10-returns.csv").iloc[:, 1:11].to_numpy()
        for model in MODELS:
            origins = range(WINDOW + 100, len(Y) - 10, int(step))
            clean, bad = (
                np.array([outcome(model, Y, returns, t, factor) for t in origins])
                for factor in (1, 1000)
            )
            ratios = bad[:, 2] / clean[:, 2]
            rows[model.name] = *bad[:, :2].mean(axis=0), np.median(ratios), np.mean(ratios < 0.9)
        columns = ["inside, 1 day", "10 days", "value at risk / clean", "share below 0.9"]
        print(name, pd.DataFrame(rows, columns).T.round(2).to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
