"""Several fits side by side, as a paper prints them."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayescbf.evaluation.comparison import of_same_data
from bayescbf.io.latex import escape, ruled
from bayescbf.io.writing import write_table
from bayescbf.results.inferred import Inferred
from bayescbf.support.console import printable
from bayescbf.support.errors import InputError
from bayescbf.support.files import PathLike, write_text

_CRITERIA = {"log-likelihood": "loglik", "parameters": "num_params", "AIC": "aic", "BIC": "bic"}


def _number(value: float) -> str:
    return f"{value:.3f}" if value == 0 or 0.01 <= abs(value) < 1e5 else f"{value:.2g}"


@dataclass(frozen=True, eq=False, repr=False)
class SideBySide:
    """The outcome of `side_by_side`. Print it to see it.

    Attributes
    ----------
    table : DataFrame
        By parameter: each model's ``estimate`` and ``std err``, unrounded.
    """

    table: pd.DataFrame

    def _cells(self) -> pd.DataFrame:
        estimates, errors = (self.table.xs(k, axis=1, level=1) for k in ("estimate", "std err"))
        names, rows = [], []
        for name in self.table.index:
            spell = (
                {"parameters": "{:.0f}"}.get(name, "{:.1f}").format
                if name in _CRITERIA
                else _number
            )
            names.append(name)
            rows.append(["" if np.isnan(x) else spell(x) for x in estimates.loc[name]])
            if errors.loc[name].notna().any():
                names.append("")
                rows.append(["" if np.isnan(x) else f"({_number(x)})" for x in errors.loc[name]])
        return pd.DataFrame(rows, names, estimates.columns)

    def __repr__(self) -> str:
        return printable(self._cells().to_string())

    def _repr_html_(self) -> str:
        return self._cells().to_html()

    def to_latex(self) -> str:
        """Write a ``tabular``, with standard errors in brackets below the estimates."""
        cells = self._cells()
        rows = [[escape(k), *(x and f"${x}$" for x in row)] for k, row in cells.iterrows()]
        last = len(rows) - cells.index.isin(_CRITERIA).sum()
        blocks = [["", *map(escape, cells.columns)]], rows[:last], rows[last:]
        return ruled(cells.shape[1] + 1, *filter(None, blocks))

    def write(self, path: PathLike) -> None:
        """Write LaTeX to a ``.tex`` file, the printed table to ``.txt``, and else the numbers."""
        if (suffix := Path(path).suffix.lower()) in (".tex", ".txt"):
            write_text(
                path, self.to_latex() if suffix == ".tex" else f"{self._cells().to_string()}\n"
            )
        else:
            flat = self.table.set_axis([" ".join(x) for x in self.table.columns], axis=1)
            write_table(flat.reset_index(names="parameter"), path)


def side_by_side(results: Mapping[str, Any]) -> SideBySide:
    """Tabulate fits of the same data, given by name. A posterior gives its means and deviations."""
    columns = {}
    for name, result in of_same_data(results).items():
        if not isinstance(result, Inferred):
            raise InputError(f"{name} has no likelihood, and so no estimates with standard errors.")
        columns[str(name)] = result.coefficients()
    rows = list(dict.fromkeys(row for own in columns.values() for row in own.index))
    kinds = [row.partition("[")[0] for row in rows]
    rows.sort(key=lambda row: (row.startswith("persistence"), kinds.index(row.partition("[")[0])))
    table = pd.concat(columns, axis=1).loc[rows]
    for row, attribute in _CRITERIA.items():
        for name, result in results.items():
            if hasattr(result, attribute):
                table.loc[row, (str(name), "estimate")] = getattr(result, attribute)
    return SideBySide(table)
