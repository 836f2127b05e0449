"""Each site's own key. sites.json has only their hashes, and a running server follows that file."""

import hashlib
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

from msgspec import Struct

from ...shared import StateFolder, UserError, Versioned

KEY_PREFIX = "site-"

_FORMAT_VERSION = 1
_FILE = "sites.json"


class SiteKey(Struct, frozen=True):
    key_sha256: str
    added: datetime


class _Sites(Versioned, frozen=True):
    sites: dict[str, SiteKey]


def hash_key(key: str) -> str:
    """Keys are random and long, so a quick hash will do."""
    return hashlib.sha256(key.encode()).hexdigest()


class SiteKeys:
    """Needs no lock on the server's state, so a command can use it beside a server. Raises UserError."""

    def __init__(self, folder: StateFolder) -> None:
        self._folder = folder

    def read(self) -> dict[str, SiteKey]:
        stored = self._folder.read(_FILE, _Sites, _FORMAT_VERSION, can_start_anew=False)
        return stored.sites if stored else {}

    def version(self) -> object:
        """Changes whenever the file does."""
        return self._folder.version_of(_FILE)

    def add(self, name: str) -> str:
        """Gives the key, which cannot be had again."""
        if not re.fullmatch(r"\w[\w .-]{0,63}", name) or name != name.strip():
            raise UserError(
                f"{name!r:.80} cannot name a site; use up to 64 letters, digits, spaces and - _ ."
            )
        key = KEY_PREFIX + secrets.token_hex()
        with self._changing() as sites:
            if name in sites:
                raise UserError(f"there is a site {name!r} already; remove it first to give it a new key")
            sites[name] = SiteKey(hash_key(key), datetime.now(UTC).replace(microsecond=0))
        return key

    def remove(self, name: str) -> None:
        with self._changing() as sites:
            if not sites.pop(name, None):
                raise UserError(
                    f"there is no site {name!r:.80} in {self._folder.path}; see xorcast site list"
                )

    @contextmanager
    def _changing(self) -> Iterator[dict[str, SiteKey]]:
        with self._folder.taking_turns():
            yield (sites := self.read())
            self._folder.write(_FILE, _Sites(_FORMAT_VERSION, sites))
