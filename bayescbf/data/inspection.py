"""A description of a data set: what it holds, and what is wrong with it."""

from calendar import day_abbr
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import abridge, assets_in, coerce, format_label
from bayescbf.data.observations import is_panel
from bayescbf.data.panel import RANGE, Panel, coerce_panel, kind_of
from bayescbf.data.periods import is_dated
from bayescbf.data.presence import Presence
from bayescbf.data.provenance import Provenance
from bayescbf.data.types import TableLike
from bayescbf.data.validation import explain_fault, find_bad_days

_LISTED = 20


class Description(NamedTuple):
    """Facts, lines that explain the last one, and tables; and all as a record for scripts."""

    facts: dict[str, str]
    details: list[str]
    tables: list[pd.DataFrame]
    record: dict[str, object]


def describe(Y: xr.DataArray) -> Description:
    """Give the `facts`, with a panel's `presence` or the `bad_days` of matrices."""
    described = facts(Y)
    if is_panel(Y):
        table = presence(Y)
        return Description(described, [], [table], {**described, "presence": table})
    bad, faults = bad_days(Y, _LISTED)
    details = [f"{day}: {fault}" for day, fault in faults["fault"].items()]
    if len(bad) > _LISTED:
        details.append(f"and {len(bad) - _LISTED} more")
    time = Y.indexes["time"]
    record = {name: value for name, value in Y.attrs.items() if name != "provenance"}
    record |= {"assets": Y.indexes["asset"], "days": len(time), "first": time[0], "last": time[-1]}
    record |= {"scale": described.get("Scale"), "bad_days": list(time[bad]), "faults": faults}
    return Description(described | {"Bad days": str(len(bad) or "none")}, details, [], record)


def describe_calendar(panel: xr.DataArray) -> str:
    """Say by what rule a panel's days were chosen, and on which weekdays they fall."""
    provenance = Provenance.of(panel)
    time = pd.DatetimeIndex(panel.indexes["time"])
    counts = np.bincount(time.day_of_week, minlength=7)
    weekdays = [f"{name} {count}" for name, count in zip(day_abbr, counts, strict=True) if count]
    text = f"{provenance.calendar} ({', '.join(weekdays)})"
    if provenance.pending is None or not provenance.ends_at(time[-1]):
        return text
    return (
        f"{text}; prices up to {format_label(provenance.pending.dates[-1])} wait for the next day"
    )


def coerce_either(data: TableLike) -> xr.DataArray:
    """Label matrices or a panel in the standard way."""
    return coerce_panel(data) if is_panel(data) else coerce(data)


def describe_layout(Y: xr.DataArray) -> str:
    """Say how data that were just read were laid out."""
    if is_panel(Y):
        return f"as a panel of {Y.shape[1]} interval(s) a day"
    return f"laid out {Y.attrs['layout']}"


def facts(Y: xr.DataArray) -> dict[str, str]:
    """Describe how the data were read, and their assets, days and scale."""
    time = Y.indexes["time"]
    variances = kind_of(Y).of(Y, copy=False).variances
    described = {
        key.capitalize(): str(Y.attrs[key])
        for key in ("format", "variable", "layout")
        if key in Y.attrs
    }
    written = f" (from {Y.attrs['dates']})" if Y.attrs.get("dates", "dates") != "dates" else ""
    described["Assets"] = f"{Y.shape[2]}: {abridge(list(map(str, assets_in(Y))), 12)}"
    described["Days"] = f"{len(time)}: {format_label(time[0])} to {format_label(time[-1])}{written}"
    if is_panel(Y):
        counts = np.isfinite(variances).sum(axis=1)
        described["Panel"] = f"{Y.shape[1]} interval(s) a day" + ", with ranges" * (
            RANGE in Y.coords
        )
        if is_dated(time):
            described["Calendar"] = describe_calendar(Y)
        described["Present"] = (
            f"{counts.min()} to {counts.max()} a day, and {counts[-1]} on the last"
        )
    usable = variances[np.isfinite(variances)]
    if len(usable):
        low, middle, high = np.quantile(usable, [0, 0.5, 1])
        described["Scale"] = f"median variance {middle:.3g}, from {low:.3g} to {high:.3g}"
    return described


def bad_days(Y: xr.DataArray, most: int) -> tuple[np.ndarray, pd.DataFrame]:
    """Find the positions of the unusable days, and explain the first few."""
    values = Y.to_numpy()
    bad = np.zeros(0, int) if is_panel(Y) else find_bad_days(values)
    days = [format_label(day) for day in Y.indexes["time"][bad[:most]]]
    faults = [explain_fault(values[day], assets_in(Y))[0] for day in bad[:most]]
    return bad, pd.DataFrame({"fault": faults}, pd.Index(days, name="day"))


def presence(panel: xr.DataArray) -> pd.DataFrame:
    """Give each asset's first and last day, its days present and absent, and its status."""
    present = panel.notnull().any("interval").to_numpy()
    time = panel.indexes["time"]
    first = present.argmax(axis=0)
    last = len(time) - 1 - present[::-1].argmax(axis=0)
    days = present.sum(axis=0)
    ends = {
        name: [
            format_label(day) if count else "never"
            for day, count in zip(time[at], days, strict=True)
        ]
        for name, at in (("first", first), ("last", last))
    }
    counts = {"present": days, "absent": (last - first + 1 - days) * (days > 0)}
    known = Presence().after(Panel.of(panel, copy=False))
    status = np.full(len(days), "gone", object)
    status[known.active] = known.status
    return pd.DataFrame(ends | counts | {"status": status}, panel.indexes["asset"])
