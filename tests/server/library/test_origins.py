"""Web origins that bend or break the rules."""

import asyncio
import random
from contextlib import closing

import aiohttp
import pytest
import urllib3

from support.origins import Moody
from xorcast.lab._scanning import rescan, scanned_library
from xorcast.lab.players._player import eventually
from xorcast.server.library._library import Library, UnreadableError
from xorcast.server.library.scan import _reading, _scanner
from xorcast.server.library.sources import _blocks
from xorcast.server.library.sources._choice import open_source
from xorcast.server.library.sources._source import ChangedError
from xorcast.server.library.sources._web_listings import read_listing
from xorcast.shared import Symbol, UserError

SIZE = 2_600_000
OLD, NEW = (random.Random(seed).randbytes(SIZE) for seed in (0, 1))


@pytest.fixture(autouse=True)
def _no_pauses(monkeypatch):
    monkeypatch.setattr(urllib3.Retry, "sleep", lambda *_: None)
    monkeypatch.setattr(_reading, "_RETRIES_S", (0, 0))
    monkeypatch.setattr(_reading, "_REMOTE_BLOCKS", 1)
    monkeypatch.setattr(_scanner, "_POLL_EVERY_S", 0.01)
    monkeypatch.setattr(_blocks, "_RETRY_S", 0.01)


@pytest.fixture
def web():
    with closing(Moody({"a": OLD})) as server:
        yield server


def whole(library, path="a"):
    video = library.catalog.by_path[path]
    return b"".join(library.read(Symbol(video, it))[1] for it in range(video.symbol_count))


def ignores_range(answer):
    answer.status, answer.body = 200, answer.server.files[answer.name]
    del answer.fields["Content-Range"]


def ignores_range_and_gives_no_length(answer):
    ignores_range(answer)
    answer.fields["Content-Length"] = None


def gives_less(answer):
    answer.give_range(answer.first, min(answer.last, answer.first + 999_999))


def gives_more(answer):
    answer.give_range(max(0, answer.first - 16), answer.last + 16)


def hides_the_size(answer):
    answer.fields["Content-Range"] = answer.fields["Content-Range"].replace(f"/{SIZE}", "/*")


def has_a_weak_etag(answer):
    answer.fields["ETag"] = 'W/"1"'
    if "If-Match" in answer.headers:
        answer.status = 412


def fails_by_turns(answer):
    if len(answer.server.asked) % 3:
        answer.status = 503


def breaks_off_at_first(answer):
    if sum(it.headers["Range"] == answer.headers["Range"] for it in answer.server.asked) % 2:
        answer.sent_bytes = 1000


@pytest.mark.parametrize(
    "habit",
    [
        *(ignores_range, ignores_range_and_gives_no_length, gives_less, gives_more, hides_the_size),
        *(has_a_weak_etag, fails_by_turns, breaks_off_at_first),
    ],
)
def test_the_bytes_are_right_from_a_server_that(web, habit, caplog):
    web.tamper = lambda answer: answer.name and habit(answer)
    with closing(scanned_library(web.url, 10_000)) as library:
        assert whole(library) == OLD
    assert "leaving out" not in caplog.text


@pytest.mark.parametrize("sign", ["date", "etag", "weak etag"])
def test_a_file_that_is_replaced_between_two_reads_is_refused(web, sign):
    def tamper(answer):
        if answer.name and sign != "date":
            hides_the_size(answer)
            del answer.fields["Last-Modified"]
            answer.fields["ETag"] = "W/" * (sign == "weak etag") + f'"{web.files["a"][0]}"'

    web.tamper, source = tamper, open_source(web.url)
    with closing(source), source.open("a", source.list_files(pytest.fail)["a"]) as read:
        assert read(10, 0) == OLD[:10]
        web.replace("a", NEW)
        with pytest.raises(ChangedError):
            read(10, 10)


def test_a_file_replaced_in_the_scan_with_no_sign_of_it_gives_no_old_byte(web):
    web.tamper = lambda answer: answer.name and web.files.update(a=NEW)
    with closing(scanned_library(web.url, 10_000)) as library:
        with pytest.raises(UnreadableError, match="has changed"):
            whole(library)
        rescan(library)
        assert whole(library) == NEW


def test_a_file_that_is_never_of_the_listed_size_is_warned_of(web, caplog):
    web.tamper = lambda answer: answer.name and answer.fields.update({"Content-Range": "bytes 0-9/10"})
    with closing(Library(web.url, 10_000)) as library:
        rescan(library)
        rescan(library)
        assert not library.catalog.by_path
    assert "leaving out 'a': it is not of the size in the listing" in caplog.text


@pytest.mark.parametrize("redirects", [False, True])
def test_webdav_plays_though_downloads_have_another_etag_and_date(web, redirects):
    prop = f"<getcontentlength>{SIZE}</getcontentlength><getetag>listed</getetag>"
    prop += f"<getlastmodified>{web.date_of('a')}</getlastmodified>"
    rows = f"<response><href>/</href></response><response><href>/a</href><prop>{prop}</prop></response>"

    def download(answer):
        answer.fields |= {"ETag": '"stored"', "Last-Modified": "Fri, 01 Jan 2021 00:00:00 GMT"}
        if "If-Match" in answer.headers or "If-Unmodified-Since" in answer.headers:
            answer.status = 412

    def webdav(answer):
        if answer.command == "PROPFIND":
            answer.status, answer.body = 207, f'<multistatus xmlns="DAV:">{rows}</multistatus>'.encode()
        elif redirects:
            answer.status, answer.body, answer.fields = 302, b"", {"Location": store.url + answer.name}
        else:
            download(answer)

    with closing(Moody(web.files)) as store:
        web.tamper, store.tamper = webdav, download
        with closing(scanned_library(web.url, 10_000)) as library:
            assert whole(library) == OLD


def test_a_redirect_to_another_port_takes_no_password_along_and_is_not_logged(web, caplog):
    caplog.set_level("DEBUG")
    with closing(Moody(web.files)) as other:

        def redirect(answer):
            answer.status, answer.body = 307, b""
            answer.fields = {"Location": other.url + answer.name}

        web.tamper = redirect
        with closing(scanned_library(web.url.replace("//", "//me:hush@"), 10_000)) as library:
            assert whole(library) == OLD
    assert {it.headers["Authorization"] for it in web.asked} == {"Basic bWU6aHVzaA=="}
    assert {it.headers["Authorization"] for it in other.asked} == {None}
    assert other.url not in caplog.text


def test_a_redirect_without_end_is_named(web):
    def redirect(answer):
        answer.status, answer.fields = 302, {"Location": "/"}

    web.tamper = redirect
    with pytest.raises(UserError, match="redirects without end"):
        Library(web.url, 10_000)


PAGE = {"Content-Type": "text/html"}


@pytest.mark.parametrize(
    "spoilt",
    [
        {"status": 503},
        {"status": 404},
        {"sent_bytes": 10},
        {"sent_bytes": 10, "fields": {"Content-Type": "application/json", "Content-Length": None}},
        {"fields": PAGE, "body": b"<html><body>Back soon</body></html>"},
        {"fields": PAGE, "body": b'<html><body>Back soon: <a href="status.html">see here</a></body></html>'},
        {"fields": PAGE, "body": b'<html><body><pre>Down until 6. <a href="/">Try again</a></pre></html>'},
        {"fields": PAGE, "body": b"<html><head><title>Index of"},
        {"fields": PAGE, "body": b'<html><body><pre><a href="b">b</a>'},
    ],
)
def test_a_spoilt_listing_drops_nothing(web, caplog, spoilt):
    with closing(scanned_library(web.url, 10_000)) as library:
        web.tamper = lambda answer: answer.name or vars(answer).update(spoilt)
        rescan(library)
        rescan(library)
        assert ["Nothing is dropped meanwhile" in line for line in caplog.messages] == [True]
        assert whole(library) == OLD
        web.tamper, web.files["b"] = lambda answer: None, NEW
        rescan(library)
        assert whole(library, "b") == NEW


def test_a_webdav_listing_that_stops_early_is_none():
    row = "<response><href>{}</href><status>HTTP/1.1 {}</status></response>"
    rows = row.format("/f/a", "200 OK") + row.format("/f/", "507 Insufficient Storage")
    with pytest.raises(ValueError, match=r"^$"):
        read_listing("http://host/f/", "", f'<multistatus xmlns="DAV:">{rows}</multistatus>'.encode(), True)


def test_a_folder_that_was_really_emptied_is_believed(web, caplog):
    with closing(scanned_library(web.url, 10_000)) as library:
        web.files["b"] = web.files.pop("a")
        rescan(library)
        assert (list(library.catalog.by_path), caplog.messages) == (["b"], [])


def fails(answer):
    answer.status = 503


def shows_a_notice(answer):
    answer.status, answer.fields, answer.body = 200, PAGE, b'<html><a href="status">Back soon</a></html>'


@pytest.mark.parametrize("outage", [fails, shows_a_notice])
async def test_a_viewing_waits_for_a_source_that_is_away(live, web, monkeypatch, outage):
    monkeypatch.setattr(_blocks, "_PATIENCE_S", 0)
    proxy = await live.client((await live.server(web.url, fraction=0)).url)
    web.tamper, web.asked = outage, []
    viewing = asyncio.create_task(live.get(proxy, "a"))
    await eventually(lambda: sum(it.name == "a" for it in web.asked) > 30)
    web.tamper = lambda answer: None
    assert await viewing == OLD


async def test_a_file_that_is_refused_fails_its_viewing_and_the_next_one_plays(live, web, monkeypatch):
    monkeypatch.setattr(_blocks, "_PATIENCE_S", 0.1)
    monkeypatch.setattr(_blocks, "_FAILED_FOR_S", 0.3)
    proxy = await live.client((await live.server(web.url, fraction=0)).url)
    web.tamper = lambda answer: vars(answer).update(status=403)
    with pytest.raises(aiohttp.ClientError):
        await live.get(proxy, "a")
    web.tamper = lambda answer: None
    await asyncio.sleep(1)
    assert await live.get(proxy, "a") == OLD


@pytest.mark.parametrize("outage", [fails, shows_a_notice])
async def test_a_server_starts_while_its_source_is_down(live, web, tmp_path, monkeypatch, caplog, outage):
    monkeypatch.setattr(_scanner, "_RETRY_REMOTE_S", 0.05)
    caplog.set_level("INFO", "xorcast")

    async def readiness():
        async with live.http.get(f"{server.url}/readyz") as response:
            return response.status, await response.text()

    await live.stop(await live.server(web.url, state_dir=tmp_path / "state"))
    web.tamper = outage
    server = await live.server(
        web.url, state_dir=tmp_path / "state", fraction=0, token="a token for this test"
    )
    assert await readiness() == (503, "the library cannot be listed\n")
    proxy = await live.client(server.url, token="a token for this test")
    viewing = asyncio.create_task(live.get(proxy, "a"))
    web.tamper = lambda answer: None
    assert await viewing == OLD
    await eventually(lambda: f"the library {web.url} is back" in caplog.messages)
    assert (await readiness(), server.counters.hashed_bytes) == ((200, "ready\n"), 0)
