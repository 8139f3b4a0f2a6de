"""The one type of forecast that fits, posteriors and baselines return."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.core.covariance import CovarianceForecast
from bayescbf.core.filter import History
from bayescbf.data.array import MATRIX, abridge, format_label
from bayescbf.data.continuation import require_later
from bayescbf.data.observations import Observations
from bayescbf.data.types import RegressorsLike, WeightsLike
from bayescbf.forecast.means import probabilities
from bayescbf.forecast.predictor import METHODS, Predictor
from bayescbf.forecast.returns import Resampling, ReturnForecast
from bayescbf.io.inputs import take_new, take_scenario
from bayescbf.statistics.paths import Paths
from bayescbf.support.errors import (
    DataWarning,
    InputError,
    ModelWarning,
    require_choice,
    require_count,
    require_positive,
    require_probability,
    warn,
)
from bayescbf.support.numerics import Seed, batches, generator, quantiles

QUANTITIES = ("covariance", "variance", "correlation", "volatility")


class _ScoredDays:
    """What a density asks of the matrices."""

    needs_definite = True
    takes_absence = False


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(ReturnForecast):
    """The distribution of the coming covariance matrices. Get one from ``result.forecast``.

    The mean depends on no seed. Paths are simulated when first needed, and always the same ones.

    Attributes
    ----------
    as_of : label
        The last day that the model has seen.

    Examples
    --------
    >>> forecast.mean.shape
    (3, 3, 3)
    """

    predictor: Predictor | None = None
    _groups: Callable[[], dict[str, xr.Dataset]] = field(default=dict)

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
        source = self.predictor or self._resampling
        return None if source is None or self._summed else source.history

    def _require_predictor(self) -> Predictor:
        if self.predictor is None:
            raise InputError(
                'This model has no law, and forecasts the mean only. Use method="bootstrap".'
            )
        return self.predictor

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
        groups = self._groups()
        draws = self.draws
        sizes = groups["posterior"].sizes if "posterior" in groups else {"chain": 1, "draw": 0}
        chains = sizes["chain"] if sizes["chain"] * sizes["draw"] == len(draws) else 1
        values = draws.to_numpy().reshape(chains, -1, *draws.shape[1:])
        coords = {"chain": np.arange(chains), "draw": np.arange(values.shape[1])}
        predictions = self._label(values, ("chain", *map(str, draws.dims)), **coords)
        return xr.DataTree.from_dict(groups | {"predictions": predictions.to_dataset()})

    def _quantiles(self, levels: np.ndarray, measure: Callable[[Paths], np.ndarray]) -> np.ndarray:
        samples = self._require_predictor().samples(measure)
        return np.hstack([quantiles(values, levels, weights) for values, weights in samples])

    def _entries(
        self, rows: np.ndarray, columns: np.ndarray | None, scaled: bool, paths: Paths
    ) -> np.ndarray:
        values = self._over_days(
            paths.diagonal(rows) if columns is None else paths.entries(rows, columns)
        )
        if scaled and columns is not None:
            first, second = (self._entries(side, side, False, paths) for side in (rows, columns))
            return np.asarray(values / np.sqrt(first * second))
        return values

    def _entry_quantiles(
        self, q: np.ndarray, rows: np.ndarray, columns: np.ndarray | None, scaled: bool
    ) -> np.ndarray:
        """Find quantiles a few entries at a time, so that a factor model's paths stay small."""
        parts = batches(len(rows), self._require_predictor().count * self._steps)
        by_batch = [
            self._quantiles(
                q, partial(self._entries, rows[x], None if columns is None else columns[x], scaled)
            )
            for x in parts
        ]
        return np.concatenate(by_batch, axis=-1)

    def quantile(
        self, q: float | Sequence[float], of: str = "covariance", weights: WeightsLike | None = None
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

        Returns
        -------
        DataArray (horizon, ...)
            Covariances and correlations go on with (asset, asset_aux), and variances with (asset).
            Covariances and variances have the data's units, and a volatility their root.

        Examples
        --------
        >>> forecast.quantile([0.05, 0.95], "volatility").dims
        ('quantile', 'horizon')
        """
        require_choice("quantity", of, QUANTITIES)
        levels = probabilities("q", q)
        n = len(self._assets)
        if weights is not None and of != "volatility":
            raise InputError('weights describe a portfolio: pass of="volatility" with them.')
        predictor = self._require_predictor()
        predictor.warn_if_unreliable(
            levels, predictor.count if predictor.half_life is None or self._steps > 1 else None
        )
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
            values = np.empty((len(levels), self._steps, n, n))
            dims = MATRIX
            values[..., rows, columns] = values[..., columns, rows] = self._entry_quantiles(
                levels, rows, columns, of == "correlation"
            )
        result = self._label(values, ("quantile", "horizon", *dims), quantile=levels).rename(of)
        return result if np.ndim(q) else result[0]

    def _warn_if_mean_outside(self, upper: np.ndarray) -> None:
        upper = upper if upper.ndim == 2 else upper.diagonal(axis1=1, axis2=2)
        above = (self.variances.to_numpy() > upper).any(axis=0)
        if above.any() and self._require_predictor().count >= 100:
            names = abridge([str(self._assets[i]) for i in np.flatnonzero(above)])
            warn(
                f"The mean variance of {names} lies above its interval: the model has lately "
                "forecast far too much. Look for a bad price with flag_outliers, or use "
                "LogCorrelation, which one outlying day moves little.",
                ModelWarning,
            )

    def interval(
        self, prob: float = 0.9, of: str = "covariance", weights: WeightsLike | None = None
    ) -> xr.DataArray:
        """Give equal-tailed intervals.

        Parameters
        ----------
        prob : float
            The probability inside.
        of, weights
            As for `quantile`.

        Returns
        -------
        DataArray (bound, horizon, ...)
            The lower and the upper end, in the units that `quantile` has.

        Examples
        --------
        >>> lower, upper = forecast.interval(0.9, "variance")
        """
        require_probability("prob", prob)
        bounds = self.quantile([(1 - prob) / 2, (1 + prob) / 2], of, weights)
        if prob >= 0.9 and of in ("covariance", "variance"):
            self._warn_if_mean_outside(bounds[1].to_numpy())
        return bounds.rename(quantile="bound").assign_coords(bound=["lower", "upper"])

    def cumulative(self) -> "Forecast":
        """Forecast the covariance, and the returns, summed over the days up to each horizon.

        Returns
        -------
        Forecast
            Its horizon h is the sum over days 1 to h.

        Examples
        --------
        >>> np.allclose(forecast.cumulative().mean[-1], forecast.mean.sum("horizon"))
        True
        """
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

        Returns
        -------
        DataArray (horizon)
            Higher is better. It depends on the data's units, but a difference between models does
            not.

        Examples
        --------
        >>> model.fit(Y[:200]).forecast(3, random_seed=1).log_score(Y[200:203]).shape
        (3,)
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
        days = take_new(Y, parts, _ScoredDays)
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

        Parameters
        ----------
        prob : float or None
            The intervals' probability.

        Returns
        -------
        DataFrame
            In the data's units.

        Examples
        --------
        >>> len(forecast.to_frame(0.9))
        18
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
        names = np.array(self._assets, dtype=object)
        steps = self._steps
        index = pd.MultiIndex.from_arrays(
            [np.repeat(range(1, steps + 1), len(first))]
            + [np.tile(names[side], steps) for side in (first, second)],
            names=["horizon", *MATRIX],
        )
        values = {k: array.to_numpy()[:, first, second].ravel() for k, array in columns.items()}
        frame = pd.DataFrame(values, index)
        frame.attrs["as_of"] = format_label(self.as_of)
        return frame


def _warn_of_flags(outlook: CovarianceForecast, last: Observations) -> None:
    """Name the assets whose forecasts are unlike the others', and a day that is unfinished."""

    def names(marks: np.ndarray) -> str:
        return abridge([str(last.assets[i]) for i in outlook.active[marks]], 20)

    if outlook.young.any():
        warn(
            f"{names(outlook.young)}: under five days of returns, so forecast as the typical "
            "asset. The coordinate young marks these.",
            DataWarning,
        )
    absent = [
        f"{names(outlook.status == x)} ({x})" for x in ("shut", "halted") if x in outlook.status
    ]
    if absent:
        spanning = (
            " Their next moves span the gap."
            if outlook.carried(1)[outlook.status != "open"].any()
            else ""
        )
        warn(
            f"These assets are absent on the last day, and keep a forecast: {'; '.join(absent)}."
            f"{spanning} The coordinate status marks them.",
            DataWarning,
        )
    if len(last) and last.provenance.unfinished(last.time[-1]):
        warn(last.provenance.unfinished(last.time[-1]), DataWarning)


def forecast_from(
    history: History,
    horizon: int,
    draws: int | None = None,
    random_seed: Seed = None,
    method: str = "simulation",
    half_life: float | None = None,
    exog: RegressorsLike | None = None,
    groups: Callable[[], dict[str, xr.Dataset]] = dict,
) -> Forecast:
    """Forecast the days after the last one that a filter has seen."""
    model_filter = history.filter
    steps = require_count("horizon", horizon)
    last = history.parts[-1]
    count = require_count("draws", model_filter.paths if draws is None else draws)
    require_choice("method", method, METHODS)
    if half_life is not None:
        require_positive("half_life", half_life)
    scenario = None if exog is None else take_scenario(exog, last, steps)
    if last.regressors and scenario is None and steps > 1:
        warn(
            "Beyond the first step, the regressors are held at their last values. Give their "
            "coming values as exog=.",
            ModelWarning,
        )
    seed = int(generator(random_seed).integers(2**63))
    bootstrap = Predictor(
        history, steps, count, seed, half_life or model_filter.half_life, scenario
    )
    law = replace(bootstrap, half_life=None) if model_filter.has_draws else None
    outlook = model_filter.outlook(bootstrap.state, last, steps)
    _warn_of_flags(outlook, last)
    chosen = bootstrap if method == "bootstrap" else law
    as_of = next(iter(last.time[-1:]), None)
    from_model = model_filter.draws_returns and method == "simulation"
    returns = Resampling(history, half_life, draws, seed, law if from_model else None)
    return Forecast(outlook, steps, last.assets, as_of, False, returns, chosen, groups)
