"""The proxy's HTTP, after RFC 9110, and the names that it serves."""

import asyncio
import unicodedata
from urllib.parse import quote

import pytest
from yarl import URL

from support.live import eventually
from support.media import random_file
from xorcast.lab.media._clips import make_noise
from xorcast.player_proxy.web._cors import parse_origin
from xorcast.shared.runtime import _serving
from xorcast.shared.runtime._errors import UserError

TV = "https://tv.example"


async def ask(live, url, method="GET", **headers):
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    async with live.http.request(method, URL(url, encoded=True), headers=headers) as response:
        response.body = await response.read()
        return response


@pytest.fixture
async def film(live, tmp_path):
    """Its URL and its bytes."""
    data = random_file(tmp_path / "library/a.mkv", 35_000)
    proxy = await live.client((await live.server(tmp_path / "library")).url, allowed_origins=(TV,))
    return f"{proxy.url}/videos/a.mkv", data


async def test_ranges(live, film):
    url, data = film
    for header, first, last in [
        ("0-", 0, 34_999),
        ("9999-10000", 9999, 10_000),
        ("5-5", 5, 5),
        ("-100", 34_900, 34_999),
        ("-99999", 0, 34_999),
        ("30000-99999", 30_000, 34_999),
    ]:
        got = await ask(live, url, Range=f"bytes={header}")
        assert (got.status, got.headers["Content-Range"]) == (206, f"bytes {first}-{last}/35000")
        assert got.body == data[first : last + 1]
    for header in "35000-", "99999-100000", "-0":
        got = await ask(live, url, Range=f"bytes={header}")
        assert (got.status, got.headers["Content-Range"]) == (416, "bytes */35000")
    for header in "bytes=9-1", "bytes=0-1,5-6", "lines=1-2", "bytes=-", "bytes=x":
        got = await ask(live, url, Range=header)
        assert (got.status, got.body) == (200, data)


async def test_head_has_the_headers_of_the_whole_file(live, film):
    head, whole = await ask(live, film[0], "HEAD", Range="bytes=1-2"), await ask(live, film[0])
    assert (head.status, head.body, head.headers["Content-Length"]) == (200, b"", "35000")
    assert {**head.headers, "Date": ""} == {**whole.headers, "Date": ""}


async def test_conditions(live, film):
    tag = (await ask(live, film[0], "HEAD")).headers["ETag"]
    for headers, status in [
        ({"If-Match": tag}, 200),
        ({"If-Match": f'"older", {tag}'}, 200),
        ({"If-Match": "*"}, 200),
        ({"If-Match": '"older"'}, 412),
        ({"If-Match": f"W/{tag}"}, 412),
        ({"If-None-Match": tag}, 304),
        ({"If-None-Match": f"W/{tag}"}, 304),
        ({"If-None-Match": "*", "Range": "bytes=99999-"}, 304),
        ({"If-None-Match": '"older"'}, 200),
        ({"If-Match": '"older"', "If-None-Match": tag}, 412),
        ({"Range": "bytes=1-", "If-Range": tag}, 206),
        ({"Range": "bytes=1-", "If-Range": '"older"'}, 200),
        ({"Range": "bytes=1-", "If-Range": f"W/{tag}"}, 200),
        ({"Range": "bytes=1-", "If-Range": "Sat, 01 Jan 2000 00:00:00 GMT"}, 200),
    ]:
        assert (await ask(live, film[0], **headers)).status == status, headers


async def test_only_allowed_origins_get_cors(live, film):
    url, preflight = (
        film[0],
        {"Access-Control-Request-Method": "GET", "Access-Control-Request-Headers": "range"},
    )
    asked = await ask(live, url, "OPTIONS", Origin=TV, **preflight)
    assert (asked.status, asked.headers["Access-Control-Allow-Headers"]) == (204, "range")
    assert (await ask(live, url, "OPTIONS", Origin="https://other.example", **preflight)).status == 403
    for target in url, url + "-not-there":
        ours, theirs = [await ask(live, target, Origin=it) for it in (TV, "https://other.example")]
        assert ours.headers["Access-Control-Allow-Origin"] == TV
        assert "Content-Range" in ours.headers["Access-Control-Expose-Headers"]
        assert "Access-Control-Allow-Origin" not in theirs.headers
        assert theirs.headers["Vary"] == "Origin"


def test_origins_are_taken_as_browsers_write_them():
    assert [parse_origin(it) for it in ("HTTPS://TV.example:443/", "http://a:81", "*")] == [
        TV,
        "http://a:81",
        "*",
    ]
    for text in "tv.example", "https://tv.example/page", "https://*.example":
        with pytest.raises(UserError, match="not an origin"):
            parse_origin(text)


NAMES = {
    "Summer 2020/Fête à l'école.MP4": "video/mp4",
    "映画/七人の侍.mkv": "video/x-matroska",
    "فيلم.webm": "video/webm",
    "a b.ts": "video/mp2t",
    "a%20b.ts": "video/mp2t",
    "100% #1? a&b=c+d;[e]{f}\\g.FLV": "video/x-flv",
    "two\nlines.mov": "video/quicktime",
    unicodedata.normalize("NFD", "Ångström.avi"): "video/x-msvideo",
    "deep/" * 40 + "end.m4v": "video/mp4",
}


async def test_every_name_is_served_and_listed(live, tmp_path):
    files = {name: random_file(tmp_path / "library" / name, 500) for name in NAMES}
    proxy = await live.client((await live.server(tmp_path / "library")).url)
    for name, kind in NAMES.items():
        for spelling in name, unicodedata.normalize("NFC", name), unicodedata.normalize("NFD", name):
            got = await ask(live, f"{proxy.url}/videos/{quote(spelling)}")
            assert (got.body, got.content_type) == (files[name], kind)
    lines = (await ask(live, f"{proxy.url}/playlist.m3u")).body.decode().splitlines()
    assert len(lines) == 1 + 2 * len(NAMES)
    assert {(await ask(live, url)).body for url in lines[2::2]} == set(files.values())


async def test_hidden_and_system_files_are_not_offered(live, tmp_path):
    for name in (
        "a.mp4",
        "._a.mp4",
        ".git/b.mp4",
        "Thumbs.db",
        "desktop.ini",
        "@eaDir/a.mp4",
        "$RECYCLE.BIN/c.mp4",
    ):
        random_file(tmp_path / "library" / name, 10)
    assert list((await live.server(tmp_path / "library")).catalog.by_path) == ["a.mp4"]


async def test_a_web_page_in_the_library_cannot_run_as_ours(live, tmp_path):
    random_file(tmp_path / "library/page.html", 10)
    proxy = await live.client((await live.server(tmp_path / "library")).url)
    assert (await ask(live, f"{proxy.url}/videos/page.html")).headers["Content-Security-Policy"] == "sandbox"


async def test_a_pause_outlasts_the_limit_on_idle_connections(live, tmp_path, monkeypatch):
    monkeypatch.setattr(_serving, "_IDLE_S", 0.2)
    data = random_file(tmp_path / "library/a.mp4", 20_000_000)
    proxy = await live.client((await live.server(tmp_path / "library")).url, fraction=0)
    async with live.http.get(f"{proxy.url}/videos/a.mp4") as response:
        await eventually(lambda: proxy.client.counters.served_bytes)
        await asyncio.sleep(2)
        assert proxy.client.counters.served_bytes < len(data)
        assert await response.read() == data


SUBRIP = "1\n00:00:01,000 --> 00:00:02,500\nÇa va très bien, déjà, à l'école où j'étais élève.\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
async def test_subtitles_become_webvtt(live, tmp_path, encoding, newline):
    random_file(tmp_path / "library/film.mp4", 10)
    (tmp_path / "library/film.fr.srt").write_text(SUBRIP, encoding, newline=newline)
    proxy = await live.client((await live.server(tmp_path / "library")).url)
    (title,) = (await (await live.http.get(f"{proxy.url}/library.json")).json())["titles"]
    text = (await ask(live, f"{proxy.url}/subtitles/{title['subtitles'][0]}")).body.decode()
    assert text.startswith("WEBVTT")
    assert "00:00:01.000 --> 00:00:02.500\n" + SUBRIP.splitlines()[2] in text


async def test_broken_subtitles_are_refused_with_the_cause(live, tmp_path):
    (tmp_path / "library").mkdir()
    (tmp_path / "library/film.srt").write_text("no times here")
    proxy = await live.client((await live.server(tmp_path / "library")).url)
    got = await ask(live, f"{proxy.url}/subtitles/film.srt")
    assert (got.status, b"not SubRip" in got.body) == (422, True)


async def test_a_reported_playhead_sets_the_clock(live, tmp_path):
    (tmp_path / "library").mkdir()
    data = make_noise(tmp_path / "library/a.avi", 60, 0).read_bytes()
    proxy = await live.client((await live.server(tmp_path / "library")).url, fraction=0)
    async with live.http.get(f"{proxy.url}/videos/a.avi?viewer=me&speed=0.01") as response:
        first = await response.content.readany()
        assert (await live.http.put(f"{proxy.url}/viewers/me", json={"position_s": -1})).status == 400
        await live.http.put(f"{proxy.url}/viewers/me", json={"position_s": 0, "speed": 100})
        assert first + await asyncio.wait_for(response.read(), 30) == data
