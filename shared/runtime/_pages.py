"""Serves the files of a web page from the package."""

from importlib.resources import files

from aiohttp import web

_SHARED = __name__.partition(".runtime")[0]
_TYPES = {"css": "text/css", "html": "text/html", "js": "text/javascript", "svg": "image/svg+xml"}


def page_routes(package: str, other_origins: str = "") -> list[web.RouteDef]:
    """`/` is the package's page, and `/assets/` has its other files and the ones that all pages use.

    The page may play from, and speak to, no other origins than those given.
    """
    found = [file for name in (_SHARED, package) for file in (files(name) / "pages").iterdir()]
    bodies = {file.name: file.read_bytes() for file in found if file.name.rpartition(".")[2] in _TYPES}
    own = f"'self' {other_origins}".rstrip()
    headers = {
        "Cache-Control": "no-cache",
        "Content-Security-Policy": f"default-src {own}; media-src {own} data:; img-src 'self' data:",
        "X-Content-Type-Options": "nosniff",
    }

    async def serve(request: web.Request) -> web.Response:
        if (name := request.match_info.get("name", "index.html")) not in bodies:
            raise web.HTTPNotFound
        kind = _TYPES[name.rpartition(".")[2]]
        return web.Response(body=bodies[name], content_type=kind, charset="utf-8", headers=headers)

    return [web.get("/", serve), web.get("/assets/{name}", serve)]
