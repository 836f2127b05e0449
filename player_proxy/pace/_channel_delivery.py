"""Finds or starts the viewing that a request for a channel's segment belongs to, and delivers the bytes."""

from collections.abc import Hashable
from typing import NamedTuple

from ...client import Client
from ...shared import Channel, LiveSegment, Rendition, now
from ._delivery import Write, deliver
from ._pace import Pace, is_download, pace_of_segments
from ._playheads import Playhead
from ._timeline import ChannelTimeline
from ._viewing import Start, Viewing
from ._viewings import PlayerRequest, Viewings


class SegmentRequest(NamedTuple):
    player: Hashable
    agent: str
    channel: Channel
    rendition: Rendition
    segment: LiveSegment
    wanted: range


async def deliver_segment(client: Client, viewings: Viewings, asked: SegmentRequest, write: Write) -> None:
    """Raises VideoUnavailableError if the server can no longer give the bytes."""
    player, agent, channel, rendition, segment, wanted = asked
    timeline = ChannelTimeline(client.site.guide, rendition, segment.duration_ms / 1000, now)
    key, part, playhead = (player, rendition), timeline.part_of(segment), Playhead()
    client.site.guide.on_fetch(rendition, segment, now())
    await client.prepare(part.video)
    if (viewing := viewings.continued(key, segment.sequence, wanted.start)) is None:
        pace = Pace.DOWNLOAD
        if not is_download(agent, playhead):
            pace = pace_of_segments(agent, playhead, is_adaptive=bool(channel.master))
        start = Start(part.time_s(wanted.start), now(), is_channel=True)
        viewing = Viewing(client.site.claims, timeline, pace, playhead, client.lookahead_s, start)
    await deliver(client, viewings, viewing, PlayerRequest(key, segment.sequence, part, wanted), write)
