"""Pictures of how shocks spread, and of an average's weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayescbf.data.labels import own_sources
from bayescbf.plots.style import (
    DATA,
    MODEL,
    choose_assets,
    legend,
    literal,
    of_total,
    panels,
    time_axis,
)
from bayescbf.support.errors import InputError, require_probability


def _bands(array: Any, dims: tuple[str, str], prob: float, remedy: str) -> list[np.ndarray]:
    """Give the mean over any draws, and then the ends of their interval."""
    if not isinstance(array, xr.DataArray) or set(array.dims) - {"chain", "draw"} != set(dims):
        raise InputError(f"Pass the outcome of {remedy}.")
    require_probability("prob", prob)
    values = array.transpose(..., *dims).to_numpy()
    values = values.reshape(-1, *values.shape[-2:])
    ends: Any = (
        np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=0) if len(values) > 1 else []
    )
    return [values.mean(axis=0), *ends]


def impulse_response(
    response: xr.DataArray, assets: Sequence[Any] | None = None, prob: float = 0.9
) -> Figure:
    """Draw each variance's response to a shock, with a posterior's credible band.

    Parameters
    ----------
    response : DataArray
        From ``result.impulse_response``.
    assets : sequence, optional
        The names to draw; by default the first twelve.
    prob : float
        The band's probability.

    Returns
    -------
    Figure

    Examples
    --------
    >>> figure = cbf.plots.impulse_response(fit.impulse_response("WTI", 12))
    """
    mean, *ends = _bands(response, ("horizon", "asset"), prob, "result.impulse_response")
    names, steps = list(response.indexes["asset"]), response["horizon"]
    chosen = choose_assets(names, assets)
    heading = f"Variances after a shock to {literal(response['source'].item())}"
    figure, grid = panels([names[i] for i in chosen], heading + of_total(len(chosen), len(names)))
    for axes, i in zip(grid, chosen, strict=True):
        entries: list[Any] = [(*axes.plot(steps, mean[:, i], color=MODEL), "change in the mean")]
        if ends:
            band = axes.fill_between(
                steps, ends[0][:, i], ends[1][:, i], color=MODEL, alpha=0.25, lw=0
            )
            entries.append((band, f"{prob:.0%} credible band"))
        axes.axhline(0, color=DATA, lw=0.6)
        axes.set_xlabel("steps after the shock", fontsize=8)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    legend(figure, entries)
    return figure


def spillovers(shares: xr.DataArray, prob: float = 0.9) -> Figure:
    """Draw who causes each variance's forecast error, with a posterior's credible intervals.

    Parameters
    ----------
    shares : DataArray
        From ``result.spillovers``.
    prob : float
        The intervals' probability. They are written in for up to six assets.

    Returns
    -------
    Figure

    Examples
    --------
    >>> figure = cbf.plots.spillovers(fit.spillovers(10))
    """
    if {"asset", "source"} <= set(getattr(shares, "dims", ())):
        shares = 100 * own_sources(shares)
    mean, *ends = _bands(shares, ("asset", "source"), prob, "result.spillovers")
    names, n = list(map(literal, shares.indexes["asset"])), len(mean)
    title = f"{100 - mean.trace() / n:.1f}% come from other assets"
    title += f"; {prob:.0%} credible intervals" * (bool(ends) and n <= 6)
    figure, (axes,) = panels(
        [title], "Shares of the forecast errors' variance, %", height=min(5.5, 2.6 + 0.3 * n)
    )
    figure.colorbar(axes.imshow(mean, cmap="Blues", vmin=0, vmax=(most := mean.max())), shrink=0.8)
    shown = range(0, n, -(-n // 30))
    axes.set_xticks(shown, [names[i] for i in shown], rotation=90 * (n > 4))
    axes.set_yticks(shown, [names[i] for i in shown])
    axes.set(xlabel="source of the shock", ylabel="variance")
    for i, j in np.ndindex(mean.shape) if n <= 12 else ():
        interval = "\n{:.0f} to {:.0f}".format(*(x[i, j] for x in ends)) if ends and n <= 6 else ""
        colour = "white" if mean[i, j] > 0.6 * most else "black"
        axes.text(
            j, i, f"{mean[i, j]:.1f}{interval}", ha="center", va="center", size=8, color=colour
        )
    return figure


def weights(result: Any) -> Figure:
    """Draw the weights that a stacked average would have had on each day.

    Parameters
    ----------
    result
        A fit or a posterior of ``Average(models, weights="stacking")``.

    Returns
    -------
    Figure

    Examples
    --------
    >>> stacked = cbf.Average([cbf.EWMA(0.7), cbf.LogHARDRD((1, 3))], "stacking").fit(Y)
    >>> figure = cbf.plots.weights(stacked)
    """
    if (path := getattr(result, "weights_by_day", None)) is None:
        raise InputError('Pass the result of Average(models, weights="stacking").')
    figure, (axes,) = panels([""], "Weights learned from earlier QLIKE losses", height=3.0)
    areas = axes.stackplot(time_axis(axes, path.index), path.to_numpy().T, alpha=0.85)
    axes.margins(0)
    legend(figure, list(zip(areas, path.columns, strict=True)))
    return figure
