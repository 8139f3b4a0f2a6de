"""The units of returns."""

import numpy as np

from bayescbf.support.errors import DataWarning, InputError, require_choice, warn

PER_UNIT = {"percent": 100.0, "decimal": 1.0}  # The return that doubles a position.
_UNSURE = 0.5, 4.0  # Yearly volatilities that a coin has in decimals, and a bond fund in percent.
_PLAUSIBLE = 0.015, 3.0  # Of the typical asset's yearly volatility, as a fraction.


def units_of(data: object) -> str | None:
    """Read the ``units`` among a panel's or a frame's attributes. Any others are unknown."""
    units = getattr(data, "attrs", {}).get("units")
    return units if isinstance(units, str) and units in PER_UNIT else None


def units_of_scale(scale: float) -> dict[str, str]:
    """Give the attributes of log returns that were multiplied by `scale`."""
    names = [name for name, factor in PER_UNIT.items() if factor == scale]
    return {"units": names[0]} if names else {}


def measured_scale(returns: np.ndarray, log_moves: np.ndarray, declared: float) -> float:
    """Find the factor by which returns exceed the changes in their log closes.

    An attribute survives arithmetic, so the `declared` factor may be out of date.
    """
    known = np.isfinite(returns + log_moves) & (np.abs(log_moves) > 1e-9)
    if not known.any():
        return declared
    ratios = returns[known] / log_moves[known]
    ratio = float(np.median(ratios))
    round_scale = declared * 10.0 ** round(np.log10(max(abs(ratio / declared), 1e-300)))
    if np.isclose(ratios, round_scale, 0.05 if len(ratios) > 2 else 1e-4, 0).mean() > 0.5:
        return round_scale
    return ratio if np.isclose(ratios, ratio, 1e-4, 0).sum() > max(2, len(ratios) / 2) else declared


def conversion(given: float | None, wanted: float | None, what: str) -> float:
    """Give the factor from one scale of returns to another, and say so. Unknown ones are equal."""
    if given is None or wanted is None or np.isclose(given, wanted, 1e-6, 0):
        return 1.0
    names = [units_of_scale(x).get("units", f"{x:g} times log returns") for x in (given, wanted)]
    warn(f"The units of {what} were converted from {names[0]} to {names[1]}.", DataWarning)
    return wanted / given


def require_units(units: str | None) -> None:
    """Refuse units that are not known."""
    require_choice("units", units or "percent", PER_UNIT)


def plain_units(yearly_volatilities: np.ndarray) -> str | None:
    """Tell the units from the returns' size, where that is plain."""
    typical = np.median(yearly_volatilities)
    if _UNSURE[0] < typical < _UNSURE[1] or not 0.005 < typical < 500:
        return None
    return "decimal" if typical < 1 else "percent"


def checked_units(
    given: str | None, known: str | None, measured: bool, yearly_volatilities: np.ndarray
) -> str:
    """Settle the units of returns, for losses in money.

    `given` are a user's, and `known` the data's own, which are certain if they were `measured`.
    """
    by_size = plain_units(yearly_volatilities)
    typical = np.median(yearly_volatilities)
    if given and known and given != known and (measured or by_size != given):
        raise InputError(f"The returns are in {known}, not {given}. Leave out units=.")
    units = given or known or by_size
    if units is None:
        raise InputError(
            f"Losses in money need the returns' units, which a yearly volatility of {typical:.3g} "
            "does not show. Give units='percent' or units='decimal'."
        )
    if not (given or known):
        warn(
            f"The returns' units are unknown. By their size they were taken as {units}, to "
            f"give losses in money. Say so with units='{units}'.",
            DataWarning,
        )
    elif not measured and not _PLAUSIBLE[0] < typical / PER_UNIT[units] < _PLAUSIBLE[1]:
        other = next(name for name in PER_UNIT if name != units)
        warn(
            f"The returns' units are given as {units}, which makes the typical yearly volatility "
            f"{typical / PER_UNIT[units]:.2%}. If they are {other}, every loss is wrong by a "
            f"factor of 100: give units='{other}'.",
            DataWarning,
        )
    return units
