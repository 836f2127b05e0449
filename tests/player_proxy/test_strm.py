"""`xorcast strm`."""

import asyncio
import codecs

import pytest
from aiohttp import web
from yarl import URL

from support.live import ANY_PORT, eventually
from support.media import random_file
from support.processes import xorcast
from xorcast.lab.media._clips import make_noise
from xorcast.player_proxy import export_strm
from xorcast.player_proxy.strm._own_files import RECORD_FILE
from xorcast.shared import UserError, bound_address, listening_socket, serving

pytestmark = pytest.mark.usefixtures("quick_polling")


def files_in(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("[!.]*") if path.is_file())


@pytest.fixture
def root(tmp_path):
    for at, path in enumerate(["Show/E1.mkv", "Show/E1.mp4", "Show/Subs/E1/2_Polish.srt", "Old/a|b\n#c.mp4"]):
        random_file(tmp_path / "library" / path, 100, at)
    return tmp_path / "library"


async def test_it_writes_titles_with_subtitles_and_posters_and_then_only_what_is_new(live, root, tmp_path):
    make_noise(root / "Film.avi", 2, 0)
    proxy, out = await live.client((await live.server(root)).url), tmp_path / "out"
    result = await asyncio.to_thread(xorcast, "strm", proxy.url, out)
    assert (result.stdout, result.stderr) == ("Titles: 4. Files written: 7. Removed: 0.\n", "")
    assert files_in(out) == [
        *("Film-thumb.jpg", "Film.strm", "Old/a|b\n#c.strm"),
        *("Show/E1 - 2.Polish.srt", "Show/E1 - 2.strm", "Show/E1.Polish.srt", "Show/E1.strm"),
    ]
    (url,) = (out / "Old/a|b\n#c.strm").read_text().splitlines()
    assert (
        await (await live.http.get(URL(url, encoded=True))).read() == (root / "Old/a|b\n#c.mp4").read_bytes()
    )
    assert (out / "Show/E1.Polish.srt").read_bytes() == (root / "Show/Subs/E1/2_Polish.srt").read_bytes()
    assert (await export_strm(proxy.url, out)).written == 0


async def test_it_replaces_and_removes_only_what_it_wrote(live, root, tmp_path, caplog):
    proxy, out = await live.client((await live.server(root)).url), tmp_path / "out"
    (out / "Show").mkdir(parents=True)
    (out / "Show/E1.strm").write_text("mine")
    await export_strm(proxy.url, out)
    assert "leaving 'Show/E1.strm' as it is" in caplog.text
    (out / "Show/E1.Polish.srt").write_text("corrected")
    record = out / RECORD_FILE
    record.write_bytes(codecs.BOM_UTF8 + record.read_bytes().replace(b"\n", b"\r\n") + b'\r\n["cut sh')
    for folder in "Show", "Old":
        (root / folder).rename(tmp_path / folder)
    random_file(root / "New.mp4", 5)
    await eventually(lambda: [*proxy.client.catalog.by_path] == ["New.mp4"])
    assert (await export_strm(proxy.url, out)).removed == 3
    assert files_in(out) == ["New.strm", "Show/E1.Polish.srt", "Show/E1.strm"]
    assert ((out / "Show/E1.strm").read_text(), (out / "Old").exists()) == ("mine", False)


async def test_a_site_without_its_server_removes_nothing(live, root, tmp_path, caplog):
    server, out = await live.server(root), tmp_path / "out"
    proxy = await live.client(server.url, fraction=0)
    await export_strm(proxy.url, out)
    before = files_in(out)
    await live.stop(server)
    await eventually(lambda: proxy.client.is_offline)
    await export_strm(proxy.url, out)
    assert (files_in(out), "nothing is removed" in caplog.text) == (before, True)


async def test_no_name_leads_outside_the_folder(tmp_path):
    paths = (
        "../up.mp4",
        f"{tmp_path}/top.mp4",
        "link/in.mp4",
        "a/../../b.mp4",
        "nul\0.mp4",
        "x" * 300,
        "ok.mp4",
    )
    (out := tmp_path / "out").mkdir()
    (out / "link").symlink_to(tmp_path)
    (tmp_path / "victim").write_bytes(b"")
    (out / RECORD_FILE).write_text('["../victim","af1349b9f5f9a1a6a0404dea36dcc949"]')

    async def library(request):
        return web.json_response({"titles": [{"path": path, "subtitles": []} for path in paths]})

    app = web.Application()
    app.router.add_get("/library.json", library)
    with listening_socket(ANY_PORT) as sock:
        async with serving(app, sock):
            tally = await export_strm(str(bound_address(sock)), out)
    assert (files_in(tmp_path), tally.failed >= 7) == (["out/ok.strm", "victim"], True)


async def test_a_wrong_address_or_folder_is_named_and_no_password_is(live, root, tmp_path):
    server = await live.server(root)
    proxy = await live.client(server.url)
    for url, folder, said in [
        (
            server.url.replace("//", "//me:secret@"),
            tmp_path / "out",
            "give the URL of a running xorcast client",
        ),
        ("ftp://me:secret@x", tmp_path / "out", "not a client's URL"),
        (proxy.url, root / "Show/E1.mkv", "cannot write in"),
    ]:
        with pytest.raises(UserError, match=said) as raised:
            await export_strm(url, folder)
        assert "secret" not in str(raised.value)
    assert not (tmp_path / "out").exists()
