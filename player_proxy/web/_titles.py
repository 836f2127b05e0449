"""What there is to watch: videos and playlists, without their segments, subtitles and other files."""

from dataclasses import dataclass

from ...shared import Video, VideoCatalog, disc_of, natural_key
from ._media_types import is_media
from ._subtitle_files import match_subtitles

PICTURE_SUFFIXES = (".jpg", ".jpeg", ".png", ".webp", ".gif", ".tbn")


@dataclass(frozen=True, slots=True, eq=False)
class Title:
    path: str
    duration_ms: int | None
    files: set[Video]
    subtitles: list[str]


def unnamed_paths(catalog: VideoCatalog) -> list[str]:
    """The files that no manifest names, in natural order."""
    unnamed = catalog.by_path.keys() - catalog.named_by.keys()
    return sorted(unnamed, key=lambda path: (natural_key(path), path))


def list_titles(catalog: VideoCatalog, paths: list[str]) -> list[Title]:
    """Those among the `unnamed_paths`, in their order."""
    subtitles_of = match_subtitles((path for path in paths if _is_title(catalog, path)), paths)
    return [_title(catalog, path, subtitles) for path, subtitles in subtitles_of.items()]


def _title(catalog: VideoCatalog, path: str, subtitles: list[str]) -> Title:
    video = catalog.by_path[path]
    if not (top := catalog.manifests.get(path)):
        return Title(path, catalog.listings[video].duration_ms, {video}, subtitles)
    manifests = [top, *filter(None, map(catalog.manifests.get, top.parts))]
    parts = filter(None, (catalog.find(part) for manifest in manifests for part in manifest.parts))
    duration_ms = max(manifest.duration_ms for manifest in manifests)
    return Title(path, duration_ms or None, {video, *parts}, subtitles)


def _is_title(catalog: VideoCatalog, path: str) -> bool:
    if path.lower().endswith(PICTURE_SUFFIXES) or disc_of(path):
        return False
    has_times = path in catalog.manifests or catalog.listings[catalog.by_path[path]].duration_ms
    return bool(has_times) or (is_media(path) and not path.endswith(".m4s"))
