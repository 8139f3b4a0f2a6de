import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayescbf as cbf
from bayescbf.cli import main


@pytest.fixture
def closes(daily):
    """Prices whose log returns are the panel's, from the day before its first."""
    returns = daily[:, 0].to_pandas()
    prices = 50 * np.exp(returns.fillna(0).cumsum() / 100)
    return prices.where(returns.notna() | (returns.notna().cumsum().shift(-1) == 1)).rename_axis(
        "Date"
    )


def write_files(folder, closes):
    folder.mkdir(exist_ok=True)
    for name, own in closes.dropna(axis=1, how="all").items():
        bars = pd.DataFrame({"Open": own, "High": own * 1.01, "Low": own / 1.01, "Close": own})
        bars.dropna().to_csv(folder / f"{name}.csv")


def test_every_layout_of_daily_prices_gives_the_same_returns(closes, daily, tmp_path):
    write_files(tmp_path / "prices", closes)
    closes.to_csv(tmp_path / "wide.csv")
    long = closes.stack().dropna().rename_axis(["date", "symbol"]).rename("close").reset_index()
    for source in (closes, long, tmp_path / "wide.csv", tmp_path / "prices"):
        found = cbf.panel(source).sel(asset=daily.asset)
        np.testing.assert_allclose(found, daily[1:], atol=1e-9)
    assert np.nanmedian(found["range"]) == pytest.approx(200 * np.log(1.01))


def test_a_day_of_bars_runs_from_close_to_close():
    days = pd.bdate_range("2024-01-01", periods=4)
    time = (
        days.to_numpy()[:, None] + pd.timedelta_range("10h", "16h", freq="30min").to_numpy()
    ).ravel()
    logs = np.random.default_rng(0).normal(size=(len(time), 2)).cumsum(axis=0)
    found = cbf.panel(pd.DataFrame(50 * np.exp(logs / 100), time, ["A", "B"]))
    assert found.shape == (4, 13, 2)
    np.testing.assert_allclose(found[1:].sum("interval"), np.diff(logs[12::13], axis=0), atol=1e-9)


def test_frozen_prices_are_absent_with_a_warning(closes):
    closes.iloc[200:210, 0] = closes.iloc[199, 0]
    with pytest.warns(cbf.DataWarning, match=r"frozen: S0 \(6 day"):
        found = cbf.panel(closes)
    assert found.sel(asset="S0").isnull().sum() == 6


def test_numbers_of_an_unclear_kind_are_refused(daily):
    with pytest.raises(cbf.InputError, match="of='prices' or of='returns'"):
        cbf.panel(1 + daily[:, 0].to_pandas() / 100)


@pytest.mark.parametrize("suffix", [".parquet", ".nc"])
def test_a_panel_is_read_back(intraday, tmp_path, suffix):
    data = intraday.assign_coords(range=abs(intraday).max("interval"))
    cbf.write(data, path := tmp_path / f"panel{suffix}")
    for read in (cbf.read, cbf.panel):
        xr.testing.assert_equal(read(path), data)


@pytest.mark.filterwarnings("default:S11.*under five days")
@pytest.mark.filterwarnings("ignore:These positions have no return")
def test_two_mornings_from_a_folder(closes, tmp_path, capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([*map(str, arguments), "--json"])
        printed = capsys.readouterr()
        assert stop.value.code == 0, printed.err
        return json.loads(printed.out)

    write_files(folder := tmp_path / "prices", closes[:369])
    first = run("forecast", folder, "--horizon", 1, "--save", book := tmp_path / "book.nc")
    expected = cbf.MarketHAR().fit(cbf.panel(folder)).forecast().value_at_risk()
    assert first["risk"][0]["value_at_risk"] == pytest.approx(expected.item())
    write_files(folder, closes[:371])
    assert run("update", book, folder)["added"] == 2
    second = run("forecast", book, "--horizon", 1, "--weights", "S11=1,S0=-1")
    assert second["risk"][0]["value_at_risk"] > 0
    presence = {row["asset"]: row for row in run("inspect", folder)["presence"]}
    assert (presence["S11"]["present"], presence["S3"]["absent"]) == (1, 3)
    assert run("fit", folder)["model"] == "MarketHAR"
    assert "variance coverage" in str(run("check", book)["checks"])
    assert (
        "1-step bias"
        in run("backtest", folder, "--workers", 1, "--checkpoint", tmp_path / "c")["table"][0]
    )


def test_tickers_that_are_words_stay_assets(closes):
    closes = closes * np.arange(1, 13)
    closes.columns = ["DAY", "OPEN", "LOW", "TIME", "PRICE", *closes.columns[5:]]
    assert list(cbf.panel(closes).asset) == list(closes)
