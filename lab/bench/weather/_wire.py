"""An origin and its sites, each in a network namespace, on a link that can be far, slow and lossy.

origin ── wirefilter (delay) ── bridge ── tbf (rate, queue) ── bridge ── each site, with nft (loss)
"""

import asyncio
import subprocess
import time
from pathlib import Path

from ....shared import UserError
from ..._children import Children
from .._network import ORIGIN_HOST, Namespace, leave_the_hosts_network, run

PROGRAMS = {"nft": "nftables", "wirefilter": "vde-wirefilter", "dpipe": "vdeplug", "vde_plug": "vdeplug"}

_OWN_HOST = "10.77.0.254"
_SHAPER = "tbf rate {:.0f} burst 8k latency {:.0f}ms"
# By a hash of the IP id, TCP's sequence number or UDP's checksum, and TCP's checksum, so that a repeat has a
# new chance. Only the last tells a SYN-ACK from its repeats, whose id is always 0.
_RULES = """flush ruleset
table ip weather {{
    chain incoming {{
        type filter hook input priority 0; iifname lan0 {source} {deafness}
        iifname lan0 {source} jhash ip id . @th,32,32 . @th,128,16 mod 1000 seed {seed} < {per_mille} drop
    }}
}}"""


def site_host(site: int) -> str:
    return f"10.77.0.{2 + site}"


class Wire:
    """Making one moves the calling process onto the sites' bridge for good, so it must be a worker.

    Its own traffic with the sites is never delayed or lost. Raises UserError where the kernel refuses.
    """

    def __init__(self, children: Children, sites: int, round_trip_s: float, seed: int) -> None:
        leave_the_hosts_network()
        self.origin = Namespace(children, "origin")
        self.sites = [Namespace(children, f"site{at}") for at in range(sites)]
        self.hears_multicast = True
        self._seed = seed
        for bridge in "far", "near":
            run([], f"ip link add name {bridge} type bridge mcast_snooping 0")
        for tap in "lan0", "end":
            run([], f"ip tuntap add dev {tap} mode tap")
        filtering = f"dpipe vde_plug tap://lan0 = wirefilter -d {500 * round_trip_s:g} = vde_plug tap://end"
        children.start("wire", filtering.split())
        self._await_plugs()
        run([], f"ip link set lan0 netns {self.origin.pid}")
        run([], "ip link add name shaped type veth peer name shared")
        ports = {"end": "far", "shaped": "far", "shared": "near"}
        for at, site in enumerate(self.sites):
            run([], f"ip link add name port{at} type veth peer name lan0 netns {site.pid}")
            ports[f"port{at}"] = "near"
        for port, bridge in ports.items():
            run([], f"ip link set {port} addrgenmode none master {bridge} up")
        run([], "ip link set far addrgenmode none up")
        hosts = [([], "near", _OWN_HOST), (self.origin.prefix, "lan0", ORIGIN_HOST)]
        hosts += [(it.prefix, "lan0", site_host(at)) for at, it in enumerate(self.sites)]
        for prefix, interface, host in hosts:
            run(prefix, "ip link set lo up")
            run(prefix, f"ip link set {interface} addrgenmode none up")
            run(prefix, f"ip address add {host}/24 dev {interface} noprefixroute")
            run(prefix, f"ip route add 10.77.0.0/24 dev {interface} congctl cubic")

    def limit(self, rate_bps: float, queue_s: float, site: int | None = None) -> None:
        """The link that all share, or one site's own."""
        port = "shaped" if site is None else f"port{site}"
        run([], f"tc qdisc replace dev {port} root {_SHAPER.format(rate_bps, 1000 * queue_s)}")

    def carried_bytes(self) -> int:
        """What has come through the bottleneck."""
        return int(Path("/proc/thread-self/net/dev").read_text().partition("shared:")[2].split()[0])

    async def lose(self, share: float, site: int | None) -> None:
        """On the way to one site. With none, on the way to each and back."""
        ends = [(it, f"ip saddr {ORIGIN_HOST}") for it in self.sites] + [
            (self.origin, f"ip saddr != {_OWN_HOST}")
        ]
        for at, (namespace, source) in enumerate(ends):
            if site in (None, at):
                deafness = "meta l4proto udp " + ("counter" if self.hears_multicast else "drop")
                rules = _RULES.format(
                    source=source,
                    deafness=deafness,
                    seed=1 + at + 100 * self._seed,
                    per_mille=round(1000 * share),
                )
                command = *namespace.prefix, "nft", "-f", "-"
                done = await asyncio.to_thread(
                    subprocess.run, command, input=rules, capture_output=True, text=True
                )
                if done.returncode:
                    raise UserError(f"nft failed: {done.stderr.strip()}; check that the kernel has nf_tables")

    def _await_plugs(self) -> None:
        """A tap has a carrier once it has been opened, and only then may it move to another namespace."""
        for tap in "lan0", "end":
            run([], f"ip link set {tap} addrgenmode none up")
            for _ in range(500):
                if "LOWER_UP" in run([], f"ip link show {tap}"):
                    break
                time.sleep(0.01)
            else:
                raise UserError("wirefilter did not start; check that /dev/net/tun can be opened")
