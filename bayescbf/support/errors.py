"""The exceptions and warnings that the package raises."""

import difflib
import math
import warnings
from collections.abc import Iterable
from numbers import Integral, Real
from pathlib import Path


class InputError(ValueError):
    """Data, parameters or settings that cannot be used; the message names the remedy."""


class EmptyError(InputError):
    """A file or a table with no data in it."""


class ConvergenceWarning(UserWarning):
    """An optimiser or sampler whose result should not be trusted as it stands."""


class ModelWarning(UserWarning):
    """A model whose parameters break an assumption of the requested calculation."""


class DataWarning(UserWarning):
    """Something that was done to the data, or assumed about them, on the way in."""


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the caller's line, outside this package."""
    warnings.warn(message, category, skip_file_prefixes=(str(Path(__file__).parent.parent),))


def warn_by_kind(notes: Iterable[str]) -> list[str]:
    """Warn of notes on data, and give the warnings. Advice that ends several is given once."""
    facts: dict[str, list[str]] = {}
    for note in dict.fromkeys(notes):
        fact, _, advice = note.rpartition(". ")
        facts.setdefault(advice, []).extend([f"{fact}."] * bool(fact))
    joined = [" ".join([*sentences, advice]) for advice, sentences in facts.items()]
    for note in joined:
        warn(note, DataWarning)
    return joined


def require_choice(what: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not one of the choices, naming the nearest one."""
    choices = list(choices)
    if value in choices:
        return
    nearest = difflib.get_close_matches(str(value).lower(), choices, n=1, cutoff=0.5)
    listed = ", ".join(choices[:150]) + ", ..." * (len(choices) > 150)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"Unknown {what} {value!r}.{hint} Choose from: {listed}.")


def require_count(name: str, value: object, least: int = 1) -> int:
    """Return a whole number that is at least `least`, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def require_positive(name: str, value: object, zero: bool = False) -> None:
    """Refuse anything but a finite number above zero, or from zero up."""
    if not isinstance(value, Real) or not (0 < float(value) < math.inf or (zero and value == 0)):
        raise InputError(f"{name} must be a positive number{' or zero' * zero}, not {value!r}.")


def require_probability(name: str, value: object) -> None:
    """Refuse a probability outside the open unit interval."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie between 0 and 1, such as 0.9, not {value!r}.")
