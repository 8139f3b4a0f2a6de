"""Currencies' codes, and the way from one to another through a panel's exchange rates."""

import re
from collections.abc import Sequence

import numpy as np

from bayescbf.data.types import Label

# ISO 4217's traded currencies, the offshore yuan, and the hundredths in which shares are quoted.
_TRADED = (
    "AED ARS AUD BDT BGN BHD BRL CAD CHF CLP CNH CNY COP CZK DKK EGP EUR GBP HKD HUF IDR ILS INR "
    "ISK JOD JPY KES KRW KWD KZT LKR MAD MXN MYR NGN NOK NZD OMR PEN PHP PKR PLN QAR RON RSD RUB "
    "SAR SEK SGD THB TRY TWD UAH USD VND ZAR"
)
HUNDREDTHS = {"GBX": "GBP", "ZAC": "ZAR", "ILA": "ILS"}
CODES = (*_TRADED.split(), *HUNDREDTHS)
DOLLARS = "$"  # Those of a country that is not named.
SYMBOLS = {DOLLARS: DOLLARS, "€": "EUR", "£": "GBP", "¥": "JPY", "₹": "INR", "₩": "KRW"}
_SPELLINGS = SYMBOLS | {"GBp": "GBX", "US$": "USD", "HK$": "HKD", "NZ$": "NZD", "R$": "BRL"}
_SPELLINGS |= {"A$": "AUD", "AU$": "AUD", "C$": "CAD", "CA$": "CAD", "S$": "SGD", "CN¥": "CNY"}
_PAIR = re.compile(r"(?:\w+:|\^)?([A-Z]{3})[-/_. ]?([A-Z]{3})(?:=X|=| CURNCY|\.FOREX)?")


def currency_code(text: str) -> str:
    """Give the code for a symbol, or for a code in any letter case."""
    return _SPELLINGS.get(text.strip(), text.strip().upper())


def main_unit(currency: str) -> tuple[str, float]:
    """Give pounds for pence, with the factor between them."""
    return (HUNDREDTHS[currency], 0.01) if currency in HUNDREDTHS else (currency, 1.0)


def exchange_paths(assets: Sequence[Label], base: str) -> dict[str, np.ndarray]:
    """Give, by currency, the power of each asset's price in its worth in the base currency.

    EURUSD is dollars for a euro. Each currency is reached through the fewest rates.
    """
    quoted = []
    for position, name in enumerate(assets):
        pair = _PAIR.fullmatch(str(name).upper())
        if pair:
            quoted += [(pair[1], pair[2], position, 1), (pair[2], pair[1], position, -1)]
    paths = {base: np.zeros(len(assets))}
    reached = [base]
    for known in reached:
        for currency, price_currency, position, power in quoted:
            if price_currency == known and currency not in paths:
                paths[currency] = paths[known].copy()
                paths[currency][position] = power
                reached.append(currency)
    return paths
