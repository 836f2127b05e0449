"""Turns subtitles into WebVTT, the one format that browsers read. See docs/reference/files.md."""

from ...shared import Warner, decode_text, detect_encoding, unix_lines
from ..subtitles._cues import Cue, SubtitleError as SubtitleError
from ..subtitles._formats import read_cues

MAX_SUBTITLE_BYTES = 16 << 20
_LINES_NAMED = 5
# For a cue that ends before it starts, unless the next comes sooner.
_OPEN_ENDED_MS = 5000

_warn_once = Warner()


def to_webvtt(data: bytes, path: str = "") -> tuple[str, str | None]:
    """Also gives the code page that the file was taken to be in, or None if it is Unicode.

    Logs the lines of cues that cannot be read, and raises SubtitleError if none can. Blocks.
    """
    if len(data) > MAX_SUBTITLE_BYTES:
        raise SubtitleError(f"it is larger than {MAX_SUBTITLE_BYTES >> 20} MiB")
    encoding = detect_encoding(data)
    subtitles = read_cues(unix_lines(decode_text(data, "replace", encoding)).replace("\0", ""))
    if subtitles.bad_lines:
        lines = ", ".join(map(str, subtitles.bad_lines[:_LINES_NAMED]))
        problem = f"the time is broken, or the cue too long, at line {lines}"
        if len(subtitles.bad_lines) > _LINES_NAMED:
            problem += f" and {len(subtitles.bad_lines) - _LINES_NAMED:,} more"
        if not subtitles.cues:
            raise SubtitleError(problem)
        _warn_once(f"{repr(path) if path else 'subtitles'}: {problem}; the other cues are shown")
    cues = sorted(subtitles.cues, key=lambda cue: cue.start_ms)
    blocks = (_block(cue, cues[at + 1 : at + 2]) for at, cue in enumerate(cues) if cue.text)
    code_page = None if encoding.startswith("utf") else encoding
    return "\n\n".join(["WEBVTT", *subtitles.definitions, *blocks]) + "\n", code_page


def _block(cue: Cue, following: list[Cue]) -> str:
    end_ms = cue.end_ms
    if end_ms < cue.start_ms:
        end_ms = min([cue.start_ms + _OPEN_ENDED_MS, *(later.start_ms for later in following)])
    return f"{_timestamp(cue.start_ms)} --> {_timestamp(end_ms)} {cue.settings}".rstrip() + f"\n{cue.text}"


def _timestamp(time_ms: int) -> str:
    seconds = time_ms // 1000
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}.{time_ms % 1000:03}"
