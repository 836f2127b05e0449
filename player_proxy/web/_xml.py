"""The XML that WebDAV and DLNA take and give."""

import re
from xml.parsers import expat
from xml.sax.saxutils import escape

from aiohttp import web

# Real requests have a few hundred bytes, and lie four or five elements deep.
_MOST_BYTES, _MOST_DEPTH = 16 << 10, 16
# XML 1.0 has no way to write most of these, and would change the others.
_UNWRITABLE = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def xml_text(text: str) -> str:
    """Safe in an element, and in an attribute between double quotes. Safe in HTML too."""
    return escape(_UNWRITABLE.sub("?", text), {'"': "&quot;"})


async def with_checked_xml(request: web.Request) -> web.Request:
    """The request, with its body read. Raises HTTP 413 or 400 unless that is empty or small, plain XML."""
    request, depth = request.clone(client_max_size=_MOST_BYTES), 0

    def descend(levels: int) -> None:
        nonlocal depth
        if (depth := depth + levels) > _MOST_DEPTH:
            raise ValueError(f"its elements lie more than {_MOST_DEPTH} deep")

    def refuse_doctype(*_: object) -> None:
        raise ValueError("it has a DOCTYPE")

    if body := (await request.read()).strip():
        parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = lambda *_: descend(1), lambda _: descend(-1)
        parser.StartDoctypeDeclHandler = refuse_doctype
        try:
            parser.Parse(body, True)
        except (expat.ExpatError, ValueError, LookupError) as error:
            raise web.HTTPBadRequest(text=f"the request's XML is refused: {error}\n") from error
    return request
