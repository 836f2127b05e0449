"""The secret that a server and its clients share."""

import os
from pathlib import Path

from ._decoding import decode_text
from ._errors import UserError, reason

# Even in UTF-32, this is more than an HTTP header holds.
_MAX_FILE_BYTES = 32 << 10


def is_token(text: str) -> bool:
    """It travels in an HTTP header, which drops spaces at its ends."""
    return bool(text) and text == text.strip() and text.isascii() and text.isprintable()


def read_token(file: Path | None) -> str | None:
    """There is no option for the token itself, since anyone on a machine can read its command lines."""
    token = (_read_file(file) if file else os.environ.get("XORCAST_TOKEN", "")).strip()
    if (token or file) and not is_token(token):
        raise UserError(f"{file or 'XORCAST_TOKEN'} does not hold a token; give one line of printable ASCII")
    return token or None


def _read_file(file: Path) -> str:
    try:
        with file.open("rb") as opened:
            data = opened.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        raise UserError(f"cannot read a token from {file}: {reason(error)}; check --token-file") from error
    if len(data) > _MAX_FILE_BYTES:
        raise UserError(
            f"{file} is over {_MAX_FILE_BYTES >> 10} KiB, too long for a token; check --token-file"
        )
    return decode_text(data, errors="replace")
