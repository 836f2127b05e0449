"""What every benchmark gives back."""

from dataclasses import dataclass
from typing import Any

from .._plotting import Figure

Row = dict[str, Any]


@dataclass(frozen=True)
class Report:
    title: str
    rows: list[Row]
    figure: Figure
