"""How far a forecast is from what happened."""

from collections.abc import Callable, Mapping

import numpy as np

from bayescbf.data.validation import is_definite

type Loss = Callable[[np.ndarray, np.ndarray], float]  # Of a forecast, and then what happened.

LOSSES = (
    "frobenius",
    "spectral",
    "squared_frobenius",
    "qlike",
    "stein",
    "portfolio_variance",
    "turnover",
)


def measure(
    forecasts: np.ndarray, actual: np.ndarray, user_losses: Mapping[str, Loss] | None = None
) -> dict[str, np.ndarray]:
    """Score a stack of forecasts. What needs an inverse is NaN where a forecast is indefinite.

    Turnover compares successive origins, so the minimum-variance ``weights`` come in its place.
    """
    n = actual.shape[-1]
    stack = actual.shape[:-2]
    forecasts = forecasts.reshape(-1, n, n)
    actual = actual.reshape(-1, n, n)
    errors = forecasts - actual
    definite = is_definite(forecasts)
    squared = (errors**2).sum(axis=(1, 2))
    usable = np.where(definite[:, None, None], forecasts, np.eye(n))
    inverse = np.linalg.inv(usable)
    blank = np.where(definite, 0.0, np.nan)
    weights = inverse.sum(axis=2) / inverse.sum(axis=(1, 2))[:, None] + blank[:, None]
    qlike = np.linalg.slogdet(usable).logabsdet + (inverse * actual).sum(axis=(1, 2)) + blank
    least = np.where(is_definite(actual), np.linalg.slogdet(actual).logabsdet + n, np.nan)
    scores = {
        "frobenius": np.sqrt(squared),
        "spectral": np.abs(np.linalg.eigvalsh(errors)).max(axis=1),
        "squared_frobenius": squared,
        "qlike": qlike,
        "stein": qlike - least,
        "portfolio_variance": np.einsum("hi,hij,hj->h", weights, actual, weights),
        "weights": weights,
    }
    for name, loss in (user_losses or {}).items():
        scores[name] = np.array(
            [float(loss(*pair)) for pair in zip(forecasts.copy(), actual.copy(), strict=True)]
        )
    return {name: values.reshape(*stack, *values.shape[1:]) for name, values in scores.items()}
