"""Trades of many sources, regrouped by day through a temporary file."""

from collections.abc import Iterator
from itertools import combinations
from typing import IO, NamedTuple

import numpy as np
import pandas as pd

from bayescbf.data.quotes import DAY
from bayescbf.io.limits import require_shape
from bayescbf.realized.sessions import Session, TradingHours
from bayescbf.realized.trades import Trades, clash

IN_MEMORY = 2**28  # Bytes of trades; more go to a temporary file.
_KINDS = np.int16, np.int64, np.float64  # Of a trade's asset, time and log price.


class _Piece(NamedTuple):
    source: str
    place: int
    size: int
    origin: int


class Spool:
    """Holds one source in memory at a time, and then one day."""

    def __init__(self, trading: TradingHours, file: IO[bytes]) -> None:
        self.trading, self.file = trading, file
        self.assets: dict[str, int] = {}
        self.days: dict[int, list[_Piece]] = {}
        # By day and asset: the time and the log of the first bar's open.
        self.opens: dict[tuple[int, int], tuple[int, float]] = {}

    def codes(self, names: list[str]) -> np.ndarray:
        """Give assets numbers, in the order in which they come."""
        codes = np.array([self.assets.setdefault(name, len(self.assets)) for name in names])
        require_shape(len(self.days), len(self.assets))
        return codes

    def add(self, trades: Trades) -> None:
        """Put a source's trades aside."""
        codes = self.codes(trades.assets)
        for day, origin, chosen in self.trading.by_day(trades):
            self.days.setdefault(day, []).append(
                _Piece(trades.source, self.file.tell(), len(chosen), origin)
            )
            arrays = codes[trades.asset[chosen]], trades.instant[chosen], trades.log_price[chosen]
            if trades.log_open is not None:
                order = np.argsort(arrays[1], kind="stable")
                for at in order[np.unique(arrays[0][order], return_index=True)[1]]:
                    key, own = (
                        (day, int(arrays[0][at])),
                        (arrays[1][at], trades.log_open[chosen[at]]),
                    )
                    self.opens[key] = min(self.opens.get(key, own), own)
            for array, kind in zip(arrays, _KINDS, strict=True):
                self.file.write(array.astype(kind, copy=False).data)

    def _read(self, piece: _Piece) -> list[np.ndarray]:
        self.file.seek(piece.place)
        return [
            np.frombuffer(self.file.read(piece.size * kind().itemsize), kind) for kind in _KINDS
        ]

    def _refuse_clashes(
        self, date: pd.Timestamp, pieces: list[_Piece], parts: list[list[np.ndarray]]
    ) -> None:
        """Let two sources share an asset's day only where they follow or repeat each other."""
        holders: dict[int, list[int]] = {}
        for k, (codes, *_) in enumerate(parts):
            for code in np.flatnonzero(np.bincount(codes)).tolist():
                holders.setdefault(code, []).append(k)
        for code, own in holders.items():
            for pair in combinations(own, 2):
                a, b = (
                    pd.Series(x[2][x[0] == code], x[1][x[0] == code]).groupby(level=0).last()
                    for x in (parts[k] for k in pair)
                )
                both = slice(max(a.index[0], b.index[0]), min(a.index[-1], b.index[-1]))
                if not a.loc[both].equals(b.loc[both]):
                    sources = " and ".join(pieces[k].source for k in pair)
                    raise clash(sources, list(self.assets)[code], date)

    def sessions(self) -> Iterator[Session]:
        """Yield the days in order. Of an asset's trades with one stamp, the last counts."""
        names = list(self.assets)
        for day, pieces in sorted(self.days.items()):
            date, parts = pd.Timestamp(day * DAY), list(map(self._read, pieces))
            if len(parts) > 1:
                self._refuse_clashes(date, pieces, parts)
            asset, times, prices = map(np.concatenate, zip(*parts, strict=True))
            order = np.argsort(asset, kind="stable")
            if ((np.diff(times[order]) < 0) & (np.diff(asset[order]) == 0)).any():
                order = np.lexsort((times, asset))
            asset, times = asset[order], times[order]
            last = np.append((np.diff(asset) != 0) | (np.diff(times) != 0), True)
            counts = np.bincount(asset[last])
            bounds, present = np.append(0, counts[counts > 0].cumsum()), np.flatnonzero(counts)
            yield Session(
                date,
                [names[i] for i in present],
                times[last],
                prices[order[last]],
                bounds,
                pieces[0].origin,
                day * DAY + self.trading.opens - pieces[0].origin,
            )
