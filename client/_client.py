"""The asyncio side of a client: keeps a control link up, and does without one as far as it can.

- Until a server has admitted it, a refusal is taken for a wrong setting, and ends the client.
- From then on nothing that a server says does. It warns, plays what it holds, and dials again.
"""

import asyncio
import logging
from collections import OrderedDict
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, AbstractContextManager, suppress
from functools import partial
from pathlib import Path

import aiohttp

from ..shared import (
    EXTENSION,
    PROTOCOL_VERSION,
    VERSION,
    AskIndex,
    Channel,
    Hello,
    Progress,
    Run,
    TimeIndex,
    UserError,
    Video,
    VideoCatalog,
    Warner,
    interface_index,
    next_tick_s,
    now,
    parse_udp_link,
    reason,
    replace_file,
    running,
    to_the_end,
)
from ._catalog_copy import CATALOG_FILE, CatalogCopy
from ._config import ClientConfig
from ._connection import Connection, Listen
from ._counters import ClientCounters
from ._posters import Posters
from ._site import Site
from .cache._cache import Cache
from .cache._drive import check_drive
from .cache._filler import Filler
from .cache._folder import Identity, remember_slot, take_new_name
from .cache._poster_store import PosterStore
from .channels._recorder import Recorder
from .keeping._choice_file import CHOICE_FILE
from .keeping._keeper import Keeper
from .link._control import (
    ControlLink,
    NameTakenError,
    SuspectSettingError,
    dial,
    explain_outage,
    open_session,
    parse_server_url,
)
from .link._udp_receiver import receiving
from .requests._loader import Loaded

log = logging.getLogger(__name__)

AWAY_AFTER_S = 30.0
"""A viewer waits for the server this long, which rides out a restart or a fade."""

# Short, so that players ride out a restart of the server on what they have in hand.
_REDIAL_S = 0.25
_REDIAL_AFTER_REFUSAL_S = 2.0
# After this long without the server, only what can be played is listed.
_OFFLINE_AFTER_S = 3.0
# One that is dropped costs a round trip when its video is next opened.
_KEPT_INDEXES = 64
# The catalog is written this often while it changes, and a large one less often.
_SAVE_EVERY_S, _SAVED_BYTES_PER_S = 1.0, 500_000
# What it has learnt since is lost in a crash. More often would wear a memory card for little.
_SAVE_CHOICE_EVERY_S = 30.0
_WAIT_FOR_SEGMENTS_S = 4.0

Dial = Callable[[Hello], AbstractAsyncContextManager[ControlLink]]


class Client:
    """A site's process, but for its HTTP side: it drives a `Site` and a `Filler` from sockets and timers.

    Make it inside `claim_folder`, in a thread since it reads the cache's ledger. Keep `run` going as a task.
    Then `find` a video, read it through `site.claims`, and `flush` after each change to those. Raises
    UserError for a server URL, an interface or a drive that cannot be right.
    """

    def __init__(self, config: ClientConfig, folder: Path, identity: Identity, progress: Progress) -> None:
        self._url = parse_server_url(config.server_url)
        interface_index(config.interface)
        self.config = config
        self.identity = identity
        self.counters = ClientCounters()
        self.site = Site(cache := Cache(folder, self.counters), self.counters, config.token)
        cache.load()
        # Once it has served, the drive may be taken away.
        if config.import_dir and not cache.holdings:
            check_drive(config.import_dir)
        poster_store = PosterStore(folder, is_size_limited=config.cache_size_bytes is not None)
        self.posters = Posters(poster_store)
        self.filler = Filler(cache, config, progress, self.counters)
        self.filler.divider.set_aside = poster_store.take_from
        self.keeper = Keeper(folder, cache, self.site.claims, self.filler)
        self.recorder = Recorder(self.site.guide, cache, self.filler, config.fraction, self.counters)
        self.site.recorder, self.recorder.spare_bytes = self.recorder, self.keeper.spare_bytes
        self.site.on_chunk_gathered = self.filler.alarm.ring
        self._copy = CatalogCopy()
        self.catalog: VideoCatalog | None = self._copy.load(folder)
        """As it was last known, so that cached videos play without the server. None if it never was."""
        self.lookahead_s = 0.0
        self._folder = folder
        self._connection: Connection | None = None
        self._out_since_s: float | None = None
        self._has_failed = self._has_announced_outage = False
        self._warn = Warner(every_s=600)
        self._indexes: OrderedDict[Video, TimeIndex | None] = OrderedDict()
        self._changed = asyncio.Event()

    @property
    def control(self) -> ControlLink | None:
        """None while the server is out of reach."""
        return self._connection.control if self._connection and self._connection.has_catalog else None

    @property
    def server_host(self) -> str:
        return self._url.host or ""

    @property
    def ready(self) -> bool:
        """The cache holds its share of the whole library, and the server has been told."""
        return (
            self.filler.is_filled
            and self.keeper.is_settled
            and bool(self._connection and self._connection.is_flushed)
        )

    @property
    def is_offline(self) -> bool:
        return self._out_for_s() > _OFFLINE_AFTER_S or (self._has_failed and not self.counters.connections)

    @property
    def is_away(self) -> bool:
        """Whether viewers are to give up on the server."""
        return self._out_for_s() > AWAY_AFTER_S

    def flush(self) -> None:
        """Call after a change to the site, which may have something to say to the server."""
        if self._connection:
            self._connection.flush()

    async def prepare(self, video: Video) -> None:
        """Before it is played: a cache that has no ledger may have yet to look at its files."""
        cache = self.site.cache
        if video.content_id.hex() in cache.unknown_folders:
            try:
                survey = await asyncio.to_thread(cache.files.survey, video, tidies=False)
            except OSError:
                return
            if video.content_id.hex() in cache.unknown_folders:
                cache.adopt(video, survey)

    async def time_index(self, video: Video) -> TimeIndex | None:
        """Waits out a lost connection. None if the file has none or has gone, or the server is away."""
        asked_on: Connection | None = None
        while video not in self._indexes:
            listing = self.catalog.listings.get(video) if self.catalog else None
            if listing is None or listing.duration_ms is None or self.is_away:
                return None
            if self._connection is not asked_on and self._connection and self.control:
                asked_on = self._connection
                asked_on.send(AskIndex(listing.number))
            await self._changed.wait()
        self._indexes.move_to_end(video)
        return self._indexes[video]

    async def open_channel(self, name: str) -> Channel | None:
        """Call it for each request. At the first it waits a little, for the channel's latest segments."""
        guide = self.site.guide
        if name in guide.channels:
            guide.open(name, now())
            self.flush()
            with suppress(TimeoutError):
                async with asyncio.timeout(_WAIT_FOR_SEGMENTS_S):
                    while name not in guide.fresh and self._connection:
                        await self._changed.wait()
        return guide.channels.get(name)

    async def read_held(self, video: Video, offsets: range) -> bytes:
        """From the first of the offsets, as many bytes as the site has."""
        claims, loaded, is_loaded = self.site.claims, Loaded(), asyncio.Event()
        if symbols := claims.loader.on_disk(video, video.symbols_at(offsets), loaded):
            claims.loader.load(symbols, loaded, lambda _: is_loaded.set())
            await is_loaded.wait()
        return claims.read(video, offsets, loaded)

    def find(self, path: str) -> Video | None:
        return self.catalog.find(path) if self.catalog else None

    async def next_change(self) -> None:
        """Wait until a connection is made or given up on, the catalog changes or a time index arrives."""
        await self._changed.wait()

    async def run(self) -> None:
        """Stay connected until cancelled, dialling again after each outage.

        Raises UserError if the first server refuses this client, or one is out of reach for `config.wait_s`.
        """
        async with open_session(self.config.token, self.config.tls_ca) as http:
            await self.run_over(partial(dial, http, self._url), self._listen)

    async def run_over(self, dial: Dial, listen: Listen) -> None:
        """The same, over any network."""
        self._out_since_s = now()
        try:
            async with running(self._keep_house(), self.posters.run(), self.site.disk.run(self.flush)):
                while True:
                    pause_s = await self._dial_once(dial, listen)
                    await asyncio.sleep(pause_s)
        finally:
            await self._save_catalog()
            await self._save_choice()
            await self.keeper.write_last()
            if self.site.cache.has_changed:
                await self.filler.maintenance.save()

    def _listen(
        self, control: ControlLink, on_runs: Callable[[list[Run]], None]
    ) -> AbstractContextManager[object]:
        # An interface that is made anew keeps its name, and gets another index.
        interface = interface_index(self.config.interface) or control.interface
        return receiving(parse_udp_link(control.welcome.link), interface, on_runs, control.welcome.source)

    async def _dial_once(self, dial: Dial, listen: Listen) -> float:
        """Lasts as long as the connection does, and says how long to wait before the next."""
        connection, out_since_s, dialled_at_s = None, self._out_since_s, now()
        try:
            async with dial(self._hello()) as control:
                level = logging.WARNING if self._has_announced_outage else logging.INFO
                log.log(level, "reached the server at %s", self._url)
                self._has_announced_outage, connection = False, await self._connect(control)
                try:
                    await connection.run(listen)
                finally:
                    self._connection, self._out_since_s = None, now()
                    self.posters.disconnect()
        except NameTakenError:
            seed = self.config.seed
            self.identity = await asyncio.to_thread(take_new_name, self._folder, self.identity, seed)
        except (aiohttp.ClientError, OSError) as error:
            self._on_outage(problem := explain_outage(self._url, error))
            if not self._has_announced_outage:
                log.warning("%s. Waiting for it", problem)
            self._has_announced_outage = True
        except UserError as error:
            if connection and connection.relies_on_copy:
                # A server whose state was put back from a backup may have given a number to another video.
                self._copy.forget()
                return _REDIAL_S
            is_suspect = isinstance(error, SuspectSettingError) and (error.may_be_the_clock or self.catalog)
            if not (self.counters.connections or is_suspect):
                raise
            if now() < dialled_at_s + _REDIAL_AFTER_REFUSAL_S:
                # Or viewers would wait for ever on a server that keeps at it.
                self._out_since_s = out_since_s
            self._on_outage(str(error))
            self._warn(f"{error}. Waiting for it, and playing what is cached")
            self._has_announced_outage |= connection is None
            return _REDIAL_AFTER_REFUSAL_S
        return _REDIAL_S

    def _on_outage(self, problem: str) -> None:
        self._has_failed = True
        if self.config.wait_s is not None and self._out_for_s() >= self.config.wait_s:
            raise UserError(problem)

    def _hello(self) -> Hello:
        return Hello(
            PROTOCOL_VERSION,
            self.identity.name,
            self.identity.seed,
            self.identity.slot,
            fraction=self.config.fraction,
            cache_limit_bytes=self.config.cache_size_bytes,
            extension=EXTENSION,
            label=self.config.name,
            symbol_size=self.site.cache.symbol_size,
            version=VERSION,
        )

    async def _connect(self, control: ControlLink) -> Connection:
        welcome = control.welcome
        if welcome.design and welcome.slot != self.identity.slot:
            self.identity = await asyncio.to_thread(remember_slot, self._folder, self.identity, welcome.slot)
        own_lookahead_s = self.config.lookahead_s
        self.lookahead_s = welcome.lookahead_ms / 1000 if own_lookahead_s is None else own_lookahead_s
        connection = Connection(
            control,
            self.site,
            self.filler,
            self.keeper,
            self.recorder,
            self._copy,
            self.identity.seed,
            self._warn,
        )
        connection.on_catalog, connection.on_index = self._on_catalog, self._on_index
        connection.on_poster, connection.on_segments = self.posters.on_poster, self._announce_change
        self._connection, self._out_since_s = connection, None
        self.counters.connections += 1
        return connection

    def _on_catalog(self) -> None:
        assert self._connection is not None
        self.catalog = self._connection.catalog
        if not self._connection.relies_on_copy:
            self.posters.connect(self.catalog, self._connection.send)
        self._announce_change()

    def _on_index(self, video: Video, index: TimeIndex | None) -> None:
        self._indexes[video] = index
        if len(self._indexes) > _KEPT_INDEXES:
            self._indexes.popitem(last=False)
        self._announce_change()

    def _announce_change(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()

    def _out_for_s(self) -> float:
        return 0 if self._out_since_s is None else now() - self._out_since_s

    async def _keep_house(self) -> None:
        save_at_s = save_choice_at_s = now()
        while True:
            await asyncio.sleep(next_tick_s(now(), _SAVE_EVERY_S) - now())
            if self.is_away:
                self._announce_change()
            if now() >= save_at_s and (saved_bytes := await self._save_catalog()):
                save_at_s = now() + max(_SAVE_EVERY_S, saved_bytes / _SAVED_BYTES_PER_S)
            if now() >= save_choice_at_s and await self._save_choice():
                save_choice_at_s = now() + _SAVE_CHOICE_EVERY_S

    async def _save_catalog(self) -> int:
        return 0 if self._copy.is_saved else await self._save(CATALOG_FILE, self._copy.pack())

    async def _save_choice(self) -> int:
        return 0 if self.keeper.is_saved else await self._save(CHOICE_FILE, self.keeper.pack())

    async def _save(self, name: str, data: bytes) -> int:
        try:
            await to_the_end(replace_file, self._folder / name, data)
        except OSError as error:
            self._warn(f"cannot write in {self._folder}: {reason(error)}; playback goes on")
        return len(data)
