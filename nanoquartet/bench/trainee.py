"""train.py's own step, without a run around it. `train` is that module, which this package does not import."""

from collections.abc import Callable
from dataclasses import asdict, replace
from importlib.util import find_spec
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from nanoquartet import devices
from nanoquartet.training import memory, optimizers
from nanoquartet.training.batches import Batch
from nanoquartet.training.ranks import Ranks


class Trainee:
    """The model and the optimizer that train.py builds for these flags."""

    def __init__(self, train: ModuleType, flags: list[str], vocab_size: int) -> None:
        self.train = train
        self.settings = train.read_settings(flags)
        self.ranks = Ranks(self.settings)
        config = replace(train.Config.of(asdict(self.settings)), vocab_size=vocab_size)
        self.micro_batch = memory.plan(config, self.settings, self.ranks)
        self.model = train.build_model(self.settings, config, self.ranks)
        self.optimizer = optimizers.as_one(train.build_optimizer(self.model, self.settings))

    def _batch(self, windows: Tensor) -> Batch:
        windows = windows.to(self.ranks.device)
        return Batch(windows[:, :-1], windows[:, 1:].clone(), self.micro_batch)

    def step(self, windows: Tensor, step: int) -> dict[str, Any]:
        return self.train.train_step(self.model, self.optimizer, self._batch(windows), step, self.settings, self.ranks)

    def validate(self, windows: Tensor) -> float:
        return self.train.validate(self.model, self._batch(windows), self.ranks)


def compiles(device: torch.device) -> bool:
    """Whether a timed step has --compile. On a GPU that takes Triton, which torch for Windows lacks."""
    return device.type == "cuda" and find_spec("triton") is not None


def training_step(
    train: ModuleType, preset: str, sequences: int, device: str, bf16: bool, **flags: str
) -> Callable[[], object]:
    """Of a preset as it ships, on random tokens."""
    shape, place = train.PRESETS[preset], torch.device(device)
    flags |= {"preset": preset, "batch_size": str(sequences), "dtype": "bfloat16" if bf16 else "float32"}
    flags |= {"device": device, "backend": devices.best_backend(place), "compile": str(compiles(place))}
    trainee = Trainee(train, [f"--{name}={value}" for name, value in flags.items()], shape.vocab_size)
    windows = torch.randint(shape.vocab_size, (sequences, shape.seq_len + 1))
    return lambda: trainee.step(windows, 1)
