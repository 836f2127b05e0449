"""What a change to the library costs the server's event loop."""

import asyncio
import sys
import threading

import numpy as np

from support.live import eventually
from support.media import random_file
from xorcast.lab.bench._empty_titles import make_episodes
from xorcast.server import PastViewings
from xorcast.server.policies._policy import CachePolicy
from xorcast.shared import Policy

TITLES = 5000


async def test_one_new_file_takes_work_in_proportion_to_itself(live, tmp_path, quick_polling):
    """Work is counted in calls, of which any pass through the library would make some for each title."""
    await asyncio.to_thread(make_episodes, tmp_path / "library", tmp_path / "state", TITLES)
    server = await live.server(tmp_path / "library", state_dir=tmp_path / "state", waits_for_scan=True)
    publisher, calls, is_published = server.handler.publisher, [], asyncio.Event()
    publish = publisher._publish

    async def count_calls(changes):
        sys.setprofile(lambda frame, event, _: event.endswith("call") and calls.append(event))
        try:
            await publish(changes)
        finally:
            sys.setprofile(None)
            is_published.set()

    publisher._publish = count_calls
    random_file(tmp_path / "library/new.bin", 30_000)
    await is_published.wait()
    assert (len(server.catalog.listings), 10 < len(calls) < TITLES / 2) == (TITLES + 1, True)


async def test_the_numbers_of_titles_that_are_gone_for_good_are_forgotten(live, tmp_path, quick_polling):
    random_file(tmp_path / "library/a.bin", 30_000)
    server = await live.server(tmp_path / "library", grace_s=0)
    proxy = await live.client(server.url)
    for size in range(30_001, 30_005):
        random_file(tmp_path / "library/a.bin", size)
        await eventually(lambda size=size: (video := proxy.client.find("a.bin")) and video.size == size)
    assert (len(server.catalog.numbers), len(proxy.client.catalog.numbers)) == (1, 1)


async def test_the_threads_that_take_in_past_viewings_get_copies_of_what_the_loop_changes(
    live, tmp_path, monkeypatch
):
    given, recall, settle = {}, PastViewings.recall, CachePolicy._settle

    def noting_recall(past, catalog, *arguments):
        given["catalog"] = catalog
        return recall(past, catalog, *arguments)

    def noting_settle(policy, planning, demand, videos):
        given.update(policy=policy, demand=demand, thread=threading.current_thread())
        return settle(policy, planning, demand, videos)

    monkeypatch.setattr(PastViewings, "recall", noting_recall)
    monkeypatch.setattr(CachePolicy, "_settle", noting_settle)
    random_file(tmp_path / "library/a.bin", 30_000)
    past = PastViewings(np.arange(3.0), np.zeros(3, np.int64), ["a.bin"], 2)
    server = await live.server(tmp_path / "library", history=past, policy=Policy.AUTO, waits_for_scan=True)
    assert given["thread"] is not threading.current_thread()
    assert given["catalog"].by_path == server.catalog.by_path
    assert given["catalog"].by_path is not server.catalog.by_path
    assert given["demand"].views is not given["policy"]._demand.views
