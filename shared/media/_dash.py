"""Reads a DASH manifest: templates, timelines, lists, and files with an index of their own."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any
from urllib.parse import urljoin
from xml.dom import minidom
from xml.parsers.expat import ExpatError

from isodate import parse_duration
from mpegdash.nodes import MPEGDASH

from ._manifest import MAX_SEGMENTS, Manifest, ManifestError, Segment, url_of

_PLACEHOLDER = re.compile(r"\$(\w*)(?:%0?(\d{1,2})d)?\$")


def read_dash(path: str, data: bytes) -> Manifest:
    try:
        root = minidom.parseString(data.lstrip()).documentElement
    except (ExpatError, LookupError) as error:
        raise ManifestError(f"it is not XML: {error}") from error
    mpd, manifest = MPEGDASH(), Manifest()
    mpd.parse(root)
    if not (periods := mpd.periods):
        raise ManifestError("it has no Period")
    ends = [*(period.start for period in periods[1:]), mpd.media_presentation_duration]
    for period, end in zip(periods, ends, strict=True):
        start_s = _seconds(period.start) if period.start else manifest.duration_s
        length_s = _seconds(period.duration) if period.duration else _seconds(end) - start_s if end else 0
        earlier_tracks = len(manifest.tracks)
        for group in period.adaptation_sets or ():
            manifest.is_adaptive |= len(group.representations or ()) > 1
            for rendition in group.representations or ():
                _add(
                    manifest,
                    _base_url(path, mpd, period, group, rendition),
                    (rendition, group, period),
                    length_s,
                )
        lengths_s = (sum(it.duration_s for it in track) for track in manifest.tracks[earlier_tracks:])
        manifest.duration_s = start_s + (length_s or max(lengths_s, default=0))
    return manifest


def _seconds(duration: str) -> float:
    return float(parse_duration(duration.strip()).total_seconds())


def _base_url(path: str, *levels: Any) -> str:
    url = url_of(path)
    for level in levels:
        if level.base_urls:
            url = urljoin(url, (level.base_urls[0].base_url_value or "").strip())
    return url


def _inherited(elements: Sequence[Any], name: str, default: Any = None) -> Any:
    """From the innermost element that has it."""
    return next((value for it in elements if (value := getattr(it, name)) is not None), default)


def _add(manifest: Manifest, base_url: str, levels: Sequence[Any], length_s: float) -> None:
    """Add one rendition to the manifest. `levels` are its Representation, AdaptationSet and Period."""
    templates = [level.segment_templates[0] for level in levels if level.segment_templates]
    lists = [level.segment_lists[0] for level in levels if level.segment_lists]
    values = {"RepresentationID": levels[0].id, "Bandwidth": levels[0].bandwidth}
    if media := _inherited(templates, "media"):
        first = _inherited(templates, "start_number", 1)
        segments = (
            Segment(
                manifest.resolve(base_url, _expand(media, values | {"Number": number, "Time": ticks})),
                duration_s,
            )
            for number, (ticks, duration_s) in enumerate(_times(templates, length_s), first)
        )
    elif urls := _inherited(lists, "segment_urls"):
        segments = (
            Segment(manifest.resolve(base_url, url.media or ""), duration_s, *_byte_range(url.media_range))
            for url, (_, duration_s) in zip(urls, _times(lists, math.inf), strict=False)
        )
    else:
        manifest.indexed_files.append(manifest.resolve(base_url, ""))
        return
    room = MAX_SEGMENTS - sum(map(len, manifest.tracks))
    manifest.tracks.append(list(islice(segments, room + 1)))
    if len(manifest.tracks[-1]) > room:
        raise ManifestError(f"it has more than {MAX_SEGMENTS:,} segments")
    if template := _inherited(templates, "initialization"):
        manifest.other_files.append(manifest.resolve(base_url, _expand(template, values)))
    for init in _inherited([*templates, *lists], "initializations", ()):
        manifest.other_files.append(manifest.resolve(base_url, init.source_url or ""))


def _times(elements: Sequence[Any], length_s: float) -> Iterator[tuple[int, float]]:
    """Each segment's start in ticks, and its duration in seconds."""
    scale = _inherited(elements, "timescale", 1)
    ticks = _inherited(elements, "presentation_time_offset", 0)
    end = ticks + length_s * scale
    if timelines := _inherited(elements, "segment_timelines"):
        runs = [(run.t, run.d, run.r or 0) for run in timelines[0].Ss or ()]
    elif not length_s:
        raise ManifestError("it does not say how long it is, so it is not on demand")
    else:
        runs = [(ticks, _inherited(elements, "duration"), -1)]
    for at, (start, duration, repeats) in enumerate(runs):
        if not duration or duration < 0 or scale <= 0:
            raise ManifestError("its segments have no duration")
        ticks = ticks if start is None else start
        until = ticks + duration * (repeats + 1)
        # A negative count repeats up to the next run's start, or to the end of the period.
        if repeats < 0:
            until = (runs[at + 1][0] if at + 1 < len(runs) else None) or end
        while ticks < until:
            yield ticks, duration / scale
            ticks += duration


def _byte_range(text: str | None) -> tuple[int, int | None]:
    first, _, last = (text or "0-").partition("-")
    return int(first), int(last) + 1 if last else None


def _expand(template: str, values: dict[str, object]) -> str:
    def value(match: re.Match[str]) -> str:
        if match[1] and values.get(match[1]) is None:
            raise ManifestError(f"nothing gives a value for {match[0]!r}")
        return str(values[match[1]]).zfill(int(match[2] or 0)) if match[1] else "$"

    return _PLACEHOLDER.sub(value, template)
