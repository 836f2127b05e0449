import asyncio

import pytest

from xorcast.shared.runtime._tasks import running


async def test_a_job_that_fails_ends_the_block_with_its_own_error():
    async def fail():
        raise ConnectionError

    with pytest.raises(ConnectionError):
        async with running(fail()):
            await asyncio.Future()


async def test_a_stop_that_meets_a_lost_connection_still_stops():
    async def work():
        async with running(asyncio.sleep(100)):
            await asyncio.sleep(0)
            asyncio.current_task().cancel()
            raise ConnectionError

    task = asyncio.create_task(work())
    await asyncio.wait([task])
    assert task.cancelled()
