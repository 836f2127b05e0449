"""The library in the units that a site keeps, wishes for and has pinned.

A title here is one file, or a manifest with the segments that it names. So each rendition of an HLS film is a
title of its own. Its key is a short hash: of a file's content, and of a manifest's path, since the manifests
of two films are often alike.
"""

from blake3 import blake3

from ..media._symbols import Video
from ..wire._catalog import VideoCatalog
from ._episodes import next_episode
from ._names import natural_key

_KEY_BYTES = 6


class Titles:
    """One state of a catalog. Making it blocks, as does `sort_episodes`, which `next_after` needs."""

    def __init__(self, catalog: VideoCatalog) -> None:
        self.catalog = catalog
        self.files: dict[int, list[Video]] = {}
        """By key, in the order of their names, which is usually that in which they play."""
        self.key_of: dict[Video, int] = {}
        self.key_at: dict[str, int] = {}
        """By path, but for segments."""
        self._paths: dict[int, str] = {}
        self._offsets: dict[Video, int] = {}
        self._playable: dict[str, int] = {}
        """What a viewer can open, and where each is `_in_order`."""
        self._in_order: list[str] = []
        for path, video in catalog.by_path.items():
            if manifest := catalog.manifests.get(path):
                segments = (part for part in manifest.parts if part not in catalog.manifests)
                parts = map(catalog.find, sorted(segments, key=natural_key))
                self._add(blake3(path.encode()).digest(), path, [video, *filter(None, parts)])
            elif path not in catalog.named_by and video.size:
                self._add(video.content_id, path, [video])
        self.sizes = {key: sum(video.size for video in files) for key, files in self.files.items()}

    def offset_of(self, video: Video) -> int:
        """Where it starts, with its title's files laid end to end."""
        return self._offsets.get(video, 0)

    def duration_s(self, key: int) -> float | None:
        path, catalog = self._paths[key], self.catalog
        described = catalog.manifests.get(path) or catalog.listings[catalog.by_path[path]]
        return described.duration_ms / 1000 if described.duration_ms else None

    def next_after(self, key: int) -> int | None:
        """The next episode; of a rendition, the one that has the same place in the next episode."""
        path, manifests = self._paths[key], self.catalog.manifests
        top = self.catalog.named_by.get(path, [path])[0]
        paths, places = self._in_order, self._playable
        if top not in places or (later := next_episode(paths, places[top])) is None:
            return None
        following = paths[later]
        if top != path and following in manifests:
            renditions = manifests[following].parts[manifests[top].parts.index(path) :]
            following = next(iter(renditions), following)
        return self.key_at.get(following)

    def sort_episodes(self) -> None:
        catalog = self.catalog
        unnamed = (path for path in self.key_at if path not in catalog.named_by)
        timed = (path for path in unnamed if path in catalog.manifests or self.duration_s(self.key_at[path]))
        self._in_order = sorted(timed, key=lambda path: (natural_key(path), path))
        self._playable = {path: at for at, path in enumerate(self._in_order)}

    def _add(self, hashed: bytes, path: str, files: list[Video]) -> None:
        self.key_at[path] = key = int.from_bytes(hashed[:_KEY_BYTES])
        self._paths.setdefault(key, path)
        self.files[key] = list(dict.fromkeys(files))
        offset = 0
        for video in self.files[key]:
            if self.key_of.setdefault(video, key) == key and offset:
                self._offsets[video] = offset
            offset += video.size
