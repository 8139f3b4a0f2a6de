"""Published tables, and what libraries do to labels, dates and digits, on simulated numbers."""

import datetime
import json
import unicodedata

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import xarray as xr

import bayescbf as cbf
from bayescbf.io.writing import write_table

R = np.random.default_rng(0).normal(size=(60, 3)).round(2)
DAYS = pd.bdate_range("2021-01-04", periods=60)
RETURNS = pd.DataFrame(R, DAYS, list("ABC"))


def panel_of(tmp_path, text, **options):
    (tmp_path / "t.csv").write_text(text, encoding="utf-8")
    return cbf.panel(tmp_path / "t.csv", **options)[:, 0].to_pandas()


@pytest.mark.parametrize("second", ["", "\nBy year\n,A,B,C\n2019,1,2,3\n2020,4,5,6\n\nA notice"])
@pytest.mark.filterwarnings("ignore::bayescbf.DataWarning")
def test_months_as_yyyymm_are_periods(tmp_path, second):
    months = pd.period_range("2019-01", periods=60, freq="M")
    table = RETURNS.set_axis(months.strftime("%Y%m"))
    table.iloc[0, 1] = -99.99
    read = panel_of(tmp_path, f"Monthly returns\n\n{table.to_csv()}{second}")
    assert list(read.index.to_period("M")) == list(months)
    np.testing.assert_array_equal(read, table.replace(-99.99, np.nan))


def test_the_months_may_come_last_without_a_header(tmp_path):
    months = pd.period_range("2019-01", periods=60, freq="M").strftime("%Y%m")
    read = panel_of(tmp_path, RETURNS.assign(**{"": months}).to_csv(index=False))
    assert list(read) == list("ABC")
    np.testing.assert_array_equal(read, R)


@pytest.mark.filterwarnings("ignore:There is no header")
def test_a_long_table_with_constant_columns(tmp_path):
    prices = np.exp(RETURNS.cumsum() / 100).rename_axis(index="TIME_PERIOD", columns="KEY")
    long = prices.T.stack().rename("OBS_VALUE").reset_index()
    long = long.assign(FREQ="D", TITLE="Rate of " + long["KEY"], DECIMALS=4, UNIT_MULT=0)
    long = long.assign(STATUS=["A", "E", "A"] * 60, WIDTH=long["KEY"].map(ord))
    np.testing.assert_allclose(panel_of(tmp_path, long.to_csv(index=False)), R[1:], atol=1e-9)


def test_brackets_are_negative_and_error_cells_absent(tmp_path):
    cells = RETURNS.map(lambda x: f"({-x:.2f})" if x < 0 else f"{x:.2f}")
    cells.iloc[3:6, 0] = ["#VALUE!", "#DIV/0!", "#NAME?"]
    expected = R.copy()
    expected[3:6, 0] = np.nan
    np.testing.assert_array_equal(panel_of(tmp_path, cells.to_csv()), expected)


def test_one_name_in_two_unicode_forms_is_one_asset():
    composed, decomposed = (unicodedata.normalize(form, "Bé") for form in ("NFC", "NFD"))
    pieces = (
        RETURNS[:30].rename(columns={"B": composed}),
        RETURNS[30:].rename(columns={"B": decomposed}),
    )
    np.testing.assert_array_equal(cbf.panel(list(pieces), "returns")[:, 0], R)


def test_netcdf_is_read_by_its_dimensions(tmp_path):
    coords = {"time": DAYS[:10], "asset": list("ABC"), "interval": range(6)}
    data = xr.DataArray(R.reshape(10, 6, 3).swapaxes(1, 2), coords, list(coords), "returns")
    data.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    np.testing.assert_array_equal(cbf.panel(tmp_path / "a.nc"), R.reshape(10, 6, 3))


def test_parquet_is_read_by_its_names(tmp_path):
    cbf.write(cbf.panel(RETURNS), tmp_path / "a.parquet")
    table = pq.read_table(tmp_path / "a.parquet")
    pq.write_table(table.select(table.column_names[::-1]), tmp_path / "a.parquet")
    pd.testing.assert_frame_equal(
        *(cbf.panel(x)[:, 0].to_pandas() for x in (tmp_path / "a.parquet", RETURNS))
    )


@pytest.mark.parametrize("suffix", ["nc", "parquet"])
@pytest.mark.parametrize(
    "labels", [[datetime.time(10), datetime.time(11)], pd.to_timedelta([1, 2], "h"), [0.5, 1.5]]
)
def test_attributes_and_intervals_come_back(tmp_path, suffix, labels):
    coords = {"time": DAYS[:30], "interval": labels, "asset": list("ABC")}
    data = xr.DataArray(R.reshape(30, 2, 3), coords, attrs={"adjusted": True, "source": None})
    cbf.write(data, tmp_path / f"a.{suffix}")
    again = cbf.panel(tmp_path / f"a.{suffix}")
    assert list(again.indexes["interval"]) == list(labels)
    assert again.attrs["adjusted"] is True
    assert again.attrs["source"] is None


@pytest.mark.filterwarnings("ignore::bayescbf.DataWarning")
@pytest.mark.parametrize("form", ["zone", "objects", "file"])
def test_the_hour_that_comes_twice_keeps_both_returns(tmp_path, form):
    hours = pd.date_range("2021-10-30", periods=60, freq="h", tz="Europe/Berlin")
    objects = pd.Index([datetime.datetime.fromisoformat(str(x)) for x in hours], dtype=object)
    source = RETURNS.set_axis(objects if form == "objects" else hours)
    if form == "file":
        source.to_csv(source := tmp_path / "a.csv")
    data = cbf.panel(source, "returns")
    assert data.count("interval")[:, 0].to_numpy().tolist() == [24, 25, 11]
    np.testing.assert_allclose(data.sum("interval"), RETURNS.groupby(hours.date).sum())


@pytest.mark.filterwarnings("ignore:The days up to")
@pytest.mark.parametrize("first", ["1601-01-01", "2300-01-01"])
def test_results_with_remote_dates_load(tmp_path, first):
    data = cbf.panel(RETURNS.set_axis(pd.bdate_range(first, periods=60, unit="s")), "returns")
    cbf.EWMA().fit(data).save(tmp_path / "a.nc")
    assert cbf.load(tmp_path / "a.nc").forecast().as_of == data.indexes["time"][-1]


def test_a_workbook_through_december_1899_is_read_back(tmp_path, simulated):
    Y = simulated[:20].assign_coords(time=pd.date_range("1899-12-20", periods=20))
    cbf.write(Y, tmp_path / "a.xlsx")
    assert cbf.read(tmp_path / "a.xlsx").indexes["time"].equals(Y.indexes["time"])


def test_json_keeps_every_digit_and_a_workbook_has_empty_cells(tmp_path):
    table = pd.DataFrame({"name": ["a", "b"], "x": [1.7942665e-12, np.nan]})
    write_table(table, tmp_path / "a.json")
    assert [row["x"] for row in json.loads((tmp_path / "a.json").read_text())] == [
        1.7942665e-12,
        None,
    ]
    write_table(table, tmp_path / "a.xlsx")
    assert pd.read_excel(tmp_path / "a.xlsx", keep_default_na=False)["x"][1] == ""


@pytest.mark.parametrize("index", ["arrow", "levels"])
def test_the_estimator_finds_the_dates_of_any_index(index):
    arrow = pd.Index(DAYS, dtype="timestamp[us][pyarrow]")
    X = RETURNS.set_axis(arrow if index == "arrow" else pd.MultiIndex.from_product([["x"], DAYS]))
    online = cbf.CovarianceEstimator(cbf.EWMA()).fit(X[:40]).partial_fit(X[30:])
    assert len(online.result_.Y) == 60


def test_the_estimator_sets_its_models_parameters():
    estimator = cbf.CovarianceEstimator(cbf.EWMA()).set_params(model__decay=0.9, days=2)
    assert (estimator.model, estimator.days) == (cbf.EWMA(0.9), 2)
    with pytest.raises(cbf.InputError, match="Did you mean 'decay'"):
        estimator.set_params(model__decey=0.9)


def test_inline_positions_may_be_many_or_start_with_a_minus(run):
    names = [f"A_LONG_NAME_{i}" for i in range(30)]
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 30)), DAYS, names)
    wide.to_csv("r.csv")
    command = "risk r.csv {} --of returns --family ledoit-wolf --level 0.05 --json"
    named, plain = (
        run(command.format(",".join(positions)))["risk"]
        for positions in ([f"{name}=-0.1" for name in names], ["-0.1"] * 30)
    )
    assert named == plain


def test_kernels_do_without_numbas_private_options(monkeypatch):
    import numba.core.cpu

    from bayescbf.backend.kernels import jit

    assert jit.private_options(_nrt=False, no_such_option=True) == {"_nrt": False}
    monkeypatch.delattr(numba.core.cpu, "CPUTargetOptions")
    assert jit.private_options(_nrt=False) == {}
