"""The guide to deploying and the runbook, word for word, under real systemd, nginx and keepalived."""

import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest
from machines import Machine
from manual import blocks, runbook

from support import needs
from support.media import noise_library
from support.namespaces import watch_one_each as watch_one_each_of
from support.processes import wait_until
from xorcast.server.library.scan._readers import _WORTH_A_PROCESS_BYTES

SITES = "ferry", "clinic", "school"
CLIENT_STATS = "curl -fs http://127.0.0.1:8701/stats"
AS_OPERATOR = "curl -fsS --cacert /etc/xorcast/cert.pem -u :$(cat /etc/xorcast/token)"


@pytest.fixture
def library(tmp_path):
    return noise_library(tmp_path / "library", 4, 60)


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
def boot(lan, tmp_path):
    """Gives machines with these last bytes of their addresses, on which xorcast is installed."""
    with ExitStack() as stack:

        def start(*numbers):
            made = [Machine(lan.host(), f"192.0.2.{number}", tmp_path / str(number)) for number in numbers]
            for machine in made:
                stack.enter_context(closing(machine)).await_boot()
            on_each(made, blocks("Install")[1])
            return made

        yield start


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
def test_the_manual_leads_from_a_bucket_and_a_drive_to_three_sites(boot, upload, library):
    server, *sites = boot(1, 2, 3, 4)
    ferry, clinic, school = sites
    assert server.run("systemd-analyze verify /etc/systemd/system/*.service").stderr == b""
    server.sh("".join(blocks("Start the server")))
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

    # The runbook's routine.
    server.sh(*runbook("Change a setting"))
    wait_until(lambda: "changed: link-rate, channel" in server.journal())
    stats = server.json(f"{AS_OPERATOR} https://192.0.2.1:8700/stats")
    assert (stats["rate_limit_bps"], stats["channels"][0]["name"]) == (20e6, "news")
    server.sh(*runbook("Lower the rate by day"))
    rates_bps = {10e6 if 7 <= int(server.sh(f"date --date={it}min +%-H")) < 19 else 50e6 for it in (-1, 1)}
    wait_until(
        lambda: server.json(f"{AS_OPERATOR} https://192.0.2.1:8700/stats")["rate_limit_bps"] in rates_bps
    )
    all_lines, warnings = map(server.sh, runbook("Read the log")[0].splitlines())
    assert "]: INFO the site 'ferry' joined from 192.0.2.2" in all_lines
    assert ("INFO" in warnings, "the channel 'news'" in warnings) == (False, True)
    server.sh("sed -i /^channel/d /etc/xorcast/server.toml\n" + runbook("Add a site")[0])
    on_each([server, ferry], *runbook("Upgrade"))
    ferry.sh(*runbook("What a site's machine needs"))
    for site in sites:
        wait_until(lambda site=site: site.run("curl -fs http://127.0.0.1:8701/readyz").returncode == 0)
    assert server.json(f"{AS_OPERATOR} https://192.0.2.1:8700/stats")["fill_bytes"] == 0

    server.sh(*runbook("Remove a site"))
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
    assert url == "https://tv.example/tv/videos/3.avi"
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
    wait_until(lambda: server.json(f"{AS_OPERATOR} https://192.0.2.1/origin/stats")["videos"] == 5)


@pytest.mark.slow
def test_a_standby_takes_over_while_four_sites_play(boot, lan, upload, library, processes, tmp_path):
    first, second = boot(11, 12)
    first.sh("".join(blocks("Start the server")).replace("slots = 3", "slots = 4"))
    first.sh(*blocks("Give each site a key"))
    wait_until(lambda: "the library has 4 file(s)" in first.journal())
    first.sh(*runbook("Back up"))
    for name in "xorcast-backup.zip", "xorcast-etc.tar.gz":
        shutil.copy(first.root / "root" / name, second.root / "root")
    assert "Keys: clinic, ferry, school" in second.sh(*runbook("Restore"))
    set_up, follow, move_by_hand = runbook("Fail over")
    first.sh(set_up)
    wait_until(lambda: "192.0.2.1/" in first.sh("ip -brief address"))
    second.sh(set_up)

    first.sh("mkdir ~/lodge; xorcast-site add lodge > ~/lodge/site.key")
    sites = [lan.host() for _ in range(4)]
    for at, (name, site) in enumerate(zip([*SITES, "lodge"], sites, strict=True)):
        site.ip(f"address add 192.0.2.{20 + at}/24 dev lan0")
        secrets = (
            f"--token-file={first.root}/root/{name}/site.key",
            f"--tls-ca={first.root}/etc/xorcast/cert.pem",
        )
        arguments = "client", "https://192.0.2.1:8700", *secrets, f"--cache-dir={tmp_path}/{name}"
        site.url = processes.service(*arguments, "--lookahead=10", prefix=site.prefix).url
    for site in sites:
        wait_until(lambda site=site: site.stats()["ready"])
    # In place of SSH.
    remote, _, local = follow.removeprefix("ssh 192.0.2.1 ").partition(" | ")
    (second.root / "root/piped").write_bytes(first.output(remote))
    assert "lodge" in second.sh(f"cat ~/piped | {local}")
    assert first.sh(f"{remote} | {local}") == ""

    def figures(server):
        return server.json(f"{AS_OPERATOR} -k https://127.0.0.1:8700/stats")

    def kill(server, other, script):
        wait_until(lambda: (figures(server)["gain_now"] or 0) > 1.8, 30)
        server.sh(script)
        wait_until(lambda: figures(other)["connected_clients"] == 4, 15)

    filled_bytes = [site.stats()["fill_bytes"] for site in sites]
    with ThreadPoolExecutor() as pool:
        watching = pool.submit(watch_one_each_of, sites, library)
        kill(first, second, "systemctl kill --signal=KILL xorcast-server")
        wait_until(lambda: first.run(f"{AS_OPERATOR} -k https://127.0.0.1:8700/readyz").returncode == 0)
        # A machine that dies sends no reset, and says no farewell.
        kill(second, first, "ip link set eth0 down")
        wait_until(lambda: (figures(first)["gain_now"] or 0) > 1.8, 30)
        assert [is_whole for is_whole, _ in watching.result()] == [True] * 4
    print("stalls", watching.result(), [site.stats()["stalled_ms"] for site in sites])
    assert max(site.stats()["stalled_ms"] for site in sites) < 5000
    assert [site.stats()["fill_bytes"] for site in sites] == filled_bytes
    assert [(figures(it)["fill_bytes"], figures(it)["hashed_bytes"]) for it in (first, second)] == [
        (0, 0)
    ] * 2

    second.sh("ip link set eth0 up")
    time.sleep(3)  # It must not take the address back.
    assert "192.0.2.1/" not in second.sh("ip -brief address")
    first.sh(move_by_hand)
    wait_until(
        lambda: figures(second)["connected_clients"] == 4 and "192.0.2.1/" in second.sh("ip -brief address")
    )
