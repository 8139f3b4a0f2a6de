"""Refresh times: the moments by which every asset has traded again."""

import numpy as np

from bayescbf.backend.kernels.jit import kernel


@kernel
def refresh_positions(times: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Find each asset's last trade at each refresh time, as positions in `times`.

    Asset i's increasing time stamps are ``times[starts[i]:stops[i]]``.
    """
    n = len(starts)
    most = len(times)
    for i in range(n):
        most = min(most, stops[i] - starts[i])
    positions = np.empty((most, n), np.int64)
    ahead = starts.copy()
    for count in range(most):
        moment = times[ahead[0]] if ahead[0] < stops[0] else 0
        for i in range(n):
            if ahead[i] == stops[i]:
                return positions[:count]
            moment = max(moment, times[ahead[i]])
        for i in range(n):
            while ahead[i] < stops[i] and times[ahead[i]] <= moment:
                ahead[i] += 1
            positions[count, i] = ahead[i] - 1
    return positions
