"""Printing results, for people or for scripts. Only results go to standard output."""

import json
import math
import sys
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from bayescbf.support.errors import InputError
from bayescbf.support.files import atomic

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

    from bayescbf.models.factor.result import Fitted


def _plain(value: object) -> object:
    """Reduce to JSON's types; a number that is not finite becomes null."""
    import numpy as np
    import pandas as pd
    import xarray as xr

    from bayescbf.data.array import format_label

    if isinstance(value, pd.DataFrame):
        names = [" ".join(map(str, x)) if isinstance(x, tuple) else x for x in value.columns]
        index = value.index.names if any(value.index.names) else "name"
        value = value.set_axis(names, axis=1).reset_index(names=index).to_dict("records")
    if isinstance(value, xr.DataArray | np.ndarray | np.generic | pd.Index):
        value = np.asarray(value).tolist()
    if isinstance(value, dict | xr.Dataset):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else format_label(value)


def emit(as_json: bool, text: object, **record: object) -> None:
    """Print the text, or the record as JSON."""
    print(json.dumps(_plain(record), indent=1) if as_json else text)


def tabulate(frame: "pd.DataFrame") -> str:
    """Write a whole frame, with its numbers rounded."""
    from bayescbf.results.summary import format_number

    return str(frame.to_string(float_format=format_number, na_rep="-", sparsify=False))


def wrote(path: Path) -> None:
    """Say that a file was written."""
    print(f"Wrote {path}", file=sys.stderr)


def save_table(frame: "pd.DataFrame", path: Path | None) -> None:
    """Write a frame with its index, if a path was given."""
    from bayescbf.io.writing import write_table

    if path is not None:
        write_table(frame.reset_index(), path)
        wrote(path)


def headless_plots() -> ModuleType:
    """Give the plots, set up to draw without a screen."""
    import matplotlib

    matplotlib.use("Agg")
    from bayescbf import plots

    return plots


def save_figure(figure: "Figure", path: Path) -> None:
    """Write a figure, and close it."""
    import matplotlib.pyplot as plt

    plt.close(figure)
    with atomic(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)
    wrote(path)


def has_chosen_assets(path: Path) -> bool:
    """Tell whether --only chose a saved result's assets. Up to format 2, it may have."""
    from bayescbf.results.archive import describe

    return bool(describe(path).get("only", True))


def save_result(result: "Fitted", path: Path, chosen: bool, tables: bool = True) -> None:
    """Save a result; under the suffix of a table, write its summary's `tables` instead."""
    import pandas as pd

    from bayescbf.io.writing import REPORT_SUFFIXES

    if not tables or path.suffix.lower() not in REPORT_SUFFIXES:
        result.archive().adding({}, only=chosen).write(path)
        wrote(path)
        return
    estimates = result.summary().tables
    if not estimates:
        raise InputError(f"{result.model.name} has no estimates to tabulate. Save it as .nc.")
    named = {title: table.rename(index=str) for title, table in estimates.items()}
    save_table(pd.concat(named, names=["table", "name"]), path)


def show_result(result: "Fitted", save: Path | None, as_json: bool, chosen: bool) -> None:
    """Save and print a fit or a posterior."""
    from bayescbf.core.model import unwrapped

    if save is not None:
        save_result(result, save, chosen)
    summary = result.summary()
    record = {}
    if as_json and hasattr(result, "params"):
        names: tuple[str, ...] = ("loglik", "aic", "bic", "params", "std_err", "persistence")
        names = tuple(
            x for x in names if x not in ("aic", "bic") or not unwrapped(result).bound.is_composite
        )
        record = {"assets": result.Y.indexes["asset"]} | {
            name: getattr(result, name) for name in names
        }
    about = {"facts": summary.facts, "tables": summary.tables, "notes": summary.notes}
    emit(
        as_json,
        summary,
        model=summary.title,
        converged=unwrapped(result).converged,
        **record,
        **about,
    )


def save_series(Y: "xr.DataArray", path: Path | None) -> None:
    """Write matrices to a file, or print them as CSV."""
    from bayescbf.io.writing import to_csv, to_frame, write

    if path is None:
        print(to_csv(to_frame(Y)), end="")
    else:
        write(Y, path)
        wrote(path)
