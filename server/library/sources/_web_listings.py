"""Reads a web server's listing of one folder: WebDAV's (RFC 4918), or nginx's autoindex as JSON or HTML."""

import json
import re
from datetime import UTC
from email.utils import parsedate_to_datetime
from html.parser import HTMLParser
from typing import NamedTuple
from urllib.parse import unquote, urljoin, urlsplit
from xml.etree import ElementTree

from ._source import Stamp

PROPFIND_BODY = (
    b'<?xml version="1.0"?><propfind xmlns="DAV:"><prop>'
    b"<resourcetype/><getcontentlength/><getlastmodified/><getetag/></prop></propfind>"
)


class Entry(NamedTuple):
    name: str
    is_folder: bool
    stamp: Stamp | None = None
    """None where the listing does not say enough."""
    row: str = ""
    """What a page shows beside the name. While that stays the same, the file need not be asked about."""


class OtherPageError(ValueError):
    """A page that is whole and lists nothing, such as a folder's index.html or a notice of maintenance."""


def parse_date_ns(text: str | None) -> int:
    """0 for none."""
    try:
        date = parsedate_to_datetime(text or "")
        return int(date.replace(tzinfo=date.tzinfo or UTC).timestamp()) * 10**9
    except (ValueError, OverflowError):
        return 0


def strong_etag(text: str | None) -> str:
    """A weak one may stay the same while bytes change, and never satisfies If-Match (RFC 9110, 13.1.1)."""
    text = (text or "").strip()
    if not text or text.startswith("W/"):
        return ""
    return '"' + text.strip('"') + '"'


def read_listing(folder_url: str, content_type: str, body: bytes, is_webdav: bool) -> list[Entry]:
    """Raises ValueError for what is no listing, or is cut short."""
    try:
        if is_webdav:
            return _from_webdav(body)
        if "json" in content_type:
            return _from_json(body)
    except (ElementTree.ParseError, LookupError, TypeError, RecursionError) as error:
        raise ValueError from error
    if "html" not in content_type:
        raise ValueError
    page = _Page(folder_url)
    page.feed(body.decode(errors="surrogateescape"))
    if page.open_tags:
        raise ValueError
    if not (page.entries or page.is_index):
        raise OtherPageError
    return list(page.entries.values())


def _child(folder_url: str, href: str) -> tuple[str, bool] | None:
    """The name that a link gives to something right inside the folder, and whether that is a folder."""
    folder, link = urlsplit(folder_url), urlsplit(urljoin(folder_url, href))
    parent, _, name = link.path.removesuffix("/").rpartition("/")
    if link.query or link.netloc != folder.netloc or unquote(parent) != unquote(folder.path[:-1]):
        return None
    return unquote(name, errors="surrogateescape"), link.path.endswith("/")


def _from_webdav(body: bytes) -> list[Entry]:
    if (root := ElementTree.fromstring(body)).tag != "{DAV:}multistatus":
        raise ValueError
    responses, entries = root.findall("{DAV:}response"), []
    # A server that stops early says so with a 507 among its answers (RFC 4918, 11.5).
    if any(re.search(r" 5\d\d\b", response.findtext("{DAV:}status") or "") for response in responses):
        raise ValueError
    paths = [urlsplit((response.findtext("{DAV:}href") or "").strip()).path for response in responses]
    # Behind a proxy, a server names its own host and path. The folder itself has the shortest.
    own_path = min(paths, key=lambda path: len(unquote(path)), default="").removesuffix("/") + "/"
    for response, path in zip(responses, paths, strict=True):
        if (child := _child(own_path, path)) and child[0]:
            size, date, etag = (
                next((element.text for element in response.iter("{DAV:}" + name) if element.text), "")
                for name in ("getcontentlength", "getlastmodified", "getetag")
            )
            stamp = Stamp(int(size), parse_date_ns(date), 0, strong_etag(etag)) if size else None
            entries.append(Entry(child[0], response.find(".//{DAV:}collection") is not None, stamp))
    return entries


def _from_json(body: bytes) -> list[Entry]:
    entries = []
    for row in json.loads(body.decode(errors="surrogateescape")):
        if row["type"] == "directory":
            entries.append(Entry(str(row["name"]), True))
        elif row["type"] == "file":
            stamp = Stamp(int(row["size"]), parse_date_ns(row["mtime"]))
            entries.append(Entry(str(row["name"]), False, stamp))
    return entries


class _Page(HTMLParser):
    """Names come from the links, as their text may be cut short. Sizes and dates are rounded."""

    def __init__(self, folder_url: str) -> None:
        super().__init__()
        self.entries: dict[str, Entry] = {}
        self.open_tags: set[str] = set()
        self.is_index = False
        self._folder_url = folder_url
        self._last: str | None = None

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag in ("html", "pre"):
            self.open_tags.add(tag)
        self.is_index |= tag == "pre"
        if tag == "a":
            name, is_folder = _child(self._folder_url, dict(attrs).get("href") or "") or ("", False)
            self._last = name or None
            if name:
                self.entries[name] = Entry(name, is_folder)

    def handle_endtag(self, tag: str) -> None:
        self.open_tags.discard(tag)

    def handle_data(self, data: str) -> None:
        if self._last:
            entry = self.entries[self._last]
            self.entries[self._last] = entry._replace(row=entry.row + data)
