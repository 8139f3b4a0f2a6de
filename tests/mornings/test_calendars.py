import json

import numpy as np
import pandas as pd
import pytest

import bayescbf as cbf
from tests.mornings.market import closes

MODEL = cbf.MarketHAR()
pytestmark = pytest.mark.filterwarnings("ignore::bayescbf.DataWarning", "ignore:A tail of")


def daily(data):
    return data.sum("interval", min_count=1).to_pandas()


def log_changes(prices):
    return 100 * np.log(prices).ffill().diff().where(prices.notna())[1:]


@pytest.fixture(scope="module")
def with_coin():
    stocks = closes(600)
    coin = closes(840, ["COIN"], 1, "D")[: stocks.index[-1]] ** 3
    return stocks.join(coin, how="outer")


def test_a_coins_weekend_is_in_its_monday(with_coin):
    with pytest.warns(cbf.DataWarning, match="moves of COIN on them belong to the next day"):
        data = cbf.panel(with_coin)
    np.testing.assert_allclose(daily(data), log_changes(with_coin.dropna()), atol=1e-9)
    of_returns = cbf.panel(log_changes(with_coin), "returns")
    np.testing.assert_allclose(of_returns, data, atol=1e-9)


@pytest.mark.parametrize("back", range(5))
def test_a_coin_that_is_not_held_leaves_the_risk_of_stocks(with_coin, back):
    prices = with_coin[: len(with_coin) - back]
    both, alone = (
        MODEL.fit(cbf.panel(table)).forecast().risk({"A": 6e5, "B": 4e5})
        for table in (prices, prices.drop(columns="COIN").dropna())
    )
    assert both.volatility == pytest.approx(alone.volatility, rel=0.05)
    assert both.value_at_risk == pytest.approx(alone.value_at_risk, rel=0.05)


@pytest.mark.parametrize("model", [MODEL, cbf.EWMA(0.99)], ids=lambda model: model.name)
def test_a_coins_monday_has_the_variance_of_three_dates(model, with_coin):
    forecast = model.fit(cbf.panel(with_coin[:-2])).forecast(5)  # From a Wednesday.
    coin = forecast.variances.sel(asset="COIN").to_numpy()
    np.testing.assert_allclose(coin / (9 * 1.45), [1, 1, 3, 1, 1], rtol=0.35)
    assert forecast.risk({"COIN": 1}, days=5).value_at_risk == pytest.approx(
        forecast.cumulative().value_at_risk(0.01, {"COIN": 1})[-1].item()
    )


def test_each_kind_of_calendar(with_coin, tmp_path):
    weekdays, fridays = with_coin.dropna().index, with_coin.index[4::7]
    pd.Series(fridays, name="date").to_csv(tmp_path / "days.csv", index=False)
    kinds = [("all", with_coin.index), ("COIN", with_coin.index), ("weekdays", weekdays)]
    kinds += [("A", weekdays), (fridays, fridays), (tmp_path / "days.csv", fridays)]
    for calendar, days in kinds:
        data = cbf.panel(with_coin, calendar=calendar)
        np.testing.assert_allclose(daily(data), log_changes(with_coin.loc[days]), atol=1e-9)


@pytest.mark.parametrize(
    ("calendar", "message"),
    [
        (["1999-01-04"], "No asset trades on the calendar"),
        ("weekday", "Did you mean 'weekdays'"),
        ([1, 2], "calendar must be"),
        (["soon"], "calendar must be"),
    ],
)
def test_bad_calendars(calendar, message):
    with pytest.raises(cbf.InputError, match=message):
        cbf.panel(closes(30), calendar=calendar)


def test_rows_that_are_carried_forward_are_no_days(with_coin):
    stocks = closes().drop(pd.Timestamp("2021-04-02"))
    with pytest.warns(cbf.DataWarning, match="only carried forward"):
        data = cbf.panel(stocks.asfreq("D").ffill())
    np.testing.assert_allclose(daily(data), log_changes(stocks), atol=1e-9)
    np.testing.assert_allclose(cbf.panel(with_coin.ffill()), cbf.panel(with_coin), atol=1e-9)


def test_a_sunday_market_loses_no_move():
    gulf = closes(420, ["GULF"], 2, "D")
    prices = closes().join(gulf[~gulf.index.day_of_week.isin([4, 5])], how="outer")[:"2022-02-24"]
    moves = daily(cbf.panel(prices))["GULF"]
    assert moves.sum() == pytest.approx(log_changes(prices)["GULF"].sum())
    assert moves["2021-01-11"] == pytest.approx(
        log_changes(prices)["GULF"]["2021-01-10":"2021-01-11"].sum()
    )


def test_a_weekly_fund_is_named_and_keeps_its_moves():
    prices = closes(1000)
    prices["E"] = prices["E"].where(prices.index.day_of_week == 4)
    with pytest.warns(cbf.DataWarning, match="lower frequency than the rest: E.*calendar='E'"):
        data = cbf.panel(prices)
    np.testing.assert_allclose(daily(data), log_changes(prices), atol=1e-9)
    variances = MODEL.fit(data).forecast().variances[0].to_numpy()
    assert variances[-1] == pytest.approx(variances[:-1].mean(), rel=0.5)  # A day's, not a week's.


@pytest.fixture(scope="module")
def holidays():
    prices = closes()
    prices.iloc[[50, 51, 120, 200], 0] = np.nan
    return prices


def test_a_replay_sums_the_move_across_a_holiday(holidays):
    forecast, logs = MODEL.fit(cbf.panel(holidays)).forecast(16), 100 * np.log(holidays.ffill())
    for first, days in ((52, 1), (50, 1), (45, 16), (110, 11)):
        expected = logs.iloc[first + days - 1] - logs.iloc[first - 1]
        np.testing.assert_allclose(forecast.stress(logs.index[first], days), expected, atol=1e-9)


def test_a_replay_fills_in_only_the_days_before_a_listing():
    prices = closes()
    prices.iloc[:100, 0] = np.nan
    forecast, dates = MODEL.fit(cbf.panel(prices)).forecast(10), prices.index
    later = 100 * np.log(prices.iloc[105, 0] / prices.iloc[100, 0])
    assert forecast.stress(dates[96], 10)["A"] - later == pytest.approx(
        forecast.stress(dates[96], 5)["A"], rel=0.05
    )


@pytest.mark.parametrize("model", [MODEL, cbf.EWMA(), cbf.LedoitWolf()], ids=lambda x: x.name)
def test_shut_halted_and_gone(model, holidays):
    prices = holidays.copy()
    prices.iloc[-2:, 0] = prices.iloc[-10:, 1] = prices.iloc[-11:, 2] = np.nan
    with pytest.warns(cbf.DataWarning, match=r"A \(shut\); B \(halted\)"):
        forecast = model.fit(cbf.panel(prices, calendar="weekdays")).forecast(2)
    status = forecast.mean["status"].to_series().to_dict()
    assert status == {"A": "shut", "B": "halted", "D": "open", "E": "open"}
    spans = forecast.variances[0] / forecast.variances[1]
    np.testing.assert_allclose(spans / spans[-1], [3, 11, 1, 1], rtol=0.25)
    with pytest.raises(cbf.InputError, match="weight on C, absent for over 10 days"):
        forecast.risk({"C": 1})


def test_the_model_weighs_a_move_by_the_days_that_it_spans():
    returns = log_changes(closes())
    spanning = returns.copy()
    spanning.iloc[-5:-2, 0] = np.nan
    spanning.iloc[-2, 0] = 2 * 3.0
    weights = 0.94 ** np.arange(len(returns))[::-1] * spanning["A"].notna()
    squares = spanning["A"].replace(6.0, 3.0) ** 2
    variance = cbf.EWMA(0.94).fit(cbf.panel(spanning, "returns")).forecast().matrix().loc["A", "A"]
    assert variance == pytest.approx((weights * squares).sum() / weights.sum())


def test_one_assets_last_close_does_not_become_the_portfolio():
    prices = closes()
    prices.iloc[-1, 1:] = np.nan
    forecast = MODEL.fit(cbf.panel(prices)).forecast()
    assert forecast.as_of == prices.index[-2]
    np.testing.assert_allclose(forecast.risk().contributions["weight"], 0.2)


def test_a_price_that_moves_after_seven_unchanged_days_keeps_that_move():
    prices = closes()
    prices.iloc[-8:-1, 0] = prices.iloc[-9, 0]
    data = cbf.panel(prices)
    np.testing.assert_allclose(daily(data)["A"].fillna(0), log_changes(prices)["A"], atol=1e-9)
    assert MODEL.fit(data).forecast().risk({"A": 1}).value_at_risk > 0
    for stop in range(-8, 0):  # No later day changes how an earlier one is cleaned.
        np.testing.assert_array_equal(cbf.panel(prices[:stop]), data[:stop])


def test_the_estimator_keeps_an_asset_on_its_holiday():
    returns = closes().pct_change()[1:]
    usual = cbf.CovarianceEstimator().fit(returns).covariance_
    mask = returns.notna()
    returns.iloc[-1, 0] = returns.iloc[-15:, 1] = np.nan
    mask.iloc[-1, 2] = False
    covariance = cbf.CovarianceEstimator().fit(returns, active_mask=mask).covariance_
    np.testing.assert_allclose(covariance.diagonal(), usual.diagonal() * [1, 1, np.nan, 1, 1], 0.25)


def test_the_weekday_follows_the_calendar():
    returns = log_changes(closes(900))
    returns[returns.index.day_of_week == 0] *= 2
    days = pd.bdate_range("2021-01-01", "2025-01-01").drop(pd.Timestamp("2024-03-29"))
    returns = returns[:"2024-03-28"]
    plain, known = (MODEL.fit(cbf.panel(returns, "returns", calendar=x)) for x in (None, days))
    assert plain.forecast(7).volatility().argmax("horizon") in (1, 6)
    assert known.forecast(5).volatility().argmax("horizon") == 0
    assert known.forecast().volatility() > 1.5 * plain.forecast().volatility()
    steady = cbf.MarketHAR(weekdays=False).fit(cbf.panel(returns, "returns"))
    assert "weekday" not in steady.params
    assert "Weekdays" not in str(steady.summary())
    volatility = steady.forecast(7).volatility()[1:]
    assert volatility.max() < 1.1 * volatility.min()


def test_a_backtest_scores_no_bound_against_a_part_of_its_portfolio(holidays):
    weights = {"A": 1.0, "B": -1.0}
    with pytest.warns(cbf.DataWarning, match=r"no price on the day after so many origins: A \(1\)"):
        run = cbf.backtest(
            cbf.panel(holidays), {"": cbf.EWMA()}, 150, (1, 5), 200, weights=weights, workers=1
        )
    spread = 100 * np.log(holidays["A"].ffill() / holidays["B"])
    one, five = (run.risk_over(days)["return"].to_pandas() for days in (1, 5))
    assert list(one.index[one.isna()]) == [holidays.index[199]]
    np.testing.assert_allclose(one.dropna(), spread.diff().shift(-1)[one.dropna().index])
    np.testing.assert_allclose(five, spread.diff(5).shift(-5)[five.index])


def test_the_command_shows_and_takes_the_calendar(run, with_coin):
    with_coin.to_csv("prices.csv")
    assert "at least half of the listed assets trade (Mon 119," in run("inspect prices.csv")
    assert "Sun 119" in run("inspect prices.csv --calendar all")
    run("fit prices.csv --calendar COIN --no-weekdays --save book.nc")
    result = cbf.load("book.nc")
    assert (len(result.Y), result.model.weekdays) == (len(with_coin) - 1, False)
    assert json.loads(result.Y.attrs["provenance"])["calendar"][0] == "COIN"


def test_mornings_of_the_worlds_indices(data_folder):
    returns = pd.read_parquet(data_folder / "world.parquet").astype(float)[-700:]
    prices = (100 * np.exp(returns.fillna(0).cumsum() / 100)).where(returns.notna())
    prices = prices.loc[:, prices[-300:].notna().mean() > 0.8]
    result = MODEL.fit(cbf.panel(prices[:-60]))
    for row in range(len(prices) - 60, len(prices)):
        result = result.update(prices[row : row + 1])
        assert result.forecast().risk(dict.fromkeys(prices, 1e5)).value_at_risk > 0
    forecast, days = result.forecast(20), result.Y.indexes["time"]
    logs = 100 * np.log(prices.ffill()).loc[days]
    for first in range(30, len(days) - 20, 7):
        length = 1 + first % 20
        expected = logs.iloc[first + length - 1] - logs.iloc[first - 1]
        np.testing.assert_allclose(forecast.stress(days[first], length), expected, atol=1e-9)
