"""Follows the server's link for the demo: its latest packets, and its bytes beside those of other schemes."""

import asyncio
import statistics
import time
from collections import deque
from dataclasses import dataclass, field
from pathlib import Path

import aiohttp

from ...shared import now
from .._local_group import Stats
from .._scanning import index_media
from ._paper_scheme import PaperScheme, Setting

# Under Compose the answers cross the link that they describe, and more of them would show in its bytes.
POLL_EVERY_S = 1.0

_KEPT_POINTS, _KEPT_PACKETS = 600, 70
_SURVEYED_TITLES = 4
# Of Ethernet, IP and UDP. The kernel is handed a packet's datagrams together, and counts their headers once.
_HEADER_BYTES = 42
_USUAL_OPENING_S, _USUAL_OPENING_SHARE = 4.0, 0.05


@dataclass
class LinkWatch:
    """`begin` once the caches are filled, and then `poll`. Both raise aiohttp.ClientError."""

    http: aiohttp.ClientSession
    server_url: str
    names: list[str]
    """Of the sites, in the page's order."""
    headers: dict[str, str] = field(default_factory=dict)
    latest: Stats = field(default_factory=dict)
    """The server's /link, with the sites numbered by their place in `names`."""
    points: deque[Stats] = field(default_factory=lambda: deque(maxlen=_KEPT_POINTS))
    packets: deque[Stats] = field(default_factory=lambda: deque(maxlen=_KEPT_PACKETS))
    _sent_bytes: int = 0
    _packet_count: int = 0
    _needed_bytes: int = 0

    async def begin(self, library: Path, titles: list[str], opening_s: float | None = None) -> None:
        stats, self.latest = await self._get("stats"), await self._get("link")
        title_bytes, title_s = await asyncio.to_thread(_typical_title, library, titles)
        if opening_s is None:
            opening_s = min(_USUAL_OPENING_S, _USUAL_OPENING_SHARE * title_s)
        held_bytes = statistics.mean([client["cache_bytes"] for client in stats["clients"]] or [0])
        fraction = min(1, held_bytes / max(1, stats["library_bytes"]))
        self._symbol_size = stats["symbol_size"]
        self._paper = PaperScheme(
            Setting(
                len(self.names),
                fraction,
                self._symbol_size,
                title_bytes,
                title_s,
                min(opening_s, title_s / 2),
            )
        )

    async def poll(self) -> None:
        before = self.latest
        link = self.latest = await self._get(f"link?after={before['packets']}")
        # The counters start over when the server does, and a site's when it dials again.
        self._sent_bytes += max(0, sum(link[name] - before[name] for name in ("sent_bytes", "fill_bytes")))
        self._packet_count += (packets := max(0, link["packets"] - before["packets"]))
        self._sent_bytes += packets * _HEADER_BYTES + link["answer_bytes"]
        earlier, later = (
            {site["label"]: site["needed_bytes"] for site in it["clients"]} for it in (before, link)
        )
        needed_bytes = [max(0, later.get(name, 0) - earlier.get(name, 0)) for name in self.names]
        self._needed_bytes += sum(needed_bytes)
        self._paper.advance(needed_bytes, now())
        self._add_packets(link)
        # The other schemes' packets are taken to cost what ours do, headers and control messages included.
        packet_bytes = self._sent_bytes / self._packet_count if self._packet_count else 0
        self.points.append(
            {
                "at_s": round(time.time(), 2),
                "span_s": POLL_EVERY_S,
                "measured_bytes": self._sent_bytes,
                "paper_bytes": round(self._paper.packets * packet_bytes),
                "uncoded_bytes": round(self._needed_bytes / self._symbol_size * packet_bytes),
                "gain": link["gain_now"],
            }
        )

    def _add_packets(self, link: Stats) -> None:
        """The server numbers sites as they connect."""
        own = (site for site in link["clients"] if site["label"] in self.names)
        numbers = {site["client"]: self.names.index(site["label"]) + 1 for site in own}
        for packet in link["recent_packets"]:
            for part in packet["parts"]:
                part["clients"] = [numbers[client] for client in part["clients"] if client in numbers]
            self.packets.append(packet)

    async def _get(self, path: str) -> Stats:
        url = f"{self.server_url}/{path}"
        async with self.http.get(url, headers=self.headers, raise_for_status=True) as response:
            head_bytes = sum(len(b"%s: %s\r\n" % header) for header in response.raw_headers)
            return dict(await response.json(), answer_bytes=head_bytes + (response.content_length or 0))


def _typical_title(library: Path, titles: list[str]) -> tuple[int, float]:
    """Its bytes and its seconds. Blocks."""
    files = [library / title for title in titles[:_SURVEYED_TITLES]]
    durations_s = [index.duration_s if (index := index_media(file)) else 0 for file in files]
    mean_bytes = sum(file.stat().st_size for file in files) // len(files)
    return max(1, mean_bytes), max(1, statistics.mean(durations_s))
