"""Parses a manifest's XML into a small tree, and gives up at the first sign that it is past a limit."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from xml.parsers import expat

from ..runtime._decoding import decode_text, detect_encoding
from ._manifest import MAX_MANIFEST_BYTES, ManifestError, check_count

# Room for the most segments, each an element with four attributes, and for what stands around them.
_MAX_ELEMENTS, _MAX_ATTRIBUTES = 300_000, 1_000_000
_MAX_DEPTH = 100
_MAX_TAG_BYTES = 1 << 20
_FEED_BYTES = 256 << 10
_DECLARATION = re.compile(r"<\?xml\s[^<>]*>")
_BARE_AMPERSAND = re.compile(r"&(?!#?\w+;)")
_MAX_ESCAPED_AMPERSANDS = 500_000


@dataclass(slots=True)
class Element:
    """Elements go by their names without a namespace's prefix."""

    attributes: dict[str, str]
    children: dict[str, list["Element"]]
    texts: list[str]

    def all(self, name: str) -> Sequence["Element"]:
        return self.children.get(name, ())


def parse_xml(data: bytes, segment_names: Sequence[str]) -> Element:
    """The root. Too many elements with `segment_names` are refused before any is parsed."""
    data = _well_formed(data)
    ampersand_count = data.count(b"&")
    check_count(sum(data.count(f"<{name} ".encode()) for name in segment_names))
    document = Element({}, {}, [])
    stack, element_count, attribute_count = [document], 0, 0

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal element_count, attribute_count
        name = name.rpartition(":")[2]
        element_count, attribute_count = element_count + 1, attribute_count + len(attributes)
        if element_count > _MAX_ELEMENTS or attribute_count > _MAX_ATTRIBUTES:
            raise ManifestError(
                f"it has more than {_MAX_ELEMENTS:,} elements or {_MAX_ATTRIBUTES:,} attributes"
            )
        if len(stack) > _MAX_DEPTH:
            raise ManifestError(f"its elements lie more than {_MAX_DEPTH} deep")
        stack[-1].children.setdefault(name, []).append(element := Element(attributes, {}, []))
        stack.append(element)

    def add_text(text: str) -> None:
        if stack[-1].texts or not text.isspace():
            stack[-1].texts.append(text)

    def check_entity(_name: str, _is_parameter: bool, value: str | None, *_: object) -> None:
        if value is None or "&" in value or len(value) * ampersand_count > MAX_MANIFEST_BYTES:
            raise ManifestError("it defines an entity that could grow without bound")

    def check_default(_element: str, _name: str, _type: str, default: str | None, _: object) -> None:
        if default:
            raise ManifestError("it defines a default for an attribute, which could grow without bound")

    parser = expat.ParserCreate("utf-8")
    parser.buffer_text = True
    parser.StartElementHandler, parser.CharacterDataHandler = start, add_text
    parser.EndElementHandler = lambda _: stack.pop()
    parser.EntityDeclHandler, parser.AttlistDeclHandler = check_entity, check_default
    try:
        for at in range(0, len(data), _FEED_BYTES):
            parser.Parse(data[at : at + _FEED_BYTES], False)
            if at - parser.CurrentByteIndex > _MAX_TAG_BYTES:
                raise ManifestError(f"it has a tag or comment of more than {_MAX_TAG_BYTES >> 20} MiB")
        parser.Parse(b"", True)
    except expat.ExpatError as error:
        # What follows the root's end does no harm.
        if len(stack) > 1 or not document.children:
            raise ManifestError(f"it is not XML: {error}") from error
    return next(iter(document.children.values()))[0]


def _well_formed(data: bytes) -> bytes:
    """Editors change the encoding and leave its declaration, and people paste URLs with `&` in them."""
    text = decode_text(data, "replace", detect_encoding(data))
    text = _DECLARATION.sub("", text, count=1)
    if "<![CDATA[" not in text:
        text = _BARE_AMPERSAND.sub("&amp;", text, _MAX_ESCAPED_AMPERSANDS)
    return text.encode()
