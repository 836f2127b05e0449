"""The hours of the day in which caches may be filled."""

import re
from dataclasses import dataclass
from datetime import datetime

from ...shared import UserError

# An hour and perhaps its minutes, up to 24:00.
_TIME = r"\s*([01]?[0-9]|2[0-3]|24(?!:(?!00)))(?::([0-5][0-9]))?\s*"


@dataclass(frozen=True)
class FillHours:
    stretches: list[tuple[int, int]]
    """In minutes from local midnight. One that ends before it starts runs through midnight."""

    def include(self, moment: datetime) -> bool:
        minute = moment.hour * 60 + moment.minute
        return any(
            start <= minute < stop if start < stop else not stop <= minute < start
            for start, stop in self.stretches
        )


def parse_hours(text: str) -> FillHours:
    stretches = []
    for part in text.split(","):
        match = re.fullmatch(f"{_TIME}-{_TIME}", part)
        numbers = [int(group or 0) for group in match.groups()] if match else [0] * 4
        if numbers[:2] == numbers[2:]:
            raise UserError(f"--fill-hours {text!r} names no hours; give local times, as in 22:30-06:00")
        stretches.append((numbers[0] * 60 + numbers[1], numbers[2] * 60 + numbers[3]))
    return FillHours(stretches)
