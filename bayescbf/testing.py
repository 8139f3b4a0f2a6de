"""The checks that every model must pass, for a model of your own."""

import tempfile
import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

from bayescbf.core.model import unwrapped
from bayescbf.data.array import assets_in, label
from bayescbf.data.panel import label_panel
from bayescbf.data.types import TableLike
from bayescbf.data.validation import is_definite
from bayescbf.evaluation.backtest import backtest
from bayescbf.evaluation.scorecard import Backtest
from bayescbf.forecast.forecast import Forecast
from bayescbf.models.cbf.bekk import BEKK
from bayescbf.models.cbf.model import CBF
from bayescbf.models.factor.result import Fitted
from bayescbf.models.restoring import load
from bayescbf.support.errors import ConvergenceWarning, ModelWarning, require_choice

__all__ = ["check_model"]

_SAMPLE = 300
_ASSETS = list("XYZ")
CHECKS: dict[str, Callable[["_Case"], None]] = {}


@cache
def _simulated() -> tuple[xr.DataArray, pd.DataFrame, pd.DataFrame]:
    S = [[0.5, 0.2, 0.3], [0.2, 0.5, 0.25], [0.3, 0.25, 0.5]]
    params = {"nu1": 20, "nu2": 16, "A": [0.4, 0.55, 0.5], "B": [0.8, 0.7, 0.75], "S": S}
    Y = CBF(BEKK()).simulate(params, _SAMPLE + 20, burn=100, random_seed=5).to_numpy()
    time = pd.bdate_range("2020-01-01", periods=len(Y))
    rng = np.random.default_rng(0)
    returns = pd.DataFrame(
        np.matvec(np.linalg.cholesky(Y), rng.normal(size=(len(Y), 3))), time, _ASSETS
    )
    return label(Y, time, _ASSETS), returns, pd.DataFrame({"x": rng.normal(size=len(Y))}, time)


def _absences(days: int) -> np.ndarray:
    """Mark, by (day, asset), a late listing and two holidays of Y, and the delisting of Z."""
    absent = np.zeros((days, len(_ASSETS)), bool)
    absent[:40, 1] = True
    absent[[150, _SAMPLE + 1], 1] = True
    absent[_SAMPLE + 4 :, 2] = True
    return absent


@dataclass(frozen=True)
class _Case:
    """A model, with simulated matrices, returns, and a regressor if it takes one."""

    model: Any
    Y: xr.DataArray
    beside: dict[str, pd.DataFrame]

    def fit(self, Y: TableLike | None = None, **changes: pd.DataFrame) -> Fitted:
        return self.model.fit(self.Y if Y is None else Y, **self.beside | changes)

    def update(self, result: Fitted, Y: TableLike) -> Fitted:
        return result.update(Y, **self.beside)

    def backtest(self, Y: TableLike) -> Backtest:
        options: dict[str, Any] = {"workers": 1, "keep_forecasts": True, **self.beside}
        return backtest(Y, {"model": self.model}, _SAMPLE, (1, 3), 8, **options)

    def reloaded(self, result: Fitted) -> Fitted:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "result.nc")
            result.save(path)
            return load(path, model=self.model)


def _check(function: Callable[[_Case], None]) -> Callable[[_Case], None]:
    return CHECKS.setdefault(function.__name__[1:], function)


def _mean(result: Fitted) -> xr.DataArray:
    return result.forecast(3).mean


def _forecasts(result: Fitted, **options: Any) -> list[Forecast]:
    """Forecast in each way in which a result can draw paths."""
    forecasts = [result.forecast(3, method=how, **options) for how in ("simulation", "bootstrap")]
    return [forecast for forecast in forecasts if forecast.predictor]


def _kept(run: Backtest) -> xr.DataArray:
    assert run.forecasts is not None
    return run.forecasts


def _assert_near(
    simulated: np.ndarray, mean: np.ndarray, variances: float, covariances: float
) -> None:
    spread = np.sqrt(mean.diagonal(0, 1, 2))
    assert_allclose(simulated.diagonal(0, 1, 2), spread**2, variances)
    assert_allclose((simulated - mean) / spread[:, None] / spread[..., None], 0, atol=covariances)


@_check
def _units_and_order(case: _Case) -> None:
    """Every model follows a common change of units; an equivariant one, each asset's too."""
    scales = np.array([0.01, 30, 1]) if case.model.equivariant else np.full(3, 0.01)
    factor = np.outer(scales, scales)
    order = {"asset": list("ZXY"), "asset_aux": list("ZXY")}
    expected = _mean(case.fit())
    scaled = case.fit(case.Y * factor, returns=case.beside["returns"] * scales)
    assert_allclose(_mean(scaled) / factor, expected, 1e-4)
    if case.model.equivariant:
        reordered = _mean(case.fit(case.Y.sel(order)))
        turned = expected.sel(order)
        assert_allclose(reordered[0], turned[0], 1e-4)
        assert_allclose(reordered, turned, 0.02)  # Later means may be simulated.


def _updated_both_ways(case: _Case) -> tuple[Fitted, Fitted, Fitted]:
    """Compare updates by the day and at once. Give the fit, the day before's, and the last."""
    Y = case.Y
    early = case.fit(Y[:_SAMPLE])
    later = case.update(early, Y[_SAMPLE:])
    stepwise = early
    for day in range(_SAMPLE, len(Y)):
        last = stepwise
        stepwise = case.update(stepwise, Y[day : day + 1])
    assert_allclose(_mean(stepwise), _mean(later), 1e-10)
    return early, last, later


@_check
def _update(case: _Case) -> None:
    """Updating equals filtering the longer series, whether by the day or at once."""
    early, last, later = _updated_both_ways(case)
    assert_allclose(later.conditional_mean[[_SAMPLE, -1]], [_mean(early)[0], _mean(last)[0]], 1e-10)


@_check
def _saving(case: _Case) -> None:
    """A saved result loses nothing."""
    result = case.update(case.fit(case.Y[:_SAMPLE]), case.Y[_SAMPLE:-1])
    loaded = case.reloaded(result)
    said = [(each.model, repr(each), str(each.summary())) for each in (loaded, result)]
    assert_equal(said[0], said[1])
    pair = [case.update(each, case.Y[-1:]) for each in (loaded, result)]
    assert_allclose(_mean(pair[0]), _mean(pair[1]), 1e-12)
    for first, second in zip(
        *(_forecasts(each, draws=20, random_seed=0) for each in pair), strict=True
    ):
        assert_allclose(first.draws, second.draws, 1e-9)


@_check
def _draws(case: _Case) -> None:
    """The mean is definite, and is that of the draws."""
    result = case.fit()
    np.linalg.cholesky(_mean(result))
    # What lies beyond a wrapped model is drawn as it came, so its bootstrap is the inner one's.
    for forecast in _forecasts(unwrapped(result), draws=8000, random_seed=0):
        assert forecast.predictor
        assert forecast.history
        exact = forecast.predictor.half_life is None or forecast.history.filter.recentres
        drawn = forecast.draws.mean("draw").to_numpy()
        _assert_near(drawn, forecast.mean.to_numpy(), *(0.04, 0.06) if exact else (0.1, 0.1))


@_check
def _seeds(case: _Case) -> None:
    """A seed fixes the draws and the value at risk, and never moves the mean."""
    result = case.fit()
    drawn = (_forecasts(result, draws=100, random_seed=seed) for seed in (1, 1, 2))
    for first, again, other in zip(*drawn, strict=True):
        assert_array_equal(first.mean, other.mean)
        assert_equal(
            [first.draws.equals(other_run.draws) for other_run in (again, other)], [True, False]
        )
        assert_array_equal(*(each.value_at_risk(0.05) for each in (first, again)))


@_check
def _backtest(case: _Case) -> None:
    """A backtest equals fits and updates by hand."""
    run = case.backtest(case.Y)
    Y = case.Y
    for first, since in ((0, 0), (0, 7), (8, 3)):
        seen = first + _SAMPLE + since
        result = case.fit(Y[first : first + _SAMPLE])
        forecast = case.update(result, Y[seen - since - 1 : seen]).forecast(3)
        at = {"model": 0, "origin": first + since}
        assert_allclose(_kept(run)[at], forecast.mean[::2], 2e-4)
        value_at_risk = run.risk_over(1)["value_at_risk"][at][-1]
        assert_allclose(value_at_risk, forecast.value_at_risk(0.05)[0], 1e-3)
        score = float(run.density["log_score"][at])
        if np.isfinite(score):
            assert_allclose(score, forecast.log_score(Y[seen]), 0, 1e-3)


@_check
def _look_ahead(case: _Case) -> None:
    """Later days move no earlier forecast."""
    changed = case.Y.copy()
    changed[_SAMPLE + 10 :] = 5 * case.Y[:10].to_numpy()
    before, after = (_kept(case.backtest(Y)) for Y in (case.Y, changed))
    assert_array_equal(before[:, :, :11], after[:, :, :11])
    assert_array_equal(before[:, :, 11] != after[:, :, 11], True)


@_check
def _callers_arrays(case: _Case) -> None:
    """The caller's arrays are neither changed nor kept."""
    Y = case.Y.copy()
    result = case.update(case.fit(Y[:_SAMPLE]), Y[_SAMPLE:])
    case.backtest(Y)
    assert_array_equal(Y, case.Y)
    Y[:] = 1  # Nothing has been asked of the result yet, so a view would show.
    expected = case.update(case.fit(case.Y[:_SAMPLE]), case.Y[_SAMPLE:])
    _mean(result)[:] = 0
    assert_array_equal(_mean(result), _mean(expected))
    assert_array_equal(result.conditional_mean, expected.conditional_mean)


@_check
def _sampling(case: _Case) -> None:
    """A posterior forecasts nearly as the fit does, and is saved whole."""
    if hasattr(unwrapped(case.model), "sample"):
        options = {"chains": 2, "tune": 150, "random_seed": 0, "progressbar": False}
        posterior = case.model.sample(case.Y, 100, **options, **case.beside)
        _assert_near(_mean(posterior).to_numpy(), _mean(case.fit()).to_numpy(), 0.1, 0.1)
        assert_allclose(_mean(case.reloaded(posterior)), _mean(posterior), 1e-10)


def _check_ragged(case: _Case) -> None:
    """Run the checks that do not need every asset on every day."""
    early, _, later = _updated_both_ways(case)
    for result, assets in ((early, _ASSETS), (later, _ASSETS[:2])):
        assert_equal(assets_in(_mean(result)), assets)
        assert_array_equal(is_definite(_mean(result).to_numpy()), True)
    run = case.backtest(case.Y)
    assert_equal(run.failures["message"].tolist(), [])
    assert_allclose(_kept(run)[{"model": 0, "origin": 0}], _mean(early)[::2], 2e-4)
    for check in (_saving, _seeds, _look_ahead):
        check(case)


@_check
def _panels(case: _Case) -> None:
    """A model that takes panels forecasts the listed assets, as they come, pause and go."""
    if case.model.takes_panels:
        beside = dict(case.beside)
        returns = beside.pop("returns").mask(_absences(len(case.Y)))
        Y = label_panel(returns.to_numpy()[:, None], returns.index, returns.columns)
        _check_ragged(_Case(case.model, Y, beside))


@_check
def _absence(case: _Case) -> None:
    """A model that takes matrices with absent assets forecasts the listed ones."""
    if case.model.takes_absence:
        absent = _absences(len(case.Y))
        Y = case.Y.where(~(absent[:, None] | absent[..., None]))
        _check_ragged(_Case(case.model, Y, case.beside))


def check_model(model: Any, skip: Collection[str] = ()) -> None:
    """Try a model on 320 simulated days of three assets, with returns and a regressor.

    A model that takes panels, or matrices with absent assets, is also tried on such data, with a
    late listing, holidays and a delisting.

    Parameters
    ----------
    model : any model
        Such as an instance of a `Custom` subclass. If it depends on the assets' order or on each
        one's units, give its class ``equivariant = False``.
    skip : collection of str, optional
        Any of ``"units_and_order"``, ``"update"``, ``"saving"``, ``"draws"``, ``"seeds"``,
        ``"backtest"``, ``"look_ahead"``, ``"callers_arrays"``, ``"sampling"``, ``"panels"`` and
        ``"absence"``.

    Raises
    ------
    AssertionError
        It names each check that failed, and says why.

    Examples
    --------
    >>> cbf.testing.check_model(cbf.EWMA())
    """
    for name in skip:
        require_choice("check", name, CHECKS)
    Y, returns, exog = _simulated()
    failures = []
    case = _Case(model, Y, {"returns": returns} | ({"exog": exog} if model.takes_exog else {}))
    with warnings.catch_warnings():
        for category in (ConvergenceWarning, ModelWarning):  # The data need not suit the model.
            warnings.simplefilter("ignore", category)
        warnings.filterwarnings("ignore", "For their variances")
        for name, check in CHECKS.items():
            try:
                if name not in skip:
                    check(case)
            except (AssertionError, ValueError) as error:
                failures.append(f"{name}: {check.__doc__}\n{str(error).strip()}")
    if failures:
        raise AssertionError(
            "\n\n".join([f"{model.name} fails {len(failures)} check(s).", *failures])
        )
