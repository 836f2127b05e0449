"""choice.msgpack: what a site has learnt, wishes for and has pinned. See client/cache/README.md."""

from pathlib import Path

import msgspec

from ...shared import Versioned
from ..cache._ledger import read_packed
from ._choice import Choice, StoredChoice

CHOICE_FILE = "choice.msgpack"

_FORMAT_VERSION = 1


class _Stored(Versioned, frozen=True):
    choice: StoredChoice


def read_choice(folder: Path) -> Choice:
    """Blocks. A site whose file is lost or damaged learns anew."""
    stored = read_packed(folder / CHOICE_FILE, _Stored, _FORMAT_VERSION)
    return Choice(stored.choice if stored else StoredChoice())


def pack_choice(choice: Choice) -> bytes:
    return msgspec.msgpack.encode(_Stored(_FORMAT_VERSION, choice.stored()))
