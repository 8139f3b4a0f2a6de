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
    """Find the largest table. Tables under several keys, such as symbols, are put end to end."""
    if not (isinstance(value, dict | list) and value) or _is_flat(value):
        return None
    if isinstance(value, list):
        return pd.DataFrame(value) if all(map(_is_flat, value)) else _table(dict(enumerate(value)))
    if {"columns", "data"} <= set(value):
        return pd.DataFrame(value["data"], value.get("index"), value["columns"])
    flat = {key: own for key, own in value.items() if _is_flat(own)}
    inner = {key: table for key, own in value.items() if (table := _table(own)) is not None}
    if len(inner) > 1 and len({tuple(table) for table in inner.values()}) == 1:
        return pd.concat(inner, names=["symbol", None]).reset_index(0)
    if inner or len(flat) < 2:
        return max(inner.values(), key=len, default=None)
    table = pd.DataFrame(flat)
    return table.T if str(next(iter(flat)))[:4].isdigit() and len(flat) > len(table) else table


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
