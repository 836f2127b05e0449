"""Tells each site its pins, says when they must leave, and keeps track of how far they have got.

- A pin first only rides in others' packets, which costs the link nothing.
- It leaves by itself once the time left is only a few times what all pins up to it would take uncoded. From
  then on it ignores --fill-hours.
- Within those hours it leaves sooner: with no deadline, at once; and otherwise in the last hours before the
  deadline, or halfway there, since the link may prove slower than it seems.
- Pins that fall due together are coded with each other. So those that need not hurry wait a little for more.
"""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Callable, Collection

from ...shared import (
    MAX_PINNED_TITLES,
    USABLE_SHARE,
    Pins,
    StateFolder,
    StreamClass,
    Titles,
    UserError,
    Warner,
    to_the_end,
)
from .._counters import ServerCounters
from ..pipeline._pipeline import Pipeline
from ..sites._site import Site
from ._pin_file import (
    FORMAT_VERSION,
    PINS_FILE,
    PROGRESS_FILE,
    Pin,
    PinnedSite,
    PinProgress,
    PinState,
    Progress,
    read_pins,
    read_progress,
    titles_at,
)

_LOOK_EVERY_S, _LOOK_WITHOUT_PINS_S = 1.0, 2.0
# Viewers may take much of the link meanwhile, and some packets are lost.
_MARGIN, _SLACK_S = 4.0, 20.0
_GATHER_S = 10.0
_DAY_S = 24 * 3600.0
# A site that still lacks something this long after all was sent has lost it, and is told to ask again.
_REPAIR_WAIT_S = 4.0
# The limit of a site without --cache-size moves with its free disk, which is not worth a write each time.
_LIMIT_DIGITS = 3


class PinScheduler:
    """Keep `run` going as a task. `known_names` gives the sites that the dashboard shows."""

    def __init__(
        self,
        folder: StateFolder,
        pipeline: Pipeline,
        known_names: Callable[[], Collection[str]],
        takes_pins: bool,
        counters: ServerCounters,
    ) -> None:
        self.clock: Callable[[], float] = time.time
        self._folder = folder
        self._pipeline = pipeline
        self._known_names = known_names
        self._takes_pins = takes_pins
        self._counters = counters
        self._warn = Warner(every_s=3600)
        self._titles: Titles | None = None
        self._keys: dict[Pin, list[int]] = {}
        """From the most urgent pin."""
        self._version: object = None
        self._changed_at_s = -math.inf
        self._pressing: set[Pin] = set()
        try:
            self.progress = read_progress(folder)
        except UserError:
            self.progress = Progress(FORMAT_VERSION, {}, [])

    async def run(self, is_library_whole: Callable[[], bool]) -> None:
        while True:
            try:
                await self._follow_file()
                if is_library_whole() and (progress := self._look(self.clock())) != self.progress:
                    self.progress = progress
                    await to_the_end(self._folder.write, PROGRESS_FILE, progress)
            except UserError as error:
                self._warn(f"{error}. Pins stay as they were")
            await asyncio.sleep(_LOOK_EVERY_S if self._keys else _LOOK_WITHOUT_PINS_S)

    async def _follow_file(self) -> None:
        catalog, pins = self._pipeline.scheduler.catalog, list(self._keys)
        version = await asyncio.to_thread(self._folder.version_of, PINS_FILE)
        if is_new := version != self._version and self._takes_pins:
            pins = await asyncio.to_thread(read_pins, self._folder)
            pins.sort(key=lambda pin: pin.by.timestamp() if pin.by else math.inf)
            self._version, self._changed_at_s = version, self.clock()
        if not pins:
            self._titles, self._keys = None, {}
        elif is_new or not self._titles or self._titles.catalog.revision is not catalog.revision:
            self._titles = titles = await asyncio.to_thread(Titles, catalog.frozen())
            self._keys = await asyncio.to_thread(lambda: {pin: titles_at(titles, pin.path) for pin in pins})

    def _look(self, now_s: float) -> Progress:
        connected = {site.name: site for site in self._pipeline.sites.values()}
        names, pinned = self._known_names(), {key for keys in self._keys.values() for key in keys}
        sites = {name: known for name, known in self.progress.sites.items() if name in names}
        for name, site in connected.items():
            if site.room or name not in sites:
                limit_bytes = int(float(f"{site.room.limit_bytes:.{_LIMIT_DIGITS}g}")) if site.room else None
                lacking = (sites[name].lacking if name in sites else {}) | site.lacking
                lacking = {key: lacking[key] for key in pinned & lacking.keys()}
                sites[name] = PinnedSite(site.label, limit_bytes, lacking)
        rows, due = self._review(sites, connected, now_s)
        for site in connected.values():
            self._direct(site, due, now_s)
        self._pipeline.wake_if_sooner()
        return Progress(FORMAT_VERSION, sites, rows, self._takes_pins)

    def _review(
        self, sites: dict[str, PinnedSite], connected: Collection[str], now_s: float
    ) -> tuple[list[PinProgress], set[Pin]]:
        """How each pin stands at each site, and which pins are due."""
        sizes = self._titles.sizes if self._titles else {}
        bytes_per_s = self._pipeline.scheduler.fill_rate_bps / 8
        rows, due = list[PinProgress](), set[Pin]()
        # What each site lacks of the pins so far, by key.
        lacking = {name: dict[int, int]() for name in sites}
        for pin, keys in self._keys.items():
            if pin.has_ended(now_s):
                continue
            own = {name: site for name, site in sites.items() if pin.is_for(name, site.label)}
            for name, site in own.items():
                lacking[name] |= {key: site.lacking.get(key, sizes[key]) for key in keys}
            takers = [of for name, of in lacking.items() if sites[name].limit_bytes is not None]
            uncoded_s = _uncoded_bytes(takers, sizes) / bytes_per_s
            left_s = pin.by.timestamp() - now_s if pin.by else math.inf
            if left_s <= _MARGIN * uncoded_s + _SLACK_S:
                self._pressing.add(pin)
            if pin in self._pressing or self._may_leave_early(pin, left_s, now_s):
                due.add(pin)
            for name, site in own.items():
                lacking_bytes = sum(lacking[name][key] for key in keys)
                holds = {
                    PinState.MISSING: not keys,
                    PinState.WHOLE: not lacking_bytes,
                    PinState.TOO_OLD: site.limit_bytes is None,
                    PinState.NO_ROOM: sum(map(sizes.__getitem__, lacking[name]))
                    > USABLE_SHARE * (site.limit_bytes or 0),
                    PinState.LATE: left_s < 0,
                    # A packet serves a site once, so no coding can be quicker than this.
                    PinState.WILL_BE_LATE: left_s < sum(lacking[name].values()) / bytes_per_s,
                    PinState.AWAY: name not in connected,
                    PinState.AT_RISK: left_s < uncoded_s,
                    PinState.SENDING: pin in due,
                }
                state = next((state for state, is_so in holds.items() if is_so), PinState.WAITING)
                rows.append(
                    PinProgress(
                        pin, site.label or name, state, sum(sizes[key] for key in keys), lacking_bytes
                    )
                )
                if state in (PinState.WILL_BE_LATE, PinState.LATE, PinState.NO_ROOM):
                    self._warn(f"the pin of {pin.path!r} at the site {site.label or name!r}: {state}")
        self._pressing &= due
        return rows, due

    def _may_leave_early(self, pin: Pin, left_s: float, now_s: float) -> bool:
        is_halfway = left_s <= now_s - pin.added.timestamp()
        has_hours = bool(self._pipeline.scheduler.fills.hours)
        is_time = pin.by is None or is_halfway or (has_hours and left_s < _DAY_S)
        return (
            is_time and now_s >= self._changed_at_s + _GATHER_S and self._pipeline.scheduler.fills.is_open()
        )

    def _direct(self, site: Site, due: set[Pin], now_s: float) -> None:
        if site.room is None:
            return
        own = [pin for pin in self._keys if pin.is_for(site.name, site.label) and not pin.has_ended(now_s)]
        keys = list(dict.fromkeys(key for pin in own for key in self._keys[pin]))
        lacking = site.lacking
        files, site.due_pins, site.pins_by_s = self._titles.files if self._titles else {}, set(), math.inf
        for pin in due.intersection(own):
            if videos := [video for key in self._keys[pin] if lacking.get(key) for video in files[key]]:
                site.due_pins.update(videos)
                site.pins_by_s = min(site.pins_by_s, pin.by.timestamp() if pin.by else math.inf)
        pending = (stream for stream in site.riders if stream.pending and stream.kind is StreamClass.PIN)
        if not site.due_pins or any(stream.front.video in site.due_pins for stream in pending):
            site.pins_asked_at_s = now_s
        if keys != site.pins or now_s > site.pins_asked_at_s + _REPAIR_WAIT_S:
            site.pins, site.pins_asked_at_s = keys, now_s
            site.lacking = {key: lacking[key] for key in keys if key in lacking}
            self._counters.control_bytes += site.outbox.send(Pins(keys[:MAX_PINNED_TITLES]))


def _uncoded_bytes(lacking_at_sites: list[dict[int, int]], sizes: dict[int, int]) -> int:
    """A symbol goes once to all the sites that lack it."""
    lacking = Counter[int]()
    for at_site in lacking_at_sites:
        lacking.update(at_site)
    return sum(min(lacking_bytes, sizes[key]) for key, lacking_bytes in lacking.items())
