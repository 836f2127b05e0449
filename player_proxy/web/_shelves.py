"""The titles as a viewer browses them: by folder, with names, pictures and what comes next."""

import asyncio
import secrets
from dataclasses import dataclass, field
from functools import cached_property

from blake3 import blake3

from ...client import Client
from ...shared import (
    CONTENT_ID_BYTES,
    Video,
    VideoCatalog,
    next_episode,
    normalised,
    now,
    readable,
    same_name,
    says_nothing,
    searchable,
    without_suffix,
)
from ._titles import PICTURE_SUFFIXES, Title, list_titles, unnamed_paths
from ._videos import require_catalog

# As Jellyfin and Kodi name them. Wide pictures come first, since tiles are wide.
_PICTURE_ENDINGS = "-thumb", "-landscape", "", "-poster", "-cover"
_FOLDER_PICTURES = "landscape", "thumb", "poster", "folder", "cover", "default"
# While a scan goes on, shelves that nobody has asked for take a twentieth of the time at most.
_AT_REST_AFTER_S, _REST = 2.0, 20


@dataclass(eq=False)
class Folder:
    """`path` is empty for the top. It has a title somewhere below it, unless the library has none."""

    path: str
    parent: "Folder | None"
    folders: list["Folder"] = field(default_factory=list)
    titles: list[Title] = field(default_factory=list)
    title_count: int = 0
    """With those of the folders below."""

    @property
    def name(self) -> str:
        return readable(self.path.rpartition("/")[2])

    @property
    def first_title(self) -> Title:
        folder = self
        while not folder.titles:
            folder = folder.folders[0]
        return folder.titles[0]


class Shelves:
    """One state of the catalog. A folder that only wraps a title is shown as that title. Blocks."""

    def __init__(self, catalog: VideoCatalog) -> None:
        self.catalog = catalog
        self._paths = unnamed_paths(catalog)
        self.titles = list_titles(catalog, self._paths)
        self.by_path = {title.path: title for title in self.titles}
        self.folders = {"": Folder("", None)}
        pictures = sorted(path for path in catalog.by_path if path.lower().endswith(PICTURE_SUFFIXES))
        self._pictures = {same_name(without_suffix(path)): path for path in pictures}
        self._counts: dict[str, int] = {}
        for title in self.titles:
            path = title.path
            while path:
                path = path.rpartition("/")[0]
                self._counts[path] = self._counts.get(path, 0) + 1
        self.folders[""].title_count = len(self.titles)
        for title in self.titles:
            self._folder(self._shown_as(title).rpartition("/")[0]).titles.append(title)

    def folder_of(self, title: Title) -> Folder:
        return self.folders[self._shown_as(title).rpartition("/")[0]]

    def name_of(self, title: Title) -> str:
        path = self._shown_as(title)
        if path == title.path:
            folder, _, path = without_suffix(path).rpartition("/")
            if folder and says_nothing(path):
                path = folder
        return readable(path.rpartition("/")[2])

    def search(self, text: str) -> list[Title]:
        """Those whose path has every word; first those that have them in a row. Blocks."""
        found, words = self._searchable, searchable(text).split()
        for word in set(words):
            found = [(text, title) for text, title in found if word in text]
        phrase = " ".join(words)
        return [title for _, title in sorted(found, key=lambda match: phrase not in match[0])]

    def next_after(self, title: Title) -> tuple[Title | None, bool]:
        """The next episode or else the next in its folder, and whether it is the former."""
        if (at := next_episode([*self.by_path], self.titles.index(title))) is not None:
            return self.titles[at], True
        siblings, name = self.folder_of(title).titles, self.name_of(title)
        # Another format of the same title is not the next.
        later = siblings[siblings.index(title) + 1 :]
        return next((other for other in later if self.name_of(other) != name), None), False

    def poster_source(self, shown: Title | Folder) -> str:
        """The path of a picture that was put there for it, or else of a title to take a frame from."""
        if isinstance(shown, Folder):
            return self._folder_picture(shown.path) or self.poster_source(shown.first_title)
        stem = same_name(without_suffix(shown.path))
        for name in *(stem + ending for ending in _PICTURE_ENDINGS), same_name(shown.path):
            if name in self._pictures:
                return self._pictures[name]
        # Episodes that all showed their folder's picture could not be told apart.
        folder = shown.path.rpartition("/")[0]
        while self._counts[folder] == 1:
            if picture := self._folder_picture(folder):
                return picture
            if not folder:
                break
            folder = folder.rpartition("/")[0]
        return shown.path

    def poster_key(self, source: str) -> str:
        """It changes with the content and not with the name. Two titles may have equal manifests."""
        files = self.by_path[source].files if source in self.by_path else [self.catalog.by_path[source]]
        return blake3(b"".join(sorted(file.content_id for file in files))).hexdigest(CONTENT_ID_BYTES)

    def has_poster_source(self, path: str) -> bool:
        return path in self.by_path or self._pictures.get(same_name(without_suffix(path))) == path

    @cached_property
    def directories(self) -> dict[str, dict[str, Video | None]]:
        """The real folders, by normalised path: the file that each name in them has, or None for a folder.

        What a manifest names is left out, or a media centre would take each segment for a title.
        """
        found: dict[str, dict[str, Video | None]] = {"": {}}
        for path in self._paths:
            entry: Video | None = self.catalog.by_path[path]
            is_new = True
            while is_new:
                path, _, name = path.rpartition("/")
                is_new = normalised(path) not in found
                found.setdefault(normalised(path), {})[name], entry = entry, None
        return found

    @cached_property
    def by_id(self) -> dict[str, Title | Folder]:
        everything: list[Title | Folder] = [*self.folders.values(), *self.titles]
        return {short_id(shown.path): shown for shown in everything}

    @cached_property
    def _searchable(self) -> list[tuple[str, Title]]:
        return [(searchable(title.path), title) for title in self.titles]

    def _folder_picture(self, folder: str) -> str | None:
        prefix = same_name(f"{folder}/") if folder else ""
        return next(filter(None, (self._pictures.get(prefix + name) for name in _FOLDER_PICTURES)), None)

    def _shown_as(self, title: Title) -> str:
        """Its own path, or that of a mere wrapper, as in `Film/Film.mkv` and `Film/hls/index.m3u8`."""
        path, name = title.path, without_suffix(title.path)
        while (folder := path.rpartition("/")[0]) and self._counts[folder] == 1:
            name, outer = name.rpartition("/")[2], folder.rpartition("/")[2]
            if not (says_nothing(name) or _letters(name).startswith(_letters(outer) or "/")):
                break
            path = name = folder
        return path

    def _folder(self, path: str) -> Folder:
        missing = []
        while path not in self.folders:
            missing.append(path)
            path = path.rpartition("/")[0]
        folder = self.folders[path]
        for path in reversed(missing):
            self.folders[path] = Folder(path, folder, title_count=self._counts[path])
            folder.folders.append(self.folders[path])
            folder = self.folders[path]
        return folder


def short_id(path: str) -> str:
    """For DLNA, where the top is 0. TVs cut long names short."""
    return blake3(path.encode()).hexdigest(8) if path else "0"


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, searchable(name)))


class CurrentShelves:
    """Makes `Shelves` at most once for each state of the catalog. Keep `keep_ready` going as a task."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._shown: object = None
        self._revision: str | None = None
        self._making: asyncio.Future[Shelves] | None = None

    def revision(self) -> str | None:
        """It changes whenever the catalog may have. None until there is one."""
        if (catalog := self._client.catalog) and catalog.revision is not self._shown:
            self._shown, self._revision, self._making = catalog.revision, secrets.token_hex(4), None
        return self._revision

    def has_file(self, path: str) -> bool:
        return self._client.find(path) is not None

    async def keep_ready(self) -> None:
        """Once the catalog has come to rest, so that the first viewer of a large library need not wait."""
        while True:
            revision = self.revision()
            await asyncio.sleep(_AT_REST_AFTER_S)
            if revision and revision == self.revision():
                began_at_s = now()
                await self.get()
                await asyncio.sleep(_REST * (now() - began_at_s))

    async def get(self) -> Shelves:
        """Raises HTTP 503 if the client has never had a catalog."""
        catalog = require_catalog(self._client)
        self.revision()
        if self._making is None:
            self._making = asyncio.get_running_loop().run_in_executor(None, Shelves, catalog.frozen())
        return await asyncio.shield(self._making)
