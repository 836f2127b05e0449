"""Sources of live channels, and their viewers, in virtual time."""

import asyncio
from functools import partial
from itertools import count

from yarl import URL

from xorcast.lab.media._channel import SEGMENT_S, index_of, noise_segment
from xorcast.player_proxy.pace._channel_delivery import SegmentRequest, deliver_segment
from xorcast.server.channels._playlists import SourceError
from xorcast.shared import Rendition, now

URL_OF_TV = "http://source.invalid/tv/live.m3u8"
TV = Rendition("tv", 0)


class Source:
    """A packager's files, by name. It also stands in for `HttpSource`.

    A segment's bytes go by its index, which a restart does not start over.
    """

    url = URL(URL_OF_TV)

    def __init__(self, rate_bps=700e3, listed=6):
        self.segment = partial(noise_segment, rate_bps=rate_bps)
        self.files, self.listed_at_s = {}, {}
        self.problem, self.is_paused = None, False
        self.name = "{}.ts".format
        self._listed, self._indexes = listed, count()
        self.restart()

    def restart(self, sequence=0):
        self._sequence, self._lines = sequence, []

    def add(self, at_s):
        index, name = next(self._indexes), self.name(self._sequence)
        self.files[name], self.listed_at_s[index] = self.segment(index), at_s
        self._lines = [*self._lines, f"#EXTINF:{SEGMENT_S},\n{name}\n"][-self._listed :]
        self._sequence += 1
        header = (
            f"#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:{self._sequence - len(self._lines)}\n"
        )
        self.files["live.m3u8"] = (header + "".join(self._lines)).encode()
        self.files.pop(f"{self._sequence - 2 * self._listed}.ts", None)
        self.listed_at_s.pop(index - 100, None)

    async def run(self):
        while True:
            await asyncio.sleep(SEGMENT_S)
            if not self.is_paused:
                self.add(now())

    async def get(self, piece, what, most_bytes):
        if self.problem or piece.url.name not in self.files:
            raise SourceError(self.problem or f"answers HTTP 404 for {what}")
        return self.files[piece.url.name], piece.url

    async def __aenter__(self):
        return self

    async def __aexit__(self, *_):
        pass


class Watcher:
    """Starts three segments from the end of what its site shows, and plays once it has the first."""

    def __init__(self, client, source, behind_s=0):
        self.indexes, self.breaks, self.delays_s = [], [], []
        self.read_bytes = self.stalls = 0
        self.is_paused = False
        self._client, self._source, self._behind_s = client, source, behind_s
        self.task = client.net.start(self._watch())

    async def _watch(self):
        client, guide, last, runs_dry_at_s = self._client, self._client.site.guide, None, None
        while True:
            await asyncio.sleep(0.1)
            if self.is_paused:
                runs_dry_at_s += 0.1
                continue
            channel = await client.open_channel("tv")
            shown = guide.shown(TV, now(), self._behind_s)[-100:]
            coming = (
                [segment for segment in shown if segment.sequence > last.sequence] if last else shown[-3:]
            )
            if len(shown) < 3 or not coming or (runs_dry_at_s or 0) > now() + 3 * SEGMENT_S:
                continue
            data, segment = bytearray(), coming[0]

            async def write(piece, data=data):
                data += piece

            asked = SegmentRequest(self, "VLC/3", channel, TV, segment, range(segment.size))
            await deliver_segment(client, client.viewings, asked, write)
            index = index_of(data)
            assert data == self._source.segment(index)
            assert not last or segment.sequence == last.sequence + 1
            self.breaks += [index] * bool(last and segment.discontinuities != last.discontinuities)
            self.indexes.append(index)
            self.delays_s.append(now() - self._source.listed_at_s.get(index, now()))
            self.read_bytes += len(data)
            self.stalls += now() > (runs_dry_at_s or now() + 1)
            last, runs_dry_at_s = segment, max(runs_dry_at_s or 0, now()) + SEGMENT_S

    @property
    def is_in_order(self):
        return self.indexes == list(range(self.indexes[0], self.indexes[-1] + 1))
