import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import bayescbf as cbf
from bayescbf import BEKK, CBF, HAR
from tests import reference
from tests.reference import TRUTH


@pytest.mark.parametrize(
    "dynamics", [BEKK(2, 3), HAR(), BEKK(1, 1, 2, "full"), BEKK(1, 0, structure="scalar")]
)
def test_mean_is_exact_and_paths_average_to_it(simulated, dynamics):
    rng, full = np.random.default_rng(0), dynamics.structure == "full"
    params = {"nu1": 20, "nu2": 18, "Omega": TRUTH["Omega"]}
    for name, terms in (("A", dynamics.terms_A), ("B", dynamics.terms_B)):
        if terms:
            params[name] = 0.4 * np.eye(3) + 0.05 * full * rng.normal(size=(len(terms), 3, 3))
    fixed = CBF(dynamics, False).fix(simulated[:50], params)
    forecast = fixed.forecast(30, draws=20_000, random_seed=0)
    expected = reference.conditional_means(simulated[:50], params, dynamics, extra=30)[50:]
    np.testing.assert_allclose(forecast.mean, expected, rtol=1e-10)
    np.testing.assert_allclose(forecast.draws.mean("draw"), expected, rtol=0.03)


def test_one_step_intervals_equal_the_scaled_f(fit):
    forecast, w = fit.forecast(1, draws=100_000, random_seed=0), np.array([1.0, -1.0, 2.0])
    nu1, nu2, Sigma = (
        float(fit.params["nu1"]),
        float(fit.params["nu2"]),
        forecast.mean[0].to_numpy(),
    )
    quantiles = stats.f.ppf([0.05, 0.95], nu1, nu2 - 2) * (nu2 - 4) / (nu2 - 2)
    np.testing.assert_allclose(
        forecast.interval(0.9, "variance")[:, 0], np.outer(quantiles, Sigma.diagonal()), rtol=0.015
    )
    volatility = forecast.interval(0.9, "volatility", {"Z": 2, "X": 1, "Y": -1})[:, 0]
    np.testing.assert_allclose(volatility, np.sqrt(quantiles * (w @ Sigma @ w)), rtol=0.01)


def test_quantiles_sums_and_tables_come_from_the_same_paths(fit):
    forecast = fit.forecast(4, draws=500, random_seed=1)
    draws = forecast.draws.to_numpy()
    correlation = draws[..., 0, 2] / np.sqrt(draws[..., 0, 0] * draws[..., 2, 2])
    np.testing.assert_allclose(
        forecast.quantile(0.3, "correlation")[:, 2, 0], np.quantile(correlation, 0.3, axis=0)
    )
    summed = forecast.cumulative()
    np.testing.assert_allclose(summed.mean[-1], forecast.mean.sum("horizon"))
    np.testing.assert_allclose(
        summed.quantile(0.9)[-1], np.quantile(draws.sum(axis=1), 0.9, axis=0)
    )
    assert forecast.to_frame(0.8).loc[(3, "X", "Z"), "upper"] == pytest.approx(
        np.quantile(draws[:, 2, 0, 2], 0.9)
    )
    assert fit.forecast(4, draws=500, random_seed=1).draws.equals(forecast.draws)


def test_log_score_equals_the_density(fit):
    new, nu = (
        reference.random_series(2, 3, 0) * 3,
        (float(fit.params["nu1"]), float(fit.params["nu2"])),
    )
    forecast = fit.forecast(2, draws=50, random_seed=0)
    first = reference.log_density(new[0], forecast.mean[0].to_numpy(), *nu)
    onward = [
        fit.update(day).forecast().mean[0].to_numpy() for day in forecast.draws[:, 0].to_numpy()
    ]
    second = special.logsumexp(
        [reference.log_density(new[1], Sigma, *nu) for Sigma in onward], b=1 / 50
    )
    np.testing.assert_allclose(forecast.log_score(new), [first, second])
    assert float(forecast.log_score(new[0])) == pytest.approx(first)


def test_a_posterior_forecast_carries_parameter_uncertainty(posterior):
    forecast, draws = (
        posterior.forecast(3, random_seed=0),
        posterior.idata["posterior"].to_dataset(),
    )
    assert forecast.idata["predictions"]["Y"].shape == (4, 1000, 3, 3, 3)
    each = [
        posterior.model.fix(posterior.Y, draws.isel(chain=0, draw=i)).forecast(3).mean
        for i in range(60)
    ]
    np.testing.assert_allclose(forecast.mean, np.mean(each, axis=0), rtol=0.01)
    assert np.std(each, axis=0).min() > 0


def test_update_filters_on_without_a_refit(simulated):
    dated = simulated.assign_coords(time=pd.bdate_range("2020-01-01", periods=len(simulated)))
    early = CBF(HAR()).fit(dated[:400])
    later = early.update(dated[400:].sel(asset=list("ZYX"), asset_aux=list("ZYX")))
    same = early.model.fix(dated, early.params, presample=early.params["S"])
    xr.testing.assert_allclose(later.forecast(5).mean, same.forecast(5).mean)
    assert (later.loglik, len(later.Y), len(early.Y)) == (early.loglik, 600, 400)
    xr.testing.assert_equal(early.update(dated[399:]).Y, dated)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.forecast(0), "horizon must be"),
        (lambda fit: fit.forecast().interval(90), "between 0 and 1"),
        (lambda fit: fit.forecast().quantile(0.5, "volatility", [1, 2]), "3 finite numbers"),
        (lambda fit: fit.forecast().log_score(np.eye(2)), "these are needed: X, Y, Z"),
        (lambda fit: fit.forecast(random_seed=-1), "random_seed"),
    ],
)
def test_bad_requests_are_explained(fit, call, message):
    with pytest.raises(cbf.InputError, match=message):
        call(fit)
