"""Finds or starts the viewing that a request for a file's bytes belongs to, and delivers them."""

import asyncio
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import NamedTuple

from aiohttp import web

from ...client import Client
from ...shared import TimeIndex, Video, VideoCatalog, now
from ..pace._delivery import SERVER_IS_AWAY, Write, deliver
from ..pace._pace import Pace, hops_by_reading, is_download, pace_of_file, pace_of_segments
from ..pace._playheads import Playhead, manifests_above, player_of
from ..pace._timeline import FileTimeline, Part, SegmentTimeline, Timeline
from ..pace._viewing import Start, VideoUnavailableError, Viewing
from ..pace._viewings import PlayerRequest, Viewings
from ._manifest_store import ManifestStore
from ._sockets import sending_smoothly

# Players look for an index or the duration at the end of a file, up to 250 kB from it.
_TAIL_BYTES = 256 << 10
# From this far away, the first seconds are asked for along with the index: the opening, and as much again.
_FAR_S = 0.25
_PREFETCHED_S, _MOST_PREFETCHED_BYTES = 8.0, 8 << 20
# They may well come first, if TCP has to send the index again.
_LOOK_AGAIN_S = 0.1
# What goes out before the index is not paced, so it goes in small pieces.
_EARLY_PIECE_BYTES = 64 << 10


class Asked(NamedTuple):
    """A GET of a file in the library, with its headers settled."""

    request: web.Request
    catalog: VideoCatalog
    path: str
    video: Video
    wanted: range
    playhead: Playhead
    write: Write

    @property
    def agent(self) -> str:
        return player_of(self.request)[1]

    def viewing_key(self, title: Hashable) -> Hashable:
        return player_of(self.request), self.request.query_string, title


class Streamer:
    """`stream` writes the bytes that were asked for. It raises VideoUnavailableError if they are gone."""

    def __init__(self, client: Client, viewings: Viewings, manifests: ManifestStore) -> None:
        self._client = client
        self._viewings = viewings
        self._manifests = manifests

    async def stream(self, asked: Asked) -> None:
        await self._client.prepare(asked.video)
        downloads = is_download(asked.agent, asked.playhead)
        if not downloads and (segments := await self._manifests.timeline_of(asked.catalog, asked.path)):
            await self._stream_segment(asked, segments)
        else:
            await self._stream_file(asked)

    async def _stream_segment(self, asked: Asked, timeline: SegmentTimeline) -> None:
        # FFmpeg asks for a segment early, and can do nothing else until it has the headers.
        await asked.write(b"")
        key, number = asked.viewing_key(timeline), timeline.part_numbers[asked.path]
        if (part := timeline.part(number)) is None or part.video != asked.video:
            raise VideoUnavailableError("the file has just been replaced; open it again")
        if (viewing := self._viewings.continued(key, number, asked.wanted.start)) is None:
            manifests = (asked.catalog.manifests[path] for path in manifests_above(asked.catalog, asked.path))
            is_adaptive = any(title.is_adaptive for title in manifests)
            pace = pace_of_segments(asked.agent, asked.playhead, is_adaptive)
            viewing = self._start_viewing(asked, timeline, part, pace)
        request = PlayerRequest(key, number, part, asked.wanted)
        await deliver(self._client, self._viewings, viewing, request, asked.write)

    async def _stream_file(self, asked: Asked) -> None:
        key, wanted = asked.viewing_key(asked.video), asked.wanted
        with ExitStack() as smoothing:
            # From the first byte, since a burst of the cached opening would grow the player's buffer.
            hop_bytes = smoothing.enter_context(_smoothing_for(asked))
            if (viewing := self._viewings.continued(key, 0, wanted.start)) is None:
                wanted, viewing = await self._start_file(asked)
            if viewing.pace is Pace.FOLLOWING:
                viewing.hop_bytes = hop_bytes
            else:
                smoothing.close()
            if wanted and (part := viewing.timeline.part(0)):
                request = PlayerRequest(key, 0, part, wanted)
                await deliver(self._client, self._viewings, viewing, request, asked.write)

    async def _start_file(self, asked: Asked) -> tuple[range, Viewing]:
        """Also gives what is still wanted."""
        # An opening that ends in the middle of a body would tell a player nothing.
        if self._client.is_away and not self._client.site.cache.has_whole(asked.video):
            raise VideoUnavailableError(SERVER_IS_AWAY)
        asked_at_s = now()
        wanted, index = await self._await_index(asked)
        timeline, pace = FileTimeline(asked.video, index), _pace_of(asked, index)
        handed_over_s = timeline.whole.time_s(wanted.start) - timeline.whole.time_s(asked.wanted.start)
        speed = 0 if pace is Pace.DOWNLOAD else asked.playhead.speed
        played_s = min((now() - asked_at_s) * speed, handed_over_s)
        handed_over = range(asked.wanted.start, wanted.start)
        return wanted, self._start_viewing(asked, timeline, timeline.whole, pace, played_s, handed_over)

    def _start_viewing(
        self,
        asked: Asked,
        timeline: Timeline,
        part: Part,
        pace: Pace,
        played_s: float = 0.0,
        handed_over: range = range(0),
    ) -> Viewing:
        from_s, viewings = part.time_s(asked.wanted.start), self._viewings
        key = asked.viewing_key(timeline if isinstance(timeline, SegmentTimeline) else asked.video)
        is_scrubbing = pace is not Pace.DOWNLOAD and viewings.is_scrubbing(key, from_s)
        start = Start(
            from_s, now(), viewings.was_seen(asked.video), played_s, is_scrubbing, handed_over=handed_over
        )
        client = self._client
        return Viewing(client.site.claims, timeline, pace, asked.playhead, client.lookahead_s, start)

    async def _await_index(self, asked: Asked) -> tuple[range, TimeIndex | None]:
        """It is a round trip away, so what is at hand goes out meanwhile. Also gives what is still wanted.

        A file's tail and a file that is cached whole need no pace, and so no index.
        """
        site, video, wanted = self._client.site, asked.video, asked.wanted
        if wanted.start >= video.size - _TAIL_BYTES or site.cache.has_whole(video):
            return wanted, None
        coming, began_at_s = asyncio.create_task(self._client.time_index(video)), now()
        try:
            await asyncio.sleep(0)
            if not coming.done():
                self._prefetch_if_far(asked, _PREFETCHED_S)
            while wanted and not coming.done():
                if data := await self._client.read_held(video, wanted[:_EARLY_PIECE_BYTES]):
                    await asked.write(data)
                    wanted = wanted[len(data) :]
                else:
                    self._prefetch_if_far(asked, _PREFETCHED_S + int(now() - began_at_s))
                    await asyncio.wait([coming], timeout=_LOOK_AGAIN_S)
            return wanted, await coming if wanted else None
        finally:
            coming.cancel()

    def _prefetch_if_far(self, asked: Asked, length_s: float) -> None:
        """An opening would run out before the index, the requests and a repair had each made the trip."""
        client, video, listing = self._client, asked.video, asked.catalog.listings.get(asked.video)
        if client.control and client.control.round_trip.time_s > _FAR_S and listing and listing.duration_ms:
            size = min(round(length_s * 1000 * video.size / listing.duration_ms), _MOST_PREFETCHED_BYTES)
            client.site.claims.ask_at_once(video, asked.wanted[:size], now())
            client.flush()


def _pace_of(asked: Asked, index: TimeIndex | None) -> Pace:
    pace = pace_of_file(asked.agent, asked.playhead, index)
    # A file that a manifest names, and that has no segments, is a DASH rendition. Players read through those.
    is_rendition = asked.path in asked.catalog.named_by
    return Pace.UNLIMITED if is_rendition and pace is not Pace.DOWNLOAD else pace


def _smoothing_for(asked: Asked) -> AbstractContextManager[Callable[[], int] | None]:
    listing = asked.catalog.listings.get(asked.video)
    if not (listing and listing.duration_ms and hops_by_reading(asked.agent)):
        return nullcontext()
    sock = asked.request.get_extra_info("socket")
    return sending_smoothly(sock, asked.video.size, listing.duration_ms / 1000)
