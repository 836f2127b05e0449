"""Paths as people read them: their order, what is the same name, and what a title is called."""

import re
import unicodedata

from ..wire._catalog import normalised

# Where a packager or a ripper chose the file's name, the folder's says what it is.
_SAYS_NOTHING = re.compile(
    r"(playlist|index|prog_index|master|manifest|main|stream|title|video|movie|output|out|hls|dash)s?", re.I
)
# From the first of these to the last, a name tells how the file was made.
_TECHNICAL_WORD = r"\b(?:\d{3,4}[pi]|[xh] ?26[45]|hevc|xvid|blu-?ray|b[dr]rip|dvdrip|web-?dl|webrip|hdtv)\b"
_TECHNICAL = re.compile(rf"[ (\[-]+(?={_TECHNICAL_WORD}).*{_TECHNICAL_WORD}[)\]]?(.*)", re.I | re.S)
# What follows them is part of the name if it is plain words, or says which disc this is.
_PLAIN_WORDS = re.compile(r"(?: (?:(?i:cd|disc|part) ?\d+|[^\W\d][a-z\xdf-\U0010ffff',]*))+")
_SEPARATING_DOT = re.compile(r"(?<!\d)\.|\.(?!\d\d?\b)")
_ACCENTS = re.compile("[\u0300-\u036f]")
_NUMBER = re.compile(r"\d+")
_SEPARATORS = re.compile(r"[ ._-]+")
# As in 第十二集, which is episode 12.
_CHINESE_ORDINAL = re.compile("(?<=第)[零〇一二两三四五六七八九十百千]+")


def without_suffix(path: str) -> str:
    stem, _, suffix = path.rpartition(".")
    return stem if stem and not stem.endswith("/") and "/" not in suffix else path


def same_name(path: str) -> str:
    """Equal for names that differ only in case, or in how their accents are encoded."""
    return normalised(path).casefold()


def searchable(text: str) -> str:
    """Without case and accents."""
    if text.isascii():
        return text.lower()
    return _ACCENTS.sub("", unicodedata.normalize("NFKD", text)).casefold()


def natural_key(path: str) -> str:
    """Numbers count by their value, a folder's files stay together, and `Film` comes before `Film 2`."""
    spaced = _SEPARATORS.sub(" ", in_digits(searchable(without_suffix(path))))
    return _NUMBER.sub(_by_value, spaced).replace("/", "\0")


def in_digits(text: str) -> str:
    return text if text.isascii() else _CHINESE_ORDINAL.sub(_chinese_value, text)


def _chinese_value(numeral: re.Match[str]) -> str:
    total = digits = 0
    for value in (int(unicodedata.numeric(sign, 2)) for sign in numeral[0]):  # 两 has no value in Unicode.
        if value < 10:
            digits = 10 * digits + value
        else:
            total, digits = total + (digits or 1) * value, 0
    return str(total + digits)


def _by_value(number: re.Match[str]) -> str:
    digits = str(int(number[0]))
    return f"0{len(digits):03}{digits}"


def readable(name: str) -> str:
    """Of a folder, or of a file without its suffix."""
    spaced = (name if " " in name else _SEPARATING_DOT.sub(" ", name)).replace("_", " ")
    words = " ".join(_TECHNICAL.sub(_name_after_technical, spaced).split()) or name
    return words[:1].upper() + words[1:] if words.islower() else words


def says_nothing(stem: str) -> bool:
    return bool(_SAYS_NOTHING.fullmatch(stem))


def _name_after_technical(found: re.Match[str]) -> str:
    return found[1] if _PLAIN_WORDS.fullmatch(found[1]) else ""
