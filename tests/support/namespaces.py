"""Hosts in network namespaces, joined by a bridge that has no way out."""

import ctypes
import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from . import needs
from .processes import XORCAST, wait_until

TOKEN = "a token for this test alone"
LINK_PORT = 8800
GROUP = f"udp://239.255.77.9:{LINK_PORT}"

WATCH = """
import asyncio, pathlib, sys, time, aiohttp
from xorcast.lab.players._viewer import Viewer
async def main():
    async with aiohttp.ClientSession() as http:
        viewer = Viewer()
        await asyncio.sleep(float(sys.argv[4]) - time.time())
        await viewer.watch(http, sys.argv[1], pathlib.Path(sys.argv[2]), float(sys.argv[3]))
        print(viewer.verified, viewer.finished, viewer.stalls)
asyncio.run(main())
"""


def ip(*arguments):
    return subprocess.run(["ip", *map(str, arguments)], check=True, capture_output=True, text=True).stdout


class Host:
    def __init__(self, namespace, address):
        self.namespace = namespace
        self.address = address
        self.prefix = ["ip", "netns", "exec", namespace]

    def run(self, *command, **options):
        return subprocess.run([*self.prefix, *command], check=True, capture_output=True, **options).stdout

    def call(self, function, *arguments):
        """In a thread that is on this host, so that the sockets which it makes are too."""

        def inside():
            with Path("/run/netns", self.namespace).open() as namespace:
                assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0
            return function(*arguments)

        with ThreadPoolExecutor(1) as pool:
            return pool.submit(inside).result()

    def ip(self, command):
        ip("-n", self.namespace, *command.split())

    def fetch(self, url):
        script = (
            "import sys, urllib.request as r; "
            "request = r.Request(sys.argv[1], headers={'Authorization': sys.argv[2]}); "
            "sys.stdout.buffer.write(r.urlopen(request).read())"
        )
        environment = os.environ | {"no_proxy": "*"}
        return self.run(
            sys.executable, "-IS", "-c", script, url, f"Bearer {TOKEN}", env=environment, timeout=300
        )

    def stats(self, url=None):
        return json.loads(self.fetch(f"{url or self.url}/stats"))

    def drop_udp(self, match=""):
        """Replaces the host's firewall."""
        needs.program("nft")
        rules = f"""flush ruleset
        table inet lossy {{
            chain incoming {{ type filter hook input priority 0; udp dport {LINK_PORT} {match} drop; }}
        }}"""
        self.run("nft", "-f", "-", input=rules.encode())

    def drop_nothing(self):
        self.run("nft", "flush", "ruleset")

    def watch(self, name, library, speed, start_at_s):
        """Whether a built-in viewer got every byte right, and how often it stalled."""
        arguments = f"{self.url}/videos/{name}", library / name, str(speed), str(start_at_s)
        said = self.run(sys.executable, "-P", "-c", WATCH, *arguments, timeout=200).split()
        return said[:2] == [b"True", b"1"], int(said[2])

    def transmitted(self):
        """The kernel's own count of bytes and packets sent on the host's one interface."""
        sent = json.loads(ip("-n", self.namespace, "-j", "-s", "link", "show", "lan0"))[0]["stats64"]["tx"]
        return sent["bytes"], sent["packets"]


def watch_one_each(sites, library, speed=1):
    """They start together, however long Python takes to load."""
    start_at_s = time.time() + 5
    with ThreadPoolExecutor(len(sites)) as pool:
        return list(
            pool.map(lambda at: sites[at].watch(f"{at}.avi", library, speed, start_at_s), range(len(sites)))
        )


class Lan:
    def __init__(self, processes, folder):
        self._processes = processes
        self._folder = folder
        self._namespaces = []
        self._bridges = set()
        self._switch = self._add_namespace()

    def host(self, mtu=1500, networks=(0,)):
        """With an interface `lanN` on each of these networks, and no default route."""
        number = len(self._namespaces)
        host = Host(self._add_namespace(), f"10.77.{networks[0]}.{number}")
        host.address6 = f"fd77:{networks[0]}::{number}"
        ip("-n", host.namespace, "link", "set", "lo", "up")
        for network in networks:
            self.plug(host, network, mtu)
        return host

    def plug(self, host, network, mtu=1500):
        """Make the host's interface on that network."""
        number = self._namespaces.index(host.namespace)
        bridge, port, name = f"bridge{network}", f"port{network}-{number}", f"lan{network}"
        if bridge not in self._bridges:
            self._bridges.add(bridge)
            ip("-n", self._switch, "link", "add", bridge, "up", "type", "bridge", "mcast_snooping", 0)
        ip("-n", self._switch, "link", "add", port, "type", "veth", "peer", name, "netns", host.namespace)
        ip("-n", self._switch, "link", "set", port, "master", bridge, "up")
        # Otherwise a batched send crosses veth whole, and is counted with one header and not seven.
        host.ip(f"link set {name} gso_max_segs 1 addrgenmode none")
        host.ip(f"link set {name} mtu {mtu} up")
        host.ip(f"address add 10.77.{network}.{number}/24 broadcast + dev {name}")
        if mtu >= 1280:
            host.ip(f"address add fd77:{network}::{number}/64 dev {name} nodad")

    def serve(self, host, library, *options, listen=None):
        arguments = "server", library, f"--listen={listen or host.address}:8700", *options
        host.process = self._processes.service(*arguments, prefix=host.prefix, env={"XORCAST_TOKEN": TOKEN})
        host.url = f"http://{listen if listen and '[' in listen else host.address}:8700"
        return host

    def join(self, sites, server_url, *options):
        """Start a client on each, all at once, and wait for their caches."""
        for site in sites:
            seed = int(site.address.rpartition(".")[2])
            command = [
                *site.prefix,
                *XORCAST,
                "client",
                server_url,
                f"--seed={seed}",
                f"--cache-dir={self._folder}/{seed}",
            ]
            site.process = self._processes.spawn(
                [*command, *options], env={"XORCAST_TOKEN": TOKEN}, stderr=subprocess.PIPE
            )
        for site in sites:
            site.url = site.process.stdout.readline().split()[-1]
        for site in sites:
            wait_until(lambda site=site: site.stats()["ready"], 120)
        return sites

    def start(self, library, count, *server_options, mtu=1500):
        origin = self.serve(self.host(mtu), library, *server_options)
        return origin, self.join([self.host(mtu) for _ in range(count)], origin.url)

    def close(self):
        for namespace in self._namespaces:
            ip("netns", "delete", namespace)

    def _add_namespace(self):
        name = f"xorcast-test-{os.getpid()}-{len(self._namespaces)}"
        ip("netns", "add", name)
        self._namespaces.append(name)
        return name
