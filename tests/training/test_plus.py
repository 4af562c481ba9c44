"""--recipe plus."""

import pytest
import torch

import quartet
from nanoquartet.training import plus
from quartet import train
from short_runs import PLAIN, assert_same_run, checkpoint, resume, rows, run

pytestmark = pytest.mark.usefixtures("workspace")
PLUS = "--recipe plus --steps 30"  # pulls from step 25, and averages steps 28 to 30


@pytest.mark.parametrize("backend", ["reference", "auto"])
@pytest.mark.parametrize("method", ["quest", "rtn"])
def test_the_rounded_weights_are_those_of_the_forward_pass(method, backend):
    w, x = torch.randn(7, 64), torch.randn(5, 64)
    rounded = quartet.QuartetLinear(64, 7, fwd=method, backend=backend).rounded
    y = rounded(x) @ rounded(w).T
    torch.testing.assert_close(y, quartet.linear(x, w, fwd=method, backend=backend))
    assert rounded(w[:, :40]).shape == (7, 40)


def pulled(layers, steps, lr):
    """The share of the way to its code that each layer's weight has gone, after these steps of 1,000."""
    optimizer = torch.optim.AdamW(layers.parameters(), lr)
    for layer in layers:
        torch.nn.init.zeros_(layer.weight)
        layer.rounded = torch.ones_like
    for step in steps:
        plus.settle(layers, optimizer, optimizer.param_groups[0]["lr"], step, 1000)
    return [layer.weight.mean().item() for layer in layers]


def test_the_layers_take_turns_at_cages_pull():
    layers = torch.nn.ModuleList(quartet.QuartetLinear(32, 2, bias=False) for _ in range(5))
    assert pulled(layers, range(1, 801), lr=0.01) == [0] * 5
    assert pulled(layers, [900], lr=0.01) == pytest.approx([4 * 0.01 * 5, 0, 0, 0, 4 * 0.01 * 5])  # λ is half-way to 10
    assert all(pulled(layers, range(801, 805), lr=0.01))
    assert max(pulled(layers, [900], lr=1)) == 1  # never past the code


def test_layers_with_no_code_of_their_own_are_not_pulled():
    layers = torch.nn.ModuleList([torch.nn.Linear(32, 2, bias=False)])
    layers.extend(quartet.QuartetLinear(32, 2, bias=False, fwd=fwd) for fwd in ("bf16", "sr", "fp8"))
    assert [share > 0 for share in pulled(layers, range(801, 805), lr=0.01)] == [False, False, False, True]


def test_the_result_is_the_mean_of_the_last_tenth():
    run("paper", f"{PLAIN} --steps 30 --stop-after 27")
    last = []
    for _ in range(3):
        resume("paper", "--stop-after 1")
        last.append(checkpoint("paper")["model"])
    run("plus", f"{PLAIN} {PLUS}")
    mean = {name: sum(weights[name] for weights in last) / 3 for name in last[0]}
    torch.testing.assert_close(checkpoint("plus")["model"], mean, rtol=0, atol=1e-6)
    torch.testing.assert_close(checkpoint("plus")["optimizer"], checkpoint("paper")["optimizer"], rtol=0, atol=0)
    assert rows("plus")[-1]["val_loss"] != rows("paper")[-1]["val_loss"]


def test_it_is_the_papers_run_until_the_last_fifth():
    run("paper", "--steps 30 --stop-after 24")
    run("plus", f"{PLUS} --stop-after 24")
    assert_same_run("plus", "paper")
    for out in ("paper", "plus"):
        resume(out, "--stop-after 1")
    paper, ours = checkpoint("paper")["model"], checkpoint("plus")["model"]
    assert [name for name in paper if not paper[name].equal(ours[name])] == ["blocks.0.attn.out.weight"]


def test_it_resumes_bit_for_bit_while_it_averages(refusal):
    run("whole", f"{PLUS} --tied")
    run("parts", f"{PLUS} --tied --stop-after 28")
    assert "--recipe paper conflicts" in refusal(resume, "parts", "--recipe paper")
    resume("parts")
    assert_same_run("parts", "whole")


def test_a_fine_tune_has_it_only_when_asked_even_of_one_step():
    run("first", "--recipe plus")
    assert train.read_settings(["--init-from", "first"]).recipe == "paper"
    run("paper", "--init-from first --steps 1")
    run("plus", "--init-from first --steps 1 --recipe plus")
    assert rows("plus")[0]["loss"] == rows("paper")[0]["loss"]
    paper, ours = (checkpoint(out)["model"]["blocks.0.attn.out.weight"] for out in ("paper", "plus"))
    assert not paper.equal(ours)
