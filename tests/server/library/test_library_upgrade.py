"""A state folder left by a release that wrote `library.sqlite` in format 1."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from support.media import SYMBOL
from support.recordings import MP3_FRAME_MS, write_flv
from xorcast.lab._scanning import rescan
from xorcast.server._counters import ServerCounters
from xorcast.server.library._library import Library
from xorcast.server.library.scan import _reading
from xorcast.server.library.sources._folder import Folder
from xorcast.shared.media._symbols import Symbol

DUMP = Path(__file__).with_name("library-format-1.sql")
MENDED_MS = {"a.flv": 3528, "b.flv": 7128}


def write_videos(root):
    """The files that the dump describes. Each jumps ten minutes halfway."""
    root.mkdir()
    for name, frames in ("a.flv", 50), ("b.flv", 100):
        write_flv(root / name, [it * MP3_FRAME_MS + 600_000 * (it >= frames // 2) for it in range(frames)])
        os.utime(root / name, (1_000_000_000, 1_000_000_000))


@pytest.fixture
def start(tmp_path):
    write_videos(tmp_path / "library")
    with closing(sqlite3.connect(tmp_path / "library.sqlite")) as db:
        db.executescript(DUMP.read_text())

    def opened(**options):
        library = Library(tmp_path / "library", SYMBOL, tmp_path / "library.sqlite", **options)
        rescan(library)
        return closing(library)

    return opened


@pytest.fixture
def indexed(monkeypatch):
    names, index_file = [], _reading.index_file
    monkeypatch.setattr(_reading, "index_file", lambda file: names.append(file.name) or index_file(file))
    return names


def durations_ms(listings):
    return {it.paths[0]: it.duration_ms for it in listings}


def test_it_is_indexed_again_once_and_not_hashed(start, indexed, tmp_path):
    counters = ServerCounters()
    for _ in range(2):
        with start(counters=counters) as library:
            video = library.catalog.by_path["a.flv"]
            assert durations_ms(library.catalog.listings.values()) == MENDED_MS
            assert library.time_index(video).is_read_through
            assert library.read(Symbol(video, 1))[1] == (tmp_path / "library/a.flv").read_bytes()[SYMBOL:]
    assert (counters.hashed_bytes, sorted(indexed)) == (0, ["a.flv", "b.flv"])


def test_a_file_that_cannot_be_read_keeps_its_old_index_until_it_can(start, indexed, monkeypatch, caplog):
    def refuse_b(folder, path, stamp, open_file=Folder.open):
        if path == "b.flv":
            raise PermissionError(13, "")
        return open_file(folder, path, stamp)

    with monkeypatch.context() as patch:
        patch.setattr(Folder, "open", refuse_b)
        with start() as library:
            assert durations_ms(library.catalog.listings.values()) == {"a.flv": 3528, "b.flv": 607_128}
    assert "keeping the old time index of 'b.flv': permission denied" in caplog.text
    with start() as library:
        assert (durations_ms(library.catalog.listings.values()), indexed) == (MENDED_MS, ["a.flv", "b.flv"])
