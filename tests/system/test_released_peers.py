"""Servers and clients of the last release, beside today's."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from support.processes import fetch, stats, wait_until
from support.release import unpack_release

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("is_server_released", [False, True])
def test_released_and_new_clients_gain_together(processes, tmp_path, videos, is_server_released):
    released = unpack_release(tmp_path / "release")
    server = processes.service(
        "server", videos, "--listen=127.0.0.1:0", "--slots=2", env=released if is_server_released else None
    )
    clients = [
        processes.service(
            "client", server.url, "--listen=127.0.0.1:0", f"--cache-dir={tmp_path}/{at}", env=env
        )
        for at, env in enumerate([released, None])
    ]
    wait_until(lambda: all(stats(client.url)["ready"] for client in clients))

    def fetch_both(first, speed):
        with ThreadPoolExecutor(2) as pool:
            urls = [f"{it.url}/videos/{first + at}.avi?speed={speed}" for at, it in enumerate(clients)]
            assert list(pool.map(fetch, urls)) == [
                (videos / f"{first + at}.avi").read_bytes() for at in (0, 1)
            ]

    fetch_both(0, 10)
    assert stats(server.url)["gain"] > 1.3
    fetch_both(2, "max")
    assert [stats(client.url)["repeated_requests"] for client in clients] == [0, 0]
    assert ("gain_now" in stats(server.url)) != is_server_released
