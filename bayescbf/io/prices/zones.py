"""Local times as instants: zones that stamps name, and the hour that autumn repeats."""

import re
from functools import cache
from zoneinfo import available_timezones

import numpy as np
import pandas as pd

from bayescbf.support.errors import DataWarning, warn

# Standard time, summer time, and any word for both.
_ABBREVIATIONS = {
    "America/New_York": "EST EDT ET",
    "America/Chicago": "CST CDT CT",
    "America/Denver": "MST MDT MT",
    "America/Los_Angeles": "PST PDT PT",
    "Europe/Berlin": "CET CEST MEZ MESZ",
    "Europe/Athens": "EET EEST",
    "Europe/London": "WET BST WEST",
    "Australia/Sydney": "AEST AEDT",
    "Pacific/Auckland": "NZST NZDT",
    "Asia/Tokyo": "JST KST",
    "Asia/Singapore": "SGT HKT",
    "Europe/Moscow": "MSK",
    "Asia/Kolkata": "IST",
    "Africa/Johannesburg": "SAST",
    "America/Sao_Paulo": "BRT BRST",
}
_ZONES = {word: zone for zone, words in _ABBREVIATIONS.items() for word in words.split()}
_AMBIGUOUS = ("CST", "IST", "BST")


@cache
def _zone(name: str) -> str | None:
    return _ZONES.get(name) or (name if name in available_timezones() else None)


def zone_in(text: str) -> str | None:
    """Find a zone that is beyond doubt, as in the header "Time (UTC)"."""
    if re.search(r"(?i)(?<![a-z])(utc|gmt)(?![a-z]| ?[+-])", text):
        return "UTC"
    words = re.findall(r"[A-Z]\w+/[\w/+-]+|(?<![A-Za-z])[A-Z]{1,3}T\b(?![+-])", text)
    return next(filter(None, (_zone(word) for word in words if word not in _AMBIGUOUS)), None)


def localised(stamps: pd.DatetimeIndex, zone: str, assets: np.ndarray) -> pd.DatetimeIndex:
    """Put times in a zone. In the repeated hour, each asset's second pass is in standard time."""
    first, second = (stamps.tz_localize(zone, np.full(len(stamps), x)) for x in (True, False))
    if not len(at := np.flatnonzero(first != second)):
        return first
    at, later = at[:: 1 if stamps[0] <= stamps[-1] else -1], np.zeros(len(stamps), bool)
    keys = [np.broadcast_to(assets, len(stamps))[at], stamps[at].normalize()]
    for _, own in pd.Series(stamps[at], at).groupby(keys):
        back = own.diff() < pd.Timedelta(0)  # A table that was sorted has each stamp twice instead.
        later[own.index] = (
            back.cummax() if back.any() else own.duplicated() & (own.nunique() * 2 == len(own))
        )
    return first.where(~later, second)


def offsets(
    stamps: pd.DatetimeIndex, marks: np.ndarray, source: str | None, assets: np.ndarray
) -> np.ndarray:
    """Turn each stamp's offset or zone into nanoseconds east of UTC."""
    (codes, distinct), east = pd.factorize(marks), np.zeros(len(marks), np.int64)
    for code, mark in enumerate(distinct):
        if not isinstance(mark, str):
            east[codes == code] = mark
            continue
        zone, own = _zone(mark), stamps[rows := codes == code]
        pair = _ABBREVIATIONS.get(zone or "", "").split()[:2]
        told = mark in pair and len(set(pair) & set(distinct)) == 2
        if zone is None or (mark in _AMBIGUOUS and not told):
            if source is None:
                warn(
                    f"The stamps' time zone {mark!r} is {'ambiguous' if zone else 'unknown'}, and "
                    f"was taken as {zone or 'UTC'}. Name it, as in "
                    "source_timezone='Asia/Shanghai'.",
                    DataWarning,
                )
            zone = source or zone or "UTC"
        if told:
            found = own.tz_localize(zone, np.full(len(own), mark == pair[1]))
        else:
            found = localised(own, zone, np.broadcast_to(assets, len(marks))[rows])
        east[rows] = (own - found.tz_convert(None)).to_numpy("m8[ns]").view(np.int64)
    return east
