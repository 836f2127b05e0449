"""What the fuzzer feeds: each parser of ours, with the code that acts on what it gives.

A target raises only for a fault of ours. `python tests/fuzz.py` runs one under atheris.
"""

import shutil
from contextlib import suppress

import numpy as np

from xorcast.client._catalog_copy import CATALOG_FILE, CatalogCopy
from xorcast.client._counters import ClientCounters
from xorcast.client.cache._cache import Cache
from xorcast.client.cache._ledger import LEDGER_FILE, pack_ledger
from xorcast.lab import read_trace
from xorcast.player_proxy.web._subtitles import SubtitleError, to_webvtt
from xorcast.server._limits import BusyError
from xorcast.shared import ManifestError, Pages, UserError, VideoEntry, pack_entry, read_manifest
from xorcast.shared.media._catalog import VideoCatalog
from xorcast.shared.media._symbols import Symbol
from xorcast.shared.runtime._errors import ProtocolError
from xorcast.shared.wire._messages import (
    AskPages,
    Catalog,
    Entries,
    Fill,
    Holds,
    Index,
    Requests,
    pack,
    unpack_from_client,
    unpack_from_server,
)
from xorcast.shared.wire._packets import Run

from .media import noise_library
from .virtual import SEAL, Network
from .virtual_link import lossy

NAMES = (
    *("datagrams", "client_messages", "server_messages", "cache_files", "ledgers", "catalogs"),
    *("subtitles", "manifests", "traces"),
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
    "traces": [
        'time,client,title,% watched\n2024-01-31T20:15:00+01:00,a,"x",40%\n31/1/2024 8:15 PM,b,y,5\n',
        "date;video\n20240131;x\n45322.84;y\n",
        "1::0012::5::1706732100\n",
        "7:\n1,5,2005-09-06\n",
        '127.0.0.1 - - [31/Jan/2024:20:15:00 +0100] "GET /a/720p/seg1.ts HTTP/1.1" 206 9 "-" "VLC"\n',
    ],
}


class Targets:
    """Two sites that watch over a lossy link. `seeds` has real inputs for each target, by its name."""

    def __init__(self, folder):
        self._folder = folder
        self.net = net = Network(noise_library(folder / "videos", 2, 12), folder, slots=2, symbol_size=1000)
        self.seeds = {name: [it.encode() for it in _TEXTS.get(name, [])] for name in NAMES}
        to_server, cut = net.to_server, net.shared._cut
        net.to_server = lambda *sent: self.seeds["client_messages"].append(pack(sent[1])) or to_server(*sent)
        net.shared._cut = lambda body, *rest: self.seeds["datagrams"].append(body) or cut(body, *rest)
        net.deliveries = lossy(0.1)
        net.watch_one_each(2)
        net.run(2)
        net.to_server, net.shared._cut = to_server, cut
        self.video = video = net.library.catalog.videos[0]
        spans = net._plan.spans(video)
        self.seeds["client_messages"] += [pack(Holds(0, spans, [(0, b"\1")])), pack(Fill(0, 1, b"\xff"))]
        listings, index = list(net.library.catalog.listings.values()), net.library.time_index(video)
        self.seeds["server_messages"] += [pack(Catalog(listings, net._plan)), pack(Index(0, index))]
        self._pages, entries = Pages(), [pack_entry(VideoEntry(it, None, spans)) for it in listings]
        for listing, entry in zip(listings, entries, strict=True):
            self._pages.put(listing.content_id, entry)
        self.seeds["client_messages"].append(pack(self._pages.ask([*range(8)])))
        self.seeds["server_messages"].append(pack(Entries(entries, [(0, bytes(6))])))
        (copy := CatalogCopy()).on_entries(Entries(entries, []))
        copy._symbol_size = 1000
        self.seeds["catalogs"].append(copy.pack())
        cache = Cache(folder / "fuzzed", ClientCounters())
        cache.draft(video, 0, 0b101, [b"".join(net.library.read(Symbol(video, it))) for it in (0, 2)])
        cache.commit(video, 0, 0b101)
        self._chunk_file = cache._path(video, 0)
        self.seeds["cache_files"].append(self._chunk_file.read_bytes())
        self.seeds["ledgers"].append(pack_ledger(b"", 0.5, [*cache.holdings.values()]))

    def datagrams(self, data):
        """As it is, and as the body of a packet that bears the seal."""
        net, site = self.net, self.net.clients[0].site
        site.on_runs([Run(data, len(data) // 2 or 1)], net.now_s)
        number = site._connection.receiver._reassembler.next_packet
        site.on_runs([SEAL.cut(number, data, 1400)] if data else [], net.now_s)
        site.poll(net.now_s)

    def client_messages(self, data):
        net = self.net
        with suppress(ProtocolError, BusyError):
            match message := unpack_from_client(data):
                case Requests():
                    net.transmitter.on_requests(1, message, net.now_s)
                case Holds():
                    net.origin.on_holds(1, message)
                case Fill():
                    net.transmitter.on_fill(1, message, net.now_s)
                case AskPages():
                    self._pages.answer(message)
        net.run(0.01)

    def server_messages(self, data):
        with suppress(ProtocolError):
            match message := unpack_from_server(data):
                case Catalog(listings, plan, manifests):
                    (catalog := VideoCatalog(1000)).apply(listings, manifests)
                    for video in catalog.videos:
                        plan.spans(video, 0.3)
                case Index(_, index) if index:
                    index.time_s(len(data) ** 2)
                case Entries():
                    (copy := CatalogCopy()).on_entries(message)
                    changes = copy.take_changes()
                    VideoCatalog(1000).apply(changes.videos, changes.manifests)

    def cache_files(self, data):
        shutil.rmtree(self._chunk_file.parent, ignore_errors=True)
        self._chunk_file.parent.mkdir()
        self._chunk_file.write_bytes(data)
        cache = Cache(self._folder / "fuzzed", ClientCounters())
        cache.adopt(self.video, cache.survey(self.video))
        self._assert_no_wrong_symbol(cache)

    def ledgers(self, data):
        (self._folder / "fuzzed" / LEDGER_FILE).write_bytes(data)
        (cache := Cache(self._folder / "fuzzed", ClientCounters())).load()
        self._assert_no_wrong_symbol(cache)
        for holding in cache.holdings.values():
            assert holding.size is not None

    def catalogs(self, data):
        (self._folder / CATALOG_FILE).write_bytes(data)
        CatalogCopy().load(self._folder)

    def subtitles(self, data):
        with suppress(SubtitleError):
            assert to_webvtt(data, "film.srt")[0].encode().startswith(b"WEBVTT")

    def manifests(self, data):
        with suppress(ManifestError):
            read_manifest("title.mpd" if b"<" in data[:8] else "title.m3u8", data)

    def traces(self, data):
        (path := self._folder / "trace").write_bytes(data)
        with suppress(UserError):
            trace = read_trace(path)
            assert np.isfinite([*trace.times_s, trace.watched or 0]).all()

    def _assert_no_wrong_symbol(self, cache):
        for symbol in (Symbol(self.video, it) for it in range(8)):
            assert cache.read(symbol) in (None, self.net.library.read(symbol)[1])
