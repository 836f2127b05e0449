"""Long jobs tell of their progress while they run, and not only as they end."""

import asyncio
import time

import pytest

from xorcast.lab import _stages
from xorcast.lab._stages import by_the_clock, stage
from xorcast.lab._workers import job_progress, run_all


def wait_halfway(permit):
    job_progress(1, 2)
    while not permit.exists():
        time.sleep(0.01)
    return permit.name


async def test_a_job_in_a_worker_moves_the_bar_before_it_ends(tmp_path):
    shares = []

    def progress(done, total):
        shares.append(done / total)
        if name := {0.5: "first", 0.75: "second"}.get(done / total):
            (tmp_path / name).touch()

    jobs = [(tmp_path / "first",), (tmp_path / "second",)]
    assert await asyncio.wait_for(run_all(wait_halfway, jobs, progress, 2), 100) == ["first", "second"]
    assert shares == sorted(shares)
    assert {0.5, 0.75, 1} <= set(shares)


async def test_a_stage_that_overruns_keeps_moving_and_ends_only_when_it_does(monkeypatch):
    shares = []
    monkeypatch.setattr(_stages, "_TICK_S", 0)
    monkeypatch.setattr(_stages, "now", lambda: len(shares))
    async with by_the_clock(stage(lambda done, total: shares.append(done / total), 1, 4), expected_s=10):
        for _ in range(60):
            await asyncio.sleep(0)
    assert len(shares) > 50
    assert shares == sorted(set(shares))
    assert (shares[0], shares[5], shares[-1]) == pytest.approx((0.25, 0.375, 0.5))
