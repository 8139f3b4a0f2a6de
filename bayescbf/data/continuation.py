"""How new days follow those already seen."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from bayescbf.data.array import abridge, format_label, require_later
from bayescbf.data.days import Days
from bayescbf.data.validation import validate_new_days
from bayescbf.support.errors import InputError


def take_new(Y: Any, assets: Sequence[Any], definite: bool) -> Days:
    """Validate one matrix or several against the assets of earlier days."""
    return Y if isinstance(Y, Days) else Days.of(validate_new_days(Y, assets, definite))


def following(parts: Sequence[Days], Y: Any, definite: bool) -> Days:
    """Validate later days. Those without labels of their own are counted on from the last."""
    last = parts[-1].time
    new = take_new(Y, parts[0].assets, definite)
    added = new.time
    if added.equals(pd.RangeIndex(len(added))):
        if last.dtype.kind in "iu":
            added = last[-1] + 1 + added
        else:  # No calendar is known, so every label becomes text.
            added = pd.Index([f"{format_label(last[-1])} +{day + 1}" for day in added], object)
    if last.dtype.kind == added.dtype.kind != "O":
        require_later(parts[0].time.append([part.time for part in parts[1:]]), added)
        return new.at(added)
    added = pd.Index(map(format_label, added), object)
    texts = [part.time for part in parts if part.time.dtype.kind == "O"]
    if repeated := [day for day in added if any(day in time for time in texts)]:
        raise InputError(
            f"Each day must occur once, but these are repeated: {abridge(repeated)}. "
            "Remove or rename the copies."
        )
    return new.at(added)
