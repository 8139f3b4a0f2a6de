"""Finding the tables of positions among a file's titles, notices and other tables."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from bayescbf.io.positions.amounts import is_amount, is_word
from bayescbf.io.positions.headers import AMOUNTS, lists_transactions, mentions, role

_DATED = re.compile(r"(?i)date|time|as.?of:?")


@dataclass(frozen=True, eq=False)
class Block:
    """Rows of cells under one row of headers, with the title above that.

    Attributes
    ----------
    places
        Where each row stands, for messages.
    known
        Marks the cells that name an asset.
    """

    title: str
    headers: list[str]
    cells: np.ndarray
    places: np.ndarray
    known: np.ndarray

    def where(self, rows: np.ndarray) -> "Block":
        """Keep some rows."""
        return Block(
            self.title, self.headers, self.cells[rows], self.places[rows], self.known[rows]
        )

    @property
    def tag(self) -> str:
        """The section's name, if it starts the header and every line."""
        first = self.headers[0]
        return first if first and len(self.cells) and self.cells[0, 0] == first else ""


def _is_header(row: np.ndarray, chosen: Collection[str]) -> bool:
    filled = [cell for cell in row if cell]
    names_amounts = any(cell in chosen or role(cell) in AMOUNTS for cell in filled)
    return len(filled) > 1 and names_amounts and not any(map(is_amount, filled))


def _first_position(cells: np.ndarray, known: np.ndarray) -> int:
    """Above the first asset, a row is a title or a header unless it has a name and a number."""
    column = int(known.sum(axis=0).argmax())
    first = int(known[:, column].argmax())
    while first:
        name = cells[first - 1, column]
        rest = np.delete(cells[first - 1], column)
        if not name or _DATED.fullmatch(name) or all(is_word(x) or not x for x in rest):
            break
        first -= 1
    return first


def _runs_along_a_row(cells: np.ndarray, known: np.ndarray) -> bool:
    if known.sum() == 1:
        row = known.any(axis=1).argmax()
        return not any(map(is_amount, cells[row][~known[row]]))
    return bool(known.sum(axis=1).max() > known.sum(axis=0).max())


def _holds_positions(block: Block, chosen: Collection[str]) -> bool:
    has_names = any(role(x) == "asset" or x in chosen for x in block.headers)
    return bool(len(block.cells) and (has_names or block.known.any()))


def _rank(block: Block) -> tuple[bool, bool]:
    """Positions come before trades, and before a statement's other sections."""
    is_named = not block.tag or mentions(block.tag, "positions?|holdings?")
    return not lists_transactions(block.headers), is_named


def _headed(whole: Block, starts: list[int]) -> list[Block]:
    blocks = []
    is_word_alone = [
        sum(map(bool, row)) == 1 and not any(map(is_amount, row)) for row in whole.cells
    ]
    is_title = ~whole.known.any(axis=1) & is_word_alone
    for start, stop in pairwise([*starts, len(whole.cells)]):
        title = "".join(whole.cells[start - 1]) if start and is_title[start - 1] else ""
        rows = slice(start + 1, stop - int(stop in starts and is_title[stop - 1]))
        parts = whole.cells[rows], whole.places[rows], whole.known[rows]
        block = Block(title, list(whole.cells[start]), *parts)
        blocks.append(block.where(block.cells[:, 0] == block.tag) if block.tag else block)
    return blocks


def find_blocks(
    table: pd.DataFrame, known: np.ndarray, columns: Mapping[str, str], unit: str
) -> tuple[list[Block], list[str]]:
    """Give the blocks that hold positions, and notes on other tables that name assets.

    `unit` is the word for one of the table's rows. Without any block, nothing names an asset.
    """
    cells = table.to_numpy(object)
    places = np.array([f"{unit} {number}" for number in table.index], object)
    chosen = list(columns.values())
    starts = [i for i, row in enumerate(cells) if not known[i].any() and _is_header(row, chosen)]
    blocks = _headed(Block("", [], cells, places, known), starts)
    blocks = [block for block in blocks if _holds_positions(block, chosen)]
    if blocks and known[: starts[0]].sum() < 2:
        best = max(map(_rank, blocks))
        notes = [
            f"The table from {block.places[0]} on holds no positions, and was left out."
            for block in blocks
            if _rank(block) < best and block.known.any() and not block.tag
        ]
        return [block for block in blocks if _rank(block) == best], notes
    if not known.any():
        return [], []
    if _runs_along_a_row(cells, known):
        first = int(known.any(axis=1).argmax())
        cells, known = cells[first:].T, known[first:].T
        places = np.array([f"column {number + 1}" for number in table.columns], object)
    first = _first_position(cells, known)
    headers = list(cells[first - 1]) if first else [""] * cells.shape[1]
    return [Block("", headers, cells[first:], places[first:], known[first:])], []
