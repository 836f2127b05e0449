"""A link between two new network namespaces, which have no other way out: the origin's, and the sites'."""

import ctypes
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

from ...shared import UserError
from .._children import Children

ORIGIN_HOST = "10.77.0.1"

_SITES_HOST = "10.77.0.2"
_CLONE_NEWNET = 0x40000000  # From <linux/sched.h>.
_SENT_BYTES_COLUMN = 8  # Of /proc/net/dev.
_PROGRAMS = {
    "ip": "iproute2",
    "tc": "iproute2",
    "nsenter": "util-linux",
    "unshare": "util-linux",
    "nginx": "nginx-light",
}


def require_namespaces(further_programs: dict[str, str]) -> None:
    """Those are given with their packages."""
    remedy = "or leave out evening, link, capacity, channels, weather, starts and library with --only"
    if sys.platform != "linux" or os.geteuid() != 0:
        raise UserError(f"the comparison with nginx needs root on Linux; run it with sudo, {remedy}")
    for program, package in (_PROGRAMS | further_programs).items():
        if not shutil.which(program):
            raise UserError(f"the comparison with nginx needs {program}; install {package}, {remedy}")
    if subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode:
        raise UserError(f"this machine allows no network namespaces; run it outside a container, {remedy}")


def leave_the_hosts_network() -> None:
    """For good, so the calling process must be a worker."""
    if ctypes.CDLL(None).unshare(_CLONE_NEWNET):
        raise UserError("cannot make a network namespace; run the benchmark as root")


class Namespace:
    """It lasts as long as the children do. A command that starts with `prefix` runs in it."""

    def __init__(self, children: Children, name: str) -> None:
        children.start(name, ["unshare", "--net", "sleep", "infinity"])
        self.pid = children.pid(name)
        while Path(f"/proc/{self.pid}/ns/net").readlink() == Path("/proc/thread-self/ns/net").readlink():
            time.sleep(0.01)
        self.prefix = ["nsenter", f"--target={self.pid}", "--net"]

    def sent_bytes(self) -> int:
        """By the kernel's counter on its interface."""
        counters = Path(f"/proc/{self.pid}/net/dev").read_text().partition("lan0:")[2].split()
        return int(counters[_SENT_BYTES_COLUMN])


class Network:
    """Making one moves the calling process into the sites' namespace for good, so it must be a worker.

    A command that is prefixed with `at_origin` runs in the origin's. It raises UserError where the kernel
    refuses; call `require_namespaces` first for the usual causes.
    """

    def __init__(self, children: Children) -> None:
        leave_the_hosts_network()
        origin = Namespace(children, "namespace")
        self.at_origin, self.sent_bytes = origin.prefix, origin.sent_bytes
        run([], f"ip link add lan0 type veth peer name lan0 netns {origin.pid}")
        for prefix, host in (self.at_origin, ORIGIN_HOST), ([], _SITES_HOST):
            run(prefix, "ip link set lo up")
            run(prefix, "ip link set lan0 addrgenmode none up")
            run(prefix, f"ip address add {host}/24 dev lan0")

    def cut_batches(self, is_cut: bool = True) -> None:
        """Otherwise a batched send crosses whole: quicker, but counted with one header for many packets."""
        run(self.at_origin, f"ip link set lan0 gso_max_segs {1 if is_cut else 65535}")

    def limit(self, rate_bps: float | None) -> None:
        queue = f"tbf rate {rate_bps:.0f} burst 32k latency 200ms" if rate_bps else "pfifo"
        run(self.at_origin, f"tc qdisc replace dev lan0 root {queue}")


def run(prefix: list[str], command: str) -> str:
    if (done := subprocess.run([*prefix, *command.split()], capture_output=True, text=True)).returncode:
        raise UserError(f"{command} failed: {done.stderr.strip()}; check that the kernel has veth and tbf")
    return done.stdout
