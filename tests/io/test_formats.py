"""Files as MATLAB, R and Excel write them, and files that are damaged or too large."""

import gzip
import pickle
import struct
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

import bayescbf as cbf
from tests.io.test_reading import DATES, NAMES, SERIES, flatten, labelled, text

DATENUMS = np.array([date.toordinal() + 366.0 for date in DATES])


def test_matlab_structs_cells_and_companions(tmp_path):
    path, cells = tmp_path / "data.mat", np.empty(6, dtype=object)
    cells[:] = list(SERIES)
    others = {
        "dates": DATENUMS,
        "tickers": np.array(NAMES, dtype=object),
        "n": 4,
        "S": SERIES.mean(axis=0),
    }
    for data in (np.moveaxis(SERIES, 0, -1), cells, flatten(SERIES)):
        scipy.io.savemat(path, {"data": {"RC": data, **others}}, do_compression=True)
        xr.testing.assert_equal(cbf.read(path), labelled())
    scipy.io.savemat(path, {"RC": SERIES, "RK": 2 * SERIES})
    with pytest.raises(cbf.InputError, match="can be the data: RC, RK. Give variable="):
        cbf.read(path)
    np.testing.assert_array_equal(cbf.read(path, variable="RK"), 2 * SERIES)


def write_matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["RC"], file["dates"] = np.moveaxis(SERIES, 0, -1).T, DATENUMS[None]
        references = []
        for i, name in enumerate(NAMES):
            letters = file.create_dataset(f"#refs#/{i}", data=[[ord(x)] for x in name], dtype="u2")
            letters.attrs["MATLAB_class"] = np.bytes_("char")
            references.append([letters.ref])
        file.create_dataset("names", data=references, dtype=h5py.ref_dtype)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def test_matlab_hdf5(tmp_path):
    write_matlab_73(tmp_path / "data.mat")
    xr.testing.assert_equal(cbf.read(tmp_path / "data.mat"), labelled())


def serialise(value, **attributes):
    """Write an R vector or list in R's XDR format, from its description in R Internals."""
    if value is None or isinstance(value, bytes):
        return value or struct.pack(">i", 254)

    def characters(string):
        return struct.pack(">ii", 0x8009, len(string.encode())) + string.encode()

    if isinstance(value, np.ndarray):
        kind, body = (14, ">f8") if value.dtype.kind == "f" else (13, ">i4")
        length, body = value.size, value.astype(body).tobytes("F")
    elif isinstance(value[0], str):
        kind, length, body = 16, len(value), b"".join(map(characters, value))
    else:
        kind, length, body = 19, len(value), b"".join(map(serialise, value))
    tail = b"".join(
        struct.pack(">ii", 0x402, 1) + characters(k.rstrip("_")) + serialise(v)
        for k, v in attributes.items()
    )
    return (
        struct.pack(">ii", kind | 0x200 * bool(tail), length)
        + body
        + (tail and tail + serialise(None))
    )


def r_objects():
    days, iso = (DATES - pd.Timestamp(0)).days.to_numpy(float), list(DATES.strftime("%F"))
    table = {"value": flatten(SERIES), "dim": np.array([6, 10])}
    midnight_in_tokyo = serialise(days * 86400 - 9 * 3600, tzone=["Asia/Tokyo"])
    matrices = [serialise(day, dim=np.array([4, 4]), dimnames=[NAMES, NAMES]) for day in SERIES]
    columns = [serialise(days, class_=["Date"]), *flatten(SERIES).T]
    frame = {
        "names": list("dabcefghijk"),
        "class": ["data.frame"],
        "row.names": np.array([-(2**31), -6]),
    }
    return {
        "array": serialise(
            np.moveaxis(SERIES, 0, -1), dim=np.array([4, 4, 6]), dimnames=[NAMES, NAMES, iso]
        ),
        "list": serialise(matrices, names=iso),
        "matrix": serialise(**table, dimnames=[iso, None]),
        "frame": serialise(columns, **frame),
        "zoo": serialise(**table, index=serialise(days, class_=["Date"]), class_=["zoo"]),
        "xts": serialise(**table, index=midnight_in_tokyo, class_=["xts", "zoo"]),
    }


def write_rds(path, body):
    path.write_bytes(gzip.compress(b"X\n" + struct.pack(">iii", 2, 0x40300, 0x20300) + body))


@pytest.mark.parametrize("kind", r_objects())
def test_r_objects_keep_their_dates(tmp_path, kind):
    write_rds(tmp_path / "data.rds", r_objects()[kind])
    Y = cbf.read(tmp_path / "data.rds")
    np.testing.assert_array_equal(Y, SERIES)
    assert Y.indexes["time"].equals(DATES)
    assert (Y["asset"].to_numpy().tolist() == NAMES) == (kind in ("array", "list"))


def test_workbooks_with_titles_and_several_sheets(tmp_path):
    frame = pd.DataFrame(flatten(SERIES), DATES).add_prefix("V")
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"about": ["Realized covariances", "from 5-minute returns"]}).to_excel(
            book, sheet_name="Notes", index=False
        )
        frame.to_excel(book, sheet_name="Data", startrow=3, startcol=2)
        book.sheets["Data"]["A1"] = "Daily matrices"
    Y = cbf.read(path)
    np.testing.assert_array_equal(Y, SERIES)
    assert (Y.attrs["variable"], Y.indexes["time"].equals(DATES)) == ("Data", True)
    labelled().to_series().unstack(sort=False).to_excel(path)  # With merged cells for the dates.
    xr.testing.assert_equal(cbf.read(path), labelled())


def write_xls(path):
    xlwt = pytest.importorskip("xlwt")
    sheet = (book := xlwt.Workbook()).add_sheet("Y")
    for i, row in enumerate(flatten(SERIES)):
        sheet.write(i, 0, DATES[i].to_pydatetime(), xlwt.easyxf(num_format_str="DD/MM/YYYY"))
        for j, value in enumerate(row, 1):
            sheet.write(i, j, value)
    book.save(path)


def test_old_workbooks_and_classic_netcdf(tmp_path):
    write_xls(tmp_path / "book.xls")
    xr.testing.assert_equal(cbf.read(tmp_path / "book.xls", assets=NAMES), labelled())
    labelled().to_netcdf(tmp_path / "old.nc", engine="scipy")
    xr.testing.assert_equal(cbf.read(tmp_path / "old.nc"), labelled())


def test_an_archive_with_a_note_beside_the_data(tmp_path):
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.writestr("README.txt", "Matrices for the paper.")
        archive.writestr("rc/data.csv", text())
        archive.writestr("__MACOSX/._data.csv", b"\0\5")
    np.testing.assert_array_equal(cbf.read(tmp_path / "data.zip"), SERIES)


def test_pickles_are_never_loaded(tmp_path):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "loaded").touch, ()

    np.save(tmp_path / "a.npy", np.array([Marker()]), allow_pickle=True)
    np.savez(tmp_path / "b.npz", Y=np.array([Marker()]))
    (tmp_path / "c.pkl").write_bytes(pickle.dumps(Marker()))
    for name in ("a.npy", "b.npz", "c.pkl"):
        with pytest.raises(cbf.InputError, match="never loaded"):
            cbf.read(tmp_path / name)
    assert not (tmp_path / "loaded").exists()


def test_files_that_expand_past_the_limits_are_refused(tmp_path):
    with gzip.open(tmp_path / "a.csv.gz", "wb", 1) as file:
        for _ in range(20):
            file.write(b"0" * 2**24)
    with zipfile.ZipFile(tmp_path / "b.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("a.csv", b"0" * 2**28)
    with h5py.File(tmp_path / "c.nc", "w") as file:
        file.create_dataset("Y", (10**6, 1000, 1000), "f8", chunks=(1, 10, 10))
    scipy.io.savemat(tmp_path / "d.mat", {"Y": np.zeros((3000, 100, 100))}, do_compression=True)
    nested = serialise(SERIES[0])
    for _ in range(20):
        nested = serialise([nested])
    write_rds(tmp_path / "e.rds", nested)
    np.save(tmp_path / "f.npy", np.ones((1_000_001, 1, 1), dtype="f4"))
    for path in tmp_path.iterdir():
        with pytest.raises(cbf.InputError, match="limit"):
            cbf.read(path)


def test_a_missing_extra_gives_the_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(cbf.InputError, match="pip install openpyxl"):
        cbf.write(SERIES, tmp_path / "Y.xlsx")
    assert not list(tmp_path.iterdir())


DAMAGE = """
import pathlib, signal, sys, warnings, numpy as np, bayescbf as cbf
warnings.simplefilter("ignore")
rng, refused = np.random.default_rng(0), 0
for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    raw, whole = path.read_bytes(), cbf.read(path)
    for trial in range(60):
        damaged = bytearray(raw[: rng.integers(len(raw) - 25)] if trial < 15 else raw)
        for at in rng.integers(len(raw), size=3 * (trial >= 15)):
            damaged[at] = rng.integers(256)
        path.write_bytes(damaged)
        print(path.name, trial, flush=True)
        signal.alarm(10)
        try:
            Y = cbf.read(path)
            assert trial >= 15 or len(Y) < len(whole), "a truncated file was read whole"
        except cbf.InputError:
            refused += 1
assert refused > 500
# getrusage would count the parent's peak too.
assert int(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) < 2**20
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps on time and memory need Linux")
def test_damaged_files_give_one_clear_error(tmp_path):
    for suffix in (
        "csv",
        "csv.gz",
        "zip",
        "xlsx",
        "parquet",
        "rds",
        "rda",
        "nc",
        "npy",
        "npz",
        "mat",
    ):
        cbf.write(labelled(), tmp_path / f"Y.{suffix}")
    write_matlab_73(tmp_path / "hdf.mat")
    (tmp_path / "plain.rds").write_bytes(gzip.decompress((tmp_path / "Y.rds").read_bytes()))
    labelled().to_netcdf(tmp_path / "old.nc", engine="scipy")
    scipy.io.savemat(tmp_path / "packed.mat", {"Y": SERIES}, do_compression=True)
    run = subprocess.run([sys.executable, "-c", DAMAGE, tmp_path], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-50:] + run.stderr[-2000:]
