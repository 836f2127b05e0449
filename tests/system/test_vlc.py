"""Real VLC on real clips, at several clients at once."""

import asyncio

import pytest

from support import needs
from support.players import HELD_BACK_S, held_back_s, plays_on, real_player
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


async def watch(client_url, name, seek_to_s, after_s):
    async with real_player("vlc") as player:
        await asyncio.sleep(after_s)  # Five decoders that start together would measure the CPU.
        waits_s = [await held_back_s(player.start(f"{client_url}/videos/{name}"))]
        reached_s = await plays_on(player, 0, PLAY_S)
        if seek_to_s is None:
            await plays_on(player, reached_s, PLAY_S)
        else:
            waits_s.append(await held_back_s(player.seek(seek_to_s)))
            await plays_on(player, seek_to_s, PLAY_S)
    return waits_s


async def test_vlc_plays_and_seeks_every_container_at_once(processes, tmp_path):
    needs.program("vlc")
    server = processes.service("server", needs.real_media(), "--listen=127.0.0.1:0")
    clients = [
        processes.service("client", server.url, "--listen=127.0.0.1:0", f"--seed={seed}")
        for seed in range(len(SEEK_TO_S))
    ]
    wait_until(lambda: all(stats(client.url)["ready"] for client in clients))

    viewings = [
        watch(clients[at].url, name, seek_to_s, after_s=1 + at)
        for at, (name, seek_to_s) in enumerate(SEEK_TO_S.items())
    ]
    waits_s = dict(zip(SEEK_TO_S, await asyncio.gather(*viewings), strict=True))

    assert max(map(max, waits_s.values())) < HELD_BACK_S, waits_s
    assert stats(server.url)["coded_packets"] > 50
    assert not any(stats(client.url)["decode_failures"] for client in clients)
    wait_until(lambda: stats(server.url)["pending_requests"] == 0)
