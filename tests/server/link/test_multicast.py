"""Real IP multicast and broadcast between network namespaces, judged by the kernel's counters."""

import json
import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.namespaces import GROUP, LINK_PORT, TOKEN, watch_one_each
from support.processes import XORCAST, wait_until

pytestmark = pytest.mark.slow

UDP_HEADERS = 14 + 20 + 8
TCP_HEADERS = 14 + 20 + 32
ON_GROUP = f"--link={GROUP}"


def test_four_whole_viewings_gain_by_the_kernels_count(lan, videos):
    origin, sites = lan.start(videos, 4, ON_GROUP, "--merge=first-fit", "--opening=0")
    stats_before, (bytes_before, packets_before) = origin.stats(), origin.transmitted()
    assert watch_one_each(sites, videos) == [(True, 0)] * 4
    needed_bytes = sum(site.stats()["needed_bytes"] for site in sites)
    wait_until(lambda: origin.stats()["needed_bytes"] == needed_bytes)
    stats, (bytes_after, packets_after) = origin.stats(), origin.transmitted()

    kernel_bytes, datagrams = bytes_after - bytes_before, stats["datagrams"] - stats_before["datagrams"]
    segments = packets_after - packets_before - datagrams
    counted = (
        stats["sent_bytes"] - stats_before["sent_bytes"] + datagrams * UDP_HEADERS + segments * TCP_HEADERS
    )
    print(f"gain {needed_bytes / kernel_bytes:.3f} by the kernel, {stats['gain']:.3f} by /stats")
    print(f"kernel {kernel_bytes} bytes, /stats with headers {counted}")
    assert needed_bytes == pytest.approx(sum(file.stat().st_size for file in videos.iterdir()) / 2, rel=0.05)
    assert needed_bytes / kernel_bytes >= 1.65
    assert counted == pytest.approx(kernel_bytes, rel=0.001)


def test_eight_caches_fill_in_one_pass_by_the_kernels_count(lan, videos):
    origin, sites = lan.start(videos, 8, ON_GROUP, "--slots=8")
    library_bytes = sum(file.stat().st_size for file in videos.iterdir())
    print(f"filling took {origin.transmitted()[0] / library_bytes:.3f} times the library")
    assert [site.stats()["cache_bytes"] / library_bytes for site in sites] == pytest.approx(
        [0.5] * 8, abs=0.02
    )
    assert origin.transmitted()[0] <= 1.15 * library_bytes


def lose(sites, percent):
    """By a seeded hash of each datagram's header and IP id, so that a repair has a new chance."""
    for seed, site in enumerate(sites, 1):
        site.drop_udp(f"jhash @th,136,32 . ip id mod 100 seed {seed} < {percent}")


def test_gain_under_real_loss(lan, videos):
    origin = lan.serve(lan.host(), videos, ON_GROUP, "--slots=4", "--opening=8")
    sites, gains = [lan.host() for _ in range(4)], {}
    for percent in 0, 1, 5, 30:
        lose(lan.join(sites, origin.url), percent)
        data_before = origin.stats()["data_bytes"]
        lost_before, sent_before = [site.stats()["lost_datagrams"] for site in sites], origin.transmitted()[0]
        results, stats = watch_one_each(sites, videos, speed=2), [site.stats() for site in sites]
        gains[percent] = sum(it["needed_bytes"] for it in stats) / (origin.transmitted()[0] - sent_before)
        assert all(is_exact and (percent == 30 or not stalls) for is_exact, stalls in results)
        lost = [it["lost_datagrams"] - before for it, before in zip(stats, lost_before, strict=True)]
        sent = (origin.stats()["data_bytes"] - data_before) / 1472
        assert lost == pytest.approx([sent * percent / 100] * 4, rel=0.7)
        for site in sites:
            site.drop_nothing()
            site.process.terminate()
            site.process.wait()
    print("gain by the kernel, by percent lost:", gains)
    assert gains[1] >= 0.93 * gains[0]
    assert gains[5] >= 0.80 * gains[0]


def test_the_sender_finds_the_rate_of_a_real_bottleneck(lan, videos):
    origin, (site,) = lan.start(videos, 1, ON_GROUP, "--fraction=0")
    origin.run(
        *[
            "tc",
            "qdisc",
            "add",
            "dev",
            "lan0",
            "root",
            "tbf",
            "rate",
            "6mbit",
            "burst",
            "16k",
            "latency",
            "30ms",
        ]
    )
    assert site.fetch(f"{site.url}/videos/0.avi?speed=max") == (videos / "0.avi").read_bytes()
    stats = origin.stats()
    print("bottleneck:", {key: stats[key] for key in ("data_bytes", "repair_bytes", "unicast_bytes")})
    assert (stats["slowdowns"] > 0, site.stats()["deaf_spells"]) == (True, 0)
    assert 3e6 < stats["rate_limit_bps"] < 9e6


@pytest.mark.parametrize("link", [[], ["--link=udp://10.77.0.255:8800"]], ids=["default", "broadcast"])
def test_datagrams_fit_the_smallest_mtu_unfragmented(lan, short_videos, link):
    origin = lan.serve(lan.host(1200), short_videos, *link)
    sites = lan.join([lan.host(1200), lan.host(700)], origin.url)
    assert sites[1].fetch(f"{sites[1].url}/videos/0.avi?speed=max") == (short_videos / "0.avi").read_bytes()
    assert (sites[0].stats()["datagrams"] > 20_000, origin.stats()["unicast_bytes"]) == (True, 0)
    names, values = (line.split() for line in origin.run("grep", "^Ip:", "/proc/net/snmp").splitlines())
    assert dict(zip(names, values, strict=True))[b"FragCreates"] == b"0"


def assert_on_the_shared_link(origin, sites, library):
    for at, site in enumerate(sites):
        assert site.fetch(f"{site.url}/videos/{at}.avi?speed=max") == (library / f"{at}.avi").read_bytes()
    stats = origin.stats()
    assert ([client["mode"] for client in stats["clients"]], stats["unicast_bytes"]) == (
        ["shared"] * len(sites),
        0,
    )
    return stats


def test_hosts_with_several_interfaces_need_no_route_and_no_option(lan, short_videos):
    origin = lan.serve(lan.host(networks=(0, 1, 2)), short_videos, listen="0.0.0.0")
    sites = lan.join([lan.host(networks=(0, 1))], "http://10.77.1.1:8700")
    assert assert_on_the_shared_link(origin, sites, short_videos)["fanout_bytes"] == 0
    assert origin.transmitted()[0] < 5000
    sites += lan.join([lan.host(networks=(2,))], "http://10.77.2.1:8700")
    assert assert_on_the_shared_link(origin, sites, short_videos)["fanout_bytes"] > 1_000_000


def test_ipv6(lan, short_videos):
    host = lan.host(1280)
    origin = lan.serve(host, short_videos, listen=f"[{host.address6}]")
    sites = lan.join([lan.host(1280), lan.host()], origin.url)
    assert assert_on_the_shared_link(origin, sites, short_videos)["link"] == "udp://[ff15::7701]:8700"
    assert doctor(sites[0], origin)["mtu"]["found"].startswith("IP packets of 1280 bytes")


def test_a_deaf_client_says_so_and_comes_back(lan, short_videos):
    origin, sites = lan.serve(lan.host(), short_videos, ON_GROUP), [lan.host(), lan.host()]
    sites[0].drop_udp()
    lan.join(sites, origin.url)
    with ThreadPoolExecutor(1) as pool:
        results = pool.submit(watch_one_each, sites, short_videos)
        for mode, change in (
            ("unicast", sites[0].drop_nothing),
            ("shared", sites[0].drop_udp),
            ("unicast", sites[0].drop_nothing),
        ):
            wait_until(lambda mode=mode: sites[0].stats()["mode"] == mode)
            time.sleep(6)
            change()
        assert results.result() == [(True, 0)] * 2
    assert [(it.stats()["mode"], it.stats()["deaf_spells"]) for it in sites] == [("shared", 2), ("shared", 0)]
    assert origin.stats()["unicast_bytes"] > 200_000
    sites[0].process.terminate()
    said = sites[0].process.stderr.read()
    assert (said.count(f"nothing arrives on {GROUP}"), said.count("back on the shared link")) == (2, 2)


def doctor(site, origin):
    command = [*site.prefix, *XORCAST, "doctor", origin.url, "--json"]
    done = subprocess.run(command, capture_output=True, env=os.environ | {"XORCAST_TOKEN": TOKEN}, timeout=60)
    report = json.loads(done.stdout)
    assert done.returncode == (not report["ok"])
    return report["checks"]


def test_the_doctor_names_each_fault(lan, short_videos):
    origin, site = lan.serve(lan.host(), short_videos, ON_GROUP), lan.host()

    def failures():
        return {name: it["remedy"] for name, it in doctor(site, origin).items() if it["status"] == "fail"}

    assert failures() == {}
    for match, check, remedy in [
        ("", "multicast", f"UDP port {LINK_PORT}"),
        ("udp length > 1300", "mtu", "lower --mtu"),
        ("numgen inc mod 10 == 0", "loss", "--link-rate"),
    ]:
        site.drop_udp(match)
        ((name, said),) = failures().items()
        assert (name, remedy in said) == (check, True)
    assert (origin.stats()["sent_bytes"], origin.stats()["clients"]) == (0, [])


def test_set_ups_that_cannot_work_are_explained(lan, short_videos):
    origin, site = lan.host(), lan.host()
    with pytest.raises(subprocess.CalledProcessError) as caught:
        origin.run(*XORCAST, "server", short_videos, "--listen=0.0.0.0:8700", timeout=30)
    assert b"set XORCAST_TOKEN" in caught.value.stderr
    lan.serve(origin, short_videos, "--link=udp://127.255.255.255:8800")
    assert "does not leave the server's machine" in doctor(site, origin)["multicast"]["remedy"]
