"""The risk of portfolios, who contributes it, and the returns of a stress."""

from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from bayescbf.data.array import abridge, format_label, positions
from bayescbf.data.observations import Observations
from bayescbf.data.periods import frequency, period_labels
from bayescbf.risk.distribution import ReturnDistribution
from bayescbf.support.errors import DataWarning, InputError, warn

MEASURES = ("volatility", "value_at_risk", "expected_shortfall")
_UNITS = {"money": "money", "percent": "percent", "decimal": "decimals", None: "the returns' units"}
_SHOWN, _TOP = 10, "The largest contributions to the shortfall"


@dataclass(frozen=True, eq=False, repr=False)
class Risk:
    """What `Forecast.risk` finds. For several portfolios, each figure is a Series by portfolio.

    Attributes
    ----------
    volatility, value_at_risk, expected_shortfall : float
        Of the return over all the days. Losses are positive.
    contributions : DataFrame
        By asset: its ``weight``, its ``beta`` to the portfolio, and its part in each of the three
        figures, to which those columns sum. For positions in money, a beta is to the return on
        their net value, or on a tenth of their gross value if that is more. For several portfolios,
        each column has one for each.
    standard_errors : Series
        Those of the simulation, for the value at risk and the shortfall. One day needs none. They
        leave out the error of the model and of its past days.
    level, days, as_of
        What was asked, and the last day that the model had seen.
    units : {"money", "percent", "decimal"} or None
        None stands for the returns' own units, where those are unknown.

    Examples
    --------
    >>> forecast.risk(level=0.05).contributions.shape
    (3, 5)
    """

    volatility: Any
    value_at_risk: Any
    expected_shortfall: Any
    contributions: pd.DataFrame
    standard_errors: Any
    level: float
    days: int
    as_of: Any
    units: str | None
    _per_unit: float | None = None
    _unit: str = "day"

    def gains(self, returns: Any) -> pd.Series:
        """Give each portfolio's return under the assets', such as a stress, in the same units.

        In money, a position gains its value times its simple return.

        Parameters
        ----------
        returns : Series or mapping by asset
            In the returns' units, as from `Forecast.stress`.

        Returns
        -------
        Series by portfolio

        Examples
        --------
        >>> gains = forecast.risk(level=0.05).gains(forecast.stress({"SP500": -10}))
        """
        weights = pd.DataFrame(self.contributions["weight"]).set_axis(self.to_frame().index, axis=1)
        held = weights[weights.any(axis=1)]
        returns = pd.Series(returns, dtype=float)
        of_positions = np.append(returns, np.nan)[
            positions(held.index, returns.index, "the returns")
        ]
        absent = held.index[np.isnan(of_positions)]
        if len(absent):
            raise InputError(
                f"{abridge(list(map(str, absent)))}: there is a position, but no return. "
                "Forecast.stress fills in those that are missing."
            )
        return (np.expm1(of_positions / self._per_unit) if self._per_unit else of_positions) @ held

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the totals and their standard errors, with a row for each portfolio.

        Returns
        -------
        DataFrame by portfolio

        Examples
        --------
        >>> "value_at_risk" in forecast.risk(level=0.05).to_frame()
        True
        """
        several = isinstance(self.volatility, pd.Series)
        table = pd.DataFrame(
            {name: getattr(self, name) for name in MEASURES}, None if several else ["portfolio"]
        )
        errors = {f"{name}_error": self.standard_errors[name] for name in MEASURES[1:]}
        return table.assign(**errors).rename_axis("portfolio")

    @property
    def title(self) -> str:
        """Say what the figures are."""
        return (
            f"Risk over {self.days} {self._unit}{'s' * (self.days > 1)} after "
            f"{format_label(self.as_of)}, at the {100 * self.level:g}% level, "
            f"in {_UNITS[self.units]}"
        )

    def _tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        sizes = pd.DataFrame(self.contributions["expected_shortfall"]).abs().max(axis=1)
        totals = self.to_frame().iloc[:, : None if self.days > 1 else len(MEASURES)]
        top = self.contributions.loc[sizes[sizes > 0].nlargest(_SHOWN).index]
        top = top["expected_shortfall"] if top.columns.nlevels > 1 else top
        return totals.rename_axis(None), top.rename_axis(None)

    def __repr__(self) -> str:
        totals, top = (table.to_string(float_format=spell) for table in self._tables())
        return f"{self.title}\n{totals}\n\n{_TOP}\n{top}"

    def _repr_html_(self) -> str:
        totals, top = (table.to_html(float_format=spell) for table in self._tables())
        return f"<p>{escape(self.title)}</p>{totals}<p>{_TOP}</p>{top}"


def spell(value: float) -> str:
    """Write a figure with four digits, and a sum of money in full."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def warn_if_impossible(totals: pd.DataFrame, positions: pd.DataFrame, units: str) -> None:
    """Warn of a figure beyond the whole value of the positions, given in the figures' units."""
    shares = totals.max(axis=1) / positions.abs().sum()
    if shares.max() > 1:
        warn(
            f"The risk is {shares.max():.0%} of the positions' gross value, which is more than a "
            f"long position can lose. Check that the returns' units are {units}, and look for a "
            "bad price.",
            DataWarning,
        )


def measure(
    distribution: ReturnDistribution,
    books: pd.DataFrame,
    level: float,
    days: int,
    per_unit: float | None,
    is_sized: bool,
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Give the totals, errors and contributions of each column; in money, given `per_unit`."""
    weights = books.to_numpy().T
    covariances = weights @ distribution.covariance(days)
    variances = np.vecdot(weights, covariances)
    if variances.min() <= 0:
        raise InputError(
            "The forecast is not positive definite, and gives this portfolio no variance. Use "
            "a model whose forecasts are definite, such as MarketHAR, CBF or LogCorrelation."
        )
    tails = distribution.explained(weights, covariances, level, days, per_unit)
    totals, errors, parts = [], [], []
    for w, with_portfolio, variance, tail in zip(
        weights, covariances, variances, tails, strict=True
    ):
        volatility = variance**0.5 / (per_unit or 1.0)
        betas = with_portfolio / variance
        value = max(abs(w.sum()), 0.1 * np.abs(w).sum()) if is_sized else 1.0
        totals.append([volatility, *tail.figures])
        errors.append(tail.errors)
        parts.append([w, value * betas, w * betas * volatility, *tail.contributions])
    columns = pd.MultiIndex.from_product([("weight", "beta", *MEASURES), books.columns])
    return (
        pd.DataFrame(totals, books.columns, MEASURES),
        pd.DataFrame(errors, books.columns, MEASURES[1:]),
        pd.DataFrame(np.transpose(parts).reshape(len(books), -1) + 0.0, books.index, columns),
    )


def implied(returns: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Fill in each NaN by the normal distribution's conditional mean, Σ₁₂Σ₂₂⁻¹r₂."""
    given = np.isfinite(returns)
    if not given.any():
        raise InputError("No asset with a forecast has a shock. Give at least one.")
    if given.all():
        return returns
    volatilities = np.sqrt(covariance.diagonal())
    slopes = covariance[:, given] / volatilities[given]
    correlations = slopes[given] / volatilities[given, None]
    scores = np.linalg.lstsq(correlations, (returns / volatilities)[given], rcond=1e-10)[0]
    return np.where(given, returns, slopes @ scores)


def replayed(seen: Observations, date: Any, days: int) -> np.ndarray:
    """Give the returns of so many days from a past date on, by (day, asset); NaN if unknown.

    While its market is shut a price stands, and the move comes on the day that it opens again.
    """
    code = frequency(seen.time)
    try:
        wanted = period_labels(pd.Index([pd.Timestamp(date) if code else date]), code)[0]
        first = int(np.flatnonzero(period_labels(seen.time, code) == wanted)[0])
    except (ValueError, IndexError):
        first = len(seen)
    if first + days > len(seen):
        raise InputError(
            f"The result holds no {days} day(s) of returns from {format_label(date)} on. Give "
            f"a day between {format_label(seen.time[0])} and {format_label(seen.time[-1])} on "
            "which it has some, or shocks by name, as in {'SPY': -10}."
        )
    window = slice(first, first + days)
    returns = seen.require_returns()[window]
    quoted = seen.present if seen.closes is None else seen.present | np.isfinite(seen.closes)
    is_listed = (np.arange(len(seen))[window, None] > quoted.argmax(axis=0)) & quoted.any(axis=0)
    returns = np.where(is_listed, np.nan_to_num(returns), returns)
    return np.where(seen.observed[window, None], returns, np.nan)


def replay(returns: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Sum days of returns. Before its listing, an asset moves as the others imply."""
    patterns, rows = np.unique(np.isnan(returns), axis=0, return_inverse=True)
    sums = (returns[rows == pattern].sum(axis=0) for pattern in range(len(patterns)))
    return np.sum([implied(total, covariance) for total in sums], axis=0)
