"""Text as people save it: decoding it, and comparing the names in it."""

import re
import unicodedata
from typing import Literal

import webencodings  # type: ignore[import-untyped]

from knav.errors import InputError

Errors = Literal["replace", "strict", "surrogateescape"]
"""What to do with bytes that are no text, as in `bytes.decode`."""
_SPACES = re.compile("[\xa0\u1680\u2000-\u200a\u202f\u205f\u3000]")
_INVISIBLE = re.compile("[\xad\u200b\u200e\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff]")


def decode_text(raw: bytes, encoding: str = "utf-8", *, errors: Errors = "replace") -> str:
    """Turn bytes into text with "\\n" line ends. All text is read here.

    This is the decode algorithm of the WHATWG Encoding Standard: a byte-order mark of UTF-8 or UTF-16 counts,
    and otherwise the encoding that the format declares. No code page is guessed. By default its letters are
    replaced, which does no harm to numbers and comments. Where names matter, `errors="strict"` raises an
    InputError instead.
    """
    try:
        text: str = webencodings.decode(raw, webencodings.lookup(encoding) or "utf-8", errors)[0]
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not {error.encoding.upper()}; save the file as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def plain_spaces(text: str) -> str:
    """Replace each of Unicode's spaces with the ASCII one, and drop the marks that do not show."""
    return text if text.isascii() else _SPACES.sub(" ", _INVISIBLE.sub("", text))


def tidy(name: str) -> str:
    """Give one spelling for names that look the same: composed (NFC), with single plain spaces inside."""
    return " ".join(unicodedata.normalize("NFC", plain_spaces(name)).split())


def folded(name: str) -> str:
    """Return a key that is equal for names that differ only in case, spacing or Unicode form."""
    return unicodedata.normalize("NFKC", tidy(name)).casefold()
