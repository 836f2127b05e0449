"""Figures as series of points, worked out on every core and saved as a plot and a table."""

import asyncio
import csv
import multiprocessing
import signal
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from ..shared import Progress, UserError, reason

T = TypeVar("T")

_COLOURS = {"best-fit": "tab:orange", "best-fit, designed": "tab:red", "first-fit": "tab:blue"}
_OTHER_COLOURS = "tab:green", "tab:cyan", "tab:purple", "tab:olive", "black", "grey", "tab:brown"
_PLAIN_COLOURS = "tab:blue", "tab:orange", "tab:green", "tab:red", "tab:purple", "black", "tab:brown", "grey"


@dataclass
class Series:
    panel: str
    name: str
    points: list[tuple[Any, float]]
    """Where x is a name and not a number, they are drawn as bars."""
    is_reference: bool = False


@dataclass
class Figure:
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


def gather(rows: Sequence[tuple[str, str, Any, float]], references: Sequence[str] = ()) -> list[Series]:
    """Each row is a panel, a series and a point."""
    series: dict[tuple[str, str], Series] = {}
    for panel, name, x, y in rows:
        series.setdefault((panel, name), Series(panel, name, [], name in references)).points.append((x, y))
    return list(series.values())


async def run_all(
    job: Callable[..., T],
    arguments: Sequence[tuple[Any, ...]],
    progress: Progress,
    processes: int | None = None,
) -> list[T]:
    """With a number of `processes`, each call gets a new one."""
    # Leaving the pool ends its workers, which is how Ctrl-C reaches them.
    context, ignore_ctrl_c = multiprocessing.get_context("spawn"), (signal.SIGINT, signal.SIG_IGN)
    with context.Pool(processes, signal.signal, ignore_ctrl_c, processes and 1) as pool:
        results = [pool.apply_async(job, it) for it in arguments]
        while (done := sum(result.ready() for result in results)) < len(results):
            for result in results:
                if result.ready() and not result.successful():
                    result.get()
            progress(done, len(results))
            await asyncio.sleep(0.2)
    return [result.get() for result in results]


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


def _draw(figure: Figure, picture: Path) -> None:
    from matplotlib.figure import Figure as Canvas

    titles = list(dict.fromkeys(series.panel for series in figure.series))
    names = list(dict.fromkeys(series.name for series in figure.series))
    spare = iter(_OTHER_COLOURS if _COLOURS.keys() & names else _PLAIN_COLOURS)
    colours = {name: _COLOURS.get(name.removesuffix(" (model)")) or next(spare) for name in names}
    rows = 2 if len(titles) == 4 else 1
    canvas = Canvas(figsize=(9, 2.4 + 2.4 * rows), layout="constrained")
    canvas.suptitle(figure.title)
    grid = canvas.subplots(rows, len(titles) // rows, squeeze=False)
    for title, axes in zip(titles, grid.flat, strict=True):
        panel = [series for series in figure.series if series.panel == title]
        for at, series in enumerate(panel):
            places, values = zip(*series.points, strict=True)
            if isinstance(places[0], str):
                width = 0.8 / len(panel)
                middles = [it + (at + 0.5) * width - 0.4 for it in range(len(places))]
                axes.bar_label(
                    axes.bar(middles, values, width, label=series.name, color=colours[series.name]),
                    fmt="%.0f",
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

    titles = list(dict.fromkeys(series.panel for series in figure.series))
    places = list(dict.fromkeys(place for series in figure.series for place, _ in series.points))
    canvas = Canvas(figsize=(9, 1.8 + 0.27 * len(places)), layout="constrained")
    canvas.suptitle(figure.title)
    grid = canvas.subplots(1, len(titles), squeeze=False, sharey=True)
    for title, axes in zip(titles, grid.flat, strict=True):
        panel = [series for series in figure.series if series.panel == title]
        height = 0.8 / len(panel)
        for at, series in enumerate(panel):
            middles = [places.index(place) + (at + 0.5) * height - 0.4 for place, _ in series.points]
            values = [value for _, value in series.points]
            bars = axes.barh(middles, values, height, label=series.name, color=_PLAIN_COLOURS[at])
            axes.bar_label(bars, fmt="%.3g", fontsize=7, padding=2)
        axes.set(title=title, xlabel=figure.y_label, axisbelow=True, ylim=(len(places) - 0.5, -0.5))
        axes.set_xlim(0, max(1, 1.1 * axes.get_xlim()[1]))
        axes.set_yticks(range(len(places)), places)
        axes.grid(alpha=0.3, axis="x")
    canvas.legend(*canvas.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    canvas.savefig(picture, dpi=100)
