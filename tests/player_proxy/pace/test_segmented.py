"""HLS and DASH on real sockets: the gain, and the renditions that real players choose."""

import asyncio
import time

import numpy as np
import pytest

from support.live import eventually
from support.players import real_player
from support.segmented import SEGMENT_S, cut, make_source
from xorcast.shared import Policy
from xorcast.shared.media._manifest_reader import read_manifest

SPEED, LENGTH_S, FROM_S, TO_S = 6, 150, 36, 84
BUFFER_S = 30


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sources")
    return [make_source(folder / f"{seed}.mp4", LENGTH_S, seed) for seed in range(4)]


def tracks_of(root, title):
    """The best picture, and the sound if that is apart."""
    manifest = read_manifest(title, (root / title).read_bytes())
    tracks = manifest.tracks or [tracks_of(root, path)[0] for path in sorted(manifest.other_files)]
    return [tracks[0], tracks[-1]][: len(tracks)]


async def fetch_track(live, proxy, root, track):
    """As VLC does: a segment at a time, into a buffer of half a minute."""
    position_s, began_at_s = 0, time.monotonic()
    for segment in track:
        await asyncio.sleep(began_at_s + (position_s - BUFFER_S) / SPEED - time.monotonic())
        headers = {"Range": f"bytes={segment.start}-{segment.stop - 1}"} if segment.stop else {}
        async with live.http.get(f"{proxy.url}/videos/{segment.path}", headers=headers) as response:
            assert await response.read() == (root / segment.path).read_bytes()[segment.start : segment.stop]
        assert position_s < FROM_S or (time.monotonic() - began_at_s) * SPEED < position_s, "a stall"
        position_s += segment.duration_s


async def watch(live, proxy, root, title):
    assert await live.get(proxy, title, SPEED) == (root / title).read_bytes()
    if not title.endswith(".mp4"):
        await asyncio.gather(*(fetch_track(live, proxy, root, track) for track in tracks_of(root, title)))


async def steady_gain(live, tmp_path, sources, form):
    root = tmp_path / form
    titles = [str(cut(it, root / it.stem, form).relative_to(root)) for it in sources]
    # Some forms share segments, which sites would keep from the last run under the default policy.
    server = await live.server(root, slots=4, policy=Policy.STATIC, state_dir=tmp_path / f"state-{form}")
    proxies = await live.clients(server, 4)

    async def sample():
        await asyncio.sleep(FROM_S / SPEED)
        counts, until_s = [], time.monotonic() + (TO_S - FROM_S) / SPEED
        while time.monotonic() < until_s:
            counts.append(
                (server.counters.sent_bytes, sum(it.client.counters.needed_bytes for it in proxies))
            )
            await asyncio.sleep(0.03)
        return counts

    viewings = [asyncio.create_task(watch(live, *it)) for it in zip(proxies, [root] * 4, titles, strict=True)]
    # Players take a segment at a time, so the gain is a slope, and not the ratio at two moments.
    gain = np.polyfit(*zip(*await sample(), strict=True), 1)[0]
    for viewing in viewings:
        assert viewing.cancel() or viewing.result() is None
    for service in *proxies, server:
        await live.stop(service)
    print(f"steady gain of {form}: {gain:.3f}")
    return gain


@pytest.mark.slow
async def test_segments_gain_as_files_do(live, tmp_path, sources):
    forms = "hls-ts", "hls-ranges", "hls-renditions", "dash-timeline", "dash-renditions"
    of_files = await steady_gain(live, tmp_path, sources, "file")
    gains = {form: await steady_gain(live, tmp_path, sources, form) for form in forms}
    assert of_files > 2.75
    assert {form: gain for form, gain in gains.items() if gain < 0.9 * of_files} == {}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "form"), [("vlc", "hls-renditions"), ("vlc", "dash-renditions"), ("chromium", "hls-renditions")]
)
async def test_a_real_player_keeps_the_best_rendition(live, tmp_path, sources, name, form):
    root = tmp_path / "library"
    title = str(cut(sources[0], root / "film", form).relative_to(root))
    server = await live.server(root)
    proxy, best = await live.client(server.url), [it.path for it in tracks_of(root, title)[0]]
    asked, find = [], proxy.client.site.claims.read

    def note(video, *arguments):
        asked.append(proxy.client.catalog.name(video))
        return find(video, *arguments)

    proxy.client.site.claims.read = note
    async with real_player(name) as player:
        await player.start(f"{proxy.url}/videos/{title}")
        await asyncio.sleep(6 * SEGMENT_S)
        assert await player.stalls() == 0
        assert len(server.handler.pipeline.scheduler.backlog) > 50
    reached = max(at for at, path in enumerate(best) if path in asked)
    assert reached >= 6
    assert set(best[3:reached]) <= set(asked)


async def test_the_look_ahead_crosses_segments_and_ends_when_the_player_has_left(live, tmp_path):
    root = tmp_path / "library"
    cut(make_source(tmp_path / "source.mp4", 60, 0), root, "hls-ts")
    server = await live.server(root)
    proxy = await live.client(server.url, fraction=0)
    await live.get(proxy, "title.m3u8", speed=4)
    for segment in tracks_of(root, "title.m3u8")[0][:3]:
        await (await live.http.get(f"{proxy.url}/videos/{segment.path}")).read()
    await eventually(lambda: len(server.handler.pipeline.scheduler.backlog) > 200)
    await eventually(lambda: len(server.handler.pipeline.scheduler.backlog) == 0)
    assert server.counters.cancelled_requests > 100
    assert (await live.stats(proxy))["segmented_viewings"] == 0
