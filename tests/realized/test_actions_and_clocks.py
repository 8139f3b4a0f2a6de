"""Right times, corporate actions and names, in both readers. Every remedy is tried too."""

import json
import re
import unicodedata
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bayescbf as cbf
from bayescbf.cli import main

NAMES = ["AAA", "BBB", "CCC"]
HOURS = ("09:30", "16:00")


def walk(index, size, seed=0):
    steps = np.random.default_rng(seed).normal(0, size, (len(index), 3))
    return pd.DataFrame(np.exp(steps.cumsum(axis=0)) * [50, 1200, 80], index, NAMES).rename_axis(
        "time"
    )


def session(days):
    return pd.DatetimeIndex(
        np.concatenate([pd.date_range(f"{x} 09:30", f"{x} 16:00", freq="30min") for x in days])
    )


DAILY = walk(pd.bdate_range("2023-01-02", "2023-04-28"), 0.012)
BARS = walk(session(["2025-03-06", "2025-03-07", "2025-03-10", "2025-03-11"]), 0.002)
OF_DAYS, OF_BARS = {"method": "monthly", "end": "2023-04-30"}, {"every": "30min"}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def both(source, kind, **options):
    """Give the matrices and the panel, and what each reader said."""
    found, said = [], []
    for read, own in ((cbf.realized_covariance, kind), (cbf.panel, {"of": "prices"})):
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                found.append(read(source, **own, **options))
            except cbf.InputError as error:
                warnings.warn(str(error), stacklevel=1)
        said.append(" ".join(str(x.message) for x in caught))
    return found, said


def same(source, truth, says="", **options):
    kind = OF_DAYS if truth.index.is_normalized else OF_BARS
    (found, said), expected = both(source, kind, **options), both(truth, kind)[0]
    assert len(found) == 2, said
    for own, other, words in zip(found, expected, said, strict=True):
        labels = {dim: list(truth) for dim in own.dims if dim.startswith("asset")}
        np.testing.assert_allclose(own.sel(labels), other, rtol=1e-6, atol=1e-7)
        assert re.search(says, words) if says else not words, words


def follow(source, truth, says, **options):
    """Take the options that both readers' messages name, and require the right answer."""
    said = both(source, OF_DAYS if truth.index.is_normalized else OF_BARS, **options)[1]
    assert all(re.search(says, words) for words in said), said
    pairs = re.findall(r"(\w+)=('[^']+'|\{.*?\}|True)", said[0])
    return options | {key: eval(value) for key, value in pairs[::-1] if key != "first_bar"}


def long(wide, name="close"):
    return wide.rename_axis(columns="symbol").stack().rename(name).reset_index()


def folder(make, truth=DAILY, suffix="csv"):
    Path("prices").mkdir()
    for name, own in truth.items():
        getattr(make(own), f"to_{suffix}")(f"prices/{name}.{suffix}")
    return "prices"


@pytest.mark.parametrize(
    ("zone", "pattern"),
    [
        ("Europe/Berlin", " Europe/Berlin"),
        ("US/Central", " %Z"),
        ("Europe/Paris", " CET"),
        ("Asia/Tokyo", "+09:00[Asia/Tokyo]"),
        ("America/Chicago", " America/Chicago"),
        ("Hongkong", " Hongkong"),
        ("Europe/Berlin", " (%Z)"),
        ("Etc/GMT-2", " UTC+2"),
        ("Asia/Kolkata", " GMT%z (India Standard Time)"),
    ],
)
def test_a_named_zone_is_converted(zone, pattern):
    stamps = BARS.index.tz_localize("America/New_York").tz_convert(zone)
    BARS.set_axis(stamps.strftime(f"%Y-%m-%d %H:%M:%S{pattern}")).to_csv("p.csv")
    same("p.csv", BARS, timezone="America/New_York")


@pytest.mark.parametrize(
    ("zone", "header", "column"),
    [("UTC", "Gmt time", {}), ("CET", "Time (CET)", {}), ("Japan", "time", {"tz": "Asia/Tokyo"})],
)
def test_a_zone_beside_the_stamps_is_converted(zone, header, column):
    table = BARS.tz_localize("America/New_York").tz_convert(zone).tz_localize(None)
    same(table.rename_axis(header).assign(**column), BARS, timezone="America/New_York")


def test_a_zone_in_the_header_of_dates_moves_no_day():
    same(DAILY.rename_axis("Date (UTC)"), DAILY, timezone="America/New_York")


def test_utc_an_hour_off_is_noticed_and_a_longer_session_is_not():
    naive = BARS.tz_localize("Europe/Berlin").tz_convert(None)
    assert follow(naive, BARS, "not filled", hours=HOURS)["source_timezone"] == "UTC"
    same(naive, BARS, hours=HOURS, timezone="Europe/Berlin", source_timezone="UTC")
    assert both(BARS, OF_BARS, hours=("11:00", "15:00"))[1] == ["", ""]


def test_an_ambiguous_abbreviation_warns_and_can_be_settled():
    stamps = BARS.index.tz_localize("America/New_York").tz_convert("Asia/Shanghai")
    BARS.set_axis(stamps.strftime("%d %b %Y %H:%M CST")).to_csv("p.csv")
    same("p.csv", BARS, **follow("p.csv", BARS, "'CST' is ambiguous", timezone="America/New_York"))


@pytest.mark.parametrize(
    "spell", [lambda x: x, lambda x: x.asi8 // 1000, lambda x: x.tz_localize(None)]
)
def test_utc_under_local_hours_is_noticed(spell):
    stamps = BARS.index.tz_localize("America/New_York").tz_convert("UTC").as_unit("us")
    long(BARS.set_axis(pd.Index(spell(stamps), name="time"))).to_csv("p.csv", index=False)
    options = follow("p.csv", BARS, "lie outside the hours", hours=HOURS)
    found, said = both("p.csv", OF_BARS, **options)
    np.testing.assert_allclose(found[0], cbf.realized_covariance(BARS, "30min", hours=HOURS))
    assert said == ["", ""]


@pytest.mark.parametrize("naive", [False, True])
def test_sessions_across_midnight_are_noticed(naive):
    stamps = BARS.index.tz_localize("Australia/Sydney").tz_convert("UTC")
    frame = BARS.set_axis(stamps.tz_localize(None) if naive else stamps)
    same(frame, BARS, **follow(frame, BARS, "across midnight") | {"timezone": "Australia/Sydney"})


@pytest.mark.parametrize(
    "zones", [["Europe/London", "Asia/Tokyo", "US/Eastern"], ["Europe/Berlin"] * 3]
)
def test_closes_at_local_midnights_are_noticed(zones):
    each = {
        x: DAILY[x].tz_localize(zone).tz_convert("UTC")
        for x, zone in zip(NAMES, zones, strict=True)
    }
    frame = pd.concat([long(own.to_frame()) for own in each.values()], ignore_index=True)
    same(frame, DAILY, **follow(frame, DAILY, "fall on Sundays"))


@pytest.mark.parametrize(
    "arrange",
    [
        long,
        lambda x: x[::-1],
        lambda x: long(x).sort_values(["symbol", "time"], kind="stable", ignore_index=True),
    ],
)
def test_the_repeated_hour_is_kept_or_noticed(arrange):
    truth = walk(
        pd.date_range("2024-10-26", "2024-10-28 23:30", freq="30min", tz="Europe/Berlin"), 0.002
    )
    frame = arrange(truth.tz_localize(None))
    options = follow(frame, truth, "an hour comes twice")
    for own, other in zip(both(frame, OF_BARS, **options)[0], both(truth, OF_BARS)[0], strict=True):
        np.testing.assert_allclose(own, other)


@pytest.mark.parametrize("at_start", [False, True])
def test_the_first_bar_is_counted_on_request(at_start):
    def bars(own):
        table = pd.DataFrame({"open": own.groupby(own.index.date).shift(), "close": own}).dropna()
        return table.shift(-30 * at_start, "min")

    source = folder(bars, BARS)
    with pytest.warns(cbf.DataWarning, match=r"leaves out [\d.]+% .*first_bar=True"):
        cbf.realized_covariance(source, "30min")
    found = cbf.realized_covariance(source, "30min", hours=HOURS, first_bar=True)
    np.testing.assert_allclose(found, cbf.realized_covariance(BARS, "30min"))
    np.testing.assert_allclose(
        cbf.panel(source).sum("interval")[1:], cbf.panel(BARS).sum("interval")[1:]
    )


def test_a_market_that_never_closes_keeps_its_step_over_midnight():
    prices = walk(pd.date_range("2024-01-01", periods=96, freq="h"), 0.003)
    with pytest.warns(cbf.DataWarning, match="never closes"):
        cbf.realized_covariance(prices, "1h")
    squares = (100 * np.log(prices).diff()["AAA"]).pow(2).resample("D").sum()
    np.testing.assert_allclose(
        cbf.realized_covariance(prices, "1h", first_bar=True)[:, 0, 0], squares
    )


SHARES = pd.Series(np.where(DAILY.index >= "2023-02-15", 4.0, 1.0), DAILY.index)
RAW = DAILY.assign(BBB=DAILY["BBB"] / SHARES)


@pytest.mark.parametrize(
    ("header", "values", "raw"),
    [
        ("adj_factor", SHARES, True),
        ("ajexdi", 4 / SHARES, True),
        ("splitFactor", SHARES / SHARES.shift().fillna(1), True),
        ("AdjustmentFactor", SHARES.shift().fillna(1) / SHARES, True),
        ("FACPR", SHARES.diff().replace(0, np.nan), True),
        ("Split", SHARES.diff().map({3: "4:1"}), True),
        ("Stock Splits", SHARES.diff().fillna(0) * 4 / 3, False),
    ],
)
def test_a_files_factors_are_applied_once(header, values, raw):
    def table(own):
        return own.to_frame("close").assign(**{header: values if own.name == "BBB" else None})[::-1]

    same(folder(table, RAW if raw else DAILY), DAILY, f"BBB was adjusted by column {header}" * raw)


@pytest.mark.parametrize("form", ["detected", "mapping", "frame", "file", "terms", "stamped"])
def test_splits_are_applied_on_request(form):
    assert follow(RAW, DAILY, "looks like a 4-for-1 split") == {"splits": "detected"}
    Path("splits.csv").write_text("Ex-date;Ticker;Split ratio\n15.02.2023;BBB;4:1\n")
    tables = {
        "mapping": {"BBB": {"2023-02-15": 4}},
        "frame": pd.DataFrame({"symbol": ["BBB"], "date": ["2023-02-15"], "ratio": [4]}),
        "file": "splits.csv",
        "terms": pd.DataFrame(
            {"ticker": ["bbb"], "date": ["2023-02-15"], "split_from": [2], "split_to": [8]}
        ),
        "stamped": {"BBB": {pd.Timestamp("2023-02-15 09:30", tz="America/New_York"): 4}},
    }
    same(RAW, DAILY, "A split of BBB by 4 on 2023-02-15 was applied", splits=tables.get(form, form))


@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize("command", ["inspect", "convert", "risk", "forecast"])
def test_every_command_that_advises_a_flag_takes_it(command, capsys):
    def run(table, *flags):
        Path("prices").mkdir(exist_ok=True)
        for name, own in table.items():
            own.rename("close").to_csv(f"prices/{name}.csv")
        rest = {"convert": ["p.nc"], "inspect": []}.get(command, ["--family=ewma", "--seed=1"])
        with pytest.raises(SystemExit, match="^0$"):
            main([command, "prices", *rest, *flags])
        return capsys.readouterr()

    assert "--splits detected" in run(RAW).err
    mended = run(RAW, "--splits", "detected", "--drop-bad-prices")
    assert "was applied" in mended.err
    assert mended.out == run(DAILY).out


def test_a_split_within_a_day_is_applied_and_a_bad_tick_is_not():
    raw = BARS.copy()
    raw.iloc[20:, 0] *= 10
    same(raw, BARS, "A split of AAA by 0.1", splits="detected")
    raw = BARS.copy()
    raw.iloc[20, 0] /= 2
    same(raw, raw, "may be news, a split or a bad price", splits="detected")


@pytest.mark.parametrize("header", ["PRC", "DlyPrc"])
def test_a_minus_marks_a_mid_quote(header):
    table = long(DAILY, header)
    table.loc[1::3, header] *= -1
    same(table, DAILY, "mark of a mid quote")


@pytest.mark.parametrize("mark", ["#N/A N/A", "#N/A Invalid Security", "#NV", "n.a.", "#Н/Д", "ND"])
def test_a_spreadsheets_marks_are_gaps(mark):
    truth = DAILY.copy()
    truth.iloc[30:32, 1] = np.nan
    truth.to_csv("p.csv", na_rep=mark)
    same("p.csv", truth, "BBB at 2023-02-13|^$")


@pytest.mark.parametrize("zero", [True, False])
def test_bars_under_unknown_headers_are_never_assets(zero):
    def table(own):
        volume = np.random.default_rng(0).integers(1, 10**5, len(own))
        columns = {"시가": 0.0} if zero else {}
        return pd.DataFrame(
            columns | {"고가": own * 1.001, "종가": own, "저가": own * 0.999, "거래량": volume}
        )

    source = folder(table, BARS)
    assert "drop_bad_prices" not in both(source, OF_BARS)[1][0]
    same(source, BARS, **follow(source, BARS, "one asset's bars", drop_bad_prices=True))


@pytest.mark.parametrize(
    "truth", [DAILY, walk(session(pd.bdate_range("2025-03-03", periods=9).date), 0.002)]
)
def test_a_frozen_price_is_named(truth):
    frozen = truth.copy()
    frozen.iloc[20:-20, 2] = frozen.iloc[20, 2]
    assert follow(frozen, truth, r"frozen: CCC \(") == {}


@pytest.mark.parametrize("ticker", ["DAY", "TIME", "YEAR", "DATE", "Index"])
def test_a_ticker_may_be_a_word_for_time(ticker):
    DAILY.rename(columns={"BBB": ticker}).rename_axis("Date").to_csv("p.csv")
    same("p.csv", DAILY.rename(columns={"BBB": ticker}))


@pytest.mark.parametrize(
    "extra",
    [
        lambda own: {"Marché": "XPAR"},
        lambda own: {"Currency": "USD", "Kind": "Share"},
        lambda own: {"is_split": "no", "value factor": 100 / own},
        lambda own: {"Last": own * 1.001},
        lambda own: {"Last Price": own.shift(), "Settle": own.round()},
    ],
)
def test_other_columns_leave_the_close_and_the_files_name(extra):
    same(folder(lambda own: pd.DataFrame(extra(own) | {"Close": own})), DAILY)


@pytest.mark.parametrize("over_price", [False, True])
def test_tickers_over_blocks_name_them(over_price):
    truth = pd.concat([DAILY.add_suffix(str(k)) for k in range(1 + 6 * over_price)], axis=1)
    titles = "".join(f",{x}," if over_price else f"{x},," for x in truth).rstrip(",")
    rows = [",".join(f"{day:%Y-%m-%d},{x!r}" for x in row) for day, row in truth.iterrows()]
    Path("p.csv").write_text(
        "\n".join([titles, ",".join(["Dates,PX_LAST"] * truth.shape[1]), *rows])
    )
    same("p.csv", truth, "not positive definite|^$")


def test_an_accent_has_one_spelling():
    composed, apart = (unicodedata.normalize(form, "Nestlé") for form in ("NFC", "NFD"))
    truth = DAILY.rename(columns={"AAA": composed})
    same([truth[:40], truth[40:].rename(columns={composed: apart})], truth)
    table = long(truth)
    table.loc[100:, "symbol"] = table["symbol"].replace(composed, apart)
    same(table, truth)
    Path("Y.csv").write_text(
        f"date,{composed}:{apart},{apart}:B,B:B\n2020-01-02,2,1,3\n", encoding="utf-8"
    )
    assert cbf.read("Y.csv").shape == (1, 2, 2)


@pytest.mark.parametrize(("scale", "shift"), [(100, 0), (1, 0), (1, 1)])
def test_the_way_from_returns_to_prices_is_right(scale, shift):
    r = scale * DAILY.pct_change().fillna(0) + shift
    said = both(r, OF_DAYS)[1]
    assert said[0] == said[1]
    same(eval(re.search(r"(\(1 .*\)|r)\.cumprod\(\)", said[0])[0]), DAILY)


def test_a_minus_is_known_by_its_values_and_a_code_is_none():
    same(DAILY * np.where(np.arange(len(DAILY)) % 3, 1, -1)[:, None], DAILY, "mid quote")
    assert cbf.panel(pd.DataFrame({"A": [0.5, -0.51, 0.52]}, DAILY.index[:3])).max() == 0.52
    coded = DAILY.assign(AAA=DAILY["AAA"].mask(DAILY.index.day == 15, -50.0))
    assert follow(coded, DAILY, "is -50") == {"drop_bad_prices": True}


@pytest.mark.parametrize(("truth", "base"), [(DAILY, 100), (BARS, 1)])
def test_other_gross_returns_are_noticed(truth, base):
    r = base * (1 + truth.pct_change().fillna(0))
    said = both(r, OF_DAYS if truth is DAILY else OF_BARS)[1]
    same(eval(re.search(r"with (.*\.cumprod\(\))", said[1])[1]), truth)


def test_a_mapping_names_its_only_source():
    same({"AAA": DAILY["AAA"].to_frame("close").assign(note="checked")}, DAILY[["AAA"]])


def test_a_kind_of_security_is_no_symbol_once_that_is_said():
    source = folder(lambda own: own.to_frame("close").assign(Instrument="EQ"))
    assert follow(source, DAILY, "If EQ is no asset") == {}
    same(source, DAILY, columns={"other": "Instrument"})


@pytest.mark.parametrize("header", ["price", "Order Px"])
def test_an_orders_price_gives_way_to_the_quotes(header):
    noise = np.random.default_rng(0).normal(1, 0.01, len(BARS))
    source = folder(
        lambda own: pd.DataFrame({header: own * noise, "bid": own - 0.01, "ask": own + 0.01}), BARS
    )
    same(source, BARS, "mid of bid and ask was used")


@pytest.mark.parametrize(("header", "base"), [("Bereinigt", 4), ("Cierre ajustado", 1)])
def test_an_adjusted_close_is_known_by_its_values(header, base):
    table = pd.DataFrame({"Close": RAW["BBB"], header: DAILY["BBB"] / base, "Volume": 100})
    same({"BBB": table}, DAILY[["BBB"]], "moves as an adjusted close")


def test_a_raw_close_beside_an_adjusted_one_is_left():
    same(long(DAILY).assign(closeunadj=long(RAW)["close"]), DAILY)


@pytest.mark.parametrize("name", ["rcov.csv", "out.parquet", "fit.nc"])
def test_our_own_output_is_no_asset(name):
    source = folder(lambda own: own.to_frame("close"))
    Y = cbf.realized_covariance(source, **OF_DAYS)
    cbf.EWMA().fit(Y).save(f"prices/{name}") if name == "fit.nc" else cbf.write(Y, f"prices/{name}")
    same(source, DAILY, "left out" * (name != "fit.nc"))


def test_arrow_and_polars_tables_are_frames():
    import polars as pl

    same(pa.table(long(BARS)), BARS)
    same(pl.from_pandas(DAILY.reset_index()).lazy(), DAILY)
    same(
        {name: pl.from_pandas(own.rename("close").reset_index()) for name, own in BARS.items()},
        BARS,
    )


def records(own):
    return [
        {"t": f"{t:%Y-%m-%dT%H:%M}", "o": x, "h": x, "l": x, "c": x, "v": 7} for t, x in own.items()
    ]


@pytest.mark.parametrize(
    "document",
    [
        lambda: json.dumps({"bars": {k: records(own) for k, own in BARS.items()}, "next": None}),
        lambda: long(BARS).to_json(
            orient="records", lines=True, double_precision=15, date_format="iso"
        ),
        lambda: BARS.to_json(orient="split", double_precision=15, date_format="iso"),
        lambda: BARS.to_json(orient="index", double_precision=15, date_format="iso"),
        lambda: BARS.to_json(double_precision=15, date_format="iso"),
    ],
)
def test_json_bars(document):
    Path("p.json").write_text(document())
    same("p.json", BARS)


@pytest.mark.parametrize(
    "document",
    [
        lambda own: {"candles": [{"time": x.pop("t"), "mid": x} for x in records(own)]},
        lambda own: {
            "result": [
                {
                    "meta": {"ranges": ["1d", "5d"]},
                    "timestamp": own.index.as_unit("s").asi8.tolist(),
                    "indicators": {"quote": [{"close": own.tolist(), "volume": [7] * len(own)}]},
                }
            ]
        },
    ],
)
def test_nested_json_bars(document):
    for name, own in BARS.items():
        Path(f"{name}.json").write_text(json.dumps(document(own)))
    same("*.json", BARS)


@pytest.mark.parametrize(
    ("truth", "parts"),
    [
        (DAILY, {"yy": "%y", "Month": "%B", "Day": "%d"}),
        (BARS, {"date": "%F", "hour": "%H", "minute": "%M"}),
    ],
)
def test_other_parts_of_a_date(truth, parts):
    columns = pd.DataFrame({k: truth.index.strftime(x) for k, x in parts.items()}, truth.index)
    columns.join(truth).to_csv("p.csv", index=False)
    same("p.csv", truth)


@pytest.mark.parametrize(
    ("truth", "parts"),
    [(DAILY, ["YEAR", "MONTH", "DAY"]), (BARS, ["Day", "Month", "Year", "Hour", "Minute"])],
)
def test_a_date_in_several_columns(truth, parts):
    columns = pd.DataFrame(
        {part: getattr(truth.index, part.lower()) for part in parts}, truth.index
    )
    columns.join(truth).to_csv("p.csv", index=False)
    same("p.csv", truth)
    columns.join(truth.pct_change())[1:].to_csv("r.csv", index=False)
    assert list(cbf.panel("r.csv", "returns").indexes["asset"]) == NAMES


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_many_small_files_are_read_together_and_faults_are_still_placed(suffix):
    truth = walk(session(pd.bdate_range("2025-03-03", periods=20).date), 0.002)
    for (name, day), own in long(truth).groupby(["symbol", long(truth)["time"].dt.date]):
        Path("prices", name).mkdir(parents=True, exist_ok=True)
        table = own.assign(time=own["time"].dt.strftime("%H:%M"))[["time", "close"]]
        getattr(table, f"to_{suffix}")(f"prices/{name}/{day}.{suffix}", index=False)
    same("prices", truth)
    getattr(table.assign(close=np.r_[-1, table["close"][1:]]), f"to_{suffix}")(
        f"prices/CCC/{day}.{suffix}", index=False
    )
    assert f"{day}.{suffix}: The price of CCC" in both("prices", OF_BARS)[1][0]
