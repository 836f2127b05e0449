"""Fetches a channel's files.

- A password in the channel's URL goes only to that scheme, host and port.
- No error repeats a URL, since it may hold a password or a token.
- Every answer is bounded, in bytes and in time.
"""

from base64 import b64encode
from typing import Self

import aiohttp
from yarl import URL

from ...shared import certificate_problem, reason
from ._playlists import Piece, SourceError

_SILENCE_S, _WHOLE_S = 5.0, 30.0


class HttpSource:
    """Use it in `async with`. `url` is the channel's, without its password."""

    def __init__(self, url: str) -> None:
        given = URL(url)
        self.url = given.with_user(None)
        self._credentials = None if given == self.url else f"{given.user or ''}:{given.password or ''}"

    async def __aenter__(self) -> Self:
        self._http = aiohttp.ClientSession(
            timeout=aiohttp.ClientTimeout(_WHOLE_S, sock_connect=_SILENCE_S, sock_read=_SILENCE_S),
            headers={"Cache-Control": "no-cache", "User-Agent": "xorcast"},
            # Some sources tell their viewers apart by cookies, and are known only by an IP address.
            cookie_jar=aiohttp.CookieJar(unsafe=True),
        )
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._http.close()

    async def get(self, piece: Piece, what: str, most_bytes: int) -> tuple[bytes, URL]:
        """Its bytes, and the address that they came from in the end. Raises SourceError."""
        try:
            async with self._http.get(piece.url, headers=self._headers(piece)) as response:
                if response.status != (206 if piece.offsets else 200):
                    raise SourceError(f"answers HTTP {response.status} for {what}")
                data = bytearray()
                async for block in response.content.iter_any():
                    data += block
                    if len(data) > most_bytes:
                        raise SourceError(f"sends {what} of more than {most_bytes:,} bytes")
        except TimeoutError as error:
            raise SourceError(f"takes too long to send {what}") from error
        except aiohttp.ClientConnectorCertificateError as error:
            problem = certificate_problem(error.certificate_error, "SSL_CERT_FILE")
            raise SourceError(f"cannot be used: {problem}") from error
        except aiohttp.ClientConnectorError as error:
            where = f"{error.host}, port {error.port}"
            raise SourceError(f"cannot be reached at {where}: {reason(error.os_error)}") from error
        except (aiohttp.ClientError, OSError, ValueError) as error:
            raise SourceError(f"fails to send {what} ({type(error).__name__})") from error
        if piece.offsets and len(data) != len(piece.offsets):
            raise SourceError(f"sends {what} of the wrong length")
        return bytes(data), response.url

    def _headers(self, piece: Piece) -> dict[str, str]:
        """aiohttp drops the password at a redirect to another origin."""
        (url, offsets), headers = piece, {}
        is_own = (url.scheme, url.host, url.port) == (self.url.scheme, self.url.host, self.url.port)
        if self._credentials and is_own:
            headers["Authorization"] = f"Basic {b64encode(self._credentials.encode()).decode()}"
        if offsets:
            headers["Range"] = f"bytes={offsets.start}-{offsets.stop - 1}"
        return headers
