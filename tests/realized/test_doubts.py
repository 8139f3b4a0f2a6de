"""Simulated prices in layouts that invite a silent misreading."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bayescbf as cbf
from bayescbf import realized_covariance as realize
from tests.realized.test_vendors import CLOSES, EXPECTED, NAMES, bars, stamped, write_bars

quiet = pytest.mark.filterwarnings("ignore:There is no header")
BAR = ["Open", "High", "Low", "Close", "Volume"]


def renamed(*names):
    return lambda frame: frame.rename(columns=dict(zip(BAR, names, strict=True)))


def quotes(frame):
    return pd.DataFrame({"bid": frame["Close"] - 0.01, "ask": frame["Close"] + 0.01})


def one_sided(frame):
    both = quotes(frame)
    return pd.concat([both.assign(ask=np.nan), both.assign(bid=np.nan)]).sort_index(kind="stable")


def unadjusted(frame):
    factor = np.where(np.arange(len(frame)) < 40, 1.04, 1.0)
    return frame.mul(factor, axis=0).assign(Volume=frame["Volume"])


LAYOUTS = {
    "corporate actions": lambda x: x.assign(**{"Dividends": 0.0, "Stock Splits": 0.0}),
    "unknown words": renamed("开盘", "最高", "最低", "收盘", "成交量"),
    "numbered": renamed("1. open", "2. high", "3. low", "4. close", "5. volume"),
    "letters after a prefix": renamed("mid_o", "mid_h", "mid_l", "mid_c", "volume"),
    "dollar signs": lambda x: x.map("${}".format).assign(Volume=x["Volume"]),
    "a flag called adjusted": lambda x: x.assign(adjusted=1),
    "adjusted, in short": lambda x: unadjusted(x).assign(AdjC=x["Close"]),
    "adjusted, by its values": lambda x: renamed(*"pqrsu")(unadjusted(x)).assign(w=x["Close"]),
    "an empty last price": lambda x: quotes(x).assign(last=np.nan),
    "a last price of zero": lambda x: quotes(x).assign(last=0.0),
    "one side at a time": one_sided,
    "lists of conditions": lambda x: x.assign(conditions="12,37"),
}


@quiet
@pytest.mark.filterwarnings("ignore:.*the asset's previous price stands in")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_file_is_one_asset(tmp_path, layout):
    for name, close in CLOSES.items():
        LAYOUTS[layout](bars(close)).to_csv(tmp_path / f"{name}.csv", index_label="Date")
    Y = realize(tmp_path, "15min")
    assert list(Y.asset.values) == NAMES
    np.testing.assert_allclose(Y, EXPECTED, rtol=1e-8)


@pytest.mark.parametrize(
    "times",
    [
        {"date": "%d%b%Y", "time": "%H:%M:%S"},
        {"date": "%y%m%d", "time": "%H%M%S"},
        {"time": "%d%b%Y:%H:%M:%S"},
        {"time": "%Y.%m.%dD%H:%M:%S.000"},
        {"time": "%Y%m%d %H%M%S 0000000"},
        {"time": "%Y%m%d%H%M%S000"},
        {"window_start": lambda time: time.as_unit("ns").asi8},
    ],
)
def test_more_spellings_of_times(tmp_path, times):
    frame = stamped(bars(CLOSES["AAA"]), **times)
    frame[list(frame)[::-1]].to_csv(tmp_path / "AAA.csv", index=False)
    np.testing.assert_allclose(realize(tmp_path, "15min")[:, 0, 0], EXPECTED[:, 0, 0])


@pytest.mark.parametrize(
    "pattern",
    [
        "{0}_{1:%d%b%Y}",
        "{0}_part{1.day}",
        "{0} ({1.day})",
        "{0}/{1:%Y/%m/%d}",
        "s={0}/d={1:%F}/part-0",
    ],
)
def test_the_parts_of_an_asset_stay_together(tmp_path, pattern):
    for name, close in CLOSES.items():
        for day, own in bars(close).groupby(close.index.normalize()):
            path = tmp_path / f"{pattern.format(name, day)}.csv.zst"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(pa.compress(own.to_csv(index_label="Time").encode(), "zstd", True))
    Y = realize(tmp_path, "15min")
    assert list(Y.asset.values) == NAMES
    np.testing.assert_allclose(Y, EXPECTED)


def test_a_sheet_for_each_asset(tmp_path):
    with pd.ExcelWriter(tmp_path / "bars.xlsx") as book:
        for name, close in CLOSES.items():
            bars(close).to_excel(book, sheet_name=name, index_label="Time")
    np.testing.assert_allclose(realize(tmp_path / "bars.xlsx", "15min"), EXPECTED)


def test_an_empty_file_a_trailer_and_mixed_zones_are_pointed_out(tmp_path):
    write_bars(folder := tmp_path / "bars", 3)
    (folder / "DDD.csv").write_text("Time,Close\n")
    (folder / "AAA.csv").write_text((folder / "AAA.csv").read_text() + "END,81\n")
    bars(CLOSES["BBB"].tz_localize("UTC")).to_csv(folder / "BBB.csv", index_label="Time")
    with pytest.warns(cbf.DataWarning) as caught:
        np.testing.assert_allclose(realize(folder, "15min"), EXPECTED)
    said = " ".join(str(own.message) for own in caught)
    assert all(x in said for x in ("DDD.csv holds no prices", "'END'", "BBB.csv have a zone"))


@pytest.mark.parametrize("by_asset", [False, True])
def test_an_unknown_column_of_codes_is_asked_about(by_asset):
    long = CLOSES.set_axis([7, 8, 9], axis=1).stack().rename_axis(["time", "Stkcd"])
    long = (long.sort_index(level=1) if by_asset else long).rename("close").reset_index()
    with pytest.raises(cbf.InputError, match=r"Stkcd\) tells them apart.*'symbol': 2"):
        realize(long, "15min")
    np.testing.assert_allclose(realize(long, "15min", columns={"symbol": 2}), EXPECTED)


def test_shapes_that_would_mix_prices_are_refused(tmp_path):
    melted = quotes(bars(CLOSES["AAA"])).stack().rename_axis(["time", "side"]).rename("price")
    with pytest.raises(cbf.InputError, match="which kind of price each row holds"):
        realize(melted.reset_index(), "15min")
    pairs = [CLOSES[name][i:].rename_axis("Date").reset_index() for i, name in enumerate(NAMES)]
    pd.concat(pairs, axis=1).to_csv(tmp_path / "pairs.csv", index=False)
    with pytest.raises(cbf.InputError, match="dates of their own"):
        realize(tmp_path / "pairs.csv", "15min")


def test_assets_whose_names_hold_a_role_or_that_keep_their_order_are_assets():
    wide = CLOSES.set_axis(["World Value", "World Min Vol", "World Size"], axis=1)
    np.testing.assert_allclose(realize(wide, "15min"), EXPECTED)
    wiggle = np.exp(np.random.default_rng(0).normal(0, 1e-3, (len(CLOSES), 4)))
    curve = pd.DataFrame([100, 104, 104, 108] * wiggle, CLOSES.index, ["F1", "F2", "F3", "F4"])
    assert realize(curve, "15min").shape == (3, 4, 4)
