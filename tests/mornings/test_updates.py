import threading
from pathlib import Path

import filelock
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayescbf as cbf
from tests.mornings.market import HOURS, bars, closes

MODEL = cbf.EWMA()
CLOSES = closes(120)
BARS = bars(CLOSES[:60])
pytestmark = pytest.mark.filterwarnings("ignore:A tail of", "ignore:Each day starts at")
daily_and_bars = pytest.mark.parametrize(
    ("prices", "day"), [(CLOSES, 1), (BARS, 7)], ids=["closes", "bars"]
)


def fit(prices, **options):
    return MODEL.fit(cbf.panel(prices, **options))


def assert_holds(result, prices, atol=1e-9, **options):
    whole = cbf.panel(prices, **options)
    assert list(result.Y.indexes["time"]) == list(whole.indexes["time"])
    np.testing.assert_allclose(result.Y, whole, rtol=0, atol=atol)


@daily_and_bars
def test_pieces_join_at_their_closes(prices, day):
    first = fit(prices[: -5 * day])
    assert_holds(first.update(cbf.panel(prices[-5 * day :])), prices)
    assert_holds(first.update(prices[-5 * day : -day]).update(prices[-day:]), prices)
    assert_holds(first.update(prices[-6 * day :]), prices)
    sliced = MODEL.fit(cbf.panel(prices)[:-9])
    assert_holds(sliced.update(prices[-9 * day :]), prices)


def test_one_row_in_any_form(tmp_path):
    CLOSES[-1:].to_csv(tmp_path / "row.csv")
    long = CLOSES[-1:].stack().rename_axis(["date", "symbol"]).rename("close").reset_index()
    for row in (CLOSES.iloc[-1], CLOSES[-1:], tmp_path / "row.csv", long):
        assert_holds(fit(CLOSES[:-1]).update(row), CLOSES)


@pytest.mark.filterwarnings("ignore:There is no new day")
def test_closes_that_come_exchange_by_exchange():
    result = fit(CLOSES[:-1])
    for names in (["A"], ["B", "C"], ["D", "E"]):
        result = result.update(CLOSES[-1:][names])
    assert_holds(result, CLOSES)


@daily_and_bars
def test_a_skipped_day_that_comes_later_is_counted_once(prices, day):
    with pytest.warns(cbf.DataWarning, match="There is a gap"):
        result = fit(prices[: -4 * day]).update(prices[-day:])
    with pytest.raises(cbf.InputError, match="has not seen these earlier days"):
        result.update(prices[-4 * day : -day])
    assert_holds(result.update(prices[-4 * day : -day], refit=True), prices)


@daily_and_bars
@pytest.mark.parametrize("back", [1, 4])
@pytest.mark.parametrize("whole", [False, True])
def test_a_revision_is_named_and_a_refit_takes_it(prices, day, back, whole):
    wrong, row = prices.copy(), len(prices) - 1 - (back - 1) * day
    wrong.iloc[row, 2] *= 1.1
    result = fit(wrong)
    corrected = prices if whole else prices[row + 1 - day : row + 1]
    with pytest.raises(cbf.InputError, match=f"C on {prices.index[row]:%Y-%m-%d}.*refit=True"):
        result.update(corrected)
    assert_holds(result.update(corrected, refit=True), prices)


@pytest.mark.parametrize("rows", [slice(None), slice(-3, -2), slice(-3, None)])
def test_a_refit_takes_a_bad_close_that_was_blanked(rows):
    wrong, blanked = CLOSES.copy(), CLOSES.copy()
    wrong.iloc[-3, 2], blanked.iloc[-3, 2] = 1.15 * CLOSES.iloc[-3, 2], np.nan
    assert_holds(fit(wrong).update(blanked[rows], refit=True), blanked)


@daily_and_bars
@pytest.mark.parametrize("factor", [0.9873, 0.25])
@pytest.mark.parametrize("overlap", [3, 50])
def test_a_history_adjusted_anew_changes_only_the_true_return(prices, day, factor, overlap):
    quoted = prices.copy()
    quoted.iloc[: -2 * day, 0] /= factor
    first, adjusted = fit(quoted[: -2 * day].round(2)), prices[-(overlap + 2) * day :].round(2)
    result = first.update(adjusted[:-day]).update(adjusted)
    np.testing.assert_array_equal(result.Y[:-2], first.Y)
    assert_holds(result, prices, atol=0.05)


@pytest.mark.filterwarnings("ignore:The price of A changes", "ignore:These assets moved alone")
def test_a_split_that_was_seen_as_a_return_gives_way_to_the_adjusted_history():
    quoted = CLOSES.copy()
    quoted.iloc[:-3, 0] *= 2
    seen = fit(quoted[:-3]).update(quoted[-3:-1])
    with pytest.warns(cbf.DataWarning, match=f"true ones: A on {CLOSES.index[-3]:%Y-%m-%d}"):
        assert_holds(seen.update(CLOSES), CLOSES)
    with pytest.warns(cbf.DataWarning, match="A split of A by 2"):
        assert_holds(fit(quoted[:-3], splits="detected").update(quoted[-3:]), CLOSES)


def test_the_command_remembers_the_hours(run):
    prices = bars(CLOSES[:60], first="09:00", count=11)
    prices[:-11].to_csv("old.csv")
    prices[-11:].to_csv("new.csv")
    run("fit old.csv --hours 10:00-13:00 --every 1h --family ewma --save book.nc")
    assert run("update book.nc new.csv --json")["added"] == 1
    assert_holds(cbf.load("book.nc"), prices, hours=HOURS, every="1h")


@pytest.mark.parametrize("rest", [slice(-7, None), slice(-3, None), slice(None)])
@pytest.mark.parametrize("every", [None, "1D"])
def test_an_unfinished_day_is_flagged_and_then_replaced(rest, every, tmp_path):
    with pytest.warns(cbf.DataWarning, match="stop 90 minutes earlier than usual"):
        cbf.MarketHAR().fit(cbf.panel(BARS[:-3], every=every)).save(tmp_path / "book.nc")
    result = cbf.load(tmp_path / "book.nc")
    with pytest.warns(cbf.DataWarning, match="unfinished"):
        result.forecast()
    whole = result.update(BARS[rest])
    assert_holds(whole, BARS, every=every)
    expected = cbf.MarketHAR().fix(cbf.panel(BARS, every=every), result.params).forecast()
    np.testing.assert_allclose(whole.forecast().mean, expected.mean, rtol=1e-8)


@pytest.mark.parametrize("of", ["prices", "returns"])
def test_a_price_that_freezes_morning_by_morning(of):
    prices = CLOSES.copy()
    prices.iloc[-8:, 0] = prices.iloc[-9, 0]
    table = prices if of == "prices" else prices.pct_change()[1:]
    result = fit(table[:-8])
    for row in range(len(table) - 8, len(table) - 4):
        result = result.update(table[row : row + 1])
    with pytest.warns(cbf.DataWarning, match=r"frozen: A \(4 day"):
        result = result.update(table[-4:])
    assert result.Y.sel(asset="A").isnull().sum() == 4


def test_days_without_the_ranges_that_the_fit_had():
    ranges = 200 * np.log(CLOSES).diff().abs()
    with pytest.warns(cbf.DataWarning, match="has seen ranges, and the new days have none"):
        fit(CLOSES[:-1], ranges=ranges).update(CLOSES[-1:])


@pytest.mark.parametrize("count", [7, 78])
def test_five_tickers_at_like_prices_are_no_bar(count):
    for seed in range(30):
        rng, times = (
            np.random.default_rng(seed),
            pd.date_range("2024-01-02 09:30", periods=count, freq="5min"),
        )
        logs = 0.001 * rng.normal(size=(count, 5)).cumsum(axis=0) + [0, 0.008, -0.008, 0, 0.1]
        prices = pd.DataFrame(100 * np.exp(logs), times, ["KO", "PEP", "MRK", "PFE", "WMT"])
        assert list(cbf.panel(prices, "prices").indexes["asset"]) == list(prices)


def test_bad_increments_leave_the_stored_result_whole(run):
    fit(CLOSES).save("book.nc")
    before = Path("book.nc").read_bytes()
    CLOSES[-1:].set_axis([pd.Timestamp.now().normalize() + pd.Timedelta(days=40)]).to_csv(
        "future.csv"
    )
    assert "lies in the future" in run("update book.nc future.csv", status=1)
    CLOSES[-3:].to_csv("old.csv")
    with pytest.warns(cbf.DataWarning, match="no new day"):
        fit(CLOSES).update("old.csv")
    assert Path("book.nc").read_bytes() == before


@daily_and_bars
def test_a_result_without_closes_asks_for_one_more_row(prices, day):
    bare = (
        cbf.panel(prices[: -2 * day]).drop_vars("close").drop_attrs().assign_attrs(units="percent")
    )
    result = MODEL.fit(bare.assign_coords(interval=np.arange(bare.shape[1])))
    with pytest.raises(cbf.InputError, match=f"one more row.*{prices.index[-3 * day]:%Y-%m-%d}"):
        result.update(prices[-2 * day :])
    assert_holds(result.update(prices[-3 * day : -day]).update(prices[-day:]), prices)


def test_save_waits_for_the_lock_but_not_for_its_own_script(tmp_path):
    result, path = fit(CLOSES), tmp_path / "book.nc"
    with filelock.FileLock(f"{path}.lock"):
        saving = threading.Thread(target=result.save, args=[path])
        saving.start()
        saving.join(1)
        assert not path.exists()
        result.save(path)
        assert saving.is_alive()
    saving.join()
    xr.testing.assert_equal(cbf.load(path).Y, result.Y)


class TestUnits:
    POSITIONS = {"A": 6e5, "B": 4e5}  # noqa: RUF012

    def test_declared_units_are_checked(self):
        with pytest.raises(cbf.InputError, match="are in percent, not decimal"):
            fit(CLOSES).forecast().risk(self.POSITIONS, units="decimal")
        forecast = fit(100 * CLOSES.pct_change()[1:]).forecast()
        with pytest.warns(cbf.DataWarning) as caught:
            forecast.risk(self.POSITIONS, units="decimal")
        said = " ".join(str(warning.message) for warning in caught)
        assert "give units='percent'" in said
        assert "more than a long position can lose" in said

    def test_arithmetic_on_a_panel_changes_its_units(self):
        data = cbf.panel(CLOSES)
        expected = MODEL.fit(data).forecast().risk(self.POSITIONS).volatility
        decimals = MODEL.fit(data[:-2] / 100)
        for result in (
            decimals.update(data[-2:-1] / 100).update(CLOSES[-1:]),
            MODEL.fit(data / 100),
        ):
            assert result.forecast().risk(self.POSITIONS).volatility == pytest.approx(expected)

    def test_an_increment_in_other_units_is_converted(self):
        with pytest.warns(cbf.DataWarning, match="converted from decimal to percent"):
            assert_holds(fit(CLOSES[:-3]).update(cbf.panel(CLOSES[-3:], scale=1)), CLOSES)

    def test_ranges_in_other_units_are_converted(self):
        ranges = 2 * np.log(CLOSES).diff().abs()
        with pytest.warns(cbf.DataWarning, match="ranges were converted"):
            data = cbf.panel(CLOSES, ranges=ranges)
        np.testing.assert_allclose(data["range"], 100 * ranges[1:])


class TestMatrices:
    OPTIONS = {"every": "30min", "overnight": True, "returns": True}  # noqa: RUF012
    PRICES = BARS[["A", "B", "C"]]

    def fit(self, prices, model=MODEL):
        Y, returns = cbf.realized_covariance(prices, **self.OPTIONS)
        return model.fit(Y, returns=returns)

    def assert_whole(self, result, atol=1e-9):
        Y, returns = cbf.realized_covariance(self.PRICES, **self.OPTIONS)
        np.testing.assert_allclose(result.Y, Y, rtol=0, atol=atol)
        np.testing.assert_allclose(result.history.days.returns, returns, rtol=0, atol=atol)

    @pytest.mark.parametrize("start", [-14, -21, 0])
    def test_pieces_keep_the_overnight_move(self, start, tmp_path):
        self.fit(self.PRICES[:-14]).save(tmp_path / "book.nc")
        first = cbf.load(tmp_path / "book.nc")
        self.assert_whole(first.update(self.PRICES[start:-7]).update(self.PRICES[-7:]))
        Y, returns = cbf.realized_covariance(self.PRICES[start:], **self.OPTIONS)
        self.assert_whole(first.update(Y, returns=returns))

    def test_the_command_takes_prices(self, run):
        self.PRICES[:-7].to_csv("old.csv")
        self.PRICES[-7:].to_csv("new.csv")
        run("realize old.csv --every 30min --overnight -o Y.nc --returns R.csv")
        run("fit Y.nc --returns R.csv --family ewma --save book.nc")
        run("update book.nc new.csv")
        self.assert_whole(cbf.load("book.nc"))

    @pytest.mark.parametrize("model", [MODEL, cbf.CBF(cbf.BEKK())], ids=lambda x: x.name)
    def test_an_unfinished_day_is_replaced(self, model):
        with pytest.warns(cbf.DataWarning, match="unfinished"):
            result = self.fit(self.PRICES[:-2], model)
        with (
            pytest.raises(cbf.InputError, match="needs its whole day"),
            pytest.warns(cbf.DataWarning),
        ):
            cbf.EWMA().fit(result.Y).update(self.PRICES[-2:])
        self.assert_whole(result.update(self.PRICES[-7:]))

    def test_a_skipped_day_is_counted_once(self):
        result = self.fit(self.PRICES[:-14]).update(self.PRICES[-7:])
        self.assert_whole(result.update(self.PRICES[-14:-7], refit=True))

    @pytest.mark.parametrize("start", [0, -35])
    def test_a_history_adjusted_anew(self, start):
        quoted = self.PRICES[:-7] * [1.013, 1, 1]
        self.assert_whole(self.fit(quoted.round(2)).update(self.PRICES[start:].round(2)), atol=0.1)

    @pytest.mark.filterwarnings("ignore::bayescbf.DataWarning")
    def test_months_from_single_rows(self):
        prices = closes(150)[["A", "B"]]
        result = MODEL.fit(cbf.realized_covariance(prices[:110], method="monthly"))
        for row in range(110, 150, 5):
            result = result.update(prices[row : row + 5])
        np.testing.assert_allclose(result.Y, cbf.realized_covariance(prices, method="monthly"))
