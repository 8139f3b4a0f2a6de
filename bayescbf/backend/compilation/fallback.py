"""Doing without the libraries' private parts, when they have changed."""

import os
from collections.abc import Callable

from bayescbf.support.errors import InputError, warn

SWITCH = "BAYESCBF_PUBLIC_ONLY"
failures: list[Exception] = []


def is_public_only() -> bool:
    """Tell whether the user has asked for the public interfaces alone."""
    return os.environ.get(SWITCH, "0") not in ("", "0")


def private[T](fast: Callable[[], T], public: Callable[[], T]) -> T:
    """Take the way that uses private parts; if that fails where the public one works, warn once."""
    if is_public_only():
        return public()
    try:
        return fast()
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A library's insides can change in any way.
        failure = error
    answer = public()
    failures.append(failure)
    if len(failures) == 1:
        warn(
            "A private part of PyTensor, Numba or nutpie did not work as expected "
            f"({type(failure).__name__}: {str(failure)[:200]}), so their public interfaces are "
            "used. The results are the same, but slower. The versions in constraints.txt are "
            f"known to work; {SWITCH}=1 silences this.",
            RuntimeWarning,
        )
    return answer
