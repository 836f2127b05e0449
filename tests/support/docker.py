"""docker-compose.yml on a real engine, from a stand-in base image, since none can be pulled in CI."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
import sysconfig
import tarfile
import tomllib
from pathlib import Path

from . import needs
from .processes import CHECKOUT


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=1200, **options)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


def succeeds(*command):
    return bool(shutil.which(command[0])) and subprocess.run(command, capture_output=True).returncode == 0


def compose_command():
    needs.require(sys.platform == "linux" and succeeds("docker", "info"), "needs a Docker engine on Linux")
    return [needs.tool("compose/bin/docker-compose")]


def make_base_image(tag, folder):
    """This machine's Python and a shell, with the project's wheels where pip will look."""
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())
    wanted = [*project["project"]["dependencies"], *project["build-system"]["requires"]]
    constraints = CHECKOUT / "constraints.txt"
    run(sys.executable, "-m", "pip", "download", "-c", constraints, "-d", folder / "wheels", *wanted)

    python, stdlib = Path(sys.executable).resolve(), Path(sysconfig.get_path("stdlib")).resolve()
    programs = [python, Path("/bin/sh"), *(Path(shutil.which(it)) for it in ("mkdir", "cat"))]
    linked = run("ldd", *programs, *stdlib.glob("lib-dynload/*.so"))
    libraries = set(re.findall(r"(/\S+) \(0x", linked))
    # What manylinux wheels expect of any system.
    expected = r"lib(?:stdc\+\+|gcc_s|pthread|dl|rt|util|m|mvec|z)\.so\.\d+ .*=> (\S+)"
    libraries |= set(re.findall(expected, run("/sbin/ldconfig", "-p")))

    def wanted_member(member):
        return (
            None
            if re.search(r"/(site-packages|test|config-[^/]*|[^/]*\.opt-\d\.pyc)$", member.name)
            else member
        )

    with tarfile.open(folder / "base.tar", "w", dereference=True) as tar:
        for path in [*programs, *libraries, stdlib, *Path("/usr/share").glob("python-wheels")]:
            tar.add(path, filter=wanted_member)
        tar.add(folder / "wheels", "wheels")
        link, tmp = tarfile.TarInfo("stand-in/python3"), tarfile.TarInfo("tmp")
        link.type, link.linkname, tmp.type, tmp.mode = tarfile.SYMTYPE, str(python), tarfile.DIRTYPE, 0o1777
        tar.addfile(link)
        tar.addfile(tmp)
    folders = ":".join(sorted({str(Path(library).parent) for library in libraries}))
    settings = f"PATH=/stand-in:/usr/bin:/bin LD_LIBRARY_PATH={folders} PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels"
    run(
        "docker",
        "import",
        "--change",
        f"ENV {settings} PIP_DISABLE_PIP_VERSION_CHECK=1",
        folder / "base.tar",
        tag,
    )


def free_ports(count):
    for first in range(18_700, 30_000, 100):
        try:
            for port in range(first, first + count):
                socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            continue
        return range(first, first + count)
    raise AssertionError("no free ports")


class Project:
    def __init__(self, command, image, **settings):
        *self.ports, page_port = free_ports(11)
        self.page_url = f"http://127.0.0.1:{page_port}/"
        self._command = [*command, "--project-name", image, "--file", CHECKOUT / "docker-compose.yml"]
        ports = f"{self.ports[0]}-{self.ports[-1]}"
        ours = {
            "IMAGE": image,
            "BASE_IMAGE": f"{image}-base",
            "PORTS": ports,
            "PAGE_PORT": page_port,
            **settings,
        }
        self._environment = os.environ | {f"XORCAST_{name}": str(value) for name, value in ours.items()}

    def __call__(self, *arguments):
        return run(*self._command, *arguments, env=self._environment, cwd=CHECKOUT)

    def attempt(self, *arguments):
        """For a command that may fail."""
        command = [*self._command, *arguments]
        return subprocess.run(command, env=self._environment, capture_output=True, text=True, timeout=1200)

    def log(self, *services):
        """The lines in order of time, as `up` shows them."""
        lines = self("logs", "--no-color", "--no-log-prefix", "--timestamps", *services).splitlines()
        return [line.partition(" ")[2] for line in sorted(lines, key=lambda line: line.partition(" ")[0])]

    def url(self, number):
        return f"http://127.0.0.1:{self.ports[number]}"

    def containers(self, *services):
        return self("ps", "--all", "-q", *services).split()

    def close(self):
        self("--profile", "groups", "down", "--volumes", "--timeout", 5)


def inspect(*containers):
    return json.loads(run("docker", "inspect", *containers))


def read_in(container, path):
    script = "import sys; sys.stdout.buffer.write(open(sys.argv[1], 'rb').read())"
    return subprocess.run(
        ["docker", "exec", container, "python3", "-c", script, path], check=True, capture_output=True
    ).stdout
