"""The model that the saving is measured against."""

import random
from collections import OrderedDict

import pytest

from support.segmented import cut, make_source
from xorcast.lab._scanning import scanned_library
from xorcast.server.monitoring._ordinary_cache import OrdinaryCache
from xorcast.server.monitoring._titles import Places


def test_it_starts_empty_and_keeps_what_is_read():
    cache = OrdinaryCache(size_bytes=5000)
    assert [cache.read(1, 0, 1000), cache.read(1, 0, 1000), cache.read(1, 500, 1900)] == [1000, 0, 900]


def test_a_site_with_no_cache_fetches_all_and_one_with_room_fetches_once():
    for size_bytes, fetched_bytes in (0, 2000), (10_000, 1000):
        cache = OrdinaryCache(size_bytes)
        assert sum(cache.read(1, 0, 1000) for _ in range(2)) == fetched_bytes


@pytest.mark.parametrize("skew", [0, 0.8, 1.2])
def test_it_agrees_with_a_real_lru_cache_of_blocks(skew):
    rng, titles, blocks, room = random.Random(1), 100, 20, 500
    model, real, fetched = OrdinaryCache(1000 * room), OrderedDict(), {"model": 0, "real": 0}
    for title in rng.choices(range(titles), [(1 + it) ** -skew for it in range(titles)], k=2000):
        for block in range(rng.choice([3, 10, blocks, blocks])):
            fetched["model"] += model.read(title, 1000 * block, 1000 * (block + 1))
            fetched["real"] += 1000 * real.pop((title, block), True)
            real[title, block] = False
            if len(real) > room:
                real.popitem(last=False)
    assert fetched["model"] == pytest.approx(fetched["real"], rel=0.05)


def test_its_memory_is_bounded():
    rng, cache = random.Random(1), OrdinaryCache(10**12)
    for _ in range(5000):
        cache.read(rng.randrange(100), start := rng.randrange(10**9), start + 1000)
    cache.limit(10)
    assert [len(runs) for runs in cache.titles.values()] == [8] * 10


def test_the_segments_of_a_title_lie_end_to_end(tmp_path):
    cut(make_source(tmp_path / "source.mp4", 12, 0), tmp_path / "library/film", "hls-audio")
    (tmp_path / "library/notes.txt").write_text("not a title")
    library = scanned_library(tmp_path / "library", 10_000)
    library.close()
    catalog, places = library.catalog, Places(library.catalog)
    segments = [catalog.by_path[it] for it in catalog.manifests["film/part0.m3u8"].parts]
    found = list(map(places.of, segments))
    assert {it[:2] for it in found} == {("film/title.m3u8", found[0].rendition)}
    assert [it.offset for it in found] == [sum(it.size for it in segments[:at]) for at in range(4)]
    assert places.of(catalog.by_path["notes.txt"]).title is None
