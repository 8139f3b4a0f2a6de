"""Panels as Parquet and netCDF files, which are read back exactly."""

import json
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import assets_in
from bayescbf.data.panel import CLOSE, RANGE, coerce_panel, label_panel
from bayescbf.data.provenance import ATTRIBUTE
from bayescbf.support.errors import InputError, require_choice
from bayescbf.support.files import PathLike, atomic, write_netcdf

_MARK = "bayescbf_panel"


def write_panel(panel: xr.DataArray, path: PathLike) -> None:
    """Write a panel. In Parquet a day has a row for each interval, its ranges and its closes."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    require_choice("kind of file for a panel", Path(path).suffix.lower(), (".parquet", ".nc"))
    panel = coerce_panel(panel)
    if Path(path).suffix.lower() == ".nc":
        data = panel.to_dataset().assign_attrs({_MARK: 1})
        write_netcdf(path, data, {"returns": {"fletcher32": True}})
        return
    values = panel.to_numpy()
    intervals = panel.indexes["interval"].tolist()
    by_day = [name for name in (RANGE, CLOSE) if name in panel.coords]
    values = np.hstack([values, *(panel[name].to_numpy()[:, None] for name in by_day)])
    labels = [*map(str, intervals), *by_day]
    columns = [panel.indexes["time"].repeat(len(labels)), np.tile(labels, len(panel))]
    columns += list(values.reshape(-1, values.shape[-1]).T)
    names = [
        "(time)" if "time" in assets_in(panel) else "time",
        "(interval)",
        *map(str, assets_in(panel)),
    ]
    about = {"assets": assets_in(panel), "intervals": intervals, "attrs": panel.attrs}
    table = pa.table(
        list(map(pa.array, columns)), names, metadata={_MARK: json.dumps(about, default=str)}
    )
    with atomic(path) as file:
        pq.write_table(table, file, write_page_checksum=True)


def _from_parquet(path: Path) -> xr.DataArray | None:
    import pyarrow.parquet as pq

    text = (pq.read_schema(path).metadata or {}).get(_MARK.encode())
    if not text:
        return None
    table = pq.read_table(path, page_checksum_verification=True)
    about = json.loads(text)
    rows = len(table.column(1).unique())
    count = len(about["intervals"])
    values = np.column_stack(table.columns[2:]).reshape(-1, rows, len(about["assets"]))
    time = pd.Index(table.column(0).to_pandas()[::rows])
    by_day = dict(
        zip(table.column(1)[count:rows].to_pylist(), values[:, count:].swapaxes(0, 1), strict=True)
    )
    labels = time, about["assets"], about["intervals"]
    labelled = label_panel(values[:, :count], *labels, by_day.get(RANGE), by_day.get(CLOSE))
    return labelled.assign_attrs(about["attrs"])


def _from_netcdf(path: Path) -> xr.DataArray | None:
    import h5py

    with h5py.File(path, "r") as file:
        if _MARK not in file.attrs:
            return None
    return coerce_panel(xr.load_dataset(path, engine="h5netcdf")["returns"])


def stored_provenance(path: PathLike) -> dict[str, str]:
    """Give the attribute by which matrices in a netCDF file remember their prices, if any."""
    import h5py

    with suppress(OSError, KeyError), h5py.File(Path(path).expanduser(), "r") as file:
        return {ATTRIBUTE: file["Y"].attrs[ATTRIBUTE]}
    return {}


def read_panel(source: PathLike) -> xr.DataArray | None:
    """Read a file that `write_panel` wrote; give None for any other."""
    path = Path(source).expanduser()
    if not path.is_file():
        return None
    with path.open("rb") as file:
        start = file.read(4)
        file.seek(max(0, path.stat().st_size - 2**22))
        marked = start == b"\x89HDF" or (start == b"PAR1" and _MARK.encode() in file.read())
    try:
        return None if not marked else (_from_parquet if start == b"PAR1" else _from_netcdf)(path)
    except (OSError, KeyError, RuntimeError, ValueError) as error:
        if start != b"PAR1":  # The reader of matrices says what is wrong with it.
            return None
        raise InputError(f"{source} is a damaged panel ({error}). Write it again.") from None
