"""Pictures for choosing a model, judging its value at risk, and seeing how shocks spread."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayescbf.data.array import own_sources
from bayescbf.data.types import Label
from bayescbf.evaluation.scorecard import Backtest
from bayescbf.io.dates import unit_of
from bayescbf.models.factor.result import FactorResult
from bayescbf.plots.style import (
    DATA,
    MODEL,
    SECOND,
    Entry,
    choose_assets,
    legend,
    literal,
    of_total,
    panels,
    time_axis,
)
from bayescbf.results.average import AverageResult
from bayescbf.support.errors import InputError, require_choice, require_probability


def eigenvalue_ratios(result: FactorResult, most: int = 20) -> Figure:
    """Draw the first ratios of adjacent eigenvalues, from which a factor model's rank is read.

    Parameters
    ----------
    result : FactorResult
    most : int
        How many ratios.

    Returns
    -------
    Figure

    Examples
    --------
    >>> figure = cbf.plots.eigenvalue_ratios(cbf.Factor(model).fit(Y))
    """
    if not isinstance(result, FactorResult):
        raise InputError("Pass the result of a Factor model, such as Factor(EWMA()).fit(Y).")
    ratios = result.eigenvalue_ratios[:most]
    figure, (axes,) = panels([""], "Ratios of adjacent eigenvalues")
    axes.plot(ratios["rank"], ratios, "o-", color=MODEL, ms=4, lw=1)
    mark = axes.axvline(result.rank, color=SECOND, ls="--", lw=1)
    axes.set(xlabel="i", ylabel="eigenvalue i / eigenvalue i + 1")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(figure, [(mark, f"rank used: {result.rank}")])
    return figure


def loss_differences(
    backtest: Backtest,
    loss: str = "qlike",
    horizon: int | None = None,
    reference: str | None = None,
) -> Figure:
    """Draw each model's cumulative loss less a reference's; a rising line is doing worse.

    Parameters
    ----------
    backtest : Backtest
    loss : str
        Any that `Backtest.diebold_mariano` takes.
    horizon : int, optional
        By default the first.
    reference : str, optional
        By default the first model.

    Returns
    -------
    Figure

    Examples
    --------
    >>> figure = cbf.plots.loss_differences(scores, "stein")
    """
    tables = backtest.tables
    steps = tables.horizons(loss)[0] if horizon is None else horizon
    shared = tables.ranked(loss, steps)
    reference = tables.reference(reference, loss)
    if reference not in shared or shared.shape[1] < 2:
        raise InputError(f"There is no {loss} of {reference} and another model to compare.")
    heading = f"Cumulative {steps}-step loss ({literal(loss)}), less that of {literal(reference)}"
    figure, (axes,) = panels([""], heading, height=3.2)
    x = time_axis(axes, shared.index)
    entries = []
    for name in shared.columns.drop(reference):
        entries.append((axes.plot(x, (shared[name] - shared[reference]).cumsum(), lw=1.3)[0], name))
    axes.axhline(0, color=DATA, lw=0.8)
    axes.set_ylabel("above zero: worse than the reference", fontsize=9)
    legend(figure, entries)
    return figure


def value_at_risk(
    backtest: Backtest,
    model: str | None = None,
    level: float | None = None,
    portfolio: str | None = None,
) -> Figure:
    """Draw a portfolio's returns against the bound set the day before, and mark the breaches.

    Parameters
    ----------
    backtest : Backtest
        One that was given returns.
    model : str, optional
        By default the first that has a bound.
    level : float, optional
        By default the smallest.
    portfolio : str, optional
        Of several; by default the first.

    Returns
    -------
    Figure

    Examples
    --------
    >>> figure = cbf.plots.value_at_risk(scores, "CBF", 0.05)
    """
    risk = backtest.risk
    if risk is None:
        raise InputError("This backtest has no value at risk. Run it with returns=.")
    label = "gain, in money" if risk.attrs.get("units") == "money" else "return"
    if "portfolio" in risk.dims:
        portfolios = list(map(str, risk.indexes["portfolio"]))
        portfolio = portfolios[0] if portfolio is None else str(portfolio)
        require_choice("portfolio", portfolio, portfolios)
        risk = risk.isel(portfolio=portfolios.index(portfolio), drop=True)
        label = f"{literal(portfolio)}: {label}"
    names = list(risk["value_at_risk"].dropna("model", how="all").indexes["model"])
    levels = risk.indexes["level"]
    model = next(iter(names), "") if model is None else model
    require_choice("model", model, names)
    level = levels[0] if level is None else level
    require_choice("level", f"{level:g}", map("{:g}".format, levels))
    return breaches(risk, model, level, 1.0, label)


def breaches(risk: xr.Dataset, model: str, level: float, factor: float, label: str) -> Figure:
    """Do the same, with the returns multiplied by a factor."""
    record = risk.sel(model=model).sel(level=level, method="nearest")
    breach = record["breach"].to_numpy() == 1
    count = int((record["value_at_risk"] + record["return"]).count())
    heading = f"The {level * 100:g}% value at risk of {literal(model)}"
    unit = unit_of(risk.indexes["origin"])
    title = f"breached on {breach.sum()} of {count} {unit}s, or {breach.sum() / count:.1%}"
    figure, (axes,) = panels([title], heading, height=3.0)
    x = time_axis(axes, risk.indexes["origin"])
    gains, bounds = (factor * record[name].to_numpy() for name in ("return", "value_at_risk"))
    entries = [
        (axes.plot(x, gains, ".", color=DATA, ms=2, alpha=0.6)[0], f"the next {unit}'s return"),
        (axes.plot(x, -bounds, color=MODEL, lw=1)[0], "value at risk"),
        (axes.plot(x[breach], gains[breach], "o", color=SECOND, ms=4)[0], "breach"),
    ]
    axes.set_ylabel(label, fontsize=9)
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    legend(figure, entries)
    return figure


def losses_by_horizon(losses: pd.DataFrame, unit: str, label: str) -> Figure:
    """Draw figures of risk against the holding period, and the first's square-root-of-time rule."""
    figure, (axes,) = panels([""], "Risk by holding period", height=2.6)
    entries: list[Entry] = []
    for (name, values), colour in zip(losses.items(), (MODEL, SECOND), strict=True):
        entries.append((axes.plot(losses.index, values, "o-", color=colour, ms=4)[0], name))
    steps = np.linspace(1, losses.index[-1], 50)
    (line,) = axes.plot(steps, losses.iloc[0, 0] * np.sqrt(steps), ":", color=DATA)
    axes.set(xlabel=f"{unit}s held", ylabel=label, ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    legend(figure, [*entries, (line, f"one {unit}'s value at risk × √time")])
    return figure


def _bands(
    array: xr.DataArray, dims: tuple[str, str], prob: float, remedy: str
) -> list[np.ndarray]:
    """Give the mean over any draws, and then the ends of their interval."""
    if not isinstance(array, xr.DataArray) or set(array.dims) - {"chain", "draw"} != set(dims):
        raise InputError(f"Pass the outcome of {remedy}.")
    require_probability("prob", prob)
    values = array.transpose(..., *dims).to_numpy()
    values = values.reshape(-1, *values.shape[-2:])
    if len(values) == 1:
        return [values[0]]
    return [values.mean(axis=0), *np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=0)]


def impulse_response(
    response: xr.DataArray, assets: Sequence[Label] | None = None, prob: float = 0.9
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
    names = list(response.indexes["asset"])
    steps = response["horizon"]
    chosen = choose_assets(names, assets)
    heading = f"Variances after a shock to {literal(response['source'].item())}"
    figure, grid = panels([names[i] for i in chosen], heading + of_total(len(chosen), len(names)))
    for axes, i in zip(grid, chosen, strict=True):
        entries: list[Entry] = [
            (axes.plot(steps, mean[:, i], color=MODEL)[0], "change in the mean")
        ]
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
    names = list(map(literal, shares.indexes["asset"]))
    n = len(mean)
    title = f"{100 - mean.trace() / n:.1f}% come from other assets"
    title += f"; {prob:.0%} credible intervals" * (bool(ends) and n <= 6)
    figure, (axes,) = panels(
        [title], "Shares of the forecast errors' variance, %", height=min(5.5, 2.6 + 0.3 * n)
    )
    most = mean.max()
    figure.colorbar(axes.imshow(mean, cmap="Blues", vmin=0, vmax=most), shrink=0.8)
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


def weights(result: AverageResult) -> Figure:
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
    path = getattr(result, "weights_by_day", None)
    if path is None:
        raise InputError('Pass the result of Average(models, weights="stacking").')
    figure, (axes,) = panels([""], "Weights learned from earlier QLIKE losses", height=3.0)
    areas = axes.stackplot(time_axis(axes, path.index), path.to_numpy().T, alpha=0.85)
    axes.margins(0)
    legend(figure, list(zip(areas, path.columns, strict=True)))
    return figure
