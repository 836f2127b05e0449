"""Reads a web server's log, in which one film is many requests among those for pages and pictures."""

import logging
import re
from collections.abc import Callable, Collection, Iterator
from posixpath import basename, dirname, splitext
from typing import NamedTuple
from urllib.parse import parse_qsl, unquote

import msgspec

from ...shared import is_manifest
from ._lines import LineError, is_blank
from ._rows import Lines, Row
from ._times import parse_time

log = logging.getLogger(__name__)

# Apache may put its virtual host first. Then the client, the time, the request, the status and the size.
_COMBINED = re.compile(
    r'\s*+(?:[\w.-]++:[0-9]++\s++)?([^\s,]++)[^\[]*+\[([^\]]{1,40})\]\s++"(.*?)"\s++([0-9]{3})\s++(\S+)'
)
# The owner and the bucket, the time and the client. Then four fields, the request, the status and the size.
_S3 = re.compile(
    r'\S++ \S++ \[([^\]]{1,40})\] (\S++) \S++ \S++ [A-Z0-9_.]++ \S++ "?(.*?)"? ([0-9]{3}|-) \S++ (\S++)'
)
_TARGET = re.compile(r"GET\s++(?:https?://[^/\s]*+)?(/[^?#]*?)(?:\?([^#\s]*+).*|#.*| HTTP/[0-9.]+)?")
# Where a script serves the videos, one of these in its query says which. Tokens and times do not.
_NAMING_KEY = re.compile(
    r"(?:v|id|(?:video|file|title|item|media|movie|asset|content)[_-]?(?:id|name)?|name|path)", re.I
)
_FRAGMENTS = {".cmfa", ".cmfv", ".m4f", ".m4s"}
_MEDIA = {
    *(".3gp", ".avi", ".divx", ".flv", ".m2ts", ".m4v", ".mkv", ".mov", ".mp4", ".mpeg", ".mpg", ".mts"),
    *(".asf", ".f4v", ".mxf", ".ogv", ".rm", ".rmvb", ".ts", ".vob", ".webm", ".wmv"),
    *(".aac", ".ac3", ".flac", ".m4a", ".m4b", ".mka", ".mp3", ".oga", ".ogg", ".opus", ".wav", ".wma"),
    *_FRAGMENTS,
}
# A path with no suffix is a video if it is read in ranges, or is larger than a page.
_LARGEST_PAGE_BYTES = 5_000_000
# What packagers call segments, and the files or folders of renditions.
_SEGMENT = re.compile(
    r"(?:^|[\W_])(?:init|seg|segment|chunk|frag|fragment|filesequence)[\W_]?(?:[0-9]|stream|$)", re.I
)
_RENDITION = re.compile(
    r"(?:avc1|hvc1|mp4a|h26[45]|und|eng?|hd|sd|high|hi|medium|mid|low?|[0-9]+(?:x[0-9]+|kbps|[pk])?|[_-]"
    r"|(?:audio|video|stream|track|level|rendition|variant|[av])(?:[_-][a-z]{2,3}(?![a-z]))?)++",
    re.I,
)
_DEEPEST_RENDITION = 3


class Entry(NamedTuple):
    client: str
    time: str
    request: str
    status: str
    size: str


class _CaddyRequest(msgspec.Struct):
    method: str
    uri: str
    remote_ip: str = ""
    client_ip: str = ""


class _CaddyEntry(msgspec.Struct):
    ts: float | str
    request: _CaddyRequest
    status: int
    size: int = 0


def _combined(line: str) -> Entry | None:
    return Entry(*found.groups()) if (found := _COMBINED.match(line)) else None


def _s3(line: str) -> Entry | None:
    return Entry(found[2], found[1], *found.groups()[2:]) if (found := _S3.match(line)) else None


def _caddy(line: str) -> Entry | None:
    try:
        entry = msgspec.json.decode(line, type=_CaddyEntry)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return None
    client, request = entry.request.client_ip or entry.request.remote_ip, entry.request
    return Entry(client, str(entry.ts), f"{request.method} {request.uri}", str(entry.status), str(entry.size))


LOG_FORMATS = {"nginx": _combined, "Caddy": _caddy, "S3": _s3}


def read_access_log(parse: Callable[[str], Entry | None], lines: Lines) -> Iterator[Row]:
    """A row for each request that got a video, a part of one or a manifest.

    Other lines, such as the web server's errors, are passed over unless they are most of the file.
    """
    entries, others, first_other = 0, 0, 0
    for number, line in lines:
        if entry := parse(line):
            entries += 1
            if path := _video_path(entry):
                yield Row(number, parse_time(entry.time, number), entry.client, path)
        # The server may be writing the last line just now.
        elif not (is_blank(line) or line.startswith("#") or not line.endswith("\n")):
            others, first_other = others + 1, first_other or number
    if others >= entries:
        raise LineError(first_other, "it is no request, nor are half of the lines; give only an access log")
    if others:
        log.warning("passed over %d line(s) that are no requests, from line %d on", others, first_other)


def _video_path(entry: Entry) -> str | None:
    if entry.status not in ("200", "206") or (target := _TARGET.fullmatch(entry.request)) is None:
        return None
    # nginx writes bytes past ASCII as \xC3.
    path = re.sub("//+", "/", unquote(target[1].replace("\\x", "%"), errors="surrogateescape"))
    suffix = splitext(path)[1].lower()
    if suffix in _MEDIA or is_manifest(path):
        return path
    if entry.status != "206" and not (entry.size.isdecimal() and float(entry.size) > _LARGEST_PAGE_BYTES):
        return None
    naming = sorted(
        f"{key}={value}" for key, value in parse_qsl(target[2] or "") if _NAMING_KEY.fullmatch(key)
    )
    if naming and suffix in ("", ".php", ".asp", ".aspx", ".jsp", ".cgi"):
        return f"{path}?{'&'.join(naming)}"
    return path if not suffix and basename(path) else None


def titles_of_paths(paths: Collection[str]) -> list[str]:
    """Segments count as their folder, and a manifest, which only tells where they are, as nothing."""
    manifest_folders = {dirname(it) for it in paths if is_manifest(it)}
    return ["" if is_manifest(it) else _title(it, manifest_folders) for it in paths]


def _title(path: str, manifest_folders: set[str]) -> str:
    folder = above = dirname(path)
    for _ in range(_DEEPEST_RENDITION):
        if not _RENDITION.fullmatch(basename(above)):
            break
        if (above := dirname(above)) in manifest_folders:
            folder = above
    stem, suffix = splitext(basename(path).lower())
    is_part = (
        suffix in _FRAGMENTS
        or (suffix in (".ts", ".aac") and stem[-1:].isdigit())
        or _SEGMENT.search(stem)
        or (folder in manifest_folders and _RENDITION.fullmatch(stem))
    )
    return folder if is_part else path
