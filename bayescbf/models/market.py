"""The model for whole universes."""

from dataclasses import dataclass
from typing import override

from bayescbf.data.days import Days
from bayescbf.data.periods import frequency
from bayescbf.families.contract.likelihood import Presample
from bayescbf.families.market.bound import BoundMarket
from bayescbf.io.limits import require_shape
from bayescbf.models.estimable import Model
from bayescbf.models.saving import registered
from bayescbf.support.errors import InputError, ModelWarning, warn


@registered
@dataclass(frozen=True)
class MarketHAR(Model):
    r"""A market factor with HAR variances, for any number of assets that may come and go.

    .. math:: \Sigma = m \beta \beta' + D R D + \delta \mathbf{1} \mathbf{1}'

    Here m is the market's variance, D² holds each asset's own, R their shrunk correlations, and δ
    corrects for an optimiser's luck. The logarithms of m and D² are linear in those of weighted
    means of past variances. It takes a `panel`, daily or intraday, or matrices that may be singular
    or lack assets. `fit` gives the posterior mode of a composite likelihood, with about 45
    parameters.

    Parameters
    ----------
    weekdays : bool
        Whether variances differ by the day of the week. Without that, limits are steadier.

    Examples
    --------
    >>> result = MarketHAR().fit(cbf.panel(stocks[-500:]))
    >>> result.forecast(10).risk({"AAPL": 1e6, "MSFT": -1e6}, days=10).units
    'money'
    """

    weekdays: bool = True

    family = "market-har"
    name = "MarketHAR"
    fit_priors = "default"
    takes_panels = takes_absence = True
    needs_definite = equivariant = False

    def __post_init__(self) -> None:
        if not isinstance(self.weekdays, bool):
            raise InputError(f"weekdays must be True or False, not {self.weekdays!r}.")

    @override
    def bind(self, days: Days, presample: Presample = None) -> BoundMarket:
        if presample is not None:
            raise InputError("MarketHAR starts from its first days. Leave out presample=.")
        require_shape(len(days), days.n)
        if not (days.variances > 0).any():
            raise InputError(
                "No price ever moves, so there is no risk to forecast. Check the data."
            )
        if days.present.sum(axis=0).max() < min(len(days), 10):
            raise InputError("No asset has as many as 10 days. Use a longer sample.")
        if frequency(days.time) not in ("D", None):
            warn(
                "MarketHAR's half-lives are meant for days, and it forecasts weeks and months "
                "poorly. Give it daily data, and sum its forecasts with cumulative().",
                ModelWarning,
            )
        return BoundMarket(self, days)
