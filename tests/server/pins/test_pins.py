"""Pins: whole by their time, coded with each other, and refused in one line where they cannot be."""

import json
import time
from datetime import UTC, datetime, timedelta

import pytest

from support.live import ANY_PORT, eventually
from support.media import random_file
from support.segmented import cut, make_source
from support.virtual_link import lossy
from xorcast.cli import main
from xorcast.server._state import state_folder
from xorcast.server.pins._pin_file import Pin, changing_pins
from xorcast.server.pipeline._fill_hours import parse_hours
from xorcast.shared import Policy

SIZE = 3_000_000


class Pinning:
    """A virtual network whose pins go by virtual time."""

    def __init__(self, network, root, tmp_path, sites=4, client={}, **options):  # noqa: B006
        self.net = net = network(root, **{"slots": 4, "policy": Policy.AUTO} | options)
        self.folder, self.began_s = state_folder(tmp_path, 0), time.time()
        net.server.pins.clock = lambda: self.began_s + net.now_s
        self.clients = [net.add_client(**client) for _ in range(sites)]

    def pin(self, path, site=None, by_s=None, until_s=None):
        now = datetime.fromtimestamp(self.began_s + self.net.now_s, UTC)
        by, until = (seconds and now + timedelta(seconds=seconds) for seconds in (by_s, until_s))
        with changing_pins(self.folder, now.timestamp()) as pins:
            pins.append(Pin(path, now, None if site is None else f"client{site}", by, until))

    def states(self):
        return [row.state for row in self.net.server.pins.progress.pins]

    def is_whole(self, site, path):
        return self.clients[site].site.cache.has_whole(self.clients[site].find(path))


@pytest.fixture
def pinning(network, short_videos, tmp_path):
    return lambda **options: Pinning(network, short_videos, tmp_path, **options)


@pytest.mark.parametrize(
    "options",
    [{}, {"policy": Policy.STATIC, "rule": "tau-fit"}, {"link": "tcp"}],
    ids=["default", "tau-fit", "tcp"],
)
def test_four_pins_wait_and_then_leave_coded_with_each_other(pinning, short_videos, options):
    group = pinning(**options)
    for site in range(4):
        group.pin(f"{site}.avi", site, by_s=600)
        group.net.run(3)
    group.net.run(240)
    assert (group.net.counters.packets, group.states()) == (0, ["waiting"] * 4)
    group.net.run(300)
    assert group.states() == ["whole"] * 4
    assert [group.is_whole(site, f"{site}.avi") for site in range(4)] == [True] * 4
    assert group.net.counters.shared_link_bytes < 0.2 * sum(
        path.stat().st_size for path in short_videos.iterdir()
    )


def test_a_pin_rides_with_a_viewer(pinning):
    group = pinning(sites=2, slots=2)
    group.pin("1.avi", 1, by_s=86_400)
    group.net.run(3)
    group.net.play(group.clients[0], "0.avi")
    group.net.run()
    group.net.run(5)
    (row,) = group.net.server.pins.progress.pins
    assert row.lacking_bytes < 0.02 * row.size_bytes


@pytest.mark.parametrize("loss", [0.05, 1])
def test_a_pin_is_whole_in_time_whatever_is_lost(pinning, loss):
    group = pinning(sites=2)
    group.net.deliveries = lossy(loss)
    group.pin("", by_s=120)
    group.net.run(120)
    assert group.states() == ["whole"] * 2


def test_outside_the_fill_hours_only_a_pin_that_must_leave_does(pinning):
    group = pinning(sites=2)
    group.net.scheduler.fills.is_open = lambda: False
    group.pin("0.avi", 0, by_s=300)
    group.pin("1.avi", 0)
    group.net.run(250)
    assert group.states() == ["waiting"] * 2
    group.net.run(49)
    assert group.states() == ["whole", "waiting"]
    group.net.scheduler.fills.is_open = lambda: True
    group.net.run(10)
    assert group.states() == ["whole"] * 2


def test_a_pin_that_will_be_late_is_known_at_once_and_stalls_no_viewer(pinning, caplog):
    group = pinning(sites=2, rate_bps=1e6)
    player = group.net.play(group.clients[1], "3.avi")
    group.pin("", 0, by_s=30)
    group.net.run(4)
    assert (group.states(), "will be late" in caplog.text) == (["will be late"], True)
    group.net.run()
    assert (player.playout.stalls, group.states()) == (0, ["late"])


def test_a_pin_takes_room_from_the_share_and_outlasts_all_that_is_watched(pinning, short_videos):
    size_bytes = 2 * (short_videos / "0.avi").stat().st_size
    group = pinning(sites=1, client={"cache_size_bytes": size_bytes})
    (client,) = group.clients
    group.pin("0.avi", by_s=30, until_s=1000)
    group.net.run(30)
    for number in 1, 2, 3, 1, 1, 1:
        group.net.play(client, f"{number}.avi", speed=8)
        group.net.run()
        assert (group.is_whole(0, "0.avi"), client.site.cache.disk_bytes <= size_bytes) == (True, True)
    group.net.run(1000)
    assert (group.states(), client.keeper.choice.pinned) == ([], [])


def test_a_full_disk_costs_what_is_not_pinned(pinning, monkeypatch):
    group = pinning(sites=1)
    (client,) = group.clients
    group.pin("0.avi", by_s=30)
    group.net.play(client, "1.avi", speed=8)
    group.net.run(40)
    assert [group.is_whole(0, path) for path in ("0.avi", "1.avi")] == [True, True]
    for _ in range(8):
        group.net.loop.call_soon(client.filler.on_full_disk)
        group.net.run(10)
    assert [group.is_whole(0, path) for path in ("0.avi", "1.avi")] == [True, False]


@pytest.fixture
def pin(capsys, tmp_path):
    def run(*arguments, status=0):
        capsys.readouterr()
        assert main(["pin", *arguments, f"--state-dir={tmp_path / 'state'}"]) == status
        return capsys.readouterr()

    return run


@pytest.mark.slow
async def test_four_sites_have_their_pins_in_time_for_a_quarter_of_the_bytes(live, tmp_path, pin):
    names = [f"{letter}.mkv" for letter in "abcd"]
    for name in names:
        random_file(tmp_path / "library" / name, SIZE)
    server = await live.server(tmp_path / "library", state_dir=tmp_path / "state", slots=4)
    proxies = [await live.client(server.url, at, name=name) for at, name in enumerate(names)]
    await eventually(
        lambda: all(name in (tmp_path / "state/pin-progress.json").read_text() for name in names)
    )
    before = server.counters.sent_bytes + server.counters.fill_bytes
    for name in names:
        pin("add", name, f"--site={name}", "--by=20s")
    await eventually(
        lambda: all(
            proxy.client.site.cache.has_whole(proxy.client.find(name))
            for proxy, name in zip(proxies, names, strict=True)
        ),
        20,
    )
    cost = (server.counters.sent_bytes + server.counters.fill_bytes - before) / (4 * SIZE)
    print(f"four pins cost {cost:.3f} of their bytes")
    assert 0.15 < cost <= 0.25


async def test_the_command_pins_a_folder_which_then_plays_with_no_server(live, tmp_path, pin):
    root = tmp_path / "library"
    cut(make_source(tmp_path / "source.mp4", 8, 0), root / "Week <1>/talk", "hls-audio")
    data = random_file(root / "Week <1>/film.mkv", SIZE)
    random_file(root / "other.mkv", SIZE)
    server = await live.server(root, state_dir=tmp_path / "state", fill_hours=parse_hours("0-24"))
    ferry, bus = await live.client(server.url, name="ferry"), await live.client(server.url, 1, name="bus")
    await eventually(lambda: len(server.handler.pins.progress.sites) == 2)
    await eventually((tmp_path / "state/pin-progress.json").exists)
    pin("add", "./Week <1>/", "--site=ferry", "--by=15s")
    assert "not begun" in pin("list").out
    await eventually(lambda: "whole" in pin("list").out, 15)
    (listed,) = json.loads(pin("list", "--json").out)["pins"]
    assert (listed["path"], [(row["site"], row["lacking_bytes"]) for row in listed["sites"]]) == (
        "Week <1>",
        [("ferry", 0)],
    )
    assert (await live.stats(server))["pins"][0]["state"] == "whole"
    assert not bus.client.site.cache.has_whole(bus.client.find("Week <1>/film.mkv"))
    for service in server, ferry:
        await live.stop(service)
    ferry = await live.client(server.url, ready=False)
    assert await live.get(ferry, "Week <1>/film.mkv") == data
    for file in (root / "Week <1>/talk").iterdir():
        assert await live.get(ferry, str(file.relative_to(root))) == file.read_bytes()
    pin("remove", "Week <1>")
    assert "nothing is pinned" in pin("list").err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["add", "nothing.mkv"], "no title or folder 'nothing.mkv'; give its path"),
        (["add", "a.mk"], "did you mean 'a.mkv'?"),
        (["add", "a.mkv", "--site=ferry", "--site=fery"], "no site 'fery'; its sites are ferry"),
        (["add", "a.mkv", "--by=2001-01-01"], "--by 2001-01-01 00:00:00 is in the past"),
        (["add", "a.mkv", "--until=2001-01-01T10:00Z"], "is in the past"),
        (["add", "a.mkv", "--by=2d", "--until=1d"], "--until must be later"),
        (["add", "a.mkv", "--by=soon"], "soon is not a time"),
        (["add", "a.mkv", "--by=25:00"], "25:00 is not a time"),
        (["add", "b.mkv"], "the site 'ferry' has room for 3.9 MB of pins, and its pins would take 6.0 MB"),
        (["remove", "b.mkv"], "'b.mkv' is not pinned"),
        (["remove", "a.mkv", "--site=ferry"], "pinned for all sites"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_bad_input_gets_one_line_and_changes_nothing(live, tmp_path, pin, arguments, cause):
    for name in "a.mkv", "b.mkv":
        random_file(tmp_path / "library" / name, SIZE)
    server = await live.server(tmp_path / "library", ANY_PORT, state_dir=tmp_path / "state", fraction=0)
    await live.client(server.url, name="ferry", cache_size_bytes=4_000_000, fraction=0)
    await eventually(lambda: any(site.limit_bytes for site in server.handler.pins.progress.sites.values()))
    await live.stop(server)
    pin("add", "a.mkv", "--by=6:00")
    before = (tmp_path / "state/pins.json").read_bytes()
    (line,) = pin(*arguments, status=1 + ("not a time" in cause)).err.splitlines()
    assert (cause in line, (tmp_path / "state/pins.json").read_bytes()) == (True, before), line


def test_before_any_server_has_run_there_is_nothing_to_pin(pin, tmp_path):
    assert "no server has used" in pin("add", "a.mkv", status=1).err
    assert not (tmp_path / "state/pins.json").exists()
