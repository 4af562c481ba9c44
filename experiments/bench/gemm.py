"""The GEMM alone, on operands that are ready."""

from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

import quartet
from experiments.bench.rows import Rows, Setup, over_widths, report
from nanoquartet import kernels
from nanoquartet.bench import timing
from nanoquartet.bench.timing import Phases


class Product(NamedTuple):
    """One way to get x @ wᵀ."""

    name: str
    run: Callable[[], Tensor]
    last_rows: Tensor  # what the last 32 should come to


def _products(setup: Setup, x: Tensor, w: Tensor) -> Iterator[Product]:
    a: Any = quartet.quantize(x, backend=setup.backend)
    b: Any = quartet.quantize(w, backend=setup.backend)
    yield Product("quartet", partial(kernels.gemm, a, b, setup.dtype), a.dequantize()[-32:] @ b.dequantize().T)
    exact = x[-32:] @ w.T
    yield Product("bf16", partial(F.linear, x.bfloat16(), w.bfloat16()), exact)
    if not x.is_cpu:
        yield from _narrow_products(x, w)
        return
    yield Product("fp32", partial(F.linear, x, w), exact)
    if torch.backends.mkldnn.is_available():  # torch takes MKL for float32, but oneDNN is the faster on AMD's CPUs
        yield Product("fp32-onednn", partial(F.linear, x.to_mkldnn(), w.to_mkldnn()), exact)


def _signs_in_fp4(x: Tensor) -> Tensor:
    codes = (x < 0).to(torch.uint8) * 8 + 2  # of 1 or -1
    return (codes[:, ::2] | codes[:, 1::2] << 4).view(torch.float4_e2m1fn_x2)


def _unit_scales(x: Tensor, group: int, dtype: torch.dtype) -> Tensor:
    """They are padded to 128 rows and 4 groups. All are 1, so their layout does not matter."""
    rows = -(-len(x) // 128) * 128
    groups = -(-x.size(1) // group // 4) * 4
    return x.new_ones(rows * groups).to(dtype)


def _narrow_products(x: Tensor, w: Tensor) -> Iterator[Product]:
    """torch's FP8 and FP4 matmuls."""
    scaled_mm = partial(torch._scaled_mm, out_dtype=torch.bfloat16)
    one = x.new_ones(())
    x8, w8 = x.to(torch.float8_e4m3fn), w.to(torch.float8_e4m3fn)
    yield Product("fp8", partial(scaled_mm, x8, w8.T, one, one), x8[-32:].float() @ w8.float().T)
    x4, w4 = _signs_in_fp4(x), _signs_in_fp4(w)
    for name, group, dtype in ("mxfp4", 32, torch.float8_e8m0fnu), ("nvfp4", 16, torch.float8_e4m3fn):
        scales = _unit_scales(x, group, dtype), _unit_scales(w, group, dtype)
        yield Product(name, partial(scaled_mm, x4, w4.T, *scales), x[-32:].sign() @ w.sign().T)


def alone(setup: Setup) -> Rows:
    def contenders(width: int, dropped: Collection[str]) -> dict[str, Phases]:
        result: dict[str, Phases] = {}
        for product in _products(setup, setup.randn(setup.tokens, width), setup.randn(width, width)):
            if product.name in dropped:
                continue
            try:
                timing.check(product.name, product.run().to_dense()[-32:], product.last_rows)
                result[product.name] = {"gemm": product.run}
            except (RuntimeError, ValueError) as error:
                if product.name == "quartet":
                    raise
                print(f"{product.name} does not run at width {width}: {str(error).splitlines()[0]}")
        return result

    rows = over_widths(setup, contenders)
    report(f"The GEMM alone: [{setup.tokens}, width] @ [width, width]", rows)
    return rows
