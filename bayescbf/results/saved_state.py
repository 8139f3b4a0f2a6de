"""A filter's state as a group of a saved result, so that opening it need not run the filter.

The state is trusted only if the code, the parameters, the days and its own bytes are as they were.
Otherwise it is found again from the days.
"""

import json
import zlib
from dataclasses import fields, is_dataclass
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayescbf.core.filter import History, State
from bayescbf.support.fingerprint import fingerprint

GROUP = "filter_state"
_ALIGNMENT = 8


@cache
def _code_digest() -> str:
    sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
    return sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def _checksum(values: np.ndarray | None) -> int | None:
    return None if values is None else zlib.crc32(np.ascontiguousarray(values).data)


def _key(history: History, layout: str, contents: np.ndarray) -> str:
    days = history.days
    arrays = days.values, days.returns, days.ranges, days.observed, days.dates, contents
    labels = list(map(str, days.assets)), len(history.parts[0]), days.scale, layout
    provenance = days.provenance
    rules = provenance.calendar, sorted(provenance.seven_day.items()), provenance.differences
    checksums = list(map(_checksum, arrays))
    return fingerprint([_code_digest(), history.filter.state_key, checksums, labels, rules])


class _Writer:
    """Describes a state in JSON's types, and gathers its arrays' bytes. Each is stored once."""

    def __init__(self, history: History) -> None:
        self.filter = history.filter
        self.pieces: list[np.ndarray] = []
        self.size = 0
        self._seen: list[tuple[np.ndarray, dict[str, Any]]] = []

    def _array(self, values: np.ndarray) -> dict[str, Any]:
        is_square = values.ndim == 2 and len(values) == values.shape[1]
        for earlier, layout in self._seen if is_square else ():
            if earlier is values:
                return layout
        layout = {"array": [self.size, values.dtype.str, values.shape]}
        raw = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
        self.pieces += [raw, np.zeros(-len(raw) % _ALIGNMENT, np.uint8)]
        self.size += len(raw) + -len(raw) % _ALIGNMENT
        self._seen += [(values, layout)] * is_square
        return layout

    def describe(self, value: Any) -> Any:
        kind = type(value)
        if isinstance(value, np.ndarray):
            return self._array(value)
        if kind in self.filter.state_types:
            names = [x.name for x in fields(value)] if is_dataclass(value) else value._fields
            parts = {name: self.describe(getattr(value, name)) for name in names}
            return {"type": kind.__name__, "fields": parts}
        if kind is tuple:
            return list(map(self.describe, value))
        if isinstance(value, np.generic):
            return {"scalar": self._array(np.asarray(value))}
        if value is None or isinstance(value, str | int | float):
            return value
        return {"start": next(k for k, x in vars(self.filter.start).items() if x is value)}


def state_groups(history: History) -> dict[str, xr.Dataset]:
    """Give the group, if the filter has a state that is worth saving."""
    if not history.filter.state_types:
        return {}
    writer = _Writer(history)
    variances = history.filter.plain_variances(history.before, history.days)
    layout = json.dumps(writer.describe((history.state, variances)))
    contents = np.concatenate(writer.pieces)
    attrs = {"key": _key(history, layout, contents)}
    arrays = {"contents": ("byte", contents)}
    arrays["layout"] = "character", np.frombuffer(layout.encode(), np.uint8)
    return {GROUP: xr.Dataset(arrays, attrs=attrs)}


def saved_state(history: History, group: xr.Dataset | None) -> State:
    """Undo `state_groups`; None if there is no state, or it is not that of this history."""
    if group is None or {"contents", "layout"} - set(group):
        return None
    contents = group["contents"].to_numpy()
    layout = group["layout"].to_numpy().tobytes().decode(errors="replace")
    if group.attrs.get("key") != _key(history, layout, contents):
        return None
    types = {kind.__name__: kind for kind in history.filter.state_types}

    @cache
    def array(offset: int, dtype: str, *shape: int) -> np.ndarray:
        """Give one object for what was one, or the next save would store it twice."""
        return np.frombuffer(contents, dtype, int(np.prod(shape)), offset).reshape(shape)

    def build(described: Any) -> Any:
        if isinstance(described, list):
            return tuple(map(build, described))
        if not isinstance(described, dict):
            return described
        if "array" in described:
            offset, dtype, shape = described["array"]
            return array(offset, dtype, *shape)
        if "scalar" in described:
            return build(described["scalar"])[()]
        if "start" in described:
            return vars(history.filter.start)[described["start"]]
        return types[described["type"]](**{k: build(x) for k, x in described["fields"].items()})

    state, variances = build(json.loads(layout))
    history.filter.resume(state, history.days, variances)
    return state
