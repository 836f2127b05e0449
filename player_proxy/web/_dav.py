"""`/dav/`: the library's files by read-only WebDAV (RFC 4918, class 1), and as a plain index for browsers."""

import asyncio
from collections.abc import Iterator
from urllib.parse import quote, urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler

from ...shared import Video, normalised
from ._media_types import media_type
from ._public_address import public_root
from ._responses import NO_CACHE
from ._shelves import CurrentShelves
from ._xml import with_checked_xml, xml_text

_METHODS = "GET", "HEAD", "OPTIONS", "PROPFIND"
_XML_HEAD = '<?xml version="1.0" encoding="utf-8"?>\n'
_INDEX_HEADERS = NO_CACHE | {"Content-Security-Policy": "default-src 'none'"}

Entries = dict[str, Video | None]


class DavRoutes:
    """A file's bytes come from `serve_file`, which takes its path from the request's `match_info`."""

    def __init__(self, shelves: CurrentShelves, serve_file: Handler) -> None:
        self._shelves = shelves
        self._serve_file = serve_file

    def routes(self) -> list[web.RouteDef]:
        return [web.route("*", "/dav", self._answer), web.route("*", r"/dav/{path:[\s\S]*}", self._answer)]

    async def _answer(self, request: web.Request) -> web.StreamResponse:
        if request.method not in _METHODS:
            raise web.HTTPMethodNotAllowed(request.method, _METHODS, text="the library is read-only\n")
        if request.method == "OPTIONS":
            return web.Response(headers={"DAV": "1", "Allow": ", ".join(_METHODS)})
        path = request.match_info.get("path", "")
        if request.method != "PROPFIND" and self._shelves.has_file(path):
            return await self._serve_file(request)
        shelves = await self._shelves.get()
        file, path = shelves.catalog.find(path), path.removesuffix("/")
        entries = (await asyncio.to_thread(lambda: shelves.directories)).get(normalised(path))
        if file is None and entries is None:
            raise web.HTTPNotFound(text="the library has no such file or folder\n")
        if request.method == "PROPFIND":
            return await _propfind(request, path, file, entries or {})
        if not request.path.endswith("/"):
            raise web.HTTPFound(f"./{request.rel_url.raw_name}/")
        page = await asyncio.to_thread(_index, path, entries or {})
        return web.Response(text=page, content_type="text/html", headers=_INDEX_HEADERS)


async def _propfind(request: web.Request, path: str, file: Video | None, entries: Entries) -> web.Response:
    """There are few properties, so all are given, whichever were asked for."""
    await with_checked_xml(request)
    depth = "0" if file else request.headers.get("Depth", "infinity").lower()
    if depth == "infinity":
        refusal = '<D:error xmlns:D="DAV:"><D:propfind-finite-depth/></D:error>'
        raise web.HTTPForbidden(text=_XML_HEAD + refusal, content_type="application/xml")
    if depth not in ("0", "1"):
        raise web.HTTPBadRequest(text="Depth must be 0 or 1\n")
    top = urlsplit(public_root(request)).path + "dav/"

    def pieces() -> Iterator[str]:
        yield _XML_HEAD + '<D:multistatus xmlns:D="DAV:">'
        yield _properties(top, path, file)
        for name, entry in entries.items() if depth == "1" else ():
            yield _properties(top, f"{path}/{name}" if path else name, entry)
        yield "</D:multistatus>"

    body = await asyncio.to_thread(lambda: "\n".join(pieces()).encode())
    return web.Response(
        status=207, body=body, content_type="application/xml", charset="utf-8", headers=NO_CACHE
    )


def _properties(top: str, path: str, file: Video | None) -> str:
    """The catalog has no dates. A made-up one would tell Kodi that a folder never changes."""
    href = top + quote(path)
    properties = f"<D:displayname>{xml_text(path.rpartition('/')[2])}</D:displayname>"
    if file is None:
        href = href.removesuffix("/") + "/"
        properties += "<D:resourcetype><D:collection/></D:resourcetype>"
    else:
        properties += (
            f"<D:resourcetype/><D:getcontentlength>{file.size}</D:getcontentlength>"
            f'<D:getcontenttype>{media_type(path)}</D:getcontenttype><D:getetag>"{file.content_id.hex()}"</D:getetag>'
        )
    return (
        f"<D:response><D:href>{href}</D:href><D:propstat><D:prop>{properties}</D:prop>"
        "<D:status>HTTP/1.1 200 OK</D:status></D:propstat></D:response>"
    )


def _index(path: str, entries: Entries) -> str:
    names = ["../"] * bool(path) + [name if file else f"{name}/" for name, file in entries.items()]
    links = "".join(f'<li><a href="{quote(name)}">{xml_text(name)}</a></li>\n' for name in names)
    heading = f"Index of /{xml_text(path)}"
    return (
        '<!doctype html>\n<meta name="viewport" content="width=device-width">\n'
        f"<title>{heading}</title>\n<h1>{heading}</h1>\n<ul>\n{links}</ul>\n"
    )
