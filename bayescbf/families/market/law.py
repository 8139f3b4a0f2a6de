"""MarketHAR's law of the returns, and its predictive checks."""

from collections.abc import Iterator

import numpy as np
import scipy

from bayescbf.families.contract.filters import CheckStatistics, Rng
from bayescbf.families.contract.mixture import normal_scores
from bayescbf.families.market.variances import FLOOR
from bayescbf.families.universe.ratio_law import TAILS, RatioLaw


def log_student(
    n: np.ndarray | int, distance: np.ndarray | float, nu: np.ndarray | float
) -> np.ndarray:
    """Give the log density of Student's t with the covariance I, at a squared distance."""
    gammas = scipy.special.gammaln((nu + n) / 2) - scipy.special.gammaln(nu / 2)
    return np.asarray(
        gammas - n / 2 * np.log(np.pi * (nu - 2)) - (nu + n) / 2 * np.log1p(distance / (nu - 2))
    )


def student_tail(distances: tuple[tuple[int, float], ...]) -> float:
    """Find the likeliest ν for past days' counts of assets and squared distances."""
    if not distances:
        return 6.0
    counts, squares = np.transpose(distances)
    return float(TAILS[log_student(counts, squares, TAILS[:, None]).sum(axis=1).argmax()])


def statistics(
    law: RatioLaw, means: np.ndarray, ratios: np.ndarray, of_portfolio: np.ndarray
) -> CheckStatistics:
    """Measure variances, given as ratios to their means, beside a portfolio's transform."""
    pit, ratios = law.pit(ratios), ratios.clip(FLOOR)
    extremes = np.column_stack([ratios.min(axis=1), ratios.max(axis=1)])
    return CheckStatistics(
        means * ratios, ratios, np.column_stack([pit, of_portfolio]), extremes, pit - 0.5
    )


def replications(
    law: RatioLaw, means: np.ndarray, pit: np.ndarray, count: int, rng: Rng
) -> Iterator[CheckStatistics]:
    """Draw each day afresh about its mean, under a normal copula like the data's."""
    for z in normal_scores(pit, len(means), count, rng):
        yield statistics(law, means, law.at_scores(z[:, :-1]), scipy.special.ndtr(z[:, -1]))
