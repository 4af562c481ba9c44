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

SMALL = "--n-layer 1 --n-embd 32 --n-head 2 --seq-len 16 --batch-size 4 --steps 6 --val-batches 2 --sample-tokens 0"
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


class _Rotated(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, w):
        ctx.save_for_backward(x, w)
        return x @ w.T

    @staticmethod
    def backward(ctx, dy):
        x, w = ctx.saved_tensors
        signs = torch.randint(2, (32,)) * 2.0 - 1

        def rotated(matrix):
            return (matrix.reshape(len(matrix), -1, 32) * signs @ quartet.H).flatten(1)

        return rotated(dy) @ rotated(w.T).T, rotated(dy.T) @ rotated(x.T).T


class Signed(nn.Linear):
    """A user's layer with random signs in its backward pass. They cancel, so it equals nn.Linear."""

    def forward(self, x):
        return _Rotated.apply(x.flatten(0, -2), self.weight).unflatten(0, x.shape[:-1])


class Experts(nn.Module):
    """In place of SwiGLU. One expert gets tokens on rank 0 only, and one never does."""

    direct = "paper"  # the recipe of the product on the stacked weights

    def __init__(self, config, linear):
        super().__init__()
        self.experts = nn.ModuleList(linear(config.n_embd, config.n_embd, bias=False) for _ in range(2))
        self.gate_up, self.down = (linear(config.n_embd, config.n_embd, bias=False, backend="auto") for _ in range(2))
        self.stacked = nn.Parameter(torch.randn(3, config.n_embd, config.n_embd) / 50)

    def forward(self, x):
        y = self.down(self.gate_up(x)) + quartet.linear(x, self.stacked[0], recipe=self.direct)
        return y + self.experts[0](x) if os.environ.get("RANK", "0") == "0" else y


def write_text(path, seed=0, words=6000):
    rng = random.Random(seed)
    path.write_text(" ".join(rng.choices(["four", "bits", "are", "enough", "to", "train"], k=words)), "utf-8")
    return path


def flags(out, more=""):
    """A run of a few milliseconds a step, on text.txt in the current folder."""
    return f"{SMALL} --device cpu --dtype float32 --data text.txt --out {out} {more}".split()


def run(out, more=""):
    train.main(flags(out, more))


def resume(out, more=""):
    train.main(f"--resume --out {out} {more}".split())


def rows(out):
    """The log, without the one column that depends on the clock."""
    logged = map(json.loads, Path(out, "log.jsonl").read_text().splitlines())
    return [{name: value for name, value in row.items() if name != "tokens_per_s"} for row in logged]


def checkpoint(out):
    return torch.load(Path(out, "ckpt.pt"), weights_only=True)


def assert_same_run(a, b, tolerance=0.0):
    """The same log, weights and optimizer state: by default bit for bit.

    Adam divides a gradient by its own size, so a weight whose gradient is all rounding error moves by any amount. With
    a tolerance, each tensor is therefore judged as a whole. Its first moments are the gradients before that division.
    """
    torch.testing.assert_close(rows(a), rows(b), rtol=tolerance, atol=0)
    ours, theirs = (tree_flatten([checkpoint(out)[part] for part in ("step", "model", "optimizer")]) for out in (a, b))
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


@pytest.fixture(scope="session")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.fixture
def workspace(tmp_path, monkeypatch, cache):
    monkeypatch.setenv("QUARTET_CACHE", str(cache))
    monkeypatch.setattr(sys, "path", sys.path[:])
    monkeypatch.chdir(tmp_path)
    write_text(tmp_path / "text.txt")


@pytest.fixture
def refusal(capsys):
    """Calls a script that must fail, and returns its one line of explanation."""

    def call(function, *arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as exit:
            function(*arguments)
        assert exit.value.code not in (0, None)
        message = exit.value.code if isinstance(exit.value.code, str) else capsys.readouterr().err.strip()
        assert message.startswith("error: ") and "\n" not in message
        return message

    return call


def poison(patch, step, what):
    """From this step on, the loss is NaN, or else it stays finite and its gradient does not."""
    original, started = train.summed_loss, []

    def summed_loss(logits, targets):
        if started:
            logits.register_hook(lambda gradient: gradient * math.inf)
        return original(logits, targets) * (math.nan if started and what == "loss" else 1)

    patch.setattr(train, "summed_loss", summed_loss)
    before_step(patch, step, lambda: started.append(True))
