"""Printed tables."""

import statistics
from collections.abc import Iterable, Sequence

from nanoquartet import cli


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Aligned Markdown, which reads well in a terminal and pastes into a page."""
    lines = [[str(cell).replace("|", r"\|") for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        cli.show("| " + " | ".join(cell.ljust(width) for cell, width in zip(line, widths)) + " |")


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
