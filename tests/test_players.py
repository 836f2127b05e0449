"""Each real player on each real clip that it supports, through a client with a half-size cache."""

import pytest

from support import needs
from support.live import eventually
from support.players import HELD_BACK_S, PLAYERS, plays_on

pytestmark = pytest.mark.slow

# For how long to play, where to seek, and for how long to play from there. Each stops well before the
# clip does, since VLC's position stands still once it has read to the end.
CLIPS = {
    "sintel_trailer_moov_first.mp4": (7, 30, 7),
    "bbb_trailer_moov_last.mp4": (7, 22, 7),
    "bbb_trailer.mkv": (7, 22, 7),
    "tears_of_steel.webm": (7, 45, 7),
    "bbb_trailer.flv": (12, None, None),  # It has no keyframe index.
    "hls_bbb/playlist.m3u8": (9, 26, 6),
    "dash_bbb/manifest.mpd": (2, 4, 2),
    "bbb_hevc.ts": (2, None, None),
}
NOT_IN_BROWSERS = (".flv", ".ts", ".mpd")
CASES = [
    (player, clip)
    for player in PLAYERS
    for clip in CLIPS
    if not (player == "chromium" and clip.endswith(NOT_IN_BROWSERS))
]


@pytest.mark.parametrize(("name", "clip"), CASES)
async def test_it_starts_plays_and_seeks(live, name, clip):
    server = await live.server(needs.real_media())
    proxy, (play_s, seek_to_s, then_play_s) = await live.client(server.url), CLIPS[clip]
    async with PLAYERS[name]() as player:
        waits_s = [await player.start(proxy.url, clip)]
        await plays_on(player, 0, play_s)
        if seek_to_s:
            waits_s.append(await player.seek(seek_to_s))
            await plays_on(player, seek_to_s, then_play_s)
    print(f"first frame, {name}, {clip}:", *(f"{wait_s:.2f}" for wait_s in waits_s))
    assert max(waits_s) < HELD_BACK_S
    assert proxy.client.counters.needed_bytes > 100_000
    await eventually(lambda: len(server.origin.backlog) == 0)
