"""Figures as series of points, saved as a plot and a table."""

import csv
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..shared import UserError, reason

# The same scheme has the same colour in every figure.
_COLOURS = {"best-fit": "tab:orange", "best-fit, designed": "tab:red", "first-fit": "tab:blue"}
_OTHER_COLOURS = "tab:green", "tab:cyan", "tab:purple", "tab:olive", "black", "grey", "tab:brown"
_PLAIN_COLOURS = "tab:blue", "tab:orange", "tab:green", "tab:red", "tab:purple", "black", "tab:brown", "grey"
# Of the space between two places, how much the bars of one take.
_BARS_SHARE = 0.8


@dataclass
class Series:
    panel: str
    name: str
    points: list[tuple[Any, float]]
    """Where x is a name and not a number, they are drawn as bars."""
    is_reference: bool = False


@dataclass
class Figure:
    """What `save_figure` draws. A name heads a column of the table, and a label an axis of the plot."""

    title: str
    x_name: str
    x_label: str
    series: list[Series]
    y_name: str = "gain"
    y_label: str = "Gain"
    is_logarithmic: bool = False
    has_markers: bool = True
    has_many_names: bool = False
    """Then the names run down the side, and each panel leaves out those that it lacks."""

    def panels(self) -> dict[str, list[Series]]:
        panels: dict[str, list[Series]] = {}
        for series in self.series:
            panels.setdefault(series.panel, []).append(series)
        return panels


def gather(rows: Sequence[tuple[str, str, Any, float]], references: Sequence[str] = ()) -> list[Series]:
    """Each row is a panel, a series and a point."""
    series: dict[tuple[str, str], Series] = {}
    for panel, name, x, y in rows:
        series.setdefault((panel, name), Series(panel, name, [], name in references)).points.append((x, y))
    return list(series.values())


def prepare_folder(folder: Path) -> None:
    """Fails now, and not after minutes of simulation."""
    try:
        import matplotlib  # noqa: F401

        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except ModuleNotFoundError as error:
        raise UserError(
            f"drawing needs {error.name}; install xorcast with its lab extra: pip install '.[lab]'"
        ) from error
    except OSError as error:
        raise UserError(f"cannot write to {folder}: {reason(error)}; give --out a writable folder") from error


def save_figure(figure: Figure, stem: Path) -> list[Path]:
    table, picture = stem.with_suffix(".csv"), stem.with_suffix(".png")
    try:
        with table.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(["panel", "series", figure.x_name, figure.y_name])
            writer.writerows(
                [it.panel, it.name, " ".join(x.split()) if isinstance(x, str) else f"{x:g}", f"{y:.3f}"]
                for it in figure.series
                for x, y in it.points
            )
        (_draw_sideways if figure.has_many_names else _draw)(figure, picture)
    except OSError as error:
        raise UserError(f"cannot write {error.filename}: {reason(error)}; give another --out") from error
    return [picture, table]


def _bar(at: int, count: int) -> tuple[float, float]:
    """The thickness of one of `count` bars side by side, and how far its middle lies from theirs."""
    thickness = _BARS_SHARE / count
    return thickness, (at + 0.5) * thickness - _BARS_SHARE / 2


def _draw(figure: Figure, picture: Path) -> None:
    from matplotlib.figure import Figure as Canvas

    panels = figure.panels()
    names = list(dict.fromkeys(series.name for series in figure.series))
    spare = iter(_OTHER_COLOURS if _COLOURS.keys() & names else _PLAIN_COLOURS)
    colours = {name: _COLOURS.get(name.removesuffix(" (model)")) or next(spare) for name in names}
    rows = 2 if len(panels) == 4 else 1
    canvas = Canvas(figsize=(9, 2.4 + 2.4 * rows), layout="constrained")
    canvas.suptitle(figure.title)
    grid = canvas.subplots(rows, len(panels) // rows, squeeze=False)
    for (title, panel), axes in zip(panels.items(), grid.flat, strict=True):
        for at, series in enumerate(panel):
            places, values = zip(*series.points, strict=True)
            if isinstance(places[0], str):
                width, offset = _bar(at, len(panel))
                middles = [place + offset for place in range(len(places))]
                axes.bar_label(
                    axes.bar(middles, values, width, label=series.name, color=colours[series.name]),
                    fmt=lambda value: f"{value:.0f}" if value >= 10 else f"{value:.3g}",
                    fontsize=8,
                )
                axes.set_xticks(range(len(places)), places)
                continue
            axes.plot(
                places,
                values,
                label=series.name,
                color=colours[series.name],
                linestyle="--" if series.is_reference else "-",
                linewidth=1 if series.is_reference else 1.8,
                marker="." if figure.has_markers and not series.is_reference else "",
            )
        axes.set(title=title, xlabel=figure.x_label, axisbelow=True)
        if figure.is_logarithmic:
            axes.set_xscale("log")
        axes.set_ylim(bottom=0)
        axes.grid(alpha=0.3)
    for axes in grid[:, 0]:
        axes.set_ylabel(figure.y_label)
    columns = 3 if max(map(len, names)) > 25 else 4
    canvas.legend(*canvas.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=columns)
    canvas.savefig(picture, dpi=100)


def _draw_sideways(figure: Figure, picture: Path) -> None:
    from matplotlib.figure import Figure as Canvas

    panels = figure.panels()
    names = list(dict.fromkeys(series.name for series in figure.series))
    places = list(dict.fromkeys(place for series in figure.series for place, _ in series.points))
    canvas = Canvas(figsize=(9, 1.8 + 0.27 * len(places)), layout="constrained")
    canvas.suptitle(figure.title)
    grid = canvas.subplots(1, len(panels), squeeze=False, sharey=True)
    for (title, panel), axes in zip(panels.items(), grid.flat, strict=True):
        for at, series in enumerate(panel):
            height, offset = _bar(at, len(panel))
            colour = _PLAIN_COLOURS[names.index(series.name)]
            middles = [places.index(place) + offset for place, _ in series.points]
            values = [value for _, value in series.points]
            bars = axes.barh(middles, values, height, label=series.name, color=colour)
            axes.bar_label(bars, fmt="%.3g", fontsize=7, padding=2)
        axes.set(title=title, xlabel=figure.y_label, axisbelow=True, ylim=(len(places) - 0.5, -0.5))
        axes.set_xlim(0, max(1, 1.1 * axes.get_xlim()[1]))
        axes.set_yticks(range(len(places)), places)
        axes.grid(alpha=0.3, axis="x")
    canvas.legend(*canvas.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    canvas.savefig(picture, dpi=100)
