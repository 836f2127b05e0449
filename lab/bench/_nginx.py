"""Real nginx: as a plain server of files, and as an origin with a cache of slices for each site."""

import asyncio
import math
import tempfile
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, closing, suppress
from pathlib import Path

import aiohttp

from ...player_proxy import media_type
from ...shared import LeastRecentlySent, UserError
from .._children import Children
from .._programs import find_program
from ._network import ORIGIN_HOST, Network

SLICE_BYTES = 256 << 10
LOADER_DELAY_S = 62
"""A minute after its start nginx walks its cache's folder, and puts the files that it finds in that order."""

Slice = tuple[str, int]
"""A video's name, and a number within it."""

# nginx keeps each slice in a file of its own, with a header: about one more block of disk.
_FILE_OVERHEAD_BYTES = 4096
_FIRST_PORT = 8001
_WARMING_TRIES = 3
_START_S, _POLL_S = 10, 0.05
_MAIN = """
daemon off; user root; pid nginx.pid; error_log stderr;
events {{}}
http {{
    access_log off; sendfile on; tcp_nopush on; keepalive_requests 100000;
    client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp;
    uwsgi_temp_path tmp; scgi_temp_path tmp;
    {servers}
}}
"""
_PLAIN = """
    types {{ {types} }}
    log_format sizes $body_bytes_sent;
    server {{ listen {address}; root "{root}"; access_log "{sizes}" sizes; }}
"""
_UPSTREAM = f"upstream origin {{ server {ORIGIN_HOST}; keepalive 64; }}"
_SITE = """
    proxy_cache_path site{site} keys_zone=site{site}:8m max_size={size} inactive=30d use_temp_path=off;
    server {{
        listen {address};
        {preloaded}
        location {cached_path} {{
            slice {slice};
            proxy_cache site{site}; proxy_cache_key $uri$slice_range; proxy_cache_valid 200 206 30d;
            proxy_cache_lock on; limit_rate {pace}; limit_rate_after {unpaced};
            proxy_http_version 1.1; proxy_set_header Connection ""; proxy_set_header Range $slice_range;
            proxy_pass http://origin/;
        }}
    }}
"""
_GATEWAY = """
    server {{
        listen {address};
        location / {{ proxy_http_version 1.1; proxy_set_header Connection ""; proxy_pass http://origin; }}
    }}
"""
_PRELOADED = 'location /videos/ {{ root "{root}"; try_files $uri /lacking$uri; }}'


@asynccontextmanager
async def nginx_sites(
    network: Network,
    http: aiohttp.ClientSession,
    folder: Path,
    library: Path,
    sites: int,
    disk_bytes: int,
    pace_bps: float = 0,
    preloaded: Path | None = None,
) -> AsyncIterator[list[str]]:
    """Gives each site's URL. The caches start empty. With a pace, no viewer gets more after two slices.

    A video that is in the `preloaded` folder is served from there, and takes no room in a cache.
    """
    common = {
        "size": disk_bytes,
        "slice": SLICE_BYTES,
        "pace": round(pace_bps / 8),
        "unpaced": 2 * SLICE_BYTES,
        "preloaded": _PRELOADED.format(root=preloaded) if preloaded else "",
        "cached_path": "/lacking/videos/" if preloaded else "/videos/",
    }
    caches = [_SITE.format(site=at, address=f"127.0.0.1:{_FIRST_PORT + at}", **common) for at in range(sites)]
    async with (
        nginx_origin(http, folder, library, network.at_origin),
        _nginx(http, folder, _UPSTREAM + "".join(caches), f"127.0.0.1:{_FIRST_PORT}"),
    ):
        yield [f"http://127.0.0.1:{_FIRST_PORT + at}" for at in range(sites)]


def nginx_origin(
    http: aiohttp.ClientSession, folder: Path, library: Path, prefix: Sequence[str]
) -> AbstractAsyncContextManager[None]:
    return _nginx(http, folder, f'server {{ listen {ORIGIN_HOST}; root "{library}"; }}', ORIGIN_HOST, prefix)


@asynccontextmanager
async def nginx_site(
    http: aiohttp.ClientSession, folder: Path, host: str, prefix: Sequence[str]
) -> AsyncIterator[str]:
    """One site on a host of its own, with an empty cache that nothing outgrows. Gives its URL."""
    unlimited = {"size": "10g", "slice": SLICE_BYTES, "pace": 0, "unpaced": 0}
    site = _SITE.format(site=0, address=host, preloaded="", cached_path="/videos/", **unlimited)
    async with _nginx(http, folder, _UPSTREAM + site, host, prefix):
        yield f"http://{host}"


@asynccontextmanager
async def nginx_gateway(http: aiohttp.ClientSession, folder: Path) -> AsyncIterator[str]:
    """A proxy with no cache, which can stand for any number of sites. Gives its URL."""
    address = f"127.0.0.1:{_FIRST_PORT}"
    async with _nginx(http, folder, _UPSTREAM + _GATEWAY.format(address=address), address):
        yield f"http://{address}"


@asynccontextmanager
async def plain_nginx(
    http: aiohttp.ClientSession, folder: Path, root: Path, address: str
) -> AsyncIterator[Callable[[], int]]:
    """Serves `root`, and needs no privilege.

    Gives a function that adds up the bytes of the responses that have ended since it was last called.
    """
    suffixes = await asyncio.to_thread(lambda: {it.suffix for it in root.rglob("*.*")})
    types = " ".join(f"{media_type(f'file{it}')} {it[1:]};" for it in suffixes)
    sizes = folder / "nginx-sizes.log"
    async with _nginx(
        http, folder, _PLAIN.format(types=types, address=address, root=root, sizes=sizes), address
    ):
        with sizes.open("rb") as log:
            yield lambda: sum(map(int, log.read().split()))


@asynccontextmanager
async def _nginx(
    http: aiohttp.ClientSession, folder: Path, servers: str, address: str, prefix: Sequence[str] = ()
) -> AsyncIterator[None]:
    with tempfile.TemporaryDirectory(dir=folder) as home, closing(Children(Path(home))) as children:
        await asyncio.to_thread(Path(home, "nginx.conf").write_text, _MAIN.format(servers=servers))
        children.start(
            "nginx", [*prefix, find_program("nginx"), "-p", home, "-e", "stderr", "-c", "nginx.conf"]
        )
        if not await _answers(http, f"http://{address}/"):
            raise UserError(f"nginx did not start: {children.last_line('nginx')}; try Debian's nginx-light")
        yield


async def _answers(http: aiohttp.ClientSession, url: str) -> bool:
    for _ in range(round(_START_S / _POLL_S)):
        with suppress(aiohttp.ClientError):
            async with http.head(url):
                return True
        await asyncio.sleep(_POLL_S)
    return False


def slices_of(size_bytes: int) -> range:
    return range(math.ceil(size_bytes / SLICE_BYTES))


class SliceCache:
    """A model of one site's cache, of videos with these sizes. `read` a history, and `warm` the real one."""

    def __init__(self, disk_bytes: int, sizes: dict[str, int]) -> None:
        self._held = LeastRecentlySent[Slice](disk_bytes)
        self._sizes = sizes

    def contents(self) -> list[Slice]:
        """From the least recently read."""
        return list(self._held)

    def read(self, name: str, numbers: Iterable[int]) -> int:
        """Gives the bytes that the cache lacked."""
        missed_bytes = 0
        for number in numbers:
            size = min(SLICE_BYTES, self._sizes[name] - number * SLICE_BYTES)
            missed_bytes += size * ((name, number) not in self._held)
            self._held.touch((name, number))
            self._held.hold((name, number), size + _FILE_OVERHEAD_BYTES)
        return missed_bytes


async def preload(http: aiohttp.ClientSession, folder: Path, names: Iterable[str], sites: int) -> None:
    """Fetches the videos once for each site. The copies would be alike, so to spare the disk one is kept."""
    (folder / "videos").mkdir(parents=True)
    for name in names:
        for _ in range(sites):
            async with http.get(f"http://{ORIGIN_HOST}/{name}", raise_for_status=True) as response:
                content = await response.read()
        await asyncio.to_thread((folder / "videos" / name).write_bytes, content)


async def warm(http: aiohttp.ClientSession, url: str, slices: Iterable[Slice]) -> None:
    for name, number in slices:
        headers = {"Range": f"bytes={number * SLICE_BYTES}-{(number + 1) * SLICE_BYTES - 1}"}
        for _ in range(_WARMING_TRIES):
            # If nginx loses its origin, it answers 502 before its headers have gone, and breaks off after.
            with suppress(aiohttp.ClientResponseError, aiohttp.ClientPayloadError):
                async with http.get(f"{url}/videos/{name}", headers=headers, raise_for_status=True) as got:
                    await got.read()
                break
        else:
            raise UserError(f"the run does not count: nginx keeps failing to fetch {name}; try again")
