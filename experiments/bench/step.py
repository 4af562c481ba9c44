"""train.py's own step, without a run around it.

As a script, it takes a step for each line that it reads, and answers with its peak memory in bytes. The benchmark of
any other checkout calls it so, for --against: keep its arguments.
"""

import json
import sys
from collections.abc import Callable
from dataclasses import asdict, replace
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

import train
from model import Config
from nanoquartet import cli, devices
from nanoquartet.training import memory
from nanoquartet.training.batches import Batch
from nanoquartet.training.ranks import Ranks


class Trainee:
    """The model and the optimizer that train.py builds for these flags."""

    def __init__(self, flags: list[str], vocab_size: int) -> None:
        self.settings = train.read_settings(flags)
        self.ranks = Ranks(self.settings)
        config = replace(Config.of(asdict(self.settings)), vocab_size=vocab_size)
        self.micro_batch = memory.plan(config, self.settings, self.ranks)
        self.model = train.build_model(self.settings, config, self.ranks)
        self.optimizer = train.build_optimizer(self.model, self.settings)

    def _batch(self, windows: Tensor) -> Batch:
        windows = windows.to(self.ranks.device)
        return Batch(windows[:, :-1], windows[:, 1:].clone(), self.micro_batch)

    def step(self, windows: Tensor, step: int) -> None:
        train.train_step(self.model, self.optimizer, self._batch(windows), step, self.settings, self.ranks)

    def validate(self, windows: Tensor) -> float:
        return train.validate(self.model, self._batch(windows), self.ranks)


def training_step(preset: str, sequences: int, device: str, bf16: bool, **flags: str) -> Callable[[], None]:
    """Of a preset as it ships, on random tokens. On a GPU, with --compile if there is Triton, which Windows lacks."""
    shape, kind = train.PRESETS[preset], torch.device(device).type
    flags |= {"preset": preset, "batch_size": str(sequences), "dtype": "bfloat16" if bf16 else "float32"}
    flags |= {
        "device": device,
        "backend": devices.best_backend(torch.device(device)),
        "compile": str(kind == "cuda" and bool(find_spec("triton"))),
    }
    trainee = Trainee([f"--{name}={value}" for name, value in flags.items()], shape.vocab_size)
    windows = torch.randint(shape.vocab_size, (sequences, shape.seq_len + 1))
    return lambda: trainee.step(windows, 1)


def _peak_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
        return torch.cuda.max_memory_allocated(device)
    if sys.platform == "win32":  # it has no `resource`, and 0 means "not reported"
        return 0
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


@cli.command(out_of_memory="Lower --tokens.")
def main(arguments: dict[str, Any]) -> None:
    step = training_step(**arguments)
    for _ in sys.stdin:
        step()
        print(_peak_bytes(torch.device(arguments["device"])), flush=True)


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
