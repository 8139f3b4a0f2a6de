"""What the model predicts for the observed days: draws, PIT values and daily log densities."""

import numpy as np

from bayescbf.dynamics.parameters import Parameters
from bayescbf.progress import progress
from bayescbf.simulation import draw_paths
from bayescbf.specification import Observations


def one_step_draw(
    observations: Observations, parameters: Parameters, rng: np.random.Generator
) -> np.ndarray:
    """Draw each day afresh, given the observed days before it."""
    Sigma = observations.conditional_mean(parameters)
    roots = observations.model.innovation.draw_roots(parameters.nu, parameters.n, len(Sigma), rng)
    factor = np.linalg.cholesky(Sigma) @ roots.mT
    return np.asarray(factor @ factor.mT)


def replicated_path(
    observations: Observations, parameters: Parameters, rng: np.random.Generator
) -> np.ndarray:
    """Draw a whole new series from the pre-sample values."""
    days = len(observations.values)
    return draw_paths(observations.model, parameters, observations.presample, days, 1, rng).Y[0]


def variance_ratios(Y: np.ndarray, Sigma: np.ndarray, portfolios: np.ndarray) -> np.ndarray:
    """Find w′Yw / w′Σw by (day, portfolio), for the rows w of `portfolios`."""
    forms = (portfolios[:, :, None] * portfolios[:, None, :]).reshape(len(portfolios), -1).T
    return np.asarray((Y.reshape(len(Y), -1) @ forms) / (Sigma.reshape(len(Y), -1) @ forms))


def pit(observations: Observations, draws: Parameters, portfolios: np.ndarray) -> np.ndarray:
    """Find each day's predictive probability of a smaller w′Yw, averaged over the draws."""
    total = np.zeros((len(observations.values), len(portfolios)))
    for draw in draws:
        ratios = variance_ratios(
            observations.values, observations.conditional_mean(draw), portfolios
        )
        total += observations.model.innovation.portfolio_law(draw.nu, draw.n).cdf(ratios)
    return total / len(draws)


def daily_loglik(observations: Observations, draws: Parameters) -> np.ndarray:
    """Find the log density by (draw, day), holding the matrices of one draw at a time."""
    values = np.empty((len(draws), len(observations.values)))
    with progress("Log-likelihood by day", len(draws)) as job:
        for job.done, draw in enumerate(draws):
            values[job.done] = observations.daily_loglik(draw)
    return values
