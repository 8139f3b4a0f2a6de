"""The covariance, scenarios, risk and stress of close-to-close returns."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayescbf as cbf
from bayescbf import BEKK, CBF, HAR
from bayescbf.cli import main
from bayescbf.evaluation.accuracy import acerbi_szekely, traffic_light
from bayescbf.support.numerics import tail_masses, tail_risk

W = np.array([0.7, -0.2, 0.5])
SPREADS = np.linspace(1, 2, 12)
SIGMA = (0.4 + 0.6 * np.eye(12)) * np.outer(SPREADS, SPREADS)
MODELS = [
    CBF(HAR()),
    cbf.LogCorrelation((1, 5)),
    cbf.Factor(cbf.EWMA(), 2),
    cbf.MarketHAR(),
    cbf.Average([cbf.LogHARDRD(), cbf.LedoitWolf()]),
]


@pytest.fixture(scope="module", params=MODELS, ids=lambda model: model.name)
def forecast(request, dated, returns):
    return request.param.fit(dated, returns=returns).forecast(5, half_life=400, random_seed=0)


@pytest.fixture(scope="module")
def prices():
    """Twelve stocks, of which L lists late and K is delisted."""
    returns = np.random.default_rng(0).multivariate_normal(np.zeros(12), SIGMA, 700)
    time = pd.bdate_range("2020-01-01", periods=700)
    table = pd.DataFrame(50 * np.exp(returns.cumsum(axis=0) / 100), time, list("ABCDEFGHIJKL"))
    table.iloc[:300, -1] = table.iloc[650:, -2] = np.nan
    return table


@pytest.fixture(scope="module")
def universe(prices):
    return cbf.MarketHAR().fit(cbf.panel(prices))


@pytest.mark.parametrize("days", [1, 4])
def test_contributions_are_the_totals_derivatives(forecast, days):
    risk = forecast.risk(W, 0.05, days)
    assert risk.value_at_risk == pytest.approx(
        forecast.cumulative().value_at_risk(0.05, W)[days - 1]
    )
    assert risk.volatility**2 == pytest.approx(W @ forecast.return_covariance(days) @ W)
    up, down = (
        forecast.risk(pd.DataFrame(W * (1 + x * np.eye(3))).T, 0.05, days) for x in (1e-5, -1e-5)
    )
    for name in ("volatility", "expected_shortfall"):
        slopes = (getattr(up, name) - getattr(down, name)) / 2e-5
        np.testing.assert_allclose(risk.contributions[name], slopes, atol=1e-4)
    totals = risk.to_frame().iloc[0, :3]
    np.testing.assert_allclose(risk.contributions[totals.index].sum(), totals)
    assert risk.contributions["beta"] @ W == pytest.approx(1)


def test_scenarios_have_the_covariance_and_the_tail(forecast):
    draws = forecast.scenarios(4)
    np.testing.assert_allclose(draws.cov(), forecast.return_covariance(4), rtol=1e-3)
    risk = forecast.risk(W, 0.05, 4)
    assert -np.quantile(draws @ W, 0.05) == pytest.approx(risk.value_at_risk, rel=0.1)


def test_the_covariance_gains_the_night_and_the_returns_units():
    rng = np.random.default_rng(1)
    bars = rng.multivariate_normal(np.zeros(12), SIGMA / 30, (1000, 30))
    nights = rng.normal(size=(1000, 1)) * SPREADS * 0.8  # One factor, and so unlike the day.
    fit = cbf.EWMA(0.99).fit(bars.mT @ bars, returns=(bars.sum(axis=1) + nights) / 100)
    found, truth = (
        fit.forecast(3, half_life=500).return_covariance(3),
        3e-4 * (SIGMA + 0.64 * np.outer(SPREADS, SPREADS)),
    )
    books = np.vstack([np.ones(12), np.eye(12), np.linalg.solve(truth, np.ones(12))])
    ratios = np.vecdot(books @ found.to_numpy(), books) / np.vecdot(books @ truth, books)
    np.testing.assert_allclose(ratios, 1, atol=0.13)


def test_the_rescaled_days_agree_with_whole_paths(dated, returns):
    forecast = (
        CBF(BEKK())
        .fit(dated, returns=returns)
        .forecast(5, method="bootstrap", draws=20_000, random_seed=0)
    )
    gains = forecast.predictor.paths.returns @ W
    sums = (gains - np.r_[0, gains[:, 1:].mean(axis=0)]).sum(axis=1)
    risk = forecast.risk(W, 0.025, 5)
    expected = tail_risk(sums, np.array([0.025]))[:, 0]
    np.testing.assert_allclose([risk.value_at_risk, risk.expected_shortfall], expected, rtol=0.07)


def test_returns_that_reverse_have_less_risk_over_ten_days():
    shocks = np.random.default_rng(0).normal(size=(1201, 1))
    forecast = (
        cbf.LedoitWolf().fit(cbf.panel(shocks[1:] - 0.4 * shocks[:-1], "returns")).forecast(10)
    )
    ratio = forecast.risk(days=10).volatility ** 2 / forecast.risk().volatility ** 2 / 10
    assert 1 - 1.8 * 0.4 / 1.16 < ratio < 0.75  # From the truth, halfway to independent days.


def test_seeds_differ_as_the_standard_errors_say(universe):
    risks = [universe.forecast(10, random_seed=seed).risk(days=10) for seed in range(6)]
    for name in ("value_at_risk", "expected_shortfall"):
        values = np.array([getattr(risk, name) for risk in risks])
        assert np.ptp(values) < 0.02 * values.mean()
        assert 0.2 < values.std(ddof=1) / risks[0].standard_errors[name] < 2.5


def test_stress_is_the_conditional_mean_and_a_replay_completes_a_day(universe, prices):
    forecast = universe.forecast(2)
    C, given = forecast.return_covariance(), pd.Series({"C": -10.0, "A": 3.0})
    expected = C[given.index] @ np.linalg.solve(C.loc[given.index, given.index], given)
    np.testing.assert_allclose(forecast.stress(given), expected)
    past = 100 * np.log(prices).diff().drop(columns="K")
    replay = forecast.stress("2020-03-16")
    pd.testing.assert_series_equal(replay, forecast.stress(past.loc["2020-03-16"]))
    assert replay["L"] == pytest.approx(
        C["L"][:-1] @ np.linalg.solve(C.iloc[:-1, :-1], replay[:-1])
    )
    assert forecast.stress("2020-03-16", 2)["A"] == pytest.approx(
        past["A"]["2020-03-16":"2020-03-17"].sum()
    )


def test_money_gives_money_in_any_units(universe, prices, tmp_path):
    weights, positions = {"A": 0.6, "L": -0.4}, {"A": 6e5, "L": -4e5}
    universe.save(tmp_path / "book.nc")
    risk = cbf.load(tmp_path / "book.nc").forecast().risk(positions)
    assert risk.volatility == pytest.approx(1e4 * universe.forecast().risk(weights).volatility)
    assert risk.units == "money"
    unknown = cbf.MarketHAR().fit(cbf.panel(np.log(prices).diff()[1:], "returns")).forecast()
    with pytest.warns(cbf.DataWarning, match="taken as decimal"):
        assert unknown.risk(positions).volatility == pytest.approx(risk.volatility, rel=1e-3)
    assert unknown.risk(positions, units="decimal").volatility == pytest.approx(
        risk.volatility, rel=1e-3
    )


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda x: x.risk({"K": 1}), "weight on K, absent"),
        (lambda x: x.risk(days=3), r"forecast\(3\)"),
        (lambda x: x.risk(level=0.99), "tail's probability"),
        (
            lambda x: x.risk(pd.DataFrame({"a": {"A": 1e6, "B": 1}, "b": {"A": 0.5}})),
            "b in weights",
        ),
        (lambda x: x.stress({"AA": -5}), "Unknown asset 'AA'"),
        (lambda x: x.stress("2020-03-15"), "between 2020-01-02 and"),
        (lambda x: x.stress([-5]), "by name"),
    ],
)
def test_bad_requests_are_explained(universe, ask, message):
    with pytest.raises(cbf.InputError, match=message):
        ask(universe.forecast(2))


@given(st.integers(0, 10**6), st.floats(0.005, 0.5))
def test_the_tails_masses_give_the_shortfall(seed, level):
    gains = np.random.default_rng(seed).standard_t(4, 200).round(1)
    bound, shortfall = tail_risk(gains, np.array([level]))[:, 0]
    assert bound == pytest.approx(-np.quantile(gains, level))
    assert shortfall == pytest.approx(bound + np.maximum(-bound - gains, 0).mean() / level)
    assert -tail_masses(gains, level) @ gains == pytest.approx(shortfall)


def test_the_shortfalls_test_holds_its_size_and_has_power():
    law, level = stats.t(6), 0.025
    bound = np.full(500, law.isf(level))
    shortfall = np.full(500, law.expect(lb=bound[0], conditional=True))
    losses = law.rvs((400, 500), random_state=0)
    z, p = np.transpose([acerbi_szekely(row, bound, shortfall, level) for row in losses])
    assert abs(z.mean()) < 0.05
    assert 0.025 < (p < 0.05).mean() < 0.08
    assert (
        np.mean([acerbi_szekely(1.3 * x, bound, shortfall, level)[1] < 0.05 for x in losses]) > 0.9
    )


def test_the_traffic_light_has_the_committees_zones():
    counts = xr.DataArray([0, 4, 5, 9, 10], {"model": list("abcde")}).expand_dims(level=[0.01])
    days = xr.DataArray(np.arange(300)[::-1], dims="origin")
    risk = xr.Dataset(
        {
            "breach": (days < counts) | (days >= 250),
            "value_at_risk": 0 * counts * days,
            "return": days,
        }
    )
    assert list(traffic_light(risk)["zone"]) == ["green", "green", "yellow", "yellow", "red"]


def test_a_backtests_bound_over_days_is_the_forecasts(dated, returns):
    model = cbf.LogHARDRD()
    run = cbf.backtest(dated, {"": model}, 500, (3, 5), 100, returns=returns, weights=W, workers=1)
    own = run.risk_over(5).isel(model=0, origin=0).sel(level=0.05)
    assert own["return"] == pytest.approx(returns[500:505].sum() @ W)
    expected = model.fit(dated[:500], returns=returns).forecast(5, random_seed=0).risk(W, 0.05, 5)
    assert own["value_at_risk"] == pytest.approx(expected.value_at_risk, rel=0.06)
    assert run.risk_table(5)["kupiec_p"].min() > 0.05


def test_a_backtest_says_which_positions_it_cannot_measure(prices):
    with (
        pytest.warns(cbf.DataWarning, match=r"gone at so many origins: K \(39\)"),
        pytest.warns(cbf.DataWarning, match=r"no price on the day after so many origins: K \(11\)"),
    ):
        cbf.backtest(
            cbf.panel(prices), {"": cbf.EWMA()}, 640, 1, 100, weights={"A": 1, "K": 1}, workers=1
        )


@pytest.mark.parametrize(
    "text",
    [
        'ticker,value\nA,"$1,200,000"\nB,"($300,000)"\nTotal,"$900,000"',
        "Name;Stück;Kurs;Marktwert\nA;10;5,5;1.200.000,00 €\nB;3;7,1;-300.000,00 €",
        "Symbol,Side,Quantity,Price,Market value\nA,Long,10,5,1200000\nB,Short,3,7,300000",
        "asset\tposition\tvalue\nB\t-30\tUSD -300000\nA\t10\tUSD 1200000",
    ],
)
@pytest.mark.filterwarnings("ignore:The names were taken")
def test_positions_as_brokers_write_them(universe, tmp_path, text):
    (tmp_path / "p.csv").write_text(text, encoding="utf-8")
    weights = universe.forecast().risk(tmp_path / "p.csv").contributions["weight"]
    assert weights[weights != 0].to_dict() == {"A": 12e5, "B": -3e5}


def test_the_command_goes_from_prices_and_positions_to_a_workbook(run, prices, universe):
    prices.to_csv("prices.csv")
    books = pd.DataFrame({"=fund": {"A": 6e5, "L": -4e5}, "hedge": {"B": 2e5}})
    books.to_csv("books.csv")
    record = run("risk prices.csv books.csv --days 3 --seed 1 --shock A=-10 -o risk.xlsx --json")
    forecast = universe.forecast(3, random_seed=1)
    expected = forecast.risk(books, days=3).value_at_risk
    np.testing.assert_allclose(
        [row["value_at_risk"] for row in record["risk"]], expected, rtol=1e-4
    )
    assert record["stress"][0]["hedge"] == pytest.approx(
        2e5 * np.expm1(forecast.stress({"A": -10}, 3)["B"] / 100), 1e-4
    )
    table = pd.read_excel("risk.xlsx")
    assert sorted(table["portfolio"] + table["asset"]) == [
        "=fund(total)",
        "=fundA",
        "=fundL",
        "hedge(total)",
        "hedgeB",
    ]
    universe.save("book.nc")
    assert "in money" in run("risk book.nc --weights A=600000")
    assert "--returns" in run("risk Y.csv", 1)


@pytest.mark.filterwarnings("default:.*split")
def test_a_report_on_prices_leads_with_the_positions(run, prices, tmp_path):
    prices = prices.copy()
    prices.iloc[-30:, 1] /= 2
    prices.to_csv("prices.csv")
    record = run("report prices.csv --weights A=600000,B=-400000 --cores 1 --seed 1 --json")
    risk = run("risk prices.csv A=600000,B=-400000 --json")["risk"][0]
    page = (tmp_path / "prices-report.html").read_text(encoding="utf-8")
    assert record["verdict"].startswith("As of 2022-09-06, the 1% value at risk is ")
    assert (f"{risk['value_at_risk']:,.0f}" in page) == (record["chosen"] == "MarketHAR")
    assert page.index("Basel") < page.index("looks like a split") < page.index("QLIKE loss is")


@pytest.mark.filterwarnings("always")
def test_a_decimal_mark_for_the_positions_leaves_the_prices_alone(run, prices, capsys):
    prices.to_csv("prices.csv")
    Path("book.csv").write_text("Name;Wert\nL;900.000\nA;9.500\n")
    line = "risk prices.csv book.csv --days 2 --replay 2020-03-16"
    assert "marks thousands, give --decimal ," in run(line, 1)
    with pytest.raises(SystemExit):
        main([*line.split(), "--decimal", ","])
    shown, said = capsys.readouterr()
    assert "900,000" in shown
    assert "2 days from 2020-03-16" in shown
    assert "move as the others imply: L (" in said


def test_risk_takes_a_file_of_positions(universe, tmp_path):
    (book := tmp_path / "book.csv").write_text("name,value\nB,5000\n")
    forecast = universe.forecast()
    assert forecast.risk(book).volatility == forecast.risk({"B": 5000}).volatility


@pytest.mark.parametrize("days", [1, 5])
def test_risk_is_smooth_through_a_neutral_book(universe, days):
    forecast = universe.forecast(5, draws=20_000, random_seed=0)
    C = forecast.matrix()
    exposures = C @ np.diag(C) ** -0.5
    neutral = pd.Series({"A": 1, "B": -exposures["A"] / exposures["B"]})
    books = pd.DataFrame({x: neutral + np.array([x, 0]) for x in (-1e-7, 0, 1e-7, 0.3, 0.30001)})
    risk = forecast.risk(books, 0.05, days)
    shortfalls, parts = risk.expected_shortfall, risk.contributions["expected_shortfall"]
    np.testing.assert_allclose(shortfalls.iloc[:3], shortfalls[0], rtol=1e-5)
    np.testing.assert_allclose(parts.iloc[:2, :3], parts.iloc[:2, [0, 0, 0]], rtol=1e-2)
    slope = 1.3 * (shortfalls[0.30001] - shortfalls[0.3]) / 1e-5
    assert parts[0.3]["A"] == pytest.approx(slope, rel=1e-3)
    w = books[0.3].reindex(C.index, fill_value=0)
    V = forecast.return_covariance(days)
    np.testing.assert_allclose(risk.contributions["beta"][0.3], V @ w / (w @ V @ w))


def test_gains_go_by_name_and_need_every_position(universe):
    risk = universe.forecast().risk({"A": 0.5, "B": -1})
    assert risk.gains({"K": np.nan, "B": 1, "A": 4}).item() == 1
    with pytest.raises(cbf.InputError, match="B: there is a position"):
        risk.gains({"A": 4})
