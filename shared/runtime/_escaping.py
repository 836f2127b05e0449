"""Makes text from outside safe to show in a terminal, or to open in a spreadsheet."""

import re
import unicodedata

# Control characters, surrogates, and the separators of lines and paragraphs.
_UNPRINTABLE = "Cc", "Cs", "Zl", "Zp"
# Where a spreadsheet may start a cell, whichever separator its country has, and what makes that a formula.
_CELL_START, _FORMULA = r"(?:^|(?<=[;\t\r\n]))", r"""(?=['" ]*+[=+\-@])"""


def printable(text: str) -> str:
    """Without what could end a line or steer a terminal, as a file's name may have."""
    return "".join("?" if unicodedata.category(char) in _UNPRINTABLE else char for char in text)


def guard_formulas(text: str) -> str:
    """With an apostrophe before each formula. Quotes would not do: they hold for one separator only."""
    return re.sub(_CELL_START + _FORMULA, "'", text)


def unguard_formulas(text: str) -> str:
    return re.sub(f"{_CELL_START}'{_FORMULA}", "", text)
