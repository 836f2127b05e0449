"""Lets web pages from the origins that the operator allows use the proxy."""

from collections.abc import Collection

from aiohttp import web
from aiohttp.typedefs import Handler
from yarl import URL

from ...shared import UserError

_EXPOSED = "Accept-Ranges, Content-Length, Content-Range, ETag"
_PREFLIGHT_KEPT_S = 600


def parse_origin(text: str) -> str:
    """As a browser writes it: in lower case, with no path and no default port."""
    if text == "*":
        return text
    try:
        url = URL(text)
        if url.scheme in ("http", "https") and url.raw_host and url.path_qs == "/" and "*" not in text:
            return str(url.origin().with_port(None if url.is_default_port() else url.port))
    except ValueError:
        pass
    raise UserError(f"--allow-origin {text!r} is not an origin; give one such as https://tv.example, or *")


def allow_origins(app: web.Application, origins: Collection[str]) -> None:
    def is_allowed(request: web.Request) -> bool:
        return "Origin" in request.headers and ("*" in origins or request.headers["Origin"] in origins)

    @web.middleware
    async def answer_options(request: web.Request, handler: Handler) -> web.StreamResponse:
        refusal = request.match_info.http_exception
        if request.method != "OPTIONS" or not isinstance(refusal, web.HTTPMethodNotAllowed):
            return await handler(request)
        headers = {"Allow": ", ".join(sorted({*refusal.allowed_methods, "OPTIONS"}))}
        if "Access-Control-Request-Method" in request.headers:
            if not is_allowed(request):
                raise web.HTTPForbidden(text="this origin is not allowed; give the client --allow-origin\n")
            headers |= {
                "Access-Control-Allow-Methods": headers["Allow"],
                "Access-Control-Allow-Headers": request.headers.get("Access-Control-Request-Headers", ""),
                "Access-Control-Allow-Private-Network": "true",
                "Access-Control-Max-Age": str(_PREFLIGHT_KEPT_S),
            }
        return web.Response(status=204, headers=headers)

    async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
        if origins:
            response.headers.add("Vary", "Origin")
        if is_allowed(request):
            allowed = "*" if "*" in origins else request.headers["Origin"]
            response.headers["Access-Control-Allow-Origin"] = allowed
            response.headers["Access-Control-Expose-Headers"] = _EXPOSED

    app.middlewares.append(answer_options)
    app.on_response_prepare.append(add_headers)
