"""How far a forecast is from what happened."""

import numpy as np

from bayescbf.data.validation import is_definite

LOSSES = ("frobenius", "spectral", "squared_frobenius", "qlike", "portfolio_variance", "turnover")


def measure(forecasts: np.ndarray, actual: np.ndarray) -> dict[str, np.ndarray]:
    """Score a stack of forecasts. What needs an inverse is NaN where a forecast is indefinite.

    Turnover compares successive origins, so the minimum-variance ``weights`` come in its place.
    """
    n, stack = actual.shape[-1], actual.shape[:-2]
    forecasts, actual = forecasts.reshape(-1, n, n), actual.reshape(-1, n, n)
    errors, definite = forecasts - actual, is_definite(forecasts)
    squared = (errors**2).sum(axis=(1, 2))
    usable = np.where(definite[:, None, None], forecasts, np.eye(n))
    inverse, blank = np.linalg.inv(usable), np.where(definite, 0.0, np.nan)
    weights = inverse.sum(axis=2) / inverse.sum(axis=(1, 2))[:, None] + blank[:, None]
    scores = {
        "frobenius": np.sqrt(squared),
        "spectral": np.abs(np.linalg.eigvalsh(errors)).max(axis=1),
        "squared_frobenius": squared,
        "qlike": np.linalg.slogdet(usable).logabsdet + (inverse * actual).sum(axis=(1, 2)) + blank,
        "portfolio_variance": np.einsum("hi,hij,hj->h", weights, actual, weights),
        "weights": weights,
    }
    return {name: values.reshape(*stack, *values.shape[1:]) for name, values in scores.items()}
