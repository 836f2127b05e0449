"""The files that we have written in a folder of the user's.

- A file is ours only if the record has its path and the hash of its present bytes. So one that the user made
  or edited is never replaced or removed.
- A line goes into the record before its file is written, so a crash leaves no file of ours unrecorded.
- No path leads outside the folder, whether by `..` or by a link.
"""

import errno
import os
from contextlib import suppress
from pathlib import Path

import msgspec
from blake3 import blake3

from ...shared import CONTENT_ID_BYTES, decode_text, unix_lines

RECORD_FILE = ".xorcast-strm-1.jsonl"
_DRAFT_FILE = ".xorcast-strm.part"


def content_tag(data: bytes) -> str:
    """The same as the ETag under /videos/."""
    return blake3(data).hexdigest(CONTENT_ID_BYTES)


class OwnFiles:
    """Paths are relative to the folder. Everything here blocks, and raises OSError."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder = folder.resolve()
        self._recorded: set[tuple[str, str]] = set()
        record = self._place_of(RECORD_FILE)
        if record.exists():
            # A crash may have cut a line short, but the file that it names was then never written.
            for line in unix_lines(decode_text(record.read_bytes(), "replace")).split("\n"):
                with suppress(msgspec.DecodeError):
                    self._recorded.add(msgspec.json.decode(line, type=tuple[str, str]))

    @property
    def paths(self) -> set[str]:
        return {path for path, _ in self._recorded}

    def tag_of(self, path: str) -> str | None:
        try:
            return content_tag(self._place_of(path).read_bytes())
        except FileNotFoundError:
            return None

    def write(self, path: str, data: bytes) -> bool:
        """Says whether the file has changed. Raises FileExistsError for one that is not ours."""
        place, old_tag, tag = self._place_of(path), self.tag_of(path), content_tag(data)
        if old_tag == tag:
            return False
        if old_tag and (path, old_tag) not in self._recorded:
            raise FileExistsError
        with self._place_of(RECORD_FILE).open("ab") as record:
            record.write(b"\n" + msgspec.json.encode((path, tag)))
        self._recorded.add((path, tag))
        place.parent.mkdir(parents=True, exist_ok=True)
        self._replace(place, data)
        return True

    def remove(self, path: str) -> bool:
        """Says whether it was there and ours. Folders that this leaves empty go too."""
        if (path, self.tag_of(path)) not in self._recorded:
            return False
        (place := self._place_of(path)).unlink()
        with suppress(OSError):
            while (place := place.parent) != self._folder:
                place.rmdir()
        return True

    def tidy_record(self) -> None:
        """Drops the lines of files that are gone, or are no longer as we wrote them."""
        for path, tag in list(self._recorded):
            with suppress(OSError):
                if self.tag_of(path) != tag:
                    self._recorded.remove((path, tag))
        self._replace(
            self._folder / RECORD_FILE, b"\n".join(map(msgspec.json.encode, sorted(self._recorded)))
        )

    def _replace(self, place: Path, data: bytes) -> None:
        """In one step, and readable by others as the umask allows, since a media centre has its own user."""
        (draft := self._place_of(_DRAFT_FILE)).write_bytes(data)
        draft.replace(place)

    def _place_of(self, path: str) -> Path:
        place = self._folder / path
        if "\0" in path or {"", ".", ".."} & set(path.split("/")) or os.path.realpath(place) != str(place):
            raise OSError(errno.EPERM, "its path has a link in it, or leads outside the folder")
        return place
