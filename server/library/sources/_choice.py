"""Tells from a library's location what kind of source it is."""

import re
from collections.abc import Callable
from pathlib import Path

from ....shared import UserError
from ._folder import Folder
from ._source import Source


def parse_location(text: str) -> Path | str:
    """A folder's path, or else the URL as it is."""
    # A mistyped URL must not be taken for a path, since a path is shown, and it may hold a password.
    is_mistyped = re.match(r"[\w.%+-]+:.*@", text) and not Path(text).exists()
    return text if is_mistyped or re.match(r"[A-Za-z][A-Za-z0-9+]*://", text) else Path(text)


def open_source(location: Path | str, open_folder: Callable[[Path], Source] = Folder) -> Source:
    """Raises UserError for a URL that cannot be right. The remote kinds are slow to import."""
    if isinstance(location := parse_location(str(location)), Path):
        return open_folder(location)
    scheme = location.partition("://")[0].lower()
    if scheme == "s3":
        from ._bucket import Bucket

        return Bucket(location)
    if scheme in ("http", "https"):
        from ._web_folder import WebFolder

        return WebFolder(location)
    raise UserError(
        "the library is no kind of URL that can be read; give a folder, s3://, http:// or https://"
    )
