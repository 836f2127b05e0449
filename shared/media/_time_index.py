"""When a player needs each byte of a file."""

from bisect import bisect_right

from msgspec import Struct

from ..runtime._bounds import Count


class TimeIndex(Struct, frozen=True):
    """Steps of (offset, time). Each errs early, so that a deadline taken from it is safe."""

    offsets: list[Count]
    times_ms: list[Count]
    keyframes_ms: list[Count]
    block_ms: Count = 0
    """How much a player reads in one go before it plays any: a Matroska cluster, an MP4 fragment."""
    is_read_through: bool = False
    """To start or to seek, a player may read through any amount of this file."""
    is_read_across: bool = False
    """Its tracks lie apart, but so near that FFmpeg reads from one to the other and does not seek."""
    is_play_time: bool = True
    """Whether `times_ms` are the positions that a player reports. If not, only their differences hold."""
    real_duration_ms: Count | None = None
    """How long the file plays, where the last of `times_ms` does not say."""

    def __post_init__(self) -> None:
        if self.offsets[:1] != [0] or len(self.offsets) != len(self.times_ms):
            raise ValueError("a time index starts at offset 0 and has a time for each offset")

    @property
    def duration_ms(self) -> int:
        return self.real_duration_ms or self.times_ms[-1]

    @property
    def duration_s(self) -> float:
        return self.duration_ms / 1000

    def time_s(self, offset: int) -> float:
        return self.times_ms[bisect_right(self.offsets, offset) - 1] / 1000

    def keyframe_after_s(self, time_s: float) -> float:
        """The end counts as a keyframe. In sound without pictures, every moment is one."""
        if not self.keyframes_ms:
            return time_s
        at = bisect_right(self.keyframes_ms, time_s * 1000)
        return (self.keyframes_ms[at] if at < len(self.keyframes_ms) else self.times_ms[-1]) / 1000
