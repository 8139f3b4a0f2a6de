"""The one type of forecast that fits, posteriors and baselines return."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import MATRIX, as_numbers, asset_coords, portfolio_weights, require_later
from bayescbf.data.days import Days
from bayescbf.data.validation import validate_new_days
from bayescbf.families.contract.filters import History
from bayescbf.families.contract.paths import Paths
from bayescbf.forecast.predictor import Predictor
from bayescbf.support.batch import batches
from bayescbf.support.errors import InputError, require_choice, require_count, require_probability
from bayescbf.support.seeds import Seed, generator

QUANTITIES = ("covariance", "variance", "correlation", "volatility")


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """The distribution of the coming covariance matrices. Get one from ``result.forecast``.

    The mean is exact. Paths are simulated when first needed, and always the same ones.
    """

    _mean: np.ndarray
    _assets: list[Any]
    predictor: Predictor | None = None
    _summed: bool = False
    _groups: Callable[[], dict[str, xr.Dataset]] = field(default=dict)

    def __repr__(self) -> str:
        paths = f"{self.predictor.count} paths" if self.predictor else "the mean only"
        return f"<Forecast of {len(self._assets)} asset(s), {len(self._mean)} step(s): {paths}>"

    def _repr_html_(self) -> str:
        variances = self.mean.to_numpy().diagonal(axis1=1, axis2=2)
        frame = pd.DataFrame(variances, self.mean.indexes["horizon"], self._assets)
        table = frame.to_html(float_format="{:.4g}".format, max_rows=12, max_cols=12)
        return f"<p>Forecast mean of each variance</p>{table}"

    def _label(self, values: np.ndarray, dims: tuple[str, ...], **coords: Any) -> xr.DataArray:
        known = {"horizon": np.arange(1, len(self._mean) + 1), **asset_coords(self._assets)}
        coords |= {dim: known[dim] for dim in dims if dim in known}
        return xr.DataArray(values, coords, dims, "Y")

    @cached_property
    def mean(self) -> xr.DataArray:
        """The conditional mean, by (horizon, asset, asset_aux)."""
        return self._label(self._mean.copy(), ("horizon", *MATRIX))

    def _require_predictor(self) -> Predictor:
        if self.predictor is None:
            raise InputError("A baseline forecasts the mean only. For a distribution, use CBF.")
        return self.predictor

    @cached_property
    def _paths(self) -> Paths:
        return self._require_predictor().paths()

    def _over_days(self, values: np.ndarray) -> np.ndarray:
        return values.cumsum(axis=1) if self._summed else values

    @property
    def draws(self) -> xr.DataArray:
        """Simulated paths, by (draw, horizon, asset, asset_aux).

        For a factor model this alone holds draws x horizon x n² numbers.
        """
        paths = self._over_days(self._paths.matrices()).view()
        paths.flags.writeable = False
        return self._label(paths, ("draw", "horizon", *MATRIX), draw=np.arange(len(paths)))

    @property
    def idata(self) -> xr.DataTree:
        """The result's DataTree, with the paths added as its ``predictions`` group."""
        groups, draws = self._groups(), self.draws
        sizes = groups["posterior"].sizes if "posterior" in groups else {"chain": 1, "draw": 0}
        chains = sizes["chain"] if sizes["chain"] * sizes["draw"] == len(draws) else 1
        values = draws.to_numpy().reshape(chains, -1, *draws.shape[1:])
        coords = {"chain": np.arange(chains), "draw": np.arange(values.shape[1])}
        predictions = self._label(values, ("chain", *map(str, draws.dims)), **coords)
        return xr.DataTree.from_dict(groups | {"predictions": predictions.to_dataset()})

    def _entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._over_days(self._paths.entries(rows, columns))

    def _entry_quantiles(self, q: np.ndarray, rows: Any, columns: Any, scaled: bool) -> np.ndarray:
        """Find quantiles a few entries at a time, so that a factor model's paths stay small."""
        parts = []
        for part in batches(len(rows), self._require_predictor().count * len(self._mean)):
            i, j = rows[part], columns[part]
            values = self._entries(i, j)
            if scaled:
                values = values / np.sqrt(self._entries(i, i) * self._entries(j, j))
            parts.append(np.quantile(np.moveaxis(values, 0, -1).copy(), q, axis=-1))
        return np.concatenate(parts, axis=-1)

    def quantile(
        self, q: float | Sequence[float], of: str = "covariance", weights: Any = None
    ) -> xr.DataArray:
        """Give quantiles of the simulated paths.

        Parameters
        ----------
        q : float or sequence of float
            Probabilities. A sequence adds a leading ``quantile`` dimension.
        of : {"covariance", "variance", "correlation", "volatility"}
            Each entry, each variance, each correlation, or a portfolio's √(w′Yw).
        weights : sequence or mapping, optional
            The portfolio, in the assets' order or by name. Equal weights by default.
        """
        require_choice("quantity", of, QUANTITIES)
        levels, n = np.atleast_1d(as_numbers(q, "q")), len(self._assets)
        for level in levels:
            require_probability("q", level)
        if weights is not None and of != "volatility":
            raise InputError('weights describe a portfolio: pass of="volatility" with them.')
        dims: tuple[str, ...]
        if of == "volatility":
            w = portfolio_weights(weights, self._assets)
            variance = self._over_days(self._paths.portfolio(w))
            values, dims = np.quantile(np.sqrt(np.maximum(variance, 0)), levels, axis=0), ()
        elif of == "variance":
            values = self._entry_quantiles(levels, np.arange(n), np.arange(n), False)
            dims = ("asset",)
        else:
            rows, columns = np.tril_indices(n)
            values, dims = np.empty((len(levels), len(self._mean), n, n)), MATRIX
            values[..., rows, columns] = values[..., columns, rows] = self._entry_quantiles(
                levels, rows, columns, of == "correlation"
            )
        result = self._label(values, ("quantile", "horizon", *dims), quantile=levels).rename(of)
        return result if np.ndim(q) else result[0]

    def interval(
        self, prob: float = 0.9, of: str = "covariance", weights: Any = None
    ) -> xr.DataArray:
        """Give equal-tailed intervals, with a leading dimension ``bound`` of lower and upper.

        `of` and `weights` are as for `quantile`.
        """
        require_probability("prob", prob)
        bounds = self.quantile([(1 - prob) / 2, (1 + prob) / 2], of, weights)
        return bounds.rename(quantile="bound").assign_coords(bound=["lower", "upper"])

    def cumulative(self) -> "Forecast":
        """Forecast the covariance summed over the days up to each horizon."""
        if self._summed:
            raise InputError("This forecast is already cumulative.")
        return replace(self, _mean=self._mean.cumsum(axis=0), _summed=True)

    def log_score(self, Y: Any) -> xr.DataArray:
        """Give the log predictive density of what then happened.

        Parameters
        ----------
        Y : array
            The next day's matrix, or the next few. Each is scored at its own horizon, given the
            days before the forecast only.
        """
        predictor = self._require_predictor()
        if self._summed or not predictor.history.filter.has_density:
            raise InputError(
                "Sums, and a factor model's n x n matrices, have no density. Score the daily "
                "forecast; for a factor model, that of result.factors."
            )
        days, known = Days.of(validate_new_days(Y, self._assets)), predictor.history.days.time
        if known.dtype.kind == days.time.dtype.kind == "M":
            require_later(known, days.time)
        if len(days) > len(self._mean):
            raise InputError(f"There are {len(days)} days to score. Forecast that far ahead.")
        horizon = {"horizon": np.arange(1, len(days) + 1)}
        scores = xr.DataArray(predictor.log_score(days), horizon, "horizon", "log_score")
        return scores if np.ndim(Y) == 3 else scores[0]

    def to_frame(self, prob: float = 0.9) -> pd.DataFrame:
        """Tabulate the mean and any interval, one row for each horizon and pair of assets."""
        columns = {"mean": self.mean}
        if self.predictor:
            columns["lower"], columns["upper"] = self.interval(prob)
        first, second = np.triu_indices(len(self._assets))
        names, steps = np.array(self._assets, dtype=object), len(self._mean)
        index = pd.MultiIndex.from_arrays(
            [np.repeat(range(1, steps + 1), len(first))]
            + [np.tile(names[side], steps) for side in (first, second)],
            names=["horizon", *MATRIX],
        )
        values = {k: array.to_numpy()[:, first, second].ravel() for k, array in columns.items()}
        return pd.DataFrame(values, index)


def forecast_from(
    history: History,
    horizon: int,
    draws: int | None = None,
    random_seed: Seed = None,
    groups: Callable[[], dict[str, xr.Dataset]] = dict,
) -> Forecast:
    """Forecast the days after the last one that a filter has seen."""
    own, steps, none = history.filter, require_count("horizon", horizon), history.parts[-1][:0]
    count = require_count("draws", own.paths if draws is None else draws)
    predictor = Predictor(history, steps, count, int(generator(random_seed).integers(2**63)))
    mean = own.means(history.state, none, np.arange(1, steps + 1))[0]
    return Forecast(mean, none.assets, predictor if own.has_draws else None, _groups=groups)
