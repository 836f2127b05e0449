"""Turns a file's bytes into text. A library names the encoding, and nothing here second-guesses it.

Tokens, state files and HLS playlists must be Unicode, which the standard library can tell. Subtitles, traces
and DASH manifests may be in a code page, so their readers call `detect_encoding`.
"""

import json

# These encodings are written in ASCII's own bytes, so a file of plain ASCII could be taken for one of them.
_ASCII_LOOKALIKES = "utf-7", "hz", "iso2022_jp_2", "iso2022_jp_2004", "iso2022_jp_ext", "iso2022_kr"


def detect_encoding(data: bytes) -> str:
    """Python's name for the encoding of a file, or of the file that starts with `data`."""
    import chardet  # With its models it takes 30 MB and 0.1 s, which most processes never need.

    era = chardet.EncodingEra.MODERN_WEB | chardet.EncodingEra.LEGACY_ISO | chardet.EncodingEra.DOS
    encoding = chardet.detect(
        data,
        encoding_era=era,
        exclude_encodings=_ASCII_LOOKALIKES,
        max_bytes=len(data) + 1,
        compat_names=False,
    )["encoding"]
    return "utf-8" if encoding in (None, "ascii") else encoding


def decode_text(data: bytes, errors: str = "strict", encoding: str | None = None) -> str:
    """By default, from any form of Unicode. Drops byte-order marks, and DOS's end-of-file mark."""
    # The zeros that a crash leaves at the end of a file must not make it pass for UTF-32.
    encoding = encoding or json.detect_encoding(data.rstrip(b"\0"))
    return data.decode(encoding, errors).lstrip("\ufeff").rstrip("\x1a")


def unix_lines(text: str) -> str:
    """Also mends line ends that were converted twice, and drops the marks of files that were joined."""
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "")
