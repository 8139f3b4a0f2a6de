"""The checks that every model must pass. Each takes the model, a dated series and a folder."""

import numpy as np
import pandas as pd
import xarray as xr

import bayescbf as cbf
from tests.reference import TRUTH

CHECKS = []
SAMPLE = 300


def check(function):
    CHECKS.append(function)
    return function


def series():
    Y = cbf.CBF(cbf.BEKK()).simulate(TRUTH, SAMPLE + 20, burn=100, random_seed=5)
    time = pd.bdate_range("2020-01-01", periods=len(Y))
    return Y.assign_coords(time=time, asset=list("XYZ"), asset_aux=list("XYZ"))


def forecasts(result, **options):
    """One forecast for each way in which the result can draw paths."""
    found = [result.forecast(3, method=how, **options) for how in ("simulation", "bootstrap")]
    return [forecast for forecast in found if forecast.predictor]


def rolling(model, Y):
    options = {"workers": 1, "keep_forecasts": True}
    return cbf.backtest(Y, {"model": model}, SAMPLE, (1, 3), 8, **options)


@check
def units_and_order_carry_over(model, Y, folder):
    """Every model follows a common change of units; an equivariant one, each asset's too."""
    scales = np.array([0.01, 30, 1]) if model.equivariant else np.full(3, 0.01)
    factor, order = np.outer(scales, scales), {"asset": list("ZXY"), "asset_aux": list("ZXY")}
    expected = model.fit(Y).forecast(3).mean
    xr.testing.assert_allclose(model.fit(Y * factor).forecast(3).mean / factor, expected, rtol=1e-4)
    if model.equivariant:
        turned = model.fit(Y.sel(order)).forecast(3).mean
        xr.testing.assert_allclose(turned, expected.sel(order), rtol=1e-4)


@check
def update_equals_filtering_the_longer_series(model, Y, folder):
    early = stepwise = model.fit(Y[:SAMPLE])
    later = early.update(Y[SAMPLE:])
    for day in range(SAMPLE, len(Y)):
        stepwise = stepwise.update(Y[day : day + 1])
    xr.testing.assert_allclose(stepwise.forecast(3).mean, later.forecast(3).mean, rtol=1e-10)
    # The conditional means run over all the days again, from the first state.
    np.testing.assert_allclose(later.conditional_mean[SAMPLE], early.forecast().mean[0], rtol=1e-10)
    last = early.update(Y[SAMPLE:-1]).forecast().mean[0]
    np.testing.assert_allclose(later.conditional_mean[-1], last, rtol=1e-10)
    if isinstance(early, cbf.Fit):
        fixed = model.fix(Y, early.params, presample=Y[:SAMPLE].mean("time"))
        xr.testing.assert_allclose(fixed.forecast(3).mean, later.forecast(3).mean, rtol=1e-10)


@check
def saving_loses_nothing(model, Y, folder):
    result = model.fit(Y[:SAMPLE]).update(Y[SAMPLE:-1])
    result.save(folder / "result.nc")
    loaded = cbf.load(folder / "result.nc")
    assert (loaded.model, repr(loaded)) == (model, repr(result))
    assert str(loaded.summary()) == str(result.summary())
    pair = [own.update(Y[-1:]) for own in (loaded, result)]
    xr.testing.assert_allclose(*(own.forecast(3).mean for own in pair), rtol=1e-12)
    for both in zip(*(forecasts(own, draws=20, random_seed=0) for own in pair), strict=True):
        xr.testing.assert_allclose(*(forecast.draws for forecast in both), rtol=1e-9)


@check
def draws_average_to_the_mean(model, Y, folder):
    result = model.fit(Y)
    assert np.linalg.eigvalsh(result.forecast(3).mean).min() > 0
    for forecast in forecasts(result, draws=8000, random_seed=0):
        drawn, mean = forecast.draws.mean("draw").to_numpy(), forecast.mean.to_numpy()
        if forecast.predictor.half_life and hasattr(result, "loadings"):
            F = result.loadings.to_numpy()  # What lies beyond the factors is not recentred.
            drawn, mean = F.T @ drawn @ F, F.T @ mean @ F
            np.testing.assert_allclose(drawn, mean, rtol=0.04, atol=0.01 * mean.max())
        elif "log-correlation" in model.name and not hasattr(result, "loadings"):
            # Its mean takes the correlations apart from the variances, as the manual says.
            spread = np.sqrt(variances := mean.diagonal(0, 1, 2))
            scale = spread[:, None] * spread[..., None]
            np.testing.assert_allclose(drawn.diagonal(0, 1, 2), variances, rtol=0.03)
            np.testing.assert_allclose(drawn / scale, mean / scale, atol=0.06)
        else:
            np.testing.assert_allclose(drawn, mean, rtol=0.04)


@check
def a_seed_fixes_the_draws_and_not_the_mean(model, Y, folder):
    result = model.fit(Y)
    xr.testing.assert_equal(*(result.forecast(3, random_seed=seed).mean for seed in (1, 2)))
    drawn = (forecasts(result, draws=20, random_seed=seed) for seed in (1, 1, 2))
    for first, again, other in zip(*drawn, strict=True):
        assert first.draws.equals(again.draws)
        assert not first.draws.equals(other.draws)


@check
def a_backtest_equals_fits_by_hand(model, Y, folder):
    run = rolling(model, Y)
    for first, since in ((0, 0), (0, 7), (8, 3)):
        seen = first + SAMPLE + since
        result = model.fit(Y[first : first + SAMPLE])
        forecast = (result.update(Y[seen - since : seen]) if since else result).forecast(3)
        np.testing.assert_allclose(
            run.forecasts[0, :, first + since], forecast.mean[::2], rtol=2e-4
        )
        if np.isfinite(score := float(run.density["log_score"][0, first + since])):
            assert abs(score - float(forecast.log_score(Y[seen]))) < 1e-3


@check
def nothing_looks_ahead(model, Y, folder):
    changed = Y.copy()
    changed[SAMPLE + 10 :] = 5 * Y[:10].to_numpy()
    before, after = (rolling(model, data).forecasts for data in (Y, changed))
    xr.testing.assert_equal(before[:, :, :11], after[:, :, :11])
    assert (before[:, :, 11] != after[:, :, 11]).all()


@check
def the_callers_arrays_stay_their_own(model, Y, folder):
    values = Y.to_numpy().copy()
    result = model.fit(values[:SAMPLE]).update(values[SAMPLE:])
    rolling(model, values)
    np.testing.assert_array_equal(values, Y)
    values[:] = 1  # Nothing has been asked of the result yet, so a view would show.
    expected = model.fit(Y.to_numpy()[:SAMPLE]).update(Y.to_numpy()[SAMPLE:])
    result.forecast(3).mean[:] = 0
    xr.testing.assert_equal(result.forecast(3).mean, expected.forecast(3).mean)
    xr.testing.assert_equal(result.conditional_mean, expected.conditional_mean)
