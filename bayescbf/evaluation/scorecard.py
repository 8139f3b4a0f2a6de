"""The outcome of a backtest, and the comparisons drawn from it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from html import escape
from pathlib import Path

import pandas as pd
import xarray as xr

from bayescbf.evaluation import accuracy
from bayescbf.evaluation.accuracy import risk_table, traffic_light
from bayescbf.evaluation.tables import Losses, LossTables, every_loss
from bayescbf.io.writing import write_table
from bayescbf.support.errors import InputError, require_choice, require_probability
from bayescbf.support.files import PathLike, write_text
from bayescbf.support.numerics import Seed, generator
from bayescbf.support.progress import printable

LEAST_FOR_A_SET = 20


def _by_portfolio(risk: xr.Dataset, tabulate: Callable[[xr.Dataset], pd.DataFrame]) -> pd.DataFrame:
    if "portfolio" not in risk.dims:
        return tabulate(risk)
    names = risk.indexes["portfolio"]
    tables = {name: tabulate(risk.sel(portfolio=name, drop=True)) for name in names}
    return pd.concat(tables, names=["portfolio"])


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The outcome of `backtest`. Models are compared on the origins where all have a loss.

    Attributes
    ----------
    losses : Dataset (model, horizon, origin)
        ``frobenius``, ``spectral``, ``squared_frobenius``, ``qlike``, ``stein``, your own, and the
        realized ``portfolio_variance`` and ``turnover`` of the minimum-variance portfolio. The
        origin is the last day seen. NaN marks a failed fit, a filled day, or an indefinite matrix
        where an inverse is needed. Where assets come and go, ``qlike`` is per asset, and
        ``spectral`` and ``stein`` give way to that portfolio's realized over forecast
        ``variance_ratio``, the closest hedges' ``hedge_variance_ratio``, ``long_only_variance``
        and ``long_only_turnover``.
    density : Dataset (model, origin)
        The next day's ``log_score``, and the ``coverage`` of its variances by 90% intervals. NaN
        for models without them. Under the bootstrap, the score and ``own_coverage`` are still those
        of the model's own distribution.
    failures : DataFrame
        The model, origin and message of each fit that failed.
    forecasts : DataArray or None
        By (model, horizon, origin, asset, asset_aux), if they were kept.
    coverage : DataArray or None
        If a ``method`` was given: the share of variances inside their 90% intervals, by (model,
        horizon, origin).
    risk : Dataset or None
        If there were returns: by (model, origin, level), the next day's ``value_at_risk``,
        ``expected_shortfall`` and ``breach``; and the portfolio's ``return`` on that day.
        If any return or bound is missing, a breach is 1, 0, or NaN on those days.
        Several portfolios add the dimension ``portfolio``, and their losses are averaged.
    cumulative_risk : Dataset or None
        The same for the return over the days up to each horizon, with that dimension too.

    Examples
    --------
    >>> scores.losses["qlike"].dims
    ('model', 'horizon', 'origin')
    """

    losses: xr.Dataset
    density: xr.Dataset
    failures: pd.DataFrame
    forecasts: xr.DataArray | None
    coverage: xr.DataArray | None = None
    risk: xr.Dataset | None = None
    cumulative_risk: xr.Dataset | None = None

    @cached_property
    def tables(self) -> LossTables:
        """Every loss, arranged for the comparisons."""
        return LossTables(every_loss(self.losses, self.density, self.cumulative_risk))

    def table(self, losses: Losses = None) -> pd.DataFrame:
        """Give mean losses by (horizon, loss), and count failed and indefinite forecasts.

        By default these are the paper's two norms. Where assets come and go they are ``qlike``,
        the turnovers, the yearly volatilities ``risk`` and ``long_only_risk``, and ``bias``, the
        root of the mean variance ratio; ``hedge_bias`` is that of the closest hedges. Any
        `coverage` follows by horizon, and any `risk_table` by level.

        Parameters
        ----------
        losses : sequence of str, optional
            Any that `diebold_mariano` takes.

        Returns
        -------
        DataFrame by model

        Examples
        --------
        >>> list(scores.table(["stein", "qlike"]).index)
        ['CBF', 'EWMA']
        """
        table = self.tables.means(losses)
        for horizon, shares in self._coverage_table().items():
            table[horizon, "coverage"] = shares
        risks = self.risk_table().drop(columns="origins") if self.risk else None
        groups = [] if risks is None else list(risks.index.names[:-1])
        for (*portfolio, level), rows in () if risks is None else risks.groupby(groups, sort=False):
            title = " ".join([*map(str, portfolio), f"{level * 100:g}% risk"])
            for name, values in rows.droplevel(groups).items():
                table[title, name] = values
        return table

    def _coverage_table(self) -> pd.DataFrame:
        if self.coverage is None:
            return pd.DataFrame()
        shares = self.coverage.to_series().groupby(["model", "horizon"], sort=False).mean()
        return shares.unstack(sort=False).add_suffix("-step").rename_axis(index=None, columns=None)

    def risk_over(self, days: int) -> xr.Dataset:
        """Give `cumulative_risk` at one horizon.

        Parameters
        ----------
        days : int
            One of the horizons.

        Returns
        -------
        Dataset (model, origin, level)
            In the returns' units.

        Examples
        --------
        >>> "breach" in scores.risk_over(3)
        True
        """
        if self.cumulative_risk is None:
            raise InputError("This backtest has no value at risk. Run it with returns=.")
        require_choice("horizon", str(days), map(str, self.cumulative_risk.indexes["horizon"]))
        return self.cumulative_risk.sel(horizon=days, drop=True)

    def risk_table(self, days: int = 1) -> pd.DataFrame:
        """Judge the value at risk and the expected shortfall.

        Parameters
        ----------
        days : int
            Judge those of the return over so many days: 1, or one of the horizons. Such returns
            overlap, so the p-values are then simulated; NaN with under twice as many origins.

        Returns
        -------
        DataFrame by (level, model)
            The ``breach_rate``; the exact p-values of Kupiec's test of that rate, and of
            Christoffersen's of rate and independence; the quantile loss and the Fissler-Ziegel
            loss; and Acerbi and Székely's Z₂, negative where the shortfall is too small, with its
            one-sided p-value.

        Examples
        --------
        >>> list(scores.risk_table(days=3).index.names)
        ['level', 'model']
        """
        return _by_portfolio(self.risk_over(days), partial(risk_table, days=days))

    def traffic_light(self) -> pd.DataFrame:
        """Place the one-day value at risk in the Basel Committee's zones.

        Returns
        -------
        DataFrame by (level, model)
            The ``breaches`` of the last 250 origins, and their ``zone``. At the 1% level, up to 4
            is green, 5 to 9 yellow, and more is red; other levels have the same probabilities.

        Examples
        --------
        >>> set(scores.traffic_light()["zone"]) <= {"green", "yellow", "red"}
        True
        """
        return _by_portfolio(self.risk_over(1), traffic_light)

    def _further_tables(self) -> dict[str, pd.DataFrame]:
        tables = {"Share of variances inside their 90% intervals": self._coverage_table()}
        for days in self.cumulative_risk.indexes["horizon"] if self.cumulative_risk else ():
            title = "The next day's value at risk" if days == 1 else f"That over {days} days"
            tables[title] = self.risk_table(days)
        tables |= {"Basel traffic light": self.traffic_light()} if self.risk else {}
        return {title: table for title, table in tables.items() if len(table)}

    def _tests(self, loss: str, reference: str | None) -> pd.DataFrame:
        reference = self.tables.reference(reference, loss)
        rows = {}
        for horizon in self.tables.horizons(loss):
            shared = self.tables.shared(loss, horizon)
            for name in shared.columns.drop(reference) if reference in shared else ():
                losses = shared[name].to_numpy()
                other = shared[reference].to_numpy()
                test = accuracy.diebold_mariano(losses, other, horizon)
                rows[name, horizon] = *test, (losses - other).mean(), len(losses)
        index = pd.MultiIndex.from_tuples(list(rows), names=["model", "horizon"])
        return pd.DataFrame(
            list(rows.values()), index, ["statistic", "pvalue", "difference", "origins"]
        )

    def diebold_mariano(
        self, loss: str = "frobenius", reference: str | None = None
    ) -> pd.DataFrame:
        """Test each model's accuracy against a reference's, at each horizon.

        Parameters
        ----------
        loss : str
            Any of `losses`. Or ``"log_score"``, with its sign changed. Or ``"quantile_loss"`` or
            ``"fz_loss"`` at the smallest level, and ``"fz_loss_0.05"`` and the like at another.
        reference : str, optional
            By default the first model that has this loss.

        Returns
        -------
        DataFrame by (model, horizon)
            A positive ``difference`` and ``statistic`` favour the reference. ``pvalue`` is
            two-sided, from Student's t with a degree of freedom for each cosine in the variance.

        Examples
        --------
        >>> list(scores.diebold_mariano("stein"))
        ['statistic', 'pvalue', 'difference', 'origins']
        """
        self.tables.ranked(loss, self.tables.horizons(loss)[0])
        tests = self._tests(loss, reference)
        for (_, horizon), count in tests["origins"][-1:].items():
            accuracy.warn_if_few_origins(count, horizon)
        return tests

    def confidence_set(
        self,
        loss: str = "qlike",
        horizon: int | None = None,
        size: float = 0.1,
        *,
        random_seed: Seed = None,
    ) -> pd.DataFrame:
        """Find the model confidence set (Hansen, Lunde and Nason, 2011).

        Parameters
        ----------
        loss : str
            As for `diebold_mariano`.
        horizon : int, optional
            By default the first.
        size : float
            The chance of dropping a model that is among the best.
        random_seed : int, optional

        Returns
        -------
        DataFrame by model
            Each one's ``pvalue``, and whether it is ``included``. A model that lacks the loss, as a
            baseline lacks a log score, has no row.

        Examples
        --------
        >>> bool(scores.confidence_set("stein", random_seed=1)["included"].any())
        True
        """
        require_probability("size", size)
        steps = int(self.tables.horizons(loss)[0] if horizon is None else horizon)
        shared = self.tables.ranked(loss, steps)
        if len(shared) < max(LEAST_FOR_A_SET, accuracy.least_origins(steps)):
            raise InputError(
                f"The models share only {len(shared)} origins with a {loss}, too few at "
                f"horizon {steps}. Use more."
            )
        accuracy.warn_if_few_origins(len(shared), steps)
        pvalues = accuracy.confidence_set(shared.to_numpy(), steps, generator(random_seed))
        table = pd.DataFrame({"pvalue": pvalues, "included": pvalues > size}, shared.columns)
        return table.rename_axis("model")

    def to_text(self, losses: Losses = None, reference: str | None = None) -> str:
        """Write the table in the paper's shape, marking what differs from the reference.

        Parameters
        ----------
        losses : sequence of str, optional
            As for `table`.
        reference : str, optional
            The model against which the others are tested; by default the first.

        Returns
        -------
        str

        Examples
        --------
        >>> "EWMA" in scores.to_text(["stein"], reference="CBF")
        True
        """
        cells = self.tables.marked(losses, reference, latex=False)
        parts = [f"{cells.to_string()}\n{self.tables.footnote(losses, reference)}"]
        for title, table in self._further_tables().items():
            parts.append(f"{title}\n{table.to_string(float_format='{:.4f}'.format, na_rep='none')}")
        return printable("\n\n".join(parts))

    def to_latex(self, losses: Losses = None, reference: str | None = None) -> str:
        """Write the table of losses as a LaTeX ``tabular``.

        Parameters
        ----------
        losses, reference
            As for `to_text`.

        Returns
        -------
        str

        Examples
        --------
        >>> "tabular" in scores.to_latex(["stein"])
        True
        """
        return self.tables.latex(losses, reference)

    def write(
        self,
        path: PathLike,
        losses: Losses = None,
        reference: str | None = None,
    ) -> None:
        """Write the table: as LaTeX to a ``.tex`` file, and else as numbers with p-values.

        Parameters
        ----------
        path : path
        losses, reference
            As for `to_text`.

        Examples
        --------
        >>> scores.write("losses.tex", ["stein"])
        """
        if Path(path).suffix.lower() == ".tex":
            write_text(path, self.to_latex(losses, reference))
            return
        table = self.table(losses)
        columns = self.tables.columns(losses)
        enough = all(
            len(self.tables.shared(loss, h)) >= accuracy.least_origins(h) for h, loss in columns
        )
        for loss in dict.fromkeys(loss for _, loss in columns if enough):
            for horizon, tests in self._tests(loss, reference).groupby("horizon"):
                table[f"{horizon}-step", f"{loss} pvalue"] = tests["pvalue"].droplevel("horizon")
        write_table(
            table.set_axis([" ".join(x) for x in table.columns], axis=1).reset_index(), path
        )

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        note = escape(self.tables.footnote(None, None))
        parts = [f"{self.tables.marked(None, None, False).to_html()}<p>{note}</p>"]
        for title, table in self._further_tables().items():
            parts.append(
                f"<p>{title}</p>{table.to_html(float_format='{:.4f}'.format, na_rep='none')}"
            )
        return "".join(parts)
