"""The library by WebDAV."""

import asyncio
import subprocess
from html.parser import HTMLParser
from urllib.parse import quote, unquote
from xml.etree import ElementTree

import pytest
from yarl import URL

from support import needs
from support.media import random_file

ODD = '<b onclick="x">&amp; Fête #1?%41.mp4'
FILES = (
    f"Odd & <end>/{ODD}",
    "Odd & <end>/bell\a.mp4",
    "Show/E2.mkv",
    "Show/E10.mkv",
    "Show/E2.en.srt",
    "Show/E2.jpg",
)


@pytest.fixture
async def site(live, tmp_path):
    for at, path in enumerate([*FILES, "Hls/0.ts"]):
        random_file(tmp_path / "library" / path, 30_000 + at, at)
    (tmp_path / "library/Hls/index.m3u8").write_text("#EXTM3U\n#EXT-X-TARGETDURATION:4\n#EXTINF:4,\n0.ts\n")
    proxy = await live.client((await live.server(tmp_path / "library")).url)

    def ask(method, path, **options):
        return live.http.request(method, URL(f"{proxy.url}/dav{quote(path)}", encoded=True), **options)

    ask.url = f"{proxy.url}/dav/"
    return ask


async def propfind(site, path, depth="1", **headers):
    """The size of each path, or None for a folder."""
    response = await site("PROPFIND", path, headers={"Depth": depth, **headers})
    assert response.status == 207
    found = ElementTree.fromstring(await response.read())
    return {unquote(one.findtext("{DAV:}href")): one.findtext(".//{DAV:}getcontentlength") for one in found}


async def test_folders_list_their_files_in_natural_order_but_no_segments(site):
    assert [*await propfind(site, "")] == ["/dav/", "/dav/Hls/", "/dav/Odd & <end>/", "/dav/Show/"]
    assert [*await propfind(site, "/Show")] == [
        f"/dav/Show/{name}" for name in ("", "E2.jpg", "E2.mkv", "E2.en.srt", "E10.mkv")
    ]
    assert await propfind(site, "/Show/", "0") == {"/dav/Show/": None}
    assert await propfind(site, "/Show/E2.mkv", "infinity") == {"/dav/Show/E2.mkv": "30002"}
    assert [*await propfind(site, "/Hls/")] == ["/dav/Hls/", "/dav/Hls/index.m3u8"]
    assert (await site("GET", "/Hls/0.ts")).status == 200
    assert [*await propfind(site, "/", "0", **{"X-Forwarded-Prefix": "/tv"})] == ["/tv/dav/"]
    for method in "GET", "PROPFIND":
        for path in "/none", "/Show/E2.mkv/", "/Show/../../stats":
            assert (await site(method, path, headers={"Depth": "0"})).status == 404


async def test_names_stay_text_in_xml_and_in_the_index(site, tmp_path):
    assert {*await propfind(site, "/Odd & <end>/")} > {f"/dav/{path}" for path in FILES[:2]}
    tags, page = [], HTMLParser()
    page.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    response = await site("GET", "/Odd & <end>")
    page.feed(await response.text())
    assert {tag for tag, _ in tags} == {"meta", "title", "h1", "ul", "li", "a"}
    links = [response.url.join(URL(found["href"], encoded=True)).path for tag, found in tags if tag == "a"]
    assert links == ["/dav/", *(f"/dav/{path}" for path in FILES[:2])]
    response = await site("GET", f"/{FILES[0]}", headers={"Range": "bytes=5-"})
    assert await response.read() == (tmp_path / "library" / FILES[0]).read_bytes()[5:]


async def test_whatever_would_write_is_refused(site):
    assert (await site("OPTIONS", "/")).headers["DAV"] == "1"
    for method in "PUT", "POST", "DELETE", "MKCOL", "MOVE", "COPY", "PROPPATCH", "LOCK", "PATCH":
        response = await site(method, "/Show/E2.mkv", data=b"x")
        assert (response.status, await response.text()) == (405, "the library is read-only\n")


@pytest.mark.parametrize(
    ("depth", "body", "status"),
    [
        ("1", '<?xml version="1.0"?><propfind xmlns="DAV:"><allprop/></propfind>', 207),
        ("infinity", "", 403),
        (None, "", 403),
        ("2", "", 400),
        ("1", "<propfind", 400),
        ("1", "<a>" * 100 + "</a>" * 100, 400),
        ("1", '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', 400),
        ("1", '<?xml version="1.0" encoding="nothing"?><a/>', 400),
        pytest.param("1", f"<a>{' ' * 100_000}</a>", 413, id="oversized"),
    ],
)
async def test_odd_listings_are_refused(site, depth, body, status):
    assert (
        await site("PROPFIND", "/", headers={"Depth": depth} if depth else {}, data=body)
    ).status == status


@pytest.mark.slow
async def test_rclone_copies_exact_bytes(site, tmp_path):
    needs.program("rclone")
    options = "--config=", f"--webdav-url={site.url}", "--local-encoding=Slash"
    await asyncio.to_thread(
        subprocess.run, ["rclone", "copy", *options, ":webdav:", tmp_path / "copy"], check=True
    )
    for path in *FILES, "Hls/index.m3u8":
        assert (tmp_path / "copy" / path).read_bytes() == (tmp_path / "library" / path).read_bytes()
