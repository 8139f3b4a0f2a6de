"""The one type of forecast that fits, posteriors and baselines return."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import MATRIX, abridge, as_numbers, asset_coords, format_label
from bayescbf.data.continuation import require_later
from bayescbf.data.days import Days
from bayescbf.data.labels import portfolio_weights
from bayescbf.data.validation import validate_new_days
from bayescbf.families.contract.filters import History
from bayescbf.families.contract.outlook import Outlook
from bayescbf.families.contract.paths import Paths
from bayescbf.forecast.portfolios import minimum_variance
from bayescbf.forecast.predictor import Predictor
from bayescbf.io.inputs import take_new
from bayescbf.io.limits import require_room
from bayescbf.support.batch import batches
from bayescbf.support.errors import (
    DataWarning,
    InputError,
    ModelWarning,
    require_choice,
    require_count,
    require_probability,
    warn,
)
from bayescbf.support.weighted import quantiles, tail_risk

QUANTITIES = ("covariance", "variance", "correlation", "volatility")


def _levels(name: str, given: Any) -> np.ndarray:
    levels = as_numbers(given, name).ravel()
    for level in levels if levels.size else [given]:
        require_probability(name, level)
    return levels


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """The distribution of the coming covariance matrices. Get one from ``result.forecast``.

    The mean depends on no seed. Paths are simulated when first needed, and always the same ones.

    Attributes
    ----------
    as_of : label
        The last day that the model has seen.
    """

    _outlook: Outlook
    _steps: int
    _universe: list[Any]
    predictor: Predictor | None = None
    _summed: bool = False
    _groups: Callable[[], dict[str, xr.Dataset]] = field(default=dict)
    as_of: Any = None
    _bootstrap: Predictor | None = None

    def __repr__(self) -> str:
        paths = f"{self.predictor.count} paths" if self.predictor else "the mean only"
        size = f"{len(self._assets)} asset(s), {self._steps} step(s)"
        return f"<Forecast of {size}, as of {format_label(self.as_of)}: {paths}>"

    def _repr_html_(self) -> str:
        table = self.variances.to_pandas().to_html(
            float_format="{:.4g}".format, max_rows=12, max_cols=12
        )
        return f"<p>Mean of each variance, as of {escape(format_label(self.as_of))}</p>{table}"

    @property
    def history(self) -> History | None:
        """The filter and the days behind the paths, by which a backtest scores them."""
        own = self.predictor or self._bootstrap
        return None if own is None or self._summed else own.history

    @cached_property
    def _assets(self) -> list[Any]:
        return [self._universe[i] for i in self._outlook.held]

    def _by_step(self, of_step: Callable[[int], Any]) -> np.ndarray:
        return self._over_days(np.array([[of_step(t + 1) for t in range(self._steps)]]))[0]

    def _label(self, values: np.ndarray, dims: tuple[str, ...], **coords: Any) -> xr.DataArray:
        known = {"horizon": np.arange(1, self._steps + 1), **asset_coords(self._assets)}
        coords |= {dim: known[dim] for dim in dims if dim in known}
        if "asset" in dims and self._outlook.young.any():
            coords["young"] = "asset", self._outlook.young
        return xr.DataArray(values, coords, dims, "Y", {"as_of": format_label(self.as_of)})

    @cached_property
    def mean(self) -> xr.DataArray:
        """The conditional mean, by (horizon, asset, asset_aux), of the assets that are not gone.

        If some are in their first days, the coordinate ``young`` marks them.
        """
        require_room(self._steps, len(self._assets))
        means = self._by_step(lambda step: self._outlook.covariance(step).matrix)
        return self._label(means, ("horizon", *MATRIX))

    @cached_property
    def variances(self) -> xr.DataArray:
        """The diagonal of `mean`, by (horizon, asset), which needs no room for the matrices."""
        return self._label(self._by_step(self._outlook.variances), ("horizon", "asset"))

    def volatility(self, weights: Any = None) -> xr.DataArray:
        """Give the root of a portfolio's mean variance, by horizon. Equal weights by default."""
        w = self._weights(weights)
        variances = self._by_step(lambda step: self._outlook.covariance(step).variance(w))
        return self._label(variances**0.5, ("horizon",)).rename("volatility")

    def _weights(self, given: Any) -> np.ndarray:
        """Read weights, by name or for either list of assets. Refuse any on one that is gone."""
        counted = isinstance(given, np.ndarray | list | tuple) and np.size(given) == len(
            self._assets
        )
        if given is None or counted:
            return portfolio_weights(given, self._assets)
        weights, held = portfolio_weights(given, self._universe), self._outlook.held
        if len(gone := np.setdiff1d(np.flatnonzero(weights), held)):
            raise InputError(
                f"There is a weight on {abridge([str(self._universe[i]) for i in gone], 20)}, "
                f"absent as of {format_label(self.as_of)} and so without a forecast. Take it "
                "out of the portfolio, or add its returns with update."
            )
        return weights[held]

    def _matrix(self, horizon: int) -> np.ndarray:
        steps = range(1 if self._summed else horizon, horizon + 1)
        return np.asarray(sum(self._outlook.covariance(step).matrix for step in steps))

    def matrix(self, horizon: int = 1) -> pd.DataFrame:
        """Give one horizon's mean, labelled by asset on both sides, as optimisers take it."""
        if require_count("horizon", horizon) > self._steps:
            raise InputError(f"This forecast ends at {self._steps}. Forecast that far ahead.")
        return pd.DataFrame(self._matrix(horizon), self._assets, self._assets)

    def minimum_variance(self, long_only: bool = False) -> xr.DataArray:
        """Give the weights, summing to one, with the least mean variance: (horizon, asset)."""
        weights = np.array(
            [minimum_variance(self._matrix(t + 1), long_only) for t in range(self._steps)]
        )
        return self._label(weights, ("horizon", "asset")).rename("weight")

    def _require_predictor(self) -> Predictor:
        if self.predictor is None:
            raise InputError(
                'This model has no law, and forecasts the mean only. Use method="bootstrap".'
            )
        return self.predictor

    def _over_days(self, values: np.ndarray) -> np.ndarray:
        return values.cumsum(axis=1) if self._summed else values

    @property
    def draws(self) -> xr.DataArray:
        """Simulated paths, by (draw, horizon, asset, asset_aux).

        For a factor model this alone holds draws x horizon x n² numbers.
        """
        paths = self._over_days(self._require_predictor().paths.matrices()).view()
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

    def _quantiles(self, levels: np.ndarray, measure: Callable[[Paths], np.ndarray]) -> np.ndarray:
        samples = self._require_predictor().samples(measure)
        return np.hstack([quantiles(values, levels, weights) for values, weights in samples])

    def _entries(self, rows: Any, columns: Any, scaled: bool, paths: Paths) -> np.ndarray:
        values = self._over_days(
            paths.diagonal(rows) if columns is None else paths.entries(rows, columns)
        )
        if scaled:
            first, second = (self._entries(side, side, False, paths) for side in (rows, columns))
            return np.asarray(values / np.sqrt(first * second))
        return values

    def _entry_quantiles(self, q: np.ndarray, rows: Any, columns: Any, scaled: bool) -> np.ndarray:
        """Find quantiles a few entries at a time, so that a factor model's paths stay small."""
        parts = batches(len(rows), self._require_predictor().count * self._steps)
        found = [
            self._quantiles(
                q, partial(self._entries, rows[x], None if columns is None else columns[x], scaled)
            )
            for x in parts
        ]
        return np.concatenate(found, axis=-1)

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
        levels, n = _levels("q", q), len(self._assets)
        if weights is not None and of != "volatility":
            raise InputError('weights describe a portfolio: pass of="volatility" with them.')
        self._require_predictor().doubt(levels)
        dims: tuple[str, ...]
        if of == "volatility":
            w = self._weights(weights)
            values = self._quantiles(
                levels, lambda x: self._over_days(x.portfolio(w)).clip(0) ** 0.5
            )
            dims = ()
        elif of == "variance":
            values = self._entry_quantiles(levels, np.arange(n), None, False)
            dims = ("asset",)
        else:
            rows, columns = np.tril_indices(n)
            values, dims = np.empty((len(levels), self._steps, n, n)), MATRIX
            values[..., rows, columns] = values[..., columns, rows] = self._entry_quantiles(
                levels, rows, columns, of == "correlation"
            )
        result = self._label(values, ("quantile", "horizon", *dims), quantile=levels).rename(of)
        return result if np.ndim(q) else result[0]

    def _doubt_mean(self, upper: np.ndarray) -> None:
        upper = upper if upper.ndim == 2 else upper.diagonal(axis1=1, axis2=2)
        above = (self.variances.to_numpy() > upper).any(axis=0)
        if above.any() and self._require_predictor().count >= 100:
            names = abridge([str(self._assets[i]) for i in np.flatnonzero(above)])
            warn(
                f"The mean variance of {names} lies above its interval: the model has lately "
                "forecast far too much. Look for a bad price with flag_outliers, or use "
                "LogCorrelation, which one wild day moves little.",
                ModelWarning,
            )

    def interval(
        self, prob: float = 0.9, of: str = "covariance", weights: Any = None
    ) -> xr.DataArray:
        """Give equal-tailed intervals, with a leading dimension ``bound`` of lower and upper.

        `of` and `weights` are as for `quantile`.
        """
        require_probability("prob", prob)
        bounds = self.quantile([(1 - prob) / 2, (1 + prob) / 2], of, weights)
        if prob >= 0.9 and of in ("covariance", "variance"):
            self._doubt_mean(bounds[1].to_numpy())
        return bounds.rename(quantile="bound").assign_coords(bound=["lower", "upper"])

    def _gains(self, weights: np.ndarray, paths: Paths) -> np.ndarray:
        """Give the returns. A sum's later days lose their mean, or it would prolong the trend."""
        daily = paths.gains(weights)
        if not self._summed or daily.shape[1] == 1:
            return daily
        volatility = np.sqrt(np.abs(paths.portfolio(weights)))
        drift = np.r_[0, daily[:, 1:].mean(axis=0) / volatility[:, 1:].mean(axis=0)]
        return np.asarray((daily - drift * volatility).cumsum(axis=1))

    def _risk(self, which: int, level: Any, weights: Any) -> xr.DataArray:
        levels, w = _levels("level", level), self._weights(weights)
        if levels.max() > 0.5:
            raise InputError(
                f"level is the tail's probability, such as 0.01, not {levels.max():g}."
            )
        if self._bootstrap is None or self._bootstrap.history.parts[0].returns is None:
            raise InputError(
                "A value at risk needs daily returns, since realized matrices miss the night and "
                "the returns' tails. Fit the model with returns=."
            )
        self._bootstrap.doubt(levels)
        samples = self._bootstrap.samples(partial(self._gains, w))
        values = np.hstack([tail_risk(gains, levels, own)[which] for gains, own in samples])
        result = self._label(values, ("level", "horizon"), level=levels)
        return result if np.ndim(level) else result[0]

    def value_at_risk(
        self, level: float | Sequence[float] = 0.01, weights: Any = None
    ) -> xr.DataArray:
        """Give the loss that a portfolio exceeds with probability `level`, by horizon.

        It is in the returns' units, and always comes from the bootstrap of the returns. It is of
        each day alone; through `cumulative`, of the days up to it.

        Parameters
        ----------
        level : float or sequence of float
            0.01 is the worst 1%. A sequence adds a leading ``level`` dimension.
        weights : sequence or mapping, optional
            In the assets' order or by name. Equal weights by default.
        """
        return self._risk(0, level, weights).rename("value_at_risk")

    def expected_shortfall(
        self, level: float | Sequence[float] = 0.01, weights: Any = None
    ) -> xr.DataArray:
        """Give the mean loss beyond `value_at_risk`, with the same arguments."""
        return self._risk(1, level, weights).rename("expected_shortfall")

    def cumulative(self) -> "Forecast":
        """Forecast the covariance, and the returns, summed over the days up to each horizon."""
        if self._summed:
            raise InputError("This forecast is already cumulative.")
        return replace(self, _summed=True)

    def log_score(self, Y: Any) -> xr.DataArray:
        """Give the log predictive density of what then happened.

        Parameters
        ----------
        Y : array
            The next day's matrix, or the next few. Each is scored at its own horizon, given the
            days before the forecast only. After a panel, it is a panel, and the density is that of
            the day's returns, of the assets that are present and have a forecast.
        """
        predictor = self._require_predictor()
        if predictor.half_life is not None:
            raise InputError('A bootstrap has no density. Score with method="simulation".')
        if self._summed or not predictor.history.filter.has_density:
            raise InputError(
                "Sums, and the matrices of MarketHAR or a factor model, have no density. Score the "
                "daily forecast: of a panel for MarketHAR, and of result.factors for Factor."
            )
        parts, known = predictor.history.parts, predictor.history.days.time
        days = (
            take_new(Y, parts, None)
            if parts[0].is_panel
            else Days.of(validate_new_days(Y, self._assets))
        )
        if known.dtype.kind == days.time.dtype.kind == "M":
            require_later(known, days.time)
        if len(days) > self._steps:
            raise InputError(f"There are {len(days)} days to score. Forecast that far ahead.")
        if not days.observed.all():
            warn("Some of these days were filled, so their scores are no evidence.", DataWarning)
        horizon = {"horizon": np.arange(1, len(days) + 1)}
        scores = xr.DataArray(predictor.log_score(days), horizon, "horizon", "log_score")
        return scores if np.ndim(Y) == 3 else scores[0]

    def to_frame(self, prob: float = 0.9) -> pd.DataFrame:
        """Tabulate the mean and any interval, one row for each horizon and pair of assets.

        Where whole matrices are not drawn, as for a large universe, only variances have intervals.
        """
        columns = {"mean": self.mean}
        if self.predictor and not self.predictor.has_matrices:
            diagonal = np.where(np.eye(len(self._assets)), 1, np.nan)
            for name, bounds in zip(
                ("lower", "upper"), self.interval(prob, "variance"), strict=True
            ):
                columns[name] = self.mean.copy(data=bounds.to_numpy()[..., None] * diagonal)
        elif self.predictor:
            columns["lower"], columns["upper"] = self.interval(prob)
        first, second = np.triu_indices(len(self._assets))
        names, steps = np.array(self._assets, dtype=object), self._steps
        index = pd.MultiIndex.from_arrays(
            [np.repeat(range(1, steps + 1), len(first))]
            + [np.tile(names[side], steps) for side in (first, second)],
            names=["horizon", *MATRIX],
        )
        values = {k: array.to_numpy()[:, first, second].ravel() for k, array in columns.items()}
        frame = pd.DataFrame(values, index)
        frame.attrs["as_of"] = format_label(self.as_of)
        return frame
