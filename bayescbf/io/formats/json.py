"""Tables in JSON, as vendors' services and pandas write them."""

import json
from typing import Any

import pandas as pd

from bayescbf.io.formats.objects import Objects
from bayescbf.support.errors import InputError


def _is_flat(value: Any) -> bool:
    inner = (
        value.values() if isinstance(value, dict) else value if isinstance(value, list) else [[]]
    )
    return bool(value) and not any(isinstance(x, dict | list) for x in inner)


def _table(value: Any) -> pd.DataFrame | None:
    """Find the largest table, with any lists of its length beside it.

    Tables under several keys, such as symbols, are put end to end.
    """
    if not (isinstance(value, dict | list) and value):
        return None
    if _is_flat(value):
        return pd.DataFrame({0: value}) if isinstance(value, list) else None
    if isinstance(value, list):
        nested = all(isinstance(own, dict) for own in value)  # As in {"mid": {"c": 1.1}}.
        rows = pd.json_normalize(value, sep="_").to_dict("records") if nested else value
        return pd.DataFrame(rows) if all(map(_is_flat, rows)) else _table(dict(enumerate(value)))
    if {"columns", "data"} <= set(value):
        return pd.DataFrame(value["data"], value.get("index"), value["columns"])
    inner = {key: table for key, own in value.items() if (table := _table(own)) is not None}
    if not inner:
        table = pd.DataFrame({key: own for key, own in value.items() if _is_flat(own)})
        by_day = str(next(iter(table), ""))[:4].isdigit() and table.shape[1] > len(table)
        return None if table.shape[1] < 2 else table.T if by_day else table
    inner = {k: x.set_axis([k], axis=1) if _is_flat(value[k]) else x for k, x in inner.items()}
    if len(inner) > 1 and len({tuple(table) for table in inner.values()}) == 1:
        return pd.concat(inner, names=["symbol", None]).reset_index(0)
    largest = max(inner.values(), key=len)
    return pd.concat([own for own in inner.values() if own.index.equals(largest.index)], axis=1)


def load_json(raw: bytes) -> Objects:
    """Read a document, or a record on each line."""
    try:
        value = json.loads(raw)
    except json.JSONDecodeError:
        value = [json.loads(line) for line in raw.splitlines() if line.strip()]
    if (table := _table(value)) is None:
        raise InputError(
            "It is JSON that holds no table. Save a list of records, one for each bar."
        )
    return {"table": table}
