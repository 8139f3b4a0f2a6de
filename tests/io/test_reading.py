import io
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bayescbf as cbf
from bayescbf.io.layouts import ROW_LAYOUTS
from tests.reference import random_series

DATES = pd.DatetimeIndex(
    ["2001-02-01", "2001-02-02", "2001-02-05", "2001-02-13", "2001-03-14", "2001-03-15"]
)
UNITS = np.array([0.05, 1.0, 4.0, 0.3])
SERIES = (random_series(6, 4, 0) * np.outer(UNITS, UNITS)).round(6)
NAMES = ["IBM", "BRK.B", "Société", "X_1"]
ORDERS = {
    "lower-by-column": lambda n: [(i, j) for j in range(n) for i in range(j, n)],
    "lower-by-row": lambda n: [(i, j) for i in range(n) for j in range(i + 1)],
    "full": lambda n: [(i, j) for i in range(n) for j in range(n)],
    "variances-first": lambda n: (
        [(i, i) for i in range(n)] + [(i, j) for j in range(n) for i in range(j + 1, n)]
    ),
    "variances-first-by-row": lambda n: (
        [(i, i) for i in range(n)] + [(i, j) for i in range(n) for j in range(i)]
    ),
}


def flatten(Y, layout="lower-by-column"):
    return np.array([Y[:, i, j] for i, j in ORDERS[layout](Y.shape[1])]).T


def labelled(values=SERIES, names=NAMES, time=DATES):
    coords = {"time": time, "asset": names, "asset_aux": names}
    return xr.DataArray(values, coords, list(coords))


def text(delimiter=",", number=repr, day="{:%Y-%m-%d}".format, header=True):
    rows = [["Date", *(f"V{i}" for i in range(1, 11))]] * header
    rows += [
        [day(date), *map(number, row)]
        for date, row in zip(DATES, flatten(SERIES).tolist(), strict=True)
    ]
    return "".join(delimiter.join(row) + "\n" for row in rows)


@pytest.fixture
def read(tmp_path):
    def read(content, **hints):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return cbf.read(path, **hints)

    return read


def test_real_files_need_no_hint(data_folder, dow10, dow30):
    assert (dow10.attrs["layout"], dow30.attrs["layout"]) == ("lower-by-column", "lower-by-row")
    assert dow10.indexes["time"][[0, -1]].strftime("%F").tolist() == ["2001-02-01", "2009-12-31"]
    assert dow30["time"][0] == "2006-01"
    np.testing.assert_allclose(
        cbf.read(data_folder / "bac-jpm-daily.mat"), dow10[:, :2, :2], rtol=2e-6, atol=1e-8
    )
    assert cbf.read(data_folder / "banks6-daily.csv").shape == (2517, 6, 6)
    amzn = cbf.read(data_folder / "amzn-spy-daily.rda")
    assert (amzn.shape, amzn["asset"].to_numpy().tolist()) == ((250, 2, 2), ["AMZN", "SPY"])


name_lists = st.lists(
    st.text("abAB1._-:=@+' é,\"", min_size=1, max_size=4).map(str.strip).filter(bool),
    min_size=5,
    max_size=5,
    unique_by=str.lower,
)
TABLES = [".csv", ".tsv", ".txt", ".csv.gz", ".zip", ".xlsx", ".parquet", ".rds", ".RData"]


@pytest.mark.parametrize("suffix", [*TABLES, ".nc", ".npz", ".mat", ".npy"])
@settings(max_examples=40)
@given(
    n=st.integers(1, 5),
    days=st.integers(1, 7),
    seed=st.integers(0, 99),
    scale=st.sampled_from([1e-5, 1, 1e3]),
    layout=st.sampled_from([*ROW_LAYOUTS, "stacked", "long"]),
    dated=st.booleans(),
)
def test_what_is_written_reads_back_exactly(suffix, n, days, seed, scale, layout, dated):
    time = pd.bdate_range("2020-01-01", periods=days) if dated else range(days)
    Y = labelled(random_series(days, n, seed) * scale, [*NAMES, "=SUM(A1)"][-n:], time)
    with tempfile.TemporaryDirectory() as folder:
        cbf.write(
            Y, path := Path(folder) / f"Y{suffix}", layout=layout if suffix in TABLES else None
        )
        back = cbf.read(path)
    np.testing.assert_array_equal(back, Y)
    if suffix != ".npy":
        xr.testing.assert_equal(back, Y)


@settings(max_examples=150)
@given(
    names=name_lists,
    suffix=st.sampled_from([".csv", ".xlsx"]),
    layout=st.sampled_from(["full", "lower-by-row", "stacked", "long"]),
)
def test_awkward_names_read_back_unchanged(names, suffix, layout):
    Y = labelled(random_series(6, 5, 0), names)
    with tempfile.TemporaryDirectory() as folder:
        cbf.write(Y, path := Path(folder) / f"Y{suffix}", layout=layout)
        xr.testing.assert_equal(cbf.read(path), Y)


@settings(max_examples=400)
@given(
    n=st.integers(1, 6),
    days=st.integers(1, 16),
    seed=st.integers(0, 99),
    last=st.booleans(),
    layout=st.sampled_from([*ROW_LAYOUTS, "stacked", "array"]),
)
def test_bare_numbers_are_read_rightly_or_asked_about(n, days, seed, last, layout):
    Y = random_series(days, n, seed)
    if layout == "stacked":
        values, last = Y.reshape(-1, n), False
    else:
        values = Y if layout == "array" else flatten(Y, layout)
        values = np.moveaxis(values, 0, -1) if last else values
    try:
        found = cbf.read(values)
    except cbf.InputError as error:
        assert "more than one layout. Give layout=" in str(error)  # noqa: PT017
        found = cbf.read(
            values, layout=layout if n > 1 else "lower-by-column", time="last" if last else "first"
        )
    np.testing.assert_array_equal(found, Y)


def comma(value):
    return repr(value).replace(".", ",")


SAVED_AGAIN = {
    "byte-order mark": b"\xef\xbb\xbf" + text().encode(),
    "utf-16": text("\t").encode("utf-16"),
    "utf-16 without a mark": text().encode("utf-16-be"),
    "legacy title": ("Matrices réalisées\n" + text()).encode("cp1252"),
    "decimal commas": text(";", comma),
    "quoted decimal commas": text(",", lambda x: f'"{comma(x)}"'),
    "spaces and decimal commas": text(" ", comma),
    "declared delimiter": "sep=;\n" + text(";"),
    "old mac": text().replace("\n", "\r"),
    "windows": text().replace("\n", "\r\n"),
    "titles": "Realized covariances, 2001\n# from our desk\n\n" + text(),
    "padded title": "Covariances" + "," * 10 + "\n" + text(),
    "no header": text(header=False),
    "empty rows and columns": text().replace("\n", ",,\n,,,,\n\n"),
    "index from pandas": "".join(
        f"{i - 1 if i else ''},{row}\n" for i, row in enumerate(text().splitlines())
    ),
    "index from R": "".join(
        f'"{i}" ' * bool(i) + f"{row}\n" for i, row in enumerate(text(" ").splitlines())
    ),
    "stray spaces": text(" , "),
    "aligned": text("   ", "{:14.6f}".format),
    "fortran": text(number=lambda x: f"{x:+.9E}".replace("E", "D")),
    "all quoted": "".join('"' + row.replace(",", '","') + '"\n' for row in text().splitlines()),
    "commented header": "# " + text(),
    **{
        pattern: text(";", day=f"{{:{pattern}}}".format)
        for pattern in (
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%y",
            "%d-%b-%Y",
            "%B %d, %Y",
            "%Y%m%d",
            "%Y/%m/%d",
            "%d%b%Y",
            "%FT00:00:00-05:00",
        )
    },
    "date and time apart": text(" ", day="{:%F 00:00:00}".format, header=False),
    "excel serials": text(day=lambda date: str((date - pd.Timestamp("1899-12-30")).days)),
    "datenums": text(day=lambda date: f"{date.toordinal() + 366:.7e}", header=False),
}


@pytest.mark.parametrize("variant", SAVED_AGAIN)
def test_files_as_people_save_them(read, variant):
    Y = read(SAVED_AGAIN[variant])
    np.testing.assert_array_equal(Y, SERIES)
    assert Y.indexes["time"].equals(DATES)


@pytest.mark.parametrize(
    "pattern", ["{}_{}", "cov({}, {})", "{} - {}", "RC.{}.{}", "('{}', '{}')", "{} x {}"]
)
def test_headers_that_name_pairs_decide(read, pattern):
    pairs = ORDERS["lower-by-row"](4)
    frame = pd.DataFrame(
        {pattern.format(NAMES[i], NAMES[j]): SERIES[:, i, j] for i, j in pairs}, DATES
    )
    shuffled = frame.iloc[:, [8, 0, 1, 7, 2, 3, 5, 4, 6, 9]]
    xr.testing.assert_equal(read(shuffled.to_csv()), labelled())
    xr.testing.assert_equal(read(shuffled.T.to_csv()), labelled())


def test_numbered_and_single_name_headers(read):
    numbered = {f"Y{i + 1}{j + 1}": SERIES[:, i, j] for i, j in ORDERS["full"](4)[::-1]}
    np.testing.assert_array_equal(read(pd.DataFrame(numbered).to_csv(index=False)), SERIES)
    single = {"A": SERIES[:, 0, 0], "B": SERIES[:, 1, 1], "b_a": SERIES[:, 1, 0]}
    assert read(pd.DataFrame(single).to_csv())["asset"].to_numpy().tolist() == ["A", "B"]


def test_frames_and_arrays_in_memory(read):
    returns = pd.DataFrame(
        np.random.default_rng(0).normal(size=(12, 3)),
        pd.bdate_range("2020-01-01", periods=12),
        list("abc"),
    )
    rolling, expected = returns.rolling(6).cov(), [returns[t - 6 : t].cov() for t in range(6, 13)]
    for source in (rolling, rolling.unstack(), rolling.stack(), rolling.reset_index()):
        with pytest.warns(cbf.DataWarning, match="first 5 day"):
            Y = cbf.read(source)
        np.testing.assert_allclose(Y, expected)
        assert Y["asset"].to_numpy().tolist() == list("abc")
        assert Y.indexes["time"].equals(returns.index[5:])
    np.testing.assert_allclose(read(rolling.dropna().unstack().to_csv()), expected)
    xr.testing.assert_equal(
        cbf.read(labelled().transpose("asset", "time", "asset_aux")), labelled()
    )


def test_blocks_headed_by_their_dates(read):
    blocks = "".join(
        f"{date:%F}\n{pd.DataFrame(day, NAMES, NAMES).to_csv()}\n"
        for date, day in zip(DATES, SERIES, strict=True)
    )
    xr.testing.assert_equal(read(blocks), labelled())


def test_long_rows_in_any_order(read):
    rows = [
        (int(f"{date:%Y%m%d}"), i + 1, j + 1, SERIES[t, i, j])
        for t, date in enumerate(DATES)
        for i, j in ORDERS["lower-by-row"](4)
    ]
    frame = pd.DataFrame(rows).sort_values([2, 1], ascending=False, kind="stable")
    np.testing.assert_array_equal(read(frame.to_csv(index=False, header=False)), SERIES)
    with pytest.raises(cbf.InputError, match=r"2001-02-02.*missing"):
        read(frame.drop(11).to_csv(index=False))
    with pytest.raises(cbf.InputError, match="is repeated on 20010202"):
        read(pd.concat([frame, frame.loc[[11]]]).to_csv(index=False))


def test_newest_first_is_put_in_order_with_a_note(read):
    header, *rows = text().splitlines(keepends=True)
    with pytest.warns(cbf.DataWarning, match="newest first"):
        np.testing.assert_array_equal(read(header + "".join(rows[::-1])), SERIES)


def test_bad_days_do_not_change_the_layout():
    Y = random_series(60, 4, 0) * np.outer(UNITS, UNITS)
    Y[[3, 20], 1, 1], Y[41, 2, 0], Y[41, 0, 2] = -1.0, np.nan, np.nan
    with pytest.raises(
        cbf.InputError, match=r"day 3 .*asset_1 is -1.*Other bad days: 20, 41.*strict=False"
    ):
        cbf.read(flatten(Y, "lower-by-row"))
    np.testing.assert_array_equal(cbf.read(flatten(Y, "lower-by-row"), strict=False), Y)


def test_singular_days_are_read_with_a_pointer():
    returns = np.random.default_rng(0).normal(size=(30, 3, 6))
    with pytest.warns(cbf.DataWarning, match="use MarketHAR"):
        assert (
            cbf.read(flatten(returns.mT @ returns, "lower-by-row")).attrs["layout"]
            == "lower-by-row"
        )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text().replace("2001-02-02", "2001-02-01"), "repeated: 2001-02-01"),
        (text().replace("2001-02-05", "2001-02-31"), "'2001-02-31' stands among the dates"),
        (text().replace(repr(SERIES[0, 1, 0].item()), "0.1x"), "Line 2, column 3, holds '0.1x'"),
        (
            text(header=False).replace(repr(SERIES[0, 1, 0].item()), "oops"),
            "Line 1, column 3, holds 'oops'",
        ),
        (text()[:-30], "Line 7 has"),
        (text().replace("\n2001-02-05", ",9\n2001-02-05"), "Line 3 has 12 cells"),
        (text() + "Total" + ",1.5" * 10, "'Total' stands among the dates"),
        ("d,a\n01/02/2001,1.5\n02/02/2001,2.5\n", "dayfirst=True or dayfirst=False"),
        ("1,234;1,100;5,678\n2,234;1,100;5,678\n", "decimal="),
        ("1.5,0.5\n2.5,0.5\n1.5,0.7\n2.5,0.5\n3.5,0.5\n", "fits no layout"),
        ("1.5,-5.5,1.5\n2.5,-5.5,1.5\n", "not symmetric and positive definite in any layout"),
        ("", "no data"),
        ("a,b,c\n", "no numbers"),
    ],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(cbf.InputError, match=message):
        read(content)


def test_hints_settle_what_is_ambiguous(read):
    assert read("d,a\n01/02/2001,1.5\n02/02/2001,2.5\n", dayfirst=False)["time"][0] == pd.Timestamp(
        "2001-01-02"
    )
    assert read("1,234;1,100;5,678\n2,234;1,100;5,678\n", decimal=".")[0, 1, 1] == 5678
    assert read("Ж:Ж\n1.5\n2.5\n".encode("cp1251"), encoding="cp1251")["asset"] == "Ж"


def test_formulas_stay_text(tmp_path):
    openpyxl, Y = pytest.importorskip("openpyxl"), labelled(names=["=1+1", "@a", "-b", "+c"])
    for layout in ("full", "long", "stacked"):
        cbf.write(Y, tmp_path / "Y.csv", layout=layout)
        cells = pd.read_csv(tmp_path / "Y.csv", header=None, dtype=str).to_numpy().ravel()
        assert not any(cell[0] in "=@+" or cell.startswith("-b") for cell in cells)
        cbf.write(Y, tmp_path / "Y.xlsx", layout=layout)
        sheet = openpyxl.load_workbook(io.BytesIO((tmp_path / "Y.xlsx").read_bytes())).active
        assert "f" not in {cell.data_type for row in sheet for cell in row}


def test_empty_days_and_columns_are_never_passed_over_in_silence(read):
    header, first, *rest = text().splitlines()
    with pytest.warns(cbf.DataWarning, match="first 1 day.*2001-02-01"):
        assert len(read("\n".join([header, first[:10] + "," * 10, *rest]))) == 5
    with pytest.warns(cbf.DataWarning, match="left out: Remarks"):
        Y = read("\n".join([header + ",Remarks", *(row + "," for row in (first, *rest))]))
    np.testing.assert_array_equal(Y, SERIES)


def test_serials_across_and_letter_case_in_long_rows(read):
    across = read("pair,36923,36924\nA:A,1.5,2.5\nA:B,0.1,0.2\nB:B,3.5,4.5\n")
    assert across.indexes["time"].equals(DATES[:2])
    long = read("2001-02-01,Aa,Aa,1.5\n2001-02-01,AA,Bb,0.1\n2001-02-01,Bb,Bb,3.5\n")
    np.testing.assert_array_equal(long, across[:1])
