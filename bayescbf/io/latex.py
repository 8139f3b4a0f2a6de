"""Tables as LaTeX."""

import re
from collections.abc import Iterable

import pandas as pd

_SPELT = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_SPELT |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"}


def escape(text: object) -> str:
    """Keep LaTeX from reading a user's text as commands."""
    return re.sub(r"[\\~^<>|[*&%$#_{}]", lambda x: _SPELT.get(x[0], "\\" + x[0]), str(text))


def ruled(columns: int, *blocks: Iterable[Iterable[str]], note: str = "") -> str:
    """Write blocks of rows between rules, and any note below. All are LaTeX already."""
    lines = [rf"\begin{{tabular}}{{l{'r' * (columns - 1)}}}", r"\hline"]
    for block in blocks:
        lines += [*(" & ".join(row) + r" \\" for row in block), r"\hline"]
    lines += [rf"\multicolumn{{{columns}}}{{l}}{{\footnotesize {note}}}"] * bool(note)
    return "\n".join([*lines, r"\end{tabular}", ""])


def tabular(cells: pd.DataFrame) -> str:
    """Write a frame's columns of text."""
    rows = (map(escape, row) for row in cells.itertuples(index=False))
    return ruled(cells.shape[1], [map(escape, cells.columns)], rows)
