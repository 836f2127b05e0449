"""Which title is the next episode, the next lesson or the next part. Wishes and the library page both ask.

Two paths are in a series if they agree up to a number, and that number then rises. So `S01E09 Rain` leads to
`S01E10 Sun`, `Season 1/E10` to `Season 2/E1`, and `Film CD1` to `Film CD2`. Years are no such numbers.
"""

import re
from collections.abc import Sequence

from ._names import in_digits, readable, searchable, without_suffix

_NUMBER = re.compile(r"(\d{1,9})")
_YEARS = range(1850, 2100)
# Other formats of a title, and the files in a folder of extras, may lie between two episodes.
_MOST_PASSED_OVER = 50


def next_episode(paths: Sequence[str], at: int) -> int | None:
    """Its index among the `paths` of titles, which are in natural order. None if there is none."""
    folder, words = paths[at].rpartition("/")[0], _words(paths[at])
    for later in range(at + 1, min(at + 1 + _MOST_PASSED_OVER, len(paths))):
        if _follows(words, later_words := _words(paths[later])):
            return later
        if later_words != words and paths[later].rpartition("/")[0] == folder:
            break
    return None


def _words(path: str) -> list[str]:
    """Text and numbers by turns, starting with text."""
    plain = "/".join(map(readable, without_suffix(path).split("/")))
    return [piece.strip(" -") for piece in _NUMBER.split(in_digits(searchable(plain)))]


def _follows(earlier: list[str], later: list[str]) -> bool:
    for at in range(1, min(len(earlier), len(later)), 2):
        if earlier[at - 1] != later[at - 1]:
            break
        if step := int(later[at]) - int(earlier[at]):
            # With no word before it, only the very next number tells a series from two films.
            is_bare = earlier[at - 1][-1:] in ("", "/")
            return int(later[at]) not in _YEARS and (step == 1 if is_bare else step > 0)
    return False
