"""The test of equal predictive accuracy."""

import numpy as np
import scipy

from bayescbf.support.errors import InputError
from bayescbf.support.serial import bartlett_weights, long_run_variance


def diebold_mariano(differences: np.ndarray, horizon: int) -> tuple[float, float]:
    """Give the statistic and its two-sided p-value, for a series of differences in loss.

    The variance gives full weight to the lags below the horizon, over which forecasts overlap, and
    tapers over a further T^(1/4). The statistic has the correction of Harvey, Leybourne and Newbold
    (1997) and is compared with Student's t.
    """
    count = len(differences)
    if count < 2 * horizon + 4:
        raise InputError(f"{count} origins are too few to test at horizon {horizon}. Use more.")
    if np.ptp(differences) == 0:
        return (0.0, 1.0) if differences[0] == 0 else (np.sign(differences[0]) * np.inf, 0.0)
    weights = np.concatenate([np.ones(horizon - 1), bartlett_weights(int(count**0.25))])
    if (variance := long_run_variance(differences, weights)) <= 0:
        variance = long_run_variance(differences, bartlett_weights(len(weights)))
    correction = (count + 1 - 2 * horizon + horizon * (horizon - 1) / count) / count
    statistic = float(differences.mean() * np.sqrt(correction * count / variance))
    return statistic, float(2 * scipy.special.stdtr(count - 1, -abs(statistic)))
