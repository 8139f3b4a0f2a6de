"""Slips that would otherwise give wrong numbers in silence."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayescbf as cbf
from tests.reference import random_series

NAMES = ["A", "B", "C"]
DATES = pd.bdate_range("2020-01-02", periods=60)
VALUES = random_series(60, 3, 0)
Y = xr.DataArray(VALUES, {"time": DATES, "asset": NAMES, "asset_aux": NAMES})
VECH = pd.DataFrame(VALUES[:, *np.triu_indices(3)])
PARAMS = {"nu1": 25, "nu2": 15, "A": 0.5, "B": 0.8}


@pytest.fixture
def read(tmp_path):
    def read(frame, **options):
        frame.to_csv(tmp_path / "data.csv", **options)
        return cbf.read(tmp_path / "data.csv")

    return read


@pytest.fixture
def bars():
    time = pd.date_range("2020-01-02 09:30", periods=79, freq="5min")
    prices = 50 * np.exp(np.random.default_rng(0).normal(0, 1e-3, (79, 2)).cumsum(axis=0))
    return pd.DataFrame(prices, time.rename("time"), ["A", "B"])


@pytest.mark.parametrize("error", ["#VALUE!", "#REF!", "#DIV/0!", "#NAME?"])
def test_a_spreadsheet_error_is_no_comment(read, error):
    frame = VECH.astype(object)
    frame.iloc[20, 0] = error
    with pytest.raises(cbf.InputError, match=r"day 20 .* is missing"):
        read(frame, header=False, index=False)


def test_an_empty_line_among_undated_days_is_pointed_out(read):
    with pytest.warns(cbf.DataWarning, match="not counted as days: 21"):
        assert len(read(VECH.drop(20).reindex(range(60)), header=False, index=False)) == 59


@pytest.mark.parametrize("spelling", ["%b %Y", "%b-%y", "%m/%Y"])
def test_months_that_are_newest_first_are_put_in_order(read, spelling):
    months = pd.date_range("2000-01-01", periods=60, freq="MS").strftime(spelling)
    with pytest.warns(cbf.DataWarning, match="newest first"):
        np.testing.assert_allclose(read(VECH.set_axis(months)[::-1]), VALUES)


def test_other_ways_to_write_days(read):
    assert read(VECH.set_axis(DATES.strftime("%y/%m/%d"))).indexes["time"].equals(DATES)
    parts = pd.DataFrame({"year": DATES.year, "month": DATES.month, "day": DATES.day})
    two = read(parts.join(VECH[[0, 1, 3]].add_prefix("V")), index=False)
    assert two.indexes["time"].equals(DATES)
    np.testing.assert_allclose(two, VALUES[:, :2, :2])
    with pytest.warns(cbf.DataWarning, match="Stata"):
        read(VECH.set_axis((DATES - pd.Timestamp("1960-01-01")).days))
    with pytest.warns(cbf.DataWarning, match="yymmdd"):
        read(VECH.set_axis(pd.bdate_range("2003-01-02", periods=60).strftime("%y%m%d")))


def test_blocks_side_by_side(read):
    np.testing.assert_allclose(read(pd.DataFrame(np.hstack(VALUES)), header=False, index=False), Y)


def test_columns_that_are_not_covariances():
    two = VECH[[0, 1, 3]].set_axis(DATES)
    with pytest.warns(cbf.DataWarning, match="separate series"):
        cbf.read(two.set_axis(["SPX", "DAX", "FTSE"], axis=1))
    with pytest.raises(cbf.InputError, match="correlation"):
        cbf.read(two.set_axis(["var_A", "corr_A_B", "var_B"], axis=1))


def test_names_are_never_swapped():
    frames = [day.to_pandas() for day in Y]
    assert cbf.read(frames)["asset"].to_numpy().tolist() == NAMES
    with pytest.raises(cbf.InputError, match="another order"):
        cbf.read([*frames, frames[0].iloc[::-1, ::-1]])
    with pytest.raises(cbf.InputError, match="swap"):
        cbf.read(Y, assets=NAMES[::-1])


def test_labelled_settings_go_by_name():
    S = Y.mean("time").to_pandas()
    given = cbf.CBF(cbf.BEKK()).fix(Y, PARAMS | {"S": S.to_numpy()}, presample=VALUES[0])
    turned = cbf.CBF(cbf.BEKK()).fix(
        Y, PARAMS | {"S": S.iloc[::-1, ::-1]}, presample=Y[0, ::-1, ::-1]
    )
    assert turned.loglik == pytest.approx(given.loglik, rel=1e-12)


def test_new_days_must_follow_the_old():
    fit = cbf.CBF(cbf.BEKK()).fix(Y[:30], PARAMS)
    with pytest.raises(cbf.InputError, match="already runs to"):
        fit.forecast(3).log_score(Y[10:13])
    with pytest.warns(cbf.DataWarning, match="long after"):
        fit.update(Y[55:])


@pytest.mark.parametrize(
    "clock",
    [
        lambda time: ((time - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)).round(6),
        lambda time: time.as_unit("s").astype("int64"),
        lambda time: time.as_unit("ms").astype("int64"),
    ],
)
def test_times_written_as_numbers(bars, clock):
    numbered = bars.reset_index().assign(time=clock(bars.index))
    xr.testing.assert_allclose(cbf.realized_covariance(numbered), cbf.realized_covariance(bars))


def test_volumes_are_not_prices(bars):
    Y = cbf.realized_covariance(bars.set_axis(["PRICE", "SIZE"], axis=1))
    np.testing.assert_allclose(Y, cbf.realized_covariance(bars)[:, :1, :1])


def test_hours_on_a_twelve_hour_clock(bars):
    with pytest.warns(cbf.DataWarning, match="24-hour clock"):
        cbf.realized_covariance(bars, hours=("9:30", "4:00"))


@pytest.mark.parametrize(
    "call",
    [
        lambda bars: cbf.EWMA("0.9"),
        lambda bars: cbf.EWMA().fit(Y).forecast(1).quantile("variance"),
        lambda bars: cbf.flag_outliers(Y, threshold="4"),
        lambda bars: cbf.plots.fan(Y),
        lambda bars: cbf.read(Y, assets=3),
        lambda bars: cbf.realized_covariance(bars, early_closes=["2020-01-03"]),
        lambda bars: cbf.realized_covariance(bars, scale="100"),
    ],
)
def test_arguments_of_the_wrong_type(bars, call):
    with pytest.raises(cbf.InputError):
        call(bars)


@pytest.mark.parametrize("unit", ["-", "%^2"])
def test_a_row_of_units_is_no_day(read, unit):
    pairs = [f"{NAMES[i]}:{NAMES[j]}" for i, j in zip(*np.triu_indices(3), strict=True)]
    header = pd.MultiIndex.from_product([pairs, [unit]])
    found = read(VECH.set_axis(DATES).set_axis(header, axis=1))
    xr.testing.assert_allclose(found, Y)


def test_blocks_that_were_sorted_by_asset(read):
    stacked = Y.to_series().unstack().sort_index(level="asset")
    xr.testing.assert_allclose(read(stacked), Y)


def test_the_header_of_a_lone_series(read):
    named = read(VECH[[0]].set_axis(DATES).set_axis(["SPY"], axis=1))
    assert named.indexes["asset"].tolist() == ["SPY"]
    with pytest.warns(cbf.DataWarning, match="Line 1, unlike"):
        read(VECH[[0]].set_axis(["2330"], axis=1), index=False)


@pytest.mark.parametrize("day", ["%Y%m%d", "%Y-%m-%d"])
@pytest.mark.parametrize("clock", ["%H%M", "%H%M%S"])
def test_a_time_of_day_without_colons_is_no_asset(bars, tmp_path, day, clock):
    table = bars.assign(date=bars.index.strftime(day), time=bars.index.strftime(clock))
    table[["date", "time", "A", "B"]].to_csv(path := tmp_path / "prices.csv", index=False)
    xr.testing.assert_allclose(cbf.realized_covariance(path), cbf.realized_covariance(bars))
    table.assign(time=94_200 + 300 * np.arange(len(bars))).to_csv(path, index=False)
    with pytest.raises(cbf.InputError, match="not hhmm, hhmmss or seconds"):
        cbf.realized_covariance(path)
