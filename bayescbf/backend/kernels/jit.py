"""How the kernels are compiled and cached."""

from __future__ import annotations

from collections.abc import Callable
from hashlib import sha256
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numba
from numba.core import event

from bayescbf.backend.compilation.fallback import is_public_only
from bayescbf.support.progress import note_compiling

if TYPE_CHECKING:
    from numba.core.ccallback import CFunc
    from numba.core.typing import Signature


def digest(*patterns: str) -> str:
    """Hash the source files of this folder that match the patterns."""
    paths = sorted(path for pattern in patterns for path in Path(__file__).parent.glob(pattern))
    return sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:12]


_SOURCE_DIGEST = digest("**/*.py", "../compilation/interpreter.py", "../compilation/callback.py")

# Nothing here lets the compiler assume that a number is finite, so NaN and inf propagate.
_OPTIONS: dict[str, object] = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
    "nogil": True,
}


def private_options(**options: bool) -> dict[str, bool]:
    """Keep those of Numba's undocumented options that it still has. Each only saves time."""
    if is_public_only():
        return {}
    try:
        known = import_module("numba.core.cpu").CPUTargetOptions
    except (ImportError, AttributeError):
        return {}
    return {name: value for name, value in options.items() if hasattr(known, name)}


_OPTIONS |= private_options(no_cfunc_wrapper=True)


class _CompileListener(event.Listener):
    """Numba tells it of each function that the cache lacks."""

    def on_start(self, _: event.Event) -> None:
        note_compiling()

    def on_end(self, _: event.Event) -> None:
        pass


event.register("numba:compile", _CompileListener())


def kernel[F: Callable[..., object]](function: F, **changes: bool) -> F:
    """Compile a function that Python calls, and cache it on disk."""
    # Numba notices a change to the function's own file only. With the digest in the cache
    # file's name, it also notices a change to a helper.
    function.__qualname__ += f"_{_SOURCE_DIGEST}"
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS | changes)(function))
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return cast(F, numba.njit(**_OPTIONS | changes)(function))


def brief[F: Callable[..., object]](function: F) -> F:
    """Compile a `kernel` that keeps the GIL, which would take longer to hand over than the work."""
    return kernel(function, nogil=False)


def lean[F: Callable[..., object]](function: F) -> F:
    """Compile a `kernel` that makes no array. It counts no references, and compiles much sooner."""
    return kernel(function, **private_options(_nrt=False))


def c_function(signature: Signature, function: Callable[..., object]) -> CFunc:
    """Compile a function that C calls, and cache it like a `kernel`."""
    function.__qualname__ = f"{function.__name__}_{_SOURCE_DIGEST}"
    options = {name: _OPTIONS[name] for name in ("error_model", "fastmath")}
    try:
        return numba.cfunc(signature, cache=True, **options)(function)
    except RuntimeError:
        return numba.cfunc(signature, **options)(function)


def helper[F: Callable[..., object]](function: F, **changes: bool) -> F:
    """Compile a function that only other kernels call."""
    options = _OPTIONS | private_options(
        **{"no_cpython_wrapper": True, "forceinline": True} | changes
    )
    return cast(F, numba.njit(**options)(function))


def borrower[F: Callable[..., object]](function: F) -> F:
    """Compile a `helper` that neither makes nor returns an array, so it counts no references."""
    return helper(function, _nrt=False)


def routine[F: Callable[..., object]](function: F) -> F:
    """Compile a `borrower` that is too large to copy into each of its callers."""
    return helper(function, _nrt=False, forceinline=False)
