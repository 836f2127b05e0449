"""The library as a viewer browses it: order, names, folders, files beside a video, and what comes next."""

import unicodedata

import pytest
from blake3 import blake3

from support.media import random_file
from xorcast.player_proxy.web._shelves import Shelves
from xorcast.player_proxy.web._subtitle_files import label_of
from xorcast.shared import readable
from xorcast.shared.wire._catalog import VideoCatalog
from xorcast.shared.wire._messages import Listing, ManifestSummary


def shelves_of(*paths):
    catalog = VideoCatalog(10_000)
    listings = [Listing(at, blake3(it.encode()).digest(16), 9, None, [it]) for at, it in enumerate(paths)]
    catalog.apply(listings, {it: ManifestSummary(1000, [], False) for it in paths if it.endswith(".m3u8")})
    return Shelves(catalog)


async def test_the_order_is_natural_in_the_playlist_too(live, tmp_path):
    paths = [
        *("Course 9/b.mp4", "Course 10/a.mp4", "Éclair.mp4", "Film.mp4", "Film 2.mp4"),
        *(
            "Lesson 1.mp4",
            "lesson 2.mp4",
            "Lesson 03.mp4",
            "Lesson 10.mp4",
            "S1E9.mp4",
            "S1E10.mp4",
            "S2E1.mp4",
        ),
    ]
    for path in paths:
        random_file(tmp_path / "library" / path, 10)
    proxy = await live.client((await live.server(tmp_path / "library", waits_for_scan=True)).url)
    lines = (await (await live.http.get(f"{proxy.url}/playlist.m3u")).text()).splitlines()
    assert [it.partition(",")[2] for it in lines[1::2]] == paths
    titles = (await (await live.http.get(f"{proxy.url}/library.json")).json())["titles"]
    assert [it["path"] for it in titles] == paths


@pytest.mark.parametrize(("video_form", "other_form"), [("NFC", "NFD"), ("NFD", "NFC")])
def test_files_beside_a_video_match_however_accents_are_encoded(video_form, other_form):
    video = unicodedata.normalize(video_form, "Été/Amélie.mp4")
    beside = [unicodedata.normalize(other_form, f"Été/AMÉLIE{it}") for it in (".srt", ".fr.srt", ".jpg")]
    shelves = shelves_of(video, *beside, "Été/Amelie.srt")
    assert shelves.titles[0].subtitles == beside[:2]
    assert shelves.poster_source(shelves.titles[0]) == beside[2]


def test_subtitles_are_found_where_rippers_and_people_put_them():
    labels = {
        "Film.mp4": {"Film - French.srt": "French", "film.srt": "", "film_en.srt": "en"},
        "Film 2.mp4": {"Film 2 (German).ass": "German", "Film 2.pt-BR.forced.srt": "pt-BR.forced"},
        "One/One.mkv": {"One/Subs/2_English.srt": "English"},
        "Show/E1.mkv": {"Show/subs/E1/3_Polish.srt": "Polish"},
        "Show/E10.mkv": {"Show/Subtitles/E10.es.srt": "es"},
        "Straße.mp4": {"STRASSE.de.srt": "de"},
    }
    strays = "Film 3.srt", "Film - 4.srt", "Filmed.srt", "Show/Subs/English.srt", "Other/Film.srt"
    shelves = shelves_of(*labels, *(path for it in labels.values() for path in it), *strays)
    assert {
        it.path: {path: label_of(path, it.path) for path in it.subtitles} for it in shelves.titles
    } == labels


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("big_buck_bunny", "Big buck bunny"),
        ("The.Film.2012.1080p.BluRay.x264-GROUP", "The Film 2012"),
        ("Film (2010) [720p]", "Film (2010)"),
        ("Dr. Who", "Dr. Who"),
        ("Lesson_1.2", "Lesson 1.2"),
        ("iPhone tips", "iPhone tips"),
        ("1080p", "1080p"),
        ("___", "___"),
    ],
)
def test_names_are_readable(name, shown):
    assert readable(name) == shown


def test_a_folder_that_only_wraps_a_title_is_shown_as_that_title():
    shelves = shelves_of(
        *("Alien (1979)/Alien.1979.1080p.mkv", "Bunny/hls/playlist.m3u8", "Films/Up/Up.mp4"),
        *("Talk/index.m3u8", "Talk/questions.mp4", "Trips/Rome.mp4"),
    )
    top = shelves.folders[""]
    assert [shelves.name_of(it) for it in top.titles] == ["Alien (1979)", "Bunny"]
    inside = {it.name: [*map(shelves.name_of, it.titles)] for it in top.folders}
    assert inside == {"Films": ["Up"], "Talk": ["Talk", "Questions"], "Trips": ["Rome"]}


def test_only_an_episode_follows_by_itself():
    first, same, second, third = (
        f"Show/Season {it}" for it in ("1/E9 Rain.mkv", "1/E9 Rain.mp4", "1/E10 Sun.mkv", "2/E1.mkv")
    )
    shelves = shelves_of(first, same, second, third, "Show/Specials/x.mkv", "Alien 3.mkv", "Rocky 2.mkv")

    def after(path):
        title, is_series = shelves.next_after(shelves.by_path[path])
        return title and title.path, is_series

    assert [*map(after, [first, second, third])] == [(second, True), (third, True), (None, False)]
    assert [*map(after, ["Alien 3.mkv", "Rocky 2.mkv"])] == [("Rocky 2.mkv", False), (None, False)]


def test_search_puts_the_words_in_a_row_first():
    shelves = shelves_of("Course 1/Leçon 2.mp4", "Course 2/Leçon 1.mp4", "Course 2/Test.mp4")
    assert [it.path for it in shelves.search("LECON  1")] == ["Course 2/Leçon 1.mp4", "Course 1/Leçon 2.mp4"]


def test_which_picture_belongs_to_what():
    sources = {
        "a.mp4": "a-poster.PNG",
        "b.mp4": "b.mp4",
        "Film/hls/index.m3u8": "Film/folder.jpg",
        "Show/1.mp4": "Show/1.webp",
        "Show/2.mp4": "Show/2.mp4",
    }
    shelves = shelves_of(*{*sources, *sources.values(), "Show/cover.jpg", "ab.jpg"})
    assert {it.path: shelves.poster_source(it) for it in shelves.titles} == sources
    assert shelves.poster_source(shelves.folders["Show"]) == "Show/cover.jpg"


async def test_tiles_come_a_screenful_at_a_time(live, tmp_path):
    for number in range(70):
        random_file(tmp_path / f"library/{number}.mp4", 10)
    proxy = await live.client((await live.server(tmp_path / "library", waits_for_scan=True)).url, fraction=0)

    async def paths(query):
        answer = await (await live.http.get(f"{proxy.url}/browse/tiles?{query}")).json()
        return answer["count"], [it["path"] for it in answer["tiles"]]

    assert await paths("") == (70, [f"{it}.mp4" for it in range(60)])
    assert await paths("start=68") == (70, ["68.mp4", "69.mp4"])
    assert await paths("search=MP4+69") == (1, ["69.mp4"])
    assert await paths("held") == await paths("folder=none") == (0, [])
    assert (await live.http.get(f"{proxy.url}/browse/tiles?start=-1")).status == 400
