"""Text as people save it."""

import codecs


def decode_text(raw: bytes) -> str:
    """Decode UTF-8, or UTF-16 or UTF-32 with a byte-order mark, with any line ending.

    Anything else is read as Windows-1252: every key and number is ASCII in all of them.
    """
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = raw.decode("utf-32", errors="replace")
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16", errors="replace")
    else:
        try:
            text = raw.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = raw.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")
