"""Real VLC on real clips, at several clients at once."""

import asyncio

import pytest

from support import needs
from support.players import HELD_BACK_S, held_back_s, nginx_serving, plays_on, real_player
from support.processes import stats, wait_until

pytestmark = pytest.mark.slow

SEEK_TO_S = {
    "sintel_trailer_moov_first.mp4": 30,
    "bbb_trailer_moov_last.mp4": 22,
    "bbb_trailer.mkv": 22,
    "tears_of_steel.webm": 45,
    "bbb_trailer.flv": None,  # It has no keyframe index.
}
PLAY_S = 8


async def watch(client_url, nginx_url, name, after_s):
    async def play(player, from_s):
        await plays_on(player, from_s, PLAY_S if SEEK_TO_S[name] else 2 * PLAY_S)

    await asyncio.sleep(after_s)  # Five decoders that start together would measure the CPU.
    ours = real_player("vlc"), f"{client_url}/videos/{name}"
    control = real_player("vlc"), f"{nginx_url}/{name}"
    return await held_back_s(*ours, *control, SEEK_TO_S[name], play)


async def test_vlc_plays_and_seeks_every_container_at_once(processes, tmp_path):
    needs.program("vlc")
    server = processes.service("server", needs.real_media(), "--listen=127.0.0.1:0")
    clients = [
        processes.service("client", server.url, "--listen=127.0.0.1:0", f"--seed={seed}")
        for seed in range(len(SEEK_TO_S))
    ]
    wait_until(lambda: all(stats(client.url)["ready"] for client in clients))

    async with nginx_serving(needs.real_media(), tmp_path) as nginx_url:
        viewings = [watch(clients[at].url, nginx_url, name, after_s=at) for at, name in enumerate(SEEK_TO_S)]
        longer_s = dict(zip(SEEK_TO_S, await asyncio.gather(*viewings), strict=True))

    assert max(longer_s.values()) < HELD_BACK_S, longer_s
    assert stats(server.url)["coded_packets"] > 50
    assert not any(stats(client.url)["decode_failures"] for client in clients)
    wait_until(lambda: stats(server.url)["pending_requests"] == 0)
