"""pins.json, which `xorcast pin` writes and a running server follows, and pin-progress.json, its answer."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from enum import StrEnum
from typing import Annotated

from msgspec import Meta, Struct

from ...shared import (
    Count,
    StateFolder,
    Titles,
    Versioned,
    is_accessory,
    natural_key,
    normalised,
    without_suffix,
)

PINS_FILE, PROGRESS_FILE = "pins.json", "pin-progress.json"
FORMAT_VERSION = 1

Moment = Annotated[datetime, Meta(tz=True)]


class Pin(Struct, frozen=True):
    path: str
    """Of a title or a folder. The whole library's is empty."""
    added: Moment
    site: str | None = None
    """As the dashboard names it. None stands for every site, and also for those that come later."""
    by: Moment | None = None
    until: Moment | None = None

    def is_for(self, name: str, label: str | None) -> bool:
        return self.site is None or self.site in (name, label)

    def has_ended(self, now_s: float) -> bool:
        return self.until is not None and self.until.timestamp() <= now_s


class PinState(StrEnum):
    WHOLE = "whole"
    WAITING = "waiting"
    SENDING = "sending"
    AWAY = "site is away"
    AT_RISK = "may be late"
    WILL_BE_LATE = "will be late"
    LATE = "late"
    NO_ROOM = "does not fit"
    MISSING = "not in the library"
    TOO_OLD = "client is too old"


class PinProgress(Struct, frozen=True):
    """Of one pin at one site."""

    pin: Pin
    site: str
    state: PinState
    size_bytes: Count
    lacking_bytes: Count


class PinnedSite(Struct, frozen=True):
    label: str | None
    limit_bytes: Count | None
    """None for a client that is too old to take pins."""
    lacking: dict[Count, Count] = {}
    """Bytes, by the key of each pinned title."""


class Progress(Versioned, frozen=True):
    sites: dict[str, PinnedSite]
    """Every site that the dashboard shows, by name."""
    pins: list[PinProgress]
    takes_pins: bool = True


class _Pins(Versioned, frozen=True):
    pins: list[Pin]


def read_pins(folder: StateFolder) -> list[Pin]:
    """Raises UserError, as all here do."""
    stored = folder.read(PINS_FILE, _Pins, FORMAT_VERSION, can_start_anew=False)
    return stored.pins if stored else []


@contextmanager
def changing_pins(folder: StateFolder, now_s: float) -> Iterator[list[Pin]]:
    """The list is stored when the block ends, unless it raises."""
    with folder.taking_turns():
        yield (pins := [pin for pin in read_pins(folder) if not pin.has_ended(now_s)])
        folder.write(PINS_FILE, _Pins(FORMAT_VERSION, pins))


def read_progress(folder: StateFolder) -> Progress:
    return folder.read(PROGRESS_FILE, Progress, FORMAT_VERSION) or Progress(FORMAT_VERSION, {}, [])


def titles_at(titles: Titles, path: str) -> list[int]:
    """The keys of all that a pin of this path covers: renditions too, and subtitles beside a video.

    Blocks.
    """
    catalog = titles.catalog
    if (spelt := catalog.spelling(path)) in titles.key_at:
        stem = f"{without_suffix(spelt)}."
        beside = (other for other in titles.key_at if other.startswith(stem))
        paths = [spelt, *filter(is_accessory, beside)]
    else:
        folder = normalised(f"{path}/") if path else ""
        paths = sorted(
            (other for other in titles.key_at if normalised(other).startswith(folder)), key=natural_key
        )
    paths += [part for top in paths if top in catalog.manifests for part in catalog.manifests[top].parts]
    return list(dict.fromkeys(titles.key_at[covered] for covered in paths if covered in titles.key_at))
