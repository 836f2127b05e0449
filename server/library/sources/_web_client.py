"""Requests to a web source, with retries and redirects, and failures in plain words."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self
from urllib.parse import unquote, urlsplit

import urllib3
from urllib3.exceptions import HTTPError, NameResolutionError, NewConnectionError, ReadTimeoutError, SSLError

from ....shared import UserError, certificate_problem, reason
from ._source import AwayError

AT_ONCE = 8

# It would log each retry and redirect with its URL, which may be signed.
logging.getLogger("urllib3").setLevel(logging.ERROR)


class _Retry(urllib3.Retry):
    def increment(self, *arguments: Any, **cause: Any) -> Self:
        """Silence is not sat out twice, since a server that is starting cannot stop meanwhile."""
        if isinstance(cause.get("error"), ReadTimeoutError):
            raise cause["error"]
        return super().increment(*arguments, **cause)


# urllib3 drops the password when a redirect leads to another host, port or scheme.
_RETRIES = _Retry(
    total=8,
    connect=1,
    read=2,
    other=1,
    status=3,
    redirect=5,
    allowed_methods=None,
    status_forcelist=(429, 500, 502, 503, 504),
    backoff_factor=0.2,
    raise_on_status=False,
    respect_retry_after_header=False,
)


class WebClient:
    """`root` is the library's URL, without its password. A request raises OSError if nothing answers."""

    def __init__(self, url: str) -> None:
        try:
            parts = urlsplit(url)
            # After a password with a / in it, the rest of that would be taken for the path, and shown.
            is_split = parts.query or parts.fragment or "@" in parts.path
            is_valid = parts.hostname and parts.port != 0 and not is_split
        except ValueError:
            is_valid = False
        if not is_valid:
            raise UserError(
                "the library's URL is not a folder's; write it as https://user:password@host/folder/, "
                "with any of # ? / @ in a name or a password as %23 %3F %2F %40"
            )
        self.root = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path.rstrip('/')}/"
        self._headers = {"Accept-Encoding": "identity", "User-Agent": "xorcast"}
        if parts.username:
            login = f"{unquote(parts.username)}:{unquote(parts.password or '')}"
            self._headers |= urllib3.make_headers(basic_auth=login.encode().decode("latin-1"))
        self._is_closed = False
        self._pool = urllib3.PoolManager(maxsize=2 * AT_ONCE, timeout=urllib3.Timeout(connect=5, read=10))

    def request(
        self, method: str, url: str, headers: dict[str, str] | None = None, body: bytes | None = None
    ) -> urllib3.BaseHTTPResponse:
        """The body is yet to be read: inside `plain_errors`, and then `release_conn` or `close` it."""
        if self._is_closed:
            raise OSError("the server is stopping")
        with plain_errors():
            headers = self._headers | (headers or {})
            return self._pool.request(
                method, url, body, headers=headers, retries=_RETRIES, preload_content=False
            )

    def close(self) -> None:
        self._is_closed = True
        self._pool.clear()


@contextmanager
def plain_errors() -> Iterator[None]:
    """urllib3's own words would quote URLs, and one that a redirect gave may be signed."""
    try:
        yield
    except HTTPError as error:
        cause = getattr(error, "reason", None) or error
        if isinstance(cause, SSLError):
            raise OSError(
                certificate_problem(cause.args[0], "SSL_CERT_FILE") or "it does not speak TLS"
            ) from None
        if isinstance(cause, NameResolutionError):
            raise AwayError("its host's name is not known") from None
        if isinstance(cause, NewConnectionError):
            raise AwayError(reason(cause.__cause__ or OSError("no connection"))) from None
        if isinstance(cause, urllib3.exceptions.TimeoutError):
            raise AwayError("it does not answer in time") from None
        if "redirects" in str(cause):
            raise OSError("it redirects without end") from None
        raise AwayError("it broke off") from None
