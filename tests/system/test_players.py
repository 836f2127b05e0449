"""Each real player on each real clip that it supports, through a client with a half-size cache."""

import math

import pytest

from support import needs
from support.live import eventually
from support.players import (
    HELD_BACK_S,
    PLAYERS,
    held_back_s,
    nginx_serving,
    player_and_control,
    plays_on,
)

pytestmark = pytest.mark.slow

# For how long to play, and where to seek. The last two are too short for more.
CLIPS = {
    "sintel_trailer_moov_first.mp4": (7, 30),
    "bbb_trailer_moov_last.mp4": (7, 22),
    "bbb_trailer.mkv": (7, 22),
    "tears_of_steel.webm": (7, 45),
    "bbb_trailer.flv": (12, None),  # It has no keyframe index.
    "hls_bbb/playlist.m3u8": (9, 26),
    "dash_bbb/manifest.mpd": (2, 4),
    "bbb_hevc.ts": (3, None),
}
# VLC's position stands still once it has read to the end, so it must stop short of these clips' ends.
PLAYS_UP_TO_S = {("vlc", "hls_bbb/playlist.m3u8"): 32, ("vlc", "bbb_hevc.ts"): 2}
NOT_IN_BROWSERS = (".flv", ".ts", ".mpd")
CASES = [
    (player, clip)
    for player in PLAYERS
    for clip in CLIPS
    if not (player == "chromium" and clip.endswith(NOT_IN_BROWSERS))
]


@pytest.mark.parametrize(("name", "clip"), CASES)
async def test_it_starts_plays_and_seeks(live, tmp_path, name, clip):
    server = await live.server(needs.real_media())
    proxy, (play_s, seek_to_s) = await live.client(server.url), CLIPS[clip]
    up_to_s = PLAYS_UP_TO_S.get((name, clip), math.inf)

    async def play(player, from_s):
        await plays_on(player, from_s, min(play_s, up_to_s - from_s))

    async with (
        nginx_serving(needs.real_media(), tmp_path) as nginx_url,
        player_and_control(name) as (player, control),
    ):
        url = f"{proxy.url}/videos/{clip}"
        assert await held_back_s(player, url, control, f"{nginx_url}/{clip}", seek_to_s, play) < HELD_BACK_S
    assert proxy.client.counters.needed_bytes > 100_000
    await eventually(lambda: len(server.handler.pipeline.scheduler.backlog) == 0)
