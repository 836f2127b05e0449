"""What the server's /stats says beside its counters."""

import math
from typing import Any

from msgspec import to_builtins

from ...shared import TCP_LINK, VERSION, Design, Part, VideoCatalog, Welcome, gain, now
from ..coding._closed_forms import partly_idle_limit, random_limit
from ..policies._added_slots import slot_of
from ..policies._design_choice import PlacementKind
from ..sites._site import Site
from ._control import ControlHandler

_PACKETS_IN_STATS = 20


def describe(server: ControlHandler, rule: str) -> dict[str, Any]:
    pipeline, counters, scanner = server.pipeline, server.counters, server.library.scanner
    catalog, design, pacers = server.library.catalog, server.welcome.design, pipeline.scheduler.pacers
    sites = [site for _, site in sorted(pipeline.sites.items())]
    return {
        "gain": gain(counters.needed_bytes, counters.sent_bytes),
        "gain_now": pipeline.recent_gain.value(now()),
        "theoretical_gain": _theoretical_gain(sites, catalog, design) if server.policy.is_even else None,
        "sent_bytes": counters.sent_bytes,
        "shared_link_gain": gain(counters.needed_bytes, counters.shared_link_bytes),
        "shared_link_bytes": counters.shared_link_bytes,
        "version": VERSION,
        "link": server.welcome.link,
        "link_bps": server.monitor.link_bps,
        "rate_limit_bps": _limit(pacers.link.rate_bps),
        "fill_limit_bps": _limit(pacers.fill.rate_bps),
        "merge": rule,
        "policy": server.policy.name,
        "placement": PlacementKind.DESIGNED if design else PlacementKind.RANDOM,
        "pattern": design.pattern if design else None,
        "slots": design.slots if design else None,
        "symbol_size": catalog.symbol_size,
        "videos": len(catalog.listings),
        "library_bytes": catalog.total_bytes,
        "library_away": scanner.is_source_away,
        "scanning": scanner.is_first_scan,
        "scan_read_bytes": scanner.progress.done_bytes,
        "scan_left_bytes": scanner.progress.left_bytes,
        "scan_left_s": scanner.progress.left_s,
        "missing_videos": len(server.library.missing),
        "connected_clients": len(sites),
        "pending_requests": len(pipeline.scheduler.backlog),
        "clients": [_describe_site(site, server.welcome) for site in sites],
        "sites": server.monitor.sites(),
        "pins": to_builtins(server.pins.progress.pins),
        "channels": server.broadcaster.describe(),
        "recent_packets": _describe_packets(server)[-_PACKETS_IN_STATS:],
    }


def describe_link(server: ControlHandler, after: int) -> dict[str, Any]:
    """For /link. It is small, since whoever draws the link asks often, and perhaps over that same link."""
    pipeline, counters = server.pipeline, server.counters
    return {
        "link": server.welcome.link,
        "gain": gain(counters.needed_bytes, counters.sent_bytes),
        "gain_now": pipeline.recent_gain.value(now()),
        "shared_link_gain": gain(counters.needed_bytes, counters.shared_link_bytes),
        "sent_bytes": counters.sent_bytes,
        "fill_bytes": counters.fill_bytes,
        "packets": counters.packets,
        "clients": [
            {"client": site.number, "label": site.label, "needed_bytes": site.needed_bytes}
            for site in pipeline.sites.values()
        ],
        "recent_packets": [packet for packet in _describe_packets(server) if packet["packet"] > after],
    }


def _describe_packets(server: ControlHandler) -> list[dict[str, Any]]:
    return [_describe_packet(server.library.catalog, *packet) for packet in server.pipeline.recent_packets]


def _describe_site(site: Site, welcome: Welcome) -> dict[str, Any]:
    return {
        "client": site.number,
        "name": site.name,
        "label": site.label,
        "slot": slot_of(site, welcome.design),
        "mode": "unicast" if site.is_deaf or welcome.link == TCP_LINK else "shared",
        "watching": bool(site.pending),
        "cache_bytes": site.holdings.held_bytes,
        "limit_bytes": site.room.limit_bytes if site.room else site.cache_limit_bytes,
        "filling": bool(site.pending_fill),
        **site.reception.figures(),
        "lateness_s": round(site.lateness_s, 3),
        "needed_bytes": site.needed_bytes,
    }


def _limit(rate_bps: float) -> int | None:
    return round(rate_bps) if rate_bps < math.inf else None


def _describe_packet(catalog: VideoCatalog, number: int, parts: list[Part]) -> dict[str, Any]:
    described = [
        {"video": catalog.name(video), "symbol": part.number, "clients": part.clients}
        for part in parts
        if (video := catalog.by_number.get(part.video))
    ]
    return {"packet": number, "parts": described}


def _theoretical_gain(sites: list[Site], catalog: VideoCatalog, design: Design | None) -> float | None:
    """With unlimited delay and no overhead, were the sites that now watch all on different videos."""
    fractions = [
        site.room.fraction if site.room else min(1, site.holdings.held_bytes / max(1, catalog.total_bytes))
        for site in sites
        if site.pending
    ]
    if not fractions:
        return None
    busy, fraction = len(fractions), sum(fractions) / len(fractions)
    return partly_idle_limit(busy, design.slots, fraction) if design else random_limit(busy, fraction)
