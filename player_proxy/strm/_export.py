"""Brings a folder of `.strm` files, subtitles and posters up to date with a site's library."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import aiohttp
import msgspec
from yarl import URL

from ...shared import UserError, parse_http_url, reason, same_name, without_suffix
from ..web._subtitle_files import label_of
from ..web._subtitles import MAX_SUBTITLE_BYTES
from ._own_files import OwnFiles

log = logging.getLogger(__name__)

# A subtitle or a poster may have to cross a slow link first.
_TIMEOUT = aiohttp.ClientTimeout(sock_connect=10, sock_read=120)


class _Title(msgspec.Struct):
    path: str
    subtitles: list[str]


class _Library(msgspec.Struct):
    titles: list[_Title]
    offline: bool = False


class _File(NamedTuple):
    path: str
    url: str
    is_pointer: bool = False
    """It holds the URL itself, and not what is found there."""


@dataclass
class Tally:
    titles: int
    written: int = 0
    removed: int = 0
    failed: int = 0


async def export_strm(client_url: str, folder: Path) -> Tally:
    """Raises UserError if it cannot begin. A file that fails gets a warning, and the others go on."""
    root = _parse_url(client_url)
    async with aiohttp.ClientSession(timeout=_TIMEOUT) as http:
        library = await _fetch_library(http, root)
        files, tally = list(_files_of(library, str(root).rstrip("/"))), Tally(len(library.titles))
        try:
            own = OwnFiles(folder)
            if library.offline or not library.titles:
                log.warning("the site has no titles or no server just now, so nothing is removed")
            else:
                _remove(own, own.paths - {file.path for file in files}, tally)
            for file in files:
                await _write(http, own, file, tally)
            own.tidy_record()
        except OSError as error:
            raise UserError(f"cannot write in {folder}: {reason(error)}; give another folder") from error
    return tally


def _parse_url(text: str) -> URL:
    if url := parse_http_url(text):
        return url.with_query(None).with_fragment(None)
    raise UserError("CLIENT_URL is not a client's URL; give the one it prints, as in http://127.0.0.1:8701")


async def _fetch_library(http: aiohttp.ClientSession, root: URL) -> _Library:
    try:
        async with http.get(root / "library.json") as response:
            if response.status == 200:
                return msgspec.json.decode(await response.read(), type=_Library)
            cause = (
                "it has not reached its server yet" if response.status == 503 else f"HTTP {response.status}"
            )
    except (aiohttp.ClientError, TimeoutError) as error:
        cause = reason(error)
    except msgspec.DecodeError:
        cause = "its answer is no list of titles"
    raise UserError(
        f"cannot get the library from {root.with_user(None)}: {cause}; "
        "give the URL of a running xorcast client"
    )


def _files_of(library: _Library, root: str) -> Iterator[_File]:
    """Named as media centres look for them: `Film.strm`, `Film.en.srt` and `Film-thumb.jpg`."""
    taken: set[str] = set()

    def unique(stem: str, ending: str) -> str:
        """Two formats of one film must not get one name, even where the disk ignores case."""
        name, count = stem, 1
        while same_name(name + ending) in taken:
            name, count = f"{stem} - {count + 1}", count + 1
        taken.add(same_name(name + ending))
        return name

    for title in library.titles:
        stem = unique(without_suffix(title.path), ".strm")
        # Kodi looks for subtitles beside the address and not beside the file. /dav/ has an index for that.
        yield _File(f"{stem}.strm", f"{root}/dav/{quote(title.path)}", is_pointer=True)
        yield _File(f"{stem}-thumb.jpg", f"{root}/thumbs/{quote(title.path)}.jpg")
        for path in title.subtitles:
            label, suffix = label_of(path, title.path), path.removeprefix(without_suffix(path))
            name = unique(f"{stem}.{label}" if label else stem, suffix) + suffix
            yield _File(name, f"{root}/videos/{quote(path)}?speed=max")


def _remove(own: OwnFiles, paths: set[str], tally: Tally) -> None:
    for path in sorted(paths):
        try:
            tally.removed += own.remove(path)
        except OSError as error:
            tally.failed += 1
            log.warning("cannot remove %r: %s", path, reason(error))


async def _write(http: aiohttp.ClientSession, own: OwnFiles, file: _File, tally: Tally) -> None:
    try:
        data = (
            f"{file.url}\n".encode()
            if file.is_pointer
            else await _fetch(http, file.url, own.tag_of(file.path))
        )
        if data is not None:
            tally.written += own.write(file.path, data)
    except FileExistsError:
        log.warning("leaving %r as it is, since something else wrote it", file.path)
    except (OSError, aiohttp.ClientError) as error:
        tally.failed += 1
        log.warning("cannot write %r: %s", file.path, reason(error))


async def _fetch(http: aiohttp.ClientSession, url: str, tag: str | None) -> bytes | None:
    """None if there is nothing, or nothing new."""
    headers = {"If-None-Match": f'"{tag}"'} if tag else {}
    async with http.get(URL(url, encoded=True), headers=headers) as response:
        if response.status in (304, 404):
            return None
        if response.status != 200:
            raise OSError(f"the site answers with HTTP {response.status}")
        if (response.content_length or 0) > MAX_SUBTITLE_BYTES:
            raise OSError(f"it is larger than {MAX_SUBTITLE_BYTES >> 20} MiB")
        return await response.read()
