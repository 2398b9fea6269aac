"""Text as people save it."""

import codecs

from knav.errors import InputError


def decode_text(raw: bytes, *, exact: bool = False) -> str:
    """Decode UTF-8, or UTF-16 or UTF-32 with a byte-order mark, with any line ending.

    A legacy code page cannot be told from the bytes. Its ASCII is kept and the rest replaced or,
    where names matter (`exact`), refused.
    """
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = raw.decode("utf-32", errors="replace")
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16", errors="replace")
    else:
        try:
            text = raw.decode("utf-8-sig")
        except UnicodeDecodeError as error:
            if exact:
                line = raw.count(b"\n", 0, error.start) + 1
                raise InputError(f"line {line} is not UTF-8; save the file as UTF-8") from None
            text = raw.decode("utf-8-sig", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")
