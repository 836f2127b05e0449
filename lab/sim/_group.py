"""A real `Scheduler` and light sites, joined in memory on a link with no limit, no loss and no headers."""

import math
from collections.abc import Callable, Iterable, Sequence

from ...player_proxy import BATCH_EVERY_S
from ...server import Holdings, PlannedPacket, Scheduler, ServerConfig, ServerCounters, Site, make_queue
from ...shared import Holds, Listing, Placement, Requests, VideoCatalog
from .._light_site import LightSite, LightTitle, LightViewer


def listing_of(title: LightTitle, path: str | None = None) -> Listing:
    number, video, duration_s = title
    return Listing(number, video.content_id, video.size, math.ceil(duration_s * 1000), [path or str(number)])


class VirtualGroup:
    """`report` what the sites hold. Then `watch` and `stop` at `now_s`, which `run_until` moves on.

    Raises what the scheduler does.
    """

    def __init__(
        self, config: ServerConfig, placement: Placement, catalog: VideoCatalog, sites: Sequence[LightSite]
    ) -> None:
        self.now_s = 0.0
        self.link_bytes = 0
        self.on_packet: Callable[[PlannedPacket], None] = lambda packet: None
        queue = make_queue(config.scheme.rule, config.scheme.tau, strict=True)
        self._scheduler = scheduler = Scheduler({}, catalog, placement, queue, ServerCounters())
        self._sites = sites
        for number, site in enumerate(sites):
            scheduler.add(Site(scheduler.free_number(), f"site{number}", Holdings(site.placement_id)), 0)
        self._next_asks_s = [math.inf] * len(sites)

    def report(self, site: int, holdings: Iterable[Holds]) -> None:
        for holds in holdings:
            self._scheduler.on_holds(self._scheduler.sites[site], holds)

    def send(self, site: int, requests: Requests) -> None:
        if requests.streams or requests.close:
            self._scheduler.on_requests(self._scheduler.sites[site], requests, self.now_s)

    def watch(self, site: int, title: LightTitle, position_s: float, lookahead_s: float) -> LightViewer:
        viewer = self._sites[site].watch(title, position_s, lookahead_s, self.now_s)
        self._ask(site)
        return viewer

    def stop(self, site: int, viewer: LightViewer) -> None:
        self.send(site, self._sites[site].stop(viewer))

    def run_until(self, until_s: float) -> None:
        while (ask_s := min(self._next_asks_s)) <= until_s:
            self._send_until(ask_s)
            for site in [site for site, at_s in enumerate(self._next_asks_s) if at_s == ask_s]:
                self._ask(site)
        self._send_until(until_s)

    def _ask(self, number: int) -> None:
        """A site asks only at whole multiples of the time between two batches."""
        site = self._sites[number]
        self.send(number, site.ask(self.now_s))
        due_s = min((viewer.next_ask_s for viewer in site.viewers), default=math.inf)
        if due_s < math.inf:
            batch = max(math.ceil(max(due_s, 0) / BATCH_EVERY_S), self.now_s // BATCH_EVERY_S + 1)
            due_s = batch * BATCH_EVERY_S
        self._next_asks_s[number] = due_s

    def _send_until(self, until_s: float) -> None:
        scheduler = self._scheduler
        while (due_s := scheduler.next_due_s()) <= until_s:
            self.now_s = max(self.now_s, due_s)
            # Until none is left, or the scheduler would take itself to be short of CPU.
            while packets := scheduler.take_due(self.now_s):
                # A title's last symbol may be short, and counts as whole.
                self.link_bytes += len(packets) * scheduler.catalog.symbol_size
                for packet in packets:
                    self.on_packet(packet)
        self.now_s = until_s
