"""The Range header, after RFC 9110 section 14."""

import re

_SINGLE_RANGE = re.compile(r"bytes=[\s,]*([0-9]{0,4000})-([0-9]{0,4000})[\s,]*", re.IGNORECASE)


def parse_range(header: str, size: int) -> range | None:
    """The bytes asked for: empty if they lie past the end, and None if the header is to be ignored."""
    match = _SINGLE_RANGE.fullmatch(header)
    if match is None:
        return None
    first, last = match.groups()
    if not first:
        return range(max(size - int(last), 0), size) if last and size else None
    if last and int(last) < int(first):
        return None
    return range(min(int(first), size), min(int(last) + 1, size) if last else size)
