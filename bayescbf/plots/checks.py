"""Pictures of the predictive checks, and of what the data add to the priors."""

from collections.abc import Sequence

import numpy as np
import scipy
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayescbf.core.model import unwrapped
from bayescbf.data.array import assets_in
from bayescbf.data.types import Label, WeightsLike
from bayescbf.inference.checks import LEVEL, Checks
from bayescbf.models.factor.result import FactorResult
from bayescbf.plots.style import (
    DATA,
    MODEL,
    SECOND,
    Entry,
    choose_assets,
    legend,
    log_scale,
    of_total,
    panels,
)
from bayescbf.results.inferred import Checked
from bayescbf.results.posterior import Posterior
from bayescbf.support.errors import InputError

_BAND = (LEVEL / 2, 1 - LEVEL / 2)


def _curves(checks: Checks) -> xr.Dataset:
    if not isinstance(checks, Checks):
        raise InputError("Pass the outcome of result.check(), which holds the replicated series.")
    return checks.curves


def autocorrelation(checks: Checks, assets: Sequence[Label] | None = None) -> Figure:
    """Draw the autocorrelations of log variances and of their residuals, with the model's bands.

    Parameters
    ----------
    checks : Checks
        From ``result.check``.
    assets : sequence, optional
        The names to draw; by default the first twelve.

    Returns
    -------
    Figure

    Examples
    --------
    >>> figure = cbf.plots.autocorrelation(fit.check())
    """
    curves = _curves(checks)
    names = assets_in(curves)
    lags = curves["lag"].to_numpy()
    chosen = choose_assets(names, assets)
    heading = "Autocorrelation of log variances" + of_total(len(chosen), len(names))
    figure, grid = panels([names[i] for i in chosen], heading)
    for axes, i in zip(grid, chosen, strict=True):
        entries: list[Entry] = []
        for kind, text, colour in (("data", "data", MODEL), ("residual", "residuals", SECOND)):
            band = np.quantile(curves[f"{kind}_autocorrelation_replicated"][..., i], _BAND, axis=0)
            area = axes.fill_between(lags, *band, color=colour, alpha=0.2, lw=0)
            (line,) = axes.plot(lags, curves[f"{kind}_autocorrelation"][:, i], color=colour, lw=1.2)
            entries += [(line, text), (area, f"model's 98% for {text}")]
        axes.set_xlabel("lag", fontsize=8)
    legend(figure, entries)
    return figure


def tails(checks: Checks) -> Figure:
    """Draw the tails of the standardised matrices' extreme eigenvalues, with the model's bands.

    Parameters
    ----------
    checks : Checks
        From ``result.check``.

    Returns
    -------
    Figure

    Examples
    --------
    >>> figure = cbf.plots.tails(fit.check())
    """
    curves = _curves(checks)
    kinds = ("largest", "smallest")
    beyond = 1 - curves["probability"].to_numpy()
    figure, grid = panels(
        [f"{kind} {curves.attrs['extreme']}" for kind in kinds],
        "Tails of the standardised matrices",
    )
    for axes, kind in zip(grid, kinds, strict=True):
        band = np.quantile(curves[f"{kind}_replicated"], _BAND, axis=0)
        area = axes.fill_between(beyond, *band, color=MODEL, alpha=0.3, lw=0)
        (line,) = axes.plot(beyond, curves[kind], "o-", color=DATA, ms=3, lw=1)
        axes.set_xscale("log")
        axes.set_xticks([0.5, 0.1, 0.01, 0.001], ["50%", "10%", "1%", "0.1%"])
        axes.invert_xaxis()
        axes.set_xlabel(f"share {'above' if kind == 'largest' else 'below'}", fontsize=8)
        log_scale(axes)
    legend(figure, [(line, "data"), (area, "model's 98%")])
    return figure


def pit(
    result: Checked | FactorResult,
    weights: WeightsLike | None = None,
    assets: Sequence[Label] | None = None,
) -> Figure:
    """Draw histograms of the PIT values of each variance and of a portfolio's; flat is right.

    Parameters
    ----------
    result
        A fit or a posterior, or an average of them.
    weights : sequence or mapping, optional
        The portfolio. Equal weights by default.
    assets : sequence, optional
        The names to draw; by default the first twelve.

    Returns
    -------
    Figure

    Examples
    --------
    >>> figure = cbf.plots.pit(fit)
    """
    if not hasattr(result, "pit"):
        raise InputError(
            "PIT values need one model's distribution. Pass a fit, a posterior or a member."
        )
    transforms = result.pit()
    names = assets_in(transforms)
    days = len(transforms)
    chosen = choose_assets(names, assets)[: 11 if assets is None else None]
    columns = [(names[i], transforms[:, i]) for i in chosen]
    if len(names) > 1:
        columns.append(
            ("portfolio", result.pit(np.ones(len(names)) if weights is None else weights))
        )
    heading = "Probability integral transforms" + of_total(len(chosen), len(names))
    figure, grid = panels([name for name, _ in columns], heading, height=2.0)
    bins = 20 if days >= 500 else 10
    for axes, (_, values) in zip(grid, columns, strict=True):
        known = values[np.isfinite(values)]
        counts, edges = np.histogram(known, bins, (0, 1))
        count = max(1, len(known))  # An asset may be absent on some days.
        heights = counts * bins / count
        band = scipy.stats.binom(count, 1 / bins).ppf(_BAND) * bins / count
        bars = axes.stairs(heights, edges, fill=True, color=DATA, alpha=0.55)
        area = axes.axhspan(*band, color=MODEL, alpha=0.3, lw=0)
        axes.set_xlim(0, 1)
    legend(figure, [(bars, "data"), (area, "98% for each bar under the model")])
    return figure


def prior_posterior(
    posterior: Posterior | FactorResult, prior: xr.DataTree, assets: Sequence[Label] | None = None
) -> Figure:
    """Draw the prior and the posterior of the degrees of freedom and of each persistence.

    Each density is scaled to its own peak.

    Parameters
    ----------
    posterior : Posterior
    prior : DataTree
        From ``model.sample_prior``.
    assets : sequence, optional
        The names to draw; by default the first twelve.

    Returns
    -------
    Figure

    Examples
    --------
    >>> figure = cbf.plots.prior_posterior(post, model.sample_prior(Y, paths=5, random_seed=1))
    """
    result = unwrapped(posterior)
    if not hasattr(result, "idata") or "prior" not in getattr(prior, "children", ()):
        raise InputError(
            "Pass a posterior from model.sample, and the outcome of model.sample_prior."
        )
    bound = result.model.bind(result.history.parts[0])
    trees = prior["prior"], result.idata["posterior"]
    both = [bound.unlabel(tree.to_dataset()).flattened() for tree in trees]
    persistences = [bound.persistence(draws, ("draw",)).to_pandas() for draws in both]
    names = list(persistences[0])
    degrees = list(bound.tails(both[0]))
    chosen = choose_assets(names, assets)[: 10 if assets is None else None]
    titles = [*degrees, *(f"persistence of {names[i]}" for i in chosen)]
    # On these scales a narrow posterior stays visible beside a wide prior.
    columns = [
        np.log10(
            [*bound.tails(draws).values(), *1 / np.maximum(1 - table.to_numpy().T[chosen], 1e-6)]
        ).T
        for draws, table in zip(both, persistences, strict=True)
    ]
    figure, grid = panels(
        titles, "Prior and posterior" + of_total(len(chosen), len(names)), height=1.8
    )
    for k, axes in enumerate(grid):
        entries = []
        for values, colour, text in zip(
            columns, (DATA, MODEL), ("prior", "posterior"), strict=True
        ):
            low, high = np.quantile(values[:, k], [0.001, 0.999])
            x = np.linspace(low, high, 200)
            density = scipy.stats.gaussian_kde(values[:, k])(x)
            entries.append(
                (axes.fill_between(x, density / density.max(), color=colour, alpha=0.5), text)
            )
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
        if k < len(degrees):
            axes.xaxis.set_major_formatter(lambda x, _: f"{10**x:.4g}")
        else:
            axes.xaxis.set_major_formatter(lambda x, _: f"{1 - 10**-x:.4g}")
        axes.set(yticks=[], ylim=(0, 1.05))
        axes.spines["left"].set_visible(False)
    legend(figure, entries)
    return figure
