"""Contenders take turns, round after round, and each figure is a ratio within one round."""

import statistics
import sys
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from experiments.common import tables
from model import PRESETS
from nanoquartet import devices

Phases = dict[str, Callable[[], Any]]  # one contender: steps that run in order, and are timed one by one
Times = dict[str, dict[str, list[float]]]  # contender -> phase -> seconds in each round
Rows = dict[str, Times]  # the races of one table, by label
PRESET_OF_WIDTH = {config.n_embd: name for name, config in PRESETS.items()}


@dataclass(frozen=True)
class Setup:
    device: torch.device
    dtype: torch.dtype  # of activations, as in train.py
    preset: str
    widths: list[int]
    tokens: int
    rounds: int
    patience: float
    against: Path | None

    @property
    def backend(self) -> str:
        return devices.best_backend(self.device)

    def randn(self, *shape: int) -> Tensor:
        return torch.randn(shape, device=self.device)

    def too_slow(self, name: str, phases: dict[str, list[float]]) -> bool:
        return name != "quartet" and min(phases.get("both", [0])) > self.patience


def _seconds(run: Callable[[], Any], gpu: bool, with_host: bool) -> float:
    if not gpu:
        began = time.perf_counter()
        run()
        return time.perf_counter() - began
    start, end = torch.cuda.Event(enable_timing=True), torch.cuda.Event(enable_timing=True)
    torch.cuda.synchronize()
    if not with_host:  # a kernel can be shorter than Python's call, so hold the GPU back until all are queued
        torch.cuda._sleep(50_000_000)
    start.record()
    run()
    end.record()
    end.synchronize()
    return start.elapsed_time(end) / 1e3


def race(
    setup: Setup, contenders: dict[str, Phases], with_host: bool = False, repeats: int = 1, warm_ups: int = 1
) -> Times:
    """A turn runs each phase `repeats` times over, and counts their mean."""

    def timed(run: Callable[[], Any]) -> float:
        def repeated() -> None:
            for _ in range(repeats):
                run()

        return _seconds(repeated, setup.device.type == "cuda", with_host) / repeats

    def turn(phases: Phases) -> dict[str, float]:
        seconds = {phase: timed(run) for phase, run in phases.items()}
        return seconds | {"both": sum(seconds.values())}

    for phases in [*contenders.values()] * warm_ups:  # compiles, and warms the caches and the allocator
        turn(phases)
    times: Times = {name: {} for name in contenders}
    for _ in range(setup.rounds):
        for name, phases in contenders.items():
            if not setup.too_slow(name, times[name]):
                for phase, seconds in turn(phases).items():
                    times[name].setdefault(phase, []).append(seconds)
    return times


def over_widths(setup: Setup, contenders: Callable[[int, Collection[str]], dict[str, Phases]]) -> Rows:
    """`contenders` gets a width, and the peers that have dropped out at a narrower one."""
    rows: Rows = {}
    dropped: set[str] = set()
    for width in setup.widths:
        times = race(setup, contenders(width, dropped))
        rows[f"{width} {PRESET_OF_WIDTH.get(width, '')}".strip()] = times
        dropped |= {name for name in times if setup.too_slow(name, times[name])}
    return rows


def check(name: str, got: Tensor, want: Tensor) -> None:
    error = ((got.float() - want.float()).norm() / want.float().norm()).item()
    if not error < 0.01:  # BF16 results are off by 0.002, and an unquantized product by 0.15 or more
        sys.exit(f"error: {name} is off by {error:.1%}, so its timing means nothing. Run pytest to see why.")


def ratio(times: Times, peer: str, phase: str = "both") -> tuple[float, float, float]:
    """A peer's time over Quartet's: the median, the lowest and the highest."""
    ratios = [theirs / ours for theirs, ours in zip(times[peer][phase], times["quartet"][phase])]
    return statistics.median(ratios), min(ratios), max(ratios)


def medians(times: Times) -> dict[str, dict[str, float]]:
    return {name: {phase: statistics.median(s) for phase, s in phases.items()} for name, phases in times.items()}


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
