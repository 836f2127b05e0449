"""Many files and a huge one, with the server and the client in processes of their own."""

import json
import re
import urllib.request
from pathlib import Path

import pytest

from support.media import random_file
from support.processes import fetch, stats, wait_until

pytestmark = pytest.mark.slow

GIB = 1 << 30


def start(processes, tmp_path, library, fraction):
    server = processes.service("server", library, "--listen=127.0.0.1:0", f"--fraction={fraction}")
    client = processes.service(
        "client", server.url, "--listen=127.0.0.1:0", f"--cache-dir={tmp_path / 'caches' / library.name}"
    )
    wait_until(lambda: stats(client.url)["ready"], 400)
    return server, client


def peak_mb(process):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) / 1000


def test_ten_thousand_files(processes, tmp_path):
    root = tmp_path / "library"
    files = {
        name: random_file(root / name, 12_000) for name in (f"{at % 97}/{at}.mp4" for at in range(10_000))
    }
    server, client = start(processes, tmp_path, root, 0.5)
    titles = json.loads(fetch(f"{client.url}/library.json"))["titles"]
    assert {title["path"] for title in titles} == set(files)
    assert sum(title["cached_bytes"] for title in titles) / 120e6 == pytest.approx(0.5, abs=0.02)
    assert all(fetch(f"{client.url}/videos/{name}") == files[name] for name in list(files)[::97])
    print(f"10,000 files: server {peak_mb(server):.0f} MB, client {peak_mb(client):.0f} MB")


def test_a_file_of_5_gib_takes_no_more_memory_than_a_small_one(processes, tmp_path):
    peaks_mb, marked = [], random_file(tmp_path / "marked", 100_000_000)
    for size in GIB // 8, 5 * GIB:
        (root := tmp_path / str(size)).mkdir()
        # The rest is a hole, and takes no disk.
        with (root / "film.mkv").open("wb") as file:
            file.seek(size - len(marked))
            file.write(marked)
        server, client = start(processes, tmp_path, root, 0.002)
        request = urllib.request.Request(
            f"{client.url}/videos/film.mkv", headers={"Range": f"bytes={size - len(marked) - 5}-"}
        )
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
            assert response.headers["Content-Range"] == f"bytes {size - len(marked) - 5}-{size - 1}/{size}"
            assert response.read() == bytes(5) + marked
        peaks_mb.append([peak_mb(server), peak_mb(client)])
    print(f"server and client, in MB: {peaks_mb[0]} for 128 MiB, {peaks_mb[1]} for 5 GiB")
    assert all(large < small + 30 for small, large in zip(*peaks_mb, strict=True))
