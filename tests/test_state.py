"""Quantizers that keep state, and what a layer computes outside training."""

import copy

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import quartet
from quartet import QUANTIZERS, QuartetLinear
from support import error, run


class Counting(nn.Module):
    def __init__(self, in_features, out_features):
        super().__init__()
        self.sizes = in_features, out_features
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, h):
        if self.training:
            self.calls += 1
        return QUANTIZERS["rtn"](h)


def with_a_branch(h):
    """One scale for the tensor, and noise, in a form that vmap does not take."""
    s = h.abs().max().item() / 6
    return quartet.e2m1(h / s, quartet.stochastic), torch.tensor(s), None


@pytest.fixture(autouse=True)
def quantizers(monkeypatch):
    monkeypatch.setitem(QUANTIZERS, "counting", Counting)
    monkeypatch.setitem(QUANTIZERS, "with-a-branch", with_a_branch)
    torch.manual_seed(0)


def calls(layer):
    return {name: int(count) for name, count in layer.state_dict().items() if name.endswith("calls")}


def test_each_operand_gets_its_own_and_only_real_passes_call_it():
    layer = QuartetLinear(64, 32, recipe="rtn:rtn,y.w=counting,dw.dy=counting,signs=off")
    assert layer.y_w.sizes == (64, 32) and layer.y_w is not layer.dw_dy
    assert "counting in plain torch" in quartet.describe(recipe=layer.recipe) and "counting" in repr(layer)
    for use in lambda: layer.rounded(layer.weight), lambda: quartet.linear(layer.weight, layer.weight, "counting"):
        with pytest.raises(ValueError, match="keeps state"):
            use()
    x, dy = torch.randn(40, 64), torch.randn(40, 32)
    layer.eval()(x)
    assert calls(layer) == {"y_w.calls": 0, "dw_dy.calls": 0}

    got = run(layer.train(), x, dy)
    layer.recipe = "rtn:rtn,signs=off"  # for a while: the state stays
    assert max(map(error, got, run(layer, x, dy))) < 0.03
    layer.recipe = "y.w=counting"
    torch.compile(layer, backend="eager")(x)
    assert calls(layer) == {"y_w.calls": 2, "dw_dy.calls": 1}


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_refuses_to_repeat_a_pass_whose_state_has_moved(reentrant):
    x = torch.randn(8, 64, requires_grad=True)
    with pytest.raises(RuntimeError, match="checkpointing cannot repeat"):
        checkpoint(QuartetLinear(64, 32, fwd="delayed"), x, use_reentrant=reentrant).sum().backward()
    layer = QuartetLinear(64, 32, recipe="dw.dy=counting")
    checkpoint(layer, x, use_reentrant=reentrant).sum().backward()
    assert calls(layer) == {"dw_dy.calls": 1}


def test_delayed_scaling_uses_the_last_passes_and_its_state_dict_restores_it():
    layer, x = QuartetLinear(64, 32, bias=False, recipe="y.x=delayed,y.w=bf16"), torch.randn(40, 64)
    fresh = copy.deepcopy(layer)
    assert error(layer(x), x @ layer.weight.T) < 0.15
    resumed = copy.deepcopy(fresh)
    resumed.load_state_dict(layer.state_dict())
    late = layer(100 * x)
    assert torch.equal(resumed(100 * x), late) and error(late, fresh(100 * x)) > 0.5  # the old scale clips it
    layer(x * torch.inf)
    assert error(layer(100 * x), 100 * x @ layer.weight.T) < 0.15
    layer.y_x.reset_parameters()
    assert not layer.y_x.history.any()


@pytest.mark.parametrize("backend", ["reference", "cpu"])
@pytest.mark.parametrize("recipe", [*quartet.RECIPES, "fwd=sr", "fwd=ms-eden", "fwd=delayed", "fwd=with-a-branch"])
def test_outside_training_a_token_depends_on_no_other_and_draws_none_of_trainings_numbers(recipe, backend):
    layer, x = QuartetLinear(100, 32, recipe=f"{recipe},y.rotation=0", backend=backend).eval(), torch.randn(8, 100)
    crowd = torch.cat([7 * torch.randn(3, 100), x, torch.randn(2, 100)])
    generator = torch.get_rng_state()
    assert error(layer(crowd)[3:11], layer(x)) < 1e-6 and error(layer(x[5]), layer(x)[5]) < 1e-6
    assert error(layer(x), x @ layer.weight.T + layer.bias) < 0.4 and torch.equal(generator, torch.get_rng_state())


@pytest.mark.parametrize("recipe", ["fwd=sr", "fwd=ms-eden", quartet.Recipe(quartet.Product(with_a_branch, "rtn"))])
def test_compiled_evaluation_is_seeded_too(recipe):
    torch.compiler.reset()
    layer, x = QuartetLinear(64, 32, recipe=recipe).eval(), torch.randn(8, 64)
    compiled, generator = torch.compile(layer, backend="aot_eager"), torch.get_rng_state()
    assert torch.equal(compiled(x), layer(x)) and torch.equal(compiled(x), layer(x))
    assert torch.equal(generator, torch.get_rng_state())
