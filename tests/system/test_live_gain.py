"""Gain on real sockets, with half-size caches, different 700 kb/s videos and all overhead counted."""

import asyncio
import json

import numpy as np
import pytest

from support.figures import check_gain_figure
from support.live import eventually
from support.media import BYTES_PER_S, FIFTY_SYMBOLS_S, noise_library
from support.processes import xorcast
from xorcast.lab._scanning import index_media
from xorcast.lab.players._viewer import Viewer
from xorcast.player_proxy.pace._viewing import MARGIN_S
from xorcast.server.coding.rules._merge_rules import BuiltInRule
from xorcast.shared import Policy

# Playback is sped up as far as one core can carry a server and all its clients with time to spare.
SPEEDS = {1: 25, 2: 16, 3: 10, 4: 8, 8: 4}

pytestmark = pytest.mark.slow


async def steady_gain(live, tmp_path, count, real_s, lookahead_s, **options):
    """From past the start, which goes out at once, to short of where the look-ahead meets the end."""
    speed = SPEEDS[count]
    from_s, to_s = 6 * speed, real_s * speed
    videos = noise_library(tmp_path / "videos", count, to_s + lookahead_s + 10)
    server = await live.server(videos, lookahead_s=lookahead_s, **options)
    proxies = await live.clients(server, count)
    viewers = [Viewer() for _ in proxies]

    async def sample():
        await eventually(lambda: viewers[0].received_bytes >= from_s * BYTES_PER_S, 100)
        counts = []
        while viewers[0].received_bytes < to_s * BYTES_PER_S:
            counts.append((server.counters.sent_bytes, server.counters.needed_bytes))
            await asyncio.sleep(0.02)
        return counts, await live.stats(server)

    (counts, after), *_ = await asyncio.gather(
        sample(),
        *(
            viewer.watch(live.http, f"{proxy.url}/videos/{at}.avi", videos / f"{at}.avi", speed)
            for at, (viewer, proxy) in enumerate(zip(viewers, proxies, strict=True))
        ),
    )
    assert [(viewer.verified, viewer.finished, viewer.stalls) for viewer in viewers] == [(True, 1, 0)] * count
    assert after["pending_requests"] <= lookahead_s / FIFTY_SYMBOLS_S * 50 * count * 1.4
    # Clients report a moment late, which would upset a ratio between two moments, but not a slope.
    gain = np.polyfit(*zip(*counts, strict=True), 1)[0]
    print(f"{count} client(s), {after['merge']}, {after['placement']}: gain {gain:.3f}")
    return gain


@pytest.mark.parametrize(("count", "model"), [(1, 1.00), (2, 1.33), (3, 1.64), (4, 1.91)])
async def test_steady_gain_of_the_papers_fig_7(live, tmp_path, count, model):
    gain = await steady_gain(
        live, tmp_path, count, 17, FIFTY_SYMBOLS_S, merge=BuiltInRule.FIRST_FIT, opening_s=0
    )
    assert 0.94 * model <= gain <= 1.04 * model


def test_the_live_figure_comes_with_its_numbers(tmp_path):
    run = xorcast("sim", "figures", "--quick", "--only=7", "--out", tmp_path, timeout=300)
    assert run.returncode == 0, run.stderr
    check_gain_figure(tmp_path, 7)


@pytest.mark.parametrize(("count", "least"), [(4, 2.75), (8, 4.5)])
async def test_steady_gain_with_designed_placement(live, tmp_path, count, least):
    gain = await steady_gain(live, tmp_path, count, 40, 30, slots=count)
    assert least <= gain <= 1.04 * (count / 2 + 1)


def test_eight_whole_viewings_in_the_demo():
    result = json.loads(xorcast("demo", "--clients=8", "--headless", "--json", timeout=600).stdout)
    print(f"eight whole viewings: gain {result['gain']:.3f}")
    assert (result["verified"], result["stalls"], result["videos_finished"]) == (True, 0, 8)
    assert result["gain"] >= 3.5


@pytest.mark.parametrize(("fraction", "most"), [(0, 1.1), (0.5, 0.6)])
async def test_eight_viewers_of_one_video(live, tmp_path, fraction, most):
    video = noise_library(tmp_path / "videos", 1, 60) / "0.avi"
    server = await live.server(video.parent, slots=8, fraction=fraction)
    viewers, viewings = [Viewer() for _ in range(8)], []
    for viewer, proxy in zip(viewers, await live.clients(server, 8), strict=True):
        viewings.append(asyncio.create_task(viewer.watch(live.http, f"{proxy.url}/videos/0.avi", video)))
        await asyncio.sleep(1 / 8)
    await eventually(lambda: all(viewer.received_bytes > 4 * BYTES_PER_S for viewer in viewers))
    sent_before, read_before = server.counters.sent_bytes, viewers[0].received_bytes
    await asyncio.gather(*viewings)
    ratio = (server.counters.sent_bytes - sent_before) / (
        video.stat().st_size - read_before - MARGIN_S * BYTES_PER_S
    )
    print(f"one video, fraction {fraction}: {ratio:.3f} bytes on the link for each of video")
    assert [(viewer.verified, viewer.finished, viewer.stalls) for viewer in viewers] == [(True, 1, 0)] * 8
    assert ratio <= most


async def test_four_sites_gain_as_much_through_webdav(live, videos, tmp_path):
    """On plain addresses, as a file browser's player reads."""
    both_filled = asyncio.Barrier(2)

    async def gain_through(route):
        server = await live.server(videos, slots=4, policy=Policy.STATIC, state_dir=tmp_path / route)
        proxies, viewers = await live.clients(server, 4, prefix=route), [Viewer() for _ in range(4)]
        titles = [videos / f"{at}.avi" for at in range(4)]
        # Or else indexing them would have the viewers start at uneven times, which moves the gain.
        indexes = await asyncio.to_thread(lambda: [*map(index_media, titles)])
        await both_filled.wait()
        await asyncio.gather(
            *(
                viewer.watch(live.http, f"{proxy.url}/{route}/{title.name}", title, None, index=index)
                for viewer, proxy, title, index in zip(viewers, proxies, titles, indexes, strict=True)
            )
        )
        assert [(viewer.verified, viewer.finished) for viewer in viewers] == [(True, 1)] * 4
        return sum(proxy.client.counters.needed_bytes for proxy in proxies) / server.counters.sent_bytes

    usual, by_dav = await asyncio.gather(gain_through("videos"), gain_through("dav"))
    print(f"gain {usual:.2f} on /videos/, and {by_dav:.2f} on /dav/")
    assert (usual > 2, by_dav) == (True, pytest.approx(usual, rel=0.1))
