"""The `xorcast` command in processes of its own."""

import json
import os
import subprocess
import sys
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

XORCAST = [sys.executable, "-P", "-m", "xorcast.cli"]
CHECKOUT = Path(__file__).parents[2]


def xorcast(*arguments, timeout=120, **options):
    command = [*XORCAST, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)


def fetch(url, token=None, **headers):
    if token:
        headers["Authorization"] = f"Bearer {token}"
    request = urllib.request.Request(url, headers=headers)
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=60) as response:
        return response.read()


def stats(url, token=None):
    return json.loads(fetch(f"{url}/stats", token))


def wait_until(condition, timeout_s=60):
    give_up_at_s = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < give_up_at_s, "the condition never held"
        time.sleep(0.05)
    return result


def children_of(pid):
    children = []
    for thread in Path(f"/proc/{pid}/task").iterdir():
        with suppress(FileNotFoundError, ProcessLookupError):  # The thread has just ended.
            children += map(int, (thread / "children").read_text().split())
    return children


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


class Processes:
    """Ends what it started."""

    def __init__(self):
        self._started = []

    def spawn(self, command, env=None, **options):
        options = {"stdout": subprocess.PIPE, "stdin": subprocess.DEVNULL, "text": True} | options
        process = subprocess.Popen(list(map(str, command)), env=os.environ | (env or {}), **options)
        self._started.append(process)
        return process

    def service(self, *arguments, prefix=(), **options):
        """A server or a client, with the URL that it prints as `.url`."""
        process = self.spawn([*prefix, *XORCAST, *arguments], **options)
        line = process.stdout.readline()
        assert line, f"xorcast {arguments[0]} ended with {process.wait()}"
        process.url = line.split()[-1]
        return process

    def close(self):
        for process in reversed(self._started):
            with process:
                process.kill()
