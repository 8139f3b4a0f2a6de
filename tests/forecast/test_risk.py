"""The bootstrap, the value at risk, portfolios, and their backtests."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize

import bayescbf as cbf
from bayescbf import BEKK, CAW, CBF, HAR
from bayescbf.evaluation.accuracy import christoffersen, kupiec, risk_losses

W = np.array([0.7, -0.2, 0.5])


def test_value_at_risk_is_a_weighted_quantile_of_rescaled_returns(dated, returns):
    fit = CBF(BEKK()).fit(dated, returns=returns)
    forecast = fit.forecast(half_life=200)
    then = np.sqrt(fit.conditional_mean.to_numpy().diagonal(0, 1, 2))
    gains = (returns.to_numpy() / then * np.sqrt(forecast.variances[0].to_numpy()) @ W)[22:]
    weights = 0.5 ** (np.arange(len(gains))[::-1] / 200)
    gains -= np.average(gains, weights=weights)
    gains *= np.sqrt(W @ forecast.return_covariance() @ W / np.average(gains**2, weights=weights))
    bound = forecast.value_at_risk(0.05, W).item()
    assert np.average(gains < -bound, weights=weights) == pytest.approx(0.05, abs=0.01)
    shortfall = bound + np.average(np.maximum(-bound - gains, 0), weights=weights) / 0.05
    assert forecast.expected_shortfall(0.05, W).item() == pytest.approx(shortfall, rel=0.06)


@pytest.mark.parametrize(
    "model",
    [cbf.EWMA(), cbf.LogCorrelation((1, 5)), cbf.Factor(CBF(HAR()), 1)],
    ids=lambda x: x.name,
)
def test_risk_is_near_the_normal_one_and_grows_with_the_root_of_time(model, dated, returns):
    forecast = model.fit(dated, returns=returns).forecast(4, half_life=1000, random_seed=0)
    for own in (forecast, forecast.cumulative()):
        np.testing.assert_allclose(
            own.value_at_risk(0.05, W), 1.645 * np.sqrt(own.mean.to_numpy() @ W @ W), rtol=0.15
        )


def test_a_posterior_bootstraps_one_path_a_draw(posterior, fit):
    both = [x.forecast(2, method="bootstrap", random_seed=0) for x in (posterior, fit)]
    assert len(both[0].draws) == 4000
    xr.testing.assert_allclose(*(own.interval(0.8, "variance") for own in both), rtol=0.06)


def test_doubtful_bounds_warn_and_the_mean_does_not(simulated):
    heavy = CBF(BEKK()).simulate(
        {"nu1": 60, "nu2": 8, "A": 0.4, "B": 0.8, "S": np.eye(3)}, 600, random_seed=0
    )
    forecast = CAW(BEKK()).fix(heavy, {"nu1": 60, "A": 0.4, "B": 0.8}).forecast()
    assert forecast.mean.shape == (1, 3, 3)
    with pytest.warns(cbf.ModelWarning, match=r"hold \d\d% .*bootstrap"):
        forecast.interval()
    with pytest.warns(cbf.ModelWarning, match="effective days"):
        cbf.EWMA().fit(simulated).forecast(method="bootstrap").quantile(0.999)


def test_minimum_variance_equals_an_optimisers(dow10):
    forecast = cbf.EWMA().fit(dow10).forecast()
    V = forecast.matrix()
    assert list(V.index) == list(V.columns) == list(dow10.indexes["asset"])
    for bounds in (None, [(0, 1)] * 10):
        options = {"constraints": {"type": "eq", "fun": lambda w: w.sum() - 1}, "tol": 1e-14}
        best = optimize.minimize(lambda w: w @ V @ w, np.full(10, 0.1), bounds=bounds, **options)
        np.testing.assert_allclose(forecast.minimum_variance(bool(bounds))[0], best.x, atol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda R: 100 + R.cumsum() / 10, "look like prices"),
        (lambda R: R.drop(R.index[5]), "lack 1 of the 600 days: 2020-01-08"),
        (lambda R: R.rename(columns={"X": "Q"}), "under the same name"),
        (lambda R: R.to_numpy()[1:], "599 rows"),
    ],
)
def test_returns_that_do_not_match_are_explained(dated, returns, change, message):
    with pytest.raises(cbf.InputError, match=message):
        cbf.EWMA().fit(dated, returns=change(returns))


def test_no_origin_sees_later_matrices_returns_or_regressors(dated, returns):
    models = {"log": cbf.LogCorrelation((1, 5), True), "cbf": CBF(HAR(asymmetric=True))}
    models["factor"] = cbf.Factor(cbf.LogHARDRD(), 2)
    data, runs = [dated[:216].copy(), returns[:216].copy(), returns["X"][:216].cumsum()], []
    for _ in range(2):
        options = {"method": "bootstrap", "keep_forecasts": True, "workers": 1, "random_seed": 0}
        runs.append(
            cbf.backtest(data[0], models, 200, (1, 2), 8, returns=data[1], exog=data[2], **options)
        )
        for own in data:
            own[210:] = 3 * own[:6].to_numpy()
    for pick in (lambda run: run.forecasts, lambda run: run.risk["expected_shortfall"]):
        before, after = (pick(run).transpose("origin", ...) for run in runs)
        xr.testing.assert_equal(before[:11], after[:11])
        assert (before[11] != after[11]).all()
    by_hand = models["cbf"].fit(data[0][:200], returns=data[1]).forecast().value_at_risk(0.05)
    assert runs[0].risk["value_at_risk"][1, 0, -1] == pytest.approx(by_hand.item(), rel=1e-4)


@pytest.mark.parametrize("test", [kupiec, christoffersen])
def test_the_tests_hold_their_size_and_have_power(test):
    uniform = np.random.default_rng(0).random((600, 500))
    for level in (0.01, 0.05):
        assert 0.005 < np.mean([test(row < level, level) < 0.05 for row in uniform]) < 0.07
    assert np.mean([test(row < 0.1, 0.05) < 0.05 for row in uniform[:50]]) > 0.9
    assert (test(np.arange(500) < 25, 0.05) < 0.05) == (test is christoffersen)


def test_the_risk_losses_are_least_at_the_truth():
    factors = xr.DataArray([0.85, 1, 1.15], dims="model").expand_dims(level=[0.05])
    gains = xr.DataArray(np.random.default_rng(0).normal(size=100_000), dims="origin")
    risk = xr.Dataset(
        {"value_at_risk": 1.645 * factors, "expected_shortfall": 2.063 * factors, "return": gains}
    )
    assert (risk_losses(risk).mean("origin").argmin("model").to_dataarray() == 1).all()


def test_a_loss_of_ones_own_is_compared_like_any(simulated):
    losses = {"mine": lambda forecast, actual: np.linalg.norm(forecast - actual)}
    run = cbf.backtest(
        simulated, {"a": cbf.EWMA(), "b": cbf.RandomWalk()}, 500, 1, losses=losses, workers=1
    )
    pd.testing.assert_frame_equal(run.diebold_mariano("mine"), run.diebold_mariano("frobenius"))
    assert len(run.confidence_set("mine", random_seed=0)) == 2


def test_intervals_and_risk_hold_on_ten_stocks(dow10, dow10_returns):
    models = {"cbf": CBF(HAR()), "drd": cbf.LogHARDRD(), "factor": cbf.Factor(CBF(HAR()), 3)}
    run = cbf.backtest(
        dow10, models, 800, 1, 100, returns=dow10_returns, method="bootstrap", workers=1
    )
    assert (abs(run.coverage.mean("origin") - 0.9) < 0.03).all()
    rates = run.risk_table()["breach_rate"]
    assert 0.006 < rates[0.01, "cbf"] < 0.016
    assert 0.04 < rates[0.05, "cbf"] < 0.06


def test_one_command_gives_tomorrows_value_at_risk(run, dated, returns):
    cbf.write(dated, "dated.csv")
    returns[list("ZYX")].to_csv("R.csv")
    record = run(
        "forecast dated.csv --returns R.csv --weights X=0.7,Y=-0.2,Z=0.5 --level 0.05 --horizon 1 "
        "--json"
    )
    expected = CBF(BEKK()).fit(dated, returns=returns).forecast().value_at_risk(0.05, W)
    assert record["risk"][0]["value_at_risk"] == pytest.approx(expected.item())
    assert record["as_of"] == expected.attrs["as_of"] == "2022-04-19"


def test_a_recent_trend_is_not_carried_on_for_weeks(dated, returns):
    def risk(own):
        forecast = cbf.EWMA().fit(dated, returns=own).forecast(40, random_seed=0)
        return float(forecast.cumulative().value_at_risk(0.05)[-1])

    assert risk(returns + 0.1 * returns.std()) == pytest.approx(risk(returns), rel=0.08)


def test_too_few_paths_for_a_tail_warn(dated, returns):
    with pytest.warns(cbf.ModelWarning, match="10 paths cannot show a tail"):
        cbf.EWMA().fit(dated, returns=returns).forecast(3, draws=10).value_at_risk(0.05)
