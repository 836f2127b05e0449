"""How each process declares its counters, and the gain that is worked out from them."""

from dataclasses import Field, field, fields
from typing import Any, ClassVar, Protocol


class Counters(Protocol):
    """A dataclass whose fields are made by `counter`."""

    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]
    GAUGES: ClassVar[dict[str, str]]
    """The keys of /stats that go up and down, with their meanings."""


def counter(meaning: str) -> int:
    return field(default=0, metadata={"meaning": meaning})


def meanings(counters: Counters) -> dict[str, str]:
    return {declared.name: declared.metadata["meaning"] for declared in fields(counters)}


def gain(needed_bytes: int, sent_bytes: int) -> float | None:
    """None until a player has needed something, as there is then no ratio to speak of."""
    return needed_bytes / sent_bytes if needed_bytes and sent_bytes else None
