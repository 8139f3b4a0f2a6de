"""What all the pictures share."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from bayescbf.data.array import format_label
from bayescbf.data.types import Label
from bayescbf.support.errors import InputError, require_choice

DATA, MODEL, SECOND = "#555555", "#0b6fb8", "#d55e00"
type Entry = tuple[Artist, object]  # Of a legend: what is drawn, and its name.
_MOST_PANELS = 12
_most_columns = ContextVar("most_columns", default=4)


@contextmanager
def narrow() -> Iterator[None]:
    """Lay panels out in two columns, which a phone can show."""
    token = _most_columns.set(2)
    try:
        yield
    finally:
        _most_columns.reset(token)


def literal(text: object) -> str:
    """Keep Matplotlib from reading a user's text as mathematics."""
    return str(text).replace("$", r"\$")


def choose_assets(names: Sequence[Label], wanted: Sequence[Label] | str | None) -> list[int]:
    """Find the positions of the assets to draw; by default the first twelve."""
    if wanted is None:
        return list(range(min(len(names), _MOST_PANELS)))
    texts = [str(name) for name in names]
    chosen = [wanted] if isinstance(wanted, str) else [str(name) for name in wanted]
    if not chosen:
        raise InputError("assets is empty. Name at least one.")
    for name in chosen:
        require_choice("asset", name, texts)
    return [texts.index(name) for name in chosen]


def panels(
    titles: Sequence[Label], heading: str, columns: int | None = None, height: float = 2.3
) -> tuple[Figure, list[Axes]]:
    """Make a grid with one titled panel for each title; a title of None leaves a gap."""
    usual = len(titles) if len(titles) <= 3 else 2 if len(titles) == 4 else 3 + (len(titles) > 9)
    columns = columns or min(usual, _most_columns.get())
    height = min(height, 9 / -(-len(titles) // columns)) if _most_columns.get() == 2 else height
    rows = -(-len(titles) // columns)
    size = (max(6.5, 3.1 * columns), max(3.4, height * rows + 0.9))
    figure, grid = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    figure.suptitle(heading)
    used = []
    for position, axes in enumerate(grid.flat):
        if position >= len(titles) or titles[position] is None:
            axes.remove()
            continue
        axes.set_title(literal(titles[position]), fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
        used.append(axes)
    return figure, used


def legend(figure: Figure, entries: Sequence[Entry]) -> None:
    """Put one legend of (artist, text) below all the panels."""
    handles, texts = zip(*entries, strict=True)
    # A leading space stops Matplotlib from hiding a name that starts with an underscore.
    labels = [f" {literal(text)}" for text in texts]
    inches = sum(0.6 + 0.075 * len(label) for label in labels)  # Handles and letters.
    figure.legend(
        handles,
        labels,
        loc="outside lower center",
        ncols=len(labels) if inches < figure.get_figwidth() else 3,
        frameon=False,
        fontsize=9,
    )


def of_total(shown: int, total: int) -> str:
    """Say so if some assets are left out."""
    return f" ({shown} of {total} assets)" if shown < total else ""


def time_axis(axes: Axes, time: pd.Index) -> np.ndarray:
    """Set up the horizontal axis for these days, and give their positions on it."""
    if time.dtype.kind == "M":
        locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=6)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(
            matplotlib.dates.ConciseDateFormatter(locator, show_offset=False)
        )
        return time.to_numpy()
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    if time.dtype.kind in "iuf":
        return time.to_numpy()

    def name(position: float, _: object) -> str:
        return literal(format_label(time[int(position)])) if 0 <= position < len(time) else ""

    axes.xaxis.set_major_formatter(FuncFormatter(name))
    return np.arange(len(time))


def log_scale(axes: Axes) -> None:
    """Use a logarithmic vertical axis with plain numbers, once the data are drawn."""
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    steps = (
        (1.0,) if high > 200 * low else (1.0, 2.0, 5.0) if high > 6 * low else (1, 1.5, 2, 3, 5, 7)
    )
    axes.yaxis.set_major_locator(LogLocator(subs=steps) if high > 2.2 * low else MaxNLocator(4))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())
