"""What is timed, over which widths, and its tables."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

from experiments.common import tables
from model import PRESETS
from nanoquartet.bench.timing import Phases, Times, Track, medians, race, ratio

Rows = dict[str, Times]  # the races of one table, by label
PRESET_OF_WIDTH = {config.n_embd: name for name, config in PRESETS.items()}


@dataclass(frozen=True)
class Setup(Track):
    preset: str
    widths: list[int]
    tokens: int
    against: Path | None


def over_widths(setup: Setup, contenders: Callable[[int, Collection[str]], dict[str, Phases]]) -> Rows:
    """`contenders` gets a width, and the peers that have dropped out at a narrower one."""
    rows: Rows = {}
    dropped: set[str] = set()
    for width in setup.widths:
        times = race(setup, contenders(width, dropped))
        rows[f"{width} {PRESET_OF_WIDTH.get(width, '')}".strip()] = times
        dropped |= {name for name in times if setup.too_slow(name, times[name])}
    return rows


def peers(rows: Rows) -> list[str]:
    return list(dict.fromkeys(name for times in rows.values() for name in times if name != "quartet"))


def report(title: str, rows: Rows, phases: tuple[str, ...] = ("both",)) -> None:
    def cell(times: Times, peer: str, phase: str) -> str:
        if peer not in times:
            return "-"
        form = "{:.2f}× ({:.2f}-{:.2f})" if len(times[peer][phase]) > 1 else "{:.2f}× (one round)"
        return form.format(*ratio(times, peer, phase))

    table = []
    for label, times in rows.items():
        for phase in phases:
            heading = f"{label} {phase}" if len(phases) > 1 else label
            milliseconds = medians(times)["quartet"][phase] * 1e3
            table.append([heading, f"{milliseconds:.4g}", *(cell(times, peer, phase) for peer in peers(rows))])
    print(f"\n{title}")
    tables.print_table(["", "Quartet, ms", *peers(rows)], table)
