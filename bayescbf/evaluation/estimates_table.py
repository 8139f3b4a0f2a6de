"""Several fits side by side, as a paper prints them."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import own_sources
from bayescbf.evaluation.comparison import of_same_data
from bayescbf.io.writing import escape, ruled, write_table
from bayescbf.results.fit import Fit, kind_of_errors, with_errors
from bayescbf.results.inferred import Inferred
from bayescbf.results.posterior import Posterior
from bayescbf.support.errors import InputError, require_choice
from bayescbf.support.files import PathLike, write_text
from bayescbf.support.progress import printable

_ERRORS = {
    "sandwich": "sandwich standard errors",
    "hessian": "standard errors from the inverse Hessian",
}
_INTERVAL = 0.025, 0.975
_GREEK = ("nu", "phi", "sigma", "alpha", "beta", "gamma", "delta", "theta", "rho", "Omega")
_CRITERIA = {"log-likelihood": "loglik", "parameters": "num_params", "AIC": "aic", "BIC": "bic"}


def _number(value: float) -> str:
    return f"{value:.3f}" if value == 0 or 0.01 <= abs(value) < 1e5 else f"{value:.2g}"


def _symbol(label: str) -> str:
    """Write a parameter's label as mathematics: nu1 and A[1, IBM] get their usual forms."""
    parts = re.fullmatch(r"([A-Za-z]+)(\d?)(?:\[(.*)\])?", label)
    if not parts:
        return escape(label)
    name, digit, entry = parts.groups()
    if not (name in _GREEK or len(name) == 1):
        return escape(f"{name}{digit}" + f" ({entry})" * bool(entry))
    below = ", ".join(filter(None, [digit, entry and _in_mathematics(entry)]))
    return "$" + "\\" * (name in _GREEK) + name + f"_{{{below}}}" * bool(below) + "$"


def _in_mathematics(text: str) -> str:
    if re.fullmatch(r"[A-Za-z0-9, ]+", text):
        return rf"\mathrm{{{text}}}"
    return rf"\mbox{{\scriptsize {escape(text)}}}"


@dataclass(frozen=True, eq=False, repr=False)
class SideBySide:
    """The outcome of `side_by_side`. Print it to see it.

    Attributes
    ----------
    table : DataFrame
        By row and model: the ``estimate``, any ``std err``, and for draws the ``lower`` and
        ``upper`` ends of the 95% credible interval, unrounded.

    Examples
    --------
    >>> "estimate" in cbf.side_by_side({"CBF": fit}).table["CBF"]
    True
    """

    table: pd.DataFrame
    _spell: Callable[[float], str] = _number
    _label: Callable[[str], str] = _symbol
    _footer: Collection[str] = tuple(_CRITERIA)
    _about: str = ""

    @property
    def _note(self) -> str:
        bands = "lower" in self.table.columns.get_level_values(1)
        return (self._about + " In square brackets: 95% credible intervals." * bands).strip()

    def _below(self, estimate: pd.Series) -> str:
        if np.isfinite(estimate.get("lower", np.nan)):
            return f"[{self._spell(estimate['lower'])}, {self._spell(estimate['upper'])}]"
        error = estimate.get("std err", np.nan)
        return "" if np.isnan(error) else f"({self._spell(error)})"

    def _cells(self) -> pd.DataFrame:
        estimates = self.table.xs("estimate", axis=1, level=1)
        names = []
        rows = []
        for i, name in enumerate(self.table.index):
            pattern = {"parameters": "{:.0f}"}.get(name, "{:.1f}")
            spell = pattern.format if name in _CRITERIA else self._spell
            names.append(name)
            rows.append(["" if np.isnan(x) else spell(x) for x in estimates.iloc[i]])
            below = [self._below(self.table.iloc[i][model]) for model in estimates]
            if any(below):
                names.append("")
                rows.append(below)
        return pd.DataFrame(rows, names, estimates.columns)

    def _text(self) -> str:
        return f"{self._cells().to_string()}\n{self._note}".rstrip()

    def __repr__(self) -> str:
        return printable(self._text())

    def _repr_html_(self) -> str:
        return self._cells().to_html() + f"<p>{self._note}</p>" * bool(self._note)

    def to_latex(self) -> str:
        """Write a ``tabular``, with standard errors or credible intervals below the estimates.

        Returns
        -------
        str

        Examples
        --------
        >>> "tabular" in cbf.side_by_side({"CBF": post}).to_latex()
        True
        """
        cells = self._cells()
        rows = [[self._label(k), *(x and f"${x}$" for x in row)] for k, row in cells.iterrows()]
        last = int(np.r_[cells.index.isin(self._footer), True].argmax())
        blocks = [["", *map(escape, cells.columns)]], rows[:last], rows[last:]
        return ruled(cells.shape[1] + 1, *filter(None, blocks), note=escape(self._note))

    def write(self, path: PathLike) -> None:
        """Write LaTeX to a ``.tex`` file, the printed table to ``.txt``, and else the numbers.

        Parameters
        ----------
        path : path

        Examples
        --------
        >>> cbf.side_by_side({"CBF": fit}).write("estimates.tex")
        """
        suffix = Path(path).suffix.lower()
        if suffix in (".tex", ".txt"):
            write_text(path, self.to_latex() if suffix == ".tex" else f"{self._text()}\n")
        else:
            flat = self.table.set_axis([" ".join(x) for x in self.table.columns], axis=1)
            write_table(flat.reset_index(names="parameter"), path)


def _spillover_table(shares: xr.DataArray) -> SideBySide:
    """Lay out shares as Diebold and Yilmaz do, in percent, with sums of those off the diagonal."""
    names = list(map(str, shares.indexes["asset"]))
    values = 100 * shares.transpose(..., "asset", "source").to_numpy()
    n = len(names)
    values = values.reshape(-1, n, n)
    others = values * (1 - np.eye(n))
    full = np.full((len(values), n + 2, n + 1), np.nan)
    full[:, :n, :n] = values
    full[:, :n, n] = others.sum(2)
    full[:, n, :n] = others.sum(1)
    full[:, n, n] = others.sum((1, 2)) / n
    full[:, n + 1, :n] = others.sum(1) - others.sum(2)
    parts = {"estimate": full.mean(axis=0)}
    if len(full) > 1:
        parts |= dict(zip(("lower", "upper"), np.quantile(full, _INTERVAL, axis=0), strict=True))
    columns = pd.MultiIndex.from_product([[*names, "from others"], parts])
    cells = np.stack(list(parts.values()), axis=-1).reshape(n + 2, -1)
    footer = ("to others", "net")
    table = pd.DataFrame(cells, [*names, *footer], columns)
    return SideBySide(
        table, "{:.1f}".format, escape, footer, "Percent, from the column to the row."
    )


def _with_one_kind_of_errors(
    results: dict[str, Any], kind: str | None
) -> tuple[dict[str, Any], str]:
    """Give all the fits errors of one kind, and name it."""
    fits = {name: x for name, x in results.items() if isinstance(x, Fit) and x.estimated}
    kinds = set(map(kind_of_errors, fits.values()))
    kind = kind or ("hessian" if kinds == {"hessian"} else "sandwich")
    require_choice("kind of errors", kind, _ERRORS)
    changed = {name: with_errors(fit, kind) for name, fit in fits.items()}
    return results | changed, f"In round brackets: {_ERRORS[kind]}." * bool(fits)


def _chosen(table: pd.DataFrame, rows: Iterable[str] | Mapping[str, str]) -> pd.DataFrame:
    """Pick rows by label, or by a parameter's name for all its entries, and rename any."""
    kinds = table.index.str.partition("[").get_level_values(0)
    parts = []
    for row in [rows] if isinstance(rows, str) else rows:
        require_choice("row", row, dict.fromkeys([*kinds, *table.index]))
        part = table[(kinds == row) | (table.index == row)]
        name = rows[row] if isinstance(rows, Mapping) else row
        parts.append(part.set_axis([name + label.removeprefix(row) for label in part.index]))
    return pd.concat(parts)


def side_by_side(
    results: Any,
    *,
    errors: str | None = None,
    rows: Iterable[str] | Mapping[str, str] | None = None,
) -> SideBySide:
    r"""Make a table for a paper: several models' estimates, or one model's spillovers.

    Parameters
    ----------
    results : mapping or DataArray
        Fits or posteriors of the same data, by name. Or what ``result.spillovers`` gives.
    errors : {"sandwich", "hessian"}, optional
        The kind of every fit's standard errors. By default it is the inverse Hessian if all have
        that, and otherwise the sandwich.
    rows : sequence or mapping, optional
        The rows to show, in order; ``"A"`` stands for all of A's entries. A mapping renames them.

    Returns
    -------
    SideBySide
        Print it, or use its ``table``, ``to_latex`` and ``write``. Fits have standard errors, and
        posteriors 95% credible intervals. Spillovers are in percent, from the column to the row,
        and the corner is the total spillover index.

    Examples
    --------
    >>> print(side_by_side({"CBF": fit}).to_latex().splitlines()[2])
     & CBF \\
    >>> side_by_side(fit.spillovers(10)).table.shape
    (5, 4)
    """
    if isinstance(results, xr.DataArray) and {"asset", "source"} <= set(results.dims):
        return _spillover_table(own_sources(results))
    columns = {}
    results, about = _with_one_kind_of_errors(of_same_data(results), errors)
    for name, result in results.items():
        if not isinstance(result, Inferred):
            raise InputError(f"{name} has no likelihood, and so no estimates with standard errors.")
        columns[str(name)] = coefficients = result.coefficients()
        if isinstance(result, Posterior):
            coefficients[["lower", "upper"]] = result.summary().tables["Posterior"][
                ["2.5%", "97.5%"]
            ]
    labels = list(dict.fromkeys(row for column in columns.values() for row in column.index))
    kinds = [row.partition("[")[0] for row in labels]
    labels.sort(key=lambda row: (row.startswith("persistence"), kinds.index(row.partition("[")[0])))
    table = pd.concat(columns, axis=1).loc[labels]
    for row, attribute in _CRITERIA.items():
        for name, result in results.items():
            if not (result.bound.is_composite and row != "parameters") and hasattr(
                result, attribute
            ):
                table.loc[row, (str(name), "estimate")] = getattr(result, attribute)
    others = [name for name, result in results.items() if result.bound.other_data]
    if others:
        about += f" The likelihood of {', '.join(map(str, others))} is of more than the matrices."
    return SideBySide(table if rows is None else _chosen(table, rows), _about=about)
