"""The roles of columns that have no header, from how their values behave."""

from itertools import pairwise

import numpy as np
import pandas as pd

from bayescbf.support.errors import InputError

_NEARLY_ALL = 0.98
_WIDEST = 20  # Of a bar, in mean moves of its close.


def _changes(values: pd.Series, same: np.ndarray) -> np.ndarray:
    return np.diff(np.log(values.where(values > 0)))[same]


def _moves(values: pd.Series, same: np.ndarray) -> np.ndarray:
    return np.abs(_changes(values, same))


def is_price(values: pd.Series, same: np.ndarray) -> bool:
    """Tell a series that wanders in small steps from a size, a code or a count."""
    moves = _moves(values, same)
    steps = np.diff(values)[same]
    counts = (
        (values % 1 == 0).all() and len(steps) > 10 and ((steps >= 0).all() or (steps <= 0).all())
    )
    return bool(np.mean(moves < 0.15) > 0.9 and moves.any() and not counts) if len(moves) else False


def _bar(four: pd.DataFrame, same: np.ndarray) -> tuple[float, dict[int, str]] | None:
    """Find low ≤ open, close ≤ high, and how far an open lies from the last close.

    The open is the one that lies nearer. Four assets may keep their order too, but then they lie
    far apart for how little they move.
    """
    high, low = (four.eq(x, axis=0).mean() for x in (four.max(axis=1), four.min(axis=1)))
    logs = np.log(four.where(four > 0))
    for top in four.columns[high > _NEARLY_ALL]:
        for bottom in four.columns[low > _NEARLY_ALL].drop(top, errors="ignore"):
            first, last = four.columns.drop([top, bottom])
            gap = logs[first] - logs[last]
            span = (logs[top] - logs[bottom]).mean()
            moves = np.nanmean(_moves(four[last], same)) if same.any() else span
            if gap.min() <= 0 <= gap.max() and span < min(0.2, _WIDEST * moves):
                a, b = (logs[x].to_numpy() for x in (first, last))
                ahead, back = (np.nansum(np.abs(x[1:] - y[:-1])[same]) for x, y in ((a, b), (b, a)))
                if ahead > 1.2 * back:
                    first, last, ahead = last, first, back
                return ahead, {first: "open", top: "high", bottom: "low", last: "close"}
    return None


def find_bar(numbers: pd.DataFrame, same: np.ndarray) -> dict[int, str]:
    """Find four neighbours that make a bar, and any close that differs by a factor in steps."""
    prices = [i for i in numbers if is_price(numbers[i], same) or not same.any()]
    bars = (_bar(numbers[prices[at : at + 4]], same) for at in range(len(prices) - 3))
    roles = min(filter(None, bars), key=lambda bar: bar[0], default=(0, {}))[1]
    if not roles:
        return {}
    return roles | find_adjusted(
        numbers[[i for i in prices if i not in roles]], numbers[list(roles)[-1]], same
    )


def find_adjusted(numbers: pd.DataFrame, close: pd.Series, same: np.ndarray) -> dict[int, str]:
    """Find a column that is the close times a factor, which moves in steps from or to one.

    The large steps must take jumps out of the close, and the small ones add dividends to it.
    """
    for i in numbers if same.any() else ():
        factor = numbers[i] / close
        steps = _changes(factor, same)
        moves = _changes(close, same)
        near = factor.min() + 0.002 < factor.max() < 1.001 or (
            factor.max() > 1.002 and abs(factor.dropna().iloc[[0, -1]] - 1).min() < 0.001
        )
        gains = np.where(abs(steps) > 0.15, abs(moves) - abs(moves + steps), steps)
        stepwise = near and np.nanmedian(abs(steps)) < 0.05 * np.nanmedian(abs(moves))
        if stepwise and (factor > 0.001).mean() > 0.9 and np.nansum(gains) > 0:
            return {i: "adjusted"}
    return {}


def no_assets(numbers: pd.DataFrame, same: np.ndarray) -> list[int]:
    """Find columns beside prices that jump as sizes do, or are the zero open of a bar."""
    prices = [i for i in numbers if is_price(numbers[i], same)]
    if not prices or same.sum() < 10 or (numbers < 0).mean().max() > 0.2:
        return []
    moves = pd.Series({i: pd.Series(_moves(numbers[i], same)).median() for i in numbers})
    zeros = [i for i in numbers if (numbers[i] == 0).all()]
    spread = numbers[prices[:3]].max(axis=1) / numbers[prices[:3]].min(axis=1)
    bar = len(prices) > 2 and spread.median() < np.exp(3 * moves[prices].median())
    return [*moves.index[moves > max(0.2, 10 * moves[prices].median())], *zeros * bool(bar)]


def _quote(two: pd.DataFrame) -> dict[int, str] | None:
    """Find bid ≤ ask, with a spread that is small and far steadier than the price."""
    bid, ask = two.median().sort_values(kind="stable").index
    spread = np.log(two[ask] / two[bid])
    if (spread >= 0).mean() < _NEARLY_ALL or spread.median() > 0.03:
        return None
    if spread.median() < 0.01 and spread.std() < np.log(two[bid]).std() / 2:
        return {bid: "bid", ask: "ask"}
    raise InputError(
        f"It has no header, and columns {bid + 1} and {ask + 1} may be one asset's bid and ask, or "
        f"two assets. Give columns={{'bid': {bid + 1}, 'ask': {ask + 1}}} or "
        f"columns={{'asset': [{bid + 1}, {ask + 1}]}}."
    )


def by_values(numbers: pd.DataFrame, same: np.ndarray, long: bool) -> dict[int, str]:
    """Give roles to columns, labelled by position, whose rows are in order of asset and time.

    `same` marks the rows, from the second on, that have the asset of the one before.
    """
    bar = find_bar(numbers, same)
    if bar:
        return bar
    prices = [i for i in numbers if is_price(numbers[i], same)]
    others = [i for i in numbers if i not in prices]
    for pair in pairwise(prices):
        roles = _quote(numbers[list(pair)]) if len(prices) <= 3 or others or long else None
        if roles:
            level = numbers[list(pair)].median().mean()
            if all(i in pair or not 0.9 < numbers[i].median() / level < 1.1 for i in prices) and (
                len(prices) == 2 or others
            ):
                return roles
            others = others or [-1]
    if not prices or not (others or (long and len(prices) > 1)):
        return dict.fromkeys(prices or numbers.columns, "price" if long else "asset")
    codes = [
        i
        for i in others
        if i >= 0 and set(numbers[i].dropna()) <= set(range(10)) and numbers[i].nunique() > 2
    ]
    if len(prices) > 1:
        raise InputError(
            f"It has no header, and columns {', '.join(str(i + 1) for i in prices)} could each be "
            f"the price. Name one, as in columns={{'price': {prices[0] + 1}}}; or, if each is an "
            "asset, list them under 'asset'."
        )
    if codes and len(others) > 2:
        raise InputError(
            f"It has no header, and column {codes[0] + 1} holds a few codes, so its rows seem to "
            "be events of several kinds, like an order book's messages (LOBSTER's, for one). Keep "
            f"the trades alone, and then give columns={{'price': {prices[0] + 1}}}."
        )
    return {prices[0]: "price"}
