"""docker-compose.yml on the real engine."""

import asyncio
import json
import os
import re
import subprocess
import time
import urllib.error
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import pytest

from support import docker
from support.media import noise_library
from support.players import DEMO_VIDEOS
from support.processes import CHECKOUT, fetch, stats, wait_until
from xorcast.lab.players._browser import browser
from xorcast.shared.runtime._addresses import is_multicast, parse_udp_link

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    command, image = docker.compose_command(), f"xorcast-test-{os.getpid()}"
    docker.make_base_image(f"{image}-base", tmp_path_factory.mktemp("base"))
    yield lambda **settings: closing(docker.Project(command, image, **settings))
    subprocess.run(["docker", "image", "rm", image, f"{image}-base"], capture_output=True)


def is_ready(url):
    with suppress(OSError):
        return stats(url)["ready"]


async def see_moving_pictures(url, count):
    played = "({ played }) => played?.length ? played.end(0) - played.start(0) : 0"
    positions = f"{DEMO_VIDEOS}.map({played})"
    async with browser() as open_page, asyncio.timeout(60):
        page = await open_page(url)
        while [played_s > 1 for played_s in await page.evaluate(positions)] != [True] * count:  # noqa: ASYNC110
            await asyncio.sleep(0.2)


def check_the_first_log(compose, urls):
    """What a newcomer reads, once the gain has been reported a few times."""
    log = compose.log()
    *_, report, page, players, dashboard = log
    assert page.endswith(compose.page_url)
    assert re.search(r"gain 2\.\d+ now.* 0 stalls", report)
    assert re.findall(r"http://\S+", players) == urls
    assert not [line for line in log if re.search(r"xorcast:|0\.0\.0\.0|cannot|again|Error|WARNING", line)]
    assert any(re.match(r"\S+ INFO the site 'Site 1' joined", line) for line in log)
    assert sorted(line.split()[-1] for line in compose.log("client") if "Browsers" in line) == urls
    link = dashboard.removeprefix("Dashboard: ")
    assert link.startswith(compose.url(0))
    assert b"<title>xorcast" in fetch(link)
    assert len(stats(link.rstrip("/"))["clients"]) == len(urls)


def test_the_default_project_shows_a_gain_and_survives_restarts(project):
    with project() as compose:
        compose("up", "--detach")
        urls, (server,) = [compose.url(number) for number in range(1, 5)], compose.containers("server")
        wait_until(lambda: all(map(is_ready, urls)), 300)
        token = compose("exec", "-T", "server", "cat", "/data/secret/token").strip()
        with pytest.raises(urllib.error.HTTPError, match="401"):
            stats(compose.url(0))

        # Read from outside, since `docker exec` may take seconds.
        counter = Path(
            f"/proc/{docker.inspect(server)[0]['State']['Pid']}/root/sys/class/net/eth0/statistics/tx_bytes"
        )

        def measure():
            """Just after the page's next look at the link."""
            seen = len(page_points())
            shown = wait_until(lambda: page_points()[seen:])[-1]["measured_bytes"]
            sent = int(counter.read_text())
            return sum(stats(url)["needed_bytes"] for url in urls), sent, shown

        def page_points():
            return json.loads(fetch(f"{compose.page_url}state"))["points"]

        wait_until(lambda: all(stats(url)["needed_bytes"] for url in urls))
        before = measure()
        asyncio.run(see_moving_pictures(compose.page_url, 4))
        wait_until(lambda: len(page_points()) > 40)
        needed, sent, shown = (later - earlier for earlier, later in zip(before, measure(), strict=True))
        print(f"gain {needed / sent:.3f} by the kernel; the page shows {shown / sent:.3f} of it")
        assert (needed / sent >= 2, shown) == (True, pytest.approx(sent, rel=0.03))
        counters = stats(compose.url(0), token)
        assert [client["mode"] for client in counters["clients"]] == ["shared"] * 4
        assert is_multicast(parse_udp_link(counters["link"]).host)
        check_the_first_log(compose, urls)

        clips = [docker.read_in(server, f"/data/clips/clip{at}.mp4") for at in range(4)]
        assert min(map(len, clips)) > 50_000_000
        clips, start = [clip[:4_000_000] for clip in clips], {"Range": "bytes=0-3999999"}
        names = [stats(url)["name"] for url in urls]
        with ThreadPoolExecutor(4) as pool:
            bodies = [
                pool.submit(fetch, f"{url}/videos/clip{at}.mp4?speed=5", **start)
                for at, url in enumerate(urls[1:] + urls[:1])
            ]
            time.sleep(3)
            docker.run("docker", "stop", server)
            docker.run("docker", "start", server)
            assert [body.result() for body in bodies] == clips
        assert stats(compose.url(0), token)["hashed_bytes"] == 0

        client = compose.containers("client")[0]
        docker.run("docker", "stop", client)
        assert sum(bool(is_ready(url)) for url in urls) == 3
        docker.run("docker", "start", client)
        wait_until(lambda: all(map(is_ready, urls)))
        assert [stats(url)["name"] for url in urls] == names
        assert all(fetch(f"{url}/videos/clip0.mp4?speed=max", **start) == clips[0] for url in urls)
        assert stats(compose.url(0), token)["fill_bytes"] == 0

        checked = compose.containers("server", "client")
        wait_until(
            lambda: all(it["State"]["Health"]["Status"] == "healthy" for it in docker.inspect(*checked))
        )
        containers = docker.inspect(*compose.containers())
        bindings = [
            it
            for container in containers
            for port in container["HostConfig"]["PortBindings"].values()
            for it in port
        ]
        assert {binding["HostIp"] for binding in bindings} == {"127.0.0.1"}
        assert {container["Config"]["User"] for container in containers} == {"10001:10001"}
        (network,) = docker.inspect(server)[0]["NetworkSettings"]["Networks"]
        assert docker.inspect(network)[0]["Internal"]
        compose("stop")
        assert [it["State"]["ExitCode"] for it in docker.inspect(*compose.containers())] == [0] * 7
        log = compose("logs", "--no-color")
        assert "Traceback" not in log, log


def test_clients_library_viewers_and_token_are_variables(project, tmp_path):
    library = noise_library(tmp_path / "my videos", 1, 20)
    with project(CLIENTS=2, VIDEOS=library, VIEWERS=0, TOKEN="a token of the test's own") as compose:
        compose("up", "--detach")
        wait_until(lambda: "Dashboard: " in compose("logs", "viewers"), 300)
        assert stats(compose.log("viewers")[-1].split()[-1].rstrip("/"))["slots"] == 2
        assert (len(compose.containers("client")), stats(compose.url(1))["served_bytes"]) == (2, 0)
        assert fetch(f"{compose.url(2)}/videos/0.avi?speed=max") == (library / "0.avi").read_bytes()
        assert stats(compose.url(0), "a token of the test's own")["slots"] == 2
        with pytest.raises(urllib.error.HTTPError, match="502"):
            stats(compose.url(3))


def test_a_mistyped_folder_gets_one_line_and_is_not_made(project, tmp_path):
    with project(VIDEOS=tmp_path / "vidoes") as compose:
        done = compose.attempt("--progress", "quiet", "up", "--detach")
        assert done.returncode != 0
        assert [line for line in done.stderr.splitlines() if "vidoes" in line or "rror" in line] == [
            done.stderr.splitlines()[-1]
        ]
        assert f"does not exist: {tmp_path / 'vidoes'}" in done.stderr
        assert compose("ps", "--quiet") == ""
    assert not (tmp_path / "vidoes").exists()


def test_an_empty_folder_gets_one_line_and_is_served_once_it_has_videos(project, tmp_path):
    (library := tmp_path / "videos").mkdir()
    with project(CLIENTS=1, VIDEOS=library, VIEWERS=0) as compose:
        compose("up", "--detach")
        wait_until(lambda: compose.log("server"))
        time.sleep(6)  # It has tried again by now.
        (complaint,) = [line for line in compose.log() if "xorcast:" in line]
        assert complaint.startswith(f"xorcast: XORCAST_VIDEOS: the library {library} is empty")
        noise_library(library, 1, 20)
        wait_until(lambda: is_ready(compose.url(1)), 120)
        assert {it["RestartCount"] for it in docker.inspect(*compose.containers())} == {0}


def test_no_registry_is_asked_for_the_image():
    command = [*docker.compose_command(), "--profile", "groups", "config", "--format", "json"]
    services = json.loads(docker.run(*command, cwd=CHECKOUT))["services"]
    assert {name: it.get("pull_policy") for name, it in services.items()} == {
        name: "build" if "build" in it else "never" for name, it in services.items()
    }


def test_the_engine_runs_and_restarts_coding_groups(project, processes, tmp_path):
    library, token = noise_library(tmp_path / "videos", 1, 20), "a token of the test's own"
    ports = docker.free_ports(2)
    urls = [f"http://127.0.0.1:{port}" for port in ports]

    def link_of(url):
        with suppress(OSError):
            return stats(url, token)["link"]

    with project(VIDEOS=library, TOKEN=token, GROUP_LISTEN=f"127.0.0.1:{ports[0]}") as compose:
        compose("--profile", "groups", "up", "--detach", "group")
        wait_until(lambda: all(map(link_of, urls)), 120)
        assert len(set(map(link_of, urls))) == len(compose.containers()) == 2
        add = "exec -T group xorcast site add ferry --state-dir /data/state/groups/2"
        clients = [
            processes.service("client", url, "--listen=127.0.0.1:0", env={"XORCAST_TOKEN": secret})
            for url, secret in zip(urls, [token, compose(*add.split()).strip()], strict=True)
        ]
        wait_until(lambda: all(is_ready(client.url) for client in clients))
        stopped = compose.containers("group")[0]
        docker.run("docker", "exec", stopped, "python3", "-c", "import os; os.kill(1, 15)")
        wait_until(lambda: sorted(stats(client.url)["connections"] for client in clients) == [1, 2])
        for client in clients:
            assert fetch(f"{client.url}/videos/0.avi?speed=max") == (library / "0.avi").read_bytes()
            assert stats(client.url)["mode"] == "shared"
        wait_until(lambda: docker.inspect(stopped)[0]["State"]["Health"]["Status"] == "healthy")
        assert docker.inspect(stopped)[0]["RestartCount"] == 1
