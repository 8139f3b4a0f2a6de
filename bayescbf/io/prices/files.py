"""Folders and globs of price files, and the assets that their names give."""

import glob
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayescbf.io.dates import MONTH
from bayescbf.io.formats.objects import from_arrow
from bayescbf.support.errors import DataWarning, InputError, warn

_SUFFIXES = (
    r"(?i)(\.(csv|tsv|txt|dat|asc|prn|gz|bz2|xz|zst|zip|parquet|feather|json|jsonl|ndjson|dta|"
    r"xlsx?|rds|rda|rdata))+$"
)
_NOT_DATA = re.compile(
    r"(?i)^[._~]|^(readme|licen[sc]e|thumbs)|\.(md|html?|pdf|png|toml|py|r|nc|lock|tex|checksum|checkpoint)$"
)
_NOISE = re.compile(
    r"(?i)\d+|\d*(m|min|mins|minute|minutes|h|hour|s|sec|d|day)([1-8]|1[025]|[236]0|\d{6,})?|t|dat|"
    r"ascii|data|prices?|bars?|trades?|quotes?|ticks?|ohlcv?|candles?|candlestick|klines?|"
    r"intraday|export|full|adjusted|\d[\d.]+|\(\d+\)|[0-9a-f]{16,}|\d*[qw]\d\d?|"
    rf"((part|chunk|page|year|month|week)\d*)+|\d*{MONTH}\d*"
)
OWN_HEADER = re.compile(r"[,;\t]\"?(?:(.+):\1|asset_aux|as_of)\"?(?:[,;\t\r]|$)")
_DATE = re.compile(r"(19|20)\d\d((0[1-9]|1[012])([0-3]\d)?)?")
_PERIOD = re.compile(r"(\w+=)?((19|20)\d\d([-_]?\d\d){0,2}|\d\d)")


def _is_ours(path: Path) -> bool:
    """Tell a text of matrices, forecasts or risk that this package wrote beside the prices."""
    with suppress(OSError), path.open("rb") as file:
        if path.suffix != ".parquet" and OWN_HEADER.search(
            file.readline(4000).decode(errors="replace")
        ):
            warn(f"{path} holds results, not prices, and was left out.", DataWarning)
            return True
    return False


def _files(source: Any) -> list[Path]:
    path = Path(source).expanduser()
    if path.is_dir():
        found = [
            x for x in path.rglob("*") if not any(map(_NOT_DATA.search, x.parts[len(path.parts) :]))
        ]
        tables = {x.with_suffix(".txt") for x in found if x.suffix == ".csv"}
        found = [x for x in found if x not in tables]  # Such a text is a note on its table.
        if any(x.suffix not in ("", ".json") for x in found):  # So is JSON among other tables.
            found = [x for x in found if x.suffix != ".json"]
    elif not path.exists() and set("*?[") & set(str(path)):
        found = list(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207  It may be absolute.
    else:
        return [path]
    if not (
        found := sorted(
            (x for x in found if x.is_file() and not _is_ours(x)), key=lambda x: x.parts
        )
    ):
        raise InputError(
            f"{source}: There is no file there. Check the name and the working folder."
        )
    return found


def _telling(words: list[str], name: str) -> set[str]:
    """Leave out the words that say only when or how a file was sampled."""
    first = words[0] if words else ""
    code = first.isdigit() and ((first == name and len(name) < 8) or not _DATE.fullmatch(first))
    lead = {first} if code or len(first) == 1 else set()  # A ticker such as 0700 or T.
    return lead | {word for word in words if not _NOISE.fullmatch(word)}


def _shorten(names: set[str]) -> dict[str, list[str]]:
    """Cut the names of one folder's entries down to their assets, split at the underscores."""
    pieces = {name: re.findall(r"([_ ,-]*)([^_ ,-]+)", name) for name in names}
    words = {name: [word for _, word in own] for name, own in pieces.items()}
    kept = {name: _telling(words[name], name) for name in names}
    common = set.intersection(*map(set, words.values()))
    if any(own - common for own in kept.values()):
        # Each entry is an asset. So where DAY or D1 is all that sets one apart, it is a ticker.
        for name, own in kept.items():
            if not own - common:
                own |= {x for i, x in enumerate(words[name]) if x[0].isalpha() or not i} - common
    joined = {
        name: "".join(("-" if gap == "-" else "_") + x for gap, x in own if x in kept[name])
        for name, own in pieces.items()
    }
    return {name: text[1:].split("_") if text else [] for name, text in joined.items()}


def _place(path: Path, resolved: Any) -> tuple[Path, str]:
    """Give the nearest folder that is no period, and the stem unless it is a month or a day."""
    folder, stem = resolved(path.parent), re.sub(_SUFFIXES, "", path.name)
    while _PERIOD.fullmatch(folder.name):
        folder, stem = folder.parent, "" if re.fullmatch(r"\d\d?", stem) else stem
    return folder, stem


def asset_names(paths: Sequence[Path]) -> list[str]:
    """Name each file's asset by what sets its name apart, or else its folder's name."""
    resolved = cache(Path.resolve)
    places, stems = [_place(path, resolved) for path in paths], dict[Path, set[str]]()
    for folder, stem in places:
        stems.setdefault(folder, set()).add(stem)
    by_file = {folder: _shorten(own) for folder, own in stems.items()}
    titles = {folder: folder.name.rpartition("=")[2] for folder in stems}  # As in symbol=AAA.
    by_folder = _shorten(set(titles.values())) if stems else {}
    words = [by_file[x][stem] or by_folder[titles[x]] or ["asset", "0"] for x, stem in places]
    shared = set.intersection(*map(set, words)) if len(set(map(tuple, words))) > 1 else set()
    own = ["_".join(word for word in each if word not in shared) for each in words]
    if all(len(name) > 1 for name in own) or (all(own) and all(x.islower() for x in shared)):
        return own
    return ["_".join(each) for each in words]


def sources(prices: Any) -> Iterator[tuple[Any, str]]:
    """Yield each frame or file, with the name of its asset should it hold only one."""
    if isinstance(prices, Mapping):
        for name, own in prices.items():
            yield from ((source, str(name)) for source, _ in sources(own))
        return
    single = isinstance(prices := from_arrow(prices), str | os.PathLike | pd.DataFrame | pd.Series)
    if not single and (isinstance(prices, np.ndarray) or not hasattr(prices, "__iter__")):
        raise InputError("prices must be a DataFrame or a path, or several of them.")
    paths: list[Path] = []
    for source in [prices] if single else map(from_arrow, prices):
        if isinstance(source, str | os.PathLike):
            paths += _files(source)
        elif isinstance(source, pd.DataFrame | pd.Series):
            yield pd.DataFrame(source), ""
        else:
            raise InputError(f"prices must be DataFrames or paths, not {type(source).__name__}.")
    yield from zip(paths, asset_names(paths), strict=True)
