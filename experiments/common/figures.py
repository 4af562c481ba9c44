"""Plots in one style."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from experiments.common.tables import Estimate, short
from nanoquartet import cli
from nanoquartet.errors import UserError


def figure(columns: int = 1, width: float = 4.6, height: float = 3.4, font: int = 9) -> tuple[Figure, list[Any]]:
    """A figure and its row of panels, each of this size in inches. It needs no display."""
    style: Any = {"font.size": font, "axes.titlesize": font + 1, "lines.linewidth": font / 6}
    style |= {"axes.grid": True, "grid.alpha": 0.25, "axes.axisbelow": True}
    style |= {"axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False}
    style |= {"text.parse_math": False}  # a "$" in a folder's name is no formula
    matplotlib.rcParams.update(style)
    result = Figure(figsize=(columns * width, height), layout="constrained")
    return result, list(result.subplots(1, columns, squeeze=False)[0])


def slide(columns: int, lines: int = 0) -> tuple[Figure, list[Any]]:
    """A figure of 1,760 × 990 pixels whose text can be read when projected. It grows to hold many `lines` of labels."""
    return figure(columns, width=16 / columns, height=max(9, 2 + 0.4 * lines), font=18)


def log_axis(axis: Any, subs: Sequence[float] = (1, 2, 5)) -> None:
    """Make `panel.xaxis` or `panel.yaxis` logarithmic, with plain numbers on it."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    axis.get_major_locator().set_params(subs=subs)
    axis.set_major_formatter(short)
    axis.set_minor_formatter("")


def bars(panel: Any, estimates: Sequence[Estimate], title: str, label: str) -> None:
    """Each against the first, where less is better and 0 is the least. `label` formats a value."""
    for row, each in enumerate(estimates):
        verdict = "#d6452f" if each.difference > 0 else "#3b8bc9"
        color = "0.2" if row == 0 else verdict if each.differs else "0.78"
        low, value, high = (max(0, each.value + side * each.margin) for side in (-1, 0, 1))
        panel.barh(row, value, height=0.62, color=color)
        panel.plot([low, high], [row, row], "k", linewidth=1.5)
        text = "about 0" if each.value < 0 else label.format(each.value)
        panel.annotate(text, (high, row), xytext=(6, 0), textcoords="offset points", va="center")
    panel.margins(x=0.35)  # room for the numbers
    panel.set(xticks=[], yticks=[], ylim=(len(estimates) - 0.5, -0.5))
    panel.set_title(title, loc="left", pad=12)
    panel.spines["bottom"].set_visible(False)
    panel.grid(False)


def make_room(path: Path) -> None:
    """For a picture. Call it before any long wait."""
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise UserError(f"cannot draw {path}: end its name in .png, .pdf or .svg.")
    path.parent.mkdir(parents=True, exist_ok=True)


def save(picture: Figure, path: Path) -> None:
    make_room(path)
    picture.savefig(path, dpi=110)
    cli.show(f"drew {path}")
