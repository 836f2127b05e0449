"""Real Kodi and gssdp on the players' network of a site, which has the shared link on another."""

import asyncio
import json
import socket
import subprocess
import sys
import time
from contextlib import suppress
from types import SimpleNamespace

import aiohttp
import pytest
from async_upnp_client.aiohttp import AiohttpRequester
from async_upnp_client.client_factory import UpnpFactory

from support import needs
from support.dlna import browse
from support.kodi import kodi
from support.live import eventually
from support.namespaces import GROUP
from support.processes import wait_until
from xorcast.lab.bench._empty_titles import make_empty_titles
from xorcast.lab.media._clips import make_clip, make_noise
from xorcast.lab.players._viewer import Viewer

pytestmark = pytest.mark.slow

FILM_S, FILMS = 600, 50
MEDIA_SERVER = "urn:schemas-upnp-org:device:MediaServer:1"


def put_films(root, count, *options):
    """Each has bytes of its own. Every other is Matroska."""
    make_clip(clip := root.parent / "clip.mp4", 0, FILM_S, 300_000)
    (root / "Films").mkdir(parents=True)
    for at in range(count):
        film = root / f"Films/Film {at}.{'mkv' if at % 2 else 'mp4'}"
        subprocess.run(
            ["ffmpeg", "-v", "error", "-i", clip, "-c", "copy", *options, "-metadata", f"comment={at}", film],
            check=True,
        )
        film.with_suffix(".nfo").write_text(f"<movie><title>Film {at}</title></movie>")
    (root / "Films/Film 0.fr.srt").write_text("1\n00:00:00,000 --> 00:09:00,000\nBonjour\n")


@pytest.fixture
def home(lan, tmp_path):
    """`start` gives the site's address on the players' network."""
    needs.program("ffmpeg")
    origin, site, tv = lan.host(), lan.host(networks=(0, 1)), lan.host(networks=(1,))
    tv.ip("route add default dev lan1")

    def start(*options):
        lan.serve(origin, tmp_path / "library", f"--link={GROUP}", "--fill-rate=400M", *options)
        lan.join([site], origin.url, "--listen=0.0.0.0:8701", "--dlna", "--name=Cabin")
        return site.address.replace("10.77.0.", "10.77.1.") + ":8701"

    return SimpleNamespace(origin=origin, site=site, tv=tv, start=start)


def test_kodi_browses_plays_and_seeks_by_every_way_in(home, processes, tmp_path):
    # With no sound card, Kodi cannot seek in a film that has sound.
    put_films(tmp_path / "library", 2, "-an")
    (www := tmp_path / "www").mkdir()
    packaging = "-c", "copy", "-hls_time", 2, "-hls_flags", "temp_file", www / "live.m3u8"
    processes.spawn(["ffmpeg", "-v", "error", "-re", "-i", tmp_path / "library/Films/Film 0.mp4", *packaging])
    wait_until((www / "live.m3u8").exists)
    source = "-m", "http.server", "--bind=127.0.0.1", f"--directory={www}", "8080"
    processes.spawn([*home.origin.prefix, sys.executable, *source], stderr=subprocess.DEVNULL)
    address = home.start("--channel=News=http://127.0.0.1:8080/live.m3u8")
    home.tv.run(sys.executable, "-P", "-m", "xorcast.cli", "strm", address, tmp_path / "strm")
    dav, strm = f"dav://{address}/dav/", f"{tmp_path}/strm/"
    with kodi(home.tv, tmp_path / "kodi", [dav, strm, "upnp://"], f"http://{address}/channels.m3u") as player:
        dlna = wait_until(lambda: player.listing("upnp://").get("xorcast (Cabin)"))
        for top, ending in (dav, ".mp4"), (dlna, ""), (strm, ".strm"):
            films = player.listing(player.listing(top)["Films"])
            assert player.play(300, file=films[f"Film 0{ending}"]), f"no subtitles from {top}"
        player.play(file=player.listing(player.listing(dlna)["Live channels"])["News"])
        player("Addons.SetAddonEnabled", addonid="pvr.iptvsimple", enabled=True)
        (channel,) = wait_until(
            lambda: (player("PVR.GetChannels", channelgroupid="alltv") or {}).get("channels")
        )
        assert channel["label"] == "News"
        player.play(channelid=channel["channelid"])


def test_a_scan_by_kodi_and_ffprobe_costs_little_and_is_no_viewing(home, tmp_path):
    put_films(root := tmp_path / "library", FILMS)
    address = home.start(f"--request-log={tmp_path}/requests.csv")
    library_bytes, before_bytes = (
        sum(path.stat().st_size for path in root.rglob("*.m*")),
        home.origin.transmitted()[0],
    )
    dav = f"dav://{address}/dav/Films/"

    def probed_count():
        movies = player("VideoLibrary.GetMovies", properties=["streamdetails"]).get("movies", [])
        return sum(bool(movie["streamdetails"]["video"]) for movie in movies)

    with kodi(home.tv, tmp_path / "kodi", [dav], "") as player:
        player.scan(dav)
        wait_until(lambda: player("VideoLibrary.GetMovies")["limits"]["total"] == FILMS, 120)
        wait_until(lambda: probed_count() == FILMS, 120)
    scan_bytes = home.origin.transmitted()[0] - before_bytes
    for film in root.rglob("*.m*"):
        url = f"http://{address}/dav/{film.relative_to(root)}".replace(" ", "%20")
        found = json.loads(
            home.tv.run("ffprobe", "-show_format", "-of", "json", url, env={"PATH": "/usr/bin:/usr/sbin"})
        )
        assert float(found["format"]["duration"]) == pytest.approx(FILM_S, abs=1)
    cost = (home.origin.transmitted()[0] - before_bytes) / library_bytes
    print(f"Kodi's scan costs {scan_bytes / library_bytes:.2%} of the library, and with ffprobe {cost:.2%}")
    assert cost < 0.02
    nfo_bytes = sum(path.stat().st_size for path in root.rglob("*.nfo"))
    assert home.origin.stats()["watched_bytes"] < 9 * nfo_bytes
    assert home.site.stats()["wishes"] == 0


def test_players_find_the_site_and_the_shared_link_hears_nothing_of_it(home, tmp_path):
    for name in "gssdp-discover", "nft":
        needs.program(name)
    (tmp_path / "library").mkdir()
    (tmp_path / "library/a.mp4").write_bytes(b"a")
    # The first word of an announcement, or of an answer to a search.
    is_ssdp = f"meta l4proto udp @th,64,32 {{ 0x{b'NOTI'.hex()}, 0x{b'HTTP'.hex()} }}"
    hook = "type filter hook ingress device lan0 priority 0"
    rules = f"table netdev seen {{ chain incoming {{ {hook}; {is_ssdp} counter; }}; }}"
    for host, device in (home.origin, "lan0"), (home.tv, "lan1"):
        host.run("nft", "-f", "-", input=rules.replace("lan0", device).encode())
    address = home.start()

    def found_from(host, interface):
        return host.run("gssdp-discover", "-i", interface, "-t", MEDIA_SERVER, "--timeout=4").decode()

    assert f"http://{address}/dlna/device.xml" in found_from(home.tv, "lan1")
    assert "device.xml" not in found_from(home.origin, "lan0")
    to_the_site = (
        'M-SEARCH * HTTP/1.1\r\nHOST: 239.255.255.250:1900\r\nMAN: "ssdp:discover"\r\nST: ssdp:all\r\n\r\n'
    )

    def is_answered(site_host):
        with socket.socket(type=socket.SOCK_DGRAM) as sock, suppress(TimeoutError):
            sock.settimeout(2)
            sock.sendto(to_the_site.encode(), (site_host, 1900))
            return bool(sock.recv(2000))
        return False

    assert home.tv.call(is_answered, address.partition(":")[0])
    assert not home.origin.call(is_answered, home.site.address)
    is_silent = [b"packets 0 " in host.run("nft", "list", "ruleset") for host in (home.origin, home.tv)]
    assert is_silent == [True, False]


def test_a_folder_of_twenty_thousand_titles_is_listed_while_a_viewer_plays(home, tmp_path):
    root, names = tmp_path / "library", [f"All/Title {at}.mkv" for at in range(20_000)]
    make_empty_titles(root, tmp_path / "state", names, 4, 20_000)
    make_noise(root / "0.avi", 15, 0)
    url = "http://" + home.start(f"--state-dir={tmp_path}/state", "--fraction=0")

    async def list_both():
        async with aiohttp.ClientSession() as http:
            watching = asyncio.create_task(
                (viewer := Viewer()).watch(http, f"{url}/videos/0.avi", root / "0.avi")
            )
            await eventually(lambda: viewer.received_bytes)
            began_at_s = time.monotonic()
            listing = await (await http.request("PROPFIND", f"{url}/dav/All/", headers={"Depth": "1"})).read()
            dav_s = time.monotonic() - began_at_s
            device = await UpnpFactory(AiohttpRequester()).async_create_device(f"{url}/dlna/device.xml")
            folder_id, titles, times_s = (await browse(device, "0"))[0][0].get("id"), [], []
            while len(titles) < len(names):
                began_at_s = time.monotonic()
                titles += [
                    entry.findtext("{*}title") for entry in (await browse(device, folder_id, len(titles)))[0]
                ]
                times_s.append(time.monotonic() - began_at_s)
            print(f"WebDAV takes {dav_s:.2f} s; DLNA {len(times_s)} pages of at most {max(times_s):.2f} s")
            assert (listing.count(b"<D:href>"), titles) == (1 + len(names), [name[4:-4] for name in names])
            await watching
            assert (viewer.verified, viewer.finished, viewer.stalls) == (True, 1, 0)

    home.tv.call(asyncio.run, list_both())
