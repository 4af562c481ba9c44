"""Quartet's successors against torchao and their published errors. test_baselines.py has what all layers share."""

import pytest
import torch

import quartet
from experiments import recipes
from experiments.recipes import NVFP4, NoHadamard, QuartetII
from support import error, need, run


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def test_the_format_is_torchaos():
    theirs = need("torchao.prototype.mx_formats.nvfp4_tensor")
    x = torch.randn(128, 256) * torch.logspace(-6, 1, 128)[:, None]  # down to rows that take the smallest scale
    scale = theirs.per_tensor_amax_to_scale(x.abs().max())
    expected = theirs.NVFP4Tensor.to_nvfp4(x, per_tensor_scale=scale).dequantize(torch.float32)
    torch.testing.assert_close(recipes.nvfp4(x), expected, rtol=1e-6, atol=0)


def test_scales_are_e4m3():
    v = torch.logspace(-6, 8.8, 5000, base=2)
    assert torch.equal(recipes._e4m3(v), v.to(torch.float8_e4m3fn).float())


def ms_eden_turned_back(x):
    signs = recipes._signs(128, x.device)
    return recipes.hadamard(recipes.ms_eden(x, signs), 128) * signs.repeat(x.shape[1] // 128)


@pytest.mark.parametrize(
    "quantizer, published",  # Table 1 of Quartet II
    [
        (recipes.nvfp4, 9.0e-3),
        (recipes.four_over_six, 7.6e-3),
        (recipes.nvfp4_tiles, 12.4e-3),
        (recipes.nvfp4_stochastic, 23.5e-3),
        (ms_eden_turned_back, 9.4e-3),
    ],
)
def test_gaussian_errors_are_the_published_ones(quantizer, published):
    x = torch.randn(1024, 1024)
    measured = (quantizer(x) - x).square().mean().item()
    print(f"{measured:.3e}")  # docs/baselines.md points here
    assert measured == pytest.approx(published, rel=0.015)


def test_tiles_transpose_freely():
    w = torch.randn(48, 40)
    assert torch.equal(recipes.nvfp4_tiles(w.T), recipes.nvfp4_tiles(w).T)


def shrinking(draws, exact):
    """By how much averaging cuts the error. For n unbiased draws, that is √n."""
    return error(draws[0], exact) / error(torch.stack(draws).mean(0), exact)


def test_quartet_iis_gradients_are_unbiased_and_would_not_be_without_eden(monkeypatch):
    layer, x, dy = QuartetII(16, 128), torch.randn(128, 16), torch.randn(128, 128)
    x, w = layer.operands(x, layer.weight.detach())

    def gains():
        dx, dw = zip(*(layer.gradients(dy, x, w) for _ in range(400)))
        return [shrinking(dx, dy @ w), shrinking(dw, dy.T @ x)]

    assert gains() == pytest.approx([20, 20], rel=0.1)
    monkeypatch.setattr(recipes, "ms_eden", lambda x, signs: recipes.nvfp4(recipes._rotate(x, signs), top_code=6.07))
    assert max(gains()) < 17


def test_nvidias_gradients_are_unbiased_in_dy_and_x_is_rounded_to_nearest():
    layer, x, dy = NVFP4(16, 64), torch.randn(64, 16), torch.randn(64, 64)
    w = recipes.nvfp4_tiles(layer.weight.detach())
    dx, dw = zip(*(run(layer, x, dy)[1:] for _ in range(400)))
    dy_rotated, x_rotated = (recipes._rotate(t.T, recipes._FIXED_SIGNS) for t in (dy, x))
    torch.testing.assert_close(dy_rotated @ x_rotated.T, dy.T @ x, rtol=0, atol=1e-4)
    assert shrinking(dx, dy @ w) == pytest.approx(20, rel=0.1)
    assert shrinking(dw, dy_rotated @ recipes.nvfp4(x_rotated).T) == pytest.approx(20, rel=0.1)
    assert shrinking(dw, dy.T @ x) < 3


def test_no_hadamard_is_quartet_with_the_identity_for_h(monkeypatch):
    ablated, layer = NoHadamard(64, 96, bias=False), quartet.QuartetLinear(64, 96, bias=False, backend="reference")
    layer.load_state_dict(ablated.state_dict())
    x, dy = torch.randn(128, 64), torch.randn(128, 96)
    assert error(run(ablated, x, dy)[0], run(layer, x, dy)[0]) > 0.1
    monkeypatch.setattr(quartet, "H", torch.eye(32))  # the random signs then cancel, as rounding is symmetric
    torch.testing.assert_close(run(ablated, x, dy), run(layer, x, dy))


def test_compiling_leaves_quartet_iis_gradients_as_they_are():
    layer, x, dy = QuartetII(64, 128), torch.randn(128, 64), torch.randn(128, 128)
    results = []
    for function in (layer, torch.compile(layer, backend="aot_eager")):
        torch.manual_seed(0)
        results.append(run(function, x, dy))
    torch.testing.assert_close(*results)
