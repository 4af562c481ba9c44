"""The paper's peer on a GPU: a linear layer whose three products run in FP8, with one scale for each tensor."""

from typing import Any

import torch
from torch import Tensor, nn

_E4M3 = torch.float8_e4m3fn


def _quantize(x: Tensor) -> tuple[Tensor, Tensor]:
    scale = x.abs().amax().float().clamp(min=1e-12) / torch.finfo(_E4M3).max
    return (x.float() / scale).clamp(-448, 448).to(_E4M3), scale


def _product(a: Tensor, a_scale: Tensor, b: Tensor, b_scale: Tensor, fast: bool = False) -> Tensor:
    """a @ bᵀ. torch wants both with the summed axis last in memory."""
    a, b = a.contiguous(), b.contiguous()
    return torch._scaled_mm(a, b.T, a_scale, b_scale, out_dtype=torch.bfloat16, use_fast_accum=fast)


class _Products(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, w: Tensor) -> Tensor:
        operands = *_quantize(x), *_quantize(w)
        ctx.save_for_backward(*operands)
        return _product(*operands, fast=True)  # as in torchao, the forward pass alone accumulates in fewer bits

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor, Tensor]:
        x, x_scale, w, w_scale = ctx.saved_tensors
        g, g_scale = _quantize(dy)
        return _product(g, g_scale, w.T, w_scale), _product(g.T, g_scale, x.T, x_scale)


class Linear(nn.Linear):
    def forward(self, input: Tensor) -> Tensor:
        return _Products.apply(input.flatten(0, -2), self.weight).unflatten(0, input.shape[:-1])
