"""The library's messages, in the words of the command line."""

import re
import shlex

_HINT = re.compile(
    r"\b(layout|time|variable|decimal|delimiter|encoding|method|structure|returns|exog|timezone|source_timezone|hours|splits|start|end|of|units|base|differences|calendar)=(?:['\"]([^'\"]*)['\"])?"
)
_FLAGS = {
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--monthfirst",
    "drop_bad_prices=True": "--drop-bad-prices",
    "max_iterations": "--max-iterations",
    "target_accept": "--target-accept",
    "half_life": "--half-life",
    "first_bar=True": "--first-bar",
    "money=True": "--money",
    "refit=True": "--refit",
    "leverage=True": "--leverage",
    "se fill_missing": "se --missing fill",
    "se MarketHAR": "se --family market-har",
    "min_age": "--min-age",
    "LogCorrelation": "--family log-correlation",
    "under the same name": "under the same name; see --assets and --returns-columns",
    "targeting=False": "--no-targeting",
    "with realized_covariance": "with bayescbf realize",
    "model.sample": "bayescbf sample",
}


def _column_flags(hint: re.Match[str]) -> str:
    pairs = re.findall(r"'(\w+)': (\[.*?\]|[^,]+)", hint[1] or "")
    is_of_positions = "held" in hint.string
    flags = []
    for role, headers in pairs:
        flag = (
            "--position-column"
            if role in ("value", "quantity", "weight") or is_of_positions
            else "--column"
        )
        headers = "" if headers == "None" else headers
        flags.append(f"{flag} {role}={shlex.quote(re.sub(r"[][']|(?<=,) ", '', headers))}")
    return " ".join(flags) or "--column"


def in_flags(message: object) -> str:
    """Rewrite the arguments that a message names as the flags that stand for them."""
    text = _HINT.sub(
        lambda hint: f"--{hint[1].replace('_', '-')} {hint[2] or ''}".strip(), str(message)
    )
    text = re.sub(r"columns=(?:\{(.*?)\})?", _column_flags, text)
    for argument, flag in _FLAGS.items():
        text = text.replace(argument, flag)
    return text
