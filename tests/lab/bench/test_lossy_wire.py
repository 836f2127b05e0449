"""The weather benchmark's link loses packets as a real one does."""

import asyncio

import pytest

from support import needs
from xorcast.lab._workers import run_all
from xorcast.lab.bench._network import ORIGIN_HOST
from xorcast.lab.bench._nginx import nginx_origin
from xorcast.lab.bench.weather._trial import on_a_wire
from xorcast.lab.bench.weather._weathers import Weather
from xorcast.lab.bench.weather._wire import PROGRAMS

CONNECTIONS = 60


async def count_connections(trial, weather):
    trial.offer([])
    async with nginx_origin(trial.http, trial.children.folder, trial.library, trial.wire.origin.prefix):
        await trial.wire.lose(0.15, 0)
        curl = await asyncio.create_subprocess_exec(
            *trial.wire.sites[0].prefix,
            *f"curl -s -Z --parallel-immediate --parallel-max {CONNECTIONS} --noproxy * -m 40 -I".split(),
            f"http://{ORIGIN_HOST}/[1-{CONNECTIONS}]",
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.DEVNULL,
        )
        return (await curl.communicate())[0].count(b"HTTP/1.1 404")


@pytest.mark.slow
async def test_a_repeat_of_a_lost_handshake_has_a_new_chance(tmp_path):
    needs.namespaces()
    for program in *PROGRAMS, "nginx", "curl":
        needs.program(program)
    job = tmp_path, Weather("lossy", sites=1), 0, count_connections
    assert await run_all(on_a_wire, [job], processes=1) == [CONNECTIONS]
