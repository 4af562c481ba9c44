"""What the layers of baselines.py share. They round their operands to 4 bits, and multiply in float32.

Shapes: x [tokens, inputs], w [outputs, inputs], dy [tokens, outputs].
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

Pair = tuple[Tensor, Tensor]
Rounding = Callable[[Tensor], Tensor]
TINY = 1e-30  # the least scale, so that zeros give zeros
_TWO = torch.tensor([[1.0, 1], [1, -1]])
_H = functools.reduce(torch.kron, [_TWO] * 5) * 32**-0.5  # their own: an edit to quartet.py's must not change a rival


def hadamard(x: Tensor, most: int = 2**30) -> Tensor:
    """Rotate the last axis in blocks of the largest power of two that divides it, up to `most`. Its own inverse."""
    size = math.gcd(x.shape[-1], most)
    if size <= 32:
        matrix = _H[:size, :size].to(x) * math.sqrt(32 / size)  # a corner of a Sylvester matrix is a smaller one
        return (x.reshape(-1, size) @ matrix).view(x.shape)
    groups = hadamard(x, 32).unflatten(-1, (-1, size // 32, 32))  # H_size = H_(size/32) ⊗ H_32
    return hadamard(groups.mT).mT.reshape(x.shape)


def stochastic(v: Tensor) -> Tensor:
    return v.floor() + (torch.rand_like(v) < v - v.floor())


def straight_through(quantizer: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """quantizer(x), with the gradient of x."""
    return quantizer(x.detach()) + (x - x.detach())


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, w: Tensor, layer: "SimulatedLinear") -> Tensor:
        ctx.save_for_backward(x, w)
        ctx.layer = layer
        return layer.product(x, w)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor, Tensor, None]:
        with torch.autocast(dy.device.type, enabled=False):
            dx, dw = ctx.layer.gradients(dy, *ctx.saved_tensors)
        return dx, dw, None


class SimulatedLinear(nn.Linear):
    """A method gives `operands` and `gradients`, and seldom its own `product`."""

    def operands(self, x: Tensor, w: Tensor) -> Pair:
        """What the forward product takes, and keeps for `gradients`. Autograd goes back through this."""
        raise NotImplementedError

    def product(self, x: Tensor, w: Tensor) -> Tensor:
        return x @ w.T

    def gradients(self, dy: Tensor, x: Tensor, w: Tensor) -> Pair:
        """dx and dw, for the operands x and w."""
        return dy @ w, dy.T @ x

    @torch.compiler.disable  # outside train.py, it would draw the signs twice: see training/compiling.py
    def forward(self, input: Tensor) -> Tensor:
        device = input.device.type
        dtype = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else input.dtype
        with torch.autocast(device, enabled=False):
            x, w = self.operands(input.reshape(-1, self.in_features).float(), self.weight.float())
            y = _Product.apply(x, w, self)
        y = y if self.bias is None else y + self.bias
        return y.reshape(*input.shape[:-1], self.out_features).to(dtype)
