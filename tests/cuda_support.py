"""What the tests of mxfp4.cu share."""

import contextlib
import dataclasses
import re

import numpy as np
import torch
import torch.nn.functional as F

import ptxsim
import quartet
from support import ROOT, need

need("cuda.bindings.driver")

SOURCE = (ROOT / "mxfp4.cu").read_text(encoding="utf-8")
NATIVE = ["sm_100a", "sm_120a"]
REAL = ["real"] if torch.cuda.is_available() and quartet.describe(device="cuda").startswith("cuda") else []
EVERY_KIND = [*NATIVE, "sm_90", *REAL]
SIGNS = torch.tensor([1.0, -1, -1, 1, -1, 1, 1, 1] * 3 + [-1.0] * 8)


def edited(old, new, source=SOURCE):
    assert source.count(old) == 1, f"mxfp4.cu has changed: update this edit of `{old}`"
    return source.replace(old, new)


# With one kernel emptied, the other compiles sooner.
GEMM_ONLY, _count = re.subn(r"quantize_slabs<\w+>\(.*\);", "{}", SOURCE)
assert _count == 3
QUANTIZE_ONLY = edited("  run(s, jobs, {", "  // run(s, jobs, {")


@contextlib.contextmanager
def device_of(arch, **options):
    """The device that the cuda backend's tensors must be on."""
    with contextlib.nullcontext() if arch == "real" else ptxsim.gpu(arch, **options):
        yield "cuda" if arch == "real" else "cpu"


def normal(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng([seed, *shape]).standard_normal(shape, np.float32))


def layer(backend, tokens, inputs, outputs, device="cpu", dtype=torch.float32, **methods):
    """y, dx and dw."""
    shapes = (tokens, inputs), (outputs, inputs), (tokens, outputs)
    x, w, dy = (normal(*shape, seed=seed).to(device, dtype) for seed, shape in enumerate(shapes))
    y = quartet.linear(x.requires_grad_(), w.requires_grad_(), backend=backend, signs=SIGNS, **methods)
    return [result.detach().cpu() for result in (y, *torch.autograd.grad(y, (x, w), dy))]


def assert_same_sums(got, want):
    """Equal but for the order of the additions, and the last rounding. One wrong code is far outside this."""
    last_place = 2.0**-7 if want.dtype == torch.bfloat16 else 0
    largest = want.nan_to_num().abs().max().item()
    torch.testing.assert_close(got, want, rtol=last_place, atol=1e-5 * largest, equal_nan=True)


def assert_layer_matches(arch, shape, simulator=None, **options):
    with device_of(arch, **simulator or {}) as device:
        results = layer("cuda", *shape, device, **options)
    for got, want in zip(results, layer("reference", *shape, **options)):
        assert_same_sums(got, want)


def teams(arch, count):
    """The SMs on which `count` tiles run at once."""
    return count * (2 if arch == "sm_100a" else 1)


# The GEMM alone, on operands that the cpu backend packs in the same layout


def target(device):
    return quartet._choose("cuda", torch.empty(0, device=device).device)


def packed(x, method, device):
    q = quartet.quantize(x, method, backend="cpu")
    values = F.pad(q.dequantize() / q.form.gain, (0, -q.shape[1] % 128 // 32 * 32, 0, -len(x) % 128))
    tensors = [None if tensor is None else tensor.to(device) for tensor in (q.blocks, q.bits, values.bfloat16())]
    return quartet.Packed(q.form._replace(on=target(device)), *tensors)


def both_ways(x, method, on, signs):
    p = quartet.Product(method, method)
    return quartet._quantize_both(x, p, p, on, signs)


def requantized(q, signs):
    return quartet._requantize(q, "rtn", quartet.Recipe.dx, signs)


def reshaped(q, shape, **tensors):
    return dataclasses.replace(q, form=q.form._replace(shape=shape), **tensors)


def operands(device, m, n, k):
    rows = torch.logspace(-1, 1, k // 32).repeat_interleave(32)  # so that a scale from another group is wrong
    return packed(normal(m, k) * rows, "quest", device), packed(normal(n, k) * rows.flip(0), "rtn", device)


def product_of(a, b):
    return (a.dequantize().double() @ b.dequantize().double().T).float().cpu()


def assert_product_matches(device, m=40, n=32, k=256):
    a, b = operands(device, m, n, k)
    assert_same_sums(quartet.matmul(a, b).cpu(), product_of(a, b))


def assert_gradient_matches(device, m, n, k):
    """The same with the mask and H⁻¹."""
    (a, b), of = operands(device, m, n, k), packed(normal(m, n), "quest", device)
    want = quartet.rotate(product_of(a, b) * of.unclipped().cpu()).flatten(-2)
    assert_same_sums(quartet._gradient(a, b, of).cpu(), want)
