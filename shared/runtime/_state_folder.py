"""A folder that one process owns, and the small versioned JSON files that it keeps there.

A file that a crash has cut short is set aside and started anew. Any other that cannot be understood, or has
another format, is refused and left as it is, since a person or a newer release may have written it.
"""

import fcntl
import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import msgspec

from ._decoding import decode_text
from ._errors import UserError, reason
from ._escaping import printable
from ._writing import PRIVATE_FILE, PRIVATE_FOLDER, open_private, replace_file

log = logging.getLogger(__name__)


class Versioned(msgspec.Struct, frozen=True):
    """The base of every stored file, so that its format can be read before the rest."""

    format: int


T = TypeVar("T", bound=Versioned)


@dataclass(frozen=True)
class StateFolder:
    """Hold it `locked`, and `read` and `write` files in it. Every failure is a UserError.

    The names are for those messages: the `owner`, such as a client, keeps its `content` at an `option`.
    """

    path: Path
    owner: str
    content: str
    option: str

    def make(self) -> None:
        try:
            self.path.mkdir(PRIVATE_FOLDER, parents=True, exist_ok=True)
        except OSError as error:
            raise self._unusable(error) from error

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Makes the folder if need be. One that has been used before may be read-only."""
        self.make()
        lock_path = self.path / "xorcast.lock"
        try:
            try:
                lock = open_private(lock_path, "ab")
            except OSError:
                if not lock_path.exists():
                    raise
                lock = lock_path.open("rb")
        except OSError as error:
            raise self._unusable(error) from error
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise UserError(
                    f"another {self.owner} is using {self.path}; give this one its own {self.option}"
                ) from None
            except OSError as error:
                raise self._unusable(error) from error
            yield

    @contextmanager
    def taking_turns(self) -> Iterator[None]:
        """For commands that change a file beside the folder's owner. It waits for any other such command."""
        self.make()
        try:
            lock = os.open(self.path, os.O_RDONLY)
        except OSError as error:
            raise UserError(
                f"cannot open {self.path}: {reason(error)}; use the {self.owner}'s user"
            ) from error
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield
        finally:
            os.close(lock)

    def version_of(self, name: str) -> object:
        """Changes whenever the file does."""
        try:
            status = (self.path / name).stat()
        except OSError:
            return None
        return status.st_ino, status.st_mtime_ns, status.st_size

    def read(self, name: str, shape: type[T], version: int, can_start_anew: bool = True) -> T | None:
        """None if there is no such file, or if a crash has cut it short and the owner `can_start_anew`."""
        file, text = self.path / name, ""
        try:
            # After a crash, a file may have its length and nothing but zeros.
            text = decode_text(file.read_bytes()).rstrip("\0")
            if (found := msgspec.json.decode(text, type=Versioned).format) != version:
                raise UserError(
                    f"{file} has format {found} and this release reads {version}; "
                    f"upgrade xorcast, or give another {self.option}"
                )
            with suppress(OSError):
                file.chmod(PRIVATE_FILE)
            return msgspec.json.decode(text, type=shape)
        except FileNotFoundError:
            return None
        except OSError as error:
            raise self._unusable(error) from error
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            if can_start_anew and "truncated" in str(error):
                log.warning("%s is empty or cut short, as after a power cut; starting it anew", file)
                with suppress(OSError):
                    file.replace(file.with_suffix(".damaged"))
                return None
            cause = _cause(error, text)
            raise UserError(f"{file} is damaged ({cause}); mend it, or delete it to start anew") from error

    def write(self, name: str, value: Versioned) -> None:
        try:
            replace_file(self.path / name, msgspec.json.format(msgspec.json.encode(value)) + b"\n")
        except OSError as error:
            raise self._unusable(error) from error

    def _unusable(self, error: OSError) -> UserError:
        return UserError(
            f"cannot keep {self.content} in {self.path}: {reason(error)}; "
            f"give {self.option} a writable folder"
        )


def _cause(error: Exception, text: str) -> str:
    """With a line, which an editor can go to, in place of a byte."""
    if isinstance(error, UnicodeDecodeError):
        line = error.object.count(b"\n", 0, error.start) + 1
        return f"line {line} is not {error.encoding.upper()}"
    if place := re.search(r" \(byte ([0-9]+)\)$", str(error)):
        line = text.encode().count(b"\n", 0, int(place[1])) + 1
        return f"{str(error)[: place.start()]}, at line {line}"
    return printable(str(error))
