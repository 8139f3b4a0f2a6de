"""Any model of panels, as a covariance estimator for scikit-learn and skfolio."""

from dataclasses import fields, is_dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.core.model import Forecaster, require_model
from bayescbf.data.array import arrangement, positions
from bayescbf.data.panel import coerce_panel, label_panel
from bayescbf.data.types import TableLike
from bayescbf.forecast.forecast import forecast_from
from bayescbf.io.candidates import are_dates
from bayescbf.io.dates import parse_dates
from bayescbf.io.formats.objects import optional
from bayescbf.io.panel import panel
from bayescbf.models.baselines.model import LedoitWolf
from bayescbf.models.market.model import MarketHAR
from bayescbf.results.base import Result
from bayescbf.support.errors import DataWarning, InputError, require_choice, require_count, warn

if TYPE_CHECKING:
    from sklearn.utils import Tags

try:  # skfolio takes only its own subclasses.
    from skfolio.moments import BaseCovariance
except ImportError:  # `from bayescbf import *` must work without the extra.
    BaseCovariance = object

_FEWEST_DAYS = 30


def _aligned(mask: TableLike, X: TableLike, shape: tuple[int, ...]) -> np.ndarray:
    if isinstance(mask, pd.DataFrame) and isinstance(X, pd.DataFrame):
        at = arrangement(list(mask), list(X), "active_mask")
        mask = () if at is None else mask.iloc[:, at]
    marks = np.asarray(mask)
    if marks.shape != shape:
        raise InputError("active_mask needs the rows and the columns of X.")
    return marks


def _last_active(mask: TableLike | None, X: TableLike, data: xr.DataArray) -> np.ndarray | None:
    return None if mask is None else _aligned(mask, X, data.shape[::2])[-1].astype(bool)


class CovarianceEstimator(BaseCovariance):
    """A forecast of the returns' covariance, in scikit-learn's conventions.

    It plugs into skfolio's priors, walk-forwards and online evaluations, and needs the extra
    ``estimators``. Rows are days, oldest first, and NaN marks an asset that is absent. On a holiday
    it keeps an ordinary day's covariance, since no trade can avoid the move across the gap.

    Parameters
    ----------
    model : optional
        Any model that takes panels; `MarketHAR` by default. Under 30 days, `LedoitWolf` stands in
        for that, with a warning.
    days : int
        How long the portfolio is held. The covariance is the mean over so many coming days.
    refit_every : int
        `partial_fit` estimates again once so many days are new, or as many as were estimated from.

    Attributes
    ----------
    covariance_ : ndarray (asset, asset)
        Of one day's returns, in the square of their units. An asset that is gone has NaN.
    location_ : ndarray (asset)
        Zero, the mean about which the covariance is taken.
    result_, forecast_
        The model's own result, and its `Forecast`.

    Examples
    --------
    >>> CovarianceEstimator().fit(stocks.pct_change()[1:]).covariance_.shape
    (20, 20)
    """

    assume_centered = True
    __metadata_request__fit: ClassVar = {"active_mask": True}
    __metadata_request__partial_fit: ClassVar = {"active_mask": True}

    def __init__(
        self, model: Forecaster | None = None, days: int = 1, refit_every: int = 250
    ) -> None:
        optional("skfolio", "estimators")
        self.model, self.days, self.refit_every = model, days, refit_every

    def set_params(self, **params: object) -> Self:
        """Set parameters. One such as ``model__decay`` puts a changed copy in the model's place.

        Parameters
        ----------
        **params

        Returns
        -------
        CovarianceEstimator
            Itself.

        Examples
        --------
        >>> CovarianceEstimator(cbf.EWMA()).set_params(model__decay=0.9).model.decay
        0.9
        """
        of_model = [name for name in params if name.startswith("model__")]
        changes = {name.removeprefix("model__"): params.pop(name) for name in of_model}
        super().set_params(**params)
        if changes:
            model: Any = self.model or MarketHAR()
            if hasattr(model, "set_params"):
                model.set_params(**changes)
                return self
            known = [field.name for field in fields(model)] if is_dataclass(model) else []
            for name in changes:
                require_choice("parameter of the model", name, known)
            self.model = replace(model, **changes)
        return self

    def __sklearn_tags__(self) -> "Tags":
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _panel(
        self, X: TableLike, active_mask: TableLike | None, seen: pd.Index | None
    ) -> xr.DataArray:
        """Label the rows by their dates, while those are days that go on; else count them."""
        from sklearn.utils.validation import validate_data

        options = {"dtype": float, "ensure_all_finite": "allow-nan"}
        values = validate_data(self, X, reset=seen is None, **options)
        if active_mask is not None:
            values = np.where(_aligned(active_mask, X, values.shape), values, np.nan)
        time = getattr(X, "index", None)
        first = 0 if seen is None else len(seen)
        if isinstance(time, pd.MultiIndex):
            dated = (x for x in map(time.get_level_values, range(time.nlevels)) if are_dates(x))
            time = next(dated, None)
        if isinstance(time, pd.Index) and time.dtype.kind in "OM":  # Text, dates or periods.
            time = (parse_dates(time, None) or [time])[0]
        if isinstance(time, pd.DatetimeIndex) and (seen is None or seen.dtype.kind == "M"):
            time = time.tz_localize(None)
        elif seen is not None and seen.dtype.kind == "M":
            raise InputError("The earlier returns had dates. Give these with their dates too.")
        else:
            time = pd.RangeIndex(first, first + len(values))
        if len(values) > _FEWEST_DAYS and np.nanmin(values, initial=np.inf) > 0.5:
            warn("X is all positive, like prices. Pass returns: X.pct_change().", DataWarning)
        names = getattr(self, "feature_names_in_", None)
        return coerce_panel(label_panel(values[:, None], time, names))

    def _estimate(self, data: xr.DataArray) -> Result:
        model = self.model or MarketHAR()
        self._estimated = len(data)
        require_model("model", model, "MarketHAR()")
        if self.model is None and len(data) < _FEWEST_DAYS:
            warn(
                f"MarketHAR needs {_FEWEST_DAYS} days and has {len(data)}, so Ledoit-Wolf stands "
                "in. Give more days.",
                DataWarning,
            )
            model = LedoitWolf()
        return model.fit(data)

    def _keep(
        self, result: Result, time: pd.Index, assets: pd.Index, active: np.ndarray | None
    ) -> Self:
        history = result.history
        if active is None:
            listed = history.filter.outlook(history.state, history.parts[-1], 1).active
            active = np.isin(np.arange(len(assets)), listed)
        state = history.filter.reopened(history.state, active)
        steps = require_count("days", self.days)
        forecast = forecast_from(replace(history, known=state), steps, random_seed=0)
        daily = forecast.return_covariance(self.days) / self.days
        at = positions(assets, daily.index, "the assets")
        self.covariance_ = np.pad(daily.to_numpy(), (0, 1), constant_values=np.nan)[np.ix_(at, at)]
        self.result_, self.forecast_, self._time = result, forecast, time
        self.location_ = np.zeros(len(at))
        return self

    def fit(self, X: TableLike, y: None = None, *, active_mask: TableLike | None = None) -> Self:
        """Estimate the model, and forecast the days after the last row.

        Parameters
        ----------
        X : DataFrame or array (day, asset)
            Returns, in any units. Dates let the model learn the weekdays' effects.
        y : None
            Ignored.
        active_mask : array of bool (day, asset), optional
            skfolio's mark of the assets that are listed. Its last row says which are gone; without
            it, they are those with no return for over ten days.

        Returns
        -------
        CovarianceEstimator
            Itself.

        Examples
        --------
        >>> monthly = CovarianceEstimator(days=21).fit(stocks.pct_change()[1:])
        """
        data = self._panel(X, active_mask, None)
        result = self._estimate(panel(data, "returns"))
        active = _last_active(active_mask, X, data)
        return self._keep(result, data.indexes["time"], data.indexes["asset"], active)

    def partial_fit(
        self, X: TableLike, y: None = None, *, active_mask: TableLike | None = None
    ) -> Self:
        """Take in later days, at the cost of those days alone until an estimate is due.

        Parameters
        ----------
        X, y, active_mask
            As for `fit`.

        Returns
        -------
        CovarianceEstimator
            Itself.

        Examples
        --------
        >>> returns = stocks.pct_change()[1:]
        >>> online = CovarianceEstimator().fit(returns[:-1]).partial_fit(returns[-1:])
        """
        if not hasattr(self, "result_"):
            return self.fit(X, active_mask=active_mask)
        data = self._panel(X, active_mask, self._time)
        result = self.result_.update(data)
        time = self._time.union(data.indexes["time"])
        due = min(require_count("refit_every", self.refit_every), self._estimated)
        if len(time) - self._estimated >= due or self._estimated < _FEWEST_DAYS <= len(time):
            result = self._estimate(result.Y)
        return self._keep(result, time, data.indexes["asset"], _last_active(active_mask, X, data))
