"""Every site that is connected or has lately been, and what is wrong with each."""

import logging
import math
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import Any

from ..sites._site import Site, Sites
from ._history import DAY_S, History, KnownSite

log = logging.getLogger(__name__)

# A player that is full reads in bursts, and a segment may be ten seconds long.
_PLAYING_FOR_S = 20.0
# A stall or a late packet is over in a moment, and stays on show for longer than between two scrapes.
_SHOWN_FOR_S = 60.0
# Symbols are asked for a second before they are due to the player.
_LATE_S = 1.0
_LOSSY = 0.05
_GONE_FOR_S = 7 * DAY_S
_MOST_GONE = 256
# In the models of all sites' ordinary caches together: about 20 MB.
_MOST_TITLES = 64_000


class Trouble(StrEnum):
    """The worst comes first. The page and the alert rules have the remedies."""

    STALLING = auto()
    GONE = auto()
    LATE = auto()
    DEAF = auto()
    LOSSY = auto()
    SHARING = auto()
    FILLING = auto()


# When a trouble begins, and when it ends. Joining and leaving have lines of their own.
_LOG_LINES = {
    Trouble.STALLING: ("has a player that stalls", "has had no stall for a minute"),
    Trouble.LATE: ("gets its packets late", "gets its packets in time again"),
    Trouble.DEAF: ("goes by unicast, which saves nothing", "is back on the shared link"),
    Trouble.LOSSY: ("loses over 5% of the datagrams", "loses few datagrams again"),
}


@dataclass
class Activity:
    """What one site has done since the server started."""

    connections: list[Site] = field(default_factory=list)
    """Two for a moment when it dials again, and for good if an older client has a clone."""
    title: str | None = None
    watched_bytes: int = 0
    stalls: int = 0
    stalled_ms: int = 0
    read_at_s: float = -math.inf
    stalled_at_s: float = -math.inf
    late_at_s: float = -math.inf
    logged: set[Trouble] = field(default_factory=set)
    """Its troubles, as the log last had them."""


class KnownSites:
    """Tell it who has `joined` and `left`, and have it `look` every few seconds. Times are Unix times."""

    def __init__(self, connected: Sites, history: History) -> None:
        self.known = history.sites
        self.activity = {name: Activity() for name in self.known}
        self._connected = connected
        self._history = history

    def joined(self, site: Site, now_s: float) -> None:
        known = self.known.setdefault(site.name, KnownSite(first_seen_at_s=now_s))
        known.label, known.version, known.seen_at_s = site.label, site.version, now_s
        known.has_key, known.reports_stalls = bool(site.key), site.reports_stalls
        self.activity.setdefault(site.name, Activity()).connections.append(site)

    def left(self, site: Site, now_s: float) -> None:
        self.known[site.name].seen_at_s = now_s
        self.activity[site.name].connections.remove(site)

    def look(self, keyed_names: Collection[str], now_s: float) -> None:
        for site in self._connected.values():
            self.known[site.name].seen_at_s = now_s
            self.known[site.name].cache.limit(_MOST_TITLES // len(self.known))
            if site.lateness_s > _LATE_S and site.pending:
                self.activity[site.name].late_at_s = now_s
            self._log_troubles(site, now_s)
        self._forget(keyed_names, now_s)

    def is_playing(self, name: str, now_s: float) -> bool:
        activity = self.activity[name]
        active_at_s = max(activity.read_at_s, activity.stalled_at_s)
        return bool(activity.connections) and now_s < active_at_s + _PLAYING_FOR_S

    def describe(self, now_s: float) -> list[dict[str, Any]]:
        """The `sites` of /stats."""
        stalls, stalled_ms = Counter[str](), Counter[str]()
        for hour in self._history.hours.values():
            stalls.update(hour.stalls)
            stalled_ms.update(hour.stalled_ms)
        placements = Counter(site.holdings.placement_id for site in self._connected.values())
        described = []
        for name, site in self.known.items():
            activity, is_playing = self.activity[name], self.is_playing(name, now_s)
            stall_figures = {
                "stalls": activity.stalls,
                "stalled_ms": activity.stalled_ms,
                "day_stalls": stalls[name],
                "day_stalled_ms": stalled_ms[name],
            }
            described.append(
                {
                    "name": name,
                    "label": site.label,
                    "version": site.version,
                    "client": activity.connections[-1].number if activity.connections else None,
                    "unseen_s": 0 if activity.connections else round(max(0, now_s - site.seen_at_s)),
                    "playing": is_playing,
                    "title": activity.title if is_playing else None,
                    "watched_bytes": activity.watched_bytes,
                    **(stall_figures if site.reports_stalls else dict.fromkeys(stall_figures)),
                    "troubles": self._troubles(activity, placements, now_s),
                }
            )
        return described

    def _log_troubles(self, site: Site, now_s: float) -> None:
        activity = self.activity[site.name]
        troubles = _LOG_LINES.keys() & self._troubles(activity, Counter(), now_s)
        if Trouble.LOSSY in activity.logged and site.reception.path.loss > _LOSSY / 2:
            troubles.add(Trouble.LOSSY)  # Or a link at the limit would come and go all day.
        for trouble in sorted(troubles - activity.logged):
            log.warning("%s %s", site, _LOG_LINES[trouble][0])
        for trouble in sorted(activity.logged - troubles):
            log.info("%s %s", site, _LOG_LINES[trouble][1])
        activity.logged = troubles

    def _troubles(self, activity: Activity, placements: Counter[int], now_s: float) -> list[Trouble]:
        if not activity.connections:
            return [Trouble.GONE]
        site = activity.connections[-1]
        holds = {
            Trouble.STALLING: now_s < activity.stalled_at_s + _SHOWN_FOR_S,
            Trouble.LATE: now_s < activity.late_at_s + _SHOWN_FOR_S,
            Trouble.DEAF: site.is_deaf,
            Trouble.LOSSY: not site.is_deaf and site.reception.path.loss > _LOSSY,
            Trouble.SHARING: placements[site.holdings.placement_id] > 1,
            Trouble.FILLING: bool(site.pending_fill),
        }
        return [trouble for trouble in Trouble if holds.get(trouble)]

    def _forget(self, keyed_names: Collection[str], now_s: float) -> None:
        """Sites that are long gone, whose key was removed, or that were set up anew under their label."""
        oldest_first = sorted(self.known.values(), key=lambda site: site.first_seen_at_s)
        newest_at_s = {site.label: site.first_seen_at_s for site in oldest_first}
        gone = [name for name, activity in self.activity.items() if not activity.connections]
        for rank, name in enumerate(sorted(gone, key=lambda name: -self.known[name].seen_at_s)):
            site = self.known[name]
            is_old = rank >= _MOST_GONE or now_s > site.seen_at_s + _GONE_FOR_S
            is_replaced = site.label and newest_at_s[site.label] > site.seen_at_s
            if is_old or is_replaced or (site.has_key and site.label not in keyed_names):
                del self.known[name], self.activity[name]
                for hour in self._history.hours.values():
                    hour.stalls.pop(name, None)
                    hour.stalled_ms.pop(name, None)
