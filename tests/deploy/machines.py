"""Machines with a systemd, a root and a network of their own, which vanish with the test."""

import json
import os
import subprocess
import sys
import sysconfig
from pathlib import Path

from support import needs
from support.processes import CHECKOUT, children_of, wait_until

PATH = "/usr/local/sbin:/usr/sbin:/usr/bin:/sbin:/bin"


def own_cgroup():
    mounts = [line.split() for line in Path("/proc/mounts").read_text().splitlines()]
    roots = [mount[1] for mount in mounts if mount[2] == "cgroup2"]
    needs.require(roots and os.access(roots[0], os.W_OK), "needs the right to make a cgroup")
    return Path(roots[0] + Path("/proc/self/cgroup").read_text().rpartition("0::")[2].strip())


class Machine:
    """Boots on a `Host` of a `Lan`, whose interface becomes eth0 with this address."""

    def __init__(self, host, address, folder):
        for program in "systemctl", "nginx", "curl", "openssl", "nsenter", "setpriv", "keepalived":
            needs.program(program)
        for command in "link set lan0 down", "link set lan0 name eth0 up", "address flush dev eth0":
            host.ip(command)
        host.ip(f"address add {address}/24 dev eth0")
        self.host = host
        folder.mkdir()
        self._cgroup = own_cgroup() / host.namespace
        self._cgroup.mkdir()
        python = Path(sys.executable).resolve().relative_to(prefix := Path(sys.base_prefix).resolve())
        self._unshare = subprocess.Popen(
            [
                *("sh", "-c", 'echo $$ > "$0/cgroup.procs" && exec "$@"', self._cgroup),
                *("nsenter", f"--net=/run/netns/{host.namespace}"),
                *("unshare", "--mount", "--pid", "--cgroup", "--uts", "--ipc", "--kill-child"),
                *("sh", Path(__file__).with_name("boot.sh"), folder, CHECKOUT),
                *(prefix, python, sysconfig.get_path("purelib")),
            ],
            stdin=subprocess.DEVNULL,
        )

    def await_boot(self):
        (self._pid,) = wait_until(lambda: children_of(self._unshare.pid))
        self.root = Path(f"/proc/{self._pid}/root")
        # Until it has become systemd, its root is still the real one.
        wait_until(lambda: Path(f"/proc/{self._pid}/comm").read_text() == "systemd\n")
        wait_until(lambda: self.sh("systemctl is-system-running || true") == "running\n")

    def run(self, script, timeout_s=120):
        """As root, in the checkout. It stops at the first command that fails."""
        command = "nsenter", f"--target={self._pid}", "--all", "sh", "-ec"
        script = f"umask 022; cd /opt/xorcast/source/xorcast\n{script}"
        options = {"env": {"PATH": PATH, "HOME": "/root"}, "stdin": subprocess.DEVNULL, "timeout": timeout_s}
        return subprocess.run([*command, script], capture_output=True, **options)

    def output(self, script):
        done = self.run(script)
        assert done.returncode == 0, (script, done.stdout, done.stderr, self.journal())
        return done.stdout

    def sh(self, script):
        return self.output(script).decode()

    def json(self, script):
        return json.loads(self.output(script))

    def journal(self):
        return self.run(
            "journalctl --output=cat --unit='xorcast-*' --unit=nginx --unit=keepalived"
        ).stdout.decode()

    def close(self):
        self._unshare.kill()
        self._unshare.wait()
        wait_until(lambda: "populated 0" in (self._cgroup / "cgroup.events").read_text())
        for folder, _, _ in os.walk(self._cgroup, topdown=False):
            Path(folder).rmdir()
