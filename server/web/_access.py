"""Who may talk to the server: the shared token, sites' keys, the dashboard's key, and TLS."""

import base64
import binascii
import hmac
import ipaddress
import logging
import ssl
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from ...shared import Address, UserError, Warner, is_loopback, reason
from .._counters import ServerCounters
from ._site_keys import KEY_PREFIX

log = logging.getLogger(__name__)

_OPEN_PATHS = "/healthz", "/readyz"
_SHORT_TOKEN = 16
_MAKE_ONE = "python3 -c 'import secrets; print(secrets.token_hex())' makes one"


def check_exposure(address: Address, token: str | None) -> None:
    """Raises UserError for a server that other machines can reach, and that has no token."""
    if is_loopback(address.host):
        return
    if not token:
        raise UserError(
            f"a server on {address.host} can be reached from other machines, so it needs a secret; "
            f"set XORCAST_TOKEN here and on each client ({_MAKE_ONE})"
        )
    if len(token) < _SHORT_TOKEN:
        log.warning("XORCAST_TOKEN is short enough to guess; use a longer one (%s)", _MAKE_ONE)


def dashboard_path(token: str) -> str:
    """Where the dashboard is open to all who know the path, so that a link is enough for a browser.

    The key in it does not give the token away. It is in the path since a cookie would go to every port.
    """
    return f"/view/{hmac.new(token.encode(), b'xorcast dashboard', 'sha256').hexdigest()[:32]}/"


def keyed_routes(token: str | None, routes: list[web.RouteDef]) -> list[web.RouteDef]:
    """The same routes, under the dashboard's path. Give only those that change nothing."""
    return [web.get(dashboard_path(token) + route.path[1:], route.handler) for route in routes if token]


def site_key(request: web.Request, token: str | None) -> str | None:
    """What the request bears in place of the token, if that looks like a site's key."""
    offered = _offered(request)
    is_token = hmac.compare_digest(offered, (token or "").encode())
    is_key = offered.startswith(KEY_PREFIX.encode()) and not is_token
    return offered.decode(errors="replace") if is_key else None


def remote_host(request: web.Request) -> str:
    """For the log alone. A proxy on this machine is believed, but only with an address."""
    if request.remote and is_loopback(request.remote):
        with suppress(ValueError):
            forwarded = request.headers.get("X-Forwarded-For", "").rpartition(",")[2].strip()
            return str(ipaddress.ip_address(forwarded.partition("%")[0]))
    return request.remote or "an unknown address"


def guard(
    token: str | None, is_known: Callable[[str], Awaitable[bool]], counters: ServerCounters
) -> Middleware:
    """Refuses what has neither the token nor the dashboard's key, but for the checks of health.

    A site's key opens the control link alone.
    """
    keyed, warn = dashboard_path(token).encode() if token else b"", Warner(every_s=600)

    async def refusal(request: web.Request) -> web.HTTPException | None:
        if key := site_key(request, token):
            if not await is_known(key):
                return web.HTTPUnauthorized(text="no site has this key; xorcast site add makes one\n")
            if request.path != "/control":
                return web.HTTPForbidden(text="a site's key is only for its client\n")
        elif (
            token
            and not hmac.compare_digest(request.path.encode(errors="replace")[: len(keyed)], keyed)
            and not hmac.compare_digest(_offered(request), token.encode())
        ):
            return web.HTTPUnauthorized(
                text="the token is wrong or missing; send the server's XORCAST_TOKEN as a bearer token, "
                "or as the password\n",
                headers={"WWW-Authenticate": 'Basic realm="xorcast"'},
            )
        # Any web page may open a WebSocket to loopback, and a browser says so with this header.
        if request.path == "/control" and "Origin" in request.headers:
            return web.HTTPForbidden(text="the control link is not for web pages\n")
        return None

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path in _OPEN_PATHS or (refused := await refusal(request)) is None:
            return await handler(request)
        counters.refusals += 1
        # A browser always asks without the password first. The path is left out, as it may hold a key.
        if request.path == "/control" or "Authorization" in request.headers:
            who = "the client" if request.path == "/control" else "a request"
            warn(f"refused {who} at {remote_host(request)}: {(refused.text or '').partition(';')[0].strip()}")
        raise refused

    return check


def _offered(request: web.Request) -> bytes:
    """The token that a request bears, as a bearer token or as a basic password."""
    scheme, _, value = request.headers.get("Authorization", "").partition(" ")
    offered = value.strip().encode(errors="replace")
    try:
        return base64.b64decode(offered).partition(b":")[2] if scheme.lower() == "basic" else offered
    except binascii.Error:
        return b""


def tls_context(certificate: Path | None, key: Path | None) -> ssl.SSLContext | None:
    if certificate is None:
        if key:
            raise UserError("--tls-key is of no use alone; give --tls-cert too")
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        cause = "not a PEM certificate and its key" if isinstance(error, ssl.SSLError) else reason(error)
        raise UserError(
            f"cannot use {certificate} for TLS ({cause}); give --tls-cert and an unencrypted --tls-key"
        ) from error
    return context
