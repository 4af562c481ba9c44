"""One run against the clock: train.py's model, optimizer and schedule, with the time in place of the step."""

import math
import time
from dataclasses import replace
from typing import NamedTuple, TypedDict

import torch

import train
from experiments.bench import step
from model import Config, Llama, linear_layer
from nanoquartet import corpus, devices
from nanoquartet.errors import UserError
from nanoquartet.training.ranks import seed_torch

SIDES = {"unquantized": ("bf16", "bf16", "bf16"), "quartet": ("quest", "rtn", "fp4")}  # --fwd, --bwd and --head
_TICKS = 10**6  # of the schedule
_VAL_TOKENS = 2**16


class Entry(NamedTuple):
    side: str
    size: str  # LAYERSxWIDTH
    lr: float
    seed: int
    seconds: float


class Lap(TypedDict):
    entry: Entry
    tokens: int
    curve: list[tuple[float, float]]  # seconds and validation loss


class Track(NamedTuple):
    """What all laps share."""

    data: str  # a token folder
    device: str
    threads: int


@torch.no_grad()
def _validate(model: Llama, text: torch.Tensor, bf16: bool) -> float:
    model.eval()
    loss = sum(step.mean_loss(model, part, bf16).item() * len(part) for part in text.split(16)) / len(text)
    model.train()
    return loss if math.isfinite(loss) else math.inf


def run(entry: Entry, track: Track, validations: int) -> Lap:
    """The clock stops for validation, and starts after the kernels are built."""
    torch.set_num_threads(track.threads)
    device, data = devices.choose(track.device), corpus.load(track.data, None, None)
    settings = replace(train.read_settings([]), lr=entry.lr, steps=_TICKS)
    length, batch, bf16 = settings.seq_len, settings.batch_size, devices.has_bf16(device)
    layers, width = map(int, entry.size.split("x"))
    fwd, bwd, head = SIDES[entry.side]
    seed_torch(entry.seed)
    config = Config(layers, width, max(1, width // 64), length, data.vocab_size, head=head)
    model = Llama(config, linear_layer(fwd, bwd, "auto")).to(device)
    optimizer = train.build_optimizer(model, settings.weight_decay)
    held_out = corpus.windows(data.val, length, 0, min(_VAL_TOKENS, len(data.val) - 1) // length, 0).to(device)
    _validate(model, held_out[:1], bf16)

    steps, spent, curve = 0, 0.0, []
    for checkpoint in range(1, validations + 1):
        while spent < entry.seconds * checkpoint / validations:
            began = time.perf_counter()
            for group in optimizer.param_groups:
                group["lr"] = train.learning_rate(1 + int(_TICKS * spent / entry.seconds), settings)
            text = corpus.windows(data.train, length, steps * batch, batch, entry.seed).to(device)
            step.take_step(model, optimizer, text, bf16)
            steps += 1
            spent += time.perf_counter() - began
        curve.append((round(spent, 2), round(_validate(model, held_out, bf16), 5)))
    if steps * batch * length >= len(data.train):
        raise UserError(f"{len(data.train):,} tokens are too few: some repeated. Give more --data, or fewer --seconds.")
    return Lap(entry=entry, tokens=steps * batch * length, curve=curve)
