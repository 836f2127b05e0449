"""Reads a DASH manifest: templates, timelines, lists, and files with an index of their own.

Only the attributes that name a file or give a time are looked at, so no other can make a manifest unreadable.
"""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import urljoin

from isodate import parse_duration

from ._manifest import Manifest, ManifestError, Segment, check_count, url_of
from ._xml import Element, parse_xml

_PLACEHOLDER = re.compile(r"\$(\w*)(?:%0?(\d{0,2})[diu])?\$|[{}]")
_NUMBER = re.compile(r"[-+]?[0-9]+(\.[0-9]+)?")
_MAX_RENDITIONS = 10_000
_MAX_VALUE_CHARS = 4096


class _Run(NamedTuple):
    """Segments of one length that follow each other."""

    number: int
    start_ticks: float
    duration_ticks: float
    length: int


class _Rendition(NamedTuple):
    """A Representation whose segments are counted, but not yet named."""

    base_url: str
    attributes: dict[str, str]
    sources: list[Element]
    """Its SegmentTemplates or SegmentLists, the innermost first."""
    runs: list[_Run]
    ticks_per_s: float
    inits: Sequence[Element]
    """Its Initialization, if it has one."""


def read_dash(path: str, data: bytes) -> Manifest:
    """Counts all segments before it names any, so that too many are refused at once."""
    mpd, manifest = parse_xml(data, ("S", "SegmentURL")), Manifest()
    if not (periods := mpd.all("Period")):
        raise ManifestError("it has no Period")
    ends_s = [_seconds(following, "start") for following in periods[1:]]
    ends_s.append(_seconds(mpd, "mediaPresentationDuration"))
    renditions, segment_count, root_url = list[_Rendition](), 0, _base_url(url_of(path), mpd)
    for period, end_s in zip(periods, ends_s, strict=True):
        start_s = _seconds(period, "start") or manifest.duration_s
        length_s, longest_s = _seconds(period, "duration") or max(end_s - start_s, 0), 0.0
        period_url = _base_url(root_url, period)
        for group in period.all("AdaptationSet"):
            manifest.is_adaptive |= len(group.all("Representation")) > 1
            group_url = _base_url(period_url, group)
            for element in group.all("Representation"):
                rendition = _rendition(_base_url(group_url, element), (element, group, period), length_s)
                renditions.append(rendition)
                if len(renditions) > _MAX_RENDITIONS:
                    raise ManifestError(f"it has more than {_MAX_RENDITIONS:,} renditions")
                # An empty run counts too, as many renditions may share a timeline of them.
                segment_count += sum(run.length or 1 for run in rendition.runs)
                check_count(segment_count)
                ticks = sum(run.length * run.duration_ticks for run in rendition.runs)
                longest_s = max(longest_s, ticks / rendition.ticks_per_s)
        manifest.duration_s = start_s + (length_s or longest_s)
    for rendition in renditions:
        _add(manifest, rendition)
    return manifest


def _rendition(base_url: str, levels: Sequence[Element], length_s: float) -> _Rendition:
    """`levels` are its Representation, AdaptationSet and Period."""
    templates = [found for level in levels for found in level.all("SegmentTemplate")[:1]]
    lists = [found for level in levels for found in level.all("SegmentList")[:1]]
    urls, media = _children(lists, "SegmentURL"), _text(templates, "media")
    bases = [found for level in levels for found in level.all("SegmentBase")[:1]]
    if not urls and not media:
        return _Rendition(base_url, levels[0].attributes, [], [], 1, _children(bases, "Initialization"))
    sources = lists if urls and (not media or levels[0].all("SegmentList")) else templates
    ticks_per_s = _number(sources, "timescale") or 1
    count = None
    if sources is lists:
        count = len(urls)
    elif not re.search(r"\$(Number|Time)", media):
        count = 1
    runs = list(_runs(sources, length_s * ticks_per_s, count))
    if ticks_per_s < 0 or any(run.duration_ticks <= 0 for run in runs):
        raise ManifestError("its segments have no duration")
    inits = _children([*sources, *bases], "Initialization")
    return _Rendition(base_url, levels[0].attributes, sources, runs, ticks_per_s, inits)


def _runs(sources: Sequence[Element], length_ticks: float, count: int | None) -> Iterator[_Run]:
    """`count` is how many segments there are, where something other than the times says so."""
    number = int(_number(sources, "startNumber", default=1))
    stop_number = _number(sources, "endNumber", default=math.inf) + 1 if count is None else math.inf
    ticks = _number(sources, "presentationTimeOffset")
    end_ticks = ticks + length_ticks
    if not (entries := _children(_children(sources, "SegmentTimeline")[:1], "S")):
        duration = _number(sources, "duration") or (length_ticks / count if count else 0)
        if count is None and not length_ticks and stop_number == math.inf:
            raise ManifestError("it does not say how long it is, so it is not on demand")
        fitting = count or (_fitting(length_ticks, duration) if length_ticks else math.inf)
        yield _Run(number, ticks, duration, int(max(0, min(fitting, stop_number - number))))
    for at, entry in enumerate(entries):
        duration, repeats = _number([entry], "d"), _number([entry], "r")
        ticks = _number([entry], "t", default=ticks if at else 0)
        number = int(_number([entry], "n", default=number))
        # A negative count repeats up to the next run's start, or to the end of the period.
        if repeats < 0:
            repeats = _fitting((_number(entries[at + 1 : at + 2], "t") or end_ticks) - ticks, duration) - 1
        length = int(max(0, min(repeats + 1, stop_number - number)))
        yield _Run(number, ticks, duration, length)
        number, ticks = number + length, ticks + length * duration


def _fitting(length_ticks: float, duration_ticks: float) -> int:
    """The last segment may be short, but a float's error makes none."""
    return math.ceil(round(length_ticks / duration_ticks, 6)) if duration_ticks > 0 else 0


def _add(manifest: Manifest, rendition: _Rendition) -> None:
    base_url, attributes, sources, runs, ticks_per_s, inits = rendition
    if (name := _text(inits[:1], "sourceURL")) or (inits and sources):
        manifest.other_files.append(manifest.resolve(base_url, name))
    if not sources:
        manifest.indexed_files.append(manifest.resolve(base_url, ""))
        return
    times = (
        (run.number + at, int(run.start_ticks + at * run.duration_ticks), run.duration_ticks / ticks_per_s)
        for run in runs
        for at in range(run.length)
    )
    if urls := _children(sources, "SegmentURL"):
        track = [
            Segment(manifest.resolve(base_url, _text([url], "media")), duration_s, *_byte_range(url))
            for url, (_, _, duration_s) in zip(urls, times, strict=False)
        ]
    else:
        pattern = _pattern(_text(sources, "media"), attributes)
        track = [
            Segment(manifest.resolve(base_url, pattern.format(Number=number, Time=ticks)), duration_s)
            for number, ticks, duration_s in times
        ]
    manifest.tracks.append(track)
    if template := _text(sources, "initialization"):
        name = _pattern(template, attributes).format(Number=0, Time=0)
        manifest.other_files.append(manifest.resolve(base_url, name))


def _pattern(template: str, attributes: dict[str, str]) -> str:
    """A template as `str.format` takes it, with the number and the time left open."""
    values = {"": "$", "RepresentationID": attributes.get("id"), "Bandwidth": attributes.get("bandwidth")}

    def replacement(match: re.Match[str]) -> str:
        width = int(match[2] or 1)
        if match[1] in ("Number", "Time"):
            return f"{{{match[1]}:0{width}d}}"
        value = match[0] if match[1] is None else values.get(match[1])
        if value is None:
            raise ManifestError(f"nothing gives a value for {match[0]!r:.80}")
        return _bounded(value).zfill(width).replace("{", "{{").replace("}", "}}")

    return _PLACEHOLDER.sub(replacement, template)


def _base_url(outer_url: str, level: Element) -> str:
    for element in level.all("BaseURL")[:1]:
        return _bounded(urljoin(outer_url, _bounded("".join(element.texts).strip())))
    return outer_url


def _byte_range(url: Element) -> tuple[int, int | None]:
    first, _, last = (_text([url], "mediaRange") or "0-").partition("-")
    return int(first), int(last) + 1 if last else None


def _children(elements: Sequence[Element], name: str) -> Sequence[Element]:
    """Of the innermost element that has any."""
    return next((found for element in elements if (found := element.all(name))), ())


def _text(elements: Sequence[Element], name: str) -> str:
    """An attribute of the innermost element that has it, or nothing."""
    for element in elements:
        if name in element.attributes:
            return _bounded(element.attributes[name]).strip()
    return ""


def _number(elements: Sequence[Element], name: str, default: float = 0) -> float:
    """Read as far as it is one, as players do. A whole number stays exact, however many digits it has."""
    if (found := _NUMBER.match(_text(elements, name))) is None:
        return default
    return float(found[0]) if found[1] else int(found[0])


def _seconds(element: Element, name: str) -> float:
    """0 for a time that is not given, or makes no sense."""
    text = _text([element], name).upper()
    if text[-1:].isdigit():
        text += "S"
    with suppress(ValueError):
        return float(parse_duration(text).total_seconds())
    return 0.0


def _bounded(text: str) -> str:
    if len(text) > _MAX_VALUE_CHARS:
        raise ManifestError(f"{text[:40]!r} goes on for more than {_MAX_VALUE_CHARS:,} characters")
    return text
