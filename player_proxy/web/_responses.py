"""The status and headers of a response for a file, after RFC 9110 sections 13 and 14."""

from aiohttp import web

from ...shared import Video, is_manifest
from ._media_types import is_media, media_type
from ._ranges import parse_range


def describe_response(request: web.Request, path: str, video: Video) -> tuple[web.StreamResponse, range]:
    """Also gives the bytes that belong under those headers. There are no dates, so only tags count."""
    tag = video.content_id.hex()
    headers = {"ETag": f'"{tag}"', "Cache-Control": "no-cache"}
    if request.if_match is not None and not any(
        not it.is_weak and it.value in (tag, "*") for it in request.if_match
    ):
        raise web.HTTPPreconditionFailed(text="the video has changed\n")
    if any(it.value in (tag, "*") for it in request.if_none_match or ()):
        raise web.HTTPNotModified(headers=headers)
    headers |= {
        "Accept-Ranges": "bytes",
        "Content-Type": media_type(path),
        "X-Content-Type-Options": "nosniff",
    }
    if not is_media(path) and not is_manifest(path):
        # A web page that lies in the library must not run as one of ours.
        headers["Content-Security-Policy"] = "sandbox"
    response, wanted = web.StreamResponse(headers=headers), None
    if request.method == "GET" and request.headers.get("If-Range", headers["ETag"]) == headers["ETag"]:
        wanted = parse_range(request.headers.get("Range", ""), video.size)
    if wanted is None:
        wanted = range(video.size)
    elif wanted:
        response.set_status(206)
        response.headers["Content-Range"] = f"bytes {wanted.start}-{wanted.stop - 1}/{video.size}"
    else:
        raise web.HTTPRequestRangeNotSatisfiable(headers={"Content-Range": f"bytes */{video.size}"})
    response.content_length = len(wanted)
    return response, wanted
