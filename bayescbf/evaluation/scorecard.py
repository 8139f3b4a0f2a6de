"""The outcome of a backtest, and the comparisons drawn from it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.writing import write_table
from bayescbf.errors import InputError, require_choice, require_probability
from bayescbf.evaluation.diebold_mariano import diebold_mariano
from bayescbf.files import PathLike, write_text
from bayescbf.simulation import Seed, generator

PAPER_LOSSES = ("frobenius", "spectral")
_MARKS = ((0.01, "⋄", r"^{\diamond}"), (0.05, "*", "^{*}"), (0.10, "†", r"^{\dagger}"))
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"}


def _escape_latex(text: str) -> str:
    return re.sub(r"[\\~^<>|[*&%$#_{}]", lambda match: _LATEX.get(match[0], "\\" + match[0]), text)


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The outcome of `backtest`. Models are compared on the origins where all have a loss.

    Attributes
    ----------
    losses : Dataset (model, horizon, origin)
        ``frobenius``, ``spectral``, ``squared_frobenius`` and ``qlike``, and the realized
        ``portfolio_variance`` and ``turnover`` of the minimum-variance portfolio. The origin is the
        last day seen. NaN marks a failed fit, or an indefinite forecast where an inverse is needed.
    density : Dataset (model, origin)
        The next day's ``log_score``, and the ``coverage`` of its variances by 90% intervals. NaN
        for models without a density.
    failures : DataFrame
        The model, origin and message of each fit that failed.
    forecasts : DataArray or None
        By (model, horizon, origin, asset, asset_aux), if they were kept.
    """

    losses: xr.Dataset
    density: xr.Dataset
    failures: pd.DataFrame
    forecasts: xr.DataArray | None

    def _shared(self, loss: str, horizon: int) -> pd.DataFrame:
        """Give (origin, model) losses, without models that have none or origins that any lacks."""
        require_choice("loss", loss, map(str, self.losses))
        require_choice("horizon", str(horizon), map(str, self.losses.indexes["horizon"]))
        values = self.losses[loss].sel(horizon=int(horizon)).to_numpy().T
        frame = pd.DataFrame(values, self.losses.indexes["origin"], self.losses.indexes["model"])
        return frame.dropna(axis=1, how="all").dropna()

    def _reference(self, reference: str | None) -> str:
        usable = list(self._shared("frobenius", self.losses.indexes["horizon"][0]))
        require_choice("reference model", reference := reference or usable[0], usable)
        return reference

    def _columns(self, losses: str | Sequence[str]) -> list[tuple[int, str]]:
        names = [losses] if isinstance(losses, str) else losses
        return [(horizon, loss) for horizon in self.losses.indexes["horizon"] for loss in names]

    def table(self, losses: str | Sequence[str] = PAPER_LOSSES) -> pd.DataFrame:
        """Give mean losses by (horizon, loss), and count failed and indefinite forecasts."""
        means = {(f"{h}-step", x): self._shared(x, h).mean() for h, x in self._columns(losses)}
        table = pd.DataFrame(means).reindex(self.losses.indexes["model"])
        made = self.losses["frobenius"].notnull()
        table["count", "failed"] = (~made).any("horizon").sum("origin")
        table["count", "indefinite"] = (made & self.losses["qlike"].isnull()).sum(
            ["horizon", "origin"]
        )
        return table

    def diebold_mariano(
        self, loss: str = "frobenius", reference: str | None = None
    ) -> pd.DataFrame:
        """Test each model against a reference, by default the first, at each horizon.

        A positive ``difference`` and ``statistic`` favour the reference. ``pvalue`` is two-sided.
        """
        reference, rows = self._reference(reference), {}
        for horizon in self.losses.indexes["horizon"]:
            shared = self._shared(loss, horizon)
            for name in shared.columns.drop(reference) if reference in shared else ():
                gap = (shared[name] - shared[reference]).to_numpy()
                rows[name, horizon] = (*diebold_mariano(gap, horizon), gap.mean(), len(gap))
        index = pd.MultiIndex.from_tuples(list(rows), names=["model", "horizon"])
        return pd.DataFrame(
            list(rows.values()), index, ["statistic", "pvalue", "difference", "origins"]
        )

    def confidence_set(
        self,
        loss: str = "qlike",
        horizon: int | None = None,
        size: float = 0.1,
        *,
        random_seed: Seed = None,
    ) -> pd.DataFrame:
        """Find the model confidence set (Hansen, Lunde and Nason, 2011).

        The default horizon is the first. Returns each model's ``pvalue``, and whether it is
        ``included`` at this `size`.
        """
        from arch.bootstrap import MCS

        require_probability("size", size)
        steps = self.losses.indexes["horizon"][0] if horizon is None else horizon
        shared = self._shared(loss, steps)
        if len(shared) < 20:
            raise InputError(
                f"The models share only {len(shared)} origins with a {loss}. Use more."
            )
        # Models with the same losses would have a difference of no variance: test one of each.
        twin = {name: next(x for x in shared if shared[x].equals(shared[name])) for name in shared}
        distinct = shared[list(dict.fromkeys(twin.values()))]
        pvalues = pd.Series(1.0, distinct.columns)
        if distinct.shape[1] > 1:
            block = max(int(steps), int(np.sqrt(len(shared))))
            test = MCS(distinct, size, block_size=block, seed=generator(random_seed))
            test.compute()
            pvalues = test.pvalues["Pvalue"]
        table = pd.DataFrame({"pvalue": {name: pvalues[twin[name]] for name in shared}})
        return table.assign(included=table["pvalue"] > size).rename_axis("model")

    def _marked(
        self, losses: str | Sequence[str], reference: str | None, latex: bool
    ) -> pd.DataFrame:
        numbers, reference = self.table(losses), self._reference(reference)
        cells = numbers.astype(str)
        for horizon, loss in self._columns(losses):
            shared, column = self._shared(loss, horizon), (f"{horizon}-step", loss)
            for name, value in numbers[column].items():
                pvalue = 1.0
                if {name, reference} <= set(shared) and len(shared) >= 2 * horizon + 4:
                    gap = (shared[name] - shared[reference]).to_numpy()
                    pvalue = diebold_mariano(gap, horizon)[1] if gap.mean() > 0 else 1.0
                mark = next((marks[latex] for level, *marks in _MARKS if pvalue < level), "")
                number = "none" if np.isnan(value) else f"{value:#.5g}".removesuffix(".")
                cells.loc[name, column] = number + (
                    f"${mark}$" if latex and mark else mark or " " * (not latex)
                )
        return cells.rename_axis(None)

    def _footnote(self, losses: str | Sequence[str], reference: str | None) -> str:
        counts = sorted({len(self._shared(loss, h)) for h, loss in self._columns(losses)})
        shared = str(counts[0]) + (f" to {counts[-1]}" if len(counts) > 1 else "")
        return (
            f"Means over the {shared} of {self.losses.sizes['origin']} origins that the models "
            f"share.\n†, *, ⋄: worse than {self._reference(reference)} at 10%, 5%, 1% "
            "(Diebold-Mariano)."
        )

    def to_text(
        self, losses: str | Sequence[str] = PAPER_LOSSES, reference: str | None = None
    ) -> str:
        """Write the table in the paper's shape, marking the models that the reference beats."""
        cells = self._marked(losses, reference, latex=False)
        return f"{cells.to_string()}\n{self._footnote(losses, reference)}"

    def to_latex(
        self, losses: str | Sequence[str] = PAPER_LOSSES, reference: str | None = None
    ) -> str:
        """Write the same table as a LaTeX ``tabular``."""
        cells = self._marked(losses, reference, True)
        groups = pd.Series(cells.columns.get_level_values(0)).value_counts(sort=False)
        rows = [
            ["", *(rf"\multicolumn{{{size}}}{{c}}{{{name}}}" for name, size in groups.items())],
            ["Model", *map(_escape_latex, cells.columns.get_level_values(1))],
            *([_escape_latex(str(name)), *row] for name, row in cells.iterrows()),
        ]
        lines = [" & ".join(row) + r" \\" for row in rows]
        note = " ".join(self._footnote(losses, reference).split())
        opening = rf"\begin{{tabular}}{{l{'r' * cells.shape[1]}}}"
        parts = [f"% {note}", opening, r"\hline", *lines[:2], r"\hline", *lines[2:], r"\hline"]
        return "\n".join([*parts, r"\end{tabular}", ""])

    def write(
        self,
        path: PathLike,
        losses: str | Sequence[str] = PAPER_LOSSES,
        reference: str | None = None,
    ) -> None:
        """Write the table: as LaTeX to a ``.tex`` file, and else as numbers with p-values."""
        if Path(path).suffix.lower() == ".tex":
            write_text(path, self.to_latex(losses, reference))
            return
        table = self.table(losses)
        enough = self.losses.sizes["origin"] >= 2 * self.losses.indexes["horizon"].max() + 4
        for loss in dict.fromkeys(loss for _, loss in self._columns(losses) if enough):
            for horizon, tests in self.diebold_mariano(loss, reference).groupby("horizon"):
                table[f"{horizon}-step", f"{loss} pvalue"] = tests["pvalue"].droplevel("horizon")
        write_table(
            table.set_axis([" ".join(x) for x in table.columns], axis=1).reset_index(), path
        )

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        note = escape(self._footnote(PAPER_LOSSES, None))
        return f"{self._marked(PAPER_LOSSES, None, False).to_html()}<p>{note}</p>"
