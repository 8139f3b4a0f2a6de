"""Simulated prices in the layouts that vendors ship, and matrices in the rarer ones."""

import unicodedata
from datetime import datetime

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayescbf as cbf
from bayescbf import realized_covariance as realize
from tests.realized.test_realized import by_pandas, simulate_trades
from tests.reference import OMEGA, random_series

quiet = pytest.mark.filterwarnings("ignore:There is no header")
NAMES = ["AAA", "BBB", "CCC"]


def closes(days=3):
    rng, starts = np.random.default_rng(0), pd.bdate_range("2025-01-13", periods=days)
    time = (starts.to_numpy()[:, None] + (570 + 15 * np.arange(27)).astype("m8[m]")).ravel()
    moves = rng.multivariate_normal(np.zeros(3), OMEGA / 27e4, len(time))
    return pd.DataFrame([120, 64, 250] * np.exp(moves.cumsum(axis=0)), time, NAMES).round(3)


def bars(close):
    start = close.shift().bfill()
    high, low = np.maximum(start, close) + 0.03, np.minimum(start, close) - 0.02
    volume = np.random.default_rng(1).integers(100, 9999, len(close))
    return pd.DataFrame({"Open": start, "High": high, "Low": low, "Close": close, "Volume": volume})


def write_bars(folder, days):
    folder.mkdir()
    for name, close in closes(days).items():
        bars(close).to_csv(folder / f"{name}.csv", index_label="Time")


def stamped(frame, **columns):
    """Put columns of times first, each from a pattern or a function of the stamps."""
    made = {
        k: frame.index.strftime(x) if isinstance(x, str) else x(frame.index)
        for k, x in columns.items()
    }
    return pd.concat([pd.DataFrame(made, frame.index), frame], axis=1)


def seconds(time):
    return (time - time.normalize()).total_seconds()


CLOSES = closes()
EXPECTED = by_pandas(CLOSES, "15min")
TIMES = {
    "iso": {"time": "%Y-%m-%dT%H:%M:%S"},
    "apart": {"date": "%Y.%m.%d", "time": "%H:%M:%S"},
    "day first": {"time": "%d/%m/%Y %H:%M"},
    "twelve hours": {"time": "%b %d, %Y %I:%M %p"},
    "compact": {"time": "%Y%m%d %H%M%S"},
    "compact, thousandths": {"time": "%Y%m%d %H%M%S000"},
    "one number": {"time": "%Y%m%d%H%M%S"},
    "two numbers": {"date": "%Y%m%d", "time": "%H%M%S"},
    "seconds": {"date": "%Y-%m-%d", "time": seconds},
    "milliseconds": {"date": "%Y%m%d", "time": lambda x: (1000 * seconds(x)).astype(int)},
    "short offset": {"time": "%Y-%m-%d %H:%M:%S-05"},
    "named zone": {"time": "%Y%m%d %H:%M:%S US/Eastern"},
    **{
        f"unix {unit}": {"time": lambda x, unit=unit: x.as_unit(unit).astype(int)}
        for unit in ("s", "ms", "ns")
    },
}


def assert_right(Y, names=NAMES):
    np.testing.assert_allclose(Y.sel(asset=names, asset_aux=names), EXPECTED, rtol=1e-7)
    assert Y.indexes["time"].equals(pd.bdate_range("2025-01-13", periods=3))


@quiet
@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("kind", ["bars", "quotes"])
def test_a_file_for_each_asset(tmp_path, times, header, kind):
    for name, close in CLOSES.items():
        frame = (
            bars(close)
            if kind == "bars"
            else pd.DataFrame({"Bid": close - 0.01, "Ask": close + 0.01})
        )
        frame = stamped(frame, **TIMES[times])[:: -1 if name == "BBB" else 1]
        frame.to_csv(tmp_path / f"Venue_{name}_15m_2025-01.csv.gz", header=header, index=False)
    assert_right(realize(tmp_path, "15min"))


@quiet
@pytest.mark.parametrize(
    "options",
    [
        {"sep": ";", "decimal": ","},
        {"sep": "\t", "encoding": "utf-16"},
        {"sep": "|", "lineterminator": "\r\n"},
        {"quoting": 1},
    ],
)
@pytest.mark.parametrize("long_file", [False, True])
def test_dialects_give_the_same_matrices(tmp_path, options, long_file, monkeypatch):
    if long_file:
        monkeypatch.setattr("bayescbf.io.prices.columns._SAMPLE_BYTES", 100)
    table = pd.concat({name: stamped(bars(own), **TIMES["apart"]) for name, own in CLOSES.items()})
    table.droplevel(1).to_csv(tmp_path / "all.txt", index_label="<TICKER>", **options)
    assert_right(realize(tmp_path / "all.txt", "15min"))


def test_files_for_each_day_dated_by_their_names(tmp_path):
    for (date, day), name in (
        (x, name) for x in CLOSES.groupby(CLOSES.index.date) for name in NAMES
    ):
        (folder := tmp_path / f"{date:%Y%m%d}").mkdir(exist_ok=True)
        stamped(day[[name]].set_axis(["price"], axis=1), time=seconds).to_csv(
            folder / f"{name}.csv", index=False
        )
    assert_right(realize(tmp_path / "*" / "*.csv", "15min"))


@pytest.mark.parametrize(
    "pattern", ["bars/{}.csv", "sgx/{}_1min_2025.csv", "{}/trades.csv", "x/M1 {}.csv"]
)
@pytest.mark.parametrize(
    "names", [["S00", "S01", "D05"], ["DAY", "IBM", "T"], ["BAR", "H1", "O39"]]
)
def test_tickers_that_look_like_a_sampling_step_name_their_files(tmp_path, pattern, names):
    for name, close in CLOSES.set_axis(names, axis=1).items():
        path = tmp_path / pattern.format(name)
        path.parent.mkdir(exist_ok=True)
        bars(close).to_csv(path, index_label="Time")
    Y = realize(tmp_path, "15min")
    assert sorted(Y.asset.values) == sorted(names)
    np.testing.assert_allclose(Y.sel(asset=names, asset_aux=names), EXPECTED)


def test_headers_that_name_an_asset_and_a_role(tmp_path):
    both = pd.concat({name: bars(close) for name, close in CLOSES.items()}, axis=1)
    for frame in (both, both.swaplevel(axis=1), both.set_axis(map(".".join, both.columns), axis=1)):
        assert_right(realize(frame, "15min"))
        frame.rename_axis("Datetime").to_csv(tmp_path / "wide.csv")
        assert_right(realize(tmp_path / "wide.csv", "15min"))
    assert_right(realize({name: both[name] for name in NAMES}, "15min"))
    words = ["LOW", "OPEN", "PX"]
    assert_right(realize(CLOSES.set_axis(words, axis=1), "15min"), words)


def test_rows_of_groups_and_units_name_no_asset(tmp_path):
    header, *rows = CLOSES.to_csv(index_label="time").splitlines()
    (tmp_path / "units.csv").write_text("\n".join([header, ",USD,USD,EUR", *rows]))
    assert_right(realize(tmp_path / "units.csv", "15min"))
    mids = CLOSES.stack().rename_axis(["time", "symbol"])
    half = np.random.default_rng(0).uniform(0.01, 0.2, len(mids))
    quotes = pd.DataFrame({"bid": mids - half, "ask": mids + half})
    (tmp_path / "groups.csv").write_text("Keys,,Buyers,Sellers\n" + quotes.to_csv())
    assert_right(realize(tmp_path / "groups.csv", "15min"))


def test_symbols_keep_their_zeros_and_classes(tmp_path):
    long = CLOSES.stack().rename_axis(["time", "root"]).reset_index(name="Trade_Price")
    long["symbol"] = long.pop("root").map({"AAA": "0700", "BBB": "0700", "CCC": "0005"})
    long.assign(suffix=np.tile(["A", "B", ""], len(CLOSES))).to_csv(tmp_path / "t.csv", index=False)
    assert_right(realize(tmp_path / "t.csv", "15min"), ["0700.A", "0700.B", "0005"])


def test_a_split_is_named_unless_an_adjusted_close_undoes_it():
    raw = CLOSES["BBB"] * np.where(CLOSES.index < "2025-01-14", 3, 1)
    with pytest.warns(cbf.DataWarning, match="BBB changes by -67% into 2025-01-14.*3-for-1 split"):
        realize({"BBB": bars(raw)}, overnight=True)
    Y, R = realize({"BBB": bars(raw).assign(**{"Adj Close": CLOSES["BBB"]})}, returns=True)
    np.testing.assert_allclose(R["BBB"][1:], 100 * np.log(CLOSES["BBB"][26::27]).diff()[1:])
    assert R.index.equals(Y.indexes["time"])


def test_what_is_ambiguous_names_the_hint_that_settles_it(tmp_path, run):
    close = CLOSES["AAA"]
    pd.DataFrame({"a": close, "b": 1.02 * close}).to_csv("two.csv", header=False)
    assert "--column bid=2 --column ask=3 or --column asset=2,3" in run("realize two.csv", 1)
    with pytest.warns(cbf.DataWarning, match="not positive definite"):  # They move as one.
        assert realize("two.csv", columns={"asset": [2, 3]}).shape == (3, 2, 2)
    write_bars(tmp_path / "bars", 3)
    roles = pd.DataFrame(run("inspect bars --column price=Open --json")["columns"])
    assert roles["role"][roles["used"]].tolist() == ["time", "price"]
    with pytest.raises(cbf.InputError, match="both hold AAA on 2025-01-13, with other prices"):
        realize([CLOSES, 2 * CLOSES])


def test_advice_does_no_harm(tmp_path):
    with pytest.raises(cbf.InputError, match="look like returns"):
        realize(CLOSES.diff()[1:], drop_bad_prices=True)
    variances = pd.DataFrame(random_series(40, 6, 0).diagonal(0, 1, 2), columns=list("ABCDEF"))
    with pytest.raises(cbf.InputError, match="variances alone") as caught:
        cbf.read(variances)
    assert "layout=" not in str(caught.value)
    (stub := tmp_path / "Y.csv").write_text("version https://git-lfs.github.com/spec/v1\nsize 1\n")
    with pytest.raises(cbf.InputError, match="Git LFS"):
        cbf.read(stub)


def test_too_many_assets_are_refused(tmp_path, monkeypatch):
    write_bars(tmp_path / "bars", 1)
    with monkeypatch.context() as patch:
        patch.setattr("bayescbf.io.limits.MOST_ASSETS", 2)
        with pytest.raises(cbf.InputError, match="AAA.csv.*3 asset"):  # At the first file.
            realize([tmp_path / "bars"])
    names = [f"S{i}" for i in range(6000)]
    with pytest.raises(cbf.InputError, match="6000 asset"):
        realize(pd.DataFrame({"time": CLOSES.index[0], "symbol": names, "price": 1.5}))
    with pytest.raises(cbf.InputError, match="6000 asset"):
        cbf.read(pd.DataFrame({"date": CLOSES.index[0], "a": names, "b": names, "value": 1.5}))


@pytest.mark.filterwarnings("ignore::bayescbf.DataWarning")
def test_bipower_ignores_jumps_and_preaveraging_ignores_noise():
    trades = simulate_trades(OMEGA, 40, 1.0, 0)
    trades["price"] *= np.where(trades["time"].dt.hour >= 12, 1.01, 1)
    plain, bipower = (
        realize(trades, "10s", method).mean("time") for method in ("plain", "bipower")
    )
    np.testing.assert_allclose(plain, OMEGA + 0.99, atol=0.03)
    np.testing.assert_allclose(bipower, OMEGA, atol=0.05)
    noisy = simulate_trades(OMEGA, 40, 0.4, 0.05)
    assert realize(noisy, "10s").mean("time")[0, 0] > 10
    np.testing.assert_allclose(realize(noisy, method="preaveraged").mean("time"), OMEGA, atol=0.03)


@pytest.mark.parametrize("epoch", [datetime(1899, 12, 30), datetime(1904, 1, 1)])
def test_a_workbooks_times_and_serial_dates(tmp_path, epoch):
    xlwt = pytest.importorskip("xlwt")
    book = xlwt.Workbook()
    book.dates_1904, sheet = epoch.year == 1904, book.add_sheet("prices")
    for j, name in enumerate(["date", "time", *NAMES]):
        sheet.write(0, j, name)
    for i, (time, row) in enumerate(CLOSES.iterrows(), 1):
        sheet.write(i, 1, seconds(time) / 86_400, xlwt.easyxf(num_format_str="h:mm"))
        for j, value in zip((0, 2, 3, 4), [(time - epoch).days, *row], strict=True):
            sheet.write(i, j, value)
    book.save(tmp_path / "prices.xls")
    assert_right(realize(tmp_path / "prices.xls", "15min"))
    frame = stamped(
        CLOSES, date=lambda x: x.normalize(), time=lambda x: epoch + (x - x.normalize())
    )
    assert_right(realize(frame.reset_index(drop=True), "15min"))


def test_an_r_time_without_a_zone_is_warned_of(tmp_path):
    pytest.importorskip("rdata")

    def texts(*words):
        return f"16\n{len(words)}\n" + "".join(f"262153\n{len(x)}\n{x}\n" for x in words)

    def attributes(**named):
        return "".join(f"1026\n1\n262153\n{len(k)}\n{k}\n{v}" for k, v in named.items()) + "254\n"

    time = "782\n2\n1736778600\n1736779500\n" + attributes(
        **{"class": texts("POSIXct", "POSIXt"), "tzone": texts("")}
    )
    frame = {
        "names": texts("time", "AAA"),
        "row.names": "13\n2\n1\n2\n",
        "class": texts("data.frame"),
    }
    about = attributes(**frame)
    (path := tmp_path / "prices.rds").write_text(
        f"A\n2\n262912\n131840\n787\n2\n{time}14\n2\n100\n101\n{about}"
    )
    with pytest.warns(cbf.DataWarning, match="no zone"):
        realize(path)
    assert realize(path, hours="09:30-16:00", timezone="America/New_York").item() > 0


def test_an_early_close_may_have_a_zone():
    zoned = {pd.Timestamp("2025-01-14", tz="Asia/Tokyo"): "13:00"}
    xr.testing.assert_equal(
        realize(CLOSES, early_closes=zoned), realize(CLOSES, early_closes={"2025-01-14": "13:00"})
    )


def test_matrices_in_the_rarer_layouts(tmp_path):
    names = ["Nestlé", "BBB", "CCC"]
    Y = cbf.read(random_series(12, 3, 0), assets=names).assign_coords(
        time=pd.bdate_range("2025-01-13", periods=12)
    )
    days = {
        f"rcov_{day:%Y%m%d}": own for day, own in zip(Y.indexes["time"], Y.to_numpy(), strict=True)
    }
    np.savez(tmp_path / "days.npz", **days)
    with h5py.File(tmp_path / "days.h5", "w") as file:
        file.update({f"{name}/cov": own for name, own in days.items()})
    for name in ("days.npz", "days.h5"):
        xr.testing.assert_equal(cbf.read(tmp_path / name, assets=names), Y)

    pairs = {
        (a, b): Y.sel(asset=a, asset_aux=b).to_series()
        for i, a in enumerate(names)
        for b in names[i:]
    }
    worded = pd.DataFrame(
        {
            f"variance of {a}" if a == b else f"covariance of {a} and {b}": x
            for (a, b), x in pairs.items()
        }
    )
    xr.testing.assert_equal(cbf.read(worded), Y)
    joined = pd.DataFrame({f"{a}_{b}": x for (a, b), x in pairs.items()})
    joined.reset_index().to_stata(tmp_path / "Y.dta", write_index=False, version=118)
    cbf.write(Y, tmp_path / "Y.feather")
    for name in ("Y.dta", "Y.feather"):
        xr.testing.assert_equal(cbf.read(tmp_path / name), Y)
    with pytest.warns(cbf.DataWarning, match="left out: vix, rate, oil"):
        xr.testing.assert_equal(cbf.read(joined.assign(vix=1.5, rate=0.5, oil=2.5)), Y)

    long = Y.to_dataframe("rcov").reset_index().eval("half = rcov / 2")
    long.loc[0, "asset"], long.loc[4, "asset_aux"] = unicodedata.normalize("NFD", names[0]), "Bbb"
    for table in (long, long.melt(list(long)[:3], var_name="measure")):
        xr.testing.assert_equal(cbf.read(table, variable="half"), Y / 2)
        with pytest.raises(cbf.InputError, match="rcov, half. Give variable="):
            cbf.read(table)
