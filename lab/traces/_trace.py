"""Real demand, from a file in any of several formats. docs/reference/traces.md lists them."""

import logging
from array import array
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import chain, dropwhile, islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...server import PastViewings
from ...shared import UserError, normalised
from ._formats import detect
from ._lines import LineError, is_blank, read_lines
from ._times import settle_times

log = logging.getLogger(__name__)

# A client's requests for one title are one viewing, until it has made none for this long.
_VIEWING_GAP_S = 1800
# Ratios pass 1 where people watch again, but a column whose median is above this is in percent.
_LARGEST_USUAL_RATIO = 2
_LINES_TO_DETECT = 20


@dataclass(frozen=True)
class Trace:
    """In order of time. Titles and clients are numbered from 0."""

    times_s: NDArray[np.float64]
    titles: NDArray[np.int64]
    format: str
    names: tuple[str, ...]
    """Of the titles, by number."""
    clients: NDArray[np.int64]
    shares: NDArray[np.float64]
    """How much of its title each viewing was of. Where a row does not say, it is the mean, or else 1."""
    watched: float | None = None
    """The mean share of a title that a viewer saw, if the trace says."""
    names_clients: bool = True
    """Whether it says who watched."""

    @property
    def client_count(self) -> int:
        return int(self.clients.max()) + 1

    @property
    def title_count(self) -> int:
        return int(self.titles.max()) + 1


def read_trace(path: Path, option: str = "--trace") -> Trace:
    """Raises UserError, which names the line at fault where there is one."""
    try:
        return _read(path, option)
    except LineError as error:
        raise UserError(f"cannot read the trace {path}, {error}") from error


def read_history(path: Path) -> PastViewings:
    """A trace as a server takes it. Raises UserError."""
    trace = read_trace(path, "--demand")
    return PastViewings(trace.times_s, trace.titles, trace.names, trace.client_count)


def _read(path: Path, option: str) -> Trace:
    lines = dropwhile(lambda it: is_blank(it[1]) or it[1].startswith("# "), read_lines(path, option))
    if not (top := list(islice(lines, _LINES_TO_DETECT))):
        raise UserError(f"the trace {path} is empty; give a file of viewings")
    kind = detect([line for _, line in top])
    client_numbers, title_numbers = dict[str, int](), dict[str, int]()
    # Flat arrays, as a trace may have many millions of rows.
    moments, numbers, amounts = array("d"), array("q"), array("d")
    for row in kind.read(chain(top, lines)):
        moments.extend(row.moment)
        client = client_numbers.setdefault(row.client, len(client_numbers))
        title = title_numbers.setdefault(row.title, len(title_numbers))
        numbers.extend((row.line, client, title))
        amounts.append(row.watched)
    names, title_ranks = _ranks(kind.titles_of(_spelt_alike(title_numbers)))
    if not any(names):
        raise UserError(f"the trace {path} has no viewings, read as {kind.name}; give a file that has some")
    line_numbers, clients, titles = np.frombuffer(numbers, np.int64).reshape(-1, 3).T
    times_s = settle_times(np.frombuffer(moments).reshape(-1, 3), line_numbers)
    clients, titles = _ranks(_spelt_alike(client_numbers))[1][clients], title_ranks[titles]
    kept = np.arange(len(titles))
    if not names[0]:
        names, titles, kept = names[1:], titles - 1, np.flatnonzero(titles)
    kept = kept[np.lexsort((times_s[kept], titles[kept], clients[kept]))]
    if kind.is_by_request:
        follows_gap = np.diff(times_s[kept], prepend=-np.inf) > _VIEWING_GAP_S
        is_new_title = np.diff(titles[kept], prepend=-1) != 0
        is_new_client = np.diff(clients[kept], prepend=-1) != 0
        kept = kept[follows_gap | is_new_title | is_new_client]
    kept = kept[np.argsort(times_s[kept], kind="stable")]
    shares = _as_shares(np.frombuffer(amounts))[kept]
    if 0 < len(given := shares[shares >= 0]) < len(kept):
        log.warning(
            "the share watched is from the %d of %d rows of %s that give one", len(given), len(kept), path
        )
    watched = float(given.mean()) if len(given) else None
    shares = np.nan_to_num(shares, nan=1 if watched is None else watched)
    clients = np.unique(clients[kept], return_inverse=True)[1]
    return Trace(times_s[kept], titles[kept], kind.name, names, clients, shares, watched, any(client_numbers))


def _spelt_alike(names: Collection[str]) -> list[str]:
    """Names that differ only in their kind of space, or in how accents are encoded, get one spelling."""
    plain = {name: " ".join(normalised(name).split()) for name in names}
    spellings = {plain[name]: normalised(name) for name in sorted(names, reverse=True)}
    return [spellings[plain[name]] for name in names]


def _ranks(names: Sequence[str]) -> tuple[tuple[str, ...], NDArray[np.int64]]:
    """The different names, and where each of `names` is among them.

    The order owes nothing to that of the rows, nor to the leading zeros that spreadsheets drop.
    """
    ordered = sorted(set(names), key=lambda it: (it.lstrip("0"), it))
    ranks = {name: at for at, name in enumerate(ordered)}
    return tuple(ordered), np.array([ranks[it] for it in names], np.int64)


def _as_shares(amounts: NDArray[np.float64]) -> NDArray[np.float64]:
    """The values tell percent from shares better than the header: a spreadsheet may save 40% as 0.4."""
    begun = amounts[amounts > 0]
    is_percent = len(begun) and np.median(begun) > _LARGEST_USUAL_RATIO
    return np.minimum(amounts / (100 if is_percent else 1), 1)
