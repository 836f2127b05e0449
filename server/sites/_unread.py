"""What it cost to send the symbols that one site's players have yet to read.

A symbol's share of its packet waits here until the site reports it read, or it is clear that nobody will.
"""

from collections import OrderedDict

from msgspec import Struct

from ...shared import EMPTY, BitSet, Video
from .._packets import Request

# Neighbouring symbols share one record of their cost, which keeps the records few.
_BLOCK_SYMBOLS = 64
# A symbol is written off this long after its deadline.
_UNREAD_AFTER_S = 10.0
# A download's deadline is a day off, and counts as this.
_DOWNLOAD_FROM_S, _DOWNLOAD_WAIT_S = 12 * 3600.0, 600.0
# A paused player may yet read what was written off. This many blocks cover ten minutes at 17 Mb/s.
_KEPT_WRITTEN_OFF = 2048

_Key = tuple[bytes, int]
"""A content id, and a block's number. With a `Video` in it, the garbage collector would walk every key."""


class _Block(Struct, gc=False):
    unread: BitSet = EMPTY
    cost_bytes: float = 0.0
    write_off_at_s: float = 0.0


class UnreadCost:
    def __init__(self) -> None:
        self.total_bytes = 0.0
        self._blocks: dict[_Key, _Block] = {}
        self._written_off: OrderedDict[_Key, _Block] = OrderedDict()

    def on_sent(self, request: Request, cost_bytes: float, now_s: float) -> None:
        number, place = divmod(request.symbol.number, _BLOCK_SYMBOLS)
        if (block := self._blocks.get(key := (request.symbol.video.content_id, number))) is None:
            block = self._blocks[key] = _Block()
        block.unread = block.unread.plus(place)
        block.cost_bytes += cost_bytes
        self.total_bytes += cost_bytes
        if request.deadline_s > block.write_off_at_s - _UNREAD_AFTER_S:
            is_download = request.deadline_s > now_s + _DOWNLOAD_FROM_S
            read_by_s = now_s + _DOWNLOAD_WAIT_S if is_download else max(request.deadline_s, now_s)
            block.write_off_at_s = read_by_s + _UNREAD_AFTER_S

    def on_read(self, video: Video, symbols: range) -> None:
        """What was written off counts a second time, as its benefit would otherwise come free."""
        numbers = range(symbols.start // _BLOCK_SYMBOLS, -(-symbols.stop // _BLOCK_SYMBOLS))
        for blocks in self._blocks, self._written_off:
            # Walks the shorter of the two, so that a huge run costs no more than the blocks that exist.
            if len(numbers) > len(blocks):
                keys = [key for key in blocks if key[0] == video.content_id and key[1] in numbers]
            else:
                keys = [key for number in numbers if (key := (video.content_id, number)) in blocks]
            for key in keys:
                block, first = blocks[key], key[1] * _BLOCK_SYMBOLS
                start, stop = max(symbols.start - first, 0), min(symbols.stop - first, _BLOCK_SYMBOLS)
                read = BitSet.between(start, stop)
                cost_bytes = block.cost_bytes * len(block.unread & read) / len(block.unread)
                block.unread = block.unread.without(read)
                block.cost_bytes -= cost_bytes
                self.total_bytes -= cost_bytes
                if not block.unread:
                    del blocks[key]

    def write_off(self, now_s: float) -> None:
        for key in [key for key, block in self._blocks.items() if block.write_off_at_s <= now_s]:
            block = self._blocks.pop(key)
            self.total_bytes -= block.cost_bytes
            if earlier := self._written_off.pop(key, None):
                block.unread |= earlier.unread
                block.cost_bytes += earlier.cost_bytes
            self._written_off[key] = block
            if len(self._written_off) > _KEPT_WRITTEN_OFF:
                self._written_off.popitem(last=False)
