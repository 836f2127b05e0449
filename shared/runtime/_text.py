"""Text that comes from outside: out of files, and into a terminal."""

import unicodedata


def decode_text(data: bytes) -> str:
    """An editor may have saved a file with a byte-order mark."""
    return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")


def printable(text: str) -> str:
    """Without what could end a line or steer a terminal, as a file's name may have."""
    return "".join("?" if unicodedata.category(it) in ("Cc", "Cs", "Zl", "Zp") else it for it in text)
