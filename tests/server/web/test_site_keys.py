"""A key for each site, and what taking one away does."""

import asyncio
import json
import os

import pytest

from support.live import eventually
from support.media import random_file
from xorcast.cli import main
from xorcast.client.link._udp_receiver import receiving
from xorcast.lab.players._viewer import Viewer, video_url
from xorcast.shared.runtime._addresses import parse_udp_link
from xorcast.shared.runtime._errors import ProtocolError, UserError
from xorcast.shared.wire._packets import Seal

TOKEN = "the secret that all may share"


@pytest.fixture
def site(tmp_path, capsys):
    def run(*arguments, status=0):
        assert main(["site", *arguments, f"--state-dir={tmp_path / 'state'}"]) == status
        return capsys.readouterr()[status].strip()

    return run


@pytest.fixture
def root(tmp_path):
    random_file(tmp_path / "library/a", 200_000)
    return tmp_path / "library"


def test_sites_are_added_listed_and_removed_and_no_key_is_stored(site, tmp_path):
    keys = [site("add", name) for name in ("ferry", "São Tomé 2")]
    assert [it["name"] for it in json.loads(site("list", "--json"))["sites"]] == ["São Tomé 2", "ferry"]
    assert [key[5:] in (tmp_path / "state/sites.json").read_text() for key in keys] == [False, False]
    assert "already" in site("add", "ferry", status=1)
    assert "cannot name a site" in site("add", "a\nb", status=1)
    site("remove", "ferry")
    assert "there is no site 'ferry'" in site("remove", "ferry", status=1)
    assert site("list").split("  ")[0] == "São Tomé 2"


@pytest.mark.parametrize("token", [TOKEN, None])
async def test_a_key_opens_the_control_link_alone_on_a_running_server(live, root, site, tmp_path, token):
    server = await live.server(root, token=token, state_dir=tmp_path / "state")
    proxy = await live.client(server.url, token=(key := site("add", "ferry")), name="another name")
    assert await live.get(proxy, "a") == (root / "a").read_bytes()
    assert (server.handler.pipeline.sites[0].label, server.counters.unicast_bytes) == ("ferry", 0)
    for path in "", "stats", "metrics":
        async with live.http.get(
            f"{server.url}/{path}", headers={"Authorization": f"Bearer {key}"}
        ) as response:
            assert response.status == 403
    with pytest.raises(UserError, match="refuses this token"):
        await live.client(server.url, seed=1, token=key[:-1])


async def test_a_damaged_list_of_sites_changes_nothing(live, root, site, tmp_path, caplog):
    server = await live.server(root, token=TOKEN, state_dir=tmp_path / "state")
    proxy = await live.client(server.url, token=site("add", "ferry"))
    (tmp_path / "state/sites.json").write_text("")
    await eventually(lambda: "keys stay as they were" in caplog.text)
    assert "is damaged" in site("add", "barge", status=1)
    assert (await live.get(proxy, "a"), proxy.client.counters.connections) == ((root / "a").read_bytes(), 1)


async def test_a_removed_site_gets_nothing_more_and_the_others_do_not_stall(
    live, short_videos, site, tmp_path, caplog, monkeypatch
):
    # On a busy disk, saving the removal would take much of the viewings' time.
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    server = await live.server(short_videos, token=TOKEN, slots=3, state_dir=tmp_path / "state")
    tokens = [site("add", "ferry"), site("add", "barge"), TOKEN]
    proxies = await asyncio.gather(*(live.client(server.url, at, token=it) for at, it in enumerate(tokens)))
    removed, viewers = proxies[0].client, [Viewer() for _ in proxies]
    watching = [
        asyncio.create_task(
            it.watch(live.http, video_url(proxies[at].url, f"{at}.avi"), short_videos / f"{at}.avi", 5)
        )
        for at, it in enumerate(viewers)
    ]
    await eventually(lambda: server.counters.coded_packets > 30)
    its_seal, heard = Seal.of(removed.control.welcome, tokens[0]), []
    site("remove", "ferry")
    await eventually(lambda: len(server.handler.pipeline.sites) == 2)
    with receiving(parse_udp_link(server.link), 0, heard.extend):
        # By then it has decoded what came before its removal.
        await eventually(lambda: "refuses this token" in caplog.text)
        decoded = removed.counters.decoded_symbols
        await asyncio.gather(*watching[1:])
    watching[0].cancel()
    await asyncio.wait(watching)
    assert [(it.verified, it.stalls) for it in viewers[1:]] == [(True, 0)] * 2
    assert [(it.client.counters.connections, it.client.counters.deaf_spells) for it in proxies[1:]] == [
        (1, 0)
    ] * 2
    datagrams = [datagram for run in heard for datagram in run.datagrams]
    assert (removed.counters.decoded_symbols, len(datagrams) > 100) == (decoded, True)
    for datagram in datagrams:
        # Not even with the new stream id, which is sent in the clear.
        its_seal._stream = int.from_bytes(datagram[1:5])
        with pytest.raises(ProtocolError):
            its_seal.open(datagram)
    assert removed.counters.connections == 1
