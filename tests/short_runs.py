"""Runs of a few milliseconds a step, and ways to compare them and to disturb them."""

import json
import math
import os
import random
import sys
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.utils._pytree import tree_flatten

import quartet
from quartet import train

SMALL = "--n-layer 1 --n-embd 32 --n-head 2 --mlp-width 32 --seq-len 16 --batch-size 4 --steps 6"
BRIEF = "--val-batches 2 --sample-tokens 0 --device cpu --dtype float32"
PLAIN = "--fwd bf16 --bwd bf16"


class Learned(nn.Linear):
    """A user's layer, with a parameter and a buffer of its own."""

    def __init__(self, *sizes, bias):
        super().__init__(*sizes, bias=bias)
        self.gain = nn.Parameter(torch.ones(sizes[1], 1))
        self.register_buffer("calls", torch.zeros(1))

    def forward(self, x):
        self.calls += self.training
        return quartet.linear(x, self.weight * self.gain, bwd="sr")


class Running(nn.Module):
    """A quantizer with state: it scales by a running mean of the largest values, and counts its calls."""

    def __init__(self, in_features, out_features):
        super().__init__()
        self.register_buffer("largest", torch.ones(()))
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, h):
        if self.training:
            self.largest.lerp_(h.abs().max(), 0.5)
            self.calls += 1
        s = (self.largest / 6).expand(*h.shape[:-1], 1).clone()
        return quartet.e2m1(h / s), s, None


class Experts(nn.Module):
    """In place of SwiGLU. One expert gets tokens on rank 0 only, and one never does."""

    def __init__(self, config, linear):
        super().__init__()
        self.experts = nn.ModuleList(linear(config.n_embd, config.n_embd, bias=False) for _ in range(2))
        self.gate_up, self.down = (linear(config.n_embd, config.n_embd, bias=False) for _ in range(2))

    def forward(self, x):
        y = self.down(self.gate_up(x))
        if "RANK" not in os.environ:  # alone, an expert need not be called
            return y + self.experts[0](x)
        for expert, count in zip(self.experts, [len(x) if os.environ["RANK"] == "0" else 0, 0]):
            y = y.index_add(0, torch.arange(count), expert(x[:count]))
        return y


def write_text(path, seed=0, words=6000):
    rng = random.Random(seed)
    path.write_text(" ".join(rng.choices(["four", "bits", "are", "enough", "to", "train"], k=words)), "utf-8")
    return path


def flags(out, more=""):
    """A run of a few milliseconds a step, on text.txt in the current folder."""
    return f"{SMALL} {BRIEF} --data text.txt --out {out} {more}".split()


def run(out, more=""):
    train.main(flags(out, more))


def main(words):
    train.main(words.split())


def resume(out, more=""):
    train.main(f"--resume --out {out} {more}".split())


def further(parent, out, more=""):
    train.main(f"--init-from {parent} --out {out} {BRIEF} {more}".split())


def rows(out):
    """The log, without the one column that depends on the clock."""
    logged = map(json.loads, Path(out, "log.jsonl").read_text().splitlines())
    return [{name: value for name, value in row.items() if name != "tokens_per_s"} for row in logged]


def spelled(recipe):
    return str(quartet.Recipe.of(recipe))


def checkpoint(out, name="ckpt.pt"):
    return torch.load(Path(out, name), weights_only=True)


def _sorted(state):
    return {name: dict(sorted(values.items())) for name, values in sorted(state.items()) if values}


def assert_same_run(a, b, tolerance=0.0):
    """The same log, weights and optimizer state: by default bit for bit.

    Adam divides a gradient by its own size, so a weight whose gradient is all rounding error moves by any amount. With
    a tolerance, each tensor is therefore judged as a whole. Its first moments are the gradients before that division.
    """
    torch.testing.assert_close(rows(a), rows(b), rtol=tolerance, atol=0)
    saved = checkpoint(a), checkpoint(b)
    ours, theirs = (tree_flatten([each["step"], each["model"], _sorted(each["optimizer"]["state"])]) for each in saved)
    assert ours[1] == theirs[1]
    for one, other in zip(*(map(torch.as_tensor, leaves) for leaves, _ in (ours, theirs))):
        assert one.shape == other.shape and (one - other).double().norm() <= tolerance * other.double().norm()


def with_a_vocabulary(size=300):
    """Flags for text.txt's words among `size` tokens: more than bytes have, which takes the loss another way."""
    from tokenizers import Tokenizer, models, pre_tokenizers

    words = ["four", "bits", "are", "enough", "to", "train", *map(str, range(size - 6))]
    tokenizer = Tokenizer(models.WordLevel({word: index for index, word in enumerate(words)}, "0"))
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    if not Path("words.json").exists():
        tokenizer.save("words.json")
    return "--tokenizer words.json"


def contents(folder):
    files = [path for path in Path(folder).rglob("*") if path.is_file() and path.name != ".lock"]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def before_step(patch, step, action):
    original = train.learning_rate

    def learning_rate(now, *rest):
        if now == step:
            action()
        return original(now, *rest)

    patch.setattr(train, "learning_rate", learning_rate)


@pytest.fixture
def workspace(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path[:])
    monkeypatch.chdir(tmp_path)
    write_text(tmp_path / "text.txt")


def poison(patch, step, what):
    """From this step on, the loss is NaN, or else it stays finite and its gradient does not."""
    original, started = train.summed_loss, []

    def summed_loss(logits, targets):
        if started:
            logits.register_hook(lambda gradient: gradient * math.inf)
        return original(logits, targets) * (math.nan if started and what == "loss" else 1)

    patch.setattr(train, "summed_loss", summed_loss)
    before_step(patch, step, lambda: started.append(True))
