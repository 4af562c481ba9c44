"""Contenders take turns, round after round, and each figure is a ratio within one round."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nanoquartet import devices
from nanoquartet.errors import BackendError

Phases = dict[str, Callable[[], Any]]  # one contender: steps that run in order, and are timed one by one
Times = dict[str, dict[str, list[float]]]  # contender -> phase -> seconds in each round


@dataclass(frozen=True)
class Track:
    device: torch.device
    rounds: int
    patience: float  # a peer that takes more seconds drops out

    @property
    def dtype(self) -> torch.dtype:
        """Of activations, as in train.py."""
        return torch.bfloat16 if devices.has_bf16(self.device) else torch.float32

    @property
    def plain(self) -> str:
        """What --fwd bf16 --bwd bf16 multiplies in, here."""
        return "bf16" if self.dtype == torch.bfloat16 else "fp32"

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
    track: Track, contenders: dict[str, Phases], with_host: bool = False, repeats: int = 1, warm_ups: int = 1
) -> Times:
    """A turn runs each phase `repeats` times over, and counts their mean."""

    def timed(run: Callable[[], Any]) -> float:
        def repeated() -> None:
            for _ in range(repeats):
                run()

        return _seconds(repeated, track.device.type == "cuda", with_host) / repeats

    def turn(phases: Phases) -> dict[str, float]:
        seconds = {phase: timed(run) for phase, run in phases.items()}
        return seconds | {"both": sum(seconds.values())}

    for phases in [*contenders.values()] * warm_ups:  # compiles, and warms the caches and the allocator
        turn(phases)
    times: Times = {name: {} for name in contenders}
    for _ in range(track.rounds):
        for name, phases in contenders.items():
            if not track.too_slow(name, times[name]):
                for phase, seconds in turn(phases).items():
                    times[name].setdefault(phase, []).append(seconds)
    return times


def error(got: Tensor, want: Tensor) -> float:
    return ((got.float() - want.float()).norm() / want.float().norm()).item()


def check(name: str, got: Tensor, want: Tensor) -> None:
    off = error(got, want)
    if not off < 0.01:  # BF16 results are off by 0.002, and an unquantized product by 0.15 or more
        raise BackendError(f"{name} is off by {off:.1%}, so its timing means nothing. Run pytest to see why.")


def ratio(times: Times, peer: str, phase: str = "both") -> tuple[float, float, float]:
    """A peer's time over Quartet's: the median, the lowest and the highest."""
    ratios = [theirs / ours for theirs, ours in zip(times[peer][phase], times["quartet"][phase])]
    return statistics.median(ratios), min(ratios), max(ratios)


def medians(times: Times) -> dict[str, dict[str, float]]:
    return {name: {phase: statistics.median(s) for phase, s in phases.items()} for name, phases in times.items()}
