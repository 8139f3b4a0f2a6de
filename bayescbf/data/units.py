"""The units of returns."""

from typing import Any

import numpy as np

from bayescbf.support.errors import InputError, require_choice

PER_UNIT = {"percent": 100.0, "decimal": 1.0}  # The return that doubles a position.
_UNSURE = 0.5, 4.0  # Yearly volatilities that a coin has in decimals, and a bond fund in percent.


def units_of(data: Any) -> str | None:
    """Read the ``units`` among a panel's or a frame's attributes. Any others are unknown."""
    units = getattr(data, "attrs", {}).get("units")
    return units if isinstance(units, str) and units in PER_UNIT else None


def units_of_scale(scale: float) -> dict[str, str]:
    """Give the attributes of log returns that were multiplied by `scale`."""
    names = [name for name, own in PER_UNIT.items() if own == scale]
    return {"units": names[0]} if names else {}


def require_units(units: str | None) -> None:
    """Refuse units that are not known."""
    require_choice("units", units or "percent", PER_UNIT)


def guess_units(yearly_volatilities: np.ndarray) -> str:
    """Tell the units from the returns' size, or refuse where that is not plain."""
    typical = np.median(yearly_volatilities)
    if _UNSURE[0] < typical < _UNSURE[1] or not 0.005 < typical < 500:
        raise InputError(
            f"Losses in money need the returns' units, which a yearly volatility of {typical:.3g} "
            "does not show. Give units='percent' or units='decimal'."
        )
    return "decimal" if typical < 1 else "percent"
