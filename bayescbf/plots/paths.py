"""Series and their forecasts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bayescbf.data.array import align_assets, assets_in, format_label
from bayescbf.data.inspection import coerce_either
from bayescbf.data.panel import kind_of
from bayescbf.data.types import Label, TableLike
from bayescbf.forecast.forecast import Forecast
from bayescbf.models.factor.result import FactorResult
from bayescbf.plots.style import (
    DATA,
    MODEL,
    SECOND,
    Entry,
    choose_assets,
    legend,
    literal,
    log_scale,
    of_total,
    panels,
    time_axis,
)
from bayescbf.results.base import Result
from bayescbf.results.inferred import Inferred
from bayescbf.support.errors import InputError, require_choice, require_probability

_MOST_IN_TRIANGLE = 4
_MOST_STATES = 12
MONTH = 21  # Trading days.
_TRAILING_DAYS = 63


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, np.nan)


def _entry(values: np.ndarray, i: int, j: int) -> np.ndarray:
    """Give a variance or a correlation, NaN where it has no meaning."""
    if values.ndim == 2:
        return values[:, i]
    first, second = (_positive(values[:, k, k]) for k in (i, j))
    return first if i == j else values[:, i, j] / np.sqrt(first * second)


def series(
    Y: TableLike, result: Result | FactorResult | None = None, assets: Sequence[Label] | None = None
) -> Figure:
    """Draw each variance and, for up to four assets, each correlation.

    Parameters
    ----------
    Y : array
        Matrices; or a panel, of which only the variances are drawn.
    result : Fit or Posterior, optional
        Its conditional mean is drawn over the data.
    assets : sequence, optional
        The names to draw; by default the first twelve.

    Returns
    -------
    Figure

    Examples
    --------
    >>> figure = cbf.plots.series(Y, fit)
    """
    days = kind_of(Y).of(coerce_either(Y), copy=False)
    data = days.labelled_means(lambda: days.Y, lambda: _positive(days.variances))
    names = assets_in(data)
    layers = [(data.to_numpy(), DATA, 0.5, "realized")]
    if result is not None:
        fitted = align_assets(result.conditional_mean, "the result", names)
        if fitted.shape != data.shape:
            raise InputError(
                f"Y has shape {data.shape} but the result {fitted.shape}. Pass its data."
            )
        layers.append((fitted.to_numpy(), MODEL, 0.9, "conditional mean"))
    chosen = choose_assets(names, assets)
    triangle = len(chosen) <= _MOST_IN_TRIANGLE and data.ndim == 3
    cells = [(a, b) for a in range(len(chosen)) for b in (range(len(chosen)) if triangle else [a])]
    titles = [
        None
        if b > a
        else names[chosen[a]]
        if a == b
        else f"{names[chosen[a]]} and {names[chosen[b]]}"
        for a, b in cells
    ]
    heading = "Variances and correlations" if triangle and len(chosen) > 1 else "Variances"
    figure, grid = panels(
        titles, heading + of_total(len(chosen), len(names)), len(chosen) * triangle, 2.0
    )
    for axes, (i, j) in zip(
        grid, [(chosen[a], chosen[b]) for a, b in cells if b <= a], strict=True
    ):
        x = time_axis(axes, data.indexes["time"])
        lines: list[Entry] = []
        for values, colour, width, text in layers:
            y = _entry(values, i, j)
            (line,) = axes.plot(x, y, color=colour, lw=width, alpha=0.4 + width / 2)
            lines.append((line, text))
        if i == j:
            log_scale(axes)
    if result is not None:
        legend(figure, lines)
    return figure


def _coming_dates(time: pd.Index, steps: int) -> pd.Index | None:
    """Guess the dates after these from their spacing. Holidays are not known."""
    if time.dtype.kind != "M" or len(time) < 3:
        return None
    gap = pd.Series(time).diff().median()
    stamps = pd.DatetimeIndex(time)
    if gap == pd.Timedelta(days=1) and stamps.day_of_week.max() < 5:
        gap = pd.offsets.BDay()
    return pd.DatetimeIndex([stamps[-1] + gap * step for step in range(1, steps + 1)])


class _Fan(NamedTuple):
    """Variances by (step, asset): the past ones, the coming ones' mean, and their intervals."""

    past: pd.DataFrame
    mean: np.ndarray
    bands: list[np.ndarray]


def _intervals(forecast: Forecast, probs: Sequence[float]) -> list[np.ndarray]:
    return [forecast.interval(prob, "variance").to_numpy().clip(0) for prob in probs]


def _recent(history: TableLike, names: list[Label], count: int) -> tuple[pd.DataFrame, bool]:
    """Give the last days' variances, and whether each is only the square of one return."""
    days = kind_of(history).of(coerce_either(history)[-count:], copy=False)
    variances = xr.DataArray(days.variances, {"time": days.time, "asset": days.assets})
    if days.n > len(names) and set(names) <= set(days.assets):
        variances = variances.sel(asset=names)  # The others are gone.
    values = align_assets(variances, "history", names).to_numpy()
    return pd.DataFrame(values, days.time), days.holds_returns and days.has_one_interval


def _trailing(forecast: Forecast, squares: pd.DataFrame, probs: Sequence[float]) -> _Fan:
    """Follow the mean of the last `MONTH` squared returns, as coming days replace past ones."""
    steps = np.arange(1, len(forecast.variances) + 1)
    kept = (MONTH - steps).clip(0)
    known = np.array([squares.tail(count).mean().fillna(0) * count for count in kept])
    lengths = (kept + steps)[:, None]
    summed = forecast.cumulative()
    return _Fan(
        squares.rolling(MONTH, min_periods=MONTH // 2).mean().tail(_TRAILING_DAYS),
        (known + summed.variances.to_numpy()) / lengths,
        [(known + band) / lengths for band in _intervals(summed, probs)],
    )


def fan(
    forecast: Forecast,
    history: TableLike | None = None,
    assets: Sequence[Label] | None = None,
    probs: Sequence[float] = (0.5, 0.8, 0.95),
    of: str = "variance",
    scale: float = 1.0,
) -> Figure:
    """Draw each asset's forecast and intervals.

    One day's return says almost nothing about its variance. So after a panel of daily returns, the
    line and the bands are of the last 21 days together, and each coming day's forecast is dashed.

    Parameters
    ----------
    forecast : Forecast
    history : array, optional
        The data, whose last days are drawn before the forecast. Their dates label the axis.
    assets : sequence, optional
    probs : sequence of float
        The probabilities of the bands.
    of : {"variance", "volatility"}
    scale : float
        A factor on the variances, such as 252 to annualise them.

    Returns
    -------
    Figure

    Examples
    --------
    >>> figure = cbf.plots.fan(forecast, Y, of="volatility", scale=12)
    """
    if not isinstance(forecast, Forecast):
        raise InputError("fan takes a forecast first, such as fit.forecast(20), and then the data.")
    require_choice("quantity", of, ("variance", "volatility"))
    power = 1.0 if of == "variance" else 0.5
    names = assets_in(forecast.variances)
    each_day = forecast.variances.to_numpy()
    steps = len(each_day)
    chosen = choose_assets(names, assets)
    probs = sorted(probs, reverse=True) if forecast.predictor else []
    shown = max(20, 3 * steps)
    past, are_squares = pd.DataFrame(), False
    if history is not None:
        past, are_squares = _recent(history, names, max(shown, _TRAILING_DAYS + MONTH))
    is_trailing = are_squares and forecast.history is not None
    if is_trailing:
        past, mean, bands = _trailing(forecast, past, probs)
    else:
        past, mean, bands = past.tail(shown), each_day, _intervals(forecast, probs)
    dates = _coming_dates(past.index, steps)
    time = pd.RangeIndex(1 - len(past), steps + 1) if dates is None else past.index.append(dates)
    figure, grid = panels(
        [names[i] for i in chosen],
        f"{of.capitalize()} forecasts as of {literal(format_label(forecast.as_of))}"
        + of_total(len(chosen), len(names)),
    )

    def heights(variances: np.ndarray, width: int) -> np.ndarray:
        return np.broadcast_to((scale * variances) ** power, width)

    for axes, i in zip(grid, chosen, strict=True):
        entries: list[Entry] = []
        before, x = np.split(time_axis(axes, time), [len(past)])
        if steps == 1:  # One step needs some width to show.
            x = x + np.array([-1, 1]) * (0.3 if dates is None else (x[0] - before[-1]) / 3)
        if len(past):
            realized = heights(_positive(past[i].to_numpy()), len(past))
            (line,) = axes.plot(before, realized, color=DATA, lw=1)
            entries.append((line, f"realized over {MONTH} days" if is_trailing else "realized"))
        for shade, (prob, band) in enumerate(zip(probs, bands, strict=True), 1):
            low, high = (heights(end[:, i], len(x)) for end in band)
            tint = 1 - (1 - np.array([0.04, 0.44, 0.72])) * 0.55 * shade / len(probs)
            entries.append((axes.fill_between(x, low, high, color=tint, lw=0), f"{prob:.0%}"))
        (line,) = axes.plot(x, heights(_positive(mean[:, i]), len(x)), color=MODEL, lw=1.8)
        entries.append((line, "mean" if of == "variance" else "root of the mean"))
        if is_trailing:
            (line,) = axes.plot(x, heights(each_day[:, i], len(x)), "--", color=SECOND, lw=1.4)
            entries.append((line, "each day's forecast"))
        else:
            log_scale(axes)
        if dates is None:
            axes.set_xlabel("steps ahead", fontsize=8)
    legend(figure, entries)
    return figure


def correlations(forecast: Forecast, horizon: int = 1) -> Figure:
    """Draw the correlations of one horizon's mean.

    Parameters
    ----------
    forecast : Forecast
    horizon : int
        Counted from 1.

    Returns
    -------
    Figure

    Examples
    --------
    >>> figure = cbf.plots.correlations(forecast)
    """
    matrix = forecast.matrix(horizon)
    spread = np.sqrt(np.diag(matrix))
    n = len(matrix)
    values = matrix.to_numpy() / spread / spread[:, None]
    heading = f"Correlations at step {horizon}, as of {literal(format_label(forecast.as_of))}"
    figure, (axes,) = panels([""], heading, height=min(4.6, 1.5 + 0.4 * n))
    figure.colorbar(axes.imshow(values, cmap="RdBu", vmin=-1, vmax=1), shrink=0.8)
    shown = range(0, n, -(-n // 30))
    labels = [literal(matrix.index[i]) for i in shown]
    axes.set_xticks(shown, labels, rotation=90 * (n > 4))
    axes.set_yticks(shown, labels)
    for i, j in np.ndindex(values.shape) if n <= 12 else ():
        colour = "white" if abs(values[i, j]) > 0.6 else "black"
        axes.text(j, i, f"{values[i, j]:.2f}", ha="center", va="center", size=8, color=colour)
    return figure


def states(
    result: Inferred | FactorResult | xr.Dataset,
    names: Sequence[str] | str | None = None,
    prob: float = 0.9,
) -> Figure:
    """Draw a model's states by day, with a posterior's bands. A matrix shows its diagonal.

    Parameters
    ----------
    result : Fit, Posterior or Dataset
        Or what its ``states`` gives.
    names : str or sequence of str, optional
        The variables to draw; by default all. At most twelve series are drawn.
    prob : float
        The bands' probability.

    Returns
    -------
    Figure

    Examples
    --------
    >>> figure = cbf.plots.states(fit)
    """
    require_probability("prob", prob)
    by_day = result if isinstance(result, xr.Dataset) else result.states()
    known = list(map(str, by_day))
    wanted = (
        [names] if isinstance(names, str) else names or sorted(known, key=lambda x: by_day[x].ndim)
    )
    lines = {}
    for name in wanted:
        require_choice("state", name, known)
        values = by_day[name]
        if "asset_aux" in values.dims:
            values = values.sel(asset_aux=values["asset"])
        values = values if "draw" in values.dims else values.expand_dims("draw")
        values = values.transpose("draw", "time", ...)
        for at in np.ndindex(values.shape[2:]):
            labels = [
                str(values[dim][i].item()) for dim, i in zip(values.dims[2:], at, strict=True)
            ]
            title = f"{name}[{', '.join(labels)}]" if labels else name
            lines[title] = values.to_numpy()[:, :, *at]
    shown = list(lines)[:_MOST_STATES]
    figure, grid = panels(shown, f"States before each day{of_total(len(shown), len(lines))}")
    for title, axes in zip(shown, grid, strict=True):
        x = time_axis(axes, by_day.indexes["time"])
        low, middle, high = np.quantile(lines[title], [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0)
        entries: list[Entry] = [(axes.plot(x, middle, color=MODEL, lw=0.8)[0], "median")]
        entries.append(
            (axes.fill_between(x, low, high, color=MODEL, alpha=0.3, lw=0), f"{prob:.0%} interval")
        )
    if "draw" in by_day.dims:
        legend(figure, entries)
    return figure
