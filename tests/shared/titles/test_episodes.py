"""The one notion of the next episode, and the titles that sites keep."""

from itertools import pairwise

import pytest
from blake3 import blake3

from xorcast.shared import Listing, ManifestSummary, Titles, VideoCatalog, natural_key, next_episode, readable


def following(*paths):
    paths = sorted(paths, key=natural_key)
    return {
        path: paths[later] for at, path in enumerate(paths) if (later := next_episode(paths, at)) is not None
    }


@pytest.mark.parametrize(
    "series",
    [
        [
            "Harbour/Harbour.S01E01.1080p.Low.Tide.mp4",
            "Harbour/Harbour S01E02.mp4",
            "Harbour/Harbour_S01E03.mp4",
        ],
        [f"Fable/Fable 第{number}集.mp4" for number in ("一", "二", "三", "十", "十一", "二十", "一百零五")],
        ["Films/Long Road (1962) 720p CD1.mp4", "Films/Long Road (1962) 720p CD2.mp4"],
        ["Maths/Lesson 2 Light.mp4", "Maths/Lesson 3 - Sound.mp4", "Maths/lesson 10.mp4"],
        ["Course/01 Hello.mp4", "Course/02 Types.mp4"],
        ["Show/S01E09.mkv", "Show/S01E10.mkv", "Show/S02E01.mkv"],
        ["Show/E1/index.m3u8", "Show/E2/index.m3u8"],
        ["News 2024-06-30.ts", "News 2024-07-01.ts"],
    ],
    ids=lambda series: series[0],
)
def test_episodes_follow_each_other_in_order(series):
    assert following(*reversed(series)) == dict(pairwise(series))


@pytest.mark.parametrize(
    "films",
    [
        ["Films/1871.mp4", "Films/2049.mp4"],
        ["1917.mkv", "1918.mkv"],
        ["21 Grams.mkv", "300.mkv"],
        ["Dune 1984.mkv", "Dune 2021.mkv"],
        ["Alien 3.mkv", "Rocky 4.mkv"],
        ["Film 720p.mkv", "Film 1080p.mkv"],
    ],
    ids=lambda films: films[0],
)
def test_films_with_numbers_are_no_series(films):
    assert following(*films) == {}


def test_extras_between_two_seasons_are_passed_over():
    paths = "Show/Season 1/E1.mkv", "Show/Season 1/Extras/Fun.mkv", "Show/Season 2/E1.mkv"
    assert following(*paths)[paths[0]] == paths[2]


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("Harbour.S01E01.1080p.Low.Tide", "Harbour S01E01 Low Tide"),
        ("Long Road (1962) 720p CD1", "Long Road (1962) CD1"),
        ("Film.2012.1080p.BluRay.x264.DTS.AAC-GRP", "Film 2012"),
    ],
)
def test_plain_words_after_the_technical_ones_are_part_of_a_name(name, shown):
    assert readable(name) == shown


def test_a_rendition_is_a_title_and_leads_to_its_like_in_the_next_episode():
    manifests, paths = {}, []
    for episode in "E1", "E2":
        manifests[f"{episode}/all.m3u8"] = ManifestSummary(
            0, [f"{episode}/high.m3u8", f"{episode}/low.m3u8"], True
        )
        for rendition in "high", "low":
            segments = [f"{episode}/{rendition}{number}.ts" for number in (10, 9)]
            manifests[f"{episode}/{rendition}.m3u8"] = ManifestSummary(8000, segments, False)
            paths += segments
    catalog = VideoCatalog(10_000)
    listings = (
        Listing(at, blake3(path.encode()).digest(16), 100, None, [path])
        for at, path in enumerate([*paths, *manifests])
    )
    catalog.apply(listings, manifests)
    (titles := Titles(catalog)).sort_episodes()
    low = titles.key_at["E1/low.m3u8"]
    assert [*map(catalog.name, titles.files[low])] == ["E1/low.m3u8", "E1/low9.ts", "E1/low10.ts"]
    assert (titles.sizes[low], titles.offset_of(catalog.by_path["E1/low10.ts"])) == (300, 200)
    assert titles.next_after(low) == titles.key_at["E2/low.m3u8"]
