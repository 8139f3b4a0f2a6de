"""A summary that prints as text and shows as HTML."""

import html
import textwrap
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
import pandas as pd

from bayescbf.data.array import format_label
from bayescbf.data.observations import Observations
from bayescbf.support.progress import printable

_WIDTH = 78


def describe_sample(days: Observations) -> dict[str, str]:
    """Give the facts about the data that every summary holds."""
    time = days.time
    filled = (
        {} if days.observed.all() else {"Filled days, not counted": str((~days.observed).sum())}
    )
    return {
        "Assets": str(days.n),
        "No. Observations": str(days.observed.sum()),
        "Sample": f"{format_label(time[0])} to {format_label(time[-1])}",
    } | filled


def format_number(value: float) -> str:
    """Write a number with about four significant digits or more."""
    if np.isnan(value):
        return "see note"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.3e}"


@dataclass(frozen=True, eq=False)
class Summary:
    """Facts, tables and notes about a result. `tables` holds the numbers, unrounded."""

    title: str
    facts: dict[str, str]
    tables: dict[str, pd.DataFrame]
    notes: list[str]

    def __repr__(self) -> str:
        blocks = {
            name: table.rename_axis(None).to_string(
                float_format=format_number, na_rep="see note", col_space=9
            )
            for name, table in self.tables.items()
        }
        width = max([_WIDTH, *(len(block.split("\n")[0]) for block in blocks.values())])
        half = (width - 4) // 2
        items = list(self.facts.items())
        cells = [f"{name}: {value:>{half - len(name) - 2}}" for name, value in items]
        middle = (len(cells) + 1) // 2
        lines = [self.title.center(width).rstrip(), "=" * width]
        pairs = zip_longest(cells[:middle], cells[middle:], fillvalue="")
        lines += [f"{left}    {right}".rstrip() for left, right in pairs]
        for name, block in blocks.items():
            header, *rows = block.split("\n")
            lines += ["", name.center(width).rstrip(), "=" * width, header, "-" * width, *rows]
        lines.append("=" * width)
        lines += [
            textwrap.fill(f"Note: {note}", width, subsequent_indent="  ") for note in self.notes
        ]
        return printable("\n".join(lines))

    def _repr_html_(self) -> str:
        facts = pd.Series(self.facts).to_frame().to_html(header=False)
        parts = [f"<h4>{html.escape(self.title)}</h4>", facts]
        for name, table in self.tables.items():
            parts += [f"<h5>{html.escape(name)}</h5>"]
            parts += [table.to_html(float_format=format_number, na_rep="see note")]
        return "\n".join(parts + [f"<p>Note: {html.escape(note)}</p>" for note in self.notes])
