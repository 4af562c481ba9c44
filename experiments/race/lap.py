"""One run against the clock: train.py's own steps, with the time in place of their number."""

import math
import time
from typing import NamedTuple, TypedDict

import torch

from experiments.bench.step import Trainee
from nanoquartet import corpus
from nanoquartet.errors import UserError

_TICKS = 10**6  # of the schedule
_VAL_TOKENS = 2**16


class Entry(NamedTuple):
    lane: str  # its flags for train.py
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


def shape(size: str) -> tuple[int, int]:
    layers, width = size.split("x")
    return int(layers), int(width)


def run(entry: Entry, track: Track, validations: int) -> Lap:
    """The clock stops for validation, and starts after the kernels are built."""
    torch.set_num_threads(track.threads)
    data = corpus.load(track.data, None, None)
    layers, width = shape(entry.size)
    flags = f"{entry.lane} --n-layer {layers} --n-embd {width} --n-head {max(1, width // 64)} --lr {entry.lr}"
    trainee = Trainee(f"{flags} --seed {entry.seed} --steps {_TICKS} --device {track.device}".split(), data.vocab_size)
    length, batch = trainee.settings.seq_len, trainee.settings.batch_size
    held_out = corpus.windows(data.val, length, 0, min(_VAL_TOKENS, len(data.val) - 1) // length, 0)
    trainee.validate(held_out[:1])

    steps, spent, curve = 0, 0.0, []
    for checkpoint in range(1, validations + 1):
        while spent < entry.seconds * checkpoint / validations:
            began = time.perf_counter()
            text = corpus.windows(data.train, length, steps * batch, batch, entry.seed)
            trainee.step(text, 1 + int(_TICKS * spent / entry.seconds))
            steps += 1
            spent += time.perf_counter() - began
        loss = trainee.validate(held_out)
        curve.append((round(spent, 2), round(loss, 5) if math.isfinite(loss) else math.inf))
    if steps * batch * length >= len(data.train):
        raise UserError(f"{len(data.train):,} tokens are too few: some repeated. Give more --data, or fewer --seconds.")
    return Lap(entry=entry, tokens=steps * batch * length, curve=curve)
