"""Pictures for choosing a rank or a model, and for judging its value at risk."""

import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayescbf.evaluation.scorecard import Backtest
from bayescbf.io.dates import unit_of
from bayescbf.models.factor import FactorResult
from bayescbf.plots.style import DATA, MODEL, SECOND, legend, literal, panels, time_axis
from bayescbf.support.errors import InputError, require_choice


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
    shared, reference = tables.ranked(loss, steps), tables.reference(reference, loss)
    if reference not in shared or shared.shape[1] < 2:
        raise InputError(f"There is no {loss} of {reference} and another model to compare.")
    heading = f"Cumulative {steps}-step loss ({literal(loss)}), less that of {literal(reference)}"
    figure, (axes,) = panels([""], heading, height=3.2)
    x, entries = time_axis(axes, shared.index), []
    for name in shared.columns.drop(reference):
        entries.append((axes.plot(x, (shared[name] - shared[reference]).cumsum(), lw=1.3)[0], name))
    axes.axhline(0, color=DATA, lw=0.8)
    axes.set_ylabel("above zero: worse than the reference", fontsize=9)
    legend(figure, entries)
    return figure


def value_at_risk(
    backtest: Backtest, model: str | None = None, level: float | None = None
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

    Returns
    -------
    Figure

    Examples
    --------
    >>> figure = cbf.plots.value_at_risk(scores, "CBF", 0.05)
    """
    if (risk := backtest.risk) is None:
        raise InputError("This backtest has no value at risk. Run it with returns=.")
    names = list(risk["value_at_risk"].dropna("model", how="all").indexes["model"])
    levels = risk.indexes["level"]
    require_choice("model", model := next(iter(names), "") if model is None else model, names)
    require_choice(
        "level", f"{(level := levels[0] if level is None else level):g}", map("{:g}".format, levels)
    )
    return breaches(risk, model, level, 1.0, "return")


def breaches(risk: xr.Dataset, model: str, level: float, factor: float, label: str) -> Figure:
    """Do the same, with the returns multiplied by a factor."""
    own = risk.sel(model=model).sel(level=level, method="nearest")
    breach, count = (
        own["breach"].to_numpy() == 1,
        int((own["value_at_risk"] + own["return"]).count()),
    )
    heading = f"The {level * 100:g}% value at risk of {literal(model)}"
    unit = unit_of(risk.indexes["origin"])
    title = f"breached on {breach.sum()} of {count} {unit}s, or {breach.sum() / count:.1%}"
    figure, (axes,) = panels([title], heading, height=3.0)
    x = time_axis(axes, risk.indexes["origin"])
    gains, bounds = (factor * own[name].to_numpy() for name in ("return", "value_at_risk"))
    entries = [
        (axes.plot(x, gains, ".", color=DATA, ms=2, alpha=0.6)[0], f"the next {unit}'s return"),
        (axes.plot(x, -bounds, color=MODEL, lw=1)[0], "value at risk"),
        (axes.plot(x[breach], gains[breach], "o", color=SECOND, ms=4)[0], "breach"),
    ]
    axes.set_ylabel(label, fontsize=9)
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    legend(figure, entries)
    return figure
