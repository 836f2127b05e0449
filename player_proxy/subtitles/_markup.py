"""Turns a cue's text into WebVTT's markup. Whatever is not a known tag is shown as it stands."""

import html
import re

_ENTITY = r"(?P<entity>&(?:[a-zA-Z]{2,8}|#[0-9]{1,7}|#[xX][0-9a-fA-F]{1,6});)"
_HTML = r"(?P<style></?[ibu]>)|(?P<line_break><br ?/?>)|</?(?:s|font|span)(?: +[\w-]+ *=[^<>]*)?>"
_SUBRIP = re.compile(rf"{_ENTITY}|{_HTML}|\{{(?P<override>\\[^{{}}]*)\}}|(?P<escape>\\[Nh])", re.IGNORECASE)
_WEBVTT = re.compile(
    rf"{_ENTITY}|{_HTML}|(?P<own></?(?:[cibu]|ruby|rt)(?:\.[\w.-]+)?>|</?(?:v|lang)(?:[ .\xa0][^<>\n]*)?>"
    r"|<[0-9:]{5,12}\.[0-9]{3}>)",
    re.IGNORECASE,
)
_ASS = re.compile(r"\{(?P<override>[^{}]*)\}|(?P<escape>\\[Nnh])")
_OVERRIDE = re.compile(r"\\([ibup])([0-9]{1,3})(?![0-9])|\\r")
_ESCAPES = {r"\N": "\n", r"\n": " ", r"\h": "\xa0"}
_AT_THE_TOP = re.compile(r"\\an[789]")


def from_subrip(text: str) -> str:
    # Of the escapes, `C:\new` must not count.
    return _convert(text, _SUBRIP, {r"\N": "\n"})


def from_webvtt(text: str) -> str:
    return _convert(text, _WEBVTT, {})


def from_ass(text: str, is_italic: bool = False) -> str:
    return _convert(r"{\i1}" + text if is_italic else text, _ASS, _ESCAPES)


def placement(text: str) -> str:
    """A cue is moved to the top so as not to cover words in the picture."""
    return "line:0" if _AT_THE_TOP.search(text) else ""


def _convert(text: str, tags: re.Pattern[str], escapes: dict[str, str]) -> str:
    pieces, open_styles = list[str](), list[str]()
    at, is_drawing, has_words = 0, False, False

    def show(words: str) -> None:
        nonlocal has_words
        if not is_drawing:
            pieces.append(html.escape(words, quote=False))
            has_words = has_words or bool(words.strip())

    def set_style(style: str, is_on: bool) -> None:
        """WebVTT ignores an end tag that is not of the innermost style."""
        if is_on and style not in open_styles:
            open_styles.append(style)
            pieces.append(f"<{style}>")
        elif not is_on and style in open_styles:
            closed = open_styles[open_styles.index(style) :]
            pieces.extend(f"</{name}>" for name in reversed(closed))
            pieces.extend(f"<{name}>" for name in closed[1:])
            open_styles.remove(style)

    for tag in tags.finditer(text):
        show(text[at : tag.start()])
        at = tag.end()
        match tag.lastgroup:
            case "entity":
                show(html.unescape(tag[0]).replace("\r", "\n"))
            case "escape":
                show(escapes.get(tag[0], tag[0]))
            case "line_break":
                show("\n")
            case "own":
                pieces.append(tag[0].replace("\xa0", " ").replace("-->", ">"))
                # Its end tag has no class, and must find it.
                if re.match(r"<[ibu]\.", tag[0]):
                    open_styles.append(tag[0][1])
            case "style":
                set_style(tag[0][-2].lower(), "/" not in tag[0])
            case "override":
                for name, value in _OVERRIDE.findall(tag["override"]):
                    if name == "p":
                        is_drawing = int(value) > 0
                    else:
                        for style in name or "ibu":
                            set_style(style, int(value or 0) > 0)
    show(text[at:])
    if not has_words:
        return ""
    lines = (line.strip(" \t") for line in "".join(pieces).split("\n"))
    ends = "".join(f"</{style}>" for style in reversed(open_styles))
    return "\n".join(filter(None, lines)) + ends
