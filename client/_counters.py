"""The client's counters and gauges, each declared once with its meaning, for /stats and /metrics."""

from dataclasses import dataclass
from typing import ClassVar

from ..shared import counter


@dataclass(slots=True)
class ClientCounters:
    """Totals since the client started."""

    served_bytes: int = counter("Bytes handed to players")
    needed_bytes: int = counter("Bytes handed to players that came over the link; a re-read adds none")
    stalls: int = counter("Times that a player had played all that it had, and waited for more")
    stalled_ms: int = counter("How long any player stood still")
    fill_bytes: int = counter("Bytes of symbols taken into the cache from the link")
    imported_bytes: int = counter("Bytes of symbols taken into the cache from `--import`")
    requests: int = counter("Symbols asked for, repeats not included")
    repeated_requests: int = counter("Symbols asked for again, because they did not come or did not decode")
    datagrams: int = counter("Datagrams received from this server")
    foreign_datagrams: int = counter("Datagrams dropped as being from another server or program")
    forged_datagrams: int = counter("Datagrams dropped as altered, or sealed with another key")
    duplicate_datagrams: int = counter("Datagrams dropped as seen before: replays, and repairs for others")
    lost_datagrams: int = counter("Datagrams that did not come the first time, whoever they were for")
    deaf_spells: int = counter("Times that the client gave up on the shared link, and went on by unicast")
    nacks: int = counter("Incomplete packets whose lost datagrams were asked for again")
    mended_datagrams: int = counter("Lost datagrams that were recovered from repair packets")
    decoded_symbols: int = counter("Symbols taken from packets, with the right digest")
    overheard_symbols: int = counter("Decoded symbols that came in packets meant for other clients")
    decode_failures: int = counter("Packets for this client that it could not decode to the right digest")
    damaged_symbols: int = counter("Symbols on disk that could not be read, or failed their digest")
    damaged_files: int = counter("Cache files dropped as cut short, or not what their name says")
    cache_shrinks: int = counter("Times that a full disk made the cache smaller")
    evictions: int = counter("Videos that `lrs` dropped to make room")
    connections: int = counter("Control links made")

    GAUGES: ClassVar[dict[str, str]] = {
        "connected": "Whether the control link is up",
        "ready": "Whether the cache is filled",
        "fraction": "How much of each video the cache is to hold",
        "cache_bytes": "Bytes of symbols on disk: its share, and what it keeps",
        "limit_bytes": "The most disk that the cache may take",
        "catch_up_bytes": "Disk that its part of the channels' catch-up takes",
        "wishes": "Titles that it wishes for",
        "spool_bytes": "Of `cache_bytes`, what came ahead of its turn and is yet to be read",
        "open_responses": "Responses that players are reading",
        "segmented_viewings": "HLS and DASH renditions that are being watched",
        "pending_requests": "Symbols asked for that have not come",
    }
