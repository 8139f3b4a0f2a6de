"""A morning's figures as tables, for the terminal, a workbook or a page; and reading them again."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import scipy

from bayescbf.data.array import format_label
from bayescbf.data.types import Label
from bayescbf.forecast.forecast import Forecast
from bayescbf.io.formats.opening import Loader
from bayescbf.io.positions.cells import cells_of
from bayescbf.io.positions.holdings import SINGLE
from bayescbf.risk.figures import Risk, explained_by_table, gains_by_asset, settings_of
from bayescbf.risk.measurement import MEASURES
from bayescbf.support.errors import InputError

TOTAL = "(total)"
_OFFSETTING = -0.9  # The correlation of two positions' gains.
_LISTED = 10


def offsetting(weights: pd.Series, covariance: pd.DataFrame) -> dict[Label, str]:
    """Give each position a label, which those share whose gains nearly cancel."""
    held = weights[weights != 0]
    matrix = covariance.loc[held.index, held.index].to_numpy()
    scales = np.sign(held.to_numpy()) / np.sqrt(matrix.diagonal())
    offsets = matrix * np.outer(scales, scales) < _OFFSETTING
    groups = scipy.sparse.csgraph.connected_components(offsets)[1]
    names = pd.Series(held.index.map(str), held.index)
    return names.groupby(groups).transform(" / ".join).to_dict()


def read_figures(path: Path) -> pd.DataFrame:
    """Read the `Morning.table` of an earlier day, or what --json printed then."""
    try:
        if path.suffix.lower() != ".json":
            cells = cells_of(next(iter(Loader(None, None).open(path).values())))
            table = pd.DataFrame(cells.to_numpy()[1:], columns=cells.iloc[0])
        else:
            record = json.loads(path.read_bytes())
            table = _of_record(record) if isinstance(record, dict) else pd.DataFrame(record)
        table = table.set_index(["portfolio", "asset"])
        numbers = ["weight", "asset_volatility", "level", "days", *MEASURES]
        return table.assign(**{x: pd.to_numeric(table[x], errors="coerce") for x in numbers})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (KeyError, ValueError) as error:
        raise InputError(
            f"{path} holds no saved figures with each asset's volatility ({error}). Write them "
            "with bayescbf risk --output, as .json, .csv, .parquet or .xlsx."
        ) from None


def _of_record(record: Mapping[str, object]) -> pd.DataFrame:
    totals = pd.DataFrame(record["risk"]).assign(asset=TOTAL)
    table = pd.concat([totals, pd.DataFrame(record["contributions"])])
    return table.assign(**{name: record.get(name) for name in ("level", "days", "units", "base")})


@dataclass(frozen=True, eq=False)
class Morning:
    """Its tables have the portfolio as their first label.

    Attributes
    ----------
    stresses
        The assets' returns under each, by its name.
    earlier
        What `read_figures` gave.
    """

    forecast: Forecast
    risk: Risk
    groups: Sequence[str] = ()
    stresses: Mapping[str, pd.Series] = field(default_factory=dict)
    earlier: pd.DataFrame | None = None

    @cached_property
    def totals(self) -> pd.DataFrame:
        """By portfolio."""
        return self.risk.to_frame()

    @property
    def about(self) -> dict[str, object]:
        """What the figures are."""
        settings = settings_of(self.risk)
        names = "units", "level", "days", *["base"] * bool(settings["base"])
        return {name: settings[name] for name in names} | {"as_of": format_label(self.risk.as_of)}

    def _each(self, table: pd.DataFrame) -> dict[Label, pd.DataFrame]:
        if table.columns.nlevels == 1:
            return {self.totals.index[0]: table}
        return {name: table.xs(name, axis=1, level=1) for name in self.totals.index}

    def _stacked(self, table: pd.DataFrame) -> pd.DataFrame:
        return pd.concat(self._each(table), names=["portfolio"])

    @cached_property
    def _covariance(self) -> pd.DataFrame:
        return self.forecast.return_covariance(self.risk.days)

    @cached_property
    def contributions(self) -> pd.DataFrame:
        """Those of the positions, the largest first."""
        volatilities = np.sqrt(np.diag(self._covariance))
        each = {}
        for name, rows in self._each(self.risk.contributions).items():
            rows = rows.assign(asset_volatility=volatilities)
            rows = rows[rows.filter(like="weight").any(axis=1)]
            each[name] = rows.sort_values("expected_shortfall", ascending=False)
        return pd.concat(each, names=["portfolio"])

    @cached_property
    def netted(self) -> pd.DataFrame:
        """The largest of them, with offsetting positions in one row."""
        each = {}
        for name, rows in self._each(self.risk.contributions).items():
            labels = offsetting(rows["weight"], self._covariance)
            sums = rows.drop(columns="beta").groupby(labels).sum().rename_axis("positions")
            each[name] = sums.loc[sums["expected_shortfall"].abs().nlargest(_LISTED).index]
        return pd.concat(each, names=["portfolio"])

    @cached_property
    def by_group(self) -> dict[str, pd.DataFrame]:
        """The contributions by each attribute."""
        tables = {name: self._stacked(self.risk.by(name)) for name in self.groups}
        return {name: table[table.fillna(0).any(axis=1)] for name, table in tables.items()}

    @cached_property
    def change(self) -> pd.DataFrame | None:
        """Its causes, since the earlier figures."""
        if self.earlier is None:
            return None
        is_total = self.earlier.index.get_level_values("asset") == TOTAL
        totals = self.earlier[is_total].droplevel("asset")
        return self._stacked(explained_by_table(self.risk, totals, self.earlier[~is_total]))

    @cached_property
    def stress(self) -> pd.DataFrame:
        """The gains, by (stress, portfolio)."""
        gains = {name: self.risk.gains(returns) for name, returns in self.stresses.items()}
        return pd.DataFrame(gains).T.rename_axis("stress")

    @property
    def stress_by_asset(self) -> pd.DataFrame:
        """Each position's move under each stress, in the returns' units, and its gain."""
        each = {}
        for name, returns in self.stresses.items():
            gains = gains_by_asset(self.risk, returns).T.stack()
            rows = self.contributions[["weight"]].join(returns.rename("move"), on="asset")
            each[name] = rows.assign(gain=gains.reindex(rows.index))
        return pd.concat(each, names=["stress"]).swaplevel(0, 1)

    @property
    def worst_days(self) -> pd.DataFrame:
        """The first of them."""
        table = self.risk.worst_days
        if table.index.nlevels == 1:
            table = pd.concat({self.totals.index[0]: table}, names=["portfolio"])
        return (
            table.groupby("portfolio", sort=False).head(_LISTED).rename(format_label, level="date")
        )

    @property
    def table(self) -> pd.DataFrame:
        """A row for each portfolio, and after it one for each of its positions."""
        net = self._stacked(self.risk.by("asset"))["weight"].groupby("portfolio").sum()
        each = {}
        for name, total in self.totals.iterrows():
            rows = self.contributions.loc[name]
            gains = {f"return under {x}": gain for x, gain in self.stress.get(name, {}).items()}
            whole = pd.DataFrame([{"weight": net[name], **total, **gains}], [TOTAL])
            each[name] = pd.concat([rows[:0], whole, rows])
        return pd.concat(each, names=["portfolio", "asset"]).assign(**self.about)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Give what a reader wants first, by title."""
        tables = {} if self.change is None else {"Change": self.change}
        tables |= {f"By {name}": table for name, table in self.by_group.items()}
        tables["Largest positions"] = self.netted
        if self.stresses:
            tables["Stress"] = self.stress.T.stack().to_frame("gain")
        return tables

    def sheets(self, name: str, warnings: Sequence[str]) -> dict[str, pd.DataFrame]:
        """Give a workbook's. A single portfolio takes this name, if it has none."""
        tables = {"Risk": self.table, **self.tables()}
        tables |= {"Stress by asset": self.stress_by_asset} if self.stresses else {}
        tables["Worst days"] = self.worst_days
        names = {SINGLE: name} if name and len(self.totals) == 1 else {}
        sheets = {k: x.rename(names, level="portfolio").reset_index() for k, x in tables.items()}
        return sheets | {"Warnings": pd.DataFrame({"warning": list(warnings)}, dtype=object)}
