"""Each baseline, on the property that defines it."""

import math

import pytest
import torch
from scipy.linalg import hadamard

from experiments import baselines
from experiments.baselines import HaloFp4, JetfireFp4, Lsq, LssInt4, LuqFp4, LuqInt4
from support import error, run

LAYERS = [getattr(baselines, name.partition(":")[2]) for name in baselines.LAYERS.values()]
E2M1 = torch.tensor([0, 0.5, 1, 1.5, 2, 3, 4, 6])


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def rotation(size):
    return torch.tensor(hadamard(size) / math.sqrt(size), dtype=torch.float32)


def nearest(x, levels):
    """By search, with the largest level at the largest value."""
    levels = levels / levels.max() * x.abs().max()
    return x.sign() * levels[(x.abs()[..., None] - levels).abs().argmin(-1)]


@pytest.mark.parametrize("cls", LAYERS)
@pytest.mark.parametrize("shape", [(2, 32, 64, 96), (3, 7, 50, 33)])
def test_all_three_products_are_near_the_exact_ones_but_quantized(cls, shape):
    *batch, inputs, outputs = shape
    layer, x, dy = cls(inputs, outputs), torch.randn(*batch, inputs), torch.randn(*batch, outputs)
    torch.nn.init.normal_(layer.weight)
    exact = torch.nn.Linear(inputs, outputs)
    exact.load_state_dict(layer.state_dict(), strict=False)
    for theirs, *draws in zip(run(exact, x, dy), *(run(layer, x, dy) for _ in range(16))):
        assert draws[0].shape == theirs.shape
        assert error(draws[0], theirs) > 0.05
        assert error(sum(draws) / 16, theirs) < 0.5  # LSS drops rows of dy by chance, which only a mean evens out


@pytest.mark.parametrize("cls", LAYERS)
def test_outside_training_a_token_depends_on_no_other(cls):
    layer, x = cls(64, 40), torch.randn(40, 64)
    layer(x)  # a learned step starts from the first tensor
    louder = torch.cat([x[:5], 100 * x[5:]])
    assert torch.equal(layer.eval()(x)[:5], layer(louder)[:5])


@pytest.mark.parametrize("cls", LAYERS)
def test_zeros_give_zeros_and_nan_is_not_hidden(cls):
    layer = cls(32, 32, bias=False)
    assert not any(result.any() for result in run(layer, torch.zeros(8, 32), torch.zeros(8, 32)))
    x, bad = torch.randn(8, 32), torch.randn(8, 32)
    bad[0, 0] = torch.nan
    assert run(layer, x, x)[0].isfinite().all()
    assert run(layer, bad, x)[0].isnan().any()
    assert run(layer, x, bad)[2].isnan().any()


@pytest.mark.parametrize("cls", LAYERS)
def test_autocast_sets_the_result_dtype_and_changes_no_code(cls):
    layer, x = cls(32, 32, bias=False), torch.randn(8, 32)
    with torch.autocast("cpu", torch.bfloat16):
        y = layer(x)
        y.sum().backward()
    assert torch.equal(y, layer(x).bfloat16())
    assert layer.weight.grad.dtype == torch.float32


@pytest.mark.parametrize("size, block", [(2, 2), (96, 32), (128, 128), (384, 128), (2048, 2048), (7, 1)])
def test_hadamard_is_sylvesters(size, block):
    x = torch.randn(3, size)
    torch.testing.assert_close(baselines.hadamard(x), (x.view(-1, block) @ rotation(block)).view(3, size))


def test_luq_gradient_is_logarithmic_and_unbiased_even_in_underflow():
    values = torch.tensor([-64, -40, -0.3, 0, 0.01, 0.5, 1.2, 3, 20])
    layer = LuqInt4(1, 1, bias=False)
    dy = values.repeat(20000)[:, None]
    dx, _ = layer.gradients(dy, dy, torch.ones(1, 1))
    assert set(dx.abs().unique().tolist()) == {0, 1, 2, 4, 16, 32, 64}
    draws = dx.view(-1, len(values))
    assert ((draws.mean(0) - values).abs() <= 4 * draws.std(0) / len(draws) ** 0.5).all()


def test_luq_int4_forward_has_sixteen_even_levels_and_clips_a_gaussian_at_2_37_sigma():
    x = torch.randn(400, 400)
    levels = LuqInt4(1, 1).operands(x, x)[0].unique()
    clip = 12.1 - 12.2 * math.sqrt(2 / math.pi)
    torch.testing.assert_close(levels, torch.arange(-8, 8) * clip / 8, rtol=0.03, atol=0)


def test_luq_fp4_forward_takes_the_nearest_power_of_two():
    x = torch.randn(64, 64)
    expected = nearest(x, torch.tensor([0.0, 1, 2, 4, 8, 16, 32, 64]))
    torch.testing.assert_close(LuqFp4(1, 1).operands(x, x)[0], expected)


def test_jetfire_scales_each_tile_alone_and_transposes_freely():
    x = torch.randn(64, 70)
    x[40, 5] = 1000
    q = baselines._tiles(x)
    for rows in (slice(0, 32), slice(32, 64)):
        for columns in (slice(0, 32), slice(32, 64), slice(64, 70)):
            torch.testing.assert_close(q[rows, columns], nearest(x[rows, columns], E2M1))
    assert torch.equal(baselines._tiles(x.T), q.T)


def test_jetfire_passes_four_bits_on_in_both_directions():
    y, dx, dw = run(JetfireFp4(32, 32, bias=False), torch.randn(32, 32), torch.randn(32, 32))
    assert len(y.unique()) <= 15 and len(dx.unique()) <= 15 < len(dw.unique())


def test_halo_is_level_two():
    layer, x, dy = HaloFp4(64, 16, bias=False), torch.randn(128, 64), torch.randn(128, 16)
    H, left = rotation(64), rotation(128)
    xq, wq = nearest(x @ H, E2M1), nearest(layer.weight.detach() @ H, E2M1)
    expected = xq @ wq.T, left.T @ nearest(left @ dy, E2M1) @ wq @ H.T, nearest(dy, E2M1).T @ xq @ H.T
    torch.testing.assert_close(run(layer, x, dy), expected, rtol=1e-4, atol=1e-4)


def test_lsq_gradients_are_those_of_its_paper():
    quantizer, x = baselines._LearnedStep(torch.device("cpu")), torch.randn(1000, requires_grad=True)
    quantizer(x / 4)  # a small first step, so that both ends clip
    step = 2 * (x / 4).abs().mean().item() / math.sqrt(7)
    dy = torch.randn(1000)
    y = quantizer(x)
    y.backward(dy)
    v = x.detach() / step
    inside, codes = (v > -8) & (v < 7), v.clamp(-8, 7).round()
    assert len(codes.unique()) == 16 and not inside.all()
    torch.testing.assert_close(y, codes * step)
    torch.testing.assert_close(x.grad, dy * inside)
    expected = (dy * torch.where(inside, codes - v, codes)).sum() / math.sqrt(1000 * 7)
    torch.testing.assert_close(quantizer.change.grad[0], expected)


def test_lsq_steps_survive_a_checkpoint():
    layer, loaded, x = Lsq(32, 8), Lsq(32, 8), torch.randn(4, 32)
    layer(3 * x)
    loaded.load_state_dict(layer.state_dict())
    assert torch.equal(loaded(x), layer(x))


def test_lss_splits_into_two_int4_matrices_worth_eight_bits():
    dy = torch.randn(64, 64)
    parts = baselines._split_bits(dy)
    assert all(len(part.unique()) <= 15 for part in parts)
    assert (parts.sum(0) - dy).abs().max() <= dy.abs().max() / 14**2 * 1.001


@pytest.mark.parametrize(
    "scores, expected",
    [([1, 1, 1, 1], [0.5] * 4), ([100, 3, 1, 0], [1, 0.75, 0.25, 0]), ([5, 0, 0, 0], [1, 0, 0, 0]), ([0, 0], [0, 0])],
)
def test_lss_keeps_half_of_the_rows_in_proportion_to_their_scores(scores, expected):
    assert baselines._keep_probabilities(torch.tensor(scores).float()).tolist() == pytest.approx(expected)


def test_lss_sampling_is_unbiased_and_weighs_the_rows_of_x():
    x, w, dy = torch.randn(16, 8), torch.randn(8, 8), torch.randn(16, 8)
    layer, split = LssInt4(8, 8), baselines._split_bits(dy).sum(0)
    for draws, exact in zip(zip(*(layer.gradients(dy, x, w) for _ in range(900))), (split @ w, split.T @ x)):
        assert error(torch.stack(draws).mean(0), exact) < error(draws[0], exact) / 10
    x[8:] = 0  # the rows that matter to dw now fit the budget
    torch.testing.assert_close(layer.gradients(dy, x, w)[1], split.T @ x)
