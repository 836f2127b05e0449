"""The secret that a server and its clients share."""

import os
from pathlib import Path

from ._errors import UserError, reason
from ._text import decode_text


def is_token(text: str) -> bool:
    """It travels in an HTTP header, which drops spaces at its ends."""
    return bool(text) and text == text.strip() and text.isascii() and text.isprintable()


def read_token(file: Path | None) -> str | None:
    """There is no option for the token itself, since anyone on a machine can read its command lines."""
    try:
        token = decode_text(file.read_bytes()) if file else os.environ.get("XORCAST_TOKEN", "")
    except (OSError, UnicodeDecodeError) as error:
        raise UserError(f"cannot read a token from {file}: {reason(error)}; check --token-file") from error
    token = token.strip()
    if (token or file) and not is_token(token):
        raise UserError(f"{file or 'XORCAST_TOKEN'} does not hold a token; give one line of printable ASCII")
    return token or None
