"""Servers and clients of the older releases, beside today's."""

import shutil
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.media import random_file
from support.processes import XORCAST, fetch, stats, wait_until, xorcast
from support.release import RELEASES, unpack_release
from xorcast.lab.media._clips import make_noise

pytestmark = pytest.mark.slow

ANY_PORT = "--listen=127.0.0.1:0"


@pytest.mark.parametrize("options", [[], ["--symbol-size=62000"]], ids=["small symbols", "large symbols"])
def test_clients_of_every_release_gain_together(processes, tmp_path, eight_videos, options):
    server = processes.service("server", eight_videos, ANY_PORT, "--slots=3", "--fill-rate=200M", *options)
    clients = [
        processes.service("client", server.url, ANY_PORT, f"--cache-dir={tmp_path}/{at}", env=env)
        for at, env in enumerate([None, *(unpack_release(tmp_path / commit, commit) for commit in RELEASES)])
    ]
    wait_until(lambda: all(stats(client.url)["ready"] for client in clients))

    def fetch_one_each(first, speed):
        names = [f"{first + at}.avi" for at in range(3)]
        urls = [f"{it.url}/videos/{name}?speed={speed}" for it, name in zip(clients, names, strict=True)]
        with ThreadPoolExecutor(3) as pool:
            assert list(pool.map(fetch, urls)) == [(eight_videos / name).read_bytes() for name in names]

    fetch_one_each(0, 10)
    assert stats(server.url)["gain"] > 1.5
    fetch_one_each(3, "max")
    assert [stats(client.url)["repeated_requests"] for client in clients] == [0, 0, 0]


@pytest.mark.parametrize("commit", RELEASES)
def test_a_new_client_says_to_upgrade_an_older_server_first(processes, tmp_path, videos, commit):
    server = processes.service("server", videos, ANY_PORT, env=unpack_release(tmp_path / commit, commit))
    client = processes.spawn([*XORCAST, "client", server.url, ANY_PORT], stderr=subprocess.PIPE)
    (line,) = client.communicate(timeout=60)[1].splitlines()
    assert (client.returncode, "upgrade the server first" in line) == (1, True)


@pytest.mark.parametrize("commit", RELEASES)
def test_an_upgrade_keeps_the_symbol_size_and_so_does_a_server_that_lost_its_state(
    processes, tmp_path, commit
):
    """A new server would choose larger symbols for this title, and so refill the cache."""
    make_noise(tmp_path / "library/a.avi", 50, 0, 5e6)
    older = unpack_release(tmp_path / commit, commit)
    for server_env, loses_state in (older, False), (None, True), (None, False):
        options = ANY_PORT, f"--state-dir={tmp_path}/state", "--fill-rate=400M"
        server = processes.service("server", tmp_path / "library", *options, env=server_env)
        client = processes.service("client", server.url, ANY_PORT, f"--cache-dir={tmp_path}/cache", env=older)
        wait_until(lambda client=client: stats(client.url)["ready"])
        assert (stats(client.url)["fill_bytes"] > 0) == (server_env is older)
        for process in client, server:
            process.terminate()
            process.wait()
        if loses_state:
            shutil.rmtree(tmp_path / "state")


@pytest.mark.parametrize("commit", RELEASES)
def test_an_older_cache_and_state_open_whole(processes, tmp_path, videos, commit):
    figures, held_bytes = [], []
    for env in unpack_release(tmp_path / "release", commit), None:
        options = "--listen=127.0.0.1:0", "--slots=2", f"--state-dir={tmp_path}/state"
        server = processes.service("server", videos, *options, f"--request-log={tmp_path}/log.csv", env=env)
        options = "--listen=127.0.0.1:0", f"--cache-dir={tmp_path}/cache"
        client = processes.service("client", server.url, *options, env=env)
        wait_until(lambda client=client: stats(client.url)["ready"])
        held_bytes.append(stats(client.url)["cache_bytes"])
        assert fetch(f"{client.url}/videos/0.avi?speed=max") == (videos / "0.avi").read_bytes()
        wait_until(lambda server=server: stats(server.url)["needed_bytes"])
        figures.append(stats(client.url) | {"hashed_bytes": stats(server.url)["hashed_bytes"]})
        for process in client, server:
            process.terminate()
            process.wait()
    before, after = figures
    assert (after["hashed_bytes"], after["fill_bytes"], after["damaged_files"]) == (0, 0, 0)
    assert (after["name"], after["slot"]) == (before["name"], before["slot"])
    # Older clients count the last symbol of each video as whole.
    assert 0 <= held_bytes[0] - held_bytes[1] < 4 * 10_000
    assert (tmp_path / "log.csv").read_text().count("/0.avi") == 2


def test_an_older_client_outlasts_a_mount_that_blinks_and_a_site_that_is_removed(processes, tmp_path):
    data = {name: random_file(tmp_path / "library" / name, 500_000) for name in ("a.mkv", "nas/b.mkv")}
    state = f"--state-dir={tmp_path}/state"
    assert xorcast("site", "add", "ferry", state).returncode == 0
    server = processes.service("server", tmp_path / "library", "--listen=127.0.0.1:0", state)
    options = "--listen=127.0.0.1:0", f"--cache-dir={tmp_path}/cache"
    client = processes.service("client", server.url, *options, env=unpack_release(tmp_path / "release"))
    filled_bytes = wait_until(lambda: (it := stats(client.url))["ready"] and it["fill_bytes"])
    (tmp_path / "library/nas").rename(tmp_path / "away")
    wait_until(lambda: b"b.mkv" not in fetch(f"{client.url}/playlist.m3u"))
    assert fetch(f"{client.url}/playlist.m3u").count(b"http") == 1
    time.sleep(1)
    assert xorcast("site", "remove", "ferry", state).returncode == 0
    wait_until(lambda: stats(client.url)["connections"] == 2)
    (tmp_path / "away").rename(tmp_path / "library/nas")
    wait_until(lambda: b"b.mkv" in fetch(f"{client.url}/playlist.m3u") and stats(client.url)["ready"])
    assert fetch(f"{client.url}/videos/nas/b.mkv?speed=max") == data["nas/b.mkv"]
    assert (stats(client.url)["fill_bytes"], stats(server.url)["unicast_bytes"]) == (filled_bytes, 0)
