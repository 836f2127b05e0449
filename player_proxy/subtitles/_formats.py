"""Finds the cues of a file, whose format is told from its text and not from its name."""

import re
from itertools import chain, islice, pairwise

import pysubs2

from ._cues import MAX_CUE_CHARS, MAX_CUES, TIME, Cue, LineCounter, SubtitleError, Subtitles, milliseconds
from ._markup import from_ass, from_subrip, from_webvtt, placement

# A line of times, with the cue's number if it has one. It is a broken one if it only looks the part.
_TIMES = re.compile(
    rf"^(?P<number>[ \t]*+[0-9]++[ \t]*+\n(?:[ \t]*+\n)?)?(?P<line>[ \t]*+(?:"
    rf"(?P<start>{TIME})[ \t]*+[-\u2013\u2014]{{1,3}} ?>[ \t]*+(?P<end>{TIME})(?P<settings>[ \t].*)?"
    r"|(?=.{0,30}[0-9]:\w\w?:\w)[\w:;,.-]{5,20}[ \t]*+-+>[ \t]*+(?:-?\w{1,2}:.{0,200})?"
    r"|(?(number)(?:[0-9:,. \t]{8,20}--?>.{0,80}|[0-9]+:[0-9]+:[0-9,.]+[ \t-]+[0-9:,.]+)|(?!))"
    r"))$",
    re.MULTILINE,
)
_SETTING = re.compile(r"\b(?:align|line|position|region|size|vertical):[\w%.,-]+")
_DEFINITION = re.compile(r"^(?:STYLE|REGION)[ \t]*+(?:\n(?!.*-->).+)++", re.MULTILINE)
_MAX_DEFINITIONS = 1000
_ASS_LINE = re.compile(r"^[ \t]*+(Format|Style|Dialogue)[ \t]*+:(.*)", re.MULTILINE | re.IGNORECASE)
_ASS_EVENT = re.compile(
    r"^[ \t]*+(?:Dialogue[ \t]*+:[^,\n]*+,[ \t]*+[0-9]+:[0-9]|\[Events\])", re.MULTILINE | re.IGNORECASE
)
_USUAL_EVENT_FIELDS = "layer,start,end,style,name,marginl,marginr,marginv,effect,text"
_MAX_FIELDS = 50
# pysubs2's time grows with the square of a line's length.
_MAX_OTHER_CHARS, _OVERLONG_LINE = 1 << 20, re.compile(r"^.{1000}", re.MULTILINE)


def read_cues(text: str) -> Subtitles:
    """`text` has Unix line ends. Raises SubtitleError."""
    is_webvtt = text.lstrip().startswith("WEBVTT")
    if not is_webvtt and _ASS_EVENT.search(text):
        return _read_ass(text)
    subtitles = _read_timed_blocks(text, is_webvtt)
    if subtitles.cues or subtitles.bad_lines or is_webvtt:
        return subtitles
    return _read_other(text)


def _read_timed_blocks(text: str, is_webvtt: bool) -> Subtitles:
    """SubRip and WebVTT, each of which turns up with the other's habits."""
    subtitles, lines = Subtitles(), LineCounter(text)
    heads = list(islice(_TIMES.finditer(text), MAX_CUES + 1))
    if len(heads) > MAX_CUES:
        raise SubtitleError(f"it has more than {MAX_CUES:,} cues")
    if is_webvtt and heads:
        blocks = _DEFINITION.finditer(text, 0, heads[0].start())
        subtitles.definitions = [block[0] for block in islice(blocks, _MAX_DEFINITIONS)]
    for head, following in pairwise(chain(heads, [None])):
        assert head is not None
        body = text[head.end() : following.start() if following else None]
        # A number that stands alone under the times is the cue's text, and not the next one's number.
        if following and following["number"] and body == "\n":
            body += following["number"]
        if is_webvtt:
            # Notes and the next cue's name come after an empty line.
            body = re.split(r"\n\n|(?<=\S)[ \t]*+\n[ \t]++\n", body, maxsplit=1)[0]
        if not head["start"] or len(body := body.strip()) > MAX_CUE_CHARS:
            subtitles.skip(lines.number_at(head.start("line")))
            continue
        settings = " ".join(_SETTING.findall((head["settings"] or "")[:200])) or placement(body)
        shown = from_webvtt(body) if is_webvtt else from_subrip(body)
        subtitles.add(Cue(milliseconds(head["start"]), milliseconds(head["end"]), shown, settings))
    return subtitles


def _read_ass(text: str) -> Subtitles:
    """ASS and SSA, whose `Format` lines say which fields there are."""
    subtitles, lines, italic_styles = Subtitles(), LineCounter(text), set[str]()
    style_fields, event_fields = list[str](), _USUAL_EVENT_FIELDS.split(",")
    for line in _ASS_LINE.finditer(text):
        kind, rest = line[1].lower(), line[2].strip()
        if kind == "format":
            fields = [name.strip().lower() for name in rest.split(",", _MAX_FIELDS)]
            if "start" in fields:
                event_fields = fields if "text" in fields else [*fields[:-1], "text"]
            else:
                style_fields = fields
        elif kind == "style":
            style = _values(style_fields, rest)
            if style.get("italic", "0") != "0":
                italic_styles.add(style.get("name", ""))
        else:
            event = _values(event_fields, rest)
            start, end, body = event.get("start", ""), event.get("end", ""), event.get("text")
            has_times = re.fullmatch(TIME, start) and re.fullmatch(TIME, end)
            if not has_times or body is None or len(body) > MAX_CUE_CHARS:
                subtitles.skip(lines.number_at(line.start()))
                continue
            shown = from_ass(body, event.get("style") in italic_styles)
            subtitles.add(Cue(milliseconds(start), milliseconds(end), shown, placement(body)))
    return subtitles


def _values(fields: list[str], line: str) -> dict[str, str]:
    """The last field takes the rest of the line, commas and all."""
    return dict(zip(fields, map(str.strip, line.split(",", max(len(fields) - 1, 0))), strict=False))


def _read_other(text: str) -> Subtitles:
    """Older formats such as MicroDVD and MPL2 are often passed on under the name of SubRip."""
    refusal = SubtitleError("it is not SubRip, WebVTT or ASS: no line gives the times of a cue")
    if len(text) > _MAX_OTHER_CHARS or _OVERLONG_LINE.search(text):
        raise refusal
    try:
        events = [event for event in pysubs2.SSAFile.from_string(text) if not event.is_comment]
        cues = [Cue(max(int(cue.start), 0), max(int(cue.end), 0), from_ass(cue.text)) for cue in events]
    except pysubs2.exceptions.UnknownFPSError:
        raise SubtitleError("it counts in frames, and gives no frame rate; save it as SubRip") from None
    except Exception as error:  # Each of its readers fails in a way of its own.
        raise refusal from error
    if not cues:
        raise refusal
    return Subtitles(cues)
