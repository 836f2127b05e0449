"""What the cache holds, in one file, so that a start need open no other and work out no share.

It is only a short cut. Every read is checked against a digest, and the files are surveyed in the background.
"""

import logging
from pathlib import Path
from typing import TypeVar

import msgspec
from msgspec import Struct

from ...shared import Span, Versioned, Video, mean_symbols, reason
from ._masks import MASK_BYTES, Masks
from ._sizes import SECOND_FILE_BYTES, Size, size_of

log = logging.getLogger(__name__)

LEDGER_FILE = "ledger.msgpack"

# Format 1 lacks the fields that have defaults here, and is read as it stands.
_FORMAT_VERSIONS = 2, 1

T = TypeVar("T", bound=Versioned)


class Holding(Struct, array_like=True, gc=False):
    """What is stored of one video."""

    video: Video
    masks: bytearray
    symbols: int = 0
    share: list[Span] | None = None
    """The spans of which the files have all of this site's share, if that is known."""
    known_size: Size | None = None
    unlisted_at: float | None = None
    """In Unix seconds, since when the catalog has been without the video."""
    has_surplus: bool = False
    """Whether the files have more than the share."""
    extras: set[int] = set()
    """The chunks that have a file of extras."""
    is_overheard: bool = False
    """It came after the first fill, and its share has yet to be worth fetching."""
    is_segment: bool = False
    """Of a channel. The `Recorder` looks after it, and the library's share leaves it alone."""

    def __post_init__(self) -> None:
        if self.video.symbol_size <= 0 or len(self.masks) != self.video.chunk_count * MASK_BYTES:
            raise ValueError("the masks are not the video's")

    @property
    def size(self) -> Size:
        if self.known_size is None:
            disk_bytes, largest_bytes = size_of(self.video, Masks(self.masks))
            self.known_size = Size(disk_bytes + len(self.extras) * SECOND_FILE_BYTES, largest_bytes)
        return self.known_size

    @property
    def share_bytes(self) -> float:
        """Of its size. Beside a surplus, it is a low estimate."""
        return (
            mean_symbols(self.share or ()) * self.video.symbol_size
            if self.has_surplus
            else self.size.disk_bytes
        )


class Ledger(Versioned, frozen=True):
    placement: bytes
    """Stands for the placement and the placement id that shares were worked out under."""
    fraction: float | None
    holdings: list[Holding]
    filled_fraction: float | None = None
    """The share that its first fill under that placement reached. None until that has ended."""


def read_ledger(folder: Path) -> Ledger:
    stored = read_packed(folder / LEDGER_FILE, Ledger, *_FORMAT_VERSIONS)
    return stored or Ledger(_FORMAT_VERSIONS[0], b"", None, [])


def pack_ledger(
    placement: bytes, fraction: float | None, holdings: list[Holding], filled_fraction: float | None
) -> bytes:
    return msgspec.msgpack.encode(Ledger(_FORMAT_VERSIONS[0], placement, fraction, holdings, filled_fraction))


def read_packed(path: Path, shape: type[T], *versions: int) -> T | None:
    """For a file that can be made anew, so that whatever is wrong with it is only worth a warning."""
    try:
        stored = msgspec.msgpack.decode(path.read_bytes(), type=shape)
    except FileNotFoundError:
        return None
    except (OSError, msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        log.warning("cannot read %s (%s); making it anew", path, reason(error))
        return None
    return stored if stored.format in versions else None
