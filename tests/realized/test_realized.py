import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayescbf as cbf
from bayescbf import realized_covariance as realize
from tests.reference import OMEGA, random_series

INTRADAY = ("plain", "arvm", "tarvm", "kernel", "composite")
quiet = pytest.mark.filterwarnings("ignore::bayescbf.DataWarning")


def simulate_trades(truth, days, rates, noise, seed=0, start="2021-03-01"):
    """Brownian log prices with this daily covariance in %², seen with noise at random seconds."""
    rng, seconds, frames = np.random.default_rng(seed), 23_400, []
    for day in pd.bdate_range(start, periods=days):
        path = (
            rng.normal(size=(seconds, len(truth))) @ np.linalg.cholesky(truth / seconds).T
        ).cumsum(axis=0)
        at, asset = np.nonzero(rng.random(path.shape) < rates)
        price = 50 * np.exp((path[at, asset] + noise * rng.normal(size=len(at))) / 100)
        time = day + pd.Timedelta("09:30:00") + pd.to_timedelta(at, "s")
        frames.append(
            pd.DataFrame(
                {
                    "time": time,
                    "symbol": np.array([f"S{i:02}" for i in range(len(truth))])[asset],
                    "price": price,
                }
            )
        )
    return pd.concat(frames, ignore_index=True)


def by_pandas(wide, every="5min"):
    days = []
    for _, day in np.log(wide).groupby(wide.index.date):
        grid = day.resample(every, closed="right", label="right").last()
        returns = 100 * pd.concat([day.bfill()[:1], grid]).ffill().diff()[1:]
        days.append(returns.T @ returns)
    return np.array(days)


@pytest.fixture(scope="module")
def trades():
    return simulate_trades(OMEGA, 3, 0.02, 0.005)


def test_real_prices_run_through_every_method(data_folder):
    minutes = pd.read_csv(data_folder / "minute-prices.csv", index_col=0, parse_dates=True)
    ticks = pd.read_csv(data_folder / "ticks.csv", parse_dates=["DT"])
    wide = ticks.pivot_table("PRICE", "DT", "SYMBOL", aggfunc="last")
    for name, prices in (("minute-prices.csv", minutes), ("ticks.csv", wide)):
        plain = realize(data_folder / name)
        np.testing.assert_allclose(plain, by_pandas(prices), rtol=1e-9)
        for method in INTRADAY:
            ratio = np.diag(realize(data_folder / name, method=method).mean("time")) / np.diag(
                plain.mean("time")
            )
            assert ((ratio > 0.6) & (ratio < 1.3)).all()


@quiet
def test_each_estimator_behaves_as_its_theory_says():
    rates, noise = np.array([0.3, 0.15, 0.08]), 0.02
    prices = simulate_trades(OMEGA, 50, rates, noise)
    dense = realize(prices, "1s").mean("time").to_numpy()
    np.testing.assert_allclose(np.diag(dense), 0.5 + 2 * 23_400 * rates * noise**2, rtol=0.03)
    assert dense[0, 2] < 0.2 * OMEGA[0, 2]  # The Epps effect.
    series = {
        method: realize(prices, method=method).to_numpy()
        for method in ("plain", "arvm", "kernel", "composite")
    }
    for method in ("arvm", "kernel", "composite"):
        np.testing.assert_allclose(series[method].mean(axis=0), OMEGA, atol=0.035)
    biased = realize(prices, method="arvm", debias=False).mean("time")
    np.testing.assert_allclose(np.diag(biased), 0.5 + 2 * 78 * noise**2, atol=0.025)
    errors = {method: np.mean((Y - OMEGA) ** 2) for method, Y in series.items()}
    assert errors["composite"] < errors["kernel"] * 1.05 < errors["plain"] > errors["arvm"]


@quiet
def test_thresholding_helps_when_the_truth_is_sparse():
    truth = np.kron(np.eye(10), [[1, 0.7], [0.7, 1]])
    prices = simulate_trades(truth, 4, 0.05, 0.01)
    arvm, tarvm = (realize(prices, method=method).to_numpy() for method in ("arvm", "tarvm"))
    assert np.linalg.norm(tarvm - truth) < 0.6 * np.linalg.norm(arvm - truth)
    given = realize(prices, method="tarvm", threshold=0.2)
    np.testing.assert_allclose(given, np.where(abs(arvm) >= 0.2, arvm, 0))


def test_kernel_equals_its_definition(trades):
    day = trades[trades["time"] < "2021-03-02"]
    own = [group.set_index("time")["price"] for _, group in day.groupby("symbol")]
    refresh = [max(series.index[0] for series in own)]
    while all(series.index[-1] > refresh[-1] for series in own):
        refresh.append(max(series.index[series.index > refresh[-1]][0] for series in own))
    X = 100 * np.log(np.array([series.asof(pd.DatetimeIndex(refresh)) for series in own]).T)
    x, H = np.diff([X[:2].mean(axis=0), *X[2:-2], X[-2:].mean(axis=0)], axis=0), 7
    expected = x.T @ x
    for h in range(1, H + 1):
        u, gamma = h / (H + 1), x[h:].T @ x[:-h]
        expected += (1 - 6 * u**2 + 6 * u**3 if u <= 0.5 else 2 * (1 - u) ** 3) * (gamma + gamma.T)
    np.testing.assert_allclose(realize(day, method="kernel", bandwidth=H)[0], expected)
    pair = realize(day[day["symbol"] != "S01"], method="kernel")[0].to_numpy()
    alone = realize(day[day["symbol"] == "S00"], method="kernel").item()
    composite = realize(day, method="composite")[0].to_numpy()
    assert composite[0, 0] == pytest.approx(alone)
    assert composite[0, 2] ** 2 / composite[2, 2] / alone == pytest.approx(
        pair[0, 1] ** 2 / pair[0, 0] / pair[1, 1]
    )


@pytest.mark.parametrize("method", INTRADAY)
def test_order_repeats_shape_and_files_change_nothing(tmp_path, trades, method):
    expected = realize(trades, method=method)
    messy = pd.concat([trades[::7].assign(price=1.0), trades.sample(frac=1, random_state=0)])
    xr.testing.assert_allclose(realize(messy, method=method), expected)
    with pytest.warns(cbf.DataWarning, match="is missing.*previous price"):
        xr.testing.assert_allclose(
            realize(trades.pivot(index="time", columns="symbol", values="price"), method=method),
            expected,
        )
    for date, day in trades.groupby(trades["time"].dt.date):
        split = day.assign(Date=f"{date:%d.%m.%Y}", time=day["time"].dt.time, Size=100).rename(
            columns=str.upper
        )
        split.to_csv(tmp_path / f"{date}.csv", sep=";", decimal=",", encoding="utf-16")
    xr.testing.assert_allclose(
        realize(sorted(tmp_path.iterdir(), reverse=True), method=method), expected
    )


def test_hours_zones_and_clock_changes(tmp_path):
    local = simulate_trades(OMEGA, 2, 0.02, 0, start="2021-03-12")  # Clocks change on the 14th.
    expected, zone, hours = realize(local), "America/New_York", ("09:30", "16:00")
    outside = local[::50].assign(time=lambda x: x["time"] + pd.Timedelta("6h31min"), price=99.0)
    aware = pd.concat([local, outside]).assign(time=lambda x: x["time"].dt.tz_localize(zone))
    utc = aware.assign(time=aware["time"].dt.tz_convert("UTC"))
    xr.testing.assert_allclose(realize(utc, hours=hours, timezone=zone), expected)
    naive = utc.assign(time=utc["time"].dt.tz_localize(None))
    xr.testing.assert_allclose(
        realize(naive, hours=hours, timezone=zone, source_timezone="UTC"), expected
    )
    aware.to_csv(tmp_path / "offsets.csv", index=False)
    xr.testing.assert_allclose(realize(tmp_path / "offsets.csv", hours="09:30-16:00"), expected)
    short = realize(local, early_closes={"2021-03-15": "13:00"})
    xr.testing.assert_allclose(short, realize(local[local["time"] <= "2021-03-15 13:00"]))
    evening = local.assign(time=local["time"] - pd.Timedelta("12h"))
    xr.testing.assert_allclose(realize(evening, hours=("21:30", "04:00")), expected)


def test_overnight_returns_are_added_on_request(trades):
    days = np.log(trades.set_index([trades["time"].dt.date, "symbol"])["price"]).groupby(
        level=[0, 1]
    )
    gap = 100 * (days.first().unstack() - days.last().unstack().shift()).fillna(0).to_numpy()
    np.testing.assert_allclose(
        realize(trades, overnight=True) - realize(trades),
        gap[:, :, None] * gap[:, None],
        atol=1e-12,
    )


def test_a_first_row_without_a_price_is_not_taken_for_a_header(tmp_path, trades):
    trades.assign(price=trades["price"].mask(trades.index == 0)).to_csv(
        tmp_path / "t.csv", index=False
    )
    with pytest.raises(cbf.InputError, match=r"\(row 1\) is missing"):
        realize(tmp_path / "t.csv")


def test_an_idle_asset_is_named(trades):
    idle = (trades["symbol"] == "S01") & (trades["time"].dt.day == 2)
    with pytest.warns(cbf.DataWarning) as caught:
        Y = realize(trades[~idle], method="kernel")
    assert "for S01 on 2021-03-02" in str(caught[0].message)
    assert Y[1, 1].isnull().all()
    assert Y[1, 0, 2] > 0


@pytest.mark.parametrize(("price", "word"), [(0, "0"), (-2, "-2"), (np.nan, "missing")])
def test_bad_prices_are_reported_with_their_place(trades, price, word):
    bad = trades.assign(price=trades["price"].mask(trades.index == 5, price))
    place = rf"{bad['symbol'][5]} at {bad['time'][5]} \(row 6\) is {word}"
    with pytest.raises(cbf.InputError, match=place):
        realize(bad)
    with pytest.warns(cbf.DataWarning, match=place):
        xr.testing.assert_allclose(realize(bad, drop_bad_prices=True), realize(trades.drop(5)))


@quiet
@pytest.mark.parametrize(("method", "period"), [("weekly", "W"), ("monthly", "M")])
def test_periods_from_daily_prices(method, period):
    index = pd.bdate_range("2020-01-01", periods=90)
    prices = pd.DataFrame(
        np.exp(np.random.default_rng(0).normal(size=(90, 2)).cumsum(axis=0) / 100), index
    )
    returns = 100 * np.log(prices).diff()[1:]
    expected = [group.T @ group for _, group in returns.groupby(returns.index.to_period(period))]
    np.testing.assert_allclose(realize(prices, method=method), expected[:-1])  # It is not over.
    with pytest.raises(cbf.InputError, match="method='weekly' or 'monthly'"):
        realize(prices)


def test_cleaning_reports_what_it_changes():
    Y = cbf.read(random_series(80, 3, 0)).assign_coords(
        time=pd.bdate_range("2010-04-01", periods=80)
    )
    Y[25] *= 60
    before, flagged = Y.copy(), cbf.flag_outliers(Y)
    assert flagged.index.tolist() == [pd.Timestamp("2010-05-06")]
    mended, report = cbf.replace_days(Y, ["2010-05-06"])
    np.testing.assert_allclose(mended[25], Y[[*range(20, 25), *range(26, 31)]].mean("time"))
    assert report["trace_before"].item() == pytest.approx(np.trace(Y[25]))
    xr.testing.assert_equal(cbf.replace_days(Y, flagged)[0], mended)
    xr.testing.assert_equal(Y, before)
    with pytest.raises(cbf.InputError, match="no day 2010-05-08"):
        cbf.replace_days(Y, "2010-05-08")

    Y[3] = np.array([[4, 1.8, 1.8], [1.8, 1, -0.5], [1.8, -0.5, 1]])
    definite, report = cbf.nearest_definite(Y)
    assert report.index.tolist() == [Y.indexes["time"][3]]
    assert report["smallest_eigenvalue"].item() < 0 < np.linalg.eigvalsh(definite[3])[0]
    np.testing.assert_allclose(np.diag(definite[3]), [4, 1, 1])
    xr.testing.assert_equal(definite[4:], Y[4:])
