"""--warmup, --min-lr, --weight-decay, --grad-clip and --keep-bf16."""

import math

import pytest
import torch
from torch import nn

from quartet import sample, train
from short_runs import PLAIN, assert_same_run, checkpoint, resume, rows, run

pytestmark = pytest.mark.usefixtures("workspace")


def schedule(flags):
    settings = train.read_settings(flags.split())
    return [train.learning_rate(step, settings) for step in range(1, settings.steps + 1)]


@pytest.mark.parametrize("steps", [1, 7, 30, 70, 2200])
def test_the_default_schedule_is_the_released_one_to_the_bit(steps):
    warmup = math.ceil(steps / 10)
    rise = [3e-3 * step / warmup for step in range(1, warmup + 1)]
    fall = [3e-3 * (0.55 + 0.45 * math.cos(math.pi * i / (steps - warmup))) for i in range(1, steps - warmup + 1)]
    assert schedule(f"--steps {steps}") == rise + fall


def test_warmup_and_the_last_learning_rate():
    assert schedule("--steps 4 --lr 1 --warmup 2 --min-lr 0") == pytest.approx([0.5, 1, 0.5, 0])
    assert schedule("--steps 4 --lr 2 --warmup 0.5 --min-lr 1") == pytest.approx([1, 2, 1.5, 1])
    assert schedule("--steps 3 --lr 2 --warmup 0 --min-lr 2") == [2, 2, 2]
    assert schedule("--steps 2 --lr 2 --warmup_iters=2") == [1, 2]


@pytest.mark.parametrize("flags", ["--min-lr 0.1", "--warmup 7", "--keep-bf16 donw", "--keep-bf16 blocks.1"])
def test_bad_values_are_named(refusal, flags):
    assert flags in refusal(run, "a", flags)


def test_weight_decay_shrinks_the_linear_layers_alone():
    run("a", "--steps 1 --lr 0.01 --weight-decay 0")
    run("b", "--steps 1 --lr 0.01 --weight-decay 50")
    run("start", "--steps 1 --lr 0")
    a, b, start = (checkpoint(out)["model"] for out in ("a", "b", "start"))
    for name in start:
        decays = start[name].ndim == 2 and name != "embed.weight"
        torch.testing.assert_close(a[name] - b[name], start[name] * 0.5 * decays)


@pytest.mark.parametrize("limit", [0.01, 0])
def test_the_optimizer_sees_the_clipped_gradient(limit):
    run("a", f"--steps 1 --grad-clip {limit}")
    moments = torch.cat([state["exp_avg"].flatten() for state in checkpoint("a")["optimizer"].values()])
    assert rows("a")[0]["grad_norm"] > 1
    assert moments.norm().item() / 0.1 == pytest.approx(limit or rows("a")[0]["grad_norm"], rel=1e-3)


@pytest.mark.parametrize(
    "words, kept",
    [
        ("down", ["0.mlp.down", "1.mlp.down"]),
        ("Last", ["1.attn.qkv", "1.attn.out", "1.mlp.gate_up", "1.mlp.down"]),
        ("first.attn.qkv,blocks.1.mlp", ["0.attn.qkv", "1.mlp.gate_up", "1.mlp.down"]),
        ("out last.mlp.down --linear short_runs:Learned", ["0.attn.out", "1.attn.out", "1.mlp.down"]),
        ("none", []),
    ],
)
def test_the_kept_layers_are_plain_also_when_the_run_is_loaded(words, kept):
    run("a", f"--n-layer 2 --steps 1 --keep-bf16 {words}")
    assert [name for name, layer in sample.load("a")[0].blocks.named_modules() if type(layer) is nn.Linear] == kept


def test_keeping_every_layer_is_the_unquantized_run():
    run("a", "--keep-bf16 blocks")
    run("b", PLAIN)
    assert_same_run("a", "b")


def test_the_knobs_are_kept_for_resuming(refusal):
    knobs = "--warmup 3 --min-lr 0 --weight-decay 1 --grad-clip 0.1 --keep-bf16 down"
    run("whole", knobs)
    run("a", f"{knobs} --stop-after 2")
    assert "--grad-clip 1.0 conflicts" in refusal(resume, "a", "--grad-clip 1")
    resume("a", "--keep-bf16 down")
    assert_same_run("a", "whole")
