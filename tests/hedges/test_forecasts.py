"""Hedges, closing times and scenarios, on simulated markets whose truth is known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayescbf as cbf

MODEL, HEDGE = cbf.MarketHAR(), {"FUND": 1, "TWIN": -1}
pytestmark = pytest.mark.filterwarnings("ignore::bayescbf.DataWarning")


def market(days=900, seed=0, noise=0.03):
    """Returns in per cent. TWIN's closes are FUND's with noise, and EAST answers a day late."""
    rng = np.random.default_rng(seed)
    news = rng.normal(size=days + 1)
    time = pd.bdate_range("2018-01-01", periods=days)
    table = pd.DataFrame(news[1:, None] + rng.normal(size=(days, 5)), time, list("ABCDE"))
    table["FUND"] = news[1:]
    table["TWIN"] = news[1:] + np.diff(rng.normal(size=days + 1)) * noise / 2**0.5
    table["EAST"] = news[:-1] + 0.5 * rng.normal(size=days)
    return table


def as_prices(returns):
    return 100 * np.exp(returns.cumsum() / 100)


def forecast_of(returns, days=10, model=MODEL):
    return model.fit(cbf.panel(returns, "returns")).forecast(days, draws=20_000, random_seed=0)


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(cbf.panel(as_prices(market())))


@pytest.fixture(scope="module")
def forecast(fit):
    return fit.forecast(10, random_seed=0)


def test_a_replicas_spread_has_its_own_risk_in_a_panel_or_alone(forecast):
    alone = forecast_of(market()[["FUND", "TWIN"]])
    for days in (1, 10):  # Noise in the closes does not add up.
        inside = forecast.risk(HEDGE, days=days).volatility
        assert inside == pytest.approx(0.03, rel=0.25 if days == 1 else 0.6)
        assert inside == pytest.approx(alone.risk(HEDGE, days=days).volatility, rel=0.25)


@pytest.mark.parametrize("kind", ["late", "holidays", "bars", "matrices"])
def test_replicas_are_found_in_every_kind_of_data(kind):
    returns, rng = market(600), np.random.default_rng(1)
    prices, given = as_prices(returns), None
    if kind == "late":
        prices.iloc[:-150, prices.columns.get_loc("TWIN")] = np.nan
    if kind == "holidays":
        prices.iloc[rng.choice(590, 30), prices.columns.get_loc("TWIN")] = np.nan
    data = cbf.panel(prices)
    if kind in ("bars", "matrices"):  # Their own noise hides the twins.
        bounce = rng.normal(size=(600, 13, 8)) * 0.15
        X = returns.to_numpy()[:, None] / 13 + bounce - bounce.mean(axis=1, keepdims=True)
        coords = {"time": returns.index, "asset": list(returns)}
        data = cbf.panel(xr.DataArray(X, coords, ("time", "interval", "asset")), "returns")
    if kind == "matrices":
        coords |= {"asset_aux": list(returns)}
        data, given = xr.DataArray(X.mT @ X, coords, ("time", "asset", "asset_aux")), returns
    risk = MODEL.fit(data, returns=given).forecast().risk(HEDGE, 0.05)
    assert risk.volatility == pytest.approx(0.03, rel=0.3)
    assert risk.value_at_risk == pytest.approx(1.645 * risk.volatility, rel=0.2)


def test_holidays_do_not_weaken_a_correlation():
    returns = market(1200, noise=0.35)
    returns["TWIN"] += returns["A"] - returns["FUND"]  # Close to A, but no replica.
    prices = as_prices(returns)
    shut = prices.copy()
    shut.iloc[np.random.default_rng(1).choice(1190, 100), prices.columns.get_loc("TWIN")] = np.nan
    whole, gappy = (
        MODEL.fit(cbf.panel(table)).forecast().risk({"A": 1, "TWIN": -1}).volatility
        for table in (prices, shut)
    )
    assert gappy == pytest.approx(whole, rel=0.15)


@pytest.mark.parametrize("model", [MODEL, cbf.EWMA(0.99)], ids=lambda model: model.name)
def test_a_market_that_closes_earlier_follows_over_ten_days(model):
    forecast = forecast_of(market()[["A", "FUND", "EAST"]], model=model)
    truth = (2 + 10 * 0.25) ** 0.5  # Without the lag, it would be 4.7.
    assert forecast.risk({"FUND": 1, "EAST": -1}, days=10).volatility == pytest.approx(truth, 0.3)
    assert forecast.stress({"FUND": -10}, days=10)["EAST"] == pytest.approx(-9, abs=2)
    assert abs(forecast.stress({"FUND": -10})["EAST"]) < 2


@pytest.mark.parametrize("days", [1, 10])
@pytest.mark.parametrize("weights", [{"A": 1}, {"B": -1, "C": -1}, HEDGE, {"FUND": 1, "EAST": -1}])
def test_the_scenarios_quantile_is_the_value_at_risk(forecast, weights, days):
    gains = forecast.scenarios(days)[list(weights)] @ pd.Series(weights)
    for level in (0.01, 0.05):
        risk = forecast.risk(weights, level, days)
        assert -gains.quantile(level) == pytest.approx(risk.value_at_risk, rel=0.05)


def test_each_scenario_is_its_date_under_todays_volatilities(forecast):
    draws = forecast.scenarios()
    by_date = draws.groupby("date").mean()
    assert draws.index.is_unique
    assert by_date.corrwith(market().loc[by_date.index]).min() > 0.97


def test_an_asset_keeps_its_own_skew():
    returns = market()
    returns["A"] = 1 - np.random.default_rng(0).exponential(size=len(returns))
    forecast = forecast_of(returns, 1)
    long, short = (forecast.risk({"A": sign}) for sign in (1, -1))
    assert long.value_at_risk / long.volatility == pytest.approx(np.log(100) - 1, rel=0.15)
    assert short.value_at_risk < long.value_at_risk / 2.5


@pytest.mark.parametrize("days", [1, 10])
def test_money_gains_the_simple_return(forecast, days):
    for sign in (1, -1):
        in_logs = forecast.risk({"A": sign}, days=days).value_at_risk / 100
        risk = forecast.risk({"A": sign * 1e6}, days=days)
        assert risk.value_at_risk == pytest.approx(-sign * 1e6 * np.expm1(-sign * in_logs), 1e-6)
    assert risk.gains({"A": 100 * np.log(3)}).item() == pytest.approx(-2e6)


@pytest.mark.parametrize("days", [1, 10])
def test_contributions_in_money_are_derivatives_that_sum_to_the_figures(forecast, days):
    values = pd.Series({"A": 5e5, "FUND": 9e5, "TWIN": -8e5, "EAST": -3e5})
    risk = forecast.risk(values, 0.05, days)
    totals = risk.to_frame().iloc[0, :3]
    np.testing.assert_allclose(risk.contributions[totals.index].sum(), totals, rtol=1e-12)
    nudged = [pd.DataFrame(np.outer(values, np.ones(4)) + np.diag(x * values)) for x in (1e-7, 0)]
    up, same = (forecast.risk(x.set_axis(values.index), 0.05, days) for x in nudged)
    slopes = (up.expected_shortfall - same.expected_shortfall) / 1e-7
    np.testing.assert_allclose(risk.contributions["expected_shortfall"][values.index], slopes, 1e-3)


def test_a_long_position_loses_less_than_it_is_worth():
    forecast = MODEL.fit(cbf.panel(as_prices(12 * market(400)))).forecast(10, random_seed=0)
    assert forecast.risk({"A": 1}, days=10).expected_shortfall > 100
    assert 6e5 < forecast.risk({"A": 1e6}, days=10).expected_shortfall < 1e6


def test_the_summary_names_replicas_and_serial_correlation(fit):
    notes = " ".join(fit.summary().notes)
    assert "TWIN of FUND" in notes or "FUND of TWIN" in notes
    assert "Serial correlation was kept" in notes
    notes = " ".join(MODEL.fit(cbf.panel(market()[list("ABCDE")], "returns")).summary().notes)
    assert "No asset is treated as a replica" in notes
    assert "No serial correlation" in notes


def test_a_drifting_spread_and_a_short_history_are_named():
    returns = market()
    returns["TWIN"] += 0.01
    returns.iloc[:700, 0] = np.nan
    forecast = forecast_of(returns)
    with pytest.warns(cbf.ModelWarning, match=r"drifted by -\d.\d times .* over 10 day"):
        forecast.risk(HEDGE, days=10)
    with pytest.warns(cbf.DataWarning, match=r"no return in most of the scenarios: A \(7\d%\)"):
        forecast.risk({"A": 1, "B": 1})


def awkward(case):
    returns = market(30 if case == "30 days" else 410)
    if case == "identical":
        returns["TWIN"] = returns["THIRD"] = returns["FUND"]
    if case == "sum":
        returns["TWIN"] = returns["A"] + returns["B"]
    if case == "peg":
        returns.iloc[-2:, returns.columns.get_loc("TWIN")] += [15, -4]
    if case.endswith("delists"):
        returns.iloc[-13:, returns.columns.get_loc(case.split()[0])] = np.nan
        returns["THIRD"] = market(410, 5)["TWIN"] - market(410, 5)["FUND"] + market(410)["FUND"]
    return returns


@pytest.mark.filterwarnings("ignore:A tail of")
@pytest.mark.parametrize(
    "case", ["identical", "sum", "peg", "FUND delists", "TWIN delists", "30 days"]
)
def test_awkward_hedges_get_a_definite_forecast(case):
    forecast = forecast_of(awkward(case))
    for days in (1, 10):
        C = forecast.return_covariance(days)
        assert np.linalg.eigvalsh(C).min() > 0
        np.testing.assert_allclose(forecast.scenarios(days).cov(), C, rtol=1e-3, atol=1e-9)
        assert 0 < forecast.risk(days=days).value_at_risk < 50
    if case == "identical":
        assert forecast.risk(HEDGE).volatility < 1e-3
    if case == "peg":
        assert forecast.risk(HEDGE).volatility > 2
    if case.endswith("delists"):
        left = "TWIN" if "TWIN" in C else "FUND"
        assert forecast.risk({left: 1, "THIRD": -1}).volatility < 0.06


def ragged():
    prices, rng = as_prices(market(420)), np.random.default_rng(2)
    prices = prices.mask(rng.random(prices.shape) < [0, 0, 0, 0, 0.03, 0, 0.03, 0.08])
    prices.iloc[:250, 1] = prices.iloc[385:, 2] = np.nan
    prices.iloc[-1] = as_prices(market(420)).iloc[-1].mask(prices.columns == "C")
    return cbf.panel(prices)


def test_units_and_order_change_no_figure():
    data, weights = ragged(), {"B": 1, "TWIN": 1, "EAST": -1}
    figures = []
    for given, scale in ((data, 1), (data[..., ::-1] / 100, 100)):
        forecast = MODEL.fit(given).forecast(5, draws=5000, random_seed=0)
        figures.append(scale * forecast.cumulative().expected_shortfall([0.01, 0.05], weights))
    np.testing.assert_allclose(*figures, rtol=1e-4)


def test_a_fit_with_updates_has_the_backtests_bounds():
    data, weights = ragged(), {"B": 1, "TWIN": 1, "EAST": -1}
    run = cbf.backtest(data, {"": MODEL}, 370, (1, 2), 100, weights=weights, workers=1)
    result = MODEL.fit(data[:370])
    for t in range(370, 415, 11):
        bounds = result.forecast(2, draws=2000).cumulative().value_at_risk(0.05, weights)
        scored = run.cumulative_risk["value_at_risk"].sel(level=0.05)[0, :, t - 370]
        assert scored[0].item() == pytest.approx(bounds[0].item(), rel=1e-8)
        assert scored[1].item() == pytest.approx(
            bounds[1].item(), rel=0.1
        )  # Other paths are drawn.
        result = result.update(data[t : t + 11])


def test_a_backtest_gives_the_bias_of_the_closest_hedges():
    models = {"MarketHAR": MODEL, "Ledoit-Wolf": cbf.LedoitWolf()}
    returns = market(700)[["A", "FUND", "TWIN"]]
    returns["COPY"] = returns["A"] + np.random.default_rng(9).normal(size=700) * 0.05
    run = cbf.backtest(cbf.panel(returns, "returns"), models, 400, 1, 300, workers=1)
    bias = run.table()["1-step", "hedge_bias"]
    assert bias["MarketHAR"] == pytest.approx(1, abs=0.1)
    assert bias["Ledoit-Wolf"] < 0.5
