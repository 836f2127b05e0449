"""The status and headers of a response for a file, after RFC 9110 sections 13 and 14."""

import logging
import re

from aiohttp import web

from ...shared import Video, is_manifest
from ._media_types import is_media, media_type

log = logging.getLogger(__name__)

NO_CACHE = {"Cache-Control": "no-cache", "X-Content-Type-Options": "nosniff"}
NO_STORE = NO_CACHE | {"Cache-Control": "no-store"}
DLNA_FEATURES = f"DLNA.ORG_OP=01;DLNA.ORG_CI=0;DLNA.ORG_FLAGS={'017':0<32}"
"""It tells a TV that it may seek by byte ranges, and may pause by not reading."""

_SINGLE_RANGE = re.compile(r"bytes=[\s,]*([0-9]{0,4000})-([0-9]{0,4000})[\s,]*", re.IGNORECASE)


def describe_response(request: web.Request, path: str, video: Video) -> tuple[web.StreamResponse, range]:
    """Also gives the bytes that belong under those headers. There are no dates, so only tags count."""
    tag = video.content_id.hex()
    headers = {"ETag": f'"{tag}"', "Cache-Control": "no-cache"}
    matches = any(not etag.is_weak and etag.value in (tag, "*") for etag in request.if_match or ())
    if request.if_match is not None and not matches:
        raise web.HTTPPreconditionFailed(text="the video has changed\n")
    if any(etag.value in (tag, "*") for etag in request.if_none_match or ()):
        raise web.HTTPNotModified(headers=headers)
    headers |= {
        "Accept-Ranges": "bytes",
        "Content-Type": media_type(path),
        "X-Content-Type-Options": "nosniff",
    }
    if "getcontentFeatures.dlna.org" in request.headers and is_media(path):
        headers |= {"contentFeatures.dlna.org": DLNA_FEATURES, "transferMode.dlna.org": "Streaming"}
    if not is_media(path) and not is_manifest(path):
        # A web page that lies in the library must not run as one of ours.
        headers["Content-Security-Policy"] = "sandbox"
    response, wanted = web.StreamResponse(headers=headers), None
    if request.method == "GET" and request.headers.get("If-Range", headers["ETag"]) == headers["ETag"]:
        wanted = _parse_range(request.headers.get("Range", ""), video.size)
    if wanted is None:
        wanted = range(video.size)
    elif wanted:
        response.set_status(206)
        response.headers["Content-Range"] = f"bytes {wanted.start}-{wanted.stop - 1}/{video.size}"
    else:
        raise web.HTTPRequestRangeNotSatisfiable(headers={"Content-Range": f"bytes */{video.size}"})
    response.content_length = len(wanted)
    return response, wanted


def fail_response(
    response: web.StreamResponse | None, path: str, error: Exception, is_server_away: bool
) -> web.StreamResponse:
    """Raises an HTTP error, unless the headers have gone."""
    log.warning("cannot serve %r: %s", path, error)
    if response is None or not response.prepared:
        failure = web.HTTPServiceUnavailable if is_server_away else web.HTTPBadGateway
        raise failure(text=f"{error}\n") from error
    # A body cut short of its Content-Length is the only way left to say that it failed.
    response.force_close()
    return response


def _parse_range(header: str, size: int) -> range | None:
    """The bytes asked for: empty if they lie past the end, and None if the header is to be ignored."""
    match = _SINGLE_RANGE.fullmatch(header)
    if match is None:
        return None
    first, last = match.groups()
    if not first:
        return range(max(size - int(last), 0), size) if last and size else None
    if last and int(last) < int(first):
        return None
    return range(min(int(first), size), min(int(last) + 1, size) if last else size)
