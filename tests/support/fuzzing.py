"""What the fuzzer feeds: each parser of ours, with the code that acts on what it gives.

A target raises only for a fault of ours. `python tests/fuzz.py` runs one under atheris.
"""

import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np

from xorcast.client._catalog_copy import CATALOG_FILE, CatalogCopy
from xorcast.client._counters import ClientCounters
from xorcast.client.cache._cache import Cache
from xorcast.client.cache._files import Record
from xorcast.client.cache._ledger import LEDGER_FILE, pack_ledger
from xorcast.client.keeping._choice_file import CHOICE_FILE, pack_choice, read_choice
from xorcast.lab import read_trace
from xorcast.player_proxy.web._subtitles import SubtitleError, to_webvtt
from xorcast.server.channels._playlists import SourceError, read_entries, read_master
from xorcast.server.channels._store import SegmentStore, content_id_of, new_header
from xorcast.server.library._library import UnreadableError
from xorcast.server.older._messages import Fill, OlderRequests, Want
from xorcast.shared import (
    AT_ONCE,
    AskHashes,
    AskIndex,
    AskPoster,
    BitSet,
    Body,
    Channel,
    Entries,
    Filled,
    Hashes,
    Holds,
    Index,
    Init,
    Key,
    LiveSegment,
    ManifestEntry,
    ManifestError,
    ManifestSummary,
    News,
    Outlook,
    Pins,
    Poster,
    Refused,
    Rekey,
    Requests,
    Room,
    Run,
    Segments,
    Span,
    StreamChange,
    StreamClass,
    Stretch,
    Symbol,
    Titles,
    Tune,
    Unavailable,
    UserError,
    Video,
    data_hash,
    digest,
    pack,
    pack_entry,
    read_manifest,
)

from .channels import TV, Source
from .media import noise_library
from .virtual import Network
from .virtual_link import lossy
from .virtual_loop import VirtualLoop

NAMES = (
    *("datagrams", "client_messages", "server_messages", "cache_files", "ledgers", "choices", "catalogs"),
    *("subtitles", "manifests", "traces", "live_playlists", "segment_files"),
)
_TEXTS = {
    "subtitles": [
        "1\n00:00:01,000 --> 00:00:02,000\n<i>Olá</i> {\\an8}&amp;\n\n2\n00:00:03,000 --> 00:00:04,000\nB\n",
        "WEBVTT\n\nSTYLE\n::cue {}\n\n00:01.000 --> 00:02.000 line:0\n<v A><c.red>B</c>\n",
        "[Events]\nFormat: Start, End, Text\nDialogue: 0:00:01.00,0:00:02.00,{\\i1}A\\NB\n",
        "[10][20]A|B\n",
    ],
    "manifests": [
        '#EXTM3U\n#EXT-X-TARGETDURATION:6\n#EXT-X-MAP:URI="i.mp4"\n#EXTINF:6,\n#EXT-X-BYTERANGE:9@0\n1.ts\n',
        '#EXTM3U\n#EXT-X-MEDIA:URI="a.m3u8"\n#EXT-X-STREAM-INF:BANDWIDTH=1\nhttp://host/videos/v.m3u8\n',
        '<?xml version="1.0" encoding="UTF-8"?><MPD mediaPresentationDuration="PT12S"><Period><AdaptationSet>'
        '<Representation id="v"><BaseURL>v/</BaseURL><SegmentTemplate media="$Number%03d$-$Time$.m4s">'
        '<SegmentTimeline><S t="0" d="6" r="-1"/></SegmentTimeline></SegmentTemplate></Representation>'
        '<Representation id="a"><SegmentList duration="6"><SegmentURL media="a" mediaRange="0-9"/>'
        "</SegmentList></Representation></AdaptationSet></Period></MPD>",
    ],
    "live_playlists": [
        '#EXTM3U\n#EXT-X-MEDIA-SEQUENCE:7\n#EXT-X-MAP:URI="i.mp4",BYTERANGE="9@0"\n#EXT-X-DISCONTINUITY\n'
        '#EXT-X-KEY:METHOD=AES-128,URI="k",IV=0x01\n#EXT-X-PROGRAM-DATE-TIME:2030-01-31T20:15:00Z\n'
        "#EXTINF:2,\n#EXT-X-BYTERANGE:9@9\n1.m4s\n#EXT-X-GAP\n#EXTINF:2.5,\n//host/2.ts?a=b\n",
        '#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="A",URI="a.m3u8"\n'
        '#EXT-X-STREAM-INF:BANDWIDTH=1,RESOLUTION=4x3,FRAME-RATE=25,AUDIO="a"\nhttp://host/v.m3u8\n',
    ],
    "traces": [
        'time,client,title,% watched\n2024-01-31T20:15:00+01:00,a,"x",40%\n31/1/2024 8:15 PM,b,y,5\n',
        "date;video\n20240131;x\n45322.84;y\n",
        "1::0012::5::1706732100\n",
        "7:\n1,5,2005-09-06\n",
        '127.0.0.1 - - [31/Jan/2024:20:15:00 +0100] "GET /a/720p/seg1.ts HTTP/1.1" 206 9 "-" "VLC"\n',
    ],
}

SMALL = Video(bytes(16), 5, 10_000)
SMALL_RECORDS = {0: Record(digest(Symbol(SMALL, 0), b"small"), b"small")}
LIVE_HASH, KEY = data_hash(b"live"), Key(bytes(16), bytes(16))
SEGMENT = LiveSegment(1 << 41, content_id_of(1 << 41, LIVE_HASH), 4, 7, 0, 0, 2000, 9, "m4s", b"i", KEY, 9)
INIT = Init(b"ftyp", None)
OUTLOOK = Outlook([(1, 2.0)], [[1000, 400, 0], [1000, 500, 0]])


class Targets:
    """Two sites that watch over a lossy link. `seeds` has real inputs for each target, by its name."""

    def __init__(self, folder):
        self._folder = folder
        self.net = net = Network(
            VirtualLoop(), noise_library(folder / "videos", 2, 12), folder, slots=2, symbol_size=1000
        )
        self.seeds = seeds = {name: [it.encode() for it in _TEXTS.get(name, [])] for name in NAMES}
        link, to_server, cut = net.pipeline.link, net.to_server, net.pipeline.link._cut
        net.to_server = lambda *sent: seeds["client_messages"].append(pack(sent[1])) or to_server(*sent)
        link._cut = lambda body, *rest: seeds["datagrams"].append(body) or cut(body, *rest)
        net.deliveries = lossy(0.1)
        self.players = net.watch_one_each(2)
        net.run(2)
        for player in self.players:
            player.paused = True
        net.to_server, link._cut, net.deliveries = to_server, cut, lossy(0)
        self.video = video = net.library.catalog.videos[0]
        seeds["client_messages"][12:] = map(pack, self._rare_client_messages())
        seeds["server_messages"] += map(pack, self._server_messages(seeds["datagrams"][1]))
        seeds["catalogs"].append(net.clients[0]._copy.pack())
        cache, records = Cache(folder / "fuzzed", ClientCounters()), {}
        for number in 0, 2:
            records[number] = Record(*net.library.read(Symbol(video, number)))
        cache.set_stored((video, 0), cache.files.add((video, 0), records))
        self._chunk_file = Path(cache.files.path((video, 0)))
        seeds["cache_files"].append(self._chunk_file.read_bytes())
        cache.files.append((video, 0), {5: Record(*net.library.read(Symbol(video, 5)))})
        seeds["cache_files"].append(self._chunk_file.with_suffix(".extra").read_bytes())
        cache.files.add((SMALL, 0), SMALL_RECORDS)
        seeds["cache_files"].append(next(cache.files.root.glob("*.pack")).read_bytes())
        SegmentStore(folder / "channels", 1000).put(new_header(TV, SEGMENT, LIVE_HASH, INIT), b"live")
        (self._segment_file,) = folder.glob("channels/tv/*")
        seeds["segment_files"].append(self._segment_file.read_bytes())
        seeds["choices"].append(self._used_choice())
        cache.settle(video, [Span(0, 3, 0.5)], cache.stored_masks(video))
        seeds["ledgers"].append(pack_ledger(b"", 0.5, [*cache.holdings.values()], 0.5))

    def _rare_client_messages(self):
        add, pages = (
            [Stretch(0, 1, b"\xf0", [(0, 5), (6, 9)]), Stretch(1, 0, b"\1", [(0, 9)])],
            self.net.server.publisher.pages,
        )
        changes = [
            StreamChange(at, [(0, 1, b"\x10")], add, AT_ONCE, AT_ONCE, 7, it)
            for at, it in enumerate(StreamClass)
        ]
        yield Requests([0], changes, nack=[(3, [1])], accounted=(0, 9), viewed=[(0, 1, 5)], stalls=1)
        yield Requests(streams=[StreamChange(add=add, needed=AT_ONCE, again=True), *changes], deaf=True)
        wants = [Want(0, 5, 0), Want(0, 300, 900), Want(1, 3, None), Want(1, 9, 0, True)]
        yield OlderRequests(want=wants, cancel=[(0, 5)], nack=[(3, [])], heard=50, lost=2)
        yield from (
            Holds(0, [Span(0, 900, 0.5)], [(0, b"\1")]),
            Fill(0, 1, b"\xff"),
            AskIndex(1),
            Tune(["tv"], [TV], [(TV, 5)]),
            Room(9, 0.5, [(1, 2)]),
        )
        yield from (
            pages.ask([at for at, it in enumerate(pages.sums) if it]),
            AskHashes(0, 1, 2),
            AskHashes(0, 1),
        )

    def _server_messages(self, body):
        server, library = self.net.server, self.net.library
        manifest = pack_entry(ManifestEntry("a.m3u8", ManifestSummary(9000, ["0.avi"], False)))
        yield from (
            server.welcome,
            server.publisher.first_notice(),
            Entries([*server.publisher.pages, manifest], [(0, bytes(6))]),
        )
        yield from (
            Index(0, library.time_index(self.video)),
            Body(body),
            Filled(0, 1),
            Rekey(bytes(32), 9, bytes(32)),
        )
        yield from (
            Unavailable(1, "gone"),
            Unavailable(0, "gone", True),
            Refused("no"),
            Refused("no", True, True),
        )
        yield from (OUTLOOK, Pins([*Titles(library.catalog).files][:2]))
        yield Segments(
            9, [News(TV, SEGMENT.number, 0, [SEGMENT], {b"i": INIT})], [Channel("tv", "xorcast:0")]
        )
        yield from (Hashes(AskHashes(0, 0), bytes(16)), Poster(AskPoster(0, "0.avi"), b""))

    def datagrams(self, data):
        """As it is, and as the body of a packet that bears the seal."""
        net, site = self.net, self.net.clients[0].site
        number = site._connection.receiver._reassembler.next_packet
        site.on_runs([Run(data, len(data) // 2 or 1)], net.now_s)
        site.on_runs([net.seal.cut(number, data, 1400)] if data else [], net.now_s)
        net.run(0.001)

    def client_messages(self, data):
        """From a client of each release. The other sites must not notice."""
        for extension in range(3):
            stranger = self.net.add_stranger(extension)
            stranger.send(data)
            self.net.run(0.03)
            stranger.close()
        assert [client.counters.connections for client in self.net.clients] == [1, 1]

    def server_messages(self, data):
        """The client must be back afterwards."""
        net, client = self.net, self.net.clients[1]
        net.to_client(1, data)
        net.run(0.01)
        for _ in range(20):
            if client.control:
                return
            net.run(0.5)
        raise AssertionError("the client has not dialled again")

    def cache_files(self, data):
        shutil.rmtree(self._chunk_file.parent, ignore_errors=True)
        self._chunk_file.parent.mkdir()
        for suffix in ".chunk", ".extra":
            self._chunk_file.with_suffix(suffix).write_bytes(data)
        cache = Cache(self._folder / "fuzzed", ClientCounters())
        cache.adopt(self.video, cache.files.survey(self.video))
        self._assert_no_wrong_symbol(cache)
        (cache.files.root / f"{SMALL.content_id.hex()[:3]}.pack").write_bytes(data)
        cache.load()
        cache.adopt(SMALL, cache.files.survey(SMALL))
        assert cache.files.read((SMALL, 0), BitSet(255)) in ({}, SMALL_RECORDS)

    def ledgers(self, data):
        (self._folder / "fuzzed" / LEDGER_FILE).write_bytes(data)
        (cache := Cache(self._folder / "fuzzed", ClientCounters())).load()
        self._assert_no_wrong_symbol(cache)
        for holding in cache.holdings.values():
            assert holding.size is not None
            assert cache.held_bytes(holding.video) is not None

    def choices(self, data):
        (self._folder / CHOICE_FILE).write_bytes(data)
        self._used_choice()

    def _used_choice(self):
        choice, titles = read_choice(self._folder), Titles(self.net.library.catalog)
        titles.sort_episodes()
        choice.set_library(titles)
        choice.set_disk(titles.catalog.total_bytes / 2, 100_000, 0.49)
        choice.set_outlook(OUTLOOK)
        for _ in range(3):
            choice.on_read(titles.key_at["0.avi"], 0, 0.7)
            choice.decide([])
        assert 0 <= (choice.fraction or 0) <= 0.49
        return pack_choice(choice)

    def catalogs(self, data):
        (self._folder / CATALOG_FILE).write_bytes(data)
        CatalogCopy().load(self._folder)

    def subtitles(self, data):
        with suppress(SubtitleError):
            assert to_webvtt(data, "film.srt")[0].encode().startswith(b"WEBVTT")

    def manifests(self, data):
        with suppress(ManifestError):
            read_manifest("title.mpd" if b"<" in data[:8] else "title.m3u8", data)

    def live_playlists(self, data):
        with suppress(SourceError):
            read_master(data, Source.url) or read_entries(data, Source.url, 9)

    def segment_files(self, data):
        self._segment_file.write_bytes(data)
        store = SegmentStore(self._folder / "channels", 1000)
        with suppress(UserError, UnreadableError):
            for header in store.load(["tv"], 60):
                assert store.read(Symbol(header.segment.video(1000), 0))[1] == b"live"

    def traces(self, data):
        (path := self._folder / "trace").write_bytes(data)
        with suppress(UserError):
            trace = read_trace(path)
            assert np.isfinite([*trace.times_s, trace.watched or 0]).all()

    def _assert_no_wrong_symbol(self, cache):
        for number, record in cache.files.read(
            (self.video, 0), cache.held(self.video, 0) & BitSet(255)
        ).items():
            assert record.data == self.net.library.read(Symbol(self.video, number))[1]
