"""Real servers and sites are killed and frozen, and titles come and go, while readers check random ranges.

`XORCAST_TEST_SOAK_S` sets how long it runs, and `XORCAST_TEST_SOAK_SEED` what happens.
"""

import asyncio
import os
import random
import signal
import socket
import weakref
from collections import Counter, defaultdict

import aiohttp
import pytest

from support.processes import XORCAST
from xorcast.lab.media._clips import make_noise
from xorcast.shared import now, running

SOAK_S = float(os.environ.get("XORCAST_TEST_SOAK_S", 45))
SEED = int(os.environ.get("XORCAST_TEST_SOAK_SEED", 1))
SITES, READERS_AT_A_SITE = 3, 2
NAMES = [f"{number}.avi" for number in range(6)]
FAULTS = "kill the server", "freeze the server", "kill a site", "freeze a site", "add", "replace", "remove"


class Service:
    """It comes back at the same address."""

    def __init__(self, processes, log, *arguments):
        # Bound and not listening, it lets the service have the port and keeps the kernel from giving it away.
        self._holder = socket.socket()
        self._holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._holder.bind(("127.0.0.1", 0))
        weakref.finalize(self, self._holder.close)
        address = f"127.0.0.1:{self._holder.getsockname()[1]}"
        self.url, self.log = f"http://{address}", log
        self._processes, self._command = processes, [*XORCAST, *arguments, f"--listen={address}"]
        self.start()

    def start(self):
        with self.log.open("a") as log:
            self._process = self._processes.spawn(self._command, stdout=log, stderr=log)

    def assert_running(self):
        assert self._process.poll() is None, self.log.read_text()

    def kill(self):
        self.assert_running()
        self._process.kill()
        self._process.wait()

    async def freeze(self, seconds):
        self._process.send_signal(signal.SIGSTOP)
        await asyncio.sleep(seconds)
        self._process.send_signal(signal.SIGCONT)


class Soak:
    def __init__(self, processes, folder, http):
        self.outcomes = Counter()
        self._rng, self._folder, self._http = random.Random(SEED), folder, http
        self._versions = defaultdict(list)
        """All the contents that each name has had."""
        (folder / "library").mkdir()
        for name in NAMES[:4]:
            self._put(name)
        options = f"--state-dir={folder}/state", f"--slots={SITES}", "--fill-rate=100M"
        self.server = Service(processes, folder / "server.log", "server", folder / "library", *options)
        self.sites = [
            Service(processes, folder / f"{at}.log", "client", self.server.url, f"--cache-dir={folder}/{at}")
            for at in range(SITES)
        ]

    @property
    def titles(self):
        return sorted(path.name for path in (self._folder / "library").iterdir())

    async def do_harm(self, until_s):
        """Each kind of fault comes once in every round."""
        while True:
            for fault in self._rng.sample(FAULTS, len(FAULTS)):
                await asyncio.sleep(self._rng.uniform(0.5, 4))
                await self._cause(fault)
                self.outcomes[fault] += 1
            if now() >= until_s:
                return

    async def read_for_ever(self, site, rng):
        while True:
            name = rng.choice(NAMES)
            if not await self._read_a_range(site, name, rng):
                await asyncio.sleep(0.2)

    async def until_all_is_served(self):
        for site in self.sites:
            for name in self.titles:
                while await self._get(site, name, "max", {}) != (self._versions[name][-1], True):  # noqa: ASYNC110
                    await asyncio.sleep(0.5)

    async def _cause(self, fault):
        rng, titles = self._rng, self.titles
        victim = self.server if "server" in fault else rng.choice(self.sites)
        if "freeze" in fault:
            await victim.freeze(rng.choice([0.5, 2, 7]))
        elif "kill" in fault:
            victim.kill()
            if rng.random() < 0.5:
                self._put(rng.choice(titles))
            await asyncio.sleep(rng.uniform(0, 2))
            victim.start()
        elif fault == "remove":
            (self._folder / "library" / rng.choice(titles)).unlink()
        else:
            self._put(rng.choice(titles if fault == "replace" else sorted(set(NAMES) - set(titles))))

    def _put(self, name):
        """By a rename, or in place as a careless copy does."""
        new, rng = self._folder / "new.avi", self._rng
        make_noise(new, rng.choice([20, 20, 30]), rng.randrange(1 << 30))
        self._versions[name].append(data := new.read_bytes())
        if rng.random() < 0.5:
            new.rename(self._folder / "library" / name)
        else:
            (self._folder / "library" / name).write_bytes(data)

    async def _read_a_range(self, site, name, rng):
        """Whatever comes must all be of one version of the title. It may be broken off."""
        start = rng.randrange(1_500_000)
        stop, speed = start + rng.choice([1, 30_000, 600_000]), rng.choice(["max", "10", None])
        data, is_whole = await self._get(site, name, speed, {"Range": f"bytes={start}-{stop - 1}"})
        expected = [version[start:stop] for version in self._versions[name]]
        if is_whole:
            assert data in expected, f"wrong bytes in {name} from {start}"
        elif data:
            assert any(whole.startswith(data) for whole in expected), f"wrong bytes in {name} from {start}"
        self.outcomes["whole range" if is_whole else "broken off" if data else "refused"] += 1
        return is_whole

    async def _get(self, site, name, speed, headers):
        data, query = b"", {"speed": speed} if speed else {}
        try:
            async with self._http.get(f"{site.url}/videos/{name}", params=query, headers=headers) as response:
                assert response.status != 500
                response.raise_for_status()
                async for piece in response.content.iter_any():
                    data += piece
        except aiohttp.ClientError:
            return data, False
        return data, True


@pytest.mark.slow
@pytest.mark.timeout(SOAK_S + 240)
async def test_no_wrong_byte_no_exit_and_no_traceback(processes, tmp_path):
    async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=90)) as http:
        soak = Soak(processes, tmp_path, http)
        await asyncio.wait_for(soak.until_all_is_served(), 60)
        readers = [
            soak.read_for_ever(site, random.Random(f"{SEED}/{at}"))
            for at, site in enumerate(soak.sites * READERS_AT_A_SITE)
        ]
        async with running(*readers):
            await soak.do_harm(now() + SOAK_S)
        await asyncio.wait_for(soak.until_all_is_served(), 60)
    print(dict(soak.outcomes))
    for service in soak.server, *soak.sites:
        service.assert_running()
        assert "Traceback" not in service.log.read_text()
    assert soak.outcomes["whole range"] > SOAK_S
