"""Does for a program's arguments what the command line's parser does for options."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory

from ..shared import UserError, is_token


def check_number(name: str, value: float | None, low: float, high: float = math.inf) -> None:
    if value is not None and not (isinstance(value, int | float) and low <= value <= high):
        raise UserError(f"{name}={value!r} is not a number {_span(low, high)}")


def check_integer(name: str, value: int | None, low: int, high: float = math.inf) -> None:
    if value is not None and not (isinstance(value, int) and low <= value <= high):
        raise UserError(f"{name}={value!r} is not a whole number {_span(low, high)}")


def check_choice(name: str, value: str | None, choices: Sequence[str]) -> None:
    if value is not None and value not in choices:
        raise UserError(f"{name}={value!r} is not one of {', '.join(choices)}")


def check_token(token: str | None) -> None:
    if token is not None and not is_token(token):
        raise UserError("token is not a token; give one line of printable ASCII, with no space at its ends")


@contextmanager
def folder_or_temporary(folder: str | PathLike[str] | None) -> Iterator[Path]:
    """A program that names no folder leaves nothing behind."""
    if folder is not None:
        yield Path(folder)
        return
    with TemporaryDirectory(prefix="xorcast-", ignore_cleanup_errors=True) as temporary:
        yield Path(temporary)


def _span(low: float, high: float) -> str:
    return f"of {low} or more" if high == math.inf else f"from {low} to {high}"
