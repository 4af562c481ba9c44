"""What Quartet computes, as tests. Each runs on every backend that this machine has: `pytest test_quartet.py`.

Part 1 holds for any recipe, and covers the quantizers and recipes that you add: if it fails, something is broken.
Part 2 pins the paper's own numbers. It fails once you change the method, whether by mistake or on purpose.
"""

import copy
import itertools

import ml_dtypes
import numpy as np
import pytest
import scipy.linalg
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

import quartet
from support import need

H = torch.tensor(scipy.linalg.hadamard(32) / 32**0.5)  # float64
FP4 = ["quest", "quest-rms", "rtn", "sr"]
NEAREST = ["quest", "quest-rms", "rtn"]
GPU = torch.cuda.is_available() and quartet.describe(device="cuda").startswith("cuda")
HUGE = [(4096, 1024, 2048)] * GPU  # many more tiles than a GPU has SMs
SIGNS = torch.tensor([1.0 if 0x9E3779B9 >> i & 1 else -1.0 for i in range(32)])
EDITED = "edited" in quartet.describe()  # then plain torch is all there is
ROUNDING = [name for name, quantizer in quartet.QUANTIZERS.items() if quantizer]


@pytest.fixture(params=["reference"] if EDITED else ["reference", "cpu", *["cuda"] * GPU])
def backend(request):
    torch.manual_seed(0)
    with torch.device("cuda" if request.param == "cuda" else "cpu"):
        yield request.param


def assert_close(got, want, tolerance=1e-5):
    assert got.shape == want.shape
    assert (
        got.detach().cpu().double() - want.detach().cpu().double()
    ).norm() <= tolerance * want.double().norm().item()


def run(x, w, dy, **options):
    x, w = x.detach().requires_grad_(), w.detach().requires_grad_()
    y = quartet.linear(x, w, **options)
    return y, *torch.autograd.grad(y, (x, w), dy)


def operands(tokens=70, inputs=100, outputs=48):
    return torch.randn(tokens, inputs), torch.randn(outputs, inputs), torch.randn(tokens, outputs)


# ---- Part 1: what any recipe must do


def seeded(x, w, dy, **options):
    torch.manual_seed(1)
    return run(x, w, dy, **options)


@pytest.mark.parametrize("recipe", quartet.RECIPES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_y_dx_and_dw_estimate_torchs(backend, recipe, dtype):
    """Four bits are off by 0.15 to 0.4. An operand that misses its partner's rotation is off by 1.4."""
    x, w, dy = operands(70, 200, 90)
    layer = quartet.QuartetLinear(200, 90, bias=False, recipe=recipe, backend=backend)
    layer.weight = nn.Parameter(w)
    y = layer(leaf := x.to(dtype).detach().requires_grad_())
    results = y, *torch.autograd.grad(y, (leaf, layer.weight), dy.to(dtype))
    for name, got, want in zip(("y", "dx", "dw"), results, (x @ w.T, dy @ w, dy.T @ x)):
        assert (got - want).norm() < 0.6 * want.norm(), f"{name} does not estimate torch's"


def test_with_no_rounding_the_rotations_cancel(backend, monkeypatch):
    monkeypatch.setitem(quartet.QUANTIZERS, "exact", lambda h: (h, torch.ones_like(h[..., :1]), None))
    x, w, dy = operands()
    for got, want in zip(run(x, w, dy, fwd="exact", bwd="exact", backend=backend), (x @ w.T, dy @ w, dy.T @ x)):
        assert_close(got, want)


@pytest.mark.parametrize("method", ROUNDING)
def test_a_quantizer_estimates_its_groups_at_any_size_and_keeps_zeros(method):
    for size in 1e-6, 1, 1e6:
        h = size * torch.randn(64, 3, 32)
        h[0, 0] = 0
        quantizer = quartet.QUANTIZERS[method]
        codes, s, mask = (quantizer(96, 64) if isinstance(quantizer, type) else quantizer)(h.clone())
        assert codes.shape == h.shape and (mask is None or mask.shape == h.shape)
        assert ((codes * s)[0, 0].abs() < 0.01 * size).all(), "a group of zeros must stay zero, and not become NaN"
        assert (codes * s - h).norm() < 0.7 * h.norm(), "codes · s does not estimate h"


@pytest.mark.parametrize("recipe", ["paper", "rotation=0", "y.x=bf16,mask=off", "group=16", "dw.rotation=128"])
def test_the_kernels_agree_with_the_reference(backend, recipe):
    if backend == "reference":
        pytest.skip("there is nothing to compare")
    x, w, dy = operands(33, 100, 16)
    for got, want in zip(
        *(seeded(x, w, dy, backend=name, recipe=f"{recipe},bwd=rtn") for name in (backend, "reference"))
    ):
        assert_close(got, want)


@pytest.mark.parametrize("where", range(3))
def test_nan_reaches_the_results(backend, where):
    x, w, dy = inputs = operands()
    inputs[where][5, 7] = torch.nan
    results = run(x, w, dy, backend=backend)
    assert [result.isnan().any().item() for result in results] == [where != 2, where != 0, where != 1]


@pytest.mark.parametrize("lead", [(), (0,), (2, 0), (2, 3, 5)])
def test_leading_shapes_and_bias(backend, lead):
    layer, x = quartet.QuartetLinear(100, 16, backend=backend), torch.randn(*lead, 100, requires_grad=True)
    y = layer(x)
    y.sum().backward()  # a gradient with strides of 0
    flat = quartet.linear(x.reshape(-1, 100), layer.weight, backend=backend)
    assert torch.equal(y, flat.view(*lead, 16) + layer.bias)
    assert x.grad.shape == x.shape and (layer.bias.grad == len(flat)).all()
    assert layer.weight.grad.any() == (len(flat) > 0)


def test_strides_and_offsets_do_not_matter(backend):
    x, w, dy = torch.randn(70, 256)[:, ::2], torch.randn(128, 64).T, torch.randn(70 * 64 + 1)[1:].view(70, 64)
    tidy = [t.clone(memory_format=torch.contiguous_format) for t in (x, w, dy)]
    for got, want in zip(*(seeded(*inputs, backend=backend) for inputs in ((x, w, dy), tidy))):
        assert_close(got, want, 1e-6)


def test_autocast_changes_only_the_dtype_of_y(backend):
    x, w, dy = operands()
    with torch.autocast(x.device.type, torch.bfloat16):
        y, dx, dw = seeded(x, w, dy.bfloat16(), backend=backend)
    want = seeded(x, w, dy.bfloat16().float(), backend=backend)
    assert y.dtype == torch.bfloat16 and torch.equal(y, want[0].bfloat16())
    assert torch.equal(dx, want[1]) and torch.equal(dw, want[2])


@pytest.mark.parametrize("wanted", [0, 1])
def test_a_gradient_that_nobody_needs_is_skipped(backend, wanted, monkeypatch):
    x, w, dy = operands()
    want = seeded(x, w, dy, backend=backend)[1 + wanted]
    leaf = (x, w)[wanted].requires_grad_()
    torch.manual_seed(1)
    y = quartet.linear(x, w, backend=backend)
    calls, gradient = [], quartet._gradient
    monkeypatch.setattr(quartet, "_gradient", lambda *args: calls.append(args) or gradient(*args))
    y.backward(dy)
    assert len(calls) == 1 and torch.equal(leaf.grad, want)


def test_a_second_derivative_raises(backend):
    x, w, dy = operands()
    y = quartet.linear(x.requires_grad_(), w, backend=backend)
    with pytest.raises(RuntimeError, match="differentiated twice"):
        torch.autograd.grad(y, x, dy, create_graph=True)


@pytest.mark.parametrize("recipe", ["paper", "fwd=bf16", "group=16"])
def test_the_output_can_be_changed_in_place(backend, recipe):
    layer, x = quartet.QuartetLinear(128, 128, False, recipe=recipe, backend=backend), torch.randn(256, 128)

    def gradient(relu):
        torch.manual_seed(1)
        return torch.autograd.grad(relu(layer(x)).sum(), layer.weight)[0]

    assert torch.equal(gradient(torch.relu_), gradient(torch.relu))


@pytest.mark.parametrize("method", ["quest", "rtn", "fp8"])
def test_a_quantized_matrix_has_codes_scales_and_a_mask_and_they_are_what_counts(backend, method):
    x = torch.randn(3, 5, 70)
    q, other = quartet.quantize(x, method, backend=backend), quartet.quantize(x[0], method, backend=backend)
    estimate, product = q.dequantize(), quartet.matmul(q, other)
    assert q.codes.shape == q.mask.shape == (3, 5, 3, 32) and q.scales.shape == (3, 5, 3, 1) and "codes=" in repr(q)
    assert torch.equal((q.codes * q.scales).flatten(-2), estimate) and torch.equal(q.mask.flatten(-2), q.unclipped())
    q.codes.mul_(0.75)
    assert_close(q.dequantize(), 0.75 * estimate)
    assert_close(quartet.matmul(q, other), 0.75 * product)


def test_activation_checkpointing(backend):
    layer, x = quartet.QuartetLinear(64, 64, fwd="sr", backend=backend), torch.randn(40, 64, requires_grad=True)

    def gradients(forward):
        torch.manual_seed(1)
        return torch.autograd.grad(forward(x).relu_().sum(), (x, layer.weight))

    assert all(map(torch.equal, gradients(layer), gradients(lambda x: checkpoint(layer, x, use_reentrant=False))))


@pytest.mark.parametrize("a_size, b_size", [(1, 1), (1e-38, 1e30), (1e30, 1e-38), (1e36, 1e-36), (1e-36, 1e36)])
def test_matmul_is_the_product_of_the_estimates(backend, a_size, b_size):
    a = quartet.quantize(torch.randn(3, 47, 300) * a_size, "quest-rms", backend=backend)
    b = quartet.quantize(torch.randn(135, 300) * b_size, "rtn", backend=backend)
    assert_close(quartet.matmul(a, b), a.dequantize().double() @ b.dequantize().double().T)


@pytest.mark.filterwarnings("error")
def test_matmul_of_no_rows(backend):
    a, b = (quartet.quantize(torch.ones(rows, 40), backend=backend) for rows in (0, 3))
    assert a.dequantize().shape == b.dequantize()[:0].shape and quartet.matmul(a, b).shape == (0, 3)


def test_a_new_quantizer_is_one_function_and_one_entry(backend, monkeypatch):
    def int8(h):
        s = h.abs().amax(-1, keepdim=True).clamp(min=1e-30) / 127
        return (h / s).round(), s, None

    monkeypatch.setitem(quartet.QUANTIZERS, "int8", int8)
    x, w, dy = operands()
    for got, want in zip(run(x, w, dy, fwd="int8", bwd="int8", backend=backend), (x @ w.T, dy @ w, dy.T @ x)):
        assert_close(got, want, 0.015)


def test_a_layer_on_the_meta_device_gives_its_shape():
    assert quartet.QuartetLinear(100, 16, device="meta")(torch.empty(3, 100, device="meta")).shape == (3, 16)


def test_convert_reaches_a_layer_that_accelerate_has_wrapped():
    hooks, layer, x = need("accelerate.hooks"), nn.Linear(32, 8, bias=False), torch.randn(4, 32)
    hooks.add_hook_to_module(layer, hooks.ModelHook())
    assert torch.equal(quartet.convert(layer)(x), quartet.linear(x, layer.weight))


def test_convert_keeps_the_parameters():
    shared = nn.Linear(32, 32)
    parts = {"a": shared, "b": nn.Sequential(shared), "lm_head": nn.Linear(32, 8), "not_lm_head": nn.Linear(32, 8)}
    model = nn.ModuleDict({**parts, "attention": nn.MultiheadAttention(32, 2)})
    before = dict(model.named_parameters())
    with pytest.warns(UserWarning, match="stay unquantized: 57.1% in MultiheadAttention"):
        assert quartet.convert(model, bwd="sr") is model
    assert [name for name, m in model.named_modules() if isinstance(m, quartet.QuartetLinear)] == ["a", "not_lm_head"]
    assert all(before[name] is parameter for name, parameter in model.named_parameters())
    assert copy.deepcopy(model)["b"][0].recipe.dw.a == "sr"


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda x: quartet.linear(x, x, fwd="fp3"), "'fp3': use one of quest, quest-rms"),
        (lambda x: quartet.QuartetLinear(4, 4, backend="gpu"), "'gpu': use one of auto, reference"),
        (lambda x: quartet.linear(x, x[:, :5]), r"not \[8, 32\] and \[8, 5\]"),
        (lambda x: quartet.linear(x.int(), x), "takes floats"),
        (lambda x: quartet.linear(x, x, signs=torch.zeros(32)), "each 1 or -1"),
        (lambda x: quartet.quantize(x[0, 0]), "a tensor with an axis"),
        (lambda x: quartet.quantize(x, signs=torch.ones(16)), r"a vector of \d+ values"),
        (lambda x: quartet.matmul(quartet.quantize(x), quartet.quantize(x[:, :5])), "matmul takes"),
        (lambda x: quartet.matmul(quartet.quantize(x), quartet.quantize(x, "bf16")), "not rotated"),
        (lambda x: quartet.linear(x.numpy(), x), "two tensors"),
        (lambda x: quartet.linear(x, x, recipe="bf16", backend="gpu"), "unknown backend"),
        (lambda x: quartet.matmul(x, x), "results of quantize"),
        (lambda x: quartet.unrotate(x.T, 8), "whole groups"),
        (lambda x: quartet.Recipe(mask="off"), "True or False"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(torch.ones(8, 32))


# ---- Part 2: the paper's recipe
#
# The chain of trust: ml_dtypes and torchao define the number formats. On them stand float64 statements of the
# quantizers and of Algorithm 1, and every backend is held against those.


def groups(x):
    x = F.pad(x.detach().cpu().double(), (0, -x.shape[-1] % 32))
    return x.unflatten(-1, (-1, 32))


def rotate(x, signs=1.0):
    return (groups(x) * signs) @ H


def e2m1(v):
    return torch.from_numpy(v.clamp(-6, 6).numpy().astype(ml_dtypes.float4_e2m1fn).astype(np.float64))


def scale(h, method, nudge=1.0):
    """Each method's scale rule. `nudge` moves its argument, to see past a rounding boundary."""
    clip = 2.92247856 / 6 * nudge
    if method == "quest":
        spread = torch.maximum(h.std(-1, correction=0, keepdim=True), h.mean(-1, keepdim=True).abs())
        exponent = (spread * clip).log2().floor()
    elif method == "quest-rms":
        exponent = (h.square().mean(-1, keepdim=True).sqrt() * clip).log2().round()
    else:
        exponent = (h.abs().amax(-1, keepdim=True) * nudge).log2().floor() - 2
    return 2 ** exponent.clamp(min=-127)


def assert_quantized(q, h, method):
    """q follows the method's rule for h. Another code, scale or mask passes only within float32's error of a tie."""
    got, kept = groups(q.dequantize()), groups(q.unclipped()).bool()
    shrink, slack = (3 / 4 if method == "rtn" else 1), 1e-6 * h.norm(dim=-1, keepdim=True)
    explained = False
    for nudge in 1 - 1e-5, 1 + 1e-5:
        s = scale(h, method, nudge)
        near = [(h + error) / s for error in (-slack, slack)]
        codes = [torch.isclose(got * shrink / s, e2m1(v * shrink), rtol=1e-6, atol=0) for v in near]
        masks = [kept == ((v.abs() < 6) | (method == "rtn")) for v in near]
        explained |= ((codes[0] | codes[1]) & (masks[0] | masks[1])).all(-1)
    assert explained.all()


def test_e2m1_is_ml_dtypes_e2m1():
    exact = torch.arange(-8, 8.01, 1 / 8)  # all 16 codes, every tie, and values that saturate
    v = torch.cat([exact, exact.nextafter(exact + 1), exact.nextafter(exact - 1)])
    assert torch.equal(quartet.e2m1(v).double(), e2m1(v))
    assert len(quartet.e2m1(v).view(torch.int32).unique()) == 16  # with both zeros


def test_e8m0_is_ml_dtypes_e8m0_rounded_down():
    powers = torch.from_numpy(np.arange(255, dtype=np.uint8).view(ml_dtypes.float8_e8m0fnu).astype(np.float32))
    assert torch.equal(quartet.e8m0(powers), powers)
    assert torch.equal(quartet.e8m0(powers.nextafter(powers * 2)), powers)
    assert torch.equal(quartet.e8m0(powers[1:].nextafter(powers[:-1])), powers[:-1])
    assert quartet.e8m0(torch.tensor(0.0)) == powers[0]
    assert quartet.e8m0(torch.tensor([torch.inf, torch.nan])).isnan().all()


def test_rtn_has_the_scales_and_codes_of_torchao():
    mx = need("torchao.prototype.mx_formats.mx_tensor")
    formats = need("torchao.prototype.mx_formats.kernels")
    rng = torch.Generator().manual_seed(0)
    h = torch.randn(4096, 32, generator=rng) * 2.0 ** torch.randint(-100, 100, (4096, 1), generator=rng)
    theirs = mx.to_mx(h, torch.float4_e2m1fn_x2, 32)[0].float()
    codes, s, _ = quartet.QUANTIZERS["rtn"](h)
    assert torch.equal(s, theirs * (4 / 3))
    assert torch.equal(codes, formats.f4_unpacked_to_f32(formats.f32_to_f4_unpacked(h / theirs * 0.75)))


def test_fp8_is_e4m3_with_the_smallest_scale_that_does_not_clip():
    h = torch.randn(4096, 32, generator=torch.Generator().manual_seed(0)) ** 7
    codes, s, _ = quartet.QUANTIZERS["fp8"](h)
    assert np.array_equal(codes, (h / s).numpy().astype(ml_dtypes.float8_e4m3fn).astype(np.float32))
    assert torch.equal(s, 2 ** (h.abs().amax(-1, keepdim=True) / 448).log2().ceil())


@pytest.mark.parametrize("method", NEAREST)
@pytest.mark.parametrize("seed", range(6))
def test_any_matrix_follows_the_rule(backend, method, seed):
    torch.manual_seed(seed)
    rows, cols = torch.randint(1, 300, (2,)).tolist()
    x = torch.randn(rows, cols) ** (1 + seed % 3) * 2.0 ** torch.randint(-110, 110, (rows, 1))  # some with long tails
    x = x.bfloat16() if seed % 2 else x
    assert_quantized(quartet.quantize(x, method, backend=backend), rotate(x), method)
    assert_quantized(quartet.quantize(x, method, SIGNS, backend), rotate(x, SIGNS), method)
    x = x.T.contiguous().T  # the same values, stored the other way round
    assert_quantized(quartet.quantize(x, method, SIGNS, backend), rotate(x, SIGNS), method)


@pytest.mark.parametrize(
    "method, mse, misalignment",
    [("quest", 2.24e-2, 5.15e-2), ("quest-rms", 1.33e-2, 1.43e-2), ("rtn", 1.37e-2, 9.5e-3), ("sr", 2.78e-2, 0)],
)
def test_gaussian_errors(backend, method, mse, misalignment):
    sigma = 2 ** torch.rand(2**18, 1)  # spread evenly over an octave
    x = torch.randn(2**18, 32) * sigma
    h, estimate = rotate(x), groups(quartet.quantize(x, method, backend=backend).dequantize())
    energy = h.square().sum(-1)
    assert ((estimate - h).square().sum(-1) / energy).mean() == pytest.approx(mse, rel=0.02)
    assert 1 - ((estimate * h).sum(-1) / energy).mean() == pytest.approx(misalignment, abs=6e-4)


def test_sr_picks_a_neighbour_without_bias(backend):
    x = torch.randn(1, 64)
    h = rotate(x)
    first, second = (groups(quartet.quantize(x.expand(40000, 64), "sr", backend=backend).dequantize()) for _ in "12")
    errors = (first - h) * 0.75 / scale(h, "sr")  # in codes
    assert all(len(column.unique()) <= 2 for column in first.flatten(1).T)
    assert errors.abs().max() < 2 and errors.mean(0).abs().max() < 0.02
    assert (errors.flatten(1).T.corrcoef().nan_to_num() - torch.eye(64, device="cpu")).max() < 0.03  # independent
    assert not torch.equal(first, second)


@pytest.mark.parametrize("method", [*FP4, "fp8"])
def test_zeros_tiny_values_nan_and_infinity(backend, method):
    x = torch.randn(6, 64)
    x[0], x[1], x[2] = 0, x[1] * 1e-36, x[2] * 1e-39  # the last needs scale byte 0
    x[3, 0], x[4, 9], x[5, 31] = torch.nan, torch.inf, -torch.inf  # these need scale byte 255
    q = quartet.quantize(x, method, backend=backend)
    estimate = q.dequantize()
    assert (estimate[0] == 0).all() and estimate[:3].isfinite().all()
    assert estimate[3:, :32].isnan().all() and estimate[3:, 32:].isfinite().all()  # it stays in its group
    assert_close(groups(estimate[1]), rotate(x[1]), 0.25)
    y = quartet.matmul(q, quartet.quantize(torch.randn(5, 64), method, backend=backend))
    assert (y[0] == 0).all() and y[:3].isfinite().all() and y[3:].isnan().all()


@pytest.mark.parametrize("method", NEAREST)
def test_huge_values_and_constant_groups(backend, method):
    x = torch.zeros(2, 32)
    x[0, 1], x[1, 0] = 1e38, 50  # the second rotates to a constant
    assert_quantized(quartet.quantize(x, method, backend=backend), rotate(x), method)


@pytest.mark.parametrize("method", [*FP4, "fp8"])
def test_zeros_give_zeros_where_subnormals_are_flushed(backend, method):
    torch.set_flush_denormal(True)
    try:
        assert not quartet.quantize(torch.zeros(32), method, backend=backend).dequantize().any()
    finally:
        torch.set_flush_denormal(False)


@pytest.mark.parametrize("signs", [None, SIGNS])
@pytest.mark.parametrize("width", [1, 2, 3, 33, 162, 227])
def test_no_value_suffers_from_the_padding(backend, width, signs):
    x = torch.randn(4000, width)
    q = quartet.quantize(x, "quest", signs, backend)
    estimate = ((groups(q.dequantize()) @ H) * (1 if signs is None else signs)).flatten(1)[:, :width]
    last = slice(width // 32 * 32, None)
    assert (estimate - x.cpu())[:, last].square().mean() < 0.056  # that of a whole group
    assert_quantized(q, rotate(x, 1.0 if signs is None else signs), "quest")


@pytest.mark.parametrize("channel", [0, 1])
def test_an_outlier_survives_in_any_channel(backend, channel):
    """In the first, it rotates to a constant, which σ does not see."""
    x = torch.randn(1000, 32)
    x[:, channel] = 50
    q = quartet.quantize(x, backend=backend)
    assert 45 < rotate(q.dequantize())[..., channel].median() < 55 and q.mask.float().mean() > 0.99


def test_identity_weights_and_one_hot_inputs_keep_every_channel(backend):
    x, eye = torch.randn(64, 128), torch.eye(128)
    for got in quartet.linear(x, eye, backend=backend), quartet.linear(eye, x, backend=backend).T:
        assert ((got - x).norm(dim=0) < 0.5 * x.norm(dim=0)).all()  # to lose one would be 1


def test_a_tiny_gradient_is_quantized_like_a_large_one(backend):
    x, w, dy = operands()
    tiny, large = (seeded(x, w, dy * size, bwd="quest", backend=backend)[1] / size for size in (2.0**-36, 1))
    assert_close(tiny, large)


def algorithm_1(X, W, dy, fwd, bwd, backend):
    """The paper's lines in float64, on the backend's own quantizer, which the tests above hold to the rules."""

    def Q(x, method, signs=None):
        q = quartet.quantize(x, method, signs, backend)
        return q.dequantize(), q.unclipped()

    def gemm(a, b):
        return a.double() @ b.double().T

    def H_inverse(x):
        return x if fwd == "bf16" else rotate(x).flatten(-2)[:, : X.shape[1]]

    (X_q, M_x), (W_q, M_w) = Q(X, fwd), Q(W, fwd)
    dx_q = gemm(Q(dy, bwd, SIGNS)[0], Q(W_q.T, bwd, SIGNS)[0])  # each estimate includes its 4/3
    dW_q = gemm(Q(dy.T, bwd, SIGNS)[0], Q(X_q.T, bwd, SIGNS)[0])
    return gemm(X_q, W_q), H_inverse(dx_q * M_x), H_inverse(dW_q * M_w)


@pytest.mark.parametrize("fwd, bwd", list(itertools.product([*NEAREST, "fp8", "bf16"], repeat=2)))
def test_any_forward_combines_with_any_backward(backend, fwd, bwd):
    x, w, dy = operands()
    results = run(x, w, dy, fwd=fwd, bwd=bwd, backend=backend, signs=SIGNS)
    for got, want in zip(results, algorithm_1(x, w, dy, fwd, bwd, backend)):
        assert_close(got, want)


@pytest.mark.parametrize("size", [(1, 1, 1), (1, 64, 32), (33, 100, 16), (129, 257, 131), (300, 1100, 260), *HUGE])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_any_size(backend, size, dtype):
    x, w, dy = (t.to(dtype) for t in operands(*size))
    for got, want in zip(run(x, w, dy, backend=backend, signs=SIGNS), algorithm_1(x, w, dy, "quest", "rtn", backend)):
        assert got.dtype == dtype
        assert_close(got, want, 1e-5 if dtype == torch.float32 else 2**-8)  # one rounding to BF16


def test_sr_gradients_average_to_the_unquantized_backward_pass(backend):
    x, w, dy = operands(40, 64, 40)
    samples = [run(x, w, dy, bwd="sr", backend=backend)[1:] for _ in range(200)]
    for got, want in zip(zip(*samples), run(x, w, dy, bwd="bf16", backend=backend)[1:]):
        assert_close(torch.stack(got).mean(0), want, 0.02)  # one sample is off by 0.24, and 0.24 / √200 is 0.017


@pytest.mark.parametrize("bwd", [*FP4, "fp8", "bf16"])
def test_sr_works_forward_too(backend, bwd):
    x, w, dy = operands()
    for got, want in zip(run(x, w, dy, fwd="sr", bwd=bwd, backend=backend), (x @ w.T, dy @ w, dy.T @ x)):
        assert_close(got, want, 0.35)


def test_signs_are_fresh_and_come_from_torchs_generator(backend):
    x, w, dy = operands()

    def dx(seed=None):
        if seed is not None:
            torch.manual_seed(seed)
        return run(x, w, dy, backend=backend)[1]

    assert torch.equal(dx(1), dx(1)) and not torch.equal(dx(1), dx())


@pytest.mark.parametrize("bwd", ["rtn", "quest"])
def test_an_input_that_is_alone_in_its_group_counts(backend, bwd):
    x, w, dy = torch.randn(65, 33), torch.randn(97, 33), torch.randn(65, 97)
    x[:, :32] = 0
    y, dx, dw = run(x, w, dy, bwd=bwd, backend=backend, signs=SIGNS)
    for got, want in (y, x @ w.T), (dx[:, 32], (dy @ w)[:, 32]), (dw[:, 32], (dy.T @ x)[:, 32]):
        assert (got - want).norm() < 0.6 * want.norm()  # to lose it would be 1
