"""Timing, for `build.py --check` and experiments/bench.py. Contenders take turns; a figure is a ratio in one round."""

import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from nanoquartet.ranks import Ranks

Work = Callable[[], object]
Times = dict[str, list[float]]  # by contender: its seconds in each round


def seconds(work: Work, repeats: int) -> float:
    """For one call, with the host's time, and until a GPU has finished."""
    wait = torch.cuda.synchronize if torch.cuda.is_initialized() else lambda: None
    wait()
    began = time.perf_counter()
    for _ in range(repeats):
        work()
    wait()
    return (time.perf_counter() - began) / repeats


def race(contenders: Mapping[str, Work], rounds: int = 5, repeats: int = 1, warm_ups: int = 2) -> Times:
    for work in contenders.values():  # compiles, and warms the caches and the allocator
        seconds(work, warm_ups)
    times: Times = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, work in contenders.items():
            times[name].append(seconds(work, repeats))
    return times


def ratios(times: Times, peer: str) -> list[float]:
    """Its time over Quartet's, in each round."""
    return [theirs / ours for theirs, ours in zip(times[peer], times["quartet"])]


def ratio(times: Times, peer: str) -> str:
    """The median of the rounds, then the lowest and the highest."""
    each = ratios(times, peer)
    return f"{statistics.median(each):.2f}× ({min(each):.2f}-{max(each):.2f})"


def error(got: Tensor, want: Tensor) -> float:
    return ((got.float() - want.float()).norm() / want.float().norm()).item()


def operands(tokens: int, outputs: int, inputs: int, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    """x, w and dy. As in training, the weights are float32."""
    x, dy = (torch.randn(tokens, width, device=device, dtype=dtype) for width in (inputs, outputs))
    return [x, torch.randn(outputs, inputs, device=device), dy]


def both_passes(linear: Callable[[Tensor, Tensor], Tensor], x: Tensor, w: Tensor, dy: Tensor) -> list[Tensor]:
    """y, dx and dw."""
    y = linear(x.requires_grad_(), w.requires_grad_())
    return [y.detach(), *torch.autograd.grad(y, (x, w), dy)]


class Trainee:
    """What train.py builds for these flags, with no run around it. `train` is that module."""

    def __init__(self, train: ModuleType, *flags: str) -> None:
        self.train = train
        self.settings = train.with_length(train.settings_of(train.parse_flags(list(flags))))
        self.ranks = Ranks(self.settings.device, self.settings.dtype, self.settings.fsdp)
        vocab_size = train.PRESETS[self.settings.preset].vocab_size
        config = replace(train.Config.of(asdict(self.settings)), vocab_size=vocab_size)
        self.micro_batch = self.settings.micro_batch or train.default_micro_batch(config, self.ranks.device)
        self.model = train.build_model(self.settings, config, self.ranks)
        self.optimizers = train.build_optimizers(self.model, self.settings)
        self.random_windows = torch.randint(vocab_size, (self.settings.batch_size, config.seq_len + 1))

    def step(self, windows: Tensor | None = None, step: int = 1) -> dict[str, Any]:
        windows = (self.random_windows if windows is None else windows).to(self.ranks.device)
        batch = self.train.Batch(windows[:, :-1], windows[:, 1:].clone(), self.micro_batch)
        return self.train.train_step(self.model, self.optimizers, batch, step, self.settings, self.ranks)
