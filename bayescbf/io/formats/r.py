"""R's .rds and .rda files. The `rdata` package parses them; nothing in them is evaluated."""

import gzip
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
import pandas as pd

from bayescbf.io.formats.objects import Array, Objects, optional, stack_matrices
from bayescbf.io.limits import Budget, require_depth
from bayescbf.support.errors import DataWarning, warn

if TYPE_CHECKING:
    from rdata.parser import RObject

NO_ZONE = (
    "Its times have no zone, so R shows them in each machine's local time. They were read as UTC, "
    "which may shift hours and dates. For prices give timezone=; or set the zone in R, as with "
    "attr(x, 'tzone') <- 'America/New_York'."
)
_LATIN1 = 4  # The flag of a string in that encoding.


def _resolved(node: "RObject") -> "RObject":
    is_reference = node.info.type.name == "REF"
    return node.referenced_object if is_reference and node.referenced_object else node


def _pairlist(node: "RObject | None") -> dict[str, "RObject"]:
    items = {}
    while node is not None and node.info.type.name == "LIST":
        items[_text(_resolved(node.tag).value) if node.tag else ""] = node.value[0]
        node = node.value[1]
    return items


def _text(node: "RObject") -> str:
    return (node.value or b"").decode("latin-1" if node.info.gp & _LATIN1 else "utf-8", "replace")


def _vector(node: "RObject | None") -> Any:
    """Convert an atomic vector, with its class if that is a date or a factor; else give None."""
    if node is None or node.info.type.name not in ("STR", "INT", "REAL"):
        return None
    if node.info.type.name == "STR":
        return np.array([_text(item) for item in node.value], dtype=str)
    values = np.ma.filled(node.value.astype(float), np.nan)
    attributes = _pairlist(node.attributes)
    classes = _classes(attributes)
    if "factor" in classes:
        return np.append(_vector(attributes["levels"]), "")[np.nan_to_num(values).astype(int) - 1]
    if "Date" in classes:
        return pd.to_datetime(values, unit="D")
    return _stamps(values, attributes) if "POSIXct" in classes else values


def _stamps(seconds: np.ndarray, attributes: dict[str, "RObject"]) -> pd.DatetimeIndex:
    zone = _vector(attributes.get("tzone"))
    stamps = pd.to_datetime(np.round(seconds * 1e6), unit="us", utc=True)
    if zone is None or not zone[0]:
        warn(NO_ZONE, DataWarning)
        return stamps
    return stamps.tz_convert(str(zone[0]))


def _classes(attributes: dict[str, "RObject"]) -> list[str]:
    return list(_vector(attributes["class"])) if "class" in attributes else []


def _array(node: "RObject", attributes: dict[str, "RObject"]) -> Array | None:
    values = _vector(node)
    if values is None:
        return None
    if isinstance(values, pd.DatetimeIndex):
        values = values.tz_localize(None).to_numpy()
    axes = [_vector(attributes.get("names"))]
    if "dim" in attributes:
        values = values.reshape(_vector(attributes["dim"]).astype(int), order="F")
        given = attributes.get("dimnames")
        axes = [_vector(axis) for axis in given.value] if given else [None] * values.ndim
    index = attributes.get("index")
    if index:  # The rows of zoo and xts; xts counts in seconds.
        axes[0] = _vector(index)
        if "xts" in _classes(attributes) and isinstance(axes[0], np.ndarray):
            axes[0] = _stamps(axes[0], attributes | _pairlist(index.attributes))
    return Array(values, axes)


def _gather(name: str, node: "RObject", depth: int) -> Objects:
    require_depth(depth)
    node = _resolved(node)
    attributes = _pairlist(node.attributes)
    if node.info.type.name != "VEC":
        array = _array(node, attributes)
        return {name: array} if array else {}
    names = _vector(attributes.get("names"))
    if "data.frame" in _classes(attributes):
        columns = {i: _vector(column) for i, column in enumerate(node.value)}
        frame = pd.DataFrame(columns).set_axis(list(names), axis=1)
        rows = _vector(attributes.get("row.names"))
        return {name: frame.set_axis(list(rows)) if rows.dtype.kind == "U" else frame}
    keys = range(1, len(node.value) + 1) if names is None else names
    members = [_gather(f"{name}${k}", v, depth + 1) for k, v in zip(keys, node.value, strict=True)]
    objects = {key: value for member in members for key, value in member.items()}
    whole = len(objects) == len(node.value) and stack_matrices(list(objects.values()), names)
    return {name: whole} if whole else objects


def load_r(raw: bytes, budget: Budget) -> Objects:
    """Read a file that has been decompressed already."""
    parser = optional("rdata", "files").parser

    def bounded(
        name: bytes, expand: Callable[["RObject"], object]
    ) -> Callable[["RObject"], object]:
        def construct(state: "RObject") -> object:
            if name.startswith(b"compact"):  # A sequence such as 1:1e10 is stored in a few bytes.
                budget.spend(40 * int(state.value[0]))
            return expand(state)

        return construct

    constructors = {name: bounded(name, f) for name, f in parser.DEFAULT_ALTREP_MAP.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About the file's extension.
        root = parser.parse_data(raw, altrep_constructor_dict=constructors).object
    variables = _pairlist(root) if raw.startswith(b"RD") else {"object": root}
    return {k: v for name, node in variables.items() for k, v in _gather(name, node, 0).items()}


def save_r(frame: pd.DataFrame, file: BinaryIO, suffix: str) -> None:
    """Write a data frame; in an .rda or .RData file it is named Y."""
    rdata = optional("rdata", "files")
    plain = frame.astype({name: object for name in frame if frame[name].dtype.kind == "O"})
    plain = plain.set_axis(pd.Index(list(frame), dtype=object), axis=1)
    plain.index = pd.RangeIndex(1, len(frame) + 1)
    kind, contents = ("rds", plain) if suffix == ".rds" else ("rda", {"Y": plain})
    converted = rdata.conversion.convert_python_to_r_data(contents, file_type=kind)
    file.write(gzip.compress(rdata.unparser.unparse_data(converted, file_type=kind)))
