"""The pieces of a page that needs no other file. All text from the data is escaped."""

import base64
import io
import warnings
from collections.abc import Iterable, Mapping
from html import escape

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayescbf import __version__

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d1d1d; background: #fff;
       max-width: 48rem; margin: 0 auto; padding: 1rem 1rem 3rem; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; line-height: 1.25; }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc; }
h2, h3 { break-after: avoid; }
nav a { margin-right: 1rem; white-space: nowrap; color: #0b6fb8; }
.wide { overflow-x: auto; margin: 1rem 0; }
img { display: block; max-width: 100%; height: auto; }
table { border-collapse: collapse; font-size: .875rem; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .5rem; border-bottom: 1px solid #e4e4e4; white-space: pre;
         text-align: right; }
thead th { white-space: normal; overflow-wrap: normal; vertical-align: bottom; }
thead th[colspan] { text-align: center; }
tbody th, .text td, .text th { text-align: left; }
.text td { white-space: normal; }
tbody th { font-weight: 500; }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .1rem 1rem; }
dt { color: #555; } dd { margin: 0; }
.good, .bad { padding: .4rem .8rem; margin: .5rem 0; border-left: 4px solid #2e7d32;
              background: #f1f8f1; }
.bad { border-color: #d55e00; background: #fdf3ec; }
.small, footer { font-size: .875rem; color: #555; }
footer { margin-top: 3rem; }
img, tr, .good, .bad { break-inside: avoid; }
@media (max-width: 30rem) { body { padding: .6rem; } table { font-size: .68rem; }
                            th, td { padding: .2rem; } }
@media print { body { font-size: 10.5pt; max-width: none; padding: 0; } nav { display: none; }
               .wide { overflow: visible; break-inside: avoid; }
               img { max-height: 16cm; max-width: 13cm; width: auto; } }
"""


def text(words: str, kind: str = "") -> str:
    """Write a paragraph."""
    return f'<p class="{kind}">{escape(words)}</p>'


def heading(words: str, level: int = 3) -> str:
    """Write a heading, by default inside a section."""
    return f"<h{level}>{escape(words)}</h{level}>"


def document(title: str, body: Iterable[str], credit: str = "") -> str:
    """Write a whole page, in which no script can run."""
    lines = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
        f'<link rel="icon" href="data:,"><title>{escape(title)}</title>',
        f"<style>{STYLE}</style></head>",
        f"<body>{heading(title, 1)}",
        *body,
        f"<footer>Made by bayescbf {__version__}.{credit}</footer></body></html>",
    ]
    return "\n".join([*lines, ""])


def facts(named: Mapping[str, str]) -> str:
    """Write a list of names and values."""
    items = (f"<dt>{escape(name)}</dt><dd>{escape(value)}</dd>" for name, value in named.items())
    return f"<dl>{''.join(items)}</dl>"


def _column(values: pd.Series, pattern: str | None) -> pd.Series:
    """Write all of a column's numbers in one way, with three digits for a typical one."""
    if values.dtype.kind != "f":
        return values
    sizes = values[np.isfinite(values) & (values != 0)].abs()
    places = 2 - int(np.floor(np.log10(sizes.median()))) if len(sizes) else 0
    pattern = pattern or (f".{max(places, 0)}f" if -5 < places < 7 else ".2e")
    return values.map(lambda x: "–" if np.isnan(x) else format(x, pattern))


def table(frame: pd.DataFrame, kind: str = "", formats: Mapping[str, str] | None = None) -> str:
    """Write a table, which scrolls by itself on a narrow screen."""
    cells = frame.apply(lambda column: _column(column, (formats or {}).get(column.name)))
    with pd.option_context("display.max_colwidth", None):
        return f'<div class="wide {kind}">{cells.to_html(border=0, index_names=False)}</div>'


def picture(figure: Figure) -> str:
    """Embed a figure, and close it."""
    buffer = io.BytesIO()
    width = round(105 * figure.get_figwidth())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # A name in a script that the font lacks.
        figure.savefig(buffer, format="png", dpi=140)
    plt.close(figure)
    source = base64.b64encode(buffer.getvalue()).decode()
    caption = escape(figure.get_suptitle())
    image = f'<img width="{width}" alt="{caption}" src="data:image/png;base64,{source}">'
    return f'<div class="wide">{image}</div>'
