"""The server's counters and gauges, each declared once with its meaning, for /stats and /metrics."""

from dataclasses import dataclass
from typing import ClassVar

from ..shared import counter


@dataclass(slots=True)
class ServerCounters:
    """Totals since the server started."""

    needed_bytes: int = counter("Bytes that players read and their cache lacked, as clients report them")
    watched_bytes: int = counter("Bytes that players read, cached or not, as clients report them")
    ordinary_cache_bytes: int = counter("Of those, what LRU caches of the sites' sizes would fetch: a model")
    stalls: int = counter("Times that a player stood still, as clients report them")
    stalled_ms: int = counter("How long they stood still")
    data_bytes: int = counter("Bytes of packets on the shared link, with headers, each counted once")
    unicast_bytes: int = counter("Bytes of packets for one client that is deaf, or has had to ask again")
    repair_bytes: int = counter("Bytes of repair packets, and of datagrams sent again")
    control_bytes: int = counter("Bytes of control messages, the catalog, time indexes and beacons")
    fanout_bytes: int = counter("Bytes of further copies, under `--link tcp` or on further interfaces")
    fill_bytes: int = counter("Bytes sent to fill caches, their repairs included; no part of the gain")
    probe_bytes: int = counter("Bytes sent for `xorcast doctor`; no part of the gain")
    requests: int = counter("Symbols asked for, repeats included")
    cancelled_requests: int = counter("Requests withdrawn before they were sent")
    packets: int = counter("Packets sent for viewers")
    coded_packets: int = counter("Packets that were the XOR of two symbols or more")
    early_symbols: int = counter("Symbols sent for pins and wishes")
    late_packets: int = counter("Packets that left more than 0.1 s after their deadline")
    datagrams: int = counter("Datagrams sent, repairs included")
    unicast_repairs: int = counter("Datagrams repaired by unicast, for an older client short of time")
    slowdowns: int = counter("Times that the sender outran the link, and slowed down to it")
    refusals: int = counter("Requests and clients refused: a wrong token, a bad message or a limit")
    dropped_clients: int = counter("Clients cut off because they had stopped reading")
    hashed_bytes: int = counter("Bytes of the library read in order to hash them")
    origin_bytes: int = counter("Bytes fetched from a bucket or a web server, in order to send them")
    library_changes: int = counter("Videos added, renamed or removed since the start")
    plans: int = counter("New plans that the policy has published")
    send_errors: int = counter("Sends that the kernel refused")
    read_errors: int = counter("Symbols that could not be read, or had changed since the scan")

    GAUGES: ClassVar[dict[str, str]] = {
        "gain": "`needed_bytes` ÷ `sent_bytes` since the start; null before any viewing",
        "gain_now": "Of the symbols that players read in the last 10 s, over what it cost to send those",
        "theoretical_gain": "What unlimited delay would give the clients that watch now, under an even plan",
        "connected_clients": "Clients with a control link",
        "link_bps": "All that was sent in the last 10 s, fill included, as a rate",
        "symbol_size": "The unit of caching and coding, in bytes",
        "videos": "Different files on offer",
        "library_bytes": "Their size",
        "library_away": "Whether the last listing of the library failed",
        "scanning": "Whether the first scan is under way, so that more titles are to come",
        "scan_read_bytes": "Bytes of new files that the scan under way, or the last, has read",
        "scan_left_bytes": "Bytes of new files that are yet to be read",
        "scan_left_s": "How long that will take; null while it cannot be told",
        "missing_videos": "Files that have vanished, and are kept for `--grace`",
        "pending_requests": "Symbols that clients wait for",
        "rate_limit_bps": "`--link-rate`, or less after a slowdown; null if unlimited",
        "fill_limit_bps": "A fill goes only while the link carries less; null while no site watches or fills",
    }

    @property
    def shared_link_bytes(self) -> int:
        return self.data_bytes + self.unicast_bytes + self.repair_bytes + self.control_bytes

    @property
    def sent_bytes(self) -> int:
        return self.shared_link_bytes + self.fanout_bytes
