"""Where a user's data come in."""

from typing import Any

from bayescbf.data.days import Days
from bayescbf.io.reading import accept


def take(Y: Any, definite: bool, copy: bool = True) -> Days:
    """Validate the data. Days that a wrapping model hands on have been through here already."""
    return Y if isinstance(Y, Days) else Days.of(accept(Y, definite), copy)
