"""A backtest's losses, arranged for comparison."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.evaluation.accuracy import RISK_LOSSES, diebold_mariano, least_origins, risk_losses
from bayescbf.evaluation.distributions import SCORES
from bayescbf.io.writing import escape, ruled
from bayescbf.support.errors import InputError, require_choice

_MARKS = ((0.01, "⋄", r"^{\diamond}"), (0.05, "*", "^{*}"), (0.10, "†", r"^{\dagger}"))
# What a table may show besides the losses: the root of one's mean. A risk is for a year.
ROOTS = {
    "risk": "portfolio_variance",
    "long_only_risk": "long_only_variance",
    "bias": "variance_ratio",
    "hedge_bias": "hedge_variance_ratio",
}
_BIASES = ("bias", "hedge_bias")
_PAPER_LOSSES = ("frobenius", "spectral")
_UNIVERSE_LOSSES = ("qlike", "risk", *_BIASES, "turnover", "long_only_risk", "long_only_turnover")
type Losses = str | Sequence[str] | None


def every_loss(losses: xr.Dataset, density: xr.Dataset, risk: xr.Dataset | None) -> xr.Dataset:
    """Add minus the log score, and each level's losses of the value at risk. Users' names win."""
    more = {"log_score": -density["log_score"].expand_dims(horizon=[1], axis=1)}
    for name, values in risk_losses(risk).items() if risk else ():
        values = values.mean("portfolio", skipna=False) if "portfolio" in values.dims else values
        by_level = {
            f"{name}_{at_level['level']:g}": at_level.drop_vars("level")
            for at_level in values.transpose("level", ...)
        }
        more |= {str(name): next(iter(by_level.values())), **by_level}
    along = {dim: losses[dim] for dim in ("model", "horizon")}
    return losses.assign({k: x.reindex(along) for k, x in more.items() if k not in losses})


@dataclass(frozen=True, eq=False)
class LossTables:
    """Views of the losses by (model, horizon, origin)."""

    losses: xr.Dataset

    @property
    def _roots(self) -> dict[str, str]:
        """A panel's `ROOTS`. For matrices those names are free for a user's losses."""
        return ROOTS if "days_per_year" in self.losses.attrs else {}

    def _ranks(self, loss: str) -> bool:
        ratios = [*_BIASES, *map(ROOTS.get, _BIASES)] if self._roots else []
        return loss not in (*SCORES[-2:], *ratios)

    def shared(self, loss: str, horizon: int) -> pd.DataFrame:
        """Give (origin, model) losses, without models that have none or origins that any lacks."""
        if loss in (*SCORES, *RISK_LOSSES) and loss not in self.losses:
            remedy = f"scores=['{loss}'] and a method" if loss in SCORES else "returns="
            raise InputError(f"This backtest has no {loss}. Run it with {remedy}.")
        require_choice("loss", loss, [*map(str, self.losses), *self._roots])
        loss = self._roots.get(loss, loss)
        require_choice("horizon", str(horizon), map(str, self.losses.indexes["horizon"]))
        values = self.losses[loss].sel(horizon=int(horizon)).to_numpy().T
        frame = pd.DataFrame(values, self.losses.indexes["origin"], self.losses.indexes["model"])
        return frame.dropna(axis=1, how="all").dropna()

    def ranked(self, loss: str, horizon: int) -> pd.DataFrame:
        """Give the `shared` losses for a test, to which lower must be better."""
        if not self._ranks(loss):
            raise InputError(
                f"{loss} should be near its target, and not low, so it ranks no models. Read it "
                "in the table, and test a loss such as qlike or crps."
            )
        shared = self.shared(loss, horizon)
        if shared.columns.empty:
            raise InputError(f"No model has a {loss}. Choose another loss, or method='bootstrap'.")
        return shared

    def horizons(self, loss: str) -> list[int]:
        """List the horizons at which a loss is found. The log score is of the next day alone."""
        every = self.losses.indexes["horizon"].tolist()
        if loss == "log_score" and (1 not in every or self.shared(loss, 1).empty):
            raise InputError("A log score needs the horizon 1, and a model that has a density.")
        return [1] if loss == "log_score" else every

    def reference(self, reference: str | None, losses: Losses = "frobenius") -> str:
        """Check the reference model; by default it is the first that has all these losses."""
        usable = list(self.shared("frobenius", self.losses.indexes["horizon"][0]))
        each = [self.shared(loss, horizon) for horizon, loss in self.columns(losses)]
        first = next((name for name in usable if all(name in shared for shared in each)), usable[0])
        reference = reference or first
        require_choice("reference model", reference, usable)
        return reference

    def columns(self, losses: Losses) -> list[tuple[int, str]]:
        """List the table's (horizon, loss)."""
        usual = _PAPER_LOSSES if "spectral" in self.losses else _UNIVERSE_LOSSES
        names = [losses] if isinstance(losses, str) else usual if losses is None else losses
        return [
            (horizon, loss)
            for horizon in self.losses.indexes["horizon"]
            for loss in names
            if horizon in self.horizons(loss)
        ]

    def means(self, losses: Losses) -> pd.DataFrame:
        """Give mean losses by (horizon, loss), and count failed and indefinite forecasts."""
        means = {(f"{h}-step", x): self.shared(x, h).mean() for h, x in self.columns(losses)}
        for column in (column for column in means if column[1] in self._roots):
            days = 1 if column[1] in _BIASES else self.losses.attrs["days_per_year"]
            means[column] = (days * means[column]) ** 0.5
        table = pd.DataFrame(means).reindex(self.losses.indexes["model"])
        made = self.losses["frobenius"].notnull()
        table["count", "failed"] = (
            (~made & self.losses.coords.get("scored", True)).any("horizon").sum("origin")
        )
        table["count", "indefinite"] = (made & self.losses["qlike"].isnull()).sum(
            ["horizon", "origin"]
        )
        return table

    def marked(self, losses: Losses, reference: str | None, latex: bool) -> pd.DataFrame:
        """Write the means as text, marking those that differ from the reference's."""
        numbers = self.means(losses)
        reference = self.reference(reference, losses)
        cells = numbers.astype(str)
        for horizon, loss in self.columns(losses):
            shared = self.shared(loss, horizon)
            column = (f"{horizon}-step", loss)
            size = numbers[column].abs().min()
            places = 4 - int(np.floor(np.log10(size))) if size > 0 else 4
            pattern = f".{max(places, 0)}f" if places < 9 else ".4e"
            for name, value in numbers[column].items():
                statistic, pvalue = 0.0, 1.0
                if (
                    {name, reference} <= set(shared)
                    and self._ranks(loss)
                    and len(shared) >= least_origins(horizon)
                ):
                    pair = shared[name].to_numpy(), shared[reference].to_numpy()
                    statistic, pvalue = diebold_mariano(*pair, horizon)
                mark = next((marks[latex] for level, *marks in _MARKS if pvalue < level), "")
                if mark and statistic < 0:
                    mark = f"^{{({mark[2:-1]})}}" if latex else f"({mark})"
                number = "none" if np.isnan(value) else format(value, pattern)
                cells.loc[name, column] = number + (
                    f"${mark}$" if latex and mark else mark.ljust(3 * (not latex))
                )
        return cells.rename_axis(None)

    def footnote(self, losses: Losses, reference: str | None) -> str:
        """Explain the marked table."""
        counts = sorted({len(self.shared(loss, h)) for h, loss in self.columns(losses)})
        shared = str(counts[0]) + (f" to {counts[-1]}" if len(counts) > 1 else "")
        return (
            f"Means over the {shared} of {self.losses.sizes['origin']} origins that the models "
            f"share.\n†, *, ⋄: worse than {self.reference(reference, losses)} at 10%, 5%, 1% "
            "(Diebold-Mariano); in brackets, better."
            + " log_score is minus the log score, so lower is better."
            * any(loss == "log_score" for _, loss in self.columns(losses))
        )

    def latex(self, losses: Losses, reference: str | None) -> str:
        """Write the marked table as a ``tabular``."""
        cells = self.marked(losses, reference, True)
        groups = pd.Series(cells.columns.get_level_values(0)).value_counts(sort=False)
        rows = [
            ["", *(rf"\multicolumn{{{size}}}{{c}}{{{name}}}" for name, size in groups.items())],
            ["Model", *map(escape, cells.columns.get_level_values(1))],
            *([escape(str(name)), *row] for name, row in cells.iterrows()),
        ]
        note = escape(self.footnote(losses, reference).replace(". log_score", ".\nlog_score"))
        note = note.replace(escape("†, *, ⋄"), ", ".join(f"${mark}$" for *_, mark in _MARKS[::-1]))
        return ruled(cells.shape[1] + 1, rows[:2], rows[2:], note=note)
