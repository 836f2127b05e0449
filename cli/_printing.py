"""Results as people read them, on stdout."""

import math

from rich.console import Console
from rich.table import Column, Table

_PREFIXES = "", "k", "M", "G", "T"
# So that 999.7 k is shown as 1 M, and not as 1e+03 k.
_ROUNDING_SLACK = 1e-4
# Wider than any table, so that no cell is wrapped.
_TABLE_WIDTH = 200


def show_amount(value: float, unit: str) -> str:
    power = min(len(_PREFIXES) - 1, int(math.log(max(value, 1), 1000) + _ROUNDING_SLACK))
    return f"{value / 1000**power:.3g} {_PREFIXES[power]}{unit}"


def print_table(header: list[str], rows: list[list[str]]) -> None:
    table = Table(
        *(Column(name, justify="right" if at else "left") for at, name in enumerate(header)),
        box=None,
        pad_edge=False,
    )
    for row in rows:
        table.add_row(*row)
    Console(width=_TABLE_WIDTH, highlight=False, markup=False).print(table)
