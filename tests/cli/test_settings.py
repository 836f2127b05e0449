"""The settings file, reloading it, and what a service logs."""

import asyncio
import logging
import re
import signal
import socket
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import pytest
from yarl import URL

from support.live_channels import playlist_at, source
from support.media import random_file
from support.processes import fetch, stats, wait_until, xorcast
from xorcast.cli import main
from xorcast.cli._main import load_command
from xorcast.cli._settings import ONLY_READING
from xorcast.lab.players._player import eventually
from xorcast.lab.players._viewer import Viewer
from xorcast.server import parse_hours
from xorcast.shared import VERSION, Warner
from xorcast.terminal._log import _ConsoleHandler, _Formatter

TOKEN = "hush, a token for this test"


def config_of(name, *arguments):
    command = load_command(name)
    with command.make_context(name, list(arguments), obj=ONLY_READING) as context:
        return command.invoke(context)


@pytest.fixture
def file(tmp_path):
    return tmp_path / "settings.toml"


def test_a_flag_goes_before_a_variable_and_that_before_the_file(file, monkeypatch):
    file.write_text('library = "films"\nlink-rate = "1M"\nfill-rate = 2000000\nttl = 3\neager = true\n')
    monkeypatch.setenv("XORCAST_LINK_RATE", "5M")
    monkeypatch.setenv("XORCAST_FILL_RATE", "6M")
    monkeypatch.setenv("XORCAST_CONFIG", str(file))
    config = config_of("server", "--link-rate=9M")
    assert (config.link_rate_bps, config.fill_rate_bps, config.ttl, config.eager) == (9e6, 6e6, 3, True)
    assert config.library == file.parent / "films"


def test_a_client_takes_its_argument_its_paths_and_its_lists_from_the_file(file):
    file.write_text(
        'server-url = "http://a:1"\nimport = "~/drive"\ncache-size = "2GB"\ndlna = false\n'
        'allow-origin = ["http://b", "http://c"]\nlog-level = "WARNING"'
    )
    config = config_of("client", f"--config={file}")
    assert (config.server_url, config.import_dir, config.dlna) == ("http://a:1", Path.home() / "drive", False)
    assert (config.cache_size_bytes, config.allowed_origins) == (2e9, ("http://b", "http://c"))


@pytest.mark.parametrize(
    "text", ['channel = "tv=http://a/é"', 'channel = ["tv=http://a/é"]', '[channel]\ntv = "http://a/é"']
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_channels_in_any_form_and_as_editors_save_them(file, text, encoding):
    file.write_text(f"# Notes\n{text}\n", encoding, newline="\r\n")
    assert config_of("server", f"--config={file}").channels == {"tv": "http://a/é"}


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('link_rate = "1M"', "unknown key 'link_rate'; did you mean link-rate?"),
        ('XORCAST_SLOTS = "1"', "did you mean slots?"),
        ('rate = "1M"', "did you mean link-rate or fill-rate?"),
        ('token = "hush"', "did you mean token-file?"),
        ('[server]\nlibrary = "a"', "no [section]"),
        ('link-rate = "10MB/s"', "wrong value for link-rate: 10MB/s is not a rate"),
        ("slots = 2.5", "wrong value for slots"),
        ("slots = true", "wrong value for slots"),
        ('eager = "sometimes"', "wrong value for eager"),
        ('policy = "lru"', "wrong value for policy"),
        ('library = ["http://me:hush@a"]', "wrong value for library: give one value"),
        ('channel = "http://me:hush@a"', "--channel takes NAME=URL"),
        ("slots = 2\nlibrary = http://me:hush@a", "not TOML: Invalid value (at line 2"),
    ],
)
def test_a_mistake_gets_one_line_with_the_key_and_no_secret(file, capsys, text, said):
    file.write_text(text)
    assert main(["server", "films", f"--config={file}"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert (said in line, "hush" in line) == (True, False), line


async def test_a_reload_changes_the_rate_and_adds_a_channel_while_a_viewer_plays(
    live, processes, file, short_videos, tmp_path
):
    def reload(*lines):
        file.write_text("\n".join([f'library = "{short_videos}"', 'listen = "127.0.0.1:0"', *lines]))
        server.send_signal(signal.SIGHUP)

    async def until_logged(text):
        await eventually(lambda: text in log.read_text())
        return await live.stats(server)

    file.write_text(f'library = "{short_videos}"\nlisten = "127.0.0.1:0"\nlink-rate = "200M"')
    with (log := tmp_path / "log").open("w") as errors:
        server = processes.service("server", f"--config={file}", stderr=errors)
    proxy, viewer = await live.client(server.url, fraction=0, lookahead_s=5), Viewer(buffer_s=2)
    url = f"{proxy.url}/videos/0.avi"
    watching = asyncio.create_task(viewer.watch(live.http, url, short_videos / "0.avi", 8))
    async with source(tmp_path / "source") as channel:
        await eventually(lambda: viewer.received_bytes)
        reload('link-rate = "40M"', f'channel.news = "{channel}"', "ttl = 2")
        assert (await until_logged("changed: link-rate, channel"))["rate_limit_bps"] == 40e6
        await until_logged("WARNING a restart is needed for the change of ttl")
        await eventually(lambda: proxy.client.site.guide.channels)
        await playlist_at(live, f"{proxy.url}/channels/news.m3u8", 2)
        assert not watching.done()

        reload('link-rate = "30M"', 'fill-hours = "never"')
        after = await until_logged("ERROR the settings stay as they were: --fill-hours 'never'")
        assert (after["rate_limit_bps"], len(after["channels"])) == (40e6, 1)

        reload()
        assert (await until_logged("no longer carrying the channel 'news'"))["rate_limit_bps"] is None
        await eventually(lambda: not proxy.client.site.guide.windows)
        reload(f'channel.news = "{channel}"')
        await eventually(lambda: proxy.client.site.guide.channels)
        await playlist_at(live, f"{proxy.url}/channels/news.m3u8", 2)
    await watching
    assert (viewer.verified, viewer.finished, viewer.stalls) == (True, 1, 0)
    assert proxy.client.counters.connections == 1


def test_each_event_has_one_line_with_a_time_and_a_level(processes, tmp_path):
    random_file(tmp_path / "library/a.bin", 1000)
    state, any_port = f"--state-dir={tmp_path}/state", "--listen=127.0.0.1:0"
    with (log := tmp_path / "log").open("w") as errors:
        options = {"env": {"XORCAST_TOKEN": TOKEN}, "stderr": errors}
        server = processes.service("server", tmp_path / "library", state, any_port, **options)

    def logs(text):
        wait_until(lambda: text in log.read_text(), 20)

    def join(token, *options):
        cache = f"--cache-dir={tmp_path}/{len(token)}"
        return processes.service(
            "client", server.url, any_port, cache, *options, env={"XORCAST_TOKEN": token}
        )

    key = xorcast("site", "add", "ferry", state).stdout.strip()
    ferry, forger = join(key), join(TOKEN, "--name=x\n2030-01-01T00:00:00+0000 ERROR forged")
    logs(f"INFO the site 'ferry' joined from 127.0.0.1, with version {VERSION}")
    logs("forged' joined")
    assert [site["version"] for site in stats(server.url, TOKEN)["sites"]] == [VERSION] * 2
    forger.send_signal(signal.SIGHUP)
    assert fetch(f"{forger.url}/healthz")
    forger.kill()
    logs("forged' has lost its connection")
    xorcast("site", "remove", "ferry", state)
    logs("INFO the key of the site 'ferry' has been removed")
    logs("WARNING refused the client at 127.0.0.1: no site has this key")
    assert ferry.poll() is None
    with socket.create_connection(("127.0.0.1", URL(server.url).port)) as sock:
        sock.sendall(f"GET / HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {TOKEN}\0\r\n\r\n".encode())
        assert b" 400 " in sock.recv(100)

    assert fetch(f"{server.url}/readyz") == b"ready\n"
    (tmp_path / "library/a.bin").rename(tmp_path / "library/b.bin")
    logs("INFO 'a.bin' has left the library")
    logs("INFO 'b.bin' is new in the library")
    (tmp_path / "library").rename(tmp_path / "elsewhere")
    logs("library does not exist")
    with pytest.raises(OSError, match="503"):
        fetch(f"{server.url}/readyz")

    lines = log.read_text().splitlines()
    assert [it for it in lines if not re.match(r"[\d:T-]{19}[+-]\d{4} (INFO|WARNING) ", it)] == []
    assert [it for it in lines if "hush" in it or key in it] == []
    assert len(lines) == len({it.partition(" ")[2] for it in lines})


def test_a_flood_is_summed_up_and_no_text_starts_a_line(capsys):
    handler, logger = _ConsoleHandler(), logging.Logger("flood")
    handler.setFormatter(_Formatter("%(levelname)s %(message)s"))
    logger.addHandler(handler)
    for number in range(5000):
        logger.info("file %d", number)
    logger.error("a\nERROR forged", exc_info=ValueError("b\nERROR forged"))
    handler.flush()
    lines = capsys.readouterr().err.splitlines()
    assert lines[99:] == [
        "INFO file 99",
        "ERROR a?ERROR forged",
        "    ValueError: b",
        "    ERROR forged",
        "INFO 4,900 more lines of one kind in a minute; the last: file 4999",
    ]


def test_a_warning_that_repeats_is_counted(caplog, monkeypatch):
    warn = Warner(every_s=60)
    for now_s in 0, 1, 2, 3, 61:
        monkeypatch.setattr("time.monotonic", lambda now_s=now_s: now_s)
        warn("refused")
    assert caplog.messages == ["refused", "refused (and 3 times since the last such line)"]


async def test_new_hours_and_a_new_fill_rate_hold_at_once(live, tmp_path):
    random_file(tmp_path / "library/a.bin", 500_000)
    later = parse_hours(f"{(datetime.now().hour + 3) % 24}-{(datetime.now().hour + 4) % 24}")
    server = await live.server(tmp_path / "library", fill_hours=later, fill_rate_bps=10e3)
    proxy = await live.client(server.url, ready=False)
    await eventually(lambda: any(site.pending_fill for site in server.handler.pipeline.sites.values()))
    await asyncio.sleep(0.3)
    assert server.counters.fill_bytes == 0
    server.adjust(replace(server.assembly.config, fill_hours=None, fill_rate_bps=1e9))
    await eventually(lambda: proxy.client.ready, 30)
