"""XML as scanners and converters write it, within bounds."""

import re
from xml.etree import ElementTree
from xml.etree.ElementTree import ParseError

from knav.text import decode_text

_MOST_DEPTH, _MOST_ELEMENTS = 64, 200_000
_DECLARATION = r"""\A(\s*<\?xml\s[^>]*?encoding\s*=\s*["'])(?!UTF-8)([\w.:-]+)"""
"""A pattern for a document's start, and the name of its encoding."""
_MEANS_UTF8 = re.compile(rb"utf|ascii", re.IGNORECASE)
"""The `ismrmrd` package declares ASCII and sends UTF-8, and a legible declaration is not in UTF-16."""
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufeff]")
_VERBATIM_OR_BARE_AMPERSAND = re.compile(
    r"(<!\[CDATA\[.*?(?:\]\]>|\Z)|<!--.*?(?:-->|\Z))|&(?!(?:amp|lt|gt|quot|apos|#\w+);)", re.DOTALL
)


def parse_xml(xml: bytes | str) -> ElementTree.Element:
    """Return the root element of a document. Raises ParseError."""
    text = xml_source(xml)
    if "<!ENTITY" in text or "<!ATTLIST" in text:
        raise ParseError("it declares entities or attributes in a DTD, which knav does not expand")
    if text.count("=") > _MOST_ELEMENTS:
        raise ParseError(f"it has over {_MOST_ELEMENTS} attributes")
    return ElementTree.fromstring(text, ElementTree.XMLParser(target=_BoundedBuilder()))


def xml_source(xml: bytes | str) -> str:
    """Return a document as text, which declares UTF-8 and so can be encoded again.

    Converters let control characters and a bare `&` through from a protocol's free text. These are mended.
    A byte that is no letter of the declared encoding becomes U+FFFD, since a name must not stop a scan.
    """
    if isinstance(xml, bytes):
        declared = re.match(_DECLARATION.encode(), xml)
        encoding = declared[2].decode() if declared and not _MEANS_UTF8.search(declared[2]) else "utf-8"
        xml = decode_text(xml, encoding)
    text = _VERBATIM_OR_BARE_AMPERSAND.sub(lambda found: found[1] or "&amp;", _CONTROL_CHARACTER.sub("", xml))
    return re.sub(_DECLARATION, r"\1utf-8", text.lstrip())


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
