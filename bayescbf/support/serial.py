"""Measures of dependence between the days of a series."""

import numpy as np
import scipy


def autocorrelations(series: np.ndarray, lags: int) -> np.ndarray:
    """Find the sample autocorrelations at lags 1 to `lags`, along the first axis."""
    size = scipy.fft.next_fast_len(len(series) + lags, real=True)
    power = np.abs(scipy.fft.rfft(series - series.mean(axis=0), size, axis=0)) ** 2
    covariances = scipy.fft.irfft(power, size, axis=0)[: lags + 1]
    return np.asarray(covariances[1:] / covariances[0])


def long_run_variance(series: np.ndarray, weights: np.ndarray) -> float:
    """Sum the autocovariances, with these weights on lags 1, 2, and so on."""
    centred = series - series.mean()
    lagged = (w * centred[lag:] @ centred[:-lag] for lag, w in enumerate(weights, 1))
    return float(centred @ centred + 2 * sum(lagged)) / len(series)


def bartlett_weights(lags: int) -> np.ndarray:
    """Give Newey and West's weights, under which a long-run variance is never negative."""
    return 1 - np.arange(1, lags + 1) / (lags + 1)


def inner_products(Z: np.ndarray, lags: int, other: np.ndarray | None = None) -> np.ndarray:
    """Find ⟨Zₜ₋ⱼ, otherₜ⟩ by (day, lag), zero for t < j; `other` defaults to Z."""
    Z, other = (x.reshape(len(x), -1) for x in (Z, Z if other is None else other))
    products = np.zeros((len(Z), lags))
    for lag in range(1, lags + 1):
        products[lag:, lag - 1] = np.einsum("ti,ti->t", Z[:-lag], other[lag:])
    return products


def product_variance(Z: np.ndarray) -> float:
    """Estimate κ = tr(C²), the variance of one inner product, where C = E[vec Z vec Z′].

    The sample value of tr(C²) is too large by about tr(C)²/T, which more than doubles it for thirty
    assets over 315 weeks, so that is taken off. For three assets over 1000 days it is 0.5%.
    """
    days, flat = len(Z), Z.reshape(len(Z), -1)
    gram = (flat @ flat.T if days < flat.shape[1] else flat.T @ flat) / days
    return float(((gram**2).sum() - np.trace(gram) ** 2 / days) * days / (days - 1))
