"""What `xorcast pin` does. It needs only the server's state, whether or not that server is running."""

import difflib
from collections.abc import Sequence
from datetime import datetime

from ...shared import MAX_PINNED_TITLES, USABLE_SHARE, StateFolder, Titles, UserError
from ..library._stored_catalog import stored_catalog
from ._pin_file import Pin, PinnedSite, PinProgress, changing_pins, read_pins, read_progress, titles_at


class PinEditor:
    """`keyed_names` are of the sites that have a key, and may have yet to connect. Raises UserError."""

    def __init__(self, folder: StateFolder, keyed_names: Sequence[str], now: datetime) -> None:
        self._folder = folder
        self._keyed_names = keyed_names
        self._now = now

    def add(self, path: str, sites: Sequence[str], by: datetime | None, until: datetime | None) -> int:
        """Replaces a pin of the same path at the same site. Gives the bytes that the path stands for."""
        for option, moment in ("--by", by), ("--until", until):
            if moment and moment <= self._now:
                raise UserError(f"{option} {moment:%Y-%m-%d %H:%M:%S} is in the past; give a later time")
        if by and until and until <= by:
            raise UserError("--until must be later than --by")
        titles, path = Titles(stored_catalog(self._folder.path / "library.sqlite")), _plain(path)
        if not (keys := titles_at(titles, path)):
            alike = difflib.get_close_matches(path, titles.key_at, 1, 0.75)
            advice = f"did you mean {alike[0]!r}?" if alike else "give its path in the library"
            raise UserError(f"the library has no title or folder {path!r:.200}; {advice}")
        progress = read_progress(self._folder)
        if not progress.takes_pins:
            raise UserError("--policy lrs takes no pins, as it drops titles by itself; use --policy auto")
        known = dict.fromkeys(self._keyed_names, PinnedSite(None, None)) | progress.sites
        names = {site.label or name for name, site in known.items()}
        if unknown := [site for site in sites if site not in names and site not in known]:
            choices = f"its sites are {', '.join(sorted(names)):.300}" if names else "none has connected yet"
            raise UserError(f"the server knows no site {unknown[0]!r:.80}; {choices}")
        added = self._now.replace(microsecond=0)
        new = [Pin(path, added, site, by, until) for site in dict.fromkeys(sites) or [None]]
        with changing_pins(self._folder, self._now.timestamp()) as pins:
            pins[:] = [
                pin for pin in pins if not any((pin.path, pin.site) == (path, other.site) for other in new)
            ]
            pins += new
            for name, site in known.items():
                if any(pin.is_for(name, site.label) for pin in new):
                    _check_room(titles, [pin for pin in pins if pin.is_for(name, site.label)], name, site)
        return sum(titles.sizes[key] for key in keys)

    def remove(self, path: str, sites: Sequence[str]) -> None:
        """With no sites, wherever it is pinned."""
        path = _plain(path)
        with changing_pins(self._folder, self._now.timestamp()) as pins:
            if not (pinned_at := {pin.site for pin in pins if pin.path == path}):
                raise UserError(f"{path!r:.200} is not pinned; see xorcast pin list")
            if others := [site for site in sites if site not in pinned_at]:
                remedy = (
                    "it is pinned for all sites, so give no --site"
                    if None in pinned_at
                    else "see xorcast pin list"
                )
                raise UserError(f"{path!r:.200} has no pin for the site {others[0]!r:.80}; {remedy}")
            pins[:] = [pin for pin in pins if pin.path != path or (sites and pin.site not in sites)]

    def progress(self) -> dict[Pin, list[PinProgress]]:
        """What the server last said of each pin at each site.

        That is nothing, if it has yet to see the pin.
        """
        pins = (pin for pin in read_pins(self._folder) if not pin.has_ended(self._now.timestamp()))
        rows = read_progress(self._folder).pins
        return {pin: [row for row in rows if row.pin == pin] for pin in pins}


def _plain(path: str) -> str:
    return "/".join(part for part in path.split("/") if part not in ("", "."))


def _check_room(titles: Titles, pins: list[Pin], name: str, site: PinnedSite) -> None:
    keys = {key for path in {pin.path for pin in pins} for key in titles_at(titles, path)}
    if len(keys) > MAX_PINNED_TITLES:
        raise UserError(f"a site can have at most {MAX_PINNED_TITLES:,} titles pinned; pin a smaller folder")
    size_bytes = sum(titles.sizes[key] for key in keys)
    if site.limit_bytes is not None and size_bytes > USABLE_SHARE * site.limit_bytes:
        raise UserError(
            f"the site {site.label or name!r} has room for {USABLE_SHARE * site.limit_bytes / 1e6:,.1f} MB "
            f"of pins, and its pins would take {size_bytes / 1e6:,.1f} MB; "
            "remove some, or raise its --cache-size"
        )
