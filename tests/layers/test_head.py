"""The loss in slices, and the head in FP4."""

from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import quartet
from nanoquartet.layers import slicing
from quartet import export, sample, train
from quartet.model import Config, FP4Head, Llama
from short_runs import assert_same_run, checkpoint, resume, rows, run, small_slices
from support import error

CONFIG = Config(n_layer=1, n_embd=32, n_head=2, seq_len=25, vocab_size=101)


class Capped(Llama):
    """A reader's edit, with a parameter of its own and a last step that keeps its result."""

    def logits(self, x):
        return torch.tanh(super().logits(x) * self.norm.weight.sum())


def smoothed(logits, targets):
    return F.cross_entropy(logits.flatten(0, 1).float(), targets.flatten(), reduction="sum", label_smoothing=0.1)


@pytest.mark.parametrize("bf16", [False, True])
@pytest.mark.parametrize(
    "kind, tied, loss", [(Llama, False, train.summed_loss), (Llama, True, smoothed), (Capped, False, smoothed)]
)
def test_slices_give_the_loss_and_gradients_of_whole_logits(monkeypatch, kind, tied, loss, bf16):
    small_slices(monkeypatch)
    torch.manual_seed(0)
    model, (tokens, targets) = kind(replace(CONFIG, tied=tied), nn.Linear), torch.randint(101, (2, 3, 25))
    targets[1, 5:] = -100
    with torch.autocast("cpu", enabled=bf16):
        whole, sliced = loss(model(tokens), targets), model(tokens, scored_by=(loss, targets))
        with torch.no_grad():
            assert model(tokens, scored_by=(loss, targets)) == sliced
    assert sliced.item() == pytest.approx(whole.item(), rel=1e-5)
    for got, want in zip(*(torch.autograd.grad(each * 0.3, list(model.parameters())) for each in (sliced, whole))):
        assert error(got, want) < (0.02 if bf16 else 1e-5)


def test_a_frozen_head_or_trunk_gets_no_gradient(monkeypatch):
    small_slices(monkeypatch)
    tokens = torch.randint(101, (3, 25))
    for head_learns in True, False:
        model = Llama(CONFIG, nn.Linear).requires_grad_(not head_learns)
        model.head.requires_grad_(head_learns)
        model(tokens, scored_by=(smoothed, tokens)).backward()
        assert all((p.grad is not None) == p.requires_grad for p in model.parameters())


def test_the_30m_vocabulary_is_cut_into_slices_and_none_is_kept():
    model, tokens = Llama(Config(1, 32, 2, vocab_size=50257), nn.Linear), torch.zeros(3, 512, dtype=torch.long)
    made, kept = [], []
    model.head.register_forward_hook(lambda _, __, logits: made.append(len(logits)))
    loss = model(tokens, scored_by=(train.summed_loss, tokens))
    kept = [tensor.numel() for tensor in loss.grad_fn.saved_tensors]
    assert made == [1024, 512] and max(kept) == model.head.weight.numel()
    assert slicing.strip_tokens(256, tokens.device) >= 512 * 128  # the default run validates the plain way too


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
def test_a_run_with_it_learns_resumes_samples_and_exports(monkeypatch, more):
    small_slices(monkeypatch)
    more += " --steps 30 --lr 0.01"
    run("plain", more)
    run("whole", f"{more} --head fp4")
    run("parts", f"{more} --head fp4 --stop-after 9")
    resume("parts", "--sample-tokens 5")
    assert_same_run("parts", "whole")
    assert 0 < abs(rows("whole")[-1]["val_loss"] - rows("plain")[-1]["val_loss"]) < 0.2
    export.main(["--ckpt", "whole", "--out", "out"])
    tokens = torch.tensor([list(b"four bits")])
    assert torch.equal(sample.load("out")[0](tokens), sample.load("whole")[0](tokens))
    assert checkpoint("whole")["config"]["head"] == "fp4"


GAIN = torch.ones((), requires_grad=True)
NO_SUMS = {
    "a mean": lambda logits, targets: smoothed(logits, targets) + 1e-3 * logits.logsumexp(-1).square().mean(),
    "by position": lambda logits, targets: smoothed(logits[:, 3:], targets[:, 3:]),
    "a parameter": lambda logits, targets: smoothed(logits * GAIN, targets),
}


@pytest.mark.parametrize("name", NO_SUMS)
def test_a_loss_that_is_no_sum_gets_whole_logits_and_a_word(monkeypatch, capsys, name):
    small_slices(monkeypatch)
    model, tokens, loss = Llama(CONFIG, nn.Linear), torch.randint(101, (3, 25)), NO_SUMS[name]
    assert model(tokens, scored_by=(loss, tokens)) == loss(model(tokens), tokens)
    assert "held whole" in capsys.readouterr().err
