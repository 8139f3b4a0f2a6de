"""Folders and globs of price files, and the assets that their names give."""

import glob
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayescbf.support.errors import InputError

_SUFFIXES = (
    r"(?i)(\.(csv|tsv|txt|dat|asc|prn|gz|bz2|xz|zip|parquet|feather|dta|xlsx?|rds|rda|rdata))+$"
)
_NOT_DATA = re.compile(
    r"(?i)^[._~]|^(readme|licen[sc]e|thumbs)|\.(md|html?|pdf|png|json|toml|py|r|checksum)$"
)
_NOISE = re.compile(
    r"(?i)\d+|\d*(m|min|mins|minute|minutes|h|hour|s|sec|d|day)\d*|t|dat|ascii|data|prices?|bars?|"
    r"trades?|quotes?|ticks?|ohlcv?|candles?|candlestick|klines?|intraday|export|full|adjusted|\d[\d.]+"
)
_DATE = re.compile(r"(19|20)\d\d((0[1-9]|1[012])([0-3]\d)?)?")


def _files(source: Any) -> list[Path]:
    path = Path(source).expanduser()
    if path.is_dir():
        found = [
            x for x in path.rglob("*") if not any(map(_NOT_DATA.search, x.relative_to(path).parts))
        ]
    elif not path.exists() and set("*?[") & set(str(path)):
        found = list(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207  It may be absolute.
    else:
        return [path]
    if not (found := sorted(x for x in found if x.is_file())):
        raise InputError(
            f"{source}: There is no file there. Check the name and the working folder."
        )
    return found


def _words(path: Path) -> list[str]:
    """Split a name at its underscores, less what only says when or how it was sampled."""
    for name in (re.sub(_SUFFIXES, "", path.name), *(x.name for x in path.resolve().parents[:1])):
        pieces = re.findall(r"([_ ,-]*)([^_ ,-]+)", name)
        code = (
            bool(pieces)
            and pieces[0][1].isdigit()
            and ((len(pieces) == 1 and len(name) < 8) or not _DATE.fullmatch(pieces[0][1]))
        )
        letter = bool(pieces) and len(pieces[0][1]) == 1  # A ticker such as T or M.
        kept = [
            x
            for i, x in enumerate(pieces)
            if not _NOISE.fullmatch(x[1]) or (not i and (code or letter))
        ]
        if kept:
            return "".join(("-" if gap == "-" else "_") + word for gap, word in kept)[1:].split("_")
    return ["asset", "0"]


def asset_names(paths: Sequence[Path]) -> list[str]:
    """Name each file's asset by what sets its name apart from the others'."""
    words = [_words(path) for path in paths]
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
    single = isinstance(prices, str | os.PathLike | pd.DataFrame | pd.Series)
    if not single and (isinstance(prices, np.ndarray) or not hasattr(prices, "__iter__")):
        raise InputError("prices must be a DataFrame or a path, or several of them.")
    paths: list[Path] = []
    for source in [prices] if single else prices:
        if isinstance(source, str | os.PathLike):
            paths += _files(source)
        elif isinstance(source, pd.DataFrame | pd.Series):
            yield pd.DataFrame(source), ""
        else:
            raise InputError(f"prices must be DataFrames or paths, not {type(source).__name__}.")
    yield from zip(paths, asset_names(paths), strict=True)
