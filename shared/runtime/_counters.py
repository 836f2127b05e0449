"""Every counter, declared once with its meaning. /stats and /metrics are made from these."""

from dataclasses import dataclass, field, fields


def _counter(meaning: str) -> int:
    return field(default=0, metadata={"meaning": meaning})


@dataclass(slots=True)
class ServerCounters:
    needed_bytes: int = _counter("Bytes that players read and their cache lacked, as clients report them")
    data_bytes: int = _counter("Bytes of packets on the shared link, with headers, each counted once")
    unicast_bytes: int = _counter("Bytes of packets for one client that is deaf, or has had to ask again")
    repair_bytes: int = _counter("Bytes of datagrams sent again")
    control_bytes: int = _counter("Bytes of control messages, the catalog, time indexes and beacons")
    fanout_bytes: int = _counter("Bytes of further copies, under `--link tcp` or on further interfaces")
    fill_bytes: int = _counter("Bytes sent to fill caches, their repairs included; no part of the gain")
    probe_bytes: int = _counter("Bytes sent for `xorcast doctor`; no part of the gain")
    requests: int = _counter("Symbols asked for, repeats included")
    cancelled_requests: int = _counter("Requests withdrawn before they were sent")
    packets: int = _counter("Packets sent for viewers")
    coded_packets: int = _counter("Packets that were the XOR of two symbols or more")
    late_packets: int = _counter("Packets that left more than 0.1 s after their deadline")
    datagrams: int = _counter("Datagrams sent, repairs included")
    unicast_repairs: int = _counter("Datagrams repaired by unicast, because time was short")
    slowdowns: int = _counter("Times that the sender slowed down because of loss")
    refusals: int = _counter("Requests and clients refused: a wrong token, a bad message or a limit")
    dropped_clients: int = _counter("Clients cut off because they had stopped reading")
    hashed_bytes: int = _counter("Bytes of the library read in order to hash them")
    library_changes: int = _counter("Videos added, renamed or removed since the start")
    plans: int = _counter("New plans that `hoca` or `heca` has published")
    send_errors: int = _counter("Sends that the kernel refused")
    read_errors: int = _counter("Symbols that could not be read, or had changed since the scan")

    @property
    def shared_link_bytes(self) -> int:
        return self.data_bytes + self.unicast_bytes + self.repair_bytes + self.control_bytes

    @property
    def sent_bytes(self) -> int:
        return self.shared_link_bytes + self.fanout_bytes


@dataclass(slots=True)
class ClientCounters:
    served_bytes: int = _counter("Bytes handed to players")
    needed_bytes: int = _counter("Bytes handed to players that came over the link; a re-read adds none")
    fill_bytes: int = _counter("Bytes of symbols taken into the cache")
    requests: int = _counter("Symbols asked for, repeats not included")
    repeated_requests: int = _counter("Symbols asked for again, because they did not come or did not decode")
    datagrams: int = _counter("Datagrams received from this server")
    foreign_datagrams: int = _counter("Datagrams dropped as being from another server or program")
    forged_datagrams: int = _counter("Datagrams dropped as altered, or sealed with another key")
    duplicate_datagrams: int = _counter("Datagrams dropped as seen before: replays, and repairs for others")
    lost_datagrams: int = _counter("Datagrams that did not come the first time, whoever they were for")
    deaf_spells: int = _counter("Times that the client gave up on the shared link, and went on by unicast")
    nacks: int = _counter("Incomplete packets whose lost datagrams were asked for again")
    decoded_symbols: int = _counter("Symbols taken from packets, with the right digest")
    overheard_symbols: int = _counter("Decoded symbols that came in packets meant for other clients")
    decode_failures: int = _counter("Packets for this client that it could not decode to the right digest")
    damaged_symbols: int = _counter("Cached symbols that could not be read, or failed their digest")
    damaged_files: int = _counter(
        "Cache files dropped at the start, as cut short or not what their name says"
    )
    cache_shrinks: int = _counter("Times that a full disk made the cache smaller")
    evictions: int = _counter("Videos that `lrs` dropped to make room")
    connections: int = _counter("Control links made")


GAUGES = {
    "server": {
        "gain": "`needed_bytes` ÷ `sent_bytes` since the start; null before any viewing",
        "gain_now": "Of the symbols that players read in the last 10 s, over what it cost to send those",
        "theoretical_gain": "What unlimited delay would give the clients that watch now, under `static`",
        "connected_clients": "Clients with a control link",
        "videos": "Different files on offer",
        "library_bytes": "Their size",
        "pending_requests": "Symbols that clients wait for",
        "rate_limit_bps": "`--link-rate`, or less after a slowdown; null if unlimited",
    },
    "client": {
        "connected": "Whether the control link is up",
        "ready": "Whether the cache is filled",
        "fraction": "How much of each video the cache is to hold",
        "cache_bytes": "Bytes of symbols on disk",
        "open_responses": "Responses that players are reading",
        "segmented_viewings": "HLS and DASH renditions that are being watched",
        "pending_requests": "Symbols asked for that have not come",
    },
}
"""Keys of /stats that go up and down."""


def meanings(counters: ServerCounters | ClientCounters) -> dict[str, str]:
    return {counter.name: counter.metadata["meaning"] for counter in fields(counters)}


def gain(needed_bytes: int, sent_bytes: int) -> float | None:
    """None until a player has needed something, as there is then no ratio to speak of."""
    return needed_bytes / sent_bytes if needed_bytes and sent_bytes else None
