"""What a result can do if it has a law: be checked against its data."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.labels import portfolio_weights
from bayescbf.diagnostics.checks import Checks, run_checks
from bayescbf.families.contract.filters import Filter
from bayescbf.results.base import Result
from bayescbf.support.errors import require_count, require_probability
from bayescbf.support.seeds import Seed, generator


class Checked(Result):
    """A fit, a posterior, or an average of those."""

    @abstractmethod
    def _checked(self) -> tuple[Sequence[Filter], str]:
        """Give the filters that replicate the data, and name what their extremes are of."""

    def pit(self, weights: Any = None) -> xr.DataArray:
        """Give probability integral transforms, which are uniform under the model.

        Parameters
        ----------
        weights : sequence or mapping, optional
            A portfolio, in the assets' order or by name.

        Returns
        -------
        DataArray (time, asset)
            Those of each variance; with `weights`, those of w′Yw, by time. Filled days are left
            out, and an absent asset has NaN.

        Examples
        --------
        >>> fit.pit().shape
        (240, 3)
        """
        days, own = self.history.days, self.history.filter
        coords: dict[str, Any] = {"time": days.time[days.observed]}
        if weights is None:
            coords["asset"] = days.assets
        else:
            weights = portfolio_weights(weights, days.assets)
        return xr.DataArray(
            own.pit(own.start, days, weights)[days.observed], coords, list(coords), "pit"
        )

    def coverage(
        self, probs: Sequence[float] = (0.5, 0.9, 0.99), weights: Any = None
    ) -> pd.DataFrame:
        """Give the share of days inside one-step intervals, for each variance and a portfolio.

        Parameters
        ----------
        probs : float or sequence of float
            The intervals' probabilities.
        weights : sequence or mapping, optional
            The portfolio. Equal weights by default.

        Returns
        -------
        DataFrame
            Shares from 0 to 1, for each asset and the portfolio at each probability.

        Examples
        --------
        >>> fit.coverage([0.5, 0.9]).size
        8
        """
        assets, probs = self.history.days.assets, np.atleast_1d(probs).tolist()
        for prob in probs:
            require_probability("Each of probs", prob)
        values = np.column_stack([self.pit(), self.pit(portfolio_weights(weights, assets))])
        counts = np.isfinite(values).sum(axis=0) * np.where(np.isnan(values).all(axis=0), np.nan, 1)
        shares = {prob: (np.abs(values - 0.5) < prob / 2).sum(axis=0) / counts for prob in probs}
        return pd.DataFrame(shares, [*assets, "portfolio"]).rename_axis(columns="nominal")

    def check(
        self, weights: Any = None, *, replications: int = 200, random_seed: Seed = None
    ) -> Checks:
        """Compare the data's tails, coverage, memory and residuals with replicated series.

        Parameters
        ----------
        weights : sequence or mapping, optional
            The portfolio whose intervals are checked. Equal weights by default.
        replications : int
            At least 100. Up to five times as many are drawn while a verdict is in doubt.
        random_seed : int, optional
            By default always the same, so that a check repeats.

        Returns
        -------
        Checks
            Print it for each check's verdict, or draw it with `plots.tails` and
            `plots.autocorrelation`.

        Examples
        --------
        >>> "long memory" in str(fit.check(random_seed=1)).lower()
        True
        """
        return run_checks(
            *self._checked(),
            self.history.days,
            portfolio_weights(weights, self.history.days.assets),
            require_count("replications", replications, 100),
            generator(0 if random_seed is None else random_seed),
        )
