"""The estimators of a day's integrated covariance, and of a week's or a month's."""

from itertools import combinations

import numpy as np
import pandas as pd

from bayescbf.backend.kernels.refresh import refresh_positions
from bayescbf.data.array import abridge, format_label
from bayescbf.data.periods import days_between, position, trading_week
from bayescbf.data.types import Label
from bayescbf.io.prices.sessions import Session
from bayescbf.support.errors import InputError

_MINUTE = 60 * 10**9
_PARZEN = (12**2 / 0.269) ** 0.2  # c* of the Parzen kernel.
_JITTER = 2
PERIODS = {"weekly": "W", "monthly": "M"}
_HOLIDAYS = 2  # The most trading days at a period's end that `end` can declare to be holidays.


def plain(session: Session, step: int) -> np.ndarray:
    """Sum the outer products of returns on a previous-tick grid."""
    returns = np.diff(session.log_prices[session.previous_ticks(session.grid(step))], axis=0)
    return np.asarray(returns.T @ returns)


def bipower(session: Session, step: int) -> np.ndarray:
    """Find Barndorff-Nielsen and Shephard's bipower covariation, to which a jump adds little.

    Each covariance is a quarter of the bipower variation of the sum, less that of the difference.
    The m - 1 products are scaled up to m returns.
    """
    returns = np.diff(session.log_prices[session.previous_ticks(session.grid(step))], axis=0)
    matrix = np.zeros((len(session.assets),) * 2)
    for i in range(len(matrix) if len(returns) > 1 else 0):
        for sign in (1, -1):
            sizes = np.abs(returns[:, i, None] + sign * returns)
            matrix[i] += sign * (sizes[1:] * sizes[:-1]).mean(axis=0)
    return matrix * (np.pi / 8 * len(returns))


def preaveraged(session: Session, window: int | None) -> np.ndarray:
    """Find the estimator of Christensen, Kinnebrock and Podolskij (2010) on refresh times.

    Returns are averaged over k = 0.8 √N under a tent, and the noise that is left is subtracted.
    """
    at = refresh_positions(session.times, session.bounds[:-1], session.bounds[1:])
    returns = np.diff(session.log_prices[at.T])
    count = returns.shape[1]
    dense = returns @ returns.T
    k = min(count, int(0.8 * np.sqrt(count)) if window is None else window)
    if k < 3:
        return np.asarray(dense)
    tent = np.minimum(np.arange(k + 1), np.arange(k + 1)[::-1]) / k
    smooth = np.array([np.convolve(row, tent[1:-1], "valid") for row in returns])
    noise = np.sum(np.diff(tent) ** 2) / (2 * tent @ tent)
    signal = smooth @ smooth.T * count / (smooth.shape[1] * tent @ tent)
    return np.asarray((signal - noise * dense) / (1 - noise))


def _shifted_ticks(session: Session, step: int, grids: int) -> list[np.ndarray]:
    return [session.previous_ticks(session.grid(step, k * step // grids)) for k in range(grids)]


def arvm(session: Session, step: int, grids: int, debias: bool) -> tuple[np.ndarray, list[str]]:
    """Average over shifted grids; also name the assets whose noise correction failed.

    Noise of variance η adds 2η to each of the m grid returns and to each of the N tick returns. So
    a variance is corrected to (average - m/N x tick variance) / (1 - m/N), where N > 2m.
    """
    ticks = _shifted_ticks(session, step, grids)
    returns = np.concatenate([np.diff(session.log_prices[at], axis=0) for at in ticks])
    matrix = returns.T @ returns / grids
    failed = []
    moves = np.mean([np.count_nonzero(np.diff(at, axis=0), axis=0) for at in ticks], axis=0)
    for i, asset in enumerate(session.assets if debias else ()):
        dense = np.diff(session.log_prices[session.rows_of(i)])
        share = moves[i] / max(len(dense), 1)
        if share < 0.5 and matrix[i, i] > 0:
            corrected = (matrix[i, i] - share * dense @ dense) / (1 - share)
            if corrected > 0:
                matrix[i, i] = corrected
            else:
                failed.append(asset)
    return matrix, failed


def thresholded(matrix: np.ndarray, threshold: float | None, returns: int) -> np.ndarray:
    """Zero the covariances below a threshold; by default those with |correlation| < √(2 ln n / m).

    That is about the largest that chance gives among n unrelated assets with m returns each.
    """
    spread = np.sqrt(matrix.diagonal())
    chance = np.sqrt(2 * np.log(len(matrix)) / max(returns, 1)) * np.outer(spread, spread)
    kept = np.abs(matrix) >= (chance if threshold is None else threshold)
    return np.where(kept | np.eye(len(matrix), dtype=bool), matrix, 0.0)


def noise_to_signal(session: Session) -> np.ndarray:
    """Estimate each asset's ξ²: noise variance from two-minute returns over 20-minute variance."""
    ticks = _shifted_ticks(session, 20 * _MINUTE, 20)
    signal = sum((np.diff(session.log_prices[at], axis=0) ** 2).sum(axis=0) for at in ticks)
    noise = np.zeros(len(session.assets))
    for i in range(len(noise)):
        times = session.times[session.rows_of(i)]
        prices = session.log_prices[session.rows_of(i)]
        gap = round(2 * _MINUTE * (len(times) - 1) / max(int(np.ptp(times)), 1))
        gap = max(1, min(gap, len(times) // 2))
        returns = prices[gap:] - prices[:-gap]
        noise[i] = returns @ returns / (2 * max(int(np.count_nonzero(returns)), 1))
    return np.minimum(noise / np.maximum(np.asarray(signal) / len(ticks), 1e-300), 1.0)


def _kernel_of(session: Session, assets: np.ndarray, xi2: np.ndarray, H: int | None) -> np.ndarray:
    """Find Σₕ k(h / (H + 1)) Γₕ on these assets' refresh times, with Parzen's k."""
    at = refresh_positions(session.times, session.bounds[assets], session.bounds[assets + 1])
    prices = session.log_prices[at.T]
    if len(at) > 2 * _JITTER:  # Average the prices at each end, where noise does not cancel.
        ends = (part.mean(axis=1) for part in (prices[:, :_JITTER], prices[:, -_JITTER:]))
        prices = prices[:, _JITTER - 1 : 1 - _JITTER]
        prices[:, 0], prices[:, -1] = ends
    returns = np.diff(prices)
    count = prices.shape[1] - 1
    if not count:
        return np.zeros((len(assets), len(assets)))
    if H is None:
        H = int(np.ceil(np.mean(_PARZEN * xi2[assets] ** 0.4 * count**0.6)))
    reach = min(H, count - 1)
    x = np.abs(np.arange(-reach, reach + 1)) / (H + 1)
    weights = np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3)
    smoothed = np.array([np.convolve(row, weights)[reach : reach + count] for row in returns])
    matrix = returns @ smoothed.T
    return np.asarray((matrix + matrix.T) / 2)


def kernel(session: Session, bandwidth: int | None) -> np.ndarray:
    """Find the multivariate realized kernel, which is positive semi-definite."""
    return _kernel_of(session, np.arange(len(session.assets)), noise_to_signal(session), bandwidth)


def composite(session: Session, bandwidth: int | None) -> np.ndarray:
    """Take variances from each asset's own kernel, and correlations from each pair's."""
    n = len(session.assets)
    xi2 = noise_to_signal(session)
    spread = np.sqrt([_kernel_of(session, np.array([i]), xi2, bandwidth)[0, 0] for i in range(n)])
    correlation = np.eye(n)
    for i, j in combinations(range(n), 2):
        pair = _kernel_of(session, np.array([i, j]), xi2, bandwidth)
        product = pair[0, 0] * pair[1, 1]
        if product > 0:
            correlation[i, j] = correlation[j, i] = pair[0, 1] / np.sqrt(product)
    return correlation * np.outer(spread, spread)


def _reaches(end: Label, days: pd.DatetimeIndex) -> bool:
    return position(days, end, "end", last=True) == len(days)


def _whole_periods(
    time: pd.DatetimeIndex, code: str, end: Label, notes: list[str], continues: bool
) -> pd.PeriodIndex:
    """Leave out a last period that is not over, and point out a first that began long before."""
    periods = time.to_period(code).unique()
    week = trading_week(time)
    first = periods[0]
    last = periods[-1]
    eve = periods[0].start_time - pd.Timedelta(days=1)
    dates = pd.date_range(time[-1].normalize(), last.end_time.normalize())[1:]
    rest = dates[np.is_busday(dates.to_numpy("M8[D]"), week)]
    if len(rest) and len(rest) > (_HOLIDAYS if end is not None and _reaches(end, rest) else 0):
        periods = periods[:-1]
        if end is None or _reaches(end, time):
            notes.append(
                f"The prices end on {format_label(time[-1])}, before {last} is over, so that "
                "period was left out. It will count once a later price is there."
                + f" If the market was shut until then, give end='{rest[-1]:%Y-%m-%d}'."
                * (len(rest) <= _HOLIDAYS)
            )
    if continues and len(periods) > 1:
        return periods[1:]
    if 0.45 < days_between(eve, time[0], week) / days_between(eve, first.end_time, week) < 1:
        notes.append(
            f"The prices start on {format_label(time[0])}, well into {first}, so that period's "
            "matrix is too small. Leave it out with start=."
        )
    return periods


def by_period(
    closes: pd.DataFrame, method: str, end: Label, notes: list[str], continues: bool
) -> tuple[np.ndarray, pd.DataFrame]:
    """Sum each period's products of daily log returns, and the returns. An absent asset is NaN.

    If it `continues` a result, the first period only gives the close that the second starts from.
    """
    start = int(closes.ffill().isna().any(axis=1).sum())
    if start:
        late = abridge(list(closes.columns[closes.iloc[0].isna()]))
        notes.append(f"The first {start} day(s) were left out: {late} had no price.")
    closes = closes.iloc[start:]
    code = PERIODS[method]
    time = pd.DatetimeIndex(closes.index)
    returns = closes.ffill().diff().iloc[1:]
    whole = _whole_periods(time, code, end, notes, continues)
    matrices = []
    totals = {}
    for period, group in returns.groupby(time[1:].to_period(code)):
        if period in whole:
            quoted = closes.loc[group.index].notna()
            # A holiday's move comes with the next price. After a last price there is none.
            lost = quoted[::-1].cummax().eq(False).sum() > len(group) / 2
            group = group.where(np.broadcast_to(~lost, group.shape))
            matrices.append(group.to_numpy().T @ group.to_numpy())
            totals[group.index[-1]] = group.sum(skipna=False)
    if not matrices:
        raise InputError(
            f"No {method[:-2]} has daily returns for all the assets, and is over. Give a longer "
            "history."
        )
    return np.array(matrices), pd.DataFrame(totals).T.rename_axis("time")
