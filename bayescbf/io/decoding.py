"""From a file's bytes to text."""

import codecs
import re

from bayescbf.support.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LONE_RETURN = re.compile(rb"\r(?!\r?\n)")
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


def _decode(raw: bytes, encoding: str | None) -> tuple[str, bool]:
    chosen = encoding or detect_encoding(raw)
    try:
        return raw.decode(chosen), False
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        if encoding or chosen != "utf-8":
            raise InputError(
                f"The text is not valid {chosen} ({error}). Give encoding=, or save it as UTF-8."
            ) from None
        return raw.decode(FALLBACK, errors="replace"), True


def to_utf8(raw: bytes, encoding: str | None = None) -> tuple[bytes, bool]:
    """Recode, with newlines made uniform; also tell whether a legacy code page was assumed."""
    text, assumed = raw, False
    if encoding or detect_encoding(raw) != "utf-8" or not raw.isascii():
        decoded, assumed = _decode(raw, encoding)
        text = decoded.lstrip("\ufeff").encode()
    if b"\r" in text:
        text = (
            re.sub(rb"\r(?:\r?\n)?", b"\n", text)
            if _LONE_RETURN.search(text)
            else text.replace(b"\r", b"")
        )
    if b"\0" in (text := text.rstrip(b"\x1a")):
        raise InputError(
            "It holds zero bytes, so it is damaged text or a kind of file that cannot be read. "
            "Save it again, as CSV."
        )
    return text, assumed
