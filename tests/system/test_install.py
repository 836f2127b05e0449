"""Each way to install, from a clean copy of the checkout, runs the demo somewhere else.

So do the ends of what is supported: the newest Python, the lowest versions and the oldest SQLite.
"""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tomllib
import zipfile

import pytest

from support import needs
from support.media import noise_library
from support.processes import CHECKOUT, fetch, stats, wait_until

pytestmark = pytest.mark.slow

DEMO = ["--clients=2", "--headless", "--duration=3", "--json"]
PROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
TEST_TOOLS = "hypothesis", "pytest", "pytest-asyncio", "pytest-timeout"
IMPATIENT_SERVER = """
import sys
from xorcast.cli import main
from xorcast.shared.runtime import _serving
_serving._IDLE_S = 0.5
main(["server", *sys.argv[1:]])
"""
# Python's module was built for a newer SQLite, and names two functions that are never called here.
SERVER_ON_OLD_SQLITE = """
import os, sys
flags = sys.getdlopenflags()
sys.setdlopenflags(os.RTLD_LAZY)
import sqlite3
sys.setdlopenflags(flags)
assert sqlite3.sqlite_version_info[:2] == (3, 34), sqlite3.sqlite_version
from xorcast.cli import main
main(["server", *sys.argv[1:]])
"""
# Strict mypy objects to an ignore that is not needed, so this passes only if the types reach the user.
MISUSE = """
from xorcast.api import PendingRequest, UserError, simulate_gain
from xorcast.cli import main
simulate_gain(merge=object())  # type: ignore[arg-type]
PendingRequest(0, 0, frozenset(), 0).client = 1  # type: ignore[misc]
UserError().nothing  # type: ignore[attr-defined]
main(0)  # type: ignore[arg-type]
"""


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr
    return done.stdout


@pytest.fixture
def clone(tmp_path):
    needs.program("git")
    needs.require((CHECKOUT / ".git").exists(), "needs a git checkout")
    folder = tmp_path / "clone"
    for name in run(
        "git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=CHECKOUT
    ).splitlines():
        if (CHECKOUT / name).exists():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(CHECKOUT / name, folder / name)
    run("git", "init", cwd=folder)
    run("git", "add", ".", cwd=folder)
    run(
        "git", "-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-m", "copy", cwd=folder
    )
    return folder


def test_make_demo_sets_itself_up(clone):
    needs.program("make")
    out = run(
        "make",
        "--no-print-directory",
        "demo",
        f"PYTHON={sys.executable}",
        f"ARGS={' '.join(DEMO)}",
        cwd=clone,
    )
    assert json.loads(out)["verified"] is True
    assert run("git", "status", "--porcelain", cwd=clone) == ""


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_runs_the_demo_from_anywhere(clone, tmp_path, source):
    run(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    pip, target = tmp_path / "venv/bin/pip", f"git+file://{clone}"
    if source == "wheel":
        run(pip, "wheel", "--no-deps", clone, cwd=tmp_path)
        (target,) = tmp_path.glob("*.whl")
        check_the_wheel_is_whole(target, clone)
    run(pip, "install", "--no-compile", target, cwd=tmp_path)
    shutil.rmtree(clone)
    assert json.loads(run(tmp_path / "venv/bin/xorcast", "demo", *DEMO, cwd=tmp_path))["verified"] is True
    (packages,) = tmp_path.glob("venv/lib/*/site-packages")
    assert len(list(packages.glob("xorcast/*/pages/*"))) == len(list(CHECKOUT.glob("*/pages/*")))
    assert not {"shared", "server", "client", "cli", "lab", "tests"} & {
        path.name for path in packages.iterdir()
    }
    if source == "wheel":
        check_the_examples(tmp_path / "venv/bin/python", tmp_path / "examples")


def check_the_wheel_is_whole(wheel, clone):
    """It holds each file of each part: sub-packages, stubs, pages and markers."""
    parts = [path.parent.name for path in clone.glob("*/__init__.py")]
    with zipfile.ZipFile(wheel) as archive:
        held = {name for name in archive.namelist() if ".dist-info/" not in name}
    assert "xorcast/api/py.typed" in held
    names = run("git", "ls-files", *parts, ":!*/README.md", cwd=clone).splitlines()
    assert held == {f"xorcast/{name}" for name in names}


def check_the_examples(python, folder):
    """They run, and pass strict mypy, with only the installed package to go by."""
    shutil.copytree(CHECKOUT / "examples", folder)
    said = {script.stem: run(python, script, cwd=folder) for script in folder.glob("*.py")}
    assert said.keys() == {"merge_rule", "server_and_clients", "simulate_gain"}
    assert float(said["server_and_clients"].split()[-1]) > 1.2
    assert float(said["merge_rule"].splitlines()[1].split()[-1]) > 1.5
    assert "(4.00)" in said["simulate_gain"]
    for script in folder.glob("*.py"):
        assert set(re.findall(r"(?:from|import) (xorcast\S*)", script.read_text())) == {"xorcast.api"}

    (folder / "misuse.py").write_text(MISUSE)
    run(sys.executable, "-m", "mypy", "--strict", f"--python-executable={python}", ".", cwd=folder)


def start_server(processes, python, script, library, **options):
    command = [python, "-P", "-c", script, library, "--listen=127.0.0.1:0", f"--state-dir={library}-state"]
    server = processes.spawn(command, **options)
    line = server.stdout.readline()
    assert line, f"the server ended with {server.wait()}"
    server.url = line.split()[-1]
    return server


def check_the_install(venv, clone, processes):
    done = subprocess.run([venv / "bin/xorcast", "demo", *DEMO], cwd=venv, capture_output=True, text=True)
    assert (done.returncode, "Warning" in done.stderr) == (0, False), done.stderr
    assert json.loads(done.stdout)["verified"] is True

    library = noise_library(venv / "videos", 1, 5)
    server = start_server(processes, venv / "bin/python", IMPATIENT_SERVER, library)
    for request in b"", b"GET /healthz HT", b"GET /healthz HTTP/1.1\r\nHost: test\r\n\r\n":
        with socket.create_connection(("127.0.0.1", int(server.url.rpartition(":")[2])), 20) as idle:
            idle.sendall(request)
            # This returns only when the server closes the connection.
            assert idle.makefile("rb").read().endswith(b"ok\n") == request.endswith(b"\n")

    # Each PyAV brings an FFmpeg of its own, and they differ in how they read odd files.
    run(venv / "bin/pip", "install", "--no-compile", *TEST_TOOLS, cwd=venv)
    run(
        venv / "bin/pytest",
        "-m",
        "not slow",
        f"--basetemp={venv / 'tmp'}",
        "tests/server/library/test_time_index.py",
        cwd=clone,
    )


def test_the_newest_python_works_with_nothing_pinned(clone, tmp_path, processes):
    run(needs.tool("python/bin/python"), "-m", "venv", "venv", cwd=tmp_path)
    run(tmp_path / "venv/bin/pip", "install", "--no-compile", ".", cwd=clone)
    check_the_install(tmp_path / "venv", clone, processes)


def test_the_lowest_versions_work(clone, tmp_path, processes):
    lowest_python = "python" + PROJECT["requires-python"].removeprefix(">=")
    needs.program(lowest_python)
    run(lowest_python, "-m", "venv", "venv", cwd=tmp_path)
    requirements = [*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["lab"]]
    assert all(">=" in it for it in requirements)
    floors = [it.replace(">=", "==") for it in requirements]
    command = [tmp_path / "venv/bin/pip", "install", "--no-compile", ".[lab]", *floors]
    done = subprocess.run(command, cwd=clone, capture_output=True, text=True)
    assert (done.returncode, "yanked" in done.stderr) == (0, False), done.stderr
    # The demo uses neither, and a release that was built for an older numpy fails only on import.
    run(tmp_path / "venv/bin/python", "-c", "import matplotlib.figure, scipy.optimize", cwd=tmp_path)
    check_the_install(tmp_path / "venv", clone, processes)


def test_the_server_keeps_its_library_in_sqlite_3_34(tmp_path, processes):
    old_sqlite = {"LD_PRELOAD": os.fspath(needs.tool("sqlite/lib/libsqlite3.so.0"))}
    library = noise_library(tmp_path / "videos", 2, 5)
    server = start_server(processes, sys.executable, SERVER_ON_OLD_SQLITE, library, env=old_sqlite)
    wait_until(lambda: stats(server.url)["videos"] == 2)
    server.terminate()
    server.wait()

    (library / "0.avi").rename(library / "moved.avi")
    (library / "1.avi").unlink()
    server = start_server(processes, sys.executable, SERVER_ON_OLD_SQLITE, library, env=old_sqlite)
    wait_until(lambda: stats(server.url)["videos"] == 1)
    assert stats(server.url)["hashed_bytes"] == 0
    client = processes.service("client", server.url, "--listen=127.0.0.1:0")
    wait_until(lambda: stats(client.url)["ready"])
    assert fetch(f"{client.url}/videos/moved.avi?speed=max") == (library / "moved.avi").read_bytes()
