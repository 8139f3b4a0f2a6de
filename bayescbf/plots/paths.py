"""Series and their forecasts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayescbf.data.array import align_assets, assets_in, coerce, format_label
from bayescbf.forecast.forecast import Forecast
from bayescbf.plots.style import (
    DATA,
    MODEL,
    choose_assets,
    legend,
    literal,
    log_scale,
    of_total,
    panels,
    time_axis,
)
from bayescbf.support.errors import InputError

_MOST_IN_TRIANGLE = 4


def _entry(values: np.ndarray, i: int, j: int) -> np.ndarray:
    """Give a variance or a correlation, NaN where it has no meaning."""
    first, second = (np.where(values[:, k, k] > 0, values[:, k, k], np.nan) for k in (i, j))
    return first if i == j else values[:, i, j] / np.sqrt(first * second)


def series(Y: Any, result: Any = None, assets: Sequence[Any] | None = None) -> Figure:
    """Draw each variance and, for up to four assets, each correlation.

    Parameters
    ----------
    Y : array
    result : Fit or Posterior, optional
        Its conditional mean is drawn over the data.
    assets : sequence, optional
        The names to draw; by default the first twelve.
    """
    data = coerce(Y)
    names, layers = assets_in(data), [(data.to_numpy(), DATA, 0.5, "realized")]
    if result is not None:
        fitted = align_assets(result.conditional_mean, "the result", names)
        if fitted.shape != data.shape:
            raise InputError(
                f"Y has shape {data.shape} but the result {fitted.shape}. Pass its data."
            )
        layers.append((fitted.to_numpy(), MODEL, 0.9, "conditional mean"))
    chosen = choose_assets(names, assets)
    triangle = len(chosen) <= _MOST_IN_TRIANGLE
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
        lines = [
            (
                axes.plot(x, _entry(values, i, j), color=colour, lw=width, alpha=0.4 + width / 2)[
                    0
                ],
                text,
            )
            for values, colour, width, text in layers
        ]
        if i == j:
            log_scale(axes)
    if result is not None:
        legend(figure, lines)
    return figure


def fan(
    forecast: Forecast,
    history: Any = None,
    assets: Sequence[Any] | None = None,
    probs: Sequence[float] = (0.5, 0.8, 0.95),
) -> Figure:
    """Draw each variance's forecast mean and intervals.

    Parameters
    ----------
    forecast : Forecast
    history : array, optional
        The data, whose last days are drawn before the forecast.
    assets : sequence, optional
    probs : sequence of float
        The probabilities of the bands.
    """
    if not isinstance(forecast, Forecast):
        raise InputError("fan takes a forecast first, such as fit.forecast(20), and then the data.")
    names, mean = assets_in(forecast.mean), forecast.mean.to_numpy()
    chosen, steps = choose_assets(names, assets), np.arange(1, len(mean) + 1)
    probs = sorted(probs, reverse=True) if forecast.predictor else []
    bands = [forecast.interval(prob, "variance").to_numpy() for prob in probs]
    past = None
    if history is not None:
        past = align_assets(coerce(history)[-max(20, 3 * len(mean)) :], "history", names).to_numpy()
    figure, grid = panels(
        [names[i] for i in chosen],
        f"Variance forecasts as of {literal(format_label(forecast.as_of))}"
        + of_total(len(chosen), len(names)),
    )
    x = steps if len(steps) > 1 else np.array([0.7, 1.3])  # One step needs some width to show.
    for axes, i in zip(grid, chosen, strict=True):
        entries: list[tuple[Any, str]] = []
        if past is not None:
            line = axes.plot(np.arange(1 - len(past), 1), _entry(past, i, i), color=DATA, lw=1)
            entries.append((line[0], "realized"))
        for shade, (prob, band) in enumerate(zip(probs, bands, strict=True), 1):
            low, high = np.broadcast_to(band[:, :, i], (2, len(x)))
            tint = 1 - (1 - np.array([0.04, 0.44, 0.72])) * 0.55 * shade / len(probs)
            entries.append((axes.fill_between(x, low, high, color=tint, lw=0), f"{prob:.0%}"))
        line = axes.plot(x, np.broadcast_to(mean[:, i, i], len(x)), color=MODEL, lw=1.8)
        axes.set_xlabel("steps ahead", fontsize=8)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        log_scale(axes)
    legend(figure, [*entries, (line[0], "mean")])
    return figure
