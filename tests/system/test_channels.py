"""Live channels over real sockets: the routes, passwords, restarts, and older clients."""

import asyncio

import pytest
from aiohttp import web
from yarl import URL

from support.live import eventually
from support.live_channels import get, playlist_at, segment, source, web_server
from support.media import random_file
from support.processes import stats
from support.release import RELEASES, unpack_release
from xorcast.lab.media._channel import index_of
from xorcast.lab.players._channel_viewer import ChannelViewer
from xorcast.shared import Policy


async def test_a_site_serves_a_channel_with_no_library(live, tmp_path):
    async with source(tmp_path / "source", speed=1, head_start=8) as url:
        server = await live.server(None, channels={"Nytt & Vær": url})
        site = (await live.client(server.url)).url
        address = f"{site}/channels/Nytt%20%26%20V%C3%A6r.m3u8"
        now, late = await playlist_at(live, address, 7), await playlist_at(live, f"{address}?behind=7")
        assert 2 <= len(now.segments) - len(late.segments) <= 4
        assert [await get(live, part.absolute_uri) for part in now.segments[:7]] == [*map(segment, range(7))]
        assert await get(live, now.segments[0].absolute_uri, 206, Range="bytes=9-99") == segment(0)[9:100]
        for listing in "channels.m3u", "playlist.m3u":
            _, title, listed = (await get(live, f"{site}/{listing}")).decode().splitlines()
            assert (listed, title.endswith('group-title="Live",Nytt & Vær')) == (address, True)
            assert (await get(live, f"{site}/{listing}?behind=7")).decode().endswith(f"{address}?behind=7\n")
        assert b"reaches back only" in await get(live, f"{address}?behind=600", 404)
        assert b"number of seconds" in await get(live, f"{address}?behind=-1", 400)
        assert b"no such channel" in await get(live, f"{site}/channels/other.m3u8", 404)
        assert b"no such segment" in await get(live, address.replace(".m3u8", "/0/5.ts"), 404)
        (described,) = (await live.stats(server))["channels"]
        assert (described["state"], len(described["live_sites"])) == ("on air", 1)
        # The delay is the latest segment's, and the first eight waited for each other.
        await eventually(lambda: server.handler.broadcaster.describe()[0]["delay_s"] < 2)


async def test_a_password_goes_only_to_its_own_host_and_is_never_shown(live, caplog):
    passwords = {}

    @web.middleware
    async def note(request, handler):
        passwords[request.path] = request.headers.get("Authorization")
        return await handler(request)

    def answer(path, body):
        async def handle(request):
            if isinstance(body, URL):
                raise web.HTTPFound(body)
            return web.Response(body=body)

        return web.get(path, handle)

    async with web_server(answer("/1.ts", b"one"), answer("/moved.ts", b"two"), middlewares=[note]) as other:
        text = "#EXTM3U\n" + "".join(
            f"#EXTINF:2,\n{name}\n" for name in ("0.ts?secret", f"{other}/1.ts", "2.ts")
        )
        routes = answer("/live.m3u8", text.encode()), answer("/2.ts", URL(f"{other}/moved.ts"))
        async with web_server(*routes, middlewares=[note]) as own:
            secret = own.replace("//", "//me:secret%2F@")
            server = await live.server(
                None, channels={"tv": f"{secret}/live.m3u8", "gone": f"{secret}/x?secret"}
            )
            found = await playlist_at(live, f"{(await live.client(server.url)).url}/channels/tv.m3u8", 2)
            assert [await get(live, part.absolute_uri) for part in found.segments] == [b"one", b"two"]
            shown = str(await live.stats(server))
    sent = "Basic bWU6c2VjcmV0Lw=="
    assert [passwords[path] for path in ("/live.m3u8", "/2.ts", "/1.ts", "/moved.ts")] == [
        sent,
        sent,
        None,
        None,
    ]
    assert ("HTTP 404" in caplog.text, "secret" in caplog.text + shown + found.dumps()) == (True, False)


async def test_an_endless_playlist_and_a_source_that_is_down_harm_nothing_else(live, tmp_path, caplog):
    async def endless(request):
        await (response := web.StreamResponse()).prepare(request)
        try:
            while True:
                await response.write(b"#EXTM3U\n" * 10_000)
        except ConnectionError:
            return response

    data = random_file(tmp_path / "library/film.mkv", 300_000)
    async with web_server() as closed:
        pass
    async with source(tmp_path / "source") as url, web_server(web.get("/", endless)) as bad:
        server = await live.server(tmp_path / "library", channels={"tv": url, "endless": bad, "down": closed})
        proxy = await live.client(server.url)
        await playlist_at(live, address := f"{proxy.url}/channels/tv.m3u8", 3)
        await ChannelViewer(segment, 4).watch(live.http, address, 8)
        assert await live.get(proxy, "film.mkv") == data
        assert b"dashboard says why" in await get(live, f"{proxy.url}/channels/down.m3u8", 503)
    first, second = sorted(message for message in caplog.messages if "channel" in message)
    assert ("connection refused" in first, "more than 2,097,152 bytes" in second) == (True, True)


@pytest.mark.slow
async def test_a_server_and_a_site_keep_the_catch_up_across_a_restart(live, tmp_path):
    random_file(tmp_path / "library/film.mkv", 1000)
    async with source(tmp_path / "source") as url:
        options = {
            "channels": {"tv": url},
            "state_dir": tmp_path / "state",
            "policy": Policy.STATIC,
            "slots": 2,
        }
        server = await live.server(tmp_path / "library", **options)
        watching, other = await live.clients(server, 2)
        await playlist_at(live, address := f"{watching.url}/channels/tv.m3u8", 3)
        await ChannelViewer(segment, 4).watch(live.http, address, 10, first=0)
        before = await playlist_at(live, address, 10)
        await eventually(
            lambda: sum(held.is_segment for held in other.client.site.cache.holdings.values()) >= 10
        )
        for service in watching, other, server:
            await live.stop(service)
        server = await live.server(tmp_path / "library", **options)
        other = await live.client(server.url, 1)
        after = await playlist_at(live, f"{other.url}/channels/tv.m3u8", len(before.segments) + 4)
        assert (after.media_sequence, "DISCONTINUITY\n" in after.dumps()) == (before.media_sequence, False)
        first_ten = [await get(live, part.absolute_uri) for part in after.segments[:10]]
        assert first_ten == [*map(segment, range(10))]
        assert other.client.counters.needed_bytes == pytest.approx(sum(map(len, first_ten)) / 2, rel=0.1)
        later = [index_of(await get(live, part.absolute_uri)) for part in after.segments[10:]]
        assert later == list(range(10, len(after.segments)))


async def test_a_damaged_segment_on_the_server_is_never_served(live, tmp_path):
    async with source(tmp_path / "source", speed=0.1) as url:
        server = await live.server(None, channels={"tv": url}, state_dir=tmp_path / "state")
        found = await playlist_at(live, f"{(await live.client(server.url)).url}/channels/tv.m3u8", 3)
        oldest = min((tmp_path / "state/channels/tv").iterdir())
        oldest.write_bytes(oldest.read_bytes()[:-4] + b"oops")
        assert b"damaged" in await get(live, found.segments[0].absolute_uri, 502)
        assert await get(live, found.segments[1].absolute_uri) == segment(1)


async def test_a_live_playlist_in_the_library_gets_a_warning(live, tmp_path, caplog, quick_polling):
    async with source(tmp_path / "library", speed=10):
        await live.server(tmp_path / "library", settle_s=3, waits_for_scan=False)
        await eventually(lambda: "--channel" in caplog.text)
        await asyncio.sleep(0.5)
    assert caplog.text.count("'live.m3u8' keeps changing") == 1


@pytest.mark.slow
async def test_older_clients_play_files_beside_a_channel(live, processes, tmp_path, videos):
    async with source(tmp_path / "source") as url:
        server = await live.server(videos, channels={"tv": url}, slots=3)
        proxy, older = await live.client(server.url), []
        for commit in RELEASES:
            options = "client", server.url, "--listen=127.0.0.1:0", f"--cache-dir={tmp_path}/cache-{commit}"
            env = unpack_release(tmp_path / commit, commit)
            older.append((await asyncio.to_thread(processes.service, *options, env=env)).url)
        for site in older:
            while not (await asyncio.to_thread(stats, site))["ready"]:  # noqa: ASYNC110
                await asyncio.sleep(0.2)
        watching = ChannelViewer(segment, 4).watch(live.http, f"{proxy.url}/channels/tv.m3u8", 20)
        playing = (get(live, f"{site}/videos/{at}.avi?speed=10") for at, site in enumerate(older))
        _, *films = await asyncio.gather(watching, *playing)
        assert films == [(videos / f"{at}.avi").read_bytes() for at in range(2)]
        for site in older:
            figures = await asyncio.to_thread(stats, site)
            assert [figures[key] for key in ("connections", "repeated_requests", "decode_failures")] == [
                1,
                0,
                0,
            ]
        assert server.counters.coded_packets > 100
