"""Series whose plain changes are taken: yields, spreads, and prices that can be negative."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayescbf.data.array import abridge, are_named
from bayescbf.data.types import Differences, Label

REMEDY = "For yields, spreads or prices that can be negative, give differences= with their names."
_MATURITY = re.compile(r"(?i)\d+(\.\d+)? ?-?(wk|week|mo|month|yr|year|m|y)s?")
_RATE = re.compile(
    r"(DGS|DTB|DFII|GS|TB|SVENY)\d+(MO|WK|MS|YR)?|T\d+Y\w+|DFF|FEDFUNDS|E?FFR|SOFR|SONIA|ESTR"
    r"|BAML\w+|\^(IRX|FVX|TNX|TYX)|(?i:.*(libor|euribor).*|.*\b(yield|spread|swap rate))"
)
_FEWEST_ROWS = 20


def listed(differences: Differences) -> bool | list[Label]:
    """Read a user's choice: True for all, or one name, or several."""
    if differences is None or isinstance(differences, bool):
        return bool(differences) or []
    return [differences] if isinstance(differences, str | int) else list(differences)


def are_differenced(assets: Sequence[Label], differences: Differences) -> np.ndarray:
    """Mark the series that were chosen."""
    chosen = listed(differences)
    return np.ones(len(assets), bool) if isinstance(chosen, bool) else are_named(assets, chosen)


def wander(values: np.ndarray) -> np.ndarray:
    """Mark the columns of levels, whose changes vary far less than they do themselves."""
    table = pd.DataFrame(values)
    return np.asarray((table.diff().var() < 0.4 * table.var()) & (table.count() > _FEWEST_ROWS))


def notes_on_rates(names: list[str]) -> list[str]:
    """Name the prices whose headers are maturities, or the codes of rates."""
    maturities = [name for name in names if _MATURITY.fullmatch(name)]
    rates = [name for name in names if _RATE.fullmatch(name)]
    rates += maturities if maturities != ["3M"] else []  # That alone is a company.
    fact = f"{abridge(rates, 12)}: named like rates, whose log changes are no returns."
    return [f"{fact} {REMEDY}"] * bool(rates)
