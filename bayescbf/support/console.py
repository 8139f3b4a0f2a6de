"""Text for consoles that lack some characters, as those of Windows do."""

import sys

_PLAIN = str.maketrans(
    {"⋄": "#", "†": "+", "Σ": "Sigma", "χ": "chi", "²": "^2", "′": "'", "∞": "inf"}
)


def printable(text: str) -> str:
    """Spell out what the standard output cannot encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return text.translate(_PLAIN).encode(encoding, "backslashreplace").decode(encoding)
    return text
