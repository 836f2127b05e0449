"""Turns subtitles into WebVTT, the one format that browsers read."""

import pysubs2
from charset_normalizer import from_bytes

from ...shared import decode_text

MAX_SUBTITLE_BYTES = 16 << 20


class SubtitleError(Exception):
    """The text names what is wrong with the file."""


def to_webvtt(data: bytes) -> tuple[str, str | None]:
    """Also gives the encoding, if that had to be guessed. Blocks."""
    try:
        text, guess = decode_text(data), None
    except UnicodeDecodeError as error:
        if (found := from_bytes(data).best()) is None:
            raise SubtitleError("it is not text") from error
        text, guess = str(found), found.encoding
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if text.startswith("WEBVTT"):
        return text, guess
    try:
        return pysubs2.SSAFile.from_string(text).to_string("vtt"), guess
    except (pysubs2.exceptions.Pysubs2Error, ValueError, LookupError, TypeError) as error:
        raise SubtitleError(f"it is not SubRip, WebVTT or ASS: {error!s:.100}") from error
