"""Tables, printed and as CSV."""

import csv
import re
import statistics
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from nanoquartet import cli
from nanoquartet.errors import UsageError


class Estimate(NamedTuple):
    value: float
    difference: float  # from a baseline
    margin: float  # half of the difference's 95% interval

    @property
    def differs(self) -> bool:
        return abs(self.difference) > self.margin

    def __format__(self, spec: str) -> str:
        if self.difference == self.margin == 0:
            return f"{self.value:{spec}}"
        doubt = "" if self.differs else " ?"
        return f"{self.value:{spec}} ({self.difference:+{spec}} ± {self.margin:{spec}}{doubt})"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Aligned Markdown, which reads well in a terminal and pastes into a page."""
    lines = [[str(cell).replace("|", r"\|") for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        cli.show("| " + " | ".join(cell.ljust(width) for cell, width in zip(line, widths)) + " |")


def make_room(path: Path) -> None:
    """For a CSV file. Call it before any long wait."""
    if path.is_dir():
        raise UsageError(f"{path} is a folder. Name a file, such as {path / 'table.csv'}.")
    path.parent.mkdir(parents=True, exist_ok=True)


def _as_cell(value: str | float) -> str:
    """To a spreadsheet, a text that starts with one of -+=@ is a formula, unless an apostrophe comes first."""
    return re.sub(r"^(?=\s*[-+=@])", "'", value) if isinstance(value, str) else f"{value:.6g}"


def write_csv(header: Sequence[str], rows: Iterable[Sequence[str | float]], path: Path) -> None:
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(map(_as_cell, row) for row in (header, *rows))
    cli.show(f"wrote {path}")


def spread(values: Sequence[float], sign: str = "") -> str:
    """Mean ± standard deviation, as far as there are values for them."""
    if not values:
        return ""
    return f"{statistics.mean(values):{sign}.3f}" + (f" ± {statistics.stdev(values):.3f}" if len(values) > 1 else "")


def short(number: float, _position: object = None) -> str:
    """30_474_240 -> "30.5M". It also formats the ticks of an axis."""
    for size, suffix in ((1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "k")):
        if number >= size * 0.9995:
            return f"{number / size:.3g}{suffix}"
    return f"{number:.3g}"
