"""Posters, from the server's files to a site's page."""

import asyncio
import io
import os
import signal
import struct
import subprocess
import zlib
from concurrent.futures import Future
from fractions import Fraction
from types import SimpleNamespace

import av
import numpy as np
import pytest
from aiohttp import web
from yarl import URL

from support import needs
from support.live import ANY_PORT, eventually
from support.media import flip_byte, random_file
from support.segmented import FORMS, cut, make_source
from xorcast.client.cache._poster_store import POSTER_FOLDER
from xorcast.server._counters import ServerCounters
from xorcast.server._pacer import Pacers
from xorcast.server.library.posters._picture import make_poster
from xorcast.server.library.posters._worker import Worker
from xorcast.server.sites._outbox import Outbox
from xorcast.server.web._answerer import Answerer
from xorcast.shared.runtime._errors import ProtocolError
from xorcast.shared.runtime._serving import bound_address, listening_socket, serving
from xorcast.shared.runtime._tasks import running
from xorcast.shared.wire._messages import (
    MAX_ASKED_POSTERS,
    MAX_POSTER_BYTES,
    AskPoster,
    Body,
    Poster,
    unpack_from_server,
)


def noise(width, height, seed=0):
    return np.random.default_rng(seed).integers(0, 256, (height, width, 3), np.uint8)


def picture(pixels, codec_name="png", pixel_format="rgb24"):
    codec = av.CodecContext.create(codec_name, "w")
    codec.height, codec.width = pixels.shape[:2]
    codec.pix_fmt, codec.time_base = pixel_format, Fraction(1)
    return b"".join(map(bytes, [*codec.encode(av.VideoFrame.from_ndarray(pixels)), *codec.encode(None)]))


def pixels_of(webp):
    (frame,) = av.CodecContext.create("webp", "r").decode(av.Packet(webp))
    return frame.to_ndarray(format="rgb24")


def poster_of(data):
    return make_poster(io.BytesIO(data))


def black_png(side):
    def chunk(kind, data):
        return len(data).to_bytes(4) + kind + data + zlib.crc32(kind + data).to_bytes(4)

    header, rows = struct.pack("!2I5B", side, side, 1, 0, 0, 0, 0), bytes(side * (1 + side // 8))
    return (
        b"\x89PNG\r\n\x1a\n"
        + chunk(b"IHDR", header)
        + chunk(b"IDAT", zlib.compress(rows, 1))
        + chunk(b"IEND", b"")
    )


async def posters(live, proxy):
    """By each tile's path."""

    async def fetch(tile):
        async with live.http.get(URL(f"{proxy.url}/{tile['poster']}", encoded=True)) as response:
            assert response.status in (200, 204)
            return tile["path"], await response.read()

    tiles = (await (await live.http.get(f"{proxy.url}/browse/tiles")).json())["tiles"]
    return dict(await asyncio.gather(*map(fetch, tiles)))


def pictured_library(root, count):
    for number in range(count):
        random_file(root / f"{number}.mp4", 100)
        (root / f"{number}.png").write_bytes(picture(noise(100, 60, number)))
    return root


@pytest.mark.parametrize("kind", [("png", "rgb24"), ("mjpeg", "yuvj420p"), ("libwebp", "yuv420p")])
def test_a_picture_keeps_its_shape_and_colour(kind):
    found = pixels_of(poster_of(picture(np.full((1200, 800, 3), (200, 40, 90), np.uint8), *kind)))
    assert found.shape == (440, 294, 3)
    assert found.mean((0, 1)) == pytest.approx((200, 40, 90), abs=6)


@pytest.mark.parametrize(
    ("orientation", "top", "left"),
    [(1, 1, 1), (2, 1, 0), (3, 0, 0), (4, 0, 1), (5, 1, 1), (6, 1, 0), (7, 0, 0), (8, 0, 1)],
)
def test_a_photograph_is_turned_and_mirrored_as_exif_says(orientation, top, left):
    """The orientation says in which corner the first pixels belong."""
    pixels = np.zeros((40, 80, 3), np.uint8)
    pixels[:20, :40] = 255
    exif = b"Exif\0\0MM\0*" + struct.pack("!IHHHIHHI", 8, 1, 0x112, 3, 1, orientation, 0, 0)
    jpeg = picture(pixels, "mjpeg", "yuvj420p")
    found = pixels_of(poster_of(jpeg[:2] + b"\xff\xe1" + (2 + len(exif)).to_bytes(2) + exif + jpeg[2:]))
    assert found.shape == ((80, 40, 3) if orientation > 4 else (40, 80, 3))
    assert np.argwhere(found[::-1, ::-1][[5, -5]][:, [5, -5], 0] > 128).tolist() == [[top, left]]


@pytest.mark.parametrize(("ink", "ground"), [(0, 255), (255, 0)])
def test_a_transparent_picture_lies_on_a_ground_that_shows_it(ink, ground):
    pixels = np.zeros((40, 80, 4), np.uint8)
    pixels[:, :40] = ink, ink, ink, 255
    codec = av.CodecContext.create("png", "w")
    codec.width, codec.height, codec.pix_fmt, codec.time_base = 80, 40, "rgba", Fraction(1)
    packets = [*codec.encode(av.VideoFrame.from_ndarray(pixels, "rgba")), *codec.encode(None)]
    found = pixels_of(poster_of(b"".join(map(bytes, packets))))
    assert (found[:, :35].mean(), found[:, 45:].mean()) == pytest.approx((ink, ground), abs=5)


@pytest.mark.parametrize("transfer", ["smpte2084", "arib-std-b67"])
def test_an_hdr_video_has_the_colours_of_the_ordinary_one(tmp_path, transfer):
    needs.program("ffmpeg")
    to_hdr = (
        f"zscale=tin=bt709:pin=bt709:min=bt709:t={transfer}:p=bt2020:m=bt2020nc:npl=203,format=yuv420p10le"
    )
    tags = "-color_trc", transfer, "-color_primaries", "bt2020", "-colorspace", "bt2020nc"
    for name, options in {"plain.mkv": (), "hdr.mkv": ("-vf", to_hdr, *tags)}.items():
        source = "-f", "lavfi", "-i", "smptehdbars=s=160x90:r=5:d=1"
        subprocess.run(["ffmpeg", "-v", "error", *source, *options, tmp_path / name], check=True)
    plain, hdr = (pixels_of(poster_of((tmp_path / name).read_bytes())) for name in ("plain.mkv", "hdr.mkv"))
    assert np.abs(plain.astype(int) - hdr).mean() < 12


async def test_a_title_and_a_folder_have_a_jpeg_too(live, tmp_path):
    random_file(tmp_path / "library/Tall/film.mp4", 100)
    random_file(tmp_path / "library/Tall/other.mp4", 101)
    (tmp_path / "library/Tall/film.png").write_bytes(picture(np.full((640, 200, 3), (200, 40, 40), np.uint8)))
    proxy = await live.client((await live.server(tmp_path / "library")).url)
    for path in "Tall/film.mp4", "Tall":
        jpeg = await (await live.http.get(f"{proxy.url}/thumbs/{path}.jpg")).read()
        (frame,) = av.CodecContext.create("mjpeg", "r").decode(av.Packet(jpeg))
        assert (frame.width, frame.height) == (150, 480)
        assert frame.to_ndarray(format="rgb24").mean((0, 1)) == pytest.approx((200, 40, 40), abs=6)
    for path in "Tall/other.mp4", "none.mp4":
        assert (await live.http.get(f"{proxy.url}/thumbs/{path}.jpg")).status == 404


def test_even_noise_fits_the_limit():
    assert 0 < len(poster_of(picture(noise(480, 270)))) <= MAX_POSTER_BYTES


def test_a_damaged_or_huge_picture_gives_none():
    png, jpeg = picture(noise(200, 200)), picture(noise(200, 200), "mjpeg", "yuvj420p")
    assert all(map(poster_of, [png, jpeg, black_png(800)]))
    spoilt = [b"", b"words", png[: len(png) // 2], jpeg[: len(jpeg) // 2], jpeg[:20], black_png(16_000)]
    assert [*map(poster_of, spoilt)] == [b""] * len(spoilt)


@pytest.mark.parametrize(("muxer", "keyframe_every"), [("mp4", 10), ("matroska", 10), ("mpegts", 1000)])
@pytest.mark.parametrize("black_frames", [45, 100])
def test_a_black_frame_is_passed_over(muxer, keyframe_every, black_frames):
    file, scene = io.BytesIO(), np.zeros((64, 64, 3), np.uint8)
    scene[:32] = 220
    with av.open(file, "w", muxer) as media:
        stream = media.add_stream("libx264", 10, {"x264-params": f"keyint={keyframe_every}:scenecut=0"})
        stream.width = stream.height = 64
        for number in range(100):
            media.mux(stream.encode(av.VideoFrame.from_ndarray(scene * (number >= black_frames))))
        media.mux(stream.encode())
    webp = poster_of(file.getvalue())
    assert webp == b"" if black_frames == 100 else pixels_of(webp).mean() == pytest.approx(110, abs=5)


@pytest.mark.parametrize("ending", [signal.SIGSEGV, signal.SIGKILL])
def test_only_a_crash_counts_against_the_file_and_the_next_is_made(ending):
    worker, png = Worker(), picture(noise(20, 20))

    def read(size, offset):
        return png[offset : offset + size]

    def end(size, offset):
        os.kill(worker._process.pid, ending)
        os.waitid(os.P_PID, worker._process.pid, os.WEXITED | os.WNOWAIT)
        return b""

    try:
        if ending == signal.SIGSEGV:
            assert worker.make("a.png", len(png), end) == b""
        else:
            with pytest.raises(OSError, match="ended with -9"):
                worker.make("a.png", len(png), end)
        assert worker.make("a.png", len(png), read) == poster_of(png)
    finally:
        worker.stop()


async def test_every_form_of_hls_and_dash_has_its_own(live, tmp_path):
    sources = [make_source(tmp_path / f"{seed}.mp4", 9, seed) for seed in range(2)]
    for form in FORMS:
        cut(sources[0], tmp_path / "library" / form, form)
    twin = cut(sources[1], tmp_path / "library/twin", "hls-ts")
    assert twin.read_bytes() == (tmp_path / "library/hls-ts/title.m3u8").read_bytes()
    proxy = await live.client((await live.server(tmp_path / "library", waits_for_scan=True)).url, fraction=0)
    found = {path.partition("/")[0]: webp for path, webp in (await posters(live, proxy)).items()}
    assert {form: it and pixels_of(it).shape for form, it in found.items()} == dict.fromkeys(
        [*FORMS, "twin"], (64, 128, 3)
    )
    assert found["twin"] != found["hls-ts"]


async def test_each_is_made_once_crosses_once_and_outlasts_the_server(live, tmp_path, monkeypatch):
    root, state = pictured_library(tmp_path / "library", 9), tmp_path / "state"
    (root / "8.png").write_bytes(b"\x89PNG and no more")
    server = await live.server(root, state_dir=state, waits_for_scan=True)
    proxy = await live.client(server.url, fraction=0)
    assert server.counters.fill_bytes == 0
    found, again = await asyncio.gather(posters(live, proxy), posters(live, proxy))
    assert found == again == await posters(live, proxy)
    assert [bool(it) for it in found.values()] == [True] * 8 + [False]
    assert 0 < server.counters.fill_bytes - sum(map(len, found.values())) < 9 * 80
    assert server.counters.data_bytes == server.counters.unicast_bytes == server.counters.refusals == 0
    files = [*(tmp_path / "cache0" / POSTER_FOLDER).iterdir()]
    assert {it.stat().st_mode & 0o777 for it in files} == {0o600}

    await live.stop(proxy)
    await live.stop(server)
    proxy = await live.client(server.url, fraction=0, ready=False)
    assert await posters(live, proxy) == found

    await live.stop(proxy)
    for file in files:
        flip_byte(file, -1)
    monkeypatch.delattr(Worker, "make")
    server = await live.server(root, state_dir=state)
    assert await posters(live, await live.client(server.url, fraction=0)) == found


async def test_they_are_made_from_a_web_folder_too(live, tmp_path):
    app = web.Application()
    app.router.add_static("/", pictured_library(tmp_path / "library", 1), show_index=True)
    with listening_socket(ANY_PORT) as sock:
        async with serving(app, sock):
            server = await live.server(f"http://{bound_address(sock)}/", waits_for_scan=True)
            found = await posters(live, await live.client(server.url, fraction=0))
    assert found == {"0.mp4": poster_of((tmp_path / "library/0.png").read_bytes())}
    assert server.counters.origin_bytes > 0


async def test_a_viewers_packet_overtakes_them_and_a_client_may_ask_for_only_a_few():
    made, outbox, counters = Future(), Outbox(), ServerCounters()
    made.set_result(b"picture")
    library = SimpleNamespace(
        posters=SimpleNamespace(start=lambda *_: made), catalog=SimpleNamespace(by_number={0: "a video"})
    )
    sender = Answerer(library, outbox, Pacers(None), asyncio.Lock(), counters)
    for number in range(MAX_ASKED_POSTERS):
        await sender.ask(AskPoster(number, "a.mp4"))
    with pytest.raises(ProtocolError, match="at most"):
        await sender.ask(AskPoster(0, "b.mp4"))
    async with running(sender.send_posters()):
        await eventually(lambda: counters.fill_bytes)
    outbox.send(Body(b"a viewer's"), deadline_s=1e9)
    assert [type(unpack_from_server(outbox.pop(0))) for _ in range(2)] == [Body, Poster]


async def test_a_new_picture_replaces_the_old(live, tmp_path):
    root = pictured_library(tmp_path / "library", 1)
    server = await live.server(root)
    proxy = await live.client(server.url, fraction=0)
    assert pixels_of((await posters(live, proxy))["0.mp4"]).shape == (60, 100, 3)
    before = proxy.client.find("0.png")
    (root / "0.png").write_bytes(picture(noise(40, 40)))
    await eventually(lambda: proxy.client.find("0.png") not in (None, before), 60)
    assert pixels_of((await posters(live, proxy))["0.mp4"]).shape == (40, 40, 3)


async def test_they_stay_within_the_cache_size(live, tmp_path):
    server = await live.server(pictured_library(tmp_path / "library", 20), waits_for_scan=True)
    proxy = await live.client(server.url, fraction=0, cache_size_bytes=200_000)
    assert all((await posters(live, proxy)).values())
    disk_bytes = sum(512 * it.stat().st_blocks for it in (tmp_path / "cache0" / POSTER_FOLDER).iterdir())
    assert 0 < disk_bytes <= 200_000 / 4
    assert disk_bytes + proxy.client.site.claims.disk_room_bytes < 200_000


@pytest.mark.slow
async def test_every_real_clip_has_one_and_a_thousand_would_cost_under_20_mb(live):
    server = await live.server(needs.real_media(), waits_for_scan=True)
    found = await posters(live, await live.client(server.url, fraction=0))
    print(f"{len(found)} posters of {server.counters.fill_bytes / len(found):.0f} bytes on the link")
    assert [path for path, webp in found.items() if not webp or pixels_of(webp).std() < 10] == []
    assert 1000 * server.counters.fill_bytes / len(found) < 20e6
