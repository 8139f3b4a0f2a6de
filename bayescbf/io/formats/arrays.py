"""NumPy, Parquet, Feather, Stata, netCDF, HDF5 and JSON files."""

import io
import json
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.io.formats.matlab import load_hdf5_mat
from bayescbf.io.formats.objects import Array, Objects
from bayescbf.io.limits import Budget
from bayescbf.support.errors import InputError
from bayescbf.support.files import times_in_microseconds


def _is_flat(value: object) -> bool:
    inner = (
        value.values() if isinstance(value, dict) else value if isinstance(value, list) else [[]]
    )
    return bool(value) and not any(isinstance(x, dict | list) for x in inner)


def _table(value: object) -> pd.DataFrame | None:
    """Find the largest table, with any lists of its length beside it.

    Tables under several keys, such as symbols, are put end to end.
    """
    if not (isinstance(value, dict | list) and value):
        return None
    if _is_flat(value):
        return pd.DataFrame({0: value}) if isinstance(value, list) else None
    if isinstance(value, list):
        nested = all(isinstance(item, dict) for item in value)  # As in {"mid": {"c": 1.1}}.
        rows = pd.json_normalize(value, sep="_").to_dict("records") if nested else value
        return pd.DataFrame(rows) if all(map(_is_flat, rows)) else _table(dict(enumerate(value)))
    if {"columns", "data"} <= set(value):
        return pd.DataFrame(value["data"], value.get("index"), value["columns"])
    tables = {key: _table(item) for key, item in value.items()}
    inner = {key: table for key, table in tables.items() if table is not None}
    if not inner:
        table = pd.DataFrame({key: item for key, item in value.items() if _is_flat(item)})
        by_day = str(next(iter(table), ""))[:4].isdigit() and table.shape[1] > len(table)
        return None if table.shape[1] < 2 else table.T if by_day else table
    inner = {k: x.set_axis([k], axis=1) if _is_flat(value[k]) else x for k, x in inner.items()}
    if len(inner) > 1 and len({tuple(table) for table in inner.values()}) == 1:
        return pd.concat(inner, names=["symbol", None]).reset_index(0)
    largest = max(inner.values(), key=len)
    return pd.concat([part for part in inner.values() if part.index.equals(largest.index)], axis=1)


def load_json(raw: bytes) -> Objects:
    """Read a document, or a record on each line."""
    try:
        value = json.loads(raw)
    except json.JSONDecodeError:
        value = [json.loads(line) for line in raw.splitlines() if line.strip()]
    table = _table(value)
    if table is None:
        raise InputError(
            "It is JSON that holds no table. Save a list of records, one for each bar."
        )
    return {"table": table}


def load_npy(raw: bytes, budget: Budget) -> Objects:
    """Read one array. Nothing is ever unpickled."""
    stream = io.BytesIO(raw)
    npy = np.lib.format
    first_version = npy.read_magic(stream) == (1, 0)
    shape, fortran, dtype = (
        npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    )(stream)
    if dtype.hasobject:
        raise InputError(
            "It holds pickled Python objects, which are never loaded. Save an array of numbers: "
            "np.save(path, np.asarray(Y, dtype=float))."
        )
    values = np.frombuffer(raw, dtype, prod(shape), stream.tell())
    return {"array": Array.plain(values.reshape(shape, order="F" if fortran else "C"))}


def load_parquet(raw: bytes, budget: Budget) -> Objects:
    """Read a table."""
    import pyarrow.parquet as pq

    file = pq.ParquetFile(io.BytesIO(raw), page_checksum_verification=True)
    about = file.metadata
    budget.require(8 * about.num_rows * about.num_columns)
    budget.require(sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups)))
    return {"table": file.read().to_pandas()}


def load_feather(raw: bytes, budget: Budget) -> Objects:
    """Read a table, a batch at a time so that it cannot expand without limit."""
    import pyarrow as pa
    import pyarrow.feather

    if raw.startswith(b"FEA1"):  # The first version is never compressed.
        return {"table": pyarrow.feather.read_feather(io.BytesIO(raw))}
    file = pa.ipc.open_file(raw)
    batches = []
    for i in range(file.num_record_batches):
        batches.append(file.get_batch(i))
        budget.spend(batches[-1].nbytes)
    table = pa.Table.from_batches(batches, file.schema)
    table.validate(full=True)
    return {"table": table.to_pandas()}


def load_stata(raw: bytes, budget: Budget) -> Objects:
    """Read a table, with its dates converted."""
    return {"table": pd.read_stata(io.BytesIO(raw))}


def from_data_array(array: xr.DataArray) -> Array:
    """Take the values and labels; an axis named time, or holding dates, goes first."""
    dated = [dim for dim in array.dims if dim == "time" or array[dim].dtype.kind == "M"]
    array = array.transpose(*dated[:1], ...)
    axes = [array.indexes.get(dim) for dim in array.dims]
    sides = [pd.Index([] if axis is None else axis) for axis in axes[1:]]
    if len(sides) == 2 and len(sides[0]) and sides[0].sort_values().equals(sides[1].sort_values()):
        array = array.isel({array.dims[2]: sides[1].argsort()[sides[0].argsort().argsort()]})
    return Array(array.to_numpy(), axes)


def from_dataset(dataset: xr.Dataset) -> Objects:
    """Take each variable, and any marks of filled days."""
    names = [*dataset.data_vars, *(["filled"] if "filled" in dataset.coords else [])]
    return {str(name): from_data_array(dataset[name]) for name in names}


def _load_dataset(stream: io.BytesIO, budget: Budget, **options: Any) -> Objects:
    options |= {"decode_times": times_in_microseconds()}
    with xr.open_dataset(stream, create_default_indexes=False, **options) as lazy:
        budget.spend(sum(8 * variable.size for variable in lazy.variables.values()))
        dataset = xr.Dataset(lazy.load().data_vars, {k: v.variable for k, v in lazy.coords.items()})
    return from_dataset(dataset)


def load_netcdf3(raw: bytes, budget: Budget) -> Objects:
    """Read a classic netCDF file."""
    return _load_dataset(io.BytesIO(raw), budget, engine="scipy")


def load_hdf5(raw: bytes, budget: Budget) -> Objects:
    """Read a netCDF-4 file, a MATLAB file of version 7.3, or plain arrays."""
    import h5py

    with h5py.File(io.BytesIO(raw), "r") as file:
        links: dict[str, object] = {}
        file.visititems_links(links.__setitem__)
        for name, link in links.items():
            node = file[name] if isinstance(link, h5py.HardLink) else None
            if node is None or getattr(node, "external", None) or getattr(node, "is_virtual", 0):
                raise InputError(f"Its member {name} points to other files. Save the data itself.")
            budget.require(8 * getattr(node, "size", 0))
        if raw.startswith(b"MATLAB") or any("MATLAB_class" in file[key].attrs for key in file):
            return load_hdf5_mat(file, budget)
        group = "observed_data" if "bayescbf_format" in file.attrs else None
        nodes = {name: file[name] for name in links if isinstance(file[name], h5py.Dataset)}
        if not (group or "_NCProperties" in file.attrs or any(x.is_scale for x in nodes.values())):
            budget.spend(sum(8 * node.size for node in nodes.values()))
            return {
                name: Array.plain(x.asstr()[()].astype(str) if x.dtype.kind in "OS" else x[()])
                for name, x in nodes.items()
                if x.ndim
            }
    return _load_dataset(io.BytesIO(raw), budget, engine="h5netcdf", phony_dims="sort", group=group)
