"""From a file's bytes to text."""

import codecs

from bayescbf.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
FALLBACK = "cp1252"


def detect_encoding(head: bytes) -> str:
    """Tell the Unicode encoding from a file's first bytes."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    head = head[:4096]
    for encoding, half in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if half.count(0) > 0.6 * len(half) > 0:
            return encoding
    return "utf-8"


def decode(raw: bytes, encoding: str | None = None) -> tuple[str, bool]:
    """Decode, with newlines made uniform; also tell whether a legacy code page was assumed."""
    chosen, assumed = encoding or detect_encoding(raw), False
    try:
        text = raw.decode(chosen)
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        if encoding or chosen != "utf-8":
            raise InputError(
                f"The text is not valid {chosen} ({error}). Give encoding=, or save it as UTF-8."
            ) from None
        text, assumed = raw.decode(FALLBACK, errors="replace"), True
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in (text := text.lstrip("\ufeff").rstrip("\x1a")):
        raise InputError("It is not text, or is damaged: it holds zero bytes. Save it again.")
    return text, assumed
