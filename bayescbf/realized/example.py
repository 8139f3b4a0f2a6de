"""Real data that need no download."""

import pandas as pd
import xarray as xr

from bayescbf.realized.series import realized_covariance


def example() -> xr.DataArray:
    """Give monthly realized covariances of the S&P 500, the NASDAQ and WTI crude oil, 1999 to 2018.

    They are built from the daily prices that the ``arch`` package ships, on the days when all
    three markets were open, and are in squared percent a month.
    """
    from arch.data import nasdaq, sp500, wti

    closes = {
        "SP500": sp500.load()["Adj Close"],
        "NASDAQ": nasdaq.load()["Adj Close"],
        "WTI": wti.load()["DCOILWTICO"],
    }
    return realized_covariance(pd.DataFrame(closes).dropna(), method="monthly")
