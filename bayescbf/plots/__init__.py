"""Pictures of data, checks and forecasts. Each function returns its Matplotlib figure."""

from bayescbf.plots.checks import autocorrelation, pit, prior_posterior, tails
from bayescbf.plots.comparisons import (
    eigenvalue_ratios,
    impulse_response,
    loss_differences,
    spillovers,
    value_at_risk,
    weights,
)
from bayescbf.plots.paths import correlations, fan, series, states

__all__ = [
    "autocorrelation",
    "correlations",
    "eigenvalue_ratios",
    "fan",
    "impulse_response",
    "loss_differences",
    "pit",
    "prior_posterior",
    "series",
    "spillovers",
    "states",
    "tails",
    "value_at_risk",
    "weights",
]
