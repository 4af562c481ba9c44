"""The loss, and the head in FP4."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import quartet
from nanoquartet.head import FP4Head, cross_entropy
from quartet import sample
from quartet.model import Config, Llama
from short_runs import assert_same_run, checkpoint, resume, rows, run, with_a_vocabulary, workspace  # noqa: F401
from support import error

CONFIG = Config(n_layer=1, n_embd=32, n_head=2, seq_len=25, vocab_size=5000)


class Capped(Llama):
    """A reader's edit, with a parameter of its own and a last step that keeps its result."""

    def logits(self, x):
        return torch.tanh(super().logits(x) * self.norm.weight.sum())


def torchs(logits, targets, **options):
    return F.cross_entropy(logits.flatten(0, 1), targets.flatten(), reduction="sum", **options)


@pytest.mark.parametrize("dtype, tolerance", [(torch.float64, 1e-12), (torch.float32, 1e-6), (torch.bfloat16, 2**-7)])
@pytest.mark.parametrize("vocabulary", [256, 257, 50257])
def test_the_cross_entropy_is_torchs_in_float64(vocabulary, dtype, tolerance):
    torch.manual_seed(0)
    padded, targets = 3 * torch.randn(3, 7, vocabulary + 5).to(dtype), torch.randint(vocabulary - 1, (3, 7))
    padded[0, 0, targets[0, 0]], padded[:, :, vocabulary - 1], targets[1, 2:] = -500, -torch.inf, -100
    ours, exact = padded.clone().requires_grad_(), padded.double().clone().requires_grad_()
    got, want = cross_entropy(ours[..., :vocabulary], targets), torchs(exact[..., :vocabulary], targets)
    assert got.item() == pytest.approx(want.item(), rel=min(tolerance, 1e-6))
    for factor in 0.3, 2:  # twice through one graph
        gradient = torch.autograd.grad(got * factor, ours, retain_graph=True)[0]
        assert error(gradient, torch.autograd.grad(want * factor, exact, retain_graph=True)[0]) < 4 * tolerance
    assert torch.equal(ours, padded) and not gradient[1, 2:].any()
    with torch.no_grad():
        assert cross_entropy(ours[..., :vocabulary], targets) == got


def test_its_second_derivative_raises():
    logits = torch.randn(1, 4, 300, requires_grad=True)
    (gradient,) = torch.autograd.grad(cross_entropy(logits, torch.arange(4)[None]), logits, create_graph=True)
    with pytest.raises(RuntimeError, match="differentiated twice"):
        gradient.square().sum().backward()


GAIN = torch.ones((), requires_grad=True)
LOSSES = {
    "answers": lambda ce, logits, targets: ce(logits, targets.where((targets % 7 == 0).cumsum(1) > 0, -100)),
    "z-loss": lambda ce, logits, targets: ce(logits, targets) + logits.logsumexp(-1).square().mean(),
    "a parameter": lambda ce, logits, targets: ce(logits * GAIN, targets),
}


@pytest.mark.parametrize("name, compiled", [*((name, False) for name in LOSSES), ("z-loss", True)])
def test_any_loss_sees_the_whole_logits_and_hooks_see_what_they_would(name, compiled):
    torch.manual_seed(0)
    model, (tokens, targets), kept = Capped(CONFIG, nn.Linear), torch.randint(5000, (2, 3, 25)), []
    model.head.register_forward_hook(lambda _, __, logits: kept.append(logits))
    model.head.weight.register_hook(lambda gradient: 2 * gradient)
    want = LOSSES[name](torchs, model(tokens), targets)
    scored = torch.compile(model, backend="aot_eager") if compiled else model
    got = scored(tokens, scored_by=(partial(LOSSES[name], cross_entropy), targets))
    assert got.item() == pytest.approx(want.item(), rel=1e-6)
    leaves = [*model.parameters(), *[GAIN] * (name == "a parameter")]
    for ours, theirs in zip(*(torch.autograd.grad(each, leaves) for each in (got, want))):
        assert error(ours, theirs) < 1e-4
    torch.testing.assert_close(kept[1], kept[0])
    torch.compiler.reset()


def test_the_exact_rows_of_an_fp4_head_suit_tensor_cores():
    head = FP4Head(32, 50304, "auto")
    x = torch.randn(4, 32)
    exact = torch.isclose(head(x), F.linear(x, head.weight), rtol=1e-5, atol=1e-7).all(0)
    assert exact.sum() == 1536


@pytest.mark.parametrize("backend", ["reference", "cpu"])
def test_the_fp4_head_is_exact_for_the_likeliest_tokens_and_in_evaluation(backend):
    torch.manual_seed(0)
    head, x = FP4Head(64, 101, backend), torch.randn(64, 64) + 0.3
    exact, rounded = F.linear(x, head.weight), quartet.linear(x, head.weight, "quest-rms")
    likely = torch.zeros(101, dtype=torch.bool).index_fill(0, exact.mean(0).topk(3).indices, True)
    logits, dy = head(x), torch.randn(64, 101)
    torch.testing.assert_close(logits, torch.where(likely, exact, rounded))
    logits.backward(dy)
    torch.testing.assert_close(head.weight.grad[likely], (dy.T @ x)[likely])
    assert 0.05 < error(head.weight.grad[~likely], (dy.T @ x)[~likely]) < 0.3
    assert torch.equal(head.eval()(x), exact)


@pytest.mark.usefixtures("workspace")
@pytest.mark.parametrize("more", ["", "--tied --dtype bfloat16 --backend reference"])
def test_a_run_with_it_learns_resumes_and_samples(more):
    more += f" --steps 30 --lr 0.01 {with_a_vocabulary()}"
    run("plain", more)
    run("whole", f"{more} --head fp4")
    run("parts", f"{more} --head fp4 --stop-after 9")
    resume("parts", "--sample-tokens 5")
    assert_same_run("parts", "whole")
    assert 0 < abs(rows("whole")[-1]["val_loss"] - rows("plain")[-1]["val_loss"]) < 0.2
    assert isinstance(sample.load("whole")[0].head, FP4Head)
    assert checkpoint("whole")["config"]["head"] == "fp4"
