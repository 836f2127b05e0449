"""Sources that misbehave: one warning, no wrong or repeated segment, and the channel comes back by itself."""

import errno
import logging

import pytest
from yarl import URL

from support.channels import TV, Source, Watcher
from xorcast.cli import main
from xorcast.server.channels import _store
from xorcast.server.channels._playlists import SourceError, read_entries, read_master

BASE = URL("http://source.invalid/tv/live.m3u8?token=secret")


def warnings_in(caplog):
    return [record.message for record in caplog.records if record.levelno >= logging.WARNING]


def down(source):
    source.problem = "cannot be reached"


def stalled(source):
    source.is_paused = True


def broken(source):
    source.is_paused, source.files["live.m3u8"] = True, b"#EXTM3U\n#EXTINF:soon,\n1.ts\n"


def ended(source):
    source.is_paused = True
    source.files["live.m3u8"] += b"#EXT-X-ENDLIST\n"


@pytest.mark.parametrize("restarts_at", [None, 0, 10**12])
@pytest.mark.parametrize(
    ("fault", "cause"), [(down, "be reached"), (stalled, "stalled"), (broken, "broken"), (ended, "has ended")]
)
def test_an_outage_gets_one_warning_and_the_channel_comes_back(on_air, caplog, fault, cause, restarts_at):
    net = on_air(Source(50e3))
    watcher = Watcher(net.add_client(), net.source)
    net.run(10)
    fault(net.source)
    net.run(40)
    assert cause in net.server.broadcaster.describe()[0]["problem"]
    before = len(watcher.indexes)
    if restarts_at is not None:
        net.source.restart(restarts_at)
    net.source.problem, net.source.is_paused = None, False
    net.run(40)
    (warning,) = warnings_in(caplog)
    assert ("the channel 'tv'" in warning, cause in warning) == (True, True)
    assert (watcher.indexes == sorted(set(watcher.indexes)), len(watcher.indexes) - before > 17) == (
        True,
        True,
    )
    assert len(watcher.breaks) == (fault is down) + (restarts_at is not None)
    assert net.server.broadcaster.describe()[0]["state"] == "on air"


def test_a_short_outage_loses_no_segment(on_air):
    net = on_air(Source(50e3))
    watcher = Watcher(net.add_client(), net.source)
    for net.source.problem, seconds in (None, 10), ("is away", 7), (None, 10):
        net.run(seconds)
    assert (watcher.is_in_order, watcher.breaks, len(watcher.indexes) > 13) == (True, [], True)


@pytest.mark.parametrize("sequence", [0, 5, 8, 500])
def test_a_source_that_restarts_at_once_with_the_same_names_gives_no_wrong_segment(on_air, caplog, sequence):
    net = on_air(Source(50e3))
    watcher = Watcher(net.add_client(), net.source)
    net.run(20)
    net.source.restart(sequence)
    net.run(20)
    assert (watcher.is_in_order, len(watcher.breaks), len(watcher.indexes) > 20) == (True, 1, True)
    assert ["has restarted" in warning for warning in warnings_in(caplog)] == [True]


@pytest.mark.parametrize(("listed", "names"), [(3, 4), (1, 1)])
def test_names_may_come_round_again(on_air, caplog, listed, names):
    source = Source(50e3, listed)
    source.name = lambda sequence: f"part{sequence % names}.ts"
    net = on_air(source)
    watcher = Watcher(net.add_client(), source)
    net.run(40)
    assert (watcher.is_in_order, watcher.breaks, len(watcher.indexes) > 18, warnings_in(caplog)) == (
        True,
        [],
        True,
        [],
    )


def test_neither_a_stale_playlist_nor_new_numbers_for_old_segments_repeat_any(on_air):
    net = on_air(source := Source(50e3))
    watcher, stale = Watcher(net.add_client(), source), source.files["live.m3u8"]
    net.run(6)
    source.is_paused, fresh = True, source.files["live.m3u8"]
    for source.files["live.m3u8"] in stale, fresh.replace(b"SEQUENCE:", b"SEQUENCE:70"):
        net.run(2)
    source.is_paused = False
    net.run(10)
    assert (watcher.is_in_order, watcher.breaks, len(watcher.indexes) > 9) == (True, [], True)


def test_a_segment_that_never_comes_is_passed_over(on_air):
    net = on_air(source := Source(50e3))
    watcher, get = Watcher(net.add_client(), source), source.get
    source.get = lambda piece, *rest: get(
        piece._replace(url=URL(str(piece.url).replace("/8.ts", "/x"))), *rest
    )
    net.run(20)
    assert (watcher.indexes[-7:], watcher.breaks) == ([6, 7, *range(9, 14)], [9])


def test_on_a_full_disk_the_oldest_segments_go(on_air, caplog, monkeypatch):
    net = on_air(Source(50e3))
    watcher, window, replace_file = (
        Watcher(net.add_client(), net.source),
        net.server.broadcaster.catch_up.windows[TV],
        _store.replace_file,
    )

    def within_the_disk(path, data):
        if len([*path.parent.iterdir()]) >= 20:
            raise OSError(errno.ENOSPC, "")
        replace_file(path, data)

    monkeypatch.setattr(_store, "replace_file", within_the_disk)
    net.run(100)
    assert (watcher.is_in_order, len(watcher.indexes) > 48, len(window.segments) <= 20) == (True, True, True)
    assert ["no space left" in warning for warning in warnings_in(caplog)] == [True, True]  # One a minute.


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('<?xml version="1.0"?>\n<MPD type="dynamic"/>', "is DASH"),
        ("<html>Sign in</html>", "no HLS playlist"),
        ("", "no HLS playlist"),
        ('#EXTM3U\n#EXT-X-KEY:METHOD=SAMPLE-AES,URI="k"\n#EXTINF:2,\na.ts', "DRM \\('SAMPLE-AES'\\)"),
        (
            '#EXTM3U\n#EXT-X-KEY:METHOD=SAMPLE-AES,URI="skd://k",KEYFORMAT="com.apple.x"\n#EXTINF:2,\na',
            "FairPlay",
        ),
        ("#EXTM3U\n#EXTINF:nan,\na.ts", "a segment of nan s"),
        ("#EXTM3U\n#EXTINF:3600,\na.ts", "the longest may be 60"),
        ("#EXTM3U\n#EXT-X-KEY:METHOD=AES-128\n#EXTINF:2,\na.ts", "broken"),
        ("#EXTM3U\n#EXT-X-MEDIA-SEQUENCE:-1\n#EXTINF:2,\na.ts", "broken"),
        ("#EXTM3U\n#EXTINF:2,\nhttp://[secret", "broken"),
    ],
)
def test_what_cannot_be_carried_is_refused_by_name(text, cause):
    with pytest.raises(SourceError, match=cause) as refusal:
        read_entries(text.encode(), BASE, 9)
    assert "secret" not in str(refusal.value)


def test_a_master_playlist_keeps_its_renditions_and_none_of_its_addresses():
    text = """#EXTM3U
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="Norsk",LANGUAGE="no",DEFAULT=YES,URI="sound.m3u8?token=secret"
#EXT-X-SESSION-DATA:DATA-ID="x",URI="secret.json"
#EXT-X-STREAM-INF:BANDWIDTH=900000,CODECS="avc1.64001f,mp4a.40.2",RESOLUTION=640x360,AUDIO="a"
//other.invalid/low.m3u8
#EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=1,URI="secret.m3u8"
"""
    for saved in text.encode(), text.replace("\n", "\r\n").encode("utf-8-sig"):
        urls, written = read_master(saved, BASE)
        assert [*map(str, urls)] == [
            "http://other.invalid/low.m3u8",
            "http://source.invalid/tv/sound.m3u8?token=secret",
        ]
        assert ("secret" in written, written.count("xorcast:")) == (False, 2)
        assert all(
            kept in written for kept in ('LANGUAGE="no"', "640x360", 'AUDIO="a"', "avc1.64001f,mp4a.40.2")
        )


def test_byte_ranges_gaps_and_the_default_iv_are_read():
    text = """#EXTM3U
#EXT-X-MEDIA-SEQUENCE:255
#EXT-X-MAP:URI="all.mp4",BYTERANGE="10@0"
#EXT-X-KEY:METHOD=AES-128,URI="key"
#EXTINF:2,
#EXT-X-BYTERANGE:90@10
all.mp4
#EXT-X-GAP
#EXTINF:2,
#EXT-X-BYTERANGE:1
all.mp4
#EXTINF:2,
#EXT-X-BYTERANGE:50
all.mp4
#EXT-X-PART:DURATION=0.2,URI="part.mp4"
"""
    (first, second), has_ended = read_entries(text.encode(), BASE, 9)
    assert (first.init.offsets, first.piece.offsets, second.piece.offsets) == (
        range(10),
        range(10, 100),
        range(101, 151),
    )
    assert (first.iv.hex(), second.is_discontinuous, has_ended) == ("ff".zfill(32), True, False)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "give a LIBRARY"),
        (["--channel=http://me:secret@127.0.0.1:9/a.m3u8?a=b"], "takes NAME=URL"),
        (["--channel=../tv=http://127.0.0.1:9/a.m3u8"], "a channel's name"),
        (["--channel=tv=rtmp://me:secret@127.0.0.1:9/live"], "is RTMP"),
        (["--channel=tv=http://127.0.0.1:9/live.mpd"], "is DASH"),
        (["--channel=tv=http://me:sec/ret@127.0.0.1:9/a.m3u8"], "%2F"),
        (["--channel=tv=live.m3u8"], "no http://"),
        (["--channel=tv=http://127.0.0.1:9/a", "--channel=tv=http://127.0.0.1:9/b"], "two channels"),
        (["--channel=tv=http://127.0.0.1:9/a", "--catch-up=2"], "from 30s to 7d"),
        (["--channel=tv=http://127.0.0.1:9/a", "--catch-up=long"], "from 30s to 7d"),
    ],
)
def test_bad_options_get_one_line(capsys, arguments, cause):
    assert main(["server", "--listen=127.0.0.1:0", *arguments]) in (1, 2)
    (line,) = capsys.readouterr().err.splitlines()
    assert (cause in line, "sec" in line) == (True, False)
