"""Which video a file of subtitles belongs to, by the names and folders that VLC looks for too.

Its name starts with the video's, and it lies beside the video or in `Subs/`. It may have any name in
`Subs/VIDEO/`, or in `Subs/` if there is only one video.
"""

import re
from collections.abc import Iterable, Iterator
from posixpath import basename, dirname

from ...shared import same_name, without_suffix

SUBTITLE_SUFFIXES = (".ass", ".srt", ".ssa", ".vtt")

_OWN_FOLDERS = "subs", "subtitles"
_SEPARATORS = " ._-()[]"
# Before a number, only a dot ends the video's name: `Film 2.srt` is another film's.
_END_OF_NAME = re.compile(r"\.|[ _(\[-](?![ _(\[-]*+[0-9])|\Z")
# Rippers number the tracks, as in `2_English.srt`.
_TRACK_NUMBER = re.compile(r"^[0-9]+_")


def match_subtitles(titles: Iterable[str], paths: Iterable[str]) -> dict[str, list[str]]:
    """For each of the titles' paths, those of `paths` that are its subtitles, in their order."""
    found = {title: list[str]() for title in titles}
    by_folder: dict[str, dict[str, list[str]]] = {}
    for title in found:
        folder, _, name = same_name(without_suffix(title)).rpartition("/")
        by_folder.setdefault(folder, {}).setdefault(name, []).append(title)
    for path in paths:
        if path.lower().endswith(SUBTITLE_SUFFIXES):
            for title in _owners(same_name(without_suffix(path)), by_folder):
                found[title].append(path)
    return found


def label_of(path: str, title: str) -> str:
    """What its name adds to the title's, such as `en.forced`."""
    name, title_name = (basename(without_suffix(file)) for file in (path, title))
    for prefix in _prefixes(name):
        if same_name(prefix) == same_name(title_name):
            return name[len(prefix) :].strip(_SEPARATORS)
    return _TRACK_NUMBER.sub("", name)


def _owners(stem: str, by_folder: dict[str, dict[str, list[str]]]) -> list[str]:
    folder, _, name = stem.rpartition("/")
    if owners := _named_in(name, by_folder.get(folder, {})):
        return owners
    if basename(dirname(folder)) in _OWN_FOLDERS:
        return by_folder.get(dirname(dirname(folder)), {}).get(basename(folder), [])
    if basename(folder) not in _OWN_FOLDERS:
        return []
    above = by_folder.get(dirname(folder), {})
    return next(iter(above.values())) if len(above) == 1 else _named_in(name, above)


def _named_in(name: str, titles: dict[str, list[str]]) -> list[str]:
    """The longest name counts, but `film.en.srt` is for both `film.en.mp4` and `film.mp4`."""
    longest, *shorter = [prefix for prefix in _prefixes(name) if prefix in titles] or [""]
    prefixes = [longest, *(prefix for prefix in shorter if name.startswith(f"{prefix}."))]
    return [title for prefix in prefixes for title in titles.get(prefix, [])]


def _prefixes(name: str) -> Iterator[str]:
    """Each start of the name that could be a video's name, from the longest."""
    return (name[: end.start()] for end in reversed([*_END_OF_NAME.finditer(name)]))
