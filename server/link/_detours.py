"""Sends a site by unicast where multicast is too slow for its viewers, as on most Wi-Fi (RFC 9119).

On a link that is merely full, unicast would make things worse. So a site takes the detour only after a test:
padding down its control link must arrive in half the time that multicast would need. The site comes back once
multicast has had room for it for a while, since a rush of viewers or a busy processor passes that test too.
"""

import asyncio
import logging
from typing import NoReturn

from ...shared import Detour, now
from .._counters import ServerCounters
from .._pacer import Pacers
from ..sites._site import Site, Sites, UnicastSpell
from ._link import Link

log = logging.getLogger(__name__)

_LOOK_EVERY_S = 0.5
# Signs that multicast cannot keep up: packets leave late, or wait or are dropped on the way.
_LATE_S, _LONG_QUEUE_S, _OVERFLOW = 0.4, 1.0, 0.2
# Past this, unicast stands in the same queue, or the site is too far for so short a test.
_LONGEST_ROUND_TRIP_S = 0.1
# The padding is what multicast carries in this time.
_TEST_S, _MOST_PADDING_BYTES = 0.5, 1 << 20
# A test that fails has cost a full link its padding, so each is followed by a longer rest.
_FIRST_REST_S, _LONGEST_REST_S = 2.0, 300.0
_BACK_AFTER_S = 60.0
# Multicast has room for a site if it would be at most this full with it, over a span that evens out bursts.
_FULLEST, _SPAN_S = 0.75, 5.0
# Less was measured in an outage.
_LEAST_RATE_BPS = 100e3


class Detours:
    """Keep `run` going as a task."""

    def __init__(self, sites: Sites, link: Link, pacers: Pacers, counters: ServerCounters) -> None:
        self._sites = sites
        self._link = link
        self._pacers = pacers
        self._counters = counters
        self._rest_s, self._test_at_s = _FIRST_REST_S, 0.0
        self._span_began_at_s, self._shared_bytes = now(), 0

    async def run(self) -> NoReturn:
        while True:
            await asyncio.sleep(_LOOK_EVERY_S)
            if now() >= self._span_began_at_s + _SPAN_S:
                self._bring_back_those_that_fit()
            for site in list(self._sites.values()):
                if now() >= self._test_at_s and self._is_starved(site):
                    await self._test(site)

    def _is_starved(self, site: Site) -> bool:
        path = site.reception.path
        if site.is_deaf or site.detour or not (site.pending and site.takes_detours):
            return False
        # Loss alone may be noise, which repair copes with. A limit is known only where a queue has formed:
        # on the way, or at this machine's own interface.
        limit_bps = path.capacity_bps if self._link.has_room else path.best_bps
        has_limit = _LEAST_RATE_BPS < limit_bps < self._pacers.ceiling_bps
        is_behind = site.lateness_s > _LATE_S or path.queue_s > _LONG_QUEUE_S or path.overflow > _OVERFLOW
        return has_limit and is_behind

    async def _test(self, site: Site) -> None:
        multicast_bps = max(site.reception.path.best_bps, _LEAST_RATE_BPS)
        padding_bytes = min(round(_TEST_S * multicast_bps / 8), _MOST_PADDING_BYTES)
        try:
            await asyncio.wait_for(site.ping(0), _LONGEST_ROUND_TRIP_S)
            self._counters.control_bytes += padding_bytes
            await asyncio.wait_for(site.ping(padding_bytes), 8 * padding_bytes / multicast_bps / 2)
        except (TimeoutError, ConnectionError):
            self._test_at_s, self._rest_s = now() + self._rest_s, min(2 * self._rest_s, _LONGEST_REST_S)
            return
        if not site.outbox.is_hung_up:
            # The first reports of a rush read low, and more have come during the test.
            multicast_bps = max(multicast_bps, site.reception.path.best_bps)
            log.warning(
                "multicast reaches %s at only %.1f Mb/s, and unicast is faster; "
                "on Wi-Fi, raise the access point's multicast rate",
                site,
                multicast_bps / 1e6,
            )
            self._rest_s, site.detour = _FIRST_REST_S, UnicastSpell(multicast_bps, now() + _BACK_AFTER_S)
            self._counters.control_bytes += site.outbox.send(Detour(round(multicast_bps)))

    def _bring_back_those_that_fit(self) -> None:
        """Each one that fits takes room from the next, so that all can come back together."""
        # Fills are left out, as they yield to viewers.
        shared_bytes = self._counters.data_bytes + self._counters.repair_bytes
        taken_bytes, span_s = shared_bytes - self._shared_bytes, now() - self._span_began_at_s
        self._span_began_at_s, self._shared_bytes = now(), shared_bytes
        for site in self._sites.values():
            if not (spell := site.detour):
                continue
            # It still hears the others' packets, which may show that multicast carries more.
            spell.multicast_bps = max(spell.multicast_bps, site.reception.path.long_peak_bps)
            own_bytes, spell.sent_bytes = spell.sent_bytes, 0
            if own_bytes and 8 * (taken_bytes + own_bytes) / span_s > _FULLEST * spell.multicast_bps:
                spell.until_s = now() + _BACK_AFTER_S
                continue
            taken_bytes += own_bytes
            if now() >= spell.until_s:
                site.detour = None
                self._counters.control_bytes += site.outbox.send(Detour())
