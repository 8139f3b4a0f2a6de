"""Real data that need no download."""

from typing import Any

import pandas as pd

from bayescbf.realized.series import realized_covariance


def example(returns: bool = False) -> Any:
    """Give monthly realized covariances of the S&P 500, the NASDAQ and WTI crude oil, 1999 to 2018.

    They are built from the daily prices that the ``arch`` package ships, on the days when all
    three markets were open.

    Parameters
    ----------
    returns : bool
        Also give the months' log returns, in percent.

    Returns
    -------
    DataArray (time, asset, asset_aux)
        In squared percent a month. With `returns`, a pair of that and a DataFrame.

    Examples
    --------
    >>> example().shape
    (240, 3, 3)
    """
    from arch.data import nasdaq, sp500, wti

    closes = {
        "SP500": sp500.load()["Adj Close"],
        "NASDAQ": nasdaq.load()["Adj Close"],
        "WTI": wti.load()["DCOILWTICO"],
    }
    prices = pd.DataFrame(closes).dropna()  # WTI has no price on the last day of 2018.
    return realized_covariance(prices, method="monthly", end="2018-12-31", returns=returns)
