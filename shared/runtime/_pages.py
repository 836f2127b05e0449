"""Serves the files of a web page from the package."""

from importlib.resources import files

from aiohttp import web

_SHARED = __name__.partition(".runtime")[0]
_TYPES = {"css": "text/css", "html": "text/html", "js": "text/javascript", "svg": "image/svg+xml"}
_HEADERS = {
    "Cache-Control": "no-cache",
    "Content-Security-Policy": "default-src 'self'; media-src 'self' data:; img-src 'self' data:",
    "X-Content-Type-Options": "nosniff",
}


def page_routes(package: str) -> list[web.RouteDef]:
    """`/` is the package's page, and `/assets/` has its other files and the ones that both pages use."""
    found = [file for name in (_SHARED, package) for file in (files(name) / "pages").iterdir()]
    bodies = {file.name: file.read_bytes() for file in found if file.name.rpartition(".")[2] in _TYPES}

    async def serve(request: web.Request) -> web.Response:
        if (name := request.match_info.get("name", "index.html")) not in bodies:
            raise web.HTTPNotFound
        kind = _TYPES[name.rpartition(".")[2]]
        return web.Response(body=bodies[name], content_type=kind, charset="utf-8", headers=_HEADERS)

    return [web.get("/", serve), web.get("/assets/{name}", serve)]
