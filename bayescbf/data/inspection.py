"""A description of a data set: what it holds, and what is wrong with it."""

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import abridge, assets_in, format_label
from bayescbf.data.validation import explain_fault, find_bad_days


def facts(Y: xr.DataArray) -> dict[str, str]:
    """Describe how the data were read, and their assets, days and scale."""
    time, variances = Y.indexes["time"], Y.to_numpy().diagonal(axis1=1, axis2=2)
    described = {
        key.capitalize(): str(Y.attrs[key])
        for key in ("format", "variable", "layout")
        if key in Y.attrs
    }
    written = f" (from {Y.attrs['dates']})" if Y.attrs.get("dates", "dates") != "dates" else ""
    described["Assets"] = f"{Y.shape[1]}: {abridge(list(map(str, assets_in(Y))), 12)}"
    described["Days"] = f"{len(time)}: {format_label(time[0])} to {format_label(time[-1])}{written}"
    if len(usable := variances[np.isfinite(variances)]):
        low, middle, high = np.quantile(usable, [0, 0.5, 1])
        described["Scale"] = f"median variance {middle:.3g}, from {low:.3g} to {high:.3g}"
    return described


def bad_days(Y: xr.DataArray, most: int) -> tuple[np.ndarray, pd.DataFrame]:
    """Find the positions of the unusable days, and explain the first few."""
    values = Y.to_numpy()
    bad = find_bad_days(values)
    days = [format_label(day) for day in Y.indexes["time"][bad[:most]]]
    faults = [explain_fault(values[day], assets_in(Y))[0] for day in bad[:most]]
    return bad, pd.DataFrame({"fault": faults}, pd.Index(days, name="day"))
