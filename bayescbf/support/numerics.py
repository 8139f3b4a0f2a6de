"""Small numerical tools: seeds, batches, symmetric matrices, weighted draws and serial tests."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from typing import Self

import numpy as np
import scipy

from bayescbf.support.errors import InputError

type Seed = int | np.random.Generator | np.random.SeedSequence | None
_NUMBERS_AT_ONCE = 2**22
_SINGULAR = 1e-8  # The least eigenvalue of a Hessian, scaled to a unit diagonal.


def generator(seed: Seed) -> np.random.Generator:
    """Make a random generator, or explain what a seed is."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"random_seed must be a non-negative integer, not {seed!r}.") from None


def batches(count: int, size: int) -> Iterator[slice]:
    """Cut `count` items of `size` numbers each into runs that take some tens of megabytes."""
    step = max(1, _NUMBERS_AT_ONCE // max(1, size))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


@dataclass(frozen=True)
class Batched:
    """Arrays with the same leading dimensions, such as draws. The last has one axis of its own."""

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """The arrays, in the order of the fields."""
        return tuple(vars(self).values())

    @property
    def leading(self) -> tuple[int, ...]:
        """The shape that they share."""
        return self.arrays[-1].shape[:-1]

    def __getitem__(self, index: int | np.integer | slice | np.ndarray | tuple[int, ...]) -> Self:
        return type(self)(*(np.ascontiguousarray(array[index]) for array in self.arrays))

    def __len__(self) -> int:
        return self.leading[0]

    def __iter__(self) -> Iterator[Self]:
        return (self[draw] for draw in range(len(self)))

    def flattened(self) -> Self:
        """Merge the leading dimensions into one, or add one."""
        count = prod(self.leading)
        axes = len(self.leading)
        return type(self)(*(array.reshape(count, *array.shape[axes:]) for array in self.arrays))

    def thinned(self, count: int) -> Self:
        """Keep at most this many draws, evenly spaced."""
        return self[np.linspace(0, len(self) - 1, min(count, len(self))).round().astype(int)]


def with_eigenvalues(vectors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Put matrices together from their eigenvectors and eigenvalues."""
    return np.asarray(vectors * values[..., None, :] @ vectors.mT)


def power(matrices: np.ndarray, exponent: float) -> np.ndarray:
    """Raise positive definite matrices to a power, such as 1/2 for the symmetric root."""
    values, vectors = np.linalg.eigh(matrices)
    return with_eigenvalues(vectors, values**exponent)


def inverse_root(hessian: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give R with R′R the inverse over the free parameters; mark those that it cannot separate."""
    block = hessian[np.ix_(free, free)]
    scale = np.sqrt(np.abs(block.diagonal()) + np.finfo(float).tiny)
    values, vectors = np.linalg.eigh(block / scale / scale[:, None])
    kept = values > _SINGULAR
    tangled = np.zeros(len(hessian), dtype=bool)
    root = np.zeros((kept.sum(), len(hessian)))
    root[:, free] = (vectors[:, kept] / np.sqrt(values[kept])).T / scale
    tangled[free] = (vectors[:, ~kept] ** 2).sum(axis=1) > 1e-3
    return root, tangled


def quantiles(values: np.ndarray, levels: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Find quantiles along the first axis, by level.

    Weighted draws are few, so they take the positions that equal weights would give as i/(N + 1).
    A new draw then falls below the quantile at the stated rate.
    """
    if weights is None and values.ndim == 1:  # NumPy's own takes ten times as long as the sort.
        return np.interp(levels * (len(values) - 1), np.arange(len(values)), np.sort(values))
    if weights is None:
        return np.quantile(np.ascontiguousarray(np.moveaxis(values, 0, -1)), levels, axis=-1)
    if values.ndim > 1:
        return np.apply_along_axis(quantiles, 0, values, levels, weights)
    order = values.argsort()
    sorted_weights = weights.take(order)
    one = weights @ weights
    return np.interp(
        levels,
        (sorted_weights.cumsum() - (sorted_weights - one) / 2) / (1 + one),
        values.take(order),
    )


def ranks(values: np.ndarray, actual: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Give the level at which each column's weighted `quantiles` reach a number, with no sort."""
    gaps = np.subtract(values.T, actual[:, None], order="C")
    below = gaps < 0
    one = weights @ weights
    each = np.arange(len(actual))
    nearness = 1 / (gaps + 1e-300)  # Its extremes are the neighbours below and above.
    low = nearness.argmin(1)
    high = nearness.argmax(1)
    share = gaps[each, low] / (gaps[each, low] - gaps[each, high] - 1e-300)
    inner = below @ weights + (share * (weights[low] + weights[high]) - weights[low]) / 2
    return np.where(below.all(1), 1, np.where(below.any(1), (inner + one / 2) / (1 + one), 0))


def tail_risk(returns: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Find the value at risk and the expected shortfall, each by level, with losses positive."""
    ranked = np.sort(returns)
    bounds = np.interp(levels * (len(returns) - 1), np.arange(len(returns)), ranked)
    worst = ranked[: int(levels.max() * len(returns)) + 1]
    beyond = np.maximum(bounds[:, None] - worst, 0).sum(axis=1) / len(returns)
    return np.array([-bounds, beyond / levels - bounds])


def tail_masses(returns: np.ndarray, level: float, count: int | None = None) -> np.ndarray:
    """Give the weights on the draws under which their mean is minus the expected shortfall.

    They may be only the worst of `count`.
    """
    count = count or len(returns)
    share, below = np.modf(level * (count - 1))
    ranks = np.minimum([int(below), int(below) + 1], len(returns) - 1)
    order = np.argpartition(returns, ranks)
    masses = np.zeros(len(returns))
    masses[order[: ranks[0] + 1]] = 1 / (count * level)
    np.add.at(masses, order[ranks], (1 - masses.sum()) * np.array([1 - share, share]))
    return masses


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
    days = len(Z)
    flat = Z.reshape(len(Z), -1)
    gram = (flat @ flat.T if days < flat.shape[1] else flat.T @ flat) / days
    return float(((gram**2).sum() - np.trace(gram) ** 2 / days) * days / (days - 1))
