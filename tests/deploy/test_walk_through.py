"""docs/deploying.md, word for word, under real systemd and nginx."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest
from machines import Machine
from manual import blocks

from support import needs
from support.media import noise_library
from support.processes import wait_until
from xorcast.server.library.scan._readers import _WORTH_A_PROCESS_BYTES

SITES = "ferry", "clinic", "school"
CLIENT_STATS = "curl -fs http://127.0.0.1:8701/stats"
AS_OPERATOR = "curl -fsS --cacert /etc/xorcast/cert.pem -u :$(cat /etc/xorcast/token)"


@pytest.fixture
def library(tmp_path):
    return noise_library(tmp_path / "library", 3, 60)


@pytest.fixture
def upload(lan, processes, library, tmp_path):
    """Starts a bucket that holds the library. Gives a function that adds a file to it."""
    minio, host = needs.tool("servers/bin/minio"), lan.host()
    host.ip("address add 192.0.2.9/24 dev lan0")
    settings = {"MINIO_ROOT_USER": "YOUR-KEY-ID", "MINIO_ROOT_PASSWORD": "YOUR-SECRET-KEY"}
    settings |= {"MINIO_UPDATE": "off", "MINIO_BROWSER": "off", "MINIO_CI_CD": "on", "HOME": str(tmp_path)}
    processes.spawn([*host.prefix, minio, "server", "--quiet", tmp_path / "minio"], env=settings)
    curl = "curl", "-fsS", "--noproxy", "*", "--retry", "30", "--retry-all-errors", "--retry-delay", "1"
    signed = "--aws-sigv4", "aws:amz:us-east-1:s3", "-u", "YOUR-KEY-ID:YOUR-SECRET-KEY"
    put = *curl, *signed, "-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD", "-X", "PUT"
    host.run(*put, "http://192.0.2.9:9000/films")

    def add(file):
        host.run(*put, "-T", file, f"http://192.0.2.9:9000/films/library/{file.name}")

    for file in library.iterdir():
        add(file)
    return add


@pytest.fixture
def machines(lan, tmp_path):
    with ExitStack() as stack:
        made = [
            stack.enter_context(closing(Machine(lan.host(), f"192.0.2.{number}", tmp_path / str(number))))
            for number in range(1, 5)
        ]
        for machine in made:
            machine.await_boot()
        yield made


def on_each(machines, script):
    with ThreadPoolExecutor(len(machines)) as pool:
        return list(pool.map(lambda machine: machine.sh(script), machines))


def watch_one_each(sites, urls, library):
    with ThreadPoolExecutor(len(sites)) as pool:
        played = pool.map(lambda site, url: site.output(f"curl -fsS {url}?speed=8"), sites, urls)
        for url, body in zip(urls, played, strict=True):
            assert body == (library / url.rpartition("/")[2]).read_bytes()
    assert [site.json(CLIENT_STATS)["mode"] for site in sites] == ["shared"] * len(sites)


def restarts(machine, role):
    return int(machine.sh(f"systemctl show --value --property=NRestarts xorcast-{role}"))


@pytest.mark.slow
def test_the_manual_leads_from_a_bucket_and_a_drive_to_three_sites(machines, upload, library):
    server, *sites = machines
    ferry, clinic, school = sites
    _, set_up = blocks("Install")
    on_each(machines, set_up)
    assert server.run("systemd-analyze verify /etc/systemd/system/*.service").stderr == b""
    server.sh(*blocks("Start the server"))
    listed = server.sh(*blocks("Give each site a key"))
    assert [line.split()[0] for line in listed.splitlines()] == sorted(SITES)
    for name, site in zip(SITES, sites, strict=True):
        shutil.move(server.root / "root" / name, site.root / "root/keys")
        shutil.copytree(library, site.root / "media/drive")
        site.sh("chmod -R a+rX /media/drive")
    for block in blocks("Start the sites"):
        on_each(sites, block)

    urls = [playlist.split()[2::2] for playlist in on_each(sites, *blocks("Watch"))]
    watch_one_each(sites, [urls[at][at] for at in range(3)], library)
    stats = server.json(f"{AS_OPERATOR} https://192.0.2.1:8700/stats")
    assert stats["fill_bytes"] < 0.01 * sum(file.stat().st_size for file in library.iterdir())
    assert stats["gain"] > 1.2

    # Secrets are private and never logged, and the sandbox is in force.
    for path in "/etc/xorcast/token", "/etc/xorcast/key.pem", "/etc/xorcast/server.env", "/var/lib/xorcast/":
        assert server.sh(f"stat --format=%a {path}") in ("600\n", "700\n")
    assert "Serving" in server.sh("journalctl -u xorcast-server")
    assert "YOUR-SECRET-KEY" not in server.journal()
    status = server.sh("cat /proc/$(systemctl show --value --property=MainPID xorcast-server)/status")
    assert {"Seccomp:\t2", "NoNewPrivs:\t1", "CapBnd:\t0000000000000000"} <= set(status.splitlines())

    server.sh(*blocks("Keep it running"))
    wait_until(lambda: "refuses this token" in school.journal())
    school.sh("systemctl stop xorcast-client")

    # The drives go, and nginx comes. Every service restarts in these steps.
    on_each(sites, "rm -r /media/drive")
    at_server, at_sites = blocks("The server")
    server.sh(at_server)
    on_each([ferry, clinic], at_sites)
    ferry.sh(*blocks("A client"))
    for site in ferry, clinic:
        wait_until(lambda site=site: site.json(CLIENT_STATS)["connected"])
    as_viewer = "--cacert /etc/xorcast/tv-cert.pem --resolve tv.example:443:192.0.2.2"
    url = ferry.sh(f"curl -fsS {as_viewer} https://tv.example/tv/playlist.m3u").split()[-1]
    assert url == "https://tv.example/tv/videos/2.avi"
    watch_one_each([ferry, clinic], [f"{as_viewer} {url}", urls[1][0]], library)
    assert server.json(f"{AS_OPERATOR} https://192.0.2.1/origin/stats")["gain"] > 1.1
    assert [restarts(server, "server"), restarts(ferry, "client"), restarts(clinic, "client")] == [0, 0, 0]

    # A client that hangs is started again. Only the waits are shortened.
    clinic.sh(
        "cd /etc/systemd/system; mkdir xorcast-client.service.d; cd xorcast-client.service.d\n"
        "printf '[Service]\\nWatchdogSec=3\\nRestartSec=0\\n' > soon.conf\n"
        "systemctl daemon-reload; systemctl restart xorcast-client\n"
        "systemctl kill --signal=STOP xorcast-client"
    )
    wait_until(lambda: restarts(clinic, "client") and clinic.run(CLIENT_STATS).returncode == 0)
    assert "Watchdog timeout" in clinic.journal()
    assert "most recent call first" in clinic.journal()

    # Another folder to write to. `systemctl edit` insists on a terminal.
    server.sh(
        "install -d -o xorcast /srv/logs\n"
        "echo XORCAST_REQUEST_LOG=/srv/logs/requests.csv >> /etc/xorcast/server.env\n"
        "printf '[Service]\\nReadWritePaths=/srv/logs\\n' > /root/edited\n"
        "SYSTEMD_EDITOR='cp /root/edited' script -qec 'systemctl edit xorcast-server' /dev/null\n"
        "systemctl restart xorcast-server"
    )
    assert server.sh("stat --format=%U /srv/logs/requests.csv") == "xorcast\n"

    # The server comes up as at a boot, and the process that reads a large file runs in the sandbox too.
    on_each([ferry, clinic], "systemctl stop xorcast-client")
    with (library / "large.ts").open("wb") as file:
        file.truncate(_WORTH_A_PROCESS_BYTES)
    upload(library / "large.ts")
    server.sh("systemctl stop xorcast-server; systemctl start multi-user.target")
    assert server.sh("systemctl is-active xorcast-server") == "active\n"
    wait_until(lambda: server.json(f"{AS_OPERATOR} https://192.0.2.1/origin/stats")["videos"] == 4)
