"""A library on a web server.

- A download may come from another host than the listing, with another date and ETag. So only its size is
  compared with the listing's. The hashes from the scan are what keeps two versions of a file apart.
- A page that no longer lists a folder's files is believed only once one of them is really gone.
- Where a listing gives no size, HEAD does.
- A server that ignores Range is read from the start of the file, and the response is kept for the next read.
"""

import re
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from posixpath import dirname
from typing import NamedTuple
from urllib.parse import quote, urljoin

from urllib3 import BaseHTTPResponse

from ....shared import UserError, Warner
from ._daemon_pool import DaemonPool
from ._source import AwayError, ChangedError, ReadRange, Stamp, Warn, is_left_out
from ._web_client import AT_ONCE, WebClient, plain_errors
from ._web_listings import PROPFIND_BODY, Entry, OtherPageError, parse_date_ns, read_listing, strong_etag

_LONGEST_LISTING_BYTES = 64 << 20
# A link that leads back to its own folder makes a tree without end.
_DEEPEST = 24
_MOST_OPEN_BODIES = 16
_SKIPPED_AT_ONCE_BYTES = 1 << 20
_GONE = 403, 404, 410
_CONFIRMED_FOLDERS = 3
_REMEDIES = {
    401: "give the right name and password, as in https://user:password@host/folder/",
    403: "turn on autoindex or WebDAV there, and check the password",
    404: "check the URL",
}


_Versions = set[tuple[int, str]]


class _RefusedError(OSError):
    def __init__(self, status: int) -> None:
        super().__init__(f"it answers with HTTP {status}")
        self.status = status


class _OpenBody(NamedTuple):
    """A whole file from a server that ignores Range, read up to `offset`."""

    path: str
    stamp: Stamp
    offset: int
    response: BaseHTTPResponse


class WebFolder:
    """A `Source`."""

    is_remote = True

    def __init__(self, url: str) -> None:
        self._web = WebClient(url)
        self.location, self.name = url, self._web.root
        self._is_webdav: bool | None = None
        self._head_stamps: dict[tuple[str, str], Stamp] = {}
        """What HEAD has said of each path, by its row in a page."""
        self._bodies: list[_OpenBody] = []
        self._lock = threading.Lock()
        self._warn = Warner()

    def check(self) -> None:
        with self._listing():
            self._entries("")

    def list_files(self, warn: Warn, known: Mapping[str, Stamp] = {}) -> dict[str, Stamp]:
        files: dict[str, Entry] = {}
        with self._listing(), DaemonPool(AT_ONCE) as pool:
            prefixes = [""]
            for _ in range(_DEEPEST):
                listed = zip(prefixes, pool.map(partial(self._usable, warn), prefixes), strict=True)
                found = {prefix + entry.name: entry for prefix, entries in listed for entry in entries}
                prefixes = [f"{path}/" for path, entry in found.items() if entry.is_folder]
                files |= {path: entry for path, entry in found.items() if not entry.is_folder}
            if not self._is_webdav:
                self._confirm_losses(known, files)
            rows = [(path, entry.row) for path, entry in files.items() if not entry.stamp]
            before = self._head_stamps
            asked = self._head_stamps = {row: before[row] for row in rows if row in before and row[1]}
            new = [row for row in rows if row not in asked]
            stamps = pool.map(partial(self._head, warn), [path for path, _ in new])
            # One by one, so that a listing which fails need not ask again.
            asked.update((row, stamp) for row, stamp in zip(new, stamps, strict=True) if stamp)
        listing = {path: entry.stamp or asked.get((path, entry.row)) for path, entry in sorted(files.items())}
        return {path: stamp for path, stamp in listing.items() if stamp}

    @contextmanager
    def open(self, path: str, stamp: Stamp) -> Iterator[ReadRange]:
        try:
            yield partial(self._read, path, stamp, set())
        except ChangedError:
            # A page's row need not change with its file.
            before = dict(self._head_stamps)
            self._head_stamps = {row: before[row] for row in before if row[0] != path}
            raise

    def close(self) -> None:
        with self._lock:
            while self._bodies:
                self._bodies.pop().response.close()
        self._web.close()

    @contextmanager
    def _listing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            remedy = _REMEDIES.get(getattr(error, "status", 0), "check the URL, and that the server is up")
            problem = error if ";" in str(error) else f"{error}; {remedy}"
            raise UserError(f"cannot list {self.name}: {problem}") from None
        except ValueError:
            raise UserError(
                f"cannot list {self.name}: the answer is no listing, or is cut short; "
                "give a WebDAV folder, or one with autoindex as JSON or HTML"
            ) from None

    def _confirm_losses(self, known: Mapping[str, Stamp], files: Mapping[str, Entry]) -> None:
        kept_folders = {dirname(path) for path in known if path in files}
        one_of_each = {dirname(path): path for path in known if dirname(path) not in kept_folders}
        for path in list(one_of_each.values())[:_CONFIRMED_FOLDERS]:
            with _reading(response := self._web.request("HEAD", self.name + quote(path))):
                response.read()
            if response.status not in _GONE:
                raise OSError(f"its page leaves out {path!r}, which is not gone; see if it shows a notice")

    def _usable(self, warn: Warn, prefix: str) -> list[Entry]:
        try:
            entries = self._entries(prefix)
        except OtherPageError:
            if not prefix:
                raise
            warn(f"leaving out {prefix!r}: the server gives another page than its listing")
            return []
        except _RefusedError as error:
            if not prefix or error.status not in _GONE:
                raise
            warn(f"leaving out {prefix!r}: {error}")
            return []
        usable = []
        for entry in entries:
            if entry.name != entry.name.encode(errors="replace").decode():
                warn(f"leaving out {prefix + entry.name!r}: its name is not UTF-8; rename it")
            elif entry.name and "/" not in entry.name and not is_left_out(entry.name):
                usable.append(entry)
        return usable

    def _entries(self, prefix: str) -> list[Entry]:
        url, response = self.name + quote(prefix), None
        if self._is_webdav is not False:
            headers = {"Depth": "1", "Content-Type": "application/xml"}
            response = self._web.request("PROPFIND", url, headers, PROPFIND_BODY)
        if not (is_webdav := bool(self._is_webdav or (response and response.status == 207))):
            if response:
                response.close()
            response = self._web.request("GET", url)
        assert response is not None
        with _reading(response):
            if response.status not in (200, 207):
                raise _RefusedError(response.status)
            if len(body := response.read(_LONGEST_LISTING_BYTES)) == _LONGEST_LISTING_BYTES:
                raise ValueError
            response.read(1)  # Raises if it was cut short.
        # After a redirect, links lead to the new place.
        for step in response.retries.history if response.retries else ():
            url = urljoin(url, step.redirect_location or "")
        entries = read_listing(url, response.headers.get("Content-Type", ""), body, is_webdav)
        self._is_webdav = is_webdav
        return entries

    def _head(self, warn: Warn, path: str) -> Stamp | None:
        with _reading(response := self._web.request("HEAD", self.name + quote(path))):
            response.read()
        if response.status >= 500 or response.status == 429:
            raise _RefusedError(response.status)
        if response.status == 200 and (stamp := _stamp_of(response)).size >= 0:
            return stamp
        warn(f"leaving out {path!r}: the server does not give its size (HTTP {response.status})")
        return None

    def _read(self, path: str, stamp: Stamp, versions: _Versions, size: int, offset: int) -> bytes:
        """`versions` gathers the dates and ETags of the answers since the file was opened."""
        pieces, stop = [], offset + size
        # A server may give only part of a range (RFC 9110, 15.3.7).
        while offset < stop:
            pieces.append(self._read_some(path, stamp, versions, stop - offset, offset))
            offset += len(pieces[-1])
        return b"".join(pieces)

    def _read_some(self, path: str, stamp: Stamp, versions: _Versions, size: int, offset: int) -> bytes:
        at, response = self._open_body(path, stamp, offset) or self._get(path, stamp, versions, size, offset)
        try:
            with plain_errors():
                while at < offset and (skipped := response.read(min(offset - at, _SKIPPED_AT_ONCE_BYTES))):
                    at += len(skipped)
                data = response.read(size)
                if not data or (len(data) < size and response.status != 206):
                    raise AwayError("it broke off")
                is_over = response.status == 206 or offset + size == stamp.size
                if is_over and response.read(1):
                    response.close()
        except OSError:
            response.close()
            raise
        if is_over:
            response.release_conn()
            return data
        self._warn(
            f"{self.name} ignores Range, so a seek reads the video from its start; let it serve ranges"
        )
        with self._lock:
            self._bodies.append(_OpenBody(path, stamp, offset + size, response))
            if len(self._bodies) > _MOST_OPEN_BODIES:
                self._bodies.pop(0).response.close()
        return data

    def _open_body(self, path: str, stamp: Stamp, offset: int) -> tuple[int, BaseHTTPResponse] | None:
        with self._lock:
            of_file = [body for body in self._bodies if (body.path, body.stamp) == (path, stamp)]
            fitting = [body for body in of_file if body.offset <= offset]
            if not fitting:
                return None
            nearest = max(fitting, key=lambda body: body.offset)
            self._bodies.remove(nearest)
            return nearest.offset, nearest.response

    def _get(
        self, path: str, stamp: Stamp, versions: _Versions, size: int, offset: int
    ) -> tuple[int, BaseHTTPResponse]:
        """Also gives the offset at which the body starts."""
        headers = {"Range": f"bytes={offset}-{offset + size - 1}"}
        response = self._web.request("GET", self.name + quote(path), headers)
        try:
            if response.status >= 500 or response.status == 429:
                raise AwayError(f"it answers with HTTP {response.status}")
            if response.status not in (200, 206, 416):
                raise _RefusedError(response.status)
            found, etag = _stamp_of(response), response.headers.get("ETag", "").removeprefix("W/")
            is_other_size = found.size not in (-1, stamp.size)
            if (
                is_other_size
                and response.status == 200
                and "html" in response.headers.get("Content-Type", "")
            ):
                raise AwayError("it gives a web page in place of the file")
            versions.add((found.modified_ns, etag))
            if response.status == 416 or is_other_size or len(versions) > 1:
                raise ChangedError
            if response.status == 200:
                return 0, response
            given = re.match(r"bytes ([0-9]{1,18})-", response.headers.get("Content-Range", ""))
            if not given or int(given[1]) > offset:
                raise OSError("it answers with another range than was asked for")
            return int(given[1]), response
        except OSError:
            response.close()
            raise


def _stamp_of(response: BaseHTTPResponse) -> Stamp:
    """Its size is -1 if the answer does not say."""
    headers = response.headers
    text = headers.get("Content-Range", "").partition("/")[2] or headers.get("Content-Length", "")
    size = int(text) if re.fullmatch("[0-9]{1,18}", text) else -1
    return Stamp(size, parse_date_ns(headers.get("Last-Modified")), 0, strong_etag(headers.get("ETag")))


@contextmanager
def _reading(response: BaseHTTPResponse) -> Iterator[None]:
    try:
        with plain_errors():
            yield
    except BaseException:
        response.close()
        raise
    response.release_conn()
