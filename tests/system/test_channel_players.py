"""Real players on channels from real packagers. They watch for XORCAST_TEST_CHANNEL_S seconds."""

import asyncio
import os
import socket
from contextlib import AsyncExitStack

import aiohttp
import m3u8
import pytest
from aiohttp import web

from support import needs
from support.live import ANY_PORT, eventually
from xorcast.lab.media._clips import make_clip
from xorcast.lab.players._browser import browser, chromium, until_event
from xorcast.lab.players._mpv import mpv
from xorcast.lab.players._player import running_program
from xorcast.lab.players._vlc import vlc
from xorcast.shared import bound_address, listening_socket, serving

pytestmark = pytest.mark.slow

WATCH_S = float(os.environ.get("XORCAST_TEST_CHANNEL_S", "40"))
PAUSE_S = min(60, WATCH_S / 2)
HLS = "-f", "hls", "-hls_time", "2", "-hls_list_size", "6", "-hls_flags", "temp_file"
MEDIAMTX = """
logLevel: warn
rtsp: no
webrtc: no
srt: no
rtmpAddress: 127.0.0.1:{rtmp}
hlsAddress: 127.0.0.1:{hls}
hlsAlwaysRemux: yes
paths: {{camera: {{}}}}
"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as sock:
        return sock.getsockname()[1]


async def answers(live, url, least):
    """Gives the playlist of the first rendition, once that has so many segments."""
    async with asyncio.timeout(60):
        while True:
            try:
                async with live.http.get(url, raise_for_status=True) as response:
                    found = m3u8.loads(await response.text(), uri=str(response.url))
                if found.is_variant:
                    return await answers(live, found.playlists[0].absolute_uri, least)
                # Low-latency HLS also lists the segment that is yet to end, which has no address.
                found.segments[:] = [part for part in found.segments if part.uri and not part.gap_tag]
                if len(found.segments) >= least:
                    return found
            except aiohttp.ClientError:
                pass
            await asyncio.sleep(0.3)


@pytest.fixture
async def sources(tmp_path):
    """The URL of each: TS under AES-128 and fMP4 with two renditions from FFmpeg, and MediaMTX's own."""
    for name in "ffmpeg", "vlc", "mpv", "chromium":
        needs.program(name)
    make_clip(clip := tmp_path / "clip.mp4", 0, WATCH_S + 200)
    (folder := tmp_path / "www").mkdir()
    (folder / "key").write_bytes(bytes(range(16)))
    (tmp_path / "key-info").write_text(f"key\n{folder}/key\n")
    ports = {"rtmp": free_port(), "hls": free_port()}
    (tmp_path / "mediamtx.yml").write_text(MEDIAMTX.format(**ports))
    outputs = [
        *("-c", "copy", *HLS, "-hls_key_info_file", tmp_path / "key-info", folder / "ts.m3u8"),
        *("-map", "v", "-map", "v", "-map", "a", "-c", "copy", *HLS, "-hls_segment_type", "fmp4"),
        *("-var_stream_map", "v:0,agroup:a v:1,agroup:a a:0,agroup:a", "-master_pl_name", "master.m3u8"),
        folder / "part%v.m3u8",
        *("-c", "copy", "-f", "flv", f"rtmp://127.0.0.1:{ports['rtmp']}/camera"),
    ]
    app = web.Application()
    app.router.add_static("/", folder)
    async with AsyncExitStack() as stack:
        sock = stack.enter_context(listening_socket(ANY_PORT))
        await stack.enter_async_context(serving(app, sock))
        program = str(needs.tool("servers/bin/mediamtx"))
        await stack.enter_async_context(running_program(program, "mediamtx.yml", cwd=tmp_path))
        await eventually(lambda: is_listening(ports["rtmp"]))
        await stack.enter_async_context(
            running_program("ffmpeg", "-v", "error", "-re", "-i", *map(str, [clip, *outputs]))
        )
        www = f"http://{bound_address(sock)}"
        yield {
            "ts": f"{www}/ts.m3u8",
            "fmp4": f"{www}/master.m3u8",
            "mtx": f"http://127.0.0.1:{ports['hls']}/camera/index.m3u8",
        }


def is_listening(port):
    with socket.socket() as sock:
        return sock.connect_ex(("127.0.0.1", port)) == 0


async def test_vlc_mpv_and_chromium_play_and_one_pauses(live, sources, tmp_path):
    originals = {name: await answers(live, url, 2) for name, url in sources.items()}
    server = await live.server(None, channels=sources, slots=2)
    proxies = await live.clients(server, 2)

    async def bytes_at(url):
        async with live.http.get(url, raise_for_status=True) as response:
            return await response.read()

    for name, original in originals.items():
        ours = await answers(live, f"{proxies[0].url}/channels/{name}.m3u8", 3)
        theirs = await bytes_at(original.segments[-1].absolute_uri)
        assert theirs in [await bytes_at(part.absolute_uri) for part in ours.segments]
    for name in sources:
        await answers(live, f"{proxies[0].url}/channels/{name}.m3u8", 8)

    async with AsyncExitStack() as stack:
        open_page = await stack.enter_async_context(browser())
        players = {}
        for name in sources:
            for at, make in enumerate([vlc, mpv, lambda: chromium(open_page=open_page)]):
                players[name, at] = player = await stack.enter_async_context(make())
                await player.start(f"{proxies[at % 2].url}/channels/{name}.m3u8")
        # Chromium begins a live stream with a second short wait, straight from the source too.
        await asyncio.sleep(0.5)
        second_waits = {key: min(await players[key].stalls(), 1) for key in players if key[1] == 2}

        async def played_s(player, pauses):
            from_s = await player.position_s()
            if pauses:
                for is_paused, seconds in (True, PAUSE_S), (False, 0):
                    player._tell("set_property", "pause", is_paused)
                    await asyncio.sleep(seconds)
            await asyncio.sleep(WATCH_S - PAUSE_S * pauses)
            return await player.position_s() - from_s + PAUSE_S * pauses

        times_s = await asyncio.gather(
            *(played_s(player, key == ("mtx", 1)) for key, player in players.items())
        )
        found = {
            key: (abs(time_s - WATCH_S) < 3, await player.stalls() - second_waits.get(key, 0))
            for (key, player), time_s in zip(players.items(), times_s, strict=True)
        }
        print(dict(zip(players, times_s, strict=True)))
        assert found == dict.fromkeys(players, (True, 0))
        page = await open_page(proxies[1].url)
        await page.get_by_role("link", name="fmp4").click()
        await until_event(page, "playing")
        assert (await page.input_value("#address")).endswith("/channels/fmp4.m3u8")
    assert [channel["problem"] for channel in (await live.stats(server))["channels"]] == [None] * 3
