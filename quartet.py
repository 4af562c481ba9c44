"""Quartet (arXiv 2505.14669): a linear layer whose three matrix products all run in 4 bits.

    forward    y  = x  @ wᵀ     sums over the inputs
    backward   dx = dy @ w      sums over the outputs
               dw = dyᵀ @ x     sums over the tokens

MXFP4 cuts the axis that a product sums over into groups of 32. A group holds one power-of-two scale and 32 codes
from ±{0, ½, 1, 1½, 2, 3, 4, 6}. One outlier would use up that range, so each group is first rotated by a Hadamard
matrix H, which spreads the outlier evenly. The three products sum over three different axes, so each needs its own
pair of quantized operands.

This file is the whole method in plain torch: the `reference` backend. The others run a kernel for each step that is
marked @twin. Edit that step, or anything that it uses, and your code runs in place of the kernel.
"""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from nanoquartet import kernels, toplevel
from nanoquartet.errors import BackendError
from nanoquartet.kernels import Packed, full_precision, grouping, on_device
from nanoquartet.layers import arguments, converting, formats, naming

__all__ = ["QuartetLinear", "linear", "convert", "quantize", "unrotate", "matmul", "describe"]
__all__ += ["Product", "Recipe", "RECIPES", "QUANTIZERS", "BackendError"]

twin = kernels.Twins(globals())

# ---- A recipe says what happens to each operand. recipes.py has more than the paper's


@dataclass(frozen=True)
class Product:
    """a @ bᵀ. Both operands get the same rotation, so it cancels. If neither is rounded, it is skipped."""

    a: str = "bf16"  # a key of QUANTIZERS
    b: str = "bf16"
    group: int = 32  # values that share a scale
    rotation: int = 32  # the size of H, or 0 for none
    kernels: str = field(default="reference", compare=False, repr=False)  # such as "avx2": `linear` fills this in


@dataclass(frozen=True)
class Recipe:
    y: Product = Product("quest", "quest")  # x and w
    dx: Product = Product("rtn", "rtn")  # dy and wᵀ
    dw: Product = Product("rtn", "rtn")  # dyᵀ and xᵀ
    mask: bool = True  # a value that the forward pass clips gets no gradient
    signs: str = "fresh"  # of the backward rotations: "fresh" at each call, "fixed" or "off"
    requantize: bool = True  # the backward pass starts from the rounded x and w, and not from the originals
    tiles: bool = False  # w has a scale for each square of group × group values

    @staticmethod
    def of(text: "str | Recipe | None" = None, fwd: str | None = None, bwd: str | None = None) -> "Recipe":
        """From a name, or changes to the paper's, or both, as in "nvfp4,dw.rotation=0". str() gives such a text."""
        return naming.parse(text, fwd, bwd, RECIPES, QUANTIZERS)

    def __str__(self) -> str:
        return naming.spell(self, RECIPES)


RECIPES = {"paper": Recipe(), "bf16": Recipe(Product(), Product(), Product())}

# ---- The algorithm


@kernels.once_differentiable
class _Quartet(torch.autograd.Function):
    """Algorithm 1, in its symbols. The comments quote it, for the paper's recipe."""

    @staticmethod
    def forward(ctx: Any, X: Tensor, W: Tensor, r: Recipe, xi: Tensor | None, dtype: torch.dtype) -> Tensor:
        X_q = _quantize(X, r.y.a, r.y)  # (X_q, M_x) ← QuEST(H(X))   [tokens, inputs]
        W_q = _quantize(W, r.y.b, r.y, tiles=r.tiles)  # (W_q, M_w) ← QuEST(H(W))   [outputs, inputs]
        y = _gemm(X_q, W_q, dtype)  # y ← GEMM(X_q, W_q)
        kernels.save(ctx, _kept(X, X_q, r), _kept(W, W_q, r))  # ctx = {X_q, W_q, M_x, M_w}
        ctx.r, ctx.xi = r, xi
        return y

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        X_q, W_q = kernels.saved(ctx)
        r = ctx.r
        xi = _signs(r, dy) if ctx.xi is None else ctx.xi  # ξ, the same for all four operands
        dx = dW = None

        G_q, Gt_q = _quantize_both(dy, r.dx, r.dw, xi)  # G_q ← RTN(¾ Ĥ(dy, ξ)) and G_qᵀ ← RTN(¾ Ĥ(dyᵀ, ξ))
        if ctx.needs_input_grad[0]:
            Wt_q = _requantize(W_q, r.dx.b, r.dx, xi, tiles=r.tiles)  # W_qᵀ ← RTN(¾ Ĥ(W_qᵀ, ξ))
            dx = _gradient(G_q, Wt_q, X_q)  # dx ← 16/9 H⁻¹(GEMM(G_q, W_qᵀ) ⊙ M_x)
        if ctx.needs_input_grad[1]:
            Xt_q = _requantize(X_q, r.dw.b, r.dw, xi)  # X_qᵀ ← RTN(¾ Ĥ(X_qᵀ, ξ))
            dW = _gradient(Gt_q, Xt_q, W_q)  # dW ← 16/9 H⁻¹(GEMM(G_qᵀ, X_qᵀ) ⊙ M_w)
        return dx, dW, None, None, None


# ---- Number formats


def _exponent(v: Tensor) -> Tensor:
    """The bits of a float32, without its sign and its mantissa."""
    return v.view(torch.int32) & 0x7F800000


def e8m0(v: Tensor) -> Tensor:
    """Round v >= 0 down to a scale: a power of two from 2^-127 up, or NaN if v is not finite."""
    s = _exponent(v).clamp(min=0x00400000).view(torch.float32)  # the bits of 2^-127
    s = torch.where(s < math.inf, s, torch.nan)
    return s.masked_fill(s == 0, 2.0**-126)  # only on a device that flushes subnormals


Rounding = Callable[[Tensor], Tensor]  # to an integer. torch.round ties to even


def small_float(v: Tensor, mantissa_bits: int, least_normal: float, largest: float, rounding: Rounding) -> Tensor:
    """Round to any small float. Its values lie evenly between two powers of two, and below `least_normal`."""
    v = v.clamp(-largest, largest)
    power = _exponent(v).view(torch.float32).clamp_(min=least_normal)
    step = power.mul_(2.0**-mantissa_bits)
    return rounding(v.div_(step)).mul_(step)


def e2m1(v: Tensor, rounding: Rounding = torch.round) -> Tensor:
    """Round to a 4-bit code. They lie ½ apart up to 2, then 1 apart up to 4, then 2."""
    return small_float(v, 1, 1, 6, rounding)


def stochastic(v: Tensor) -> Tensor:
    """Round up or down by chance, so that the mean stays."""
    below = v.floor()
    goes_up = (v - below).sub_(torch.rand_like(v)).ceil_()  # 1 if the fraction beats the draw, else 0
    return below.add_(goes_up)


# ---- Quantizers: rotated groups h [..., 32] -> codes [..., 32], scales s [..., 1] and a mask or None. h ≈ codes · s

Groups = tuple[Tensor, Tensor, Tensor | None]
_CLIP = 2.92247856 / 6  # E2M1 fits a Gaussian best when its largest code, 6, stands at 2.92 σ


def absmax(h: Tensor) -> Tensor:
    """Magnitudes sort as their bits do, with NaN on top, and integers compare faster."""
    return h.abs().view(torch.int32).amax(-1, keepdim=True).view(torch.float32)


def _rms(h: Tensor, centred: bool = False) -> Tensor:
    unit = e8m0(absmax(h))  # keeps the squares from overflowing or vanishing
    v = h / unit
    if centred:
        v = v - v[..., :1]  # so that a constant group gives exactly 0
        v -= v.mean(-1, keepdim=True)
    return unit * v.square().mean(-1, keepdim=True).sqrt()


def _quest(h: Tensor) -> Groups:
    """The authors' rule. Rounding the scale down clips about 5% of the values; the mask stops their gradients."""
    sigma = _rms(h, centred=True)
    s = e8m0(sigma * _CLIP + 1e-8)
    v = h / s
    return e2m1(v), s, v.abs() < 6


def _quest_rms(h: Tensor) -> Groups:
    s = e8m0(_rms(h) * (_CLIP * 2**0.5))  # times √2, rounding down finds the nearest power of two
    v = h / s
    return e2m1(v), s, v.abs() < 6


def _rtn(h: Tensor, rounding: Rounding = torch.round) -> Groups:
    """max|h/s| lies in [4, 8), so ¾ of it never clips. The 4/3 that undoes this on two operands is the paper's 16/9."""
    s = e8m0(absmax(h) / 4)
    return e2m1(h / s * (3 / 4), rounding), s * (4 / 3), None


def _sr(h: Tensor) -> Groups:
    return _rtn(h, stochastic)


QUANTIZERS: dict[str, Callable[[Tensor], Groups] | None] = {
    "quest": _quest,
    "quest-rms": _quest_rms,
    "rtn": _rtn,
    "sr": _sr,
    "bf16": None,  # rounds nothing
}

# ---- Rotations


def _hadamard(size: int) -> Tensor:
    """[size, size], orthogonal, and its own inverse."""
    two = torch.tensor([[1, 1], [1, -1]], dtype=torch.float32, device="cpu")
    return functools.reduce(torch.kron, [two] * int(math.log2(size))) * size**-0.5


H = _hadamard(32)
_OTHER_H = {size: _hadamard(size) for size in naming.ROTATIONS if size not in (0, 32)}
_FIXED_SIGNS = 2.0 * torch.randint(2, (max(_OTHER_H),), generator=torch.Generator().manual_seed(0), device="cpu") - 1


def _matrix(size: int, device: torch.device) -> Tensor:
    return on_device(H if size == 32 else _OTHER_H[size], device)


def _signs(r: Recipe, dy: Tensor) -> Tensor | None:
    """With other signs at each step, rounding errors do not repeat, and so they average out."""
    if r.signs == "fresh":
        flips = kernels.coin_flips(dy, max(r.dx.rotation, r.dw.rotation, 32))
        return torch.threshold(flips, 0, -1)  # each 0 becomes -1
    return on_device(_FIXED_SIGNS, dy.device) if r.signs == "fixed" else None


@twin
def rotate(x: Tensor, signs: Tensor | None = None, p: Product = Recipe.y) -> Tensor:
    """[..., K] -> [..., K/32, 32]: H(x), or with signs the paper's Ĥ(x, ξ). Signs after H would randomize nothing."""
    x = grouping.padded(x, p).float()
    if not p.rotation:  # a copy, since a quantizer may write into it
        return grouping.split(x.clone(memory_format=torch.contiguous_format), p.group)
    matrix = _matrix(p.rotation, x.device)
    if signs is not None:
        matrix = signs[: p.rotation, None] * matrix
    h = full_precision.matmul(grouping.split(x, p.rotation), matrix)
    return grouping.split(h.flatten(-2), p.group)


def unrotate(h: Tensor, size: int, rotation: int = 32) -> Tensor:
    """H⁻¹(h), without the padding beyond `size`."""
    if rotation:
        h = full_precision.matmul(grouping.split(h, rotation), _matrix(rotation, h.device).T).flatten(-2)
    return h[..., :size]


# ---- The steps of the algorithm


@dataclass(frozen=True)
class _Plain:
    """A matrix, rotated and quantized along its last axis, padded to whole groups. Packed is its 4-bit twin."""

    method: str
    product: Product
    shape: tuple[int, ...]  # of the matrix that it stands for
    dtype: torch.dtype  # likewise
    data: Tensor  # codes · scales
    mask: Tensor | None

    def dequantize(self, dtype: torch.dtype = torch.float32) -> Tensor:
        return self.data.to(dtype)

    def unclipped(self) -> Tensor:
        return torch.ones_like(self.data, dtype=torch.bool) if self.mask is None else self.mask


_Quantized = _Plain | Packed


@twin
def _quantize(x: Tensor, method: str, p: Product, signs: Tensor | None = None, tiles: bool = False) -> _Quantized:
    quantizer = QUANTIZERS[method]
    if quantizer is None:
        h = rotate(x, signs, p).flatten(-2) if p.rotation else grouping.padded(x, p)
        return _Plain(method, p, x.shape, x.dtype, h, None)
    if tiles:
        quantizer = grouping.in_tiles(quantizer)
    quantizer = grouping.mind_padding(quantizer, x.shape[-1], p)  # this matters only to a last group of 1 to 3 values
    codes, s, mask = quantizer(rotate(x, signs, p))
    return _store(x, method, p, codes, s, mask)


@twin
def _store(x: Tensor, method: str, p: Product, codes: Tensor, s: Tensor, mask: Tensor | None) -> _Quantized:
    """This is a step of its own so that a kernel can pack any quantizer's codes, if they are MXFP4."""
    return _Plain(method, p, x.shape, x.dtype, (codes * s).flatten(-2), None if mask is None else mask.flatten(-2))


@twin
def _quantize_both(dy: Tensor, dx: Product, dw: Product, signs: Tensor | None) -> tuple[_Quantized, _Quantized]:
    """dy and dyᵀ. This is a step of its own so that a kernel can read dy just once."""
    return _quantize(dy, dx.a, dx, signs), _quantize(dy.T, dw.a, dw, signs)


@twin
def _requantize(q: _Quantized, method: str, p: Product, signs: Tensor | None, tiles: bool = False) -> _Quantized:
    """qᵀ, quantized anew, since its groups must now run along the other axis."""
    return _quantize(q.dequantize().T, method, p, signs, tiles)


def _kept(x: Tensor, q: _Quantized, r: Recipe) -> _Quantized:
    """What the backward pass gets of x. In the paper, that is q as it is."""
    if not r.requantize:
        q = replace(_quantize(x, "bf16", r.y), mask=None if q.mask is None else q.unclipped())
    return q if r.mask else replace(q, mask=None)


def _precision(a: _Quantized, b: _Quantized, dtype: torch.dtype) -> torch.dtype:
    """Products of codes add up in float32. With a `bf16` operand, a product runs in the layer's own dtype."""
    return dtype if QUANTIZERS[a.method] is None or QUANTIZERS[b.method] is None else torch.float32


@twin
def _gemm(a: _Quantized, b: _Quantized, dtype: torch.dtype) -> Tensor:
    """a @ bᵀ."""
    inner = _precision(a, b, dtype)
    return full_precision.matmul(a.dequantize(inner), b.dequantize(inner).T).to(dtype)


@twin
def _gradient(a: _Quantized, b: _Quantized, of: _Quantized) -> Tensor:
    """H⁻¹((a @ bᵀ) ⊙ M): back through the clipping and the rotation that made `of`, whose mask is M."""
    c = _gemm(a, b, _precision(a, b, a.dtype)).float()
    if of.mask is not None:
        c = c * of.unclipped()
    return unrotate(c, of.shape[1], of.product.rotation).to(of.dtype)


# ---- What users call. In each, `fwd` and `bwd` replace the recipe's quantizers in the forward and the backward pass


def linear(
    x: Tensor,
    w: Tensor,
    fwd: str | None = None,
    bwd: str | None = None,
    backend: str = "auto",
    signs: Tensor | None = None,
    recipe: str | Recipe | None = None,
) -> Tensor:
    """x [..., K] @ w [N, K]ᵀ. `signs` fixes the backward rotation."""
    arguments.check_linear(x, w)
    if x.is_meta:  # only the shape is wanted
        return F.linear(x, w.to(x.dtype))
    r = twin.prepare(Recipe.of(recipe, fwd, bwd), backend, x.device)
    dtype = arguments.result_dtype(x)
    if all(QUANTIZERS[method] is None for method in naming.methods(r)) or x.numel() == 0 or w.numel() == 0:
        return F.linear(x.to(dtype), w.to(dtype))
    kernels.refuse_torch_func()
    X = x if x.ndim == 2 else x.reshape(-1, w.shape[1])  # [tokens, inputs]
    y = _Quartet.apply(X, w, r, arguments.checked_signs(signs, x, r.dx, r.dw), dtype)
    return y if x.ndim == 2 else y.view(*x.shape[:-1], w.shape[0])


class QuartetLinear(arguments.WithRecipe, nn.Linear):
    """An nn.Linear that multiplies in MXFP4. Its parameters stay in full precision, and the bias is added after.

    Assign a text or a Recipe to its `recipe`, and the next forward pass follows that.
    """

    def __init__(
        self,
        *args: Any,
        fwd: str | None = None,
        bwd: str | None = None,
        backend: str = "auto",
        recipe: str | Recipe | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self.recipe, self.backend = Recipe.of(recipe, fwd, bwd), arguments.checked_backend(backend)

    def forward(self, input: Tensor) -> Tensor:
        y = linear(input, self.weight, backend=self.backend, recipe=self.recipe)
        return y if self.bias is None else y + self.bias.to(y.dtype)

    def rounded(self, w: Tensor) -> Tensor:
        """H⁻¹(Q(H(w))): what the forward pass makes of the weights w."""
        r = twin.prepare(self.recipe, self.backend, w.device)
        return unrotate(_quantize(w, r.y.b, r.y, tiles=r.tiles).dequantize(), w.shape[1], r.y.rotation)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, recipe={self.recipe}, backend={self.backend}"


def convert(
    model: nn.Module,
    skip: Iterable[str] = converting.HEAD,
    fwd: str | None = None,
    bwd: str | None = None,
    backend: str = "auto",
    recipe: str | Recipe | None = None,
) -> nn.Module:
    """Turn each nn.Linear into a QuartetLinear, in place, but for the head, or else those named in `skip`.

    GPT-2's Conv1D changes too, and LoRA adapters and MoE routers do not. A warning names any other matrix that is left.
    """
    r = Recipe.of(recipe, fwd, bwd)
    converting.convert(model, skip, QuartetLinear, linear, r, arguments.checked_backend(backend))
    return model


def quantize(x: Tensor, method: str = "quest", signs: Tensor | None = None, backend: str = "auto") -> _Quantized:
    """Rotate and quantize x's last axis. q.dequantize() estimates the rotated x, and q.unclipped() is the mask."""
    arguments.check_quantize(x)
    p = twin.prepare(Recipe.of(None, method, method), backend, x.device).y
    if x.numel() == 0 and QUANTIZERS[method]:  # nothing to scale
        return _Plain(method, p, x.shape, x.dtype, rotate(x).flatten(-2), None)
    return _quantize(x.detach(), method, p, arguments.checked_signs(signs, x, Recipe.y))


def matmul(a: _Quantized, b: _Quantized) -> Tensor:
    """a.dequantize() @ b.dequantize().T in float32, on the 4-bit codes. Give a and b the same signs."""
    arguments.check_matmul(a, b)
    twin.refresh()  # a step may have been edited since a and b were made
    return _gemm(a, b, torch.float32).reshape(*a.shape[:-1], b.shape[0])


def describe(
    fwd: str | None = None,
    bwd: str | None = None,
    backend: str = "auto",
    device: torch.device | str = "cpu",
    recipe: str | Recipe | None = None,
) -> str:
    """One line that says what will run, and in which formats. It builds the kernels, if this is their first use."""
    return formats.describe(twin.prepare(Recipe.of(recipe, fwd, bwd), backend, torch.device(device)), twin)


toplevel.as_submodules(globals())  # loads recipes.py, and makes model.py also quartet.model, as it is once installed
