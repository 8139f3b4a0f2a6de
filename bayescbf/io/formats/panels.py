"""Panels as Parquet and netCDF files, which are read back exactly."""

import datetime
import json
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import assets_in
from bayescbf.data.panel import CLOSE, DIMS, RANGE, coerce_panel, label_panel
from bayescbf.data.provenance import ATTRIBUTE
from bayescbf.support.errors import InputError, require_choice
from bayescbf.support.files import PathLike, atomic, times_in_microseconds, write_netcdf

_MARK = "bayescbf_panel"
_FROM_TEXT = {
    "time": datetime.time.fromisoformat,
    "timedelta": pd.Timedelta,
    "datetime": pd.Timestamp,
}


def _interval_type(intervals: pd.Index) -> dict[str, str]:
    """Name the type of labels that a file holds as text."""
    kind = intervals.inferred_type.removesuffix("64")
    return {"interval_type": kind} if kind in _FROM_TEXT else {}


def _suits_netcdf(value: object) -> bool:
    return isinstance(value, str | float | int | np.number) and not isinstance(value, bool)


def write_panel(panel: xr.DataArray, path: PathLike) -> None:
    """Write a panel. In Parquet a day has a row for each interval, its ranges and its closes."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    require_choice("kind of file for a panel", Path(path).suffix.lower(), (".parquet", ".nc"))
    panel = coerce_panel(panel)
    if Path(path).suffix.lower() == ".nc":
        data = panel.to_dataset().assign_attrs({_MARK: 1})
        if panel.indexes["interval"].inferred_type == "time":
            data = data.assign_coords(interval=list(map(str, panel.indexes["interval"])))
            data.attrs["interval_type"] = "time"
        plain = {k: x for k, x in panel.attrs.items() if _suits_netcdf(x)}
        others = {k: x for k, x in panel.attrs.items() if k not in plain}
        data["returns"].attrs = plain
        data.attrs["attrs"] = json.dumps(others, default=str)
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
    about |= _interval_type(panel.indexes["interval"])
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
    stamps = "(time)" if "(time)" in table.column_names else "time"
    names = [name for name in table.column_names if name not in (stamps, "(interval)")]
    known = {str(asset): asset for asset in about["assets"]}
    names = [*(name for name in known if name in names), *(x for x in names if x not in known)]
    rows, time = pd.factorize(table[stamps].to_pandas(), sort=table[stamps].type != "string")
    intervals = about["intervals"]
    labels = [*map(str, intervals), RANGE, CLOSE]
    if "interval_type" in about:
        intervals = list(map(_FROM_TEXT[about["interval_type"]], intervals))
    slots = pd.Index(labels).get_indexer(table["(interval)"].to_pandas())
    if slots.min() < 0:
        raise ValueError("it has intervals that it does not list")
    values = np.full((len(time), len(labels), len(names)), np.nan)
    values[rows, slots] = np.column_stack([table[name] for name in names])
    by_day = [values[:, j] if j in slots else None for j in (len(intervals), len(intervals) + 1)]
    assets = [known.get(name, name) for name in names]
    labelled = label_panel(values[:, :-2], time, assets, intervals, *by_day)
    return labelled.assign_attrs(about["attrs"])


def _from_netcdf(path: Path) -> xr.DataArray | None:
    import h5py

    with h5py.File(path, "r") as file:
        if _MARK not in file.attrs:
            return None
    data = xr.load_dataset(path, engine="h5netcdf", decode_times=times_in_microseconds())
    if "interval_type" in data.attrs:
        data["interval"] = list(map(_FROM_TEXT["time"], data.indexes["interval"]))
    return coerce_panel(data["returns"]).assign_attrs(json.loads(data.attrs.get("attrs", "{}")))


def named_panel(path: Path, variable: str) -> xr.DataArray | None:
    """Read a netCDF array by the names of its dimensions, if it has at least two of a panel's."""
    if path.suffix.lower() != ".nc":
        return None
    with path.open("rb") as file:
        engine = "h5netcdf" if file.read(4) == b"\x89HDF" else "scipy"
    with suppress(OSError, KeyError, ValueError):
        data = xr.load_dataset(path, engine=engine, decode_times=times_in_microseconds())[variable]
        unnamed = [dim for dim in data.dims if dim not in DIMS]
        if data.ndim == 3 and len(unnamed) < 2 and "asset_aux" not in unnamed:
            return data.rename(dict(zip(unnamed, set(DIMS) - set(data.dims), strict=True)))
    return None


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
