"""Yields and spreads, on simulated levels."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayescbf as cbf
from bayescbf.report.portfolio import Exposure, Subject

RATES = ["two", "ten"]


@pytest.fixture(scope="module")
def levels():
    rng = np.random.default_rng(0)
    shocks = rng.standard_t(6, (330, 6)) + rng.normal(size=(330, 1))
    frame = pd.DataFrame(shocks.cumsum(axis=0), pd.bdate_range("2019-01-01", periods=330))
    prices = 50 * np.exp(frame.iloc[:, :4] / 100)
    rates = (0.05 * (frame.iloc[:, 4:] - frame.iloc[:, 4:].mean())).round(2)
    frame = pd.concat([prices, rates], axis=1).set_axis([*"ABCD", *RATES], axis=1)
    frame.iloc[[40, 321], 4:] = np.nan
    return frame


@pytest.fixture(scope="module")
def result(levels):
    return cbf.MarketHAR().fit(cbf.panel(levels[:320], differences=RATES))


def test_changes_are_plain_and_share_a_panel_with_returns(levels, tmp_path):
    levels.to_csv(tmp_path / "levels.csv")
    returns = 100 * np.log(levels[[*"ABCD"]]).diff()
    expected = returns.join(levels[RATES].ffill().diff().where(levels[RATES].notna()))[1:]
    sources = (
        levels,
        tmp_path / "levels.csv",
        levels.to_xarray().to_dataarray().T.rename(index="time"),
    )
    for source in sources:
        data = cbf.panel(source, differences=RATES)
        np.testing.assert_allclose(data[:, 0], expected, atol=1e-10)
        np.testing.assert_allclose(data["close"], levels[1:])
    for source in ([returns[1:], levels[RATES]], returns.join(levels[RATES])):
        with pytest.warns(cbf.DataWarning, match="taken as percent"):
            data = cbf.panel(source, differences=RATES)
        np.testing.assert_allclose(data[:, 0], expected, atol=1e-10)


def test_a_position_is_money_for_each_unit(result):
    forecast = result.forecast()
    risk = forecast.risk({"A": 1e6, "ten": -8e4})
    deltas = pd.Series({"A": 1e4, "ten": -8e4})
    covariance = forecast.return_covariance().loc[deltas.index, deltas.index]
    assert risk.volatility == pytest.approx(np.sqrt(deltas @ covariance @ deltas))
    assert risk.gains({"A": 0, "ten": 0.5}).item() == pytest.approx(-4e4)
    with pytest.raises(cbf.InputError, match="ten is differenced"):
        forecast.risk(cbf.Portfolio({"asset": ["ten"], "market value": [1e6]}))
    assert risk.by("asset")["weight"].sum() == 1e6
    assert forecast.risk().contributions["weight"].tolist() == [0.25] * 4 + [0, 0]


@pytest.mark.filterwarnings("ignore:.*carried forward")
@settings(max_examples=4)
@given(st.sampled_from(RATES), st.sampled_from([100, 1e-4]), st.booleans())
def test_a_series_units_change_no_risk(levels, name, factor, has_prices):
    levels = levels[:320] if has_prices else levels[RATES][:320]
    books = pd.DataFrame({"a": {"two": 3e4, "ten": -2e4}, "b": {"A": 1e6, "B": -5e5}})
    books = books.fillna(0) if has_prices else books[["a"]].dropna()
    figures = []
    for scale in (1, factor):
        data = cbf.panel(levels.assign(**{name: scale * levels[name]}), differences=RATES)
        held = books.div(np.where(books.index == name, scale, 1), axis=0)
        forecast = cbf.MarketHAR().fit(data).forecast(5, draws=5000, random_seed=0)
        figures.append(forecast.risk(held, days=5).to_frame().iloc[:, :3])
    np.testing.assert_allclose(*figures, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:These assets are absent")
def test_mornings_continue_the_levels(levels, result, tmp_path):
    whole = cbf.panel(levels, differences=RATES)
    result.save(tmp_path / "a.nc")
    later = cbf.load(tmp_path / "a.nc")
    for day in range(320, 330):
        later = later.update(levels[day : day + 1])
    np.testing.assert_allclose(later.Y, whole, atol=1e-10)
    expected = result.update(whole).forecast().return_covariance()
    np.testing.assert_allclose(later.forecast().return_covariance(), expected, rtol=1e-6)
    with pytest.raises(cbf.InputError, match="same differences="):
        result.update(cbf.panel(levels[318:] + 10))


def test_series_like_rates_get_a_message(levels):
    for columns in (["A", "ten"], ["ten"]):
        with pytest.raises(cbf.InputError, match="differences="):
            cbf.panel(levels[columns])
    with pytest.warns(cbf.DataWarning, match="DGS2, 10 Yr.*differences="):
        cbf.panel(levels[["A", "B"]].set_axis(["DGS2", "10 Yr"], axis=1))
    with pytest.raises(cbf.InputError, match="Did you mean 'ten'"):
        cbf.panel(levels[["A"]].assign(ten=levels["B"]), differences="tenn")


def test_the_reports_worst_days_count_a_sensitivity_in_its_units(result):
    subject = Subject.of({"A": 1e5, "ten": -1e6}, result.Y, None, "percent")
    replays = Exposure(subject, result.forecast(), result.history.days).replays()
    moves = result.Y[:, 0].to_pandas()
    gains = 1e5 * np.expm1(moves["A"] / 100) - 1e6 * moves["ten"]
    np.testing.assert_allclose(replays["gain"], gains.nsmallest(5))


def test_the_command_takes_differences(run, levels, result):
    levels[:320].to_csv("levels.csv")
    record = run("risk levels.csv ten=-8e4 --differences two,ten --shock ten=0.5 --json")
    expected = result.forecast().risk({"ten": -8e4}).value_at_risk
    assert record["risk"][0]["value_at_risk"] == pytest.approx(expected, rel=1e-4)
    assert record["stress"][0]["portfolio"] == pytest.approx(-4e4)


@pytest.mark.filterwarnings("ignore::bayescbf.DataWarning")
def test_a_backtests_portfolios_hold_no_yield(levels):
    models = {"MarketHAR": cbf.MarketHAR(), "EWMA": cbf.EWMA()}
    tables = []
    for multiple in (1, 100):
        data = cbf.panel(levels.assign(ten=multiple * levels["ten"]), differences=RATES)
        scores = cbf.backtest(data, models, 280, refit_every=50, workers=1)
        tables.append(scores.table(["risk", "long_only_risk", "bias"]))
    np.testing.assert_allclose(*tables, rtol=1e-3)


def test_the_remedy_for_a_yield_among_market_values_works(result, tmp_path):
    path = tmp_path / "held.csv"
    path.write_text("Ticker,Market Value\nA,1000000\nten,-80000")
    with pytest.raises(cbf.InputError, match="head the column Exposure"):
        result.forecast().risk(path)
    path.write_text(path.read_text().replace("Market Value", "Exposure"))
    weights = result.forecast().risk(path).contributions["weight"]
    assert weights[["A", "ten"]].tolist() == [1e6, -8e4]
