"""The report's choice of a model and of its intervals, out of sample."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayescbf.dynamics.har import HAR, WINDOWS
from bayescbf.evaluation.backtest import backtest
from bayescbf.evaluation.scorecard import Backtest
from bayescbf.models.average import Average
from bayescbf.models.baselines import EWMA, LedoitWolf, LogHARDRD
from bayescbf.models.conditional import CBF
from bayescbf.models.factor import Factor
from bayescbf.models.log_correlation import LogCorrelation
from bayescbf.models.market import MarketHAR

PAPER, BASELINES = "CBF-HAR", ("log-HAR-DRD", "EWMA", "Ledoit-Wolf")
OF_PANELS: dict[str, Any] = {
    "MarketHAR": MarketHAR(),
    "Ledoit-Wolf": LedoitWolf(),
    "EWMA": EWMA(0.99),
}
CALIBRATED = 0.05  # How far from 90% an interval's coverage may be.
_OWN_LAW_WILL_DO = 0.02
_WINDOWS = {"month": (1, 3, 12), "week": (1, 4, 13, 26)}


def candidates(
    unit: str, window: int, factors: bool, rank: int | None, large: bool
) -> dict[str, Any]:
    """Give the models, with only such averages as leave a window of this length enough days."""
    lengths = [x for x in _WINDOWS.get(unit, (*WINDOWS, 66)) if 2 * x + 10 <= window or x == 1]
    short = tuple(lengths[:3])
    models: dict[str, Any] = {
        PAPER: CBF(HAR(short)),
        "log-correlation": LogCorrelation(tuple(lengths)),
    }
    simple: dict[str, Any] = dict(zip(BASELINES, (LogHARDRD(short), EWMA()), strict=False))
    if factors:
        models = {name: Factor(model, rank) for name, model in models.items()}
    if large:
        simple = {name: Factor(model, rank) for name, model in simple.items()}
    return models | {"their average": Average(dict(models))} | simple


@dataclass(frozen=True)
class Contest:
    """A backtest, and what follows from it.

    Attributes
    ----------
    table
        By model, one step ahead: the ``loss``, the ``log score``, the coverage of its ``own law``
        and of the ``bootstrap``, the better ``method`` of those two and its ``coverage``.
    baseline
        The best of the baselines, if any of them could be scored.
    """

    scores: Backtest
    window: int
    refit_every: int
    loss: str
    table: pd.DataFrame
    chosen: str
    baseline: str | None

    @property
    def calibrated(self) -> bool:
        """Whether the chosen intervals held about as often as they should."""
        return bool(abs(self.table["coverage"][self.chosen] - 0.9) <= CALIBRATED)


def hold_contest(
    Y: Any,
    models: dict[str, Any],
    window: int,
    refit_every: int,
    loss: str,
    horizon: int,
    **options: Any,
) -> Contest:
    """Choose the least loss among the models whose intervals hold; failing any, among all."""
    further = max(1, min(horizon, (len(Y) - window) // 10))
    scores = backtest(Y, models, window, (1, further), refit_every, method="bootstrap", **options)
    means = scores.density.mean("origin").to_pandas()
    own, resampled = means["own_coverage"], means["coverage"]
    by_law = (own - 0.9).abs() <= np.maximum(_OWN_LAW_WILL_DO, (resampled - 0.9).abs())
    table = pd.DataFrame(
        {
            "loss": scores.table(loss)["1-step", loss],
            "log score": means["log_score"],
            "own law": own,
            "bootstrap": resampled,
            "method": by_law.map({True: "simulation", False: "bootstrap"}),
            "coverage": own.where(by_law, resampled),
        }
    ).dropna(subset="loss")
    holding = table[(table["coverage"] - 0.9).abs() <= CALIBRATED]
    chosen = str((holding if len(holding) else table)["loss"].idxmin())
    simple = table["loss"].filter(BASELINES)
    return Contest(
        scores,
        window,
        refit_every,
        loss,
        table,
        chosen,
        str(simple.idxmin()) if len(simple) else None,
    )
