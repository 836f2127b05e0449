"""Chooses a symbol size that suits a library.

Most of the CPU goes on work that is done once for each symbol, so a symbol should be large. But a packet's
riders are chosen from the symbols that viewers are coming to, so a look-ahead should hold many.
"""

import math
import statistics
from collections.abc import Iterable
from concurrent.futures import wait
from contextlib import suppress
from typing import NamedTuple

from ...shared import DEFAULT_SYMBOL_SIZE, UserError
from .scan._reading import Job, probe_rate
from .sources._daemon_pool import DaemonPool
from .sources._source import Source

_SYMBOL_S = 0.1
_PERIODS_IN_LOOKAHEAD = 2
# A short title gets shorter symbols, since its viewers cannot look further ahead than its end.
_LEAST_SYMBOLS_IN_TITLE = 2000
# With its table, this still leaves in one call to the kernel, and arrives in one.
_LARGEST_BYTES = 62_000
_GLANCED_FILES = 5
# A slow source must not hold up the start.
_LONGEST_LISTING_S, _LONGEST_GLANCE_S = 10.0, 3.0


class TitleRate(NamedTuple):
    size: float
    bytes_per_s: float


def suitable_symbol_size(titles: Iterable[TitleRate], pattern_symbol_s: float = math.inf) -> int:
    """By the middle one of the titles, in whole kilobytes.

    A pattern's period fits the look-ahead if a symbol plays for `pattern_symbol_s` or less. That saves more
    of the link than large symbols save of the CPU, so it comes first wherever the smallest symbol allows it.
    """
    sizes = []
    for size, bytes_per_s in titles:
        can_fit = pattern_symbol_s * bytes_per_s >= DEFAULT_SYMBOL_SIZE
        symbol_s = min(_SYMBOL_S, pattern_symbol_s / _PERIODS_IN_LOOKAHEAD) if can_fit else _SYMBOL_S
        sizes.append(min(symbol_s * bytes_per_s, size / _LEAST_SYMBOLS_IN_TITLE))
    return min(max(1000 * int(statistics.median(sizes or [0]) / 1000), DEFAULT_SYMBOL_SIZE), _LARGEST_BYTES)


def glance_at_titles(source: Source) -> list[TitleRate]:
    """A few of the larger files, by what their headers say. Blocks."""
    with DaemonPool(_GLANCED_FILES) as pool, suppress(UserError, TimeoutError):
        files = pool.submit(source.list_files, lambda warning: None).result(_LONGEST_LISTING_S)
        larger = sorted(files, key=lambda path: (files[path].size, path))[len(files) // 2 :]
        jobs = [Job(path, files[path], 0) for path in larger[:: 1 + len(larger) // _GLANCED_FILES]]
        glances = {pool.submit(probe_rate, source, job): job.stamp.size for job in jobs}
        done = wait(glances, _LONGEST_GLANCE_S).done
        return [TitleRate(glances[glance], rate) for glance in done if (rate := glance.result())]
    return []
