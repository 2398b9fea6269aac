"""XML as scanners and converters write it, within bounds.

An XML document declares its own encoding, so its bytes go to the XML parser and never to `decode_text`.
"""

import io
import re
from xml.etree import ElementTree
from xml.etree.ElementTree import ParseError
from xml.parsers import expat

_MOST_DEPTH, _MOST_ELEMENTS = 64, 200_000
_DECLARATION = r"""\A(\s*<\?xml\s[^>]*?encoding\s*=\s*["'])"""
"""A pattern for a document's start, up to the name of its encoding."""
_CONTROL_CHARACTER = re.compile(rb"[\x00-\x08\x0b\x0c\x0e-\x1f]")
_BARE_AMPERSAND = re.compile(rb"&(?!(?:amp|lt|gt|quot|apos|#\w+);)")


def parse_xml(xml: bytes | str) -> ElementTree.Element:
    """Return the root element of a document. Raises ParseError."""
    return ElementTree.fromstring(xml_source(xml), ElementTree.XMLParser(target=_BoundedBuilder()))


def xml_source(xml: bytes | str) -> str:
    """Return a document as well-formed text, which declares UTF-8 and so can be encoded again.

    Converters let control characters and a bare `&` through from a protocol's free text. These are mended.
    Raises ParseError for any other fault.
    """
    if isinstance(xml, str):
        xml = _declaring_utf8(xml).encode(errors="replace")
    if xml.count(b"<") > 2 * _MOST_ELEMENTS:
        raise ParseError(f"it has over {_MOST_ELEMENTS} elements")
    if xml.count(b"=") > _MOST_ELEMENTS:
        raise ParseError(f"it has over {_MOST_ELEMENTS} attributes")
    # The `ismrmrd` package declares ASCII whatever the header holds, and sends it as UTF-8.
    xml = re.sub(_DECLARATION.encode() + rb"ascii\b", rb"\1utf-8", xml)
    try:
        return _parsed_source(xml)
    except ParseError:
        return _parsed_source(_BARE_AMPERSAND.sub(b"&amp;", _CONTROL_CHARACTER.sub(b"", xml)).strip())


def _parsed_source(xml: bytes) -> str:
    source, parser = io.StringIO(), expat.ParserCreate()
    parser.DefaultHandler = source.write
    parser.EntityDeclHandler = parser.AttlistDeclHandler = _refuse_declaration
    try:
        parser.Parse(xml, True)
    except expat.ExpatError as error:
        is_letter = not xml[parser.ErrorByteIndex :][:1].isascii()
        hint = "; the character there is not in the declared encoding, which is UTF-8 if none is named"
        raise ParseError(f"{error}{hint if is_letter else ''}") from None
    except (LookupError, ValueError) as error:
        raise ParseError(f"its declared encoding cannot be read ({error!s:.80}); use UTF-8") from None
    return _declaring_utf8(source.getvalue())


def _declaring_utf8(text: str) -> str:
    return re.sub(_DECLARATION + r"(?!UTF-8)[\w.-]+", r"\1utf-8", text.removeprefix("\ufeff"))


def _refuse_declaration(*_: object) -> None:
    raise ParseError("it declares entities or attributes in a DTD, which knav does not expand")


class _BoundedBuilder(ElementTree.TreeBuilder):
    _depth = _elements = 0

    def start(self, tag: str, attributes: dict[str, str], /) -> ElementTree.Element:
        self._depth, self._elements = self._depth + 1, self._elements + 1
        if self._depth > _MOST_DEPTH:
            raise ParseError(f"its elements are nested over {_MOST_DEPTH} deep")
        if self._elements > _MOST_ELEMENTS:
            raise ParseError(f"it has over {_MOST_ELEMENTS} elements")
        return super().start(tag, attributes)

    def end(self, tag: str, /) -> ElementTree.Element:
        self._depth -= 1
        return super().end(tag)
