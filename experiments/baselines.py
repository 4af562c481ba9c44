"""The 4-bit training methods that the paper compares with (Table 3), and the LSQ forward quantizer, in plain torch.

    python train.py --linear experiments.baselines:LuqInt4
    python -m experiments.sweep --methods bf16 quartet luq-int4 luq-fp4 jetfire-fp4 halo-fp4 lss-int4 lsq:bf16

These simulate: operands are rounded to their 4-bit grid and multiplied in float32. A method is two functions, the
operands of the forward product and the gradients of that product. Each follows the source code that it names, and says
where it departs. Quartet's release has no baselines, so the ports to FP4 rest on one sentence of its paper each.
In training, as in the sources, a tensor's scale covers a micro-batch. In evaluation, each token has its own.
Shapes: x [tokens, inputs], w [outputs, inputs], dy [tokens, outputs].
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor, nn

from quartet import e2m1, e8m0

LAYERS = {  # by their names in a sweep's --methods
    "luq-int4": "experiments.baselines:LuqInt4",
    "luq-fp4": "experiments.baselines:LuqFp4",
    "jetfire-fp4": "experiments.baselines:JetfireFp4",
    "halo-fp4": "experiments.baselines:HaloFp4",
    "lss-int4": "experiments.baselines:LssInt4",
    "lsq:bf16": "experiments.baselines:Lsq",
}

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

    def of_tokens(self, quantizer: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """Outside training each row is a matrix of its own, or a token's loss would depend on the tokens after it."""
        if self.training:
            return straight_through(quantizer, x)
        return straight_through(torch.vmap(quantizer), x[:, None])[:, 0]

    @torch.compiler.disable  # a compiler may repeat a random draw in both of its graphs
    def forward(self, input: Tensor) -> Tensor:
        device = input.device.type
        dtype = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else input.dtype
        with torch.autocast(device, enabled=False):
            x, w = self.operands(input.reshape(-1, self.in_features).float(), self.weight.float())
            y = _Product.apply(x, w, self)
        y = y if self.bias is None else y + self.bias
        return y.reshape(*input.shape[:-1], self.out_features).to(dtype)


def _scale(x: Tensor, largest_code: float) -> Tensor:
    return (x.abs().max() / largest_code).clamp(min=TINY)


# ---- LUQ (Chmiel et al., 2023): its OpenReview code, and the LSS authors' version
# Ours has 15 levels for gradients and 16 for operands, where those have 17 or more. They have no FP4 forward pass.


def _sawb(x: Tensor) -> Tensor:
    """INT4, clipped at a fitted function of the tensor's first two moments."""
    clip = 12.1 * x.square().mean().sqrt() - 12.2 * x.abs().mean()
    step = (clip.abs() / 8).clamp(min=TINY)
    return (x / step).round().clamp(-8, 7) * step


def _logarithmic(x: Tensor, rounding: Rounding = torch.round) -> Tensor:
    """FP4 with no mantissa: ±{0, 1, 2, 4, ..., 64} · α, where the largest value is 64 α and so nothing clips."""
    alpha = _scale(x, 64)
    v = (x / alpha).clamp(-64, 64)
    gap = e8m0(v.abs().clamp(min=1))  # from the level below to the one above; under α, those are 0 and α
    return rounding(v / gap) * gap * alpha


class LuqInt4(SimulatedLinear):
    """An INT4 forward pass. The gradient is logarithmic and unbiased: even its underflow to zero is stochastic."""

    def operands(self, x: Tensor, w: Tensor) -> Pair:
        return self.of_tokens(_sawb, x), straight_through(_sawb, w)

    def gradients(self, dy: Tensor, x: Tensor, w: Tensor) -> Pair:
        return super().gradients(_logarithmic(dy, stochastic), x, w)


class LuqFp4(LuqInt4):
    """The forward operands take the gradient's FP4 format too, rounded to nearest."""

    def operands(self, x: Tensor, w: Tensor) -> Pair:
        return self.of_tokens(_logarithmic, x), straight_through(_logarithmic, w)


# ---- Jetfire (Xi et al., 2024): thu-ml/Jetfire-INT8Training, and HALO's simulation
# E2M1 codes and float32 scales stand for its INT8 and 16 bits. Norms, activations and sums stay exact, in its favour.


def _tiles(x: Tensor, rounding: Rounding = torch.round) -> Tensor:
    """E2M1 with a scale for each 32×32 tile. A tile is a tile of xᵀ too, so one rounding serves every product."""
    height = min(32, len(x))
    padded = F.pad(x, (0, -x.shape[1] % 32, 0, -len(x) % height))
    tiles = padded.unflatten(1, (-1, 32)).unflatten(0, (-1, height))  # [rows/32, 32, columns/32, 32]
    scale = (tiles.abs().amax((1, 3), keepdim=True) / 6).clamp(min=TINY)
    return (e2m1(tiles / scale, rounding) * scale).reshape(padded.shape)[: x.shape[0], : x.shape[1]]


class JetfireFp4(SimulatedLinear):
    """Data flows between layers in 4 bits: y and dx are quantized, as well as the operands."""

    def operands(self, x: Tensor, w: Tensor) -> Pair:
        return self.of_tokens(_tiles, x), straight_through(_tiles, w)

    def product(self, x: Tensor, w: Tensor) -> Tensor:
        return self.of_tokens(_tiles, x @ w.T)

    def gradients(self, dy: Tensor, x: Tensor, w: Tensor) -> Pair:
        dx, dw = super().gradients(_tiles(dy), x, w)
        return _tiles(dx, stochastic), dw


# ---- HALO (Ashkboos et al., arXiv 2501.02625): IST-DASLab/HALO
# E2M1 stands for its INT8 or FP8. H spans the largest power of two that divides an axis, where theirs spans all of it.


def _fp4(x: Tensor) -> Tensor:
    scale = _scale(x, 6)
    return e2m1(x / scale) * scale


class HaloFp4(SimulatedLinear):
    """Level 2: one scale a tensor, x and w rotated along the inputs, and for dx, dy rotated along the tokens."""

    def operands(self, x: Tensor, w: Tensor) -> Pair:
        return self.of_tokens(_fp4, hadamard(x)), straight_through(_fp4, hadamard(w))

    def gradients(self, dy: Tensor, x: Tensor, w: Tensor) -> Pair:
        return hadamard(w.T @ _fp4(hadamard(dy.T))).T, _fp4(dy).T @ x


# ---- LSQ (Esser et al., arXiv 1902.08153): IST-DASLab/Quartet, without that code's half-step shift
# ---- LSS (Xi et al., arXiv 2306.11987): the Python of xijiu9/Train_Transformers_with_INT4
# Each part of dy has its own step, where the source fixes their ratio. Rows for dx are scored by dy's norm alone, 1/p
# stays in float32, and H is always of 32. LSS relies on sparse gradients, so it is noisy here.


class _LearnedStep(nn.Module):
    """INT4 with a step that the optimizer learns. It starts from the first tensor that it sees."""

    start: Tensor

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.register_buffer("start", torch.zeros(1, device=device))
        self.change = nn.Parameter(torch.zeros(1, device=device))  # apart from `start`: FSDP owns the parameters

    def forward(self, x: Tensor) -> Tensor:
        if not self.start.item():
            self.start.copy_(2 * x.detach().abs().mean() / math.sqrt(7))
            if dist.is_initialized():
                dist.broadcast(self.start, 0)
        slowed = self.change / math.sqrt(7 * x.numel())  # LSQ scales the step's gradient, and not its value
        step = (self.start + self.change.detach() + (slowed - slowed.detach())).abs().clamp(min=TINY)
        return straight_through(torch.round, (x / step).clamp(-8, 7)) * step


class Lsq(SimulatedLinear):
    """Forward only: a rotation in groups of 32, as for the paper's other forward quantizers, then learned steps."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.x_step = _LearnedStep(self.weight.device)
        self.w_step = _LearnedStep(self.weight.device)

    def operands(self, x: Tensor, w: Tensor) -> Pair:
        return self.x_step(hadamard(x, 32)), self.w_step(hadamard(w, 32))


def _split_bits(dy: Tensor) -> Tensor:
    """[2, tokens, outputs]: dy in INT4, and what that leaves over in INT4."""

    def int4(v: Tensor) -> Tensor:
        scale = _scale(v, 7)
        return (v / scale).round() * scale

    high = int4(dy)
    return torch.stack([high, int4(dy - high)])


def _keep_probabilities(scores: Tensor) -> Tensor:
    """min(1, λ · scores), with the λ that keeps half of the rows on average."""
    scores = scores / _scale(scores, 1)
    half = scores.numel() // 2
    tails = scores.flatten().sort().values.cumsum(0).flip(0)[:half]  # the sums without the k = 0, 1, ... largest
    k = torch.arange(half, device=scores.device)
    factor = ((half - k) / tails.clamp(min=TINY)).max()  # if k are capped, the rest share half - k; a wrong k is low
    return (factor * scores).clamp(max=1)


def _sample_rows(parts: Tensor, scores: Tensor) -> Tensor:
    """An unbiased estimate of parts.sum(0) from half of its rows."""
    p = _keep_probabilities(scores)
    weights = torch.where(torch.rand_like(p) < p, 1 / p, 0)
    return (parts * weights[..., None]).sum(0)


class LssInt4(Lsq):
    """dy is split into two INT4 matrices. Each product samples half of their rows, by how much they add to it."""

    def gradients(self, dy: Tensor, x: Tensor, w: Tensor) -> Pair:
        parts = _split_bits(dy)
        norms = parts.norm(dim=-1)  # [2, tokens]
        return _sample_rows(parts, norms) @ w, _sample_rows(parts, norms * x.norm(dim=-1)).T @ x
