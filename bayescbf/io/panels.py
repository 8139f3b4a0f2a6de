"""Panels as Parquet and netCDF files, which are read back exactly."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import assets_in
from bayescbf.data.panel import RANGE, coerce_panel, label_panel
from bayescbf.support.errors import InputError, require_choice
from bayescbf.support.files import PathLike, atomic, write_netcdf

_MARK = "bayescbf_panel"


def write_panel(panel: xr.DataArray, path: PathLike) -> None:
    """Write a panel. In Parquet it has a row for each interval, and one for a day's ranges."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    require_choice("kind of file for a panel", Path(path).suffix.lower(), (".parquet", ".nc"))
    panel = coerce_panel(panel)
    if Path(path).suffix.lower() == ".nc":
        data = panel.to_dataset().assign_attrs({_MARK: 1})
        write_netcdf(path, data, {"returns": {"fletcher32": True}})
        return
    values, intervals = panel.to_numpy(), panel.indexes["interval"].tolist()
    if RANGE in panel.coords:
        values = np.hstack([values, panel[RANGE].to_numpy()[:, None]])
    labels = [*map(str, intervals), RANGE][: values.shape[1]]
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

    if not (text := (pq.read_schema(path).metadata or {}).get(_MARK.encode())):
        return None
    table, about = pq.read_table(path, page_checksum_verification=True), json.loads(text)
    rows, count = len(table.column(1).unique()), len(about["intervals"])
    values = np.column_stack(table.columns[2:]).reshape(-1, rows, len(about["assets"]))
    time, ranges = (
        pd.Index(table.column(0).to_pandas()[::rows]),
        values[:, -1] if rows > count else None,
    )
    found = label_panel(values[:, :count], time, about["assets"], about["intervals"], ranges)
    return found.assign_attrs(about["attrs"])


def _from_netcdf(path: Path) -> xr.DataArray | None:
    import h5py

    with h5py.File(path, "r") as file:
        if _MARK not in file.attrs:
            return None
    return coerce_panel(xr.load_dataset(path, engine="h5netcdf")["returns"])


def read_panel(source: PathLike) -> xr.DataArray | None:
    """Read a file that `write_panel` wrote; give None for any other."""
    if not (path := Path(source).expanduser()).is_file():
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
