"""What the model predicts for the observed days: draws, PIT values and daily log densities."""

import numpy as np
from scipy.special import logsumexp

from bayescbf.dynamics.parameters import Parameters
from bayescbf.kernels.likelihood import log_density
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
        total += observations.model.innovation.portfolio_cdf(ratios, draw.nu, draw.n)
    return total / len(draws)


def score_next(
    observations: Observations, draws: Parameters, Y: np.ndarray
) -> tuple[float, np.ndarray]:
    """Find the log predictive density of the next day's matrix, and the PIT of its variances."""
    dynamics, innovation = observations.model.dynamics, observations.model.innovation
    densities, ratios = [], []
    for draw in draws:
        Sigma = dynamics.expect(draw, dynamics.final_state(draw, observations.series), 1)
        densities.append(log_density(innovation.kernel, Y[None], Sigma, draw.nu)[0])
        ratios.append(Y.diagonal() / Sigma[0].diagonal())
    below = innovation.portfolio_cdf(np.array(ratios), draws.nu[:, None], draws.n)
    return float(logsumexp(densities) - np.log(len(draws))), below.mean(axis=0)


def daily_loglik(observations: Observations, draws: Parameters) -> np.ndarray:
    """Find the log density by (draw, day), holding the matrices of one draw at a time."""
    values = np.empty((len(draws), len(observations.values)))
    with progress("Log-likelihood by day", len(draws)) as job:
        for job.done, draw in enumerate(draws):
            values[job.done] = observations.daily_loglik(draw)
    return values
