"""Currencies, groups, hedges, changes, replays and backtests, against sums from the prices."""

import numpy as np
import pandas as pd
import pytest
import scipy

import bayescbf as cbf
from bayescbf.risk.measurement import MEASURES

FIGURES = list(MEASURES)


def figures(risk):
    return np.array([getattr(risk, name) for name in MEASURES])


def in_dollars(prices):
    """The worth of a unit of each of `lines`, by day."""
    yen = prices["EURUSD"] / prices["EURJPY"]
    units = [prices["AAA"], prices["BBB"] * prices["EURUSD"], prices["JJJ"] * yen, prices["EURUSD"]]
    return pd.concat(units, axis=1)


VALUES = np.array([2e5, -1e5 * 1.1, 3e7 * 1.1 / 160, 5e4 * 1.1])


def test_a_foreign_position_is_one_in_its_rates_too(forecast, lines):
    risk = forecast.risk(cbf.Portfolio(lines, base="USD"))
    expected = [2e5, VALUES[1], 0, VALUES[2], 0, VALUES[1:].sum(), -VALUES[2]]
    np.testing.assert_allclose(risk.contributions["weight"], expected)
    variance = expected @ forecast.return_covariance().to_numpy() @ expected
    assert risk.volatility == pytest.approx(variance**0.5 / 100)
    assert risk.title.endswith("in USD")


def test_a_rate_may_be_quoted_either_way_round(prices, lines):
    inverted = prices.assign(EURUSD=1 / prices["EURUSD"]).rename(columns={"EURUSD": "USD/EUR"})
    held = cbf.Portfolio(lines, base="USD")
    risks = [cbf.EWMA().fit(cbf.panel(x)).forecast().risk(held) for x in (prices, inverted)]
    assert risks[0].volatility == pytest.approx(risks[1].volatility, rel=1e-3)


def test_pence_are_hundredths(prices):
    sterling = cbf.EWMA().fit(cbf.panel(prices.rename(columns={"EURUSD": "GBPUSD=X"}))).forecast()
    held = cbf.Portfolio({"asset": ["AAA"], "quantity": [1000], "currency": ["GBp"]}, "USD")
    assert sterling.risk(held).contributions.loc["AAA", "weight"] == pytest.approx(1200 * 1.1)


def test_a_replay_is_the_gain_of_holding_the_positions(forecast, prices, lines):
    worth = in_dollars(prices)
    expected = VALUES @ (worth.loc["2020-03-23"] / worth.loc["2020-02-19"] - 1)
    risk = forecast.risk(cbf.Portfolio(lines, base="USD"))
    gain = risk.gains(forecast.stress(("2020-02-20", "2020-03-23"))).item()
    assert gain == pytest.approx(expected, rel=1e-10)
    with pytest.raises(cbf.InputError, match="beyond the returns"):
        forecast.stress(("2008-09-01", "2020-03-23"))


@pytest.mark.parametrize("days", [1, 3])
def test_groups_sum_to_the_totals(forecast, lines, days):
    risk = forecast.risk(cbf.Portfolio(lines, "USD", {"AAA": 0.5, "CCC": 0.5}), days=days)
    totals = [*figures(risk), risk.tracking_error]
    tables = [risk.contributions, *map(risk.by, ("sector", "currency", {"AAA": "mine"}))]
    for table in tables:
        np.testing.assert_allclose(table[[*FIGURES, "tracking_error"]].sum(), totals, rtol=1e-10)
    weights = risk.by("sector")["weight"].to_dict()
    expected = {"tech": VALUES[[0, 2]].sum(), "banks": VALUES[1], "cash": 65e3, "(none)": 0}
    assert weights == pytest.approx(expected)


def test_the_benchmark_gives_the_tracking_error_and_beta(forecast):
    risk = forecast.risk(cbf.Portfolio({"AAA": 600, "BBB": 300, "cash": 100}, benchmark="CCC"))
    active = forecast.risk({"AAA": 600, "BBB": 300, "CCC": -1000})
    covariances = forecast.return_covariance()["CCC"]
    assert risk.tracking_error == pytest.approx(active.volatility)
    assert risk.beta == pytest.approx(covariances[:2] @ [0.6, 0.3] / covariances["CCC"])


@pytest.mark.parametrize("asset", ["AAA", "BBB", "CCC", "EURJPY"])
def test_marginal_is_the_derivative_and_the_best_hedge(forecast, lines, asset):
    held = cbf.Portfolio(lines, base="USD")
    marginal = forecast.risk(held).marginal.loc[asset]

    def slopes(step):
        ahead, behind = (figures(forecast.risk(held + {asset: x})) for x in (step, -step))
        return (ahead - behind) / (2 * step)

    np.testing.assert_allclose(slopes(11)[::2], marginal[FIGURES[::2]], rtol=2e-3)
    assert slopes(3e4)[1] == pytest.approx(marginal["value_at_risk"], abs=3e-3)
    search = scipy.optimize.minimize_scalar(
        lambda x: forecast.risk(held + {asset: 1e5 * x}, money=True).volatility
    )
    assert 1e5 * search.x == pytest.approx(marginal["best_hedge"], rel=1e-4)
    assert search.fun == pytest.approx(marginal["volatility_after"])


def test_explain_sums_to_the_change_and_finds_its_cause(prices, result, forecast, lines):
    held = cbf.Portfolio(lines, base="USD")
    today = forecast.risk(held + {"CCC": 5e4})
    change = today.explain(forecast.risk(held))
    np.testing.assert_allclose(change[1:], 0, atol=1e-8)
    earlier = cbf.MarketHAR().fix(cbf.panel(prices[:-20]), result.params).forecast().risk(held)
    change = today.explain(earlier)
    np.testing.assert_allclose(change.sum(), figures(today) - figures(earlier), atol=1e-8)
    assert list(change.index) == ["positions", "volatilities", "correlations", "tails"]
    with pytest.raises(cbf.InputError, match="level 0.05"):
        today.explain(forecast.risk(held, level=0.05))


def test_doubled_returns_change_the_volatilities_alone(prices):
    weights = {"AAA": 1, "BBB": -0.5}
    calm, wild = (cbf.EWMA().fit(cbf.panel(prices**x)).forecast().risk(weights) for x in (1, 2))
    change = wild.explain(calm)
    np.testing.assert_allclose(change.loc["volatilities"], figures(calm))
    np.testing.assert_allclose(change.drop("volatilities"), 0, atol=1e-8)


@pytest.mark.parametrize("days", [1, 3])
def test_the_worst_days_average_to_the_shortfall(forecast, prices, lines, days):
    risk = forecast.risk(cbf.Portfolio(lines, base="USD"), days=days)
    worst = risk.worst_days
    assert worst["loss"] @ worst["probability"] / 0.01 == pytest.approx(
        risk.expected_shortfall, 1e-3
    )
    past_gains = in_dollars(prices).pct_change() @ VALUES
    assert past_gains[worst["probability"].idxmax()] < past_gains.quantile(0.03)


def test_screening_the_draws_changes_no_figure(forecast, monkeypatch):
    books = pd.DataFrame(np.random.default_rng(0).normal(0, 1e5, (2, 30)), ["AAA", "AAB"])
    books["hedge"] = [1e5, -1e5]
    screened = forecast.risk(books).to_frame()
    monkeypatch.setattr(
        "bayescbf.risk.tails.Revaluation.gains",
        lambda self, level: self._exact_gains(np.arange(len(self.sample))),
    )
    pd.testing.assert_frame_equal(screened, forecast.risk(books).to_frame())


def test_value_at_risk_takes_money_through_a_portfolio(forecast):
    positions = {"AAA": 1e6}
    bounds = forecast.cumulative().value_at_risk(0.01, cbf.Portfolio(positions))
    expected = [forecast.risk(positions, days=days).value_at_risk for days in (1, 2, 3)]
    np.testing.assert_allclose(bounds, expected, rtol=1e-6)
    with pytest.warns(cbf.DataWarning, match="Portfolio"):
        plain = forecast.value_at_risk(0.01, positions)
    np.testing.assert_allclose(plain, 1e6 * forecast.value_at_risk(0.01, {"AAA": 1}))


def test_a_backtest_takes_dated_positions_of_several_portfolios(prices):
    rows = [
        ("a", "2020-05-01", "AAA", 100, "USD"),
        ("a", "2020-06-01", "BBB", 200, "EUR"),
        ("b", "2020-01-01", "CCC", -100, "USD"),
        ("b", "2020-02-03", "CCC", -300, "USD"),
    ]
    table = pd.DataFrame(rows, columns=["portfolio", "date", "asset", "quantity", "currency"])
    held = cbf.Portfolio(table, base="USD")
    options = {"weights": held, "workers": 1, "progressbar": False, "expanding": True}
    scores = cbf.backtest(cbf.panel(prices), {"EWMA": cbf.EWMA()}, 540, 1, **options)
    gains = scores.risk["return"].to_pandas().T
    coming = in_dollars(prices).diff().shift(-1)
    np.testing.assert_allclose(gains.loc["2020-05", "a"], 100 * coming.loc["2020-05", "AAA"])
    np.testing.assert_allclose(gains.loc["2020-06", "a"], 200 * coming.loc["2020-06", 0][:-1])
    assert gains.loc["2020-04", "a"].isna().all()
    expected = cbf.EWMA().fit(cbf.panel(prices[:-1])).forecast().risk(held).value_at_risk
    np.testing.assert_allclose(scores.risk["value_at_risk"][0, :, -1, 0], expected, rtol=1e-6)
    assert scores.risk_table().index.names == ["portfolio", "level", "model"]
    assert ("b 1% risk", "breach_rate") in scores.table()
    assert "Basel" in str(scores)
    assert (
        cbf.plots.value_at_risk(scores, portfolio="b").axes[0].get_ylabel() == "b: gain, in money"
    )
