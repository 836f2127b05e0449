"""Gets numbered lines out of a trace, however it was packed and saved."""

import gzip
import io
import logging
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ...shared import UserError, detect_encoding, reason

log = logging.getLogger(__name__)

# With what spreadsheets leave in an empty row, DOS's end-of-file mark, and a byte order mark.
BLANK = ' \t\r\n,;|"\x1a\xa0\ufeff'
_MAX_LINE = 1 << 16
# A trace may be too large for memory, so its encoding is told from this much of its start.
_SAMPLE_BYTES = 4 << 20
# How files begin.
_GZIP = b"\x1f\x8b"
_ZIP_OR_OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_OTHER_PACKINGS = b"BZh9", b"\xfd7zX", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf"


class LineError(Exception):
    def __init__(self, number: int, cause: str) -> None:
        super().__init__(f"line {number}: {cause}")


class _Rewound(io.RawIOBase):
    """A file whose `start` has been read already. A trace may come through a pipe, which cannot seek."""

    def __init__(self, start: bytes, rest: io.BufferedIOBase) -> None:
        self._start, self._rest = io.BytesIO(start), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._start.readinto(buffer) or self._rest.readinto(buffer)


def read_lines(path: Path, option: str) -> Iterator[tuple[int, str]]:
    number = 0
    try:
        with path.open("rb") as raw:
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(_GZIP) else raw
            start = file.read(_SAMPLE_BYTES) + file.readline(_MAX_LINE)  # So that no letter is cut in two.
            if start.startswith((*_ZIP_OR_OLD_EXCEL, *_OTHER_PACKINGS)):
                raise UserError(f"{path} is a workbook or an archive; save or unpack it as CSV")
            if not (encoding := detect_encoding(start)).startswith("utf"):
                log.warning("%s is taken to be %s; save it as UTF-8 if that is wrong", path, encoding)
            # Bytes that do not fit are kept, so that titles which differ in them stay apart.
            text = io.TextIOWrapper(io.BufferedReader(_Rewound(start, file)), encoding, "surrogateescape")
            for number, line in enumerate(iter(lambda: text.readline(_MAX_LINE), ""), 1):
                if "\0" in line:
                    raise LineError(number, "it is not text; save the file as UTF-8")
                if len(line) == _MAX_LINE:
                    raise LineError(
                        number, f"it has {_MAX_LINE:,} characters or more; give one viewing a line"
                    )
                yield number, line.lstrip("\ufeff").rstrip("\x1a")
    except (EOFError, zlib.error, gzip.BadGzipFile, UnicodeError) as error:
        raise LineError(number + 1, f"the file is cut short or damaged ({error})") from error
    except OSError as error:
        raise UserError(f"cannot read {path}: {reason(error)}; check {option}") from error


def is_blank(line: str) -> bool:
    return not line.strip(BLANK)
