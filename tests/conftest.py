import logging
import os
import socket
import subprocess
import time
from contextlib import ExitStack, closing

import aiohttp
import pytest
import uvloop
from hypothesis import settings

from support import needs
from support.live import Live
from support.media import noise_library
from support.namespaces import Lan
from support.processes import XORCAST, Processes
from support.virtual import Network
from support.virtual_loop import VirtualLoop
from xorcast.server.library.scan import _scanner

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_asyncio_loop_factories(config, item):
    return {"uvloop": uvloop.new_event_loop}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"network", "on_air"} & set(item.fixturenames) or item.path.parent.name in ("sim", "planner"):
            item.add_marker("virtual")


@pytest.fixture(autouse=True)
def _no_real_time_if_virtual(request, monkeypatch):
    """Slow virtual tests get only the CPU that others leave, which is too little for a real viewer."""
    if not request.node.get_closest_marker("virtual"):
        return

    def refuse(*_):
        pytest.fail("a virtual test may not run a real service: move it beside those in real time")

    class OtherProgram(subprocess.Popen):
        def __init__(self, command, *arguments, **options):
            if list(command[: len(XORCAST)]) == list(XORCAST):
                refuse()
            super().__init__(command, *arguments, **options)

    monkeypatch.setattr(socket.socket, "listen", refuse)
    monkeypatch.setattr(subprocess, "Popen", OtherProgram)


@pytest.fixture(autouse=True)
def _own_environment(monkeypatch, tmp_path):
    logging.getLogger("xorcast").setLevel(logging.NOTSET)  # A command that ran in this process has set it.
    for name in list(os.environ):
        if name.startswith("XORCAST_") and not name.startswith("XORCAST_TEST_"):
            monkeypatch.delenv(name)
    monkeypatch.delenv("PYTHONHASHSEED", raising=False)  # Real servers and clients do not share one.
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "xdg"))
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "xdg-state"))


@pytest.fixture
def quick_polling(monkeypatch):
    monkeypatch.setattr(_scanner, "_POLL_EVERY_S", 0.05)
    monkeypatch.setattr(_scanner, "_MAX_POLLING_SHARE", 1)


@pytest.fixture(scope="session")
def videos(tmp_path_factory):
    """Four 90 s videos at 700 kb/s, 0.avi to 3.avi. Tests must not change them."""
    return noise_library(tmp_path_factory.mktemp("videos"), 4, 90)


@pytest.fixture(scope="session")
def short_videos(tmp_path_factory):
    """Four of 50 s."""
    return noise_library(tmp_path_factory.mktemp("videos"), 4, 50)


@pytest.fixture(scope="session")
def eight_videos(tmp_path_factory):
    return noise_library(tmp_path_factory.mktemp("videos"), 8, 90)


@pytest.fixture
async def live(tmp_path, caplog):
    async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=120)) as http:
        services = Live(tmp_path, http)
        yield services
        await services.close()
    assert not [record for record in caplog.get_records("call") if record.exc_info], "a traceback was logged"


@pytest.fixture
def network(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)  # No power fails in virtual time.
    # The scan goes by this clock. With the real one, the machine's speed would change the order of events.
    monkeypatch.setattr(time, "monotonic", lambda: 1e6 + sum(loop.time() for loop in loops))
    loops = []
    with ExitStack() as stack:

        def make(root, **options):
            loops.append(VirtualLoop())
            made = Network(loops[-1], root, folders[-1], **options)
            stack.callback(made.close)
            return made

        def elsewhere():
            """Later networks start with no state and no caches."""
            folders.append(tmp_path / f"network{len(folders)}")
            folders[-1].mkdir()

        folders, make.elsewhere = [tmp_path], elsewhere
        yield make


@pytest.fixture
def processes():
    with closing(Processes()) as started:
        yield started


@pytest.fixture
def lan(processes, tmp_path):
    needs.namespaces()
    with closing(Lan(processes, tmp_path)) as made:
        yield made
