"""What a file of subtitles holds, whatever its format."""

from dataclasses import dataclass, field
from typing import NamedTuple

MAX_CUES = 200_000
MAX_CUE_CHARS = 10_000

# Either the hours or the fraction may be left out. Without both, it is more likely a time of day in a cue.
TIME = r"-?(?:[0-9]{1,4}:[0-9]{1,2}:[0-9]{1,2}(?:[,.] ?[0-9]{1,9})?|[0-9]{1,4}:[0-9]{1,2}[,.][0-9]{1,9})"


class SubtitleError(Exception):
    """The text names what is wrong with the file."""


class Cue(NamedTuple):
    start_ms: int
    end_ms: int
    text: str
    """In WebVTT's markup, with no empty line."""
    settings: str = ""
    """Where it goes on the picture, as WebVTT says it."""


@dataclass
class Subtitles:
    """A reader calls `add` or `skip` for each cue. Both raise SubtitleError once there are too many."""

    cues: list[Cue] = field(default_factory=list)
    definitions: list[str] = field(default_factory=list)
    """WebVTT's blocks of styles and regions."""
    bad_lines: list[int] = field(default_factory=list)

    def add(self, cue: Cue) -> None:
        self.cues.append(cue)
        self._check_count()

    def skip(self, line_number: int) -> None:
        self.bad_lines.append(line_number)
        self._check_count()

    def _check_count(self) -> None:
        if len(self.cues) + len(self.bad_lines) > MAX_CUES:
            raise SubtitleError(f"it has more than {MAX_CUES:,} cues")


class LineCounter:
    """Numbers the lines of places in a text, given in order, and so goes through it only once."""

    def __init__(self, text: str) -> None:
        self._text, self._at, self._number = text, 0, 1

    def number_at(self, at: int) -> int:
        self._number += self._text.count("\n", self._at, at)
        self._at = at
        return self._number


def milliseconds(time: str) -> int:
    """Of a match of `TIME`. One before the start of the film counts as the start."""
    if time.startswith("-"):
        return 0
    whole, _, fraction = time.replace(",", ".").partition(".")
    seconds = sum(int(part) * 60**power for power, part in enumerate(reversed(whole.split(":"))))
    return seconds * 1000 + int(fraction.strip()[:3].ljust(3, "0"))
