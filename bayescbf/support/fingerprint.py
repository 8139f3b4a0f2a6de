"""A digest of settings that is the same in every process, and differs whenever they do."""

import dataclasses
import functools
import types
from collections.abc import Iterable, Iterator, Mapping
from hashlib import sha256
from typing import Any

import numpy as np

_DEEPEST = 12


def _pieces(value: Any, depth: int) -> Iterator[object]:
    """Yield what an object is made of. A repr may abridge it, omit a part or hold an address."""
    yield type(value).__qualname__
    inner: Iterable[object] = ()
    if value is None or isinstance(value, str | bytes | int | float | np.generic | np.dtype):
        yield value
    elif isinstance(value, type | types.ModuleType):
        yield value.__name__
    elif hasattr(value, "owner") and hasattr(value, "dprint"):  # A PyTensor variable.
        if value.owner is not None:
            inner = [str(value.owner.op), *value.owner.inputs]
        elif hasattr(value.type, "dtype"):  # Not a random generator.
            inner = [
                value.get_value() if hasattr(value, "get_value") else getattr(value, "data", None)
            ]
    elif isinstance(value, Mapping):
        inner = list(value.items())
    elif isinstance(value, list | tuple | range):
        inner = value
    elif isinstance(value, set | frozenset):
        inner = sorted(map(fingerprint, value))
    elif hasattr(value, "__array__"):
        array = np.ascontiguousarray(value)
        yield (
            array.shape,
            array.tolist()
            if array.dtype.kind == "O"
            else sha256(array.ravel().view(np.uint8).data).hexdigest(),
        )
    elif isinstance(value, types.FunctionType):
        used = [value.__globals__.get(name) for name in value.__code__.co_names]
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        numbers = [x for x in used if isinstance(x, int | float | str | np.ndarray)]
        inner = [value.__code__, value.__defaults__, value.__kwdefaults__, cells, numbers]
    elif isinstance(value, types.CodeType):
        inner = [value.co_code, value.co_consts, value.co_names]
    elif isinstance(value, functools.partial):
        inner = [value.func, value.args, value.keywords]
    elif dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.name[0] != "_"]
        inner = [(name, getattr(value, name)) for name in names]
    elif getattr(value, "__dict__", None) or " at 0x" in repr(value):
        slots = {name: getattr(value, name, None) for name in getattr(value, "__slots__", ())}
        inner = sorted((slots | getattr(value, "__dict__", {})).items(), key=lambda item: item[0])
    else:
        yield value
    if hasattr(value, "fit") and not type(value).__module__.startswith("bayescbf."):
        methods = vars(type(value)).values()  # A user may have edited the forecaster since.
        inner = [*inner, *(x.__code__ for x in methods if isinstance(x, types.FunctionType))]
    for part in inner if depth < _DEEPEST else ():
        yield from _pieces(part, depth + 1)


def fingerprint(value: object) -> str:
    """Digest arrays, models, priors, functions and containers of them."""
    return sha256(repr(list(_pieces(value, 0))).encode()).hexdigest()[:16]
