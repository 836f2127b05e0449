"""One control link, from its greeting until it is lost: joins the site and the filler to their sockets."""

import asyncio
import logging
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack

from ..shared import (
    TCP_LINK,
    Alarm,
    AskHashes,
    BitSet,
    Body,
    Catalog,
    ClientMessage,
    Detour,
    Entries,
    Filled,
    Hashes,
    Index,
    Outlook,
    Padding,
    Pins,
    Policy,
    Poster,
    ProtocolError,
    RandomPlacement,
    Rekey,
    Run,
    Segments,
    ServerMessage,
    TimeIndex,
    Unavailable,
    UserError,
    Video,
    VideoCatalog,
    Warner,
    now,
    reason,
    running,
)
from ._catalog_copy import CatalogCopy
from ._site import Site
from .cache._evictor import Evictor
from .cache._filler import Filler, FillOrder
from .cache._masks import Chunk
from .channels._recorder import Recorder
from .keeping._keeper import Keeper
from .link._control import ControlLink

log = logging.getLogger(__name__)

# How often a deaf client joins the group anew.
_REJOIN_S = 1.0
# Changes to the catalog take effect together, unless they take longer than this to come.
_PATIENCE_FOR_PAGES_S = 3.0
# For a video that has just left the catalog. The server gives an empty answer.
_NO_VIDEO = 1 << 53

Listen = Callable[[ControlLink, Callable[[list[Run]], None]], AbstractContextManager[object]]
"""Passes on what arrives on the shared link while its block lasts. Raises UserError or OSError."""


class Connection:
    """`run` lasts as long as the link does, and raises what `ControlLink.receive` does."""

    def __init__(
        self,
        control: ControlLink,
        site: Site,
        filler: Filler,
        keeper: Keeper,
        recorder: Recorder,
        copy: CatalogCopy,
        seed: int,
        warn: Warner,
    ) -> None:
        welcome = control.welcome
        self.control = control
        self.catalog = VideoCatalog(welcome.symbol_size)
        self.on_catalog: Callable[[], None] = lambda: None
        self.on_index: Callable[[Video, TimeIndex | None], None] = lambda video, index: None
        self.on_segments: Callable[[], None] = lambda: None
        self.on_poster: Callable[[Poster], None] = lambda poster: None
        self.has_catalog = False
        """Until then the site asks for nothing, since it knows no video's number."""
        self.relies_on_copy = copy.begin(welcome)
        """It uses numbers that the server has yet to confirm."""
        self._site = site
        self._filler = filler
        self._keeper = keeper
        self._recorder = recorder
        self._copy = copy
        self._warn = warn
        self._outgoing: list[ClientMessage] = []
        self._alarm, self._is_deaf = Alarm(), asyncio.Event()
        self._next_poll_s = math.inf
        self._apply_by_s = -math.inf if self.relies_on_copy else math.inf
        self._hashes: dict[AskHashes, asyncio.Future[bytes]] = {}
        self._order = FillOrder(
            placement=welcome.design or RandomPlacement(),
            placement_id=welcome.slot if welcome.design else seed,
            catalog=self.catalog,
            plan=control.catalog.plan,
            grace_s=welcome.grace_s,
            fill_buffer=site.connect(welcome, self.catalog, control.round_trip, now()),
            send=self.send,
            ask=self._ask_for_fill,
            has_room=lambda: not self._outgoing and control.is_idle,
            ask_for_hashes=self._ask_for_hashes,
            round_trip=control.round_trip,
            keeps=welcome.keeps,
        )

    @property
    def is_flushed(self) -> bool:
        return not self._outgoing

    def send(self, message: ClientMessage) -> None:
        self._outgoing.append(message)
        self._alarm.ring()

    def flush(self) -> None:
        if self._poll_at_s() < self._next_poll_s:
            self._alarm.ring()

    async def run(self, listen: Listen) -> None:
        self._site.on_sent = None
        try:
            self._handle(self.control.catalog)
            sending = self._send_messages(), self.control.keep_measuring()
            storing = (
                self._filler.run(self._order),
                self._recorder.run(self._order),
                self._keeper.run(self.control.welcome, self.send, self.flush),
            )
            async with running(self._receive_datagrams(listen), *storing, *sending):
                while True:
                    self._handle(await self.control.receive())
                    self.flush()
        finally:
            self._site.disconnect()
            self._filler.invalidate()

    async def _receive_datagrams(self, listen: Listen) -> None:
        """A deaf client joins anew now and then, as its interface or its router may have forgotten it."""
        control = self.control
        while control.welcome.link != TCP_LINK:
            with ExitStack() as stack:
                try:
                    stack.enter_context(listen(control, self._on_runs))
                except UserError as error:
                    self._warn(f"cannot listen to {control.welcome.link}: {error}")
                except OSError as error:
                    self._warn(f"cannot listen to {control.welcome.link}: {reason(error)}; check --interface")
                await asyncio.sleep(_REJOIN_S)
                await self._is_deaf.wait()

    def _on_runs(self, runs: list[Run]) -> None:
        self._site.on_runs(runs, now())
        self.flush()

    async def _send_messages(self) -> None:
        site, deafness = self._site, None
        while True:
            messages, self._outgoing = self._outgoing, []
            if tune := site.guide.poll(now()):
                messages.append(tune)
            if self.has_catalog and (requests := site.poll(now())):
                messages.append(requests)
            if site.deafness != deafness:
                deafness = site.deafness
                (self._is_deaf.set if deafness else self._is_deaf.clear)()
                log.warning("%s", _describe_link_change(self.control, deafness))
            for message in messages:
                await self.control.send(message)
            self._next_poll_s = self._poll_at_s()
            await self._alarm.sleep_until(self._next_poll_s)

    def _poll_at_s(self) -> float:
        return min(self._site.next_poll_s() if self.has_catalog else math.inf, self._site.guide.next_poll_s())

    def _ask_for_hashes(self, video: Video, chunk: int, count: int) -> asyncio.Future[bytes]:
        self.send(ask := AskHashes(self.catalog.numbers.get(video, _NO_VIDEO), chunk, count))
        return self._hashes.setdefault(ask, asyncio.Future())

    def _ask_for_fill(self, chunk: Chunk, places: BitSet) -> None:
        self._site.claims.sync.ask_for_fill(chunk, places)
        self.flush()

    def _handle(self, message: ServerMessage) -> None:
        """One about a video that is not known is ignored, as it may have crossed the news."""
        site, videos, fill_buffer = self._site, self.catalog.by_number, self._order.fill_buffer
        match message:
            case Body(body):
                site.on_body(body, now())
            case Filled(number) | Index(number) | Unavailable(number) if number not in videos:
                pass
            case Filled(number, chunk):
                fill_buffer.on_filled((videos[number], chunk), now())
                self._filler.alarm.ring()
            case Index(number, index):
                self.on_index(videos[number], index)
            case Catalog():
                self._copy.on_notice(message)
                self._follow_pages()
            case Entries():
                self._copy.on_entries(message)
                self._follow_pages()
            case Hashes(asked, hashes) if asked in self._hashes:
                if not (future := self._hashes.pop(asked)).done():
                    future.set_result(hashes)
            case Outlook():
                self._keeper.on_outlook(message)
            case Pins(titles):
                self._keeper.on_pins(titles)
            case Segments():
                self._recorder.on_news(site.on_segments(message, now()))
                self.on_segments()
            case Poster():
                self.on_poster(message)
            case Rekey():
                site.on_rekey(message)
            case Detour():
                site.on_detour(message, now())
            case Padding():
                pass
            case Unavailable(number, problem, is_fill):
                self._warn(f"the server cannot give a video: {problem!r:.500}")
                if is_fill:
                    fill_buffer.refuse(videos[number], now())
                    self._filler.alarm.ring()
                else:
                    site.claims.fail(videos[number], problem)
            case other:
                raise ProtocolError(f"an unexpected {type(other).__name__.lower()}")

    def _follow_pages(self) -> None:
        copy = self._copy
        if ask := copy.ask():
            self.send(ask)
        if copy.is_current or now() >= self._apply_by_s:
            self._apply(copy.take_changes(), copy.is_current)
            self._apply_by_s = math.inf
        if not copy.is_current:
            self._apply_by_s = min(self._apply_by_s, now() + _PATIENCE_FOR_PAGES_S)

    def _apply(self, changes: Catalog, is_current: bool) -> None:
        catalog, order = self.catalog, self._order
        changed = [*map(catalog.video_of, changes.videos)]
        new = [video for video in changed if video not in catalog.listings]
        catalog.apply(changes.videos, changes.manifests)
        for video in changed:
            if video not in catalog.listings and video not in self._site.claims.readers:
                catalog.forget(video)
        order.plan, order.is_whole = order.plan.amend(changes.plan), is_current and not changes.is_scanning
        if order.is_whole and order.plan.policy is Policy.LRS and not order.evictor:
            recent = filter(None, map(catalog.by_number.get, self.control.catalog.recent))
            order.evictor = Evictor(self._site.cache, recent)
            self._site.on_sent = order.evictor.on_sent
        if self.relies_on_copy:
            # The server is told what the cache holds only once it has confirmed the videos' numbers.
            new, self.relies_on_copy = catalog.videos if is_current else [], not is_current
        self._filler.invalidate(new)
        self.has_catalog = True
        self.on_catalog()
        self._alarm.ring()


def _describe_link_change(control: ControlLink, deafness: str | None) -> str:
    link = control.welcome.link
    if deafness is None:
        return f"back on the shared link {link}"
    remedy = "xorcast doctor says more"
    if control.is_udp_link_out_of_reach:
        remedy = "that link does not leave the server's machine, so give the server a multicast --link"
    return f"{deafness} on {link}, so going on by unicast, which saves nothing; {remedy}"
