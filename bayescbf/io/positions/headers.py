"""What the columns of a table of positions hold, by their headers."""

import re
from functools import lru_cache

from bayescbf.data.currencies import CODES, DOLLARS, SYMBOLS

ROLES = ("asset", "value", "quantity", "weight", "currency", "date", "portfolio")
AMOUNTS = ("value", "weight", "quantity", "position")
# The first that fits decides. A position may be money, a weight or a count.
_PATTERNS = {
    "date": r"^((report(ing)?|position|valuation|holdings?|business) )?(date|datum|day|time)$"
    r"|^(date )?as ?of( date)?$",
    "portfolio": r"^(portfolio|portefeuille|book)( name| id)?$",
    "side": r"^(side|direction|sign|richtung|l / s|b / s|long / short|buy / sell|dr / cr)$",
    "multiplier": r"^(mult|multiplier|contract size|lot size|point value)$",
    "rate": r"\b(fx|exchange|conversion) ?rate|^fx$|\brate to\b|wisselkoers|(devisen|wechsel)kurs",
    "other": r"\b(cost|basis|invested|gain|loss|p ?[&/n]? ?l|profit|change|chg|chng|avg|average"
    r"|(un)?reali[sz]ed|prior|prev(ious)?|accru\w+|par|face|yield|beta|return|rate|dividend|income"
    r"|buy|purchase|kauf\w*|einstand\w*|gewinn|outstanding|available|pledged|date|id|number|no"
    r"|book|cusip|sedol|coupon|duration|day|today)\b",
    "currency": r"^(?!.*\b(value|amount|price)\b).*\b(currency|ccy|curr|währung|devise|valuta)\b",
    "weight": r"%|\b(percent\w*|pct|allocation|gewicht\w*|anteil|poids|peso|wgt)\b|weight|^w$|权重",
    "value": r"value|\b(val|mv|exposure|notional|waarde|valeur|valore?|valorisation)\b|wert|市值",
    "price": r"\b(price|last|latest|opening|ltp|clos(e|ing)|mark|px|prix|cours|precio|nav)\b"
    r"|kurs|koers",
    "quantity": r"quanti|\b(qty|shares|units|lots|contracts|anzahl|stück\w*|aantal|antal|cantidad"
    r"|bestand)\b|数量",
    "position": r"^(net |current )?(pos|positions?|holdings?|amount|montant|betrag|balance|size)\b"
    r"(?! (ticker|symbol|name|type|period))",
    "asset": r"\b(symbol|symbool|ticker|instrument|asset|security|stock|isin|ric|code|name|product"
    r")\b(?! (class|type|category|exchange))",
}
_PLAIN = (
    "value val mv market mkt total current cur position positions holding holdings net gross "
    "local lokale base in of notional exposure ending closing estimated est currency ccy long "
    "short waarde wert aktueller valeur valore valor weight weighting percent percentage pct % "
    "portfolio port fund nav assets acct account allocation reporting 000 k m mm mn thousands "
    "millions bps / mtm "
)
_TRANSACTIONS = re.compile(
    r"\b(trade date|settle\w* date|proceeds|comm|commissions?|transaction)\b"
)


def words(header: str) -> str:
    """Write a header as small words, so that FXRateToBase is fx rate to base."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", header)
    return " ".join(re.findall(r"[^\W_]+|[%&/]", spaced.casefold()))


@lru_cache(maxsize=2**12)
def role(header: str) -> str | None:
    """Give the role that a header names, if any."""
    text = words(header)
    return next((name for name, pattern in _PATTERNS.items() if re.search(pattern, text)), None)


def mentions(header: str, pattern: str) -> bool:
    """Tell whether a header has one of these words."""
    return re.search(rf"\b({pattern})\b", words(header)) is not None


def is_plain(header: str) -> bool:
    """Tell Market Value or % of NAV from Enterprise Value or Target Weight."""
    others = [word for word in words(header).split() if word.upper() not in CODES]
    return sum(word not in _PLAIN.split() for word in others) <= (len(others) == 1)


def lists_transactions(headers: list[str]) -> bool:
    """Tell the headers of trades from those of positions."""
    return any(_TRANSACTIONS.search(words(header)) for header in headers)


def named_currency(header: str) -> str:
    """Give the currency of a header such as Value (USD); nothing if it names none."""
    codes = [word for word in words(header).upper().split() if word in CODES]
    symbols = [code for symbol, code in SYMBOLS.items() if symbol in header]
    return next(iter(codes + symbols), DOLLARS if mentions(header, "dollars") else "")
