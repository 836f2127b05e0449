"""The series of /metrics that have a value for each site."""

from collections.abc import Iterator
from typing import Any

from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily, Metric

from ._sites import Trouble

_PREFIX = "xorcast_server_site_"
_LABELS = "site", "id"

SITE_SERIES = {
    "connected": ("connected", "Whether it has a control link"),
    "playing": ("playing", "Whether a player there has read or stalled in the last 20 s"),
    "cache_bytes": ("cache_bytes", "What it says that it holds"),
    "loss_ratio": ("loss", "The share of datagrams that it loses"),
    "round_trip_seconds": ("round_trip_s", "To it and back"),
    "lateness_seconds": ("lateness_s", "How long after its deadline the latest packet for it left"),
    "watched_bytes_total": ("watched_bytes", "Bytes that its players read"),
    "stalls_total": ("stalls", "Times that a player there stood still"),
    "stalled_seconds_total": ("stalled_s", "How long they stood still"),
}
"""By name, the key of each among a site's figures, and its meaning."""


def site_metrics(stats: dict[str, Any]) -> Iterator[Metric]:
    """What is not known of a site has no series, so that it cannot be taken for 0."""
    clients = {client["client"]: client for client in stats["clients"]}
    sites = [clients.get(site["client"], {}) | site for site in stats["sites"]]
    for site in sites:
        site["connected"] = site["client"] is not None
        if site["stalled_ms"] is not None:
            site["stalled_s"] = site["stalled_ms"] / 1000
    for name, (key, meaning) in SITE_SERIES.items():
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        family = kind(_PREFIX + name, meaning, labels=_LABELS)
        for site in sites:
            if site.get(key) is not None:
                family.add_metric(_labels(site), float(site[key]))
        yield family
    troubles = GaugeMetricFamily(_PREFIX + "trouble", "Whether it has this", labels=(*_LABELS, "trouble"))
    for site in sites:
        for trouble in Trouble:
            troubles.add_metric((*_labels(site), trouble.value), trouble in site["troubles"])
    yield troubles


def _labels(site: dict[str, Any]) -> tuple[str, str]:
    return site["label"] or site["name"], site["name"]
