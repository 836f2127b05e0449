"""Sets the shared link's rates from what all sites report.

As in TFMCC (RFC 4654), each site's path allows a rate, and the sender follows the one that limits it. Here a
site limits only what can wait, and only while it has viewers. All else goes by the middle site.
"""

import math
from statistics import median_high

from .._counters import ServerCounters
from .._pacer import Pacers
from ..sites._site import Site, Sites
from ..sites.path._samples import Sample

# Above this loss the link counts as lossy, and goes on doing so for a while, since loss comes in bursts.
_LOSSY, _LOSSY_FOR_S = 0.005, 30.0
# Above this it does so even while an idle link's few beacons happen to arrive.
_PLAINLY_LOSSY = 0.02
# On a lossy link packets leave this early. The losses of many sites then gather, and one repair mends them.
_LEAD_FOR_REPAIR_S = 3.0
# And so many round trips more, for which a lossy control link may fall silent.
_LEAD_ROUND_TRIPS, _LONGEST_ROUND_TRIP_S = 12, 0.75
_MOST_LEAD_FOR_QUEUE_S = 3.0
# Seconds of lead gained in a second, for which viewers' traffic rises by as much.
_LEAD_SLEW = 0.5
# A deaf site that has heard nothing for this long is not harmed by what is sent.
_SILENT_AFTER_S = 5.0
# A site that loses this much of a fill would cost the others more in repairs than in a fill of its own.
_OUTRUN_LOSS = 0.2
# Below this, a site is more likely lying than slow.
_LEAST_CAPACITY_BPS = 256e3


class RateControl:
    """Have it `learn` from each sample, and `set_rates` when any site has changed."""

    def __init__(self, sites: Sites, pacers: Pacers, counters: ServerCounters) -> None:
        self._sites = sites
        self._pacers = pacers
        self._counters = counters
        self._lossy_until_s = self._set_at_s = -math.inf

    def is_lossy(self, now_s: float) -> bool:
        return now_s < self._lossy_until_s

    def learn(self, site: Site, sample: Sample, now_s: float) -> None:
        reception, path, pacers = site.reception, site.reception.path, self._pacers
        reception.sampled_at_s = now_s
        path.on_sample(sample, now_s)
        for scavenger, pacer in (reception.wanted, pacers.wanted), (reception.fill, pacers.fill):
            scavenger.on_sample(sample, path, pacer.asked_at_s >= sample.sent_from_s, now_s)
        if (sample.loss or path.loss > _PLAINLY_LOSSY) and path.loss > _LOSSY and not site.is_deaf:
            self._lossy_until_s = now_s + _LOSSY_FOR_S
        fill_bps = min(pacers.fill.rate_bps, pacers.link.rate_bps)
        site.is_outrun = path.overflow > _OUTRUN_LOSS and reception.fill.rate_bps(now_s) < fill_bps / 2

    def set_rates(self, now_s: float) -> None:
        pacers, capacities_bps, filling, watching = self._pacers, [], [], []
        for site in self._sites.values():
            is_heard_from = now_s < site.reception.sampled_at_s + _SILENT_AFTER_S
            if is_heard_from and not site.is_deaf:
                capacities_bps.append(site.reception.path.capacity_bps)
            if site.pending_fill and not site.is_deaf:
                filling.append(site.reception)
            # Multicast that a deaf site cannot use may still flood its link.
            if site.pending and (is_heard_from or not site.is_deaf):
                watching.append(site.reception)
        rate_bps = min(pacers.ceiling_bps, max(_middle(capacities_bps), _LEAST_CAPACITY_BPS))
        self._counters.slowdowns += rate_bps < pacers.link.rate_bps == pacers.ceiling_bps
        pacers.link.rate_bps = rate_bps
        pacers.wanted.rate_bps = min([site.wanted.rate_bps(now_s) for site in watching], default=math.inf)
        fill_bps = _middle([site.fill.rate_bps(now_s) for site in filling])
        pacers.fill.rate_bps = min([fill_bps, *(site.fill.rate_bps(now_s) for site in watching)])
        lead_s = min(max([site.path.queue_s for site in watching], default=0), _MOST_LEAD_FOR_QUEUE_S)
        if self.is_lossy(now_s):
            round_trip_s = max([site.round_trip_s for site in watching], default=0)
            lead_s += _LEAD_FOR_REPAIR_S + _LEAD_ROUND_TRIPS * min(round_trip_s, _LONGEST_ROUND_TRIP_S)
        pacers.lead_s = min(lead_s, pacers.lead_s + _LEAD_SLEW * min(now_s - self._set_at_s, 1))
        self._set_at_s = now_s


def _middle(rates_bps: list[float]) -> float:
    """Of two the faster, so that no one site sets it for another."""
    return median_high(rates_bps or [math.inf])
