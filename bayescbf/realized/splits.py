"""Jumps in a price that look like splits."""

from fractions import Fraction

import numpy as np
import pandas as pd

from bayescbf.realized.sessions import Session

_ALWAYS, _SMALL_SPLITS = np.log(1.45), np.log([5 / 4, 4 / 3])


def _suspect(jumps: np.ndarray) -> np.ndarray:
    """Find the positions of log changes that are huge, or almost those of a small split."""
    at = np.flatnonzero(np.abs(jumps) > _SMALL_SPLITS[0] - 0.01)
    sizes = np.abs(jumps[at])
    return at[(sizes > _ALWAYS) | (np.abs(sizes[:, None] - _SMALL_SPLITS) < 0.01).any(axis=1)]


def _note(asset: str, when: str, jump: float) -> str:
    ratio = Fraction(float(np.exp(abs(jump)))).limit_denominator(4 if abs(jump) < 0.35 else 2)
    terms = (ratio.numerator, ratio.denominator)[:: 1 if jump < 0 else -1]
    return (
        f"The price of {asset} changes by {np.expm1(jump):+.0%} {when}, which looks like a "
        f"{terms[0]}-for-{terms[1]} split, or a bad price. It was counted as a return: give "
        "adjusted prices, or correct it."
    )


def within(session: Session) -> list[str]:
    """Name each asset's first such jump in a day."""
    jumps = np.diff(session.log_prices)
    jumps[session.bounds[1:-1] - 1] = 0.0
    first = {
        int(np.searchsorted(session.bounds, at, "right")) - 1: float(jumps[at])
        for at in _suspect(jumps)[::-1]
    }
    return [
        _note(session.assets[i], f"on {session.date:%Y-%m-%d}", jump)
        for i, jump in sorted(first.items())
    ]


def overnight(gaps: pd.DataFrame) -> list[str]:
    """Name such jumps among those from each close to the next open, by (day, asset)."""
    jumps = gaps.to_numpy().ravel()
    places = [(*divmod(at, gaps.shape[1]), float(jumps[at])) for at in _suspect(jumps).tolist()]
    return [_note(str(gaps.columns[i]), f"into {gaps.index[t]:%Y-%m-%d}", x) for t, i, x in places]
