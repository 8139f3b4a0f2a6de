"""The kernels' memory layout.

A symmetric matrix is packed as its lower triangle, row by row, and cut into *strips* of eight
entries. A series is an array (strip, day, 8). The recursion walks along a strip with the entries
in the lanes; the density transposes 8 x 8 tiles, so that it has days in the lanes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayescbf.backend.kernels.jit import helper, kernel
from bayescbf.backend.kernels.lanes import LANES, splat, store


class Series(NamedTuple):
    """All that the kernels need of the data, prepared once.

    Attributes
    ----------
    drivers
        Packed averages of past days. Term i of A acts on ``drivers[:, offsets[i] + t]``.
    offsets
        Where each term of A finds its driver for the first day; last, where Y itself starts.
    lags
        The lag of Σ on which each term of B acts.
    initial
        Packed pre-sample Σ, oldest first.
    order
        The assets' positions, in the order in which the distribution takes them.
    logdet
        log|Y| of each day.
    weights
        The factor on each day's log density.
    """

    drivers: np.ndarray
    offsets: np.ndarray
    lags: np.ndarray
    initial: np.ndarray
    order: np.ndarray
    logdet: np.ndarray
    weights: np.ndarray


@helper
def strips(n: int) -> int:
    """Count the strips of an n x n matrix."""
    return (n * (n + 1) // 2 + LANES - 1) // LANES


@kernel
def aligned(size: int) -> np.ndarray:
    """Allocate doubles that start on a cache line, so that no vector straddles two."""
    raw = np.empty(size + LANES)
    skip = (LANES - np.int64(raw.ctypes.data) // 8 % LANES) % LANES
    return raw[skip : skip + size]


@helper
def blank(size: int) -> np.ndarray:
    """Allocate `aligned` zeros, a whole number of vectors of them."""
    space = aligned(size)
    for at in range(0, size, LANES):
        store(space, at, splat(0.0))
    return space


def pack(matrices: np.ndarray) -> np.ndarray:
    """Turn (day, n, n) into (strip, day, 8)."""
    entries = matrices[:, np.tri(matrices.shape[-1], dtype=bool)]
    count = -(-entries.shape[1] // LANES)
    flat = np.zeros((len(matrices), count * LANES))
    flat[:, : entries.shape[1]] = entries
    return np.ascontiguousarray(flat.reshape(len(matrices), count, LANES).swapaxes(0, 1))


def unpack(packed: np.ndarray, n: int) -> np.ndarray:
    """Turn (strip, day, 8) into (day, n, n)."""
    rows, columns = np.indices((n, n))
    high = np.maximum(rows, columns)
    low = np.minimum(rows, columns)
    flat = packed.swapaxes(0, 1).reshape(packed.shape[1], packed.shape[0] * LANES)
    return flat.take(high * (high + 1) // 2 + low, axis=1)


def prepare(
    Y: np.ndarray,
    past_Y: np.ndarray,
    past_Sigma: np.ndarray,
    windows: Sequence[tuple[int, int]],
    lags: Sequence[int],
    extra: np.ndarray | None = None,
) -> Series:
    """Pack the days and average them over each window (nearest lag, farthest lag).

    `extra` holds each day's driver of one more term.
    """
    history = pack(np.concatenate([past_Y, Y]))
    length = history.shape[1]
    # One series of running means for each width; windows of equal width share it.
    widths = sorted({1, *(far - near + 1 for near, far in windows)}, reverse=True)
    first = 0 if extra is None else len(extra)
    shape = (len(history), first + len(widths) * length + LANES, LANES)
    drivers = aligned(int(np.prod(shape))).reshape(shape)
    drivers[:] = 0.0
    starts = {width: first + i * length for i, width in enumerate(widths)}
    for width, start in starts.items():
        means = drivers[:, start : start + length - width + 1]
        for shift in range(width):
            means += history[:, shift : shift + means.shape[1]]
        means /= width
    offsets = [starts[far - near + 1] + len(past_Y) - far for near, far in windows]
    if extra is not None:
        drivers[:, :first] = pack(extra)
        offsets = [*offsets, 0]
    return Series(
        drivers,
        np.array([*offsets, starts[1] + len(past_Y)], dtype=np.int32),
        np.array(lags, dtype=np.int32),
        pack(past_Sigma),
        np.arange(Y.shape[-1], dtype=np.int32),
        np.linalg.slogdet(Y).logabsdet,
        np.ones(len(Y)),
    )
