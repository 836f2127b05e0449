"""A folder that one process owns, and the small versioned JSON files that it keeps there."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import msgspec

from ._errors import UserError, reason
from ._text import decode_text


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

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Makes the folder if need be."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = (self.path / "xorcast.lock").open("ab")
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

    def read(self, name: str, shape: type[T], version: int) -> T | None:
        """None if there is no such file. One that cannot be understood is left as it is."""
        file = self.path / name
        try:
            text = decode_text(file.read_bytes())
            if (found := msgspec.json.decode(text, type=Versioned).format) != version:
                raise UserError(
                    f"{file} has format {found} and this release reads {version}; "
                    f"upgrade xorcast, or give another {self.option}"
                )
            return msgspec.json.decode(text, type=shape)
        except FileNotFoundError:
            return None
        except OSError as error:
            raise self._unusable(error) from error
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise UserError(f"{file} is damaged ({error}); mend it, or delete it to start anew") from error

    def write(self, name: str, value: Versioned) -> None:
        """Replace the file in one step, so that a crash leaves the old or the new."""
        draft = (self.path / name).with_suffix(".part")
        try:
            with draft.open("wb") as out:
                out.write(msgspec.json.format(msgspec.json.encode(value)) + b"\n")
                out.flush()
                os.fsync(out.fileno())
            draft.replace(self.path / name)
        except OSError as error:
            raise self._unusable(error) from error

    def _unusable(self, error: OSError) -> UserError:
        return UserError(
            f"cannot keep {self.content} in {self.path}: {reason(error)}; "
            f"give {self.option} a writable folder"
        )
