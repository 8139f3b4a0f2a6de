"""Reading a file's or a frame's positions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayescbf.data.array import abridge, is_unnamed, positions
from bayescbf.data.types import Label
from bayescbf.io.positions.amounts import (
    decimal_mark,
    is_amount,
    is_word,
    required_numbers,
)
from bayescbf.io.positions.blocks import find_blocks
from bayescbf.io.positions.holdings import SINGLE, Holdings, columns_for
from bayescbf.io.positions.lines import Lines
from bayescbf.io.positions.roles import Roles
from bayescbf.support.errors import DataWarning, InputError, warn


def _by_position(cells: np.ndarray, assets: Sequence[Label], decimal: str | None) -> Holdings:
    def counts(line: np.ndarray) -> bool:
        return all(x.isdigit() for x in line) and is_unnamed(map(int, line))

    for table in (cells, cells.T):
        lines = [line[-len(assets) :] for line in table if len(line) - len(assets) in (0, 1)]
        labelled = all(is_word(x) or x in ("", "0") for x in table[:, : -len(assets)].flat)
        if lines and labelled and all(map(counts, lines[:-1])):
            mark = decimal_mark(lines[-1], decimal)
            values = required_numbers(lines[-1], list(map(str, assets)), mark)
            return Holdings.of(assets, values[:, None], columns_for([SINGLE]))
    words = [x for x in cells.flat if x and not is_amount(x)]
    raise InputError(
        f"It names none of the assets, {abridge(list(map(str, assets)))}, and is no row or column "
        f"of {len(assets)} numbers" + f": it holds {abridge(words)}" * bool(words) + "."
    )


def read_holdings(
    table: pd.DataFrame,
    columns: Mapping[str, str],
    decimal: str | None,
    delimiter: str,
    unit: str,
    assets: Sequence[Label],
) -> Holdings:
    """Read the cells of `cells_of`, in which these assets may be named."""
    cells = table.to_numpy(object)
    distinct, at = np.unique(cells.astype(str), return_inverse=True)
    known = (positions(distinct, assets, "the assets") >= 0)[at].reshape(cells.shape)
    blocks, notes = find_blocks(table, known, columns, unit) if 1 not in cells.shape else ([], [])
    if not blocks and cells.shape == (1, 2) and known[0, 0] and len(assets) != 2:
        blocks, notes = find_blocks(table, known, columns, unit)
    if not blocks:
        return _by_position(cells, assets, decimal)
    roles = [Roles(block, columns, notes) for block in blocks]
    numeric = [cell for x in roles for cell in x.block.cells[:, x.numeric].flat]
    chosen = [cell for x in roles for cell in x.block.cells[:, x.amounts[1]].flat]
    try:
        mark = decimal_mark(chosen, decimal, delimiter.strip(","))
    except InputError:  # The prices may show it.
        mark = decimal_mark(numeric, decimal, delimiter)
    tables = [Lines(x.block, x, mark) for x in roles]
    parts = [(x.block.title, x.holdings()) for x in tables if x.is_position.any()]
    if not parts:
        raise InputError("It has headers, but no position. Check that it was saved whole.")
    if len(parts) > 1 and all(title for title, _ in parts):
        parts = [
            (x, replace(part, attributes=part.attributes.assign(account=x))) for x, part in parts
        ]
    for note in dict.fromkeys(notes):
        warn(note, DataWarning)
    return Holdings.concat([part for _, part in parts])
