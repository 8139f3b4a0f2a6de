"""Positions as they were given, before any prices are known."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from pandas.api.typing import NaTType

from bayescbf.data.types import Label, Labels

UNSAID = "position"  # The kind of an amount that only its size shows to be money or a weight.
SINGLE = "portfolio"  # The name of a portfolio that has none.
_UNNAMED = pd.MultiIndex.from_arrays(
    [[SINGLE], pd.DatetimeIndex([pd.NaT])], names=["portfolio", "date"]
)


def columns_for(portfolios: Collection[Label], dates: Labels | NaTType = pd.NaT) -> pd.MultiIndex:
    """Label amounts by (portfolio, date). Positions that hold on every date have none."""
    if dates is pd.NaT and list(portfolios) == [SINGLE]:
        return _UNNAMED
    dates = pd.DatetimeIndex([dates] * len(portfolios) if dates is pd.NaT else dates)
    return pd.MultiIndex.from_arrays([list(portfolios), dates], names=_UNNAMED.names)


@dataclass(frozen=True, eq=False)
class Holdings:
    """Lines of positions. An empty text is unknown.

    Attributes
    ----------
    lines
        Each one's ``asset``, which is empty for cash; its ``place`` in the source; the ``kind`` of
        its amount, which is ``value``, ``quantity``, ``weight`` or `UNSAID`; whether it
        ``is_worth`` for certain, and so no sensitivity; the ``currency`` in which it is priced; and
        the ``denomination`` of its amount, which by default is the base.
    attributes
        The other columns of text, by line.
    amounts
        By (line, column), with `columns_for`.
    converted
        Any values in the source's own `base`, likewise; NaN where it gives none.
    """

    lines: pd.DataFrame
    attributes: pd.DataFrame
    amounts: pd.DataFrame
    converted: pd.DataFrame | None = None
    base: str = ""

    @classmethod
    def of(cls, names: Iterable[Label], amounts: np.ndarray, columns: pd.Index) -> Self:
        """Take numbers by (name, column), of which nothing else is said."""
        unsaid = {
            "place": "",
            "kind": UNSAID,
            "is_worth": False,
            "currency": "",
            "denomination": "",
        }
        lines = pd.DataFrame({"asset": list(names)} | unsaid, dtype=object)
        return cls(lines, pd.DataFrame(index=lines.index), pd.DataFrame(amounts, columns=columns))

    @classmethod
    def concat(cls, parts: Sequence[Self]) -> Self:
        """Put lines under each other. A column that a part lacks has no position there."""
        if len(parts) == 1:
            return parts[0]

        def stacked(frames: list[pd.DataFrame]) -> pd.DataFrame:
            return pd.concat(frames, ignore_index=True)

        converted = [x.amounts * np.nan if x.converted is None else x.converted for x in parts]
        return cls(
            stacked([part.lines for part in parts]),
            stacked([part.attributes for part in parts]),
            stacked([part.amounts for part in parts]).fillna(0.0),
            stacked(converted) if any(part.converted is not None for part in parts) else None,
            next((part.base for part in parts if part.base), ""),
        )

    def under(self, columns: pd.MultiIndex) -> Self:
        """Label the amounts anew. A single column of them is repeated under each label."""

        def repeated(frame: pd.DataFrame) -> pd.DataFrame:
            values = np.broadcast_to(frame.to_numpy(), (len(frame), len(columns)))
            return pd.DataFrame(values, columns=columns)

        converted = None if self.converted is None else repeated(self.converted)
        return replace(self, amounts=repeated(self.amounts), converted=converted)

    @property
    def portfolios(self) -> pd.Index:
        """Their names."""
        return self.amounts.columns.unique("portfolio")
