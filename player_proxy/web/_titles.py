"""What there is to watch: videos and playlists, without their segments, subtitles and other files."""

from dataclasses import dataclass

from ...shared import Video, VideoCatalog
from ._media_types import is_media
from ._names import natural_key
from ._subtitle_files import match_subtitles

PICTURE_SUFFIXES = (".jpg", ".jpeg", ".png", ".webp", ".gif", ".tbn")


@dataclass(frozen=True, slots=True, eq=False)
class Title:
    path: str
    duration_ms: int | None
    files: set[Video]
    subtitles: list[str]


def list_titles(catalog: VideoCatalog) -> list[Title]:
    """In natural order."""
    paths = sorted(catalog.by_path.keys() - catalog.named_by.keys(), key=lambda it: (natural_key(it), it))
    titles = []
    for path, subtitles in match_subtitles((it for it in paths if _is_title(catalog, it)), paths).items():
        video = catalog.by_path[path]
        if summary := catalog.manifests.get(path):
            summaries = [summary, *filter(None, map(catalog.manifests.get, summary.parts))]
            parts = {video, *filter(None, (catalog.find(part) for it in summaries for part in it.parts))}
            titles.append(Title(path, max(it.duration_ms for it in summaries) or None, parts, subtitles))
        else:
            titles.append(Title(path, catalog.listings[video].duration_ms, {video}, subtitles))
    return titles


def _is_title(catalog: VideoCatalog, path: str) -> bool:
    if path.lower().endswith(PICTURE_SUFFIXES):
        return False
    has_times = path in catalog.manifests or catalog.listings[catalog.by_path[path]].duration_ms
    return bool(has_times) or (is_media(path) and not path.endswith(".m4s"))
