"""Viewings from before the server ran, as `--demand` gives them, and what they say of this library."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath
from urllib.parse import unquote

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

from ....shared import MAX_SLOTS, UserError, Video, VideoCatalog
from .._allocation import Floats
from .._demand import HALF_LIFE_S
from ._crowd import Crowd

log = logging.getLogger(__name__)

# Where neither the trace nor --slots says how many sites there are. It is the planner's default too.
_USUAL_SITES = 8
_DIGEST_BYTES = 16
_DEEPEST_FOLDERS = 64


@dataclass(frozen=True)
class PastViewings:
    """When each viewing began, in order of time, and its title as an index into `names`."""

    times_s: Floats
    titles: NDArray[np.int64]
    names: Sequence[str]
    client_count: int

    @property
    def digest(self) -> bytes:
        """Tells a history that has been taken in before."""
        names = "\n".join(self.names).encode(errors="backslashreplace")
        return blake3(self.times_s.tobytes() + self.titles.tobytes() + names).digest(_DIGEST_BYTES)

    def recall(
        self, catalog: VideoCatalog, slots: int | None, symbols_per_s: float
    ) -> tuple[dict[Video, float], Crowd]:
        """The views of each video, and the crowd, as if the history had ended just now.

        Raises UserError if it names nothing in the library.
        """
        finder = _TitleFinder(catalog)
        titles = [finder.videos(name) for name in self.names]
        if unknown := [name for name, videos in zip(self.names, titles, strict=True) if not videos]:
            if len(unknown) == len(titles):
                raise UserError(
                    f"no title of --demand is in the library, such as {unknown[0]!r:.80}; "
                    "name each by its path or its file's name"
                )
            log.warning(
                "%d title(s) of --demand are not in the library, such as %.80r", len(unknown), unknown[0]
            )
        weights = 0.5 ** ((self.times_s[-1] - self.times_s) / HALF_LIFE_S)
        views = defaultdict[Video, float](float)
        counts = np.bincount(self.titles, weights, len(titles)).tolist()
        for videos, count in zip(titles, counts, strict=True):
            for video in videos:
                views[video] += count
        symbol_counts = [sum(video.symbol_count for video in videos) for videos in titles]
        lengths_s = np.array(symbol_counts) / symbols_per_s
        return views, self._crowd(float(np.median(lengths_s[lengths_s > 0])), weights, slots)

    def _crowd(self, length_s: float, weights: Floats, slots: int | None) -> Crowd:
        """A viewing overlaps those that began less than a title's length before it."""
        overlaps = np.arange(len(self.times_s)) - np.searchsorted(self.times_s, self.times_s - length_s)
        # A trace with very many clients names people, and one with a single client names nobody.
        is_by_site = 1 < self.client_count <= (slots or MAX_SLOTS)
        sites = self.client_count if is_by_site else slots or _USUAL_SITES
        return Crowd.at_random(sites, float(np.average(overlaps, weights=weights)) / sites)


class _TitleFinder:
    """Finds the videos that a trace's name for a title stands for."""

    def __init__(self, catalog: VideoCatalog) -> None:
        self._catalog = catalog
        self._segments_in = defaultdict[str, list[str]](list)
        self._by_short_name = defaultdict[str, set[str]](set)
        for path in map(PurePosixPath, catalog.by_path):
            if str(path) in catalog.named_by:
                for folder in self._folders_of(path):
                    self._segments_in[folder].append(str(path))
            else:
                for name in str(path.parent / path.stem), path.name, path.stem:
                    self._by_short_name[name].add(str(path))

    def videos(self, name: str) -> set[Video]:
        """A manifest stands for all that it names, and for what those name."""
        catalog = self._catalog
        # As it stands, or else as a URL or a path of Windows.
        paths = set(self._paths(name) or self._paths(unquote(name.partition("?")[0]).replace("\\", "/")))
        for _ in "rendition", "segment":
            for manifest in paths & catalog.manifests.keys():
                paths.update(catalog.manifests[manifest].parts)
        return {video for path in paths if (video := catalog.by_path.get(path)) and video.size}

    def _folders_of(self, part: PurePosixPath) -> set[str]:
        """Its own, and those above it that have its manifest: renditions often have a folder each."""
        named_by = self._catalog.named_by
        manifests = {top for manifest in named_by[str(part)] for top in named_by.get(manifest, [manifest])}
        folders = {PurePosixPath(manifest).parent for manifest in manifests}.intersection(part.parents)
        return {str(folder) for folder in (part.parent, *folders)}

    def _paths(self, name: str) -> Sequence[str]:
        """A web server's log has folders of its own before the library's."""
        parts = (name.rstrip("/") or ".").split("/")[-_DEEPEST_FOLDERS:]
        endings = [self._catalog.spelling("/".join(parts[at:])) for at in range(len(parts))]
        for ending in endings:
            if ending in self._catalog.by_path:
                return [ending]
            if ending in self._segments_in:
                return self._segments_in[ending]
        for ending in endings:
            if len(found := self._by_short_name.get(ending, ())) == 1:
                return list(found)
        return []
