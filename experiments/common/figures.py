"""Plots in one style."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from experiments.common.tables import short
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


def save(picture: Figure, path: Path) -> None:
    if path.suffix[1:].lower() not in picture.canvas.get_supported_filetypes():
        raise UserError(f"cannot draw {path}: end its name in .png, .pdf or .svg.")
    path.parent.mkdir(parents=True, exist_ok=True)
    picture.savefig(path, dpi=110)
    cli.show(f"drew {path}")
