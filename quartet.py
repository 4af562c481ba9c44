"""Quartet (arXiv 2505.14669): a linear layer whose three matrix products all run in 4 bits.

    forward    y  = x  @ wᵀ     sums over the inputs
    backward   dx = dy @ w      sums over the outputs
               dw = dyᵀ @ x     sums over the tokens

MXFP4 cuts the axis that a product sums over into groups of 32. A group holds one power-of-two scale and 32 codes
from ±{0, ½, 1, 1½, 2, 3, 4, 6}. One outlier would use up that range, so each group is first rotated by a Hadamard
matrix H, which spreads the outlier evenly. The three products sum over three different axes, so each needs its own
pair of quantized operands.

This file and mxfp4.cu are the whole layer. First comes the method in plain torch, where a step may hand its work to a
kernel. Edit anything in the method, and no step does: your code runs. Then come compiling and launching.
"""

import ast
import contextlib
import ctypes
import functools
import hashlib
import importlib
import itertools
import math
import operator
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

Name = str | None  # of a quantizer

# ---- A recipe says what happens to each operand. recipes.py has more than the paper's


@dataclass(frozen=True)
class Product:
    """a @ bᵀ. Both operands get the same rotation, so it cancels. If neither is rounded, it is skipped."""

    a: Any = "bf16"  # a key of QUANTIZERS. During a pass it may be the quantizer itself, such as a layer's own
    b: Any = "bf16"
    group: int = 32  # values that share a scale
    rotation: int = 32  # the size of H, or 0 for none

    def __post_init__(self) -> None:
        if self.group not in (2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096):
            raise ValueError(f"group is a power of two from 2 to 4096, and not {self.group}")
        if self.rotation not in (0, 2, 4, 8, 16, 32, 64, 128, 256):
            raise ValueError(f"rotation is 0 or a power of two from 2 to 256, and not {self.rotation}")


@dataclass(frozen=True)
class Recipe:
    y: Product = Product("quest", "quest")  # x and w
    dx: Product = Product("rtn", "rtn")  # dy and wᵀ
    dw: Product = Product("rtn", "rtn")  # dyᵀ and xᵀ
    mask: bool = True  # a value that the forward pass clips gets no gradient
    signs: str = "fresh"  # of the backward rotations: "fresh" at each call, "fixed" or "off"
    requantize: bool = True  # the backward pass starts from the rounded x and w, and not from the originals
    tiles: bool = False  # w has a scale for each square of group × group values

    def __post_init__(self) -> None:
        if self.signs not in ("fresh", "fixed", "off"):
            raise ValueError(f"signs is fresh, fixed or off, and not {self.signs}")
        if {type(self.mask), type(self.requantize), type(self.tiles)} != {bool}:
            raise ValueError("mask, requantize and tiles are each True or False")

    @staticmethod
    def of(text: "str | Recipe | None" = None, fwd: Name = None, bwd: Name = None) -> "Recipe":
        """From a name, or changes to the paper's, or both, as in "nvfp4,dw.rotation=0". str() gives such a text."""
        return _read_recipe(text, fwd, bwd)

    def __str__(self) -> str:
        return min((_spelled(self, name) for name in RECIPES), key=lambda text: (text.count(","), "=" in text))


RECIPES = {"paper": Recipe(), "bf16": Recipe(Product(), Product(), Product())}

# ---- The algorithm


class _Quartet(torch.autograd.Function):
    """Algorithm 1, in its symbols. The comments quote it, for the paper's recipe.

    `on` names the kernels that may run a step, such as "sm_100a" or "avx2", or it is "reference" for none.
    """

    @staticmethod
    def forward(ctx: Any, X: Tensor, W: Tensor, r: Recipe, xi: Tensor | None, dtype: torch.dtype, on: str) -> Tensor:
        X_q = _quantize(X, r.y.a, r.y, on)  # (X_q, M_x) ← QuEST(H(X))   [tokens, inputs]
        W_q = _quantize(W, r.y.b, r.y, on, tiles=r.tiles)  # (W_q, M_w) ← QuEST(H(W))   [outputs, inputs]
        y = _gemm(X_q, W_q, dtype)  # y ← GEMM(X_q, W_q)
        _save(ctx, _kept(X, X_q, r), _kept(W, W_q, r))  # ctx = {X_q, W_q, M_x, M_w}
        ctx.r, ctx.xi, ctx.on = r, xi, on
        return y

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        X_q, W_q = _saved(ctx)
        r = ctx.r
        xi = _signs(r, dy) if ctx.xi is None else ctx.xi  # ξ, the same for all four operands
        dx = dW = None

        G_q, Gt_q = _quantize_both(dy, r.dx, r.dw, ctx.on, xi)  # G_q ← RTN(¾ Ĥ(dy, ξ)) and G_qᵀ ← RTN(¾ Ĥ(dyᵀ, ξ))
        if ctx.needs_input_grad[0]:
            Wt_q = _requantize(W_q, r.dx.b, r.dx, xi, tiles=r.tiles)  # W_qᵀ ← RTN(¾ Ĥ(W_qᵀ, ξ))
            dx = _gradient(G_q, Wt_q, X_q)  # dx ← 16/9 H⁻¹(GEMM(G_q, W_qᵀ) ⊙ M_x)
        if ctx.needs_input_grad[1]:
            Xt_q = _requantize(X_q, r.dw.b, r.dw, xi)  # X_qᵀ ← RTN(¾ Ĥ(X_qᵀ, ξ))
            dW = _gradient(Gt_q, Xt_q, W_q)  # dW ← 16/9 H⁻¹(GEMM(G_qᵀ, X_qᵀ) ⊙ M_w)
        return dx, dW, None, None, None, None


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
    power = _exponent(v).view(torch.float32).clamp_min_(least_normal)
    step = power.mul_(2.0**-mantissa_bits)
    return rounding(v.div_(step)).mul_(step)


def e2m1(v: Tensor, rounding: Rounding = torch.round) -> Tensor:
    """Round to a 4-bit code. They lie ½ apart up to 2, then 1 apart up to 4, then 2."""
    return small_float(v, 1, 1, 6, rounding)


def stochastic(v: Tensor) -> Tensor:
    """Round v [..., groups, 32] up or down by chance, so that the mean stays.

    Random bits are slow, so a row draws once for each group, and once for each of the 32 places. Their sums modulo 1
    are uniform, and any two are independent. That is all that the mean and the variance of a product depend on.
    """
    draws = (torch.rand_like(v[..., :1]) + torch.rand_like(v[..., :1, :])).frac_()
    below = v.floor()
    goes_up = (v - below).sub_(draws).ceil_()  # 1 if the fraction beats the draw, else 0
    return below.add_(goes_up)


# ---- Quantizers: rotated groups h [..., 32] -> codes [..., 32], scales s [..., 1] and a mask or None. h ≈ codes · s

Groups = tuple[Tensor, Tensor, Tensor | None]
Quantizer = Callable[[Tensor], Groups]
CLIP = 2.92247856 / 6  # E2M1 fits a Gaussian best when its largest code, 6, stands at 2.92 σ


def absmax(h: Tensor) -> Tensor:
    """Magnitudes sort as their bits do, with NaN on top, and integers compare faster."""
    return h.abs().view(torch.int32).amax(-1, keepdim=True).view(torch.float32)


def rms(h: Tensor) -> Tensor:
    unit = e8m0(absmax(h))  # keeps the squares from overflowing or vanishing
    return unit * (h / unit).pow_(2).mean(-1, keepdim=True).sqrt()


def _quest(h: Tensor) -> Groups:
    """Rounding the scale down clips about 5% of the values; the mask stops their gradients.

    The authors scale by σ alone. But a spike in a group's first value rotates to a constant, whose σ is 0.
    """
    mean = (h / h.size(-1)).sum(-1, keepdim=True)
    sigma = rms(h - mean)
    s = e8m0(torch.maximum(sigma, mean.abs()) * CLIP)
    v = h / s
    return e2m1(v), s, v.abs() < 6


def _quest_rms(h: Tensor) -> Groups:
    s = e8m0(rms(h) * (CLIP * 2**0.5))  # times √2, rounding down finds the nearest power of two
    v = h / s
    return e2m1(v), s, v.abs() < 6


def _rtn(h: Tensor, rounding: Rounding = torch.round) -> Groups:
    """max|h/s| lies in [4, 8), so ¾ of it never clips. The 4/3 that undoes this on two operands is the paper's 16/9."""
    s = e8m0(absmax(h) / 4)
    return e2m1((h / s).mul_(3 / 4), rounding), s * (4 / 3), None


def _sr(h: Tensor) -> Groups:
    return _rtn(h, stochastic)


# An entry may also be an nn.Module class, which keeps state. Each layer builds one for each operand that names it.
QUANTIZERS: dict[str, Any] = {
    "quest": _quest,
    "quest-rms": _quest_rms,
    "rtn": _rtn,
    "sr": _sr,
    "bf16": None,  # rounds nothing
}


def _quantizer(method: Any) -> Any:
    return method if callable(method) else QUANTIZERS[_one_of(method, QUANTIZERS, "quantizer")]


def _in_tiles(quantizer: Quantizer, h: Tensor) -> Groups:
    """Hands the quantizer each square of G × G values of h [rows, groups, G] as one group."""
    rows, groups, G = h.shape

    def to_rows(squares: Tensor) -> Tensor:
        return squares.unflatten(-1, (G, G)).transpose(1, 2).flatten(0, 1)[:rows]

    bands = F.pad(h, (0, 0, 0, 0, 0, -rows % G)).unflatten(0, (-1, G))  # [rows/G, G, groups, G]
    codes, s, mask = quantizer(bands.transpose(1, 2).flatten(2))
    s = torch.as_tensor(s).expand(len(bands), groups, 1).repeat_interleave(G, dim=0)[:rows]
    return to_rows(codes), s, None if mask is None else to_rows(mask)


# ---- Rotations


def hadamard(size: int, device: torch.device | str | None = None) -> Tensor:
    """H [size, size]: orthogonal, and its own inverse."""
    H = torch.full((1, 1), size**-0.5, dtype=torch.float32, device=device)
    while len(H) < size:
        H = torch.cat([torch.cat([H, H], 1), torch.cat([H, -H], 1)])
    return H


def _signs(r: Recipe, dy: Tensor) -> Tensor | None:
    """With other signs at each step, rounding errors do not repeat, and so they average out."""
    count = max(r.dx.rotation, r.dw.rotation, 32)
    if r.signs == "fresh":
        return torch.threshold(_coin_flips(dy, count), 0, -1)  # each 0 becomes -1, in one op
    if r.signs == "fixed":
        scrambled = (torch.arange(count, device=dy.device) ** 3 * 0x9E3779B9) >> 20  # any irregular pattern will do
        return (scrambled % 2 * 2 - 1).float()
    return None


def _matmul(a: Tensor, b: Tensor) -> Tensor:
    """a @ bᵀ in the operands' own precision, even under autocast, or where torch may use TF32 for float32."""
    precision = (torch.backends.mkldnn if a.is_cpu else torch.backends.cuda).matmul.fp32_precision
    with torch.autocast(a.device.type, enabled=False):
        if a.dtype == torch.float32 and precision in ("tf32", "bf16") and not a.is_mps:
            return (a.double() @ b.double().T).float()
        return a @ b.T


def rotate(x: Tensor, signs: Tensor | None = None, p: Product = RECIPES["paper"].y, on: str = "reference") -> Tensor:
    """[..., K] -> [..., K/32, 32]: H(x), or with signs the paper's Ĥ(x, ξ). Signs after H would randomize nothing."""
    padding = -x.size(-1) % max(p.group, p.rotation)
    if cpu := _cpu_kernels(on, x):
        return cpu.rotate(x, p.rotation, x.size(-1) + padding, signs).unflatten(-1, (-1, p.group))
    h = x.to(torch.float32, copy=not p.rotation)  # a quantizer may write into its h, so that is never x itself
    h = F.pad(h, (0, padding)) if padding else h
    h = h.contiguous()
    if p.rotation:
        H = hadamard(p.rotation, x.device)
        H = H if signs is None else H * signs[: p.rotation]
        h = _matmul(h.view(-1, p.rotation), H).view(h.shape)
    return h.unflatten(-1, (h.size(-1) // p.group, p.group))


def unrotate(h: Tensor, size: int, rotation: int = 32) -> Tensor:
    """H⁻¹(h), without the padding beyond `size`."""
    if rotation and h.size(-1) % rotation:
        raise ValueError(f"unrotate takes whole groups of {rotation}, as dequantize() gives them, not {list(h.shape)}")
    if rotation:
        h = _matmul(h.reshape(-1, rotation), hadamard(rotation, h.device).T).view(h.shape)
    return h[..., :size]


# ---- The steps of the algorithm
#
# Each takes and gives a Quantized, or the same thing as a kernel holds it, a Packed. On a first reading, skip every
# branch that names a kernel, `_is_packed` or `cpu`: it computes what the plain lines below it do.


class Form(NamedTuple):
    """What a quantized matrix stands for, and how it was made."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    method: Any
    rotation: int
    on: str
    gain: float = 1.0  # of a Packed's scales, which are powers of two: for rtn, 4/3


@dataclass(eq=False)
class Quantized:
    """A matrix, rotated and quantized along its last axis, in whole groups. A kernel gives the same as a Packed."""

    form: Form
    codes: Tensor  # [..., groups, 32]
    scales: Tensor  # [..., groups, 1]
    mask: Tensor | None  # like the codes, and False where a value is clipped

    shape = property(lambda q: q.form.shape)
    method = property(lambda q: q.form.method)

    def dequantize(self, dtype: torch.dtype = torch.float32) -> Tensor:
        return (self.codes * self.scales).flatten(-2).to(dtype)

    def unclipped(self) -> Tensor:
        mask = torch.ones_like(self.codes, dtype=torch.bool) if self.mask is None else self.mask
        return mask.flatten(-2)


def _quantize(x: Tensor, method: Any, p: Product, on: str, signs: Tensor | None = None, tiles: bool = False) -> Any:
    quantizer = _quantizer(method)
    if _has_kernel(quantizer, p, on) and not tiles:
        return _quantize_on_kernel(x, method, p, on, signs, _ITSELF)[0]
    neither_is_rounded = _quantizer(p.a) is None and _quantizer(p.b) is None
    if quantizer is None and neither_is_rounded:  # so there is no rotation, and a whole row is one group
        return Quantized(Form(x.shape, x.dtype, method, 0, on), x[..., None, :], x.new_ones(1), None)
    if isinstance(quantizer, type):
        raise ValueError(f"the quantizer {method} keeps state, so only a QuartetLinear's own passes can use it")
    h = rotate(x, signs, p, on)
    if quantizer is None:
        codes, s, mask = h, h.new_ones(1), None
    else:
        codes, s, mask = _in_tiles(quantizer, h) if tiles else quantizer(h)
    q = Quantized(Form(x.shape, x.dtype, method, p.rotation, on), codes, torch.as_tensor(s), mask)
    if quantizer is not None and (cpu := _cpu_kernels(on, x)):
        return cpu.pack(q) or q  # if these are MXFP4 codes, the kernel multiplies them
    return q


def _quantize_both(dy: Tensor, dx: Product, dw: Product, on: str, signs: Tensor | None) -> list[Any]:
    """dy and dyᵀ. This is a step of its own so that a kernel can read dy just once."""
    if dx == dw and _has_kernel(_quantizer(dx.a), dx, on):
        return _quantize_on_kernel(dy, dx.a, dx, on, signs, _BOTH)
    return [_quantize(dy, dx.a, dx, on, signs), _quantize(dy.T, dw.a, dw, on, signs)]


def _requantize(q: Any, method: Any, p: Product, signs: Tensor | None, tiles: bool = False) -> Any:
    """qᵀ, quantized anew, since its groups must now run along the other axis."""
    if _is_packed(q) and _has_kernel(_quantizer(method), p, q.form.on) and not tiles:
        return _quantize_on_kernel(q, method, p, q.form.on, signs, _TRANSPOSE)[0]
    return _quantize(q.dequantize().T, method, p, q.form.on, signs, tiles)


def _gemm(a: Any, b: Any, dtype: torch.dtype) -> Tensor:
    """a @ bᵀ. Products of codes add up in float32. With a `bf16` operand, it runs in `dtype`, the layer's own."""
    if _is_packed(a) and _is_packed(b):
        return _gemm_on_kernel(a, b, dtype)
    if _is_unrounded(a) or _is_unrounded(b):
        return _matmul(a.dequantize(dtype), b.dequantize(dtype))
    if _is_gpu(a.form.on):
        return _gemm_in_bf16_if_exact(a.codes, a.scales, b.codes, b.scales).to(dtype)
    return _matmul(a.dequantize(), b.dequantize()).to(dtype)


def _gradient(a: Any, b: Any, of: Any) -> Tensor:
    """H⁻¹((a @ bᵀ) ⊙ M): back through the clipping and the rotation that made `of`, whose mask is M."""
    if _is_packed(a) and _is_packed(b) and _is_packed(of) and of.form.rotation in (0, 32):
        return _gemm_on_kernel(a, b, of.form.dtype, of)
    c = _gemm(a, b, a.form.dtype if _is_unrounded(a) or _is_unrounded(b) else torch.float32)
    if cpu := _cpu_kernels(of.form.on, c):
        return cpu.unrotate(c, of)
    c = c.float() if of.mask is None else c.float() * of.unclipped()
    return unrotate(c, of.shape[1], of.form.rotation).to(of.form.dtype)


def _is_unrounded(q: Any) -> bool:
    return _quantizer(q.method) is None


def _kept(x: Tensor, q: Any, r: Recipe) -> Any:
    """What the backward pass gets of x. In the paper, that is q as it is."""
    if not r.requantize:
        mask = None if _is_packed(q) and q.bits is None else q.mask
        q = replace(_quantize(x, "bf16", r.y, q.form.on), mask=mask)
    if not r.mask:
        q = replace(q, bits=None) if _is_packed(q) else replace(q, mask=None)
    return q


def _save(ctx: Any, *matrices: Any) -> None:
    """Their tensors go where checkpointing and offloading see them. A Packed's BF16 copy is not kept."""
    tensors = [(q.blocks, q.bits, None) if _is_packed(q) else (q.codes, q.scales, q.mask) for q in matrices]
    ctx.save_for_backward(*tensors[0], *tensors[1])
    ctx.kinds = [(Packed if _is_packed(q) else Quantized, q.form) for q in matrices]


def _saved(ctx: Any) -> list[Any]:
    if torch.is_grad_enabled():  # as under create_graph, where a second derivative would be zero, in silence
        raise RuntimeError("Quartet's layer cannot be differentiated twice: use recipe='bf16' for that")
    tensors = ctx.saved_tensors
    return [kind(form, *own) for (kind, form), own in zip(ctx.kinds, (tensors[:3], tensors[3:]))]


# ---- The layer. In each function, `fwd` and `bwd` replace the recipe's quantizers in the forward and the backward pass


def linear(
    x: Tensor,
    w: Tensor,
    fwd: Name = None,
    bwd: Name = None,
    backend: str = "auto",
    signs: Tensor | None = None,
    recipe: str | Recipe | None = None,
    training: bool = True,
) -> Tensor:
    """x [..., K] @ w [N, K]ᵀ. `signs` fixes the backward rotation."""
    if not (isinstance(x, Tensor) and isinstance(w, Tensor)):
        raise ValueError(f"linear takes two tensors, not {type(x).__name__} and {type(w).__name__}")
    device = x.device
    if x.ndim < 1 or w.ndim != 2 or x.size(-1) != w.size(1):
        raise ValueError(f"linear takes x [..., K] and w [N, K], not {list(x.shape)} and {list(w.shape)}")
    if device != w.device or not (x.is_floating_point() and w.is_floating_point()):
        raise ValueError(f"linear takes floats on one device, not {x.dtype} on {device} and {w.dtype} on {w.device}")
    r, backend = Recipe.of(recipe, fwd, bwd), _one_of(backend, BACKENDS, "backend")
    compiling = torch.compiler.is_dynamo_compiling()
    if compiling and not _fits_a_graph(r, training):
        return _uncompiled_linear(x, w, backend=backend, signs=signs, recipe=r, training=training)
    autocast = not x.is_meta and torch.is_autocast_enabled(device.type)
    dtype = torch.get_autocast_dtype(device.type) if autocast else x.dtype
    if _rounds_nothing(r) or x.is_meta or x.numel() == 0 or w.numel() == 0:
        return F.linear(x.to(dtype), w.to(dtype))
    xi = _checked_signs(signs, max(r.dx.rotation, r.dw.rotation, 32), device)
    X = x if x.ndim == 2 else x.reshape(-1, w.size(1))  # [tokens, inputs]
    passed = _spelled(r, "paper") if compiling else r  # a graph can hold a text, but no Recipe
    y = _apply(X, w, passed, xi, dtype, backend, training)
    return y if x.ndim == 2 else y.view(*x.shape[:-1], len(w))


_uncompiled_linear = torch.compiler.disable(linear)


def _fits_a_graph(r: Recipe, training: bool) -> bool:
    """A compiled graph would neither move a quantizer's state, nor seed its noise in evaluation."""
    named = all(isinstance(method, str) for p in (r.y, r.dx, r.dw) for method in (p.a, p.b))
    return named and (training or (_is_local(r.y.a) and _is_local(r.y.b)))


@torch.compiler.allow_in_graph  # torch.compile traces the tensors and not the Python
def _apply(X: Tensor, W: Tensor, recipe: Any, xi: Any, dtype: torch.dtype, backend: str, training: bool) -> Tensor:
    r = Recipe.of(recipe)
    is_repeated = torch._C._current_graph_task_id() != -1  # by a backward pass
    if is_repeated and training and (isinstance(r.y.a, nn.Module) or isinstance(r.y.b, nn.Module)):
        raise RuntimeError("checkpointing cannot repeat a forward quantizer whose state has moved on: turn it off")
    if not training:
        r = replace(r, y=replace(r.y, a=_for_evaluation(r.y.a, by_token=True), b=_for_evaluation(r.y.b)))
    return _Quartet.apply(X, W, r, xi, dtype, _choose(backend, X.device))


class QuartetLinear(nn.Linear):
    """An nn.Linear that multiplies in MXFP4. Its parameters stay in full precision, and the bias is added after."""

    _with_state: dict[str, str] = {}  # by operand: the name of the submodule that quantizes it, such as y_x

    def __init__(
        self, *args: Any, fwd: Name = None, bwd: Name = None, backend: str = "auto", recipe: Any = None, **kwargs: Any
    ) -> None:
        super().__init__(*args, **kwargs)
        self.recipe = Recipe.of(recipe, fwd, bwd)
        self.backend = _one_of(backend, BACKENDS, "backend")

    @property
    def recipe(self) -> Recipe:
        """Assign a text or a Recipe, and the next forward pass follows that."""
        return self._recipe

    @recipe.setter
    def recipe(self, recipe: str | Recipe) -> None:
        self._recipe = Recipe.of(recipe)
        self._with_state = {}
        for operand in _PASSES["fwd"] + _PASSES["bwd"]:
            kind, name = _quantizer(_table(self._recipe)[operand]), operand.replace(".", "_")
            if isinstance(kind, type):
                self._with_state[operand] = name
                if type(getattr(self, name, None)) is not kind:
                    module = kind(self.in_features, self.out_features)
                    self.add_module(name, module.to(self.weight.device).train(self.training))

    def forward(self, input: Tensor) -> Tensor:
        return self.multiply(input, self.weight)

    def multiply(self, x: Tensor, w: Tensor) -> Tensor:
        r = self.recipe
        if self._with_state:
            r = _changed(r, {operand: getattr(self, name) for operand, name in self._with_state.items()})
        y = linear(x, w, backend=self.backend, recipe=r, training=self.training)
        return y if self.bias is None else y + self.bias.to(y.dtype)

    def rounded(self, w: Tensor) -> Tensor:
        """H⁻¹(Q(H(w))): what the forward pass makes of the weights w."""
        r = self.recipe
        q = _quantize(w.detach(), r.y.b, r.y, _choose(self.backend, w.device), tiles=r.tiles)
        return unrotate(q.dequantize(), w.size(1), q.form.rotation)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, recipe={self.recipe}, backend={self.backend}"


def quantize(x: Tensor, method: str = "quest", signs: Tensor | None = None, backend: str = "auto") -> Quantized:
    """Rotate and quantize x's last axis. The result has `codes`, `scales` and `mask`. rtn's scales include its 4/3."""
    if not isinstance(x, Tensor) or x.ndim == 0:
        raise ValueError(f"quantize takes x [..., K], a tensor with an axis, not {x!r:.40}")
    on = _choose(backend, x.device) if x.numel() else "reference"
    rows = x.detach().reshape(math.prod(x.shape[:-1]), x.size(-1))
    q = _quantize(rows, method, Product(method, method), on, _checked_signs(signs, 32, x.device))
    q.form = q.form._replace(shape=x.shape)
    if _is_unrounded(q):
        q.codes = q.codes.clone()  # or they would be x itself
    return q if _is_packed(q) else _shown(q)


def matmul(a: Quantized, b: Quantized) -> Tensor:
    """a.dequantize() @ b.dequantize().T in float32, on the 4-bit codes. Give a and b the same signs."""
    if not (isinstance(a, Quantized | Packed) and isinstance(b, Quantized | Packed)):
        raise ValueError("matmul takes two results of quantize")
    if len(b.shape) != 2 or a.shape[-1] != b.shape[-1]:
        raise ValueError(f"matmul takes [..., K] and [N, K], not {list(a.shape)} and {list(b.shape)}")
    if a.form.rotation != b.form.rotation:
        raise ValueError("bf16 is not rotated and the other methods are: use it for both operands or for neither")
    if a.form.on != b.form.on:
        a, b = (Quantized(q.form._replace(on="reference"), q.codes, q.scales, None) for q in (a, b))
    return _gemm(a, b, torch.float32).reshape(*a.shape[:-1], b.shape[0])


def _shown(q: Quantized) -> Quantized:
    """As a user gets it: with x's leading axes, a scale for each group, and a mask even if nothing can clip."""
    shape = *q.shape[:-1], *q.codes.shape[-2:]
    scales = q.scales.expand(*q.codes.shape[:-1], 1).reshape(*shape[:-1], 1)
    return Quantized(q.form, q.codes.reshape(shape), scales, q.unclipped().reshape(shape))


def _checked_signs(signs: Tensor | None, count: int, device: torch.device) -> Tensor | None:
    if signs is None:
        return None
    signs = torch.as_tensor(signs)
    readable = signs.is_cpu and not torch.compiler.is_compiling()  # on a GPU, looking at the values would stall it
    if signs.shape != (count,) or (readable and (signs.abs() != 1).any()):
        raise ValueError(f"signs must be a vector of {count} values, each 1 or -1")
    return signs.to(device, torch.float32).contiguous()


# ---- Outside training, a token's result depends on no other token, and on no luck


def _is_local(method: Any) -> bool:
    """Whether it is known to see one group at a time, and to draw nothing."""
    quantizer = _quantizer(method)
    return any(quantizer is each for each in (None, _quest, _quest_rms, _rtn))


def _for_evaluation(method: Any, by_token: bool = False) -> Any:
    quantizer = _quantizer(method)
    if _is_local(method) or isinstance(quantizer, type):  # a class will be refused
        return method
    return functools.partial(_seeded, functools.partial(_token_by_token, quantizer) if by_token else quantizer)


def _token_by_token(quantizer: Quantizer, h: Tensor) -> Groups:
    """Each row is a matrix of its own. So a scale for the whole tensor is one token's, and all get the same noise."""

    def one(row: Tensor) -> list[Tensor]:
        codes, s, mask = quantizer(row[None])
        s = s * torch.ones_like(codes[..., :1])
        return [codes[0], s[0]] if mask is None else [codes[0], s[0], mask[0]]

    try:
        codes, s, *mask = torch.vmap(one, randomness="same")(h.clone())
    except RuntimeError:  # vmap takes no `if` on a tensor and no .item(), so such a quantizer gets a slower loop
        codes, s, *mask = map(torch.stack, zip(*(_seeded(one, row) for row in h)))
    return codes, s, mask[0] if mask else None


def _seeded(function: Callable[[Tensor], Any], h: Tensor) -> Any:
    """With the same random numbers at each call, and none of those that training will draw."""
    generator = torch.cuda.default_generators[h.device.index] if h.is_cuda else torch.default_generator
    state = generator.get_state()
    try:
        generator.manual_seed(0)
        return function(h)
    finally:
        generator.set_state(state)


# ======== The method ends here. RECORDED is the hash of all that is above, which the kernels compute too

RECORDED = "8f7bf6bf63e5b652"  # `python build.py --record` writes this, once you have changed the kernels to match


class BackendError(RuntimeError):
    """A backend cannot run here. A compiler's log may follow the first line."""


# ---- A recipe as a table, and as a text. A field that you add to Product or Recipe is a key of both

BACKENDS = "auto", "reference", "cpu", "cuda"
_OPERANDS = {"y": ("x", "w"), "dx": ("dy", "w"), "dw": ("dy", "x")}  # each product's a and b
_PASSES = {"fwd": ["y.x", "y.w"], "bwd": ["dx.dy", "dx.w", "dw.dy", "dw.x"]}


def _one_of(given: Any, choices: Iterable[Any], what: str) -> Any:
    """The choice that `given` spells, in any letter case."""
    if isinstance(given, str) and given in choices:
        return given
    for choice in choices:
        if str(given).lower().replace("_", "-") == str(choice).lower().replace("_", "-"):
            return choice
    more = ". The project's recipes.py has more" if what in ("recipe", "quantizer") and len(RECIPES) == 2 else ""
    raise ValueError(f"unknown {what} {given!r}: use one of {', '.join(choices)}{more}")


def _table(r: Recipe) -> dict[str, Any]:
    """{"y.x": "quest", "y.w": "quest", "y.group": 32, ..., "mask": True, ...}"""
    table = {}
    for name, (a, b) in _OPERANDS.items():
        for field in Product.__dataclass_fields__:
            key = {"a": a, "b": b}.get(field, field)
            table[f"{name}.{key}"] = getattr(getattr(r, name), field)
    return table | {name: getattr(r, name) for name in Recipe.__dataclass_fields__ if name not in _OPERANDS}


def _changed(r: Recipe, changes: dict[str, Any]) -> Recipe:
    table = _table(r) | changes
    fields = {key: value for key, value in table.items() if "." not in key}
    for name in _OPERANDS:
        fields[name] = Product(*[table[key] for key in table if key.startswith(f"{name}.")])
    return Recipe(**fields)


def _rounds_nothing(r: Recipe) -> bool:
    return all(_quantizer(p.a) is None and _quantizer(p.b) is None for p in (r.y, r.dx, r.dw))


def _short_keys() -> dict[str, list[str]]:
    """Those that stand for several: fwd, bwd, and a product's field, such as `rotation`, for all three."""
    fields = list(Product.__dataclass_fields__)[2:]
    return _PASSES | {field: [f"{name}.{field}" for name in _OPERANDS] for field in fields}


def _read_value(key: str, text: Any, old: Any) -> Any:
    if key in _PASSES["fwd"] + _PASSES["bwd"]:
        return _one_of(text, QUANTIZERS, "quantizer")
    if isinstance(old, bool):
        return _one_of(text, ["on", "off", "true", "false"], f"{key} switch") in ("on", "true")
    try:
        return type(old)(text.lower())
    except ValueError:
        raise ValueError(f"{key} takes a value like {old}, and not {text!r}") from None


def _read_recipe(text: str | Recipe | None, fwd: str | None, bwd: str | None) -> Recipe:
    if not isinstance(text, (str, Recipe, type(None))):
        raise ValueError(f"a recipe is a text such as 'nvfp4', or a quartet.Recipe, and not {text!r}")
    if not isinstance(text, str) and fwd is None and bwd is None:
        return text or RECIPES["paper"]
    names, pairs = [], []
    for word in text.replace(" ", "").split(",") if isinstance(text, str) else []:
        word = word.removesuffix("-plus")  # `plus` is train.py's
        if "=" in word:
            pairs.append(word.split("=", 1))
        elif ":" in word:  # as in rtn:sr
            pairs += [["fwd", word.split(":", 1)[0]], ["bwd", word.split(":", 1)[1]]]
        elif word.lower() not in ("", "plus"):
            names.append(_one_of(word, RECIPES, "recipe"))
    if len(set(names)) > 1:
        raise ValueError(f"the recipes {' and '.join(names)} conflict: name one, and then any changes to it")
    for key, method in ("fwd", fwd), ("bwd", bwd):
        if method is not None:  # whoever gives `fwd` means the whole pass
            pairs += [[each, method] for each in (key, *_PASSES[key])]

    start = text if isinstance(text, Recipe) else RECIPES[names[0] if names else "paper"]
    table, short = _table(start), _short_keys()
    given: dict[str, Any] = {}
    for key, word in pairs:
        key = _one_of(key, [*short, *table], "key of a recipe")
        first = short.get(key, [key])[0]
        value = _read_value(first, word, table[first])
        if given.setdefault(key, value) != value:
            raise ValueError(f"{key}={given[key]} conflicts with {key}={value}: give one of them")
    several = {each: value for key, value in given.items() for each in short.get(key, [])}
    return _changed(start, several | {key: value for key, value in given.items() if key in table})


def _spelled(r: Recipe, name: str) -> str:
    """As changes to RECIPES[name]."""
    table, start = _table(r), _table(RECIPES[name])
    changes = {key: value for key, value in table.items() if value != start[key]}
    several = {}
    for short, keys in _short_keys().items():
        if all(table[key] == table[keys[0]] for key in keys) and sum(key in changes for key in keys) > 1:
            several[short] = table[keys[0]]
            changes = {key: value for key, value in changes.items() if key not in keys}
    words = [] if name == "paper" and (several or changes) else [name]
    for key, value in (several | changes).items():
        words.append(f"{key}={'on' if value is True else 'off' if value is False else value}")
    return ",".join(words)


# ---- The packed layout, which the kernels read and write
#
# A matrix is cut into blocks of 128 × 128 values, padded with zeros. Each block is 8,704 bytes, in the very order that
# Blackwell's tensor cores read, so that one plain copy loads it:
#
#     codes    [4 groups][128 rows][16 bytes]       two codes a byte, the first in the low half
#     scales   [row % 32][row // 32][4 groups]      a byte e stands for 2^(e - 127), and 255 for NaN

TILE, CODE_BYTES, BLOCK_BYTES = 128, 8192, 8704
FORMATS = {torch.float32: 0, torch.bfloat16: 1, torch.uint8: 2}  # as the kernels number them. uint8 is packed
_ON_KERNELS = _quest, _quest_rms, _rtn, _sr  # likewise
_ITSELF, _TRANSPOSE, _BOTH = [True, False], [False, True], [True, True]  # the sides that one launch writes
_MASKED, _SEEDED = (0, 1), 3  # the numbers of those that give a mask, and of the one that draws noise


def tiles(n: int) -> int:
    return (n + TILE - 1) // TILE


def padded(n: int) -> int:
    return (n + 31) // 32 * 32


@dataclass(eq=False)
class Packed:
    """A Quantized at 4¼ bits a value, and one more for a mask. Once you take its `codes`, they are what counts."""

    form: Form
    blocks: Tensor  # uint8 [row tiles, column tiles, 8704]
    bits: Tensor | None  # the mask, as int32 [groups, rows]
    values: Tensor | None  # a BF16 copy to multiply, on GPUs without FP4
    opened: Quantized | None = None

    shape = property(lambda q: q.form.shape)
    method = property(lambda q: q.form.method)
    codes = property(lambda q: q.open().codes, lambda q, new: setattr(q.open(), "codes", new))
    scales = property(lambda q: q.open().scales, lambda q, new: setattr(q.open(), "scales", new))
    mask = property(lambda q: q.open().mask, lambda q, new: setattr(q.open(), "mask", new))

    def open(self) -> Quantized:
        self.opened = self.unpack()
        return self.opened

    def unpack(self) -> Quantized:
        if self.opened:
            return self.opened
        rows, groups = math.prod(self.shape[:-1]), padded(self.shape[-1]) // 32
        pairs = self.blocks[..., :CODE_BYTES].unflatten(-1, (4, TILE, 16))
        pairs = pairs.permute(0, 3, 1, 2, 4).flatten(2, 3).flatten(0, 1)[:rows, :groups]  # [row, group, byte]
        nibbles = torch.stack([pairs & 15, pairs >> 4], -1).flatten(-2).int()
        magnitude = nibbles & 7  # ½ is the one subnormal code. The others are a float32's bits, once moved there
        normal = ((magnitude + 2 * 126) << 22).view(torch.float32)  # E2M1's exponent has a bias of 1, and not 127
        magnitude = torch.where(magnitude < 2, magnitude * 0.5, normal).float()
        codes = torch.where(nibbles < 8, magnitude, -magnitude)

        exponents = self.blocks[..., CODE_BYTES:].unflatten(-1, (32, 4, 4))
        exponents = exponents.permute(0, 3, 2, 1, 4).flatten(3).flatten(0, 2)[:rows, :groups, None].int()
        scales = e8m0((exponents << 23).view(torch.float32)) * self.form.gain

        mask = None
        if self.bits is not None:
            places = torch.arange(32, dtype=torch.int32, device=self.bits.device)
            mask = (self.bits.T[:rows, :groups, None] >> places & 1).bool()
        return _shown(Quantized(self.form, codes, scales, mask))

    def dequantize(self, dtype: torch.dtype = torch.float32) -> Tensor:
        if not self.opened and (cpu := _cpu_kernels(self.form.on, self.blocks)):
            return cpu.dequantize(self, dtype)
        return self.unpack().dequantize(dtype)

    def unclipped(self) -> Tensor:
        return self.unpack().unclipped()

    def __repr__(self) -> str:
        return repr(self.unpack())


def _is_packed(q: Any) -> bool:
    return type(q) is Packed and q.opened is None


# ---- Handing a step to a kernel. A small layer spends more time here than there, so this makes few torch calls


def _is_gpu(on: str) -> bool:
    return on.startswith("sm_")


def _is_emulated(on: str) -> bool:
    """On a GPU without FP4, torch multiplies BF16 copies. The "a" of sm_100a means: with that chip's instructions."""
    return _is_gpu(on) and not on.endswith("a")


def _has_kernel(quantizer: Any, p: Product, on: str) -> bool:
    return on != "reference" and quantizer in _ON_KERNELS and p.group == 32 and p.rotation in (0, 32)


def _is_traced(x: Tensor) -> Any:
    ordinary = type(x) is Tensor or type(x) is nn.Parameter
    return torch.compiler.is_dynamo_compiling() or not ordinary or torch._C._len_torch_dispatch_stack()


def _cpu_kernels(on: str, x: Tensor) -> Any:
    """A CPU also has kernels around a quantizer that runs in plain torch. A compiler would fuse those steps itself.

    Its rotate, unrotate and dequantize equal ours. Its pack gives a Packed, or None if the codes are not MXFP4.
    """
    return None if on == "reference" or _is_gpu(on) or _is_traced(x) else _load(on, x.device)


def _op(schema: str, fake: Callable[..., Any], *tags: torch.Tag) -> Callable[[Any], Any]:
    """Makes a function one opaque op to torch.compile, which learns the results' shapes from `fake`."""

    def register(function: Any) -> Any:
        name = re.sub(r"\W", "_", __name__) + "::" + function.__name__.strip("_")
        op = torch.library.custom_op(name, function, mutates_args=(), schema=schema, tags=tags)
        op.register_fake(fake)
        return lambda *args: op(*args) if _is_traced(args[0]) else function(*args)  # the dispatcher is slow

    return register


def _allocate(x: Tensor, rows: int, cols: int, method: int, on: str, sides: list[bool], *_: Any) -> list[Any]:
    """The blocks, bits and values of x and then of xᵀ, with None for what is not wanted."""
    outputs = []
    for wanted, down, across in (sides[0], tiles(rows), tiles(cols)), (sides[1], tiles(cols), tiles(rows)):
        masked = wanted and method in _MASKED
        copied = wanted and _is_emulated(on)
        outputs.append(x.new_empty(down, across, BLOCK_BYTES, dtype=torch.uint8) if wanted else None)
        outputs.append(x.new_empty(across * 4, down * TILE, dtype=torch.int32) if masked else None)
        outputs.append(x.new_empty(down * TILE, across * TILE, dtype=torch.bfloat16) if copied else None)
    return outputs


@_op(
    "(Tensor x, SymInt rows, SymInt cols, int method, str on, bool[] sides, float gain, int rotation, Tensor? signs, "
    "Tensor? seed) -> Tensor[]",
    lambda *arguments: [tensor for tensor in _allocate(*arguments) if tensor is not None],
)
def _quantize_op(x: Tensor, rows: int, cols: int, method: int, on: str, sides: list[bool], *settings: Any) -> Any:
    if not x.is_contiguous() or x.data_ptr() % 16:  # the kernels load 16 bytes at a time
        x = x.clone(memory_format=torch.contiguous_format)
    gain, rotation, signs, seed = settings
    outputs = _allocate(x, rows, cols, method, on, sides)
    _load(on, x.device).quantize(x, FORMATS[x.dtype], rows, cols, method, gain, rotation, signs, seed, *outputs)
    return [tensor for tensor in outputs if tensor is not None]


def _quantize_on_kernel(x: Any, method: Any, p: Product, on: str, signs: Tensor | None, sides: list[bool]) -> Any:
    """A Packed of x, and one of xᵀ, as far as the two `sides` ask for them. x is a matrix, or a Packed itself."""
    rows, cols = x.shape
    if type(x) is Packed:  # it is read with its padding, as dequantize() gives it
        source, gain, dtype = x.blocks, x.form.gain, torch.float32
        cols = padded(cols)
    elif not x.is_contiguous() and x.stride(0) == 1 and not sides[1]:  # a transpose is read as it lies
        return _quantize_on_kernel(x.T, method, p, on, signs, _TRANSPOSE)
    else:
        source, gain, dtype = x, 1.0, x.dtype
        if cols % 32:
            source = F.pad(source, (0, -cols % 32))
        if dtype not in (torch.float32, torch.bfloat16):
            source = source.float()
    number = _ON_KERNELS.index(_quantizer(method))
    seed = torch.randint(2**31 - 1, (1,), dtype=torch.int32, device=source.device) if number == _SEEDED else None
    tensors = iter(_quantize_op(source, rows, padded(cols), number, on, sides, gain, p.rotation, signs, seed))

    results = []
    for shape in itertools.compress([(rows, cols), (cols, rows)], sides):
        form = Form(shape, dtype, method, p.rotation, on, 1.0 if number in _MASKED else 4 / 3)
        blocks = next(tensors)
        bits = next(tensors) if number in _MASKED else None
        values = next(tensors) if _is_emulated(on) else None
        results.append(Packed(form, blocks, bits, values))
    return results


@_op(
    "(Tensor a, Tensor b, SymInt m, SymInt n, SymInt k, ScalarType dtype, float gain, int rotation, Tensor? bits, "
    "str on) -> Tensor",
    lambda a, b, m, n, k, dtype, *_: a.new_empty(m, n, dtype=dtype),
)
def _gemm_op(a: Tensor, b: Tensor, m: int, n: int, k: int, dtype: torch.dtype, *last_step: Any) -> Tensor:
    gain, rotation, bits, on = last_step
    return _load(on, a.device).gemm(a, b, m, n, k, dtype, gain, rotation, bits)


def _gemm_on_kernel(a: Packed, b: Packed, dtype: torch.dtype, of: Packed | None = None) -> Tensor:
    """a @ bᵀ. The kernel's last step applies their gains and, for a gradient, the mask and the H⁻¹ of `of`."""
    on, m, (n, k) = a.form.on, math.prod(a.form.shape[:-1]), b.form.shape
    A, B = (a.values, b.values) if _is_emulated(on) else (a.blocks, b.blocks)
    written = torch.bfloat16 if dtype is torch.bfloat16 else torch.float32
    rotation, bits, width = (0, None, n) if of is None else (of.form.rotation, of.bits, of.form.shape[1])
    c = _gemm_op(A, B, m, padded(n), padded(k), written, a.form.gain * b.form.gain, rotation, bits, on)
    if width != padded(n):
        c = c[:, :width].clone(memory_format=torch.contiguous_format)
    return c if dtype is written else c.to(dtype)


def _in_bf16(codes: Tensor, scales: Tensor) -> tuple[Tensor, Tensor] | None:
    """codes · scales, as BF16 values and one gain, unless that would round. To look makes the host wait for the GPU."""
    for odd_part in 1, 7, 3, 9, 5:  # of the largest scale: 1 for a power of two, 7 for E4M3's 448, 3 for 384, ...
        gain = torch.frexp(scales.max()).mantissa / odd_part
        values = (codes * (scales / gain)).flatten(-2)
        if torch.allclose(values.bfloat16().float(), values, rtol=2**-21, atol=0):  # float32's own rounding
            return values.bfloat16(), gain
    return None


@_op(
    "(Tensor a, Tensor a_scales, Tensor b, Tensor b_scales) -> Tensor",
    lambda a, _, b, __: a.new_empty(*a.shape[:-2], len(b), dtype=torch.float32),
    torch.Tag.cudagraph_unsafe,
)
def _gemm_in_bf16_if_exact(a: Tensor, a_scales: Tensor, b: Tensor, b_scales: Tensor) -> Tensor:
    """For codes that the GEMM kernel does not get. A GPU multiplies float32 many times slower than BF16."""
    can_look = not (a.is_cuda and torch.cuda.is_current_stream_capturing())
    if can_look and a.ndim == 3 and (A := _in_bf16(a, a_scales)) and (B := _in_bf16(b, b_scales)):
        return _bf16_sums(A[0], B[0]).mul_(A[1] * B[1])
    return _matmul((a * a_scales).flatten(-2).float(), (b * b_scales).flatten(-2).float())


def _bf16_sums(a: Tensor, b: Tensor) -> Tensor:
    with torch.autocast(a.device.type, enabled=False):
        return torch.mm(a, b.T, out_dtype=torch.float32)


@_op("(Tensor dy, int n) -> Tensor", lambda dy, n: dy.new_empty(n).float(), torch.Tag.nondeterministic_seeded)
def _coin_flips(dy: Tensor, n: int) -> Tensor:
    """Zeros and ones. As an op that takes dy, a compiler draws them once, in the backward pass, as eager code does."""
    return dy.new_empty(n, dtype=torch.float32).random_(2)


# ---- Compiling mxfp4.cu, which needs no GPU

HERE = Path(__file__).resolve().parent
FP4_GPUS = {"sm_100a": (12, 8), "sm_103a": (12, 9), "sm_120a": (12, 8), "sm_121a": (12, 9)}  # and the CUDA they need


def cache_folder(kind: str) -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    root = os.environ.get("QUARTET_CACHE") or Path(home, "nanoquartet")
    return Path(root, kind).expanduser().absolute()


def _hash(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:16]


def cached(name: str, key: object, make: Callable[[Path], None]) -> Path:
    """The file `name`, in a folder that make(folder) fills once for each key. Ranks may race to build it."""
    folder = cache_folder("kernels") / f"{Path(name).stem}-{_hash(key)}"
    try:
        if not (folder / name).exists():
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                make(Path(scratch))
                for file in sorted(Path(scratch).iterdir(), key=lambda file: file.name == name):  # `name` comes last
                    file.replace(folder / file.name)
    except OSError as error:
        raise BackendError(f"cannot write to {folder} ({error.strerror}): set QUARTET_CACHE elsewhere") from None
    return folder / name


def cubin(arch: str, source: str | None = None) -> Path:
    """Machine code for one GPU. Its PTX and the assembler's log lie beside it, as .ptx and .log."""
    if not source and not (HERE / "mxfp4.cu").is_file():
        raise BackendError(f"mxfp4.cu is missing: put it beside {__file__}")
    text = source or (HERE / "mxfp4.cu").read_text(encoding="utf-8")
    try:
        from cuda.bindings import nvrtc

        version = nvrtc.nvrtcVersion()[1:]
    except (ImportError, RuntimeError):  # a CUDA build of torch brings NVRTC, but cuda-python must match its version
        major = (torch.version.cuda or "").split(".")[0]
        packages = f'"cuda-python=={major}.*"' if major else "cuda-python nvidia-cuda-nvrtc"
        raise BackendError(f"cuda-python finds no NVRTC: pip install {packages}") from None
    if version < FP4_GPUS.get(arch, (0, 0)):
        raise BackendError("{} needs NVRTC {}.{} or later: upgrade torch's CUDA build".format(arch, *FP4_GPUS[arch]))
    flags = [f"--gpu-architecture={arch}", f"-DHAS_FP4={int(arch in FP4_GPUS)}", "--std=c++17"]
    flags += ["--generate-line-info", "--ptxas-options=-v"]
    if version >= (12, 9):
        flags.append("--no-cache")  # a hit in the driver's own cache would leave the log empty

    def make(folder: Path) -> None:
        def fetch(part: str) -> bytes:
            buffer = b" " * getattr(nvrtc, f"nvrtcGet{part}Size")(program)[1]
            getattr(nvrtc, f"nvrtcGet{part}")(program, buffer)
            return buffer

        program = nvrtc.nvrtcCreateProgram(text.encode(), b"mxfp4.cu", 0, [], [])[1]
        (failed,) = nvrtc.nvrtcCompileProgram(program, len(flags), [flag.encode() for flag in flags])
        log = fetch("ProgramLog").rstrip(b"\0")
        if failed:
            raise BackendError(f"mxfp4.cu does not compile for {arch}\n{log.decode()}")
        (folder / f"{arch}.cubin").write_bytes(fetch("CUBIN"))
        (folder / f"{arch}.ptx").write_bytes(fetch("PTX").rstrip(b"\0"))
        (folder / f"{arch}.log").write_bytes(log)
        nvrtc.nvrtcDestroyProgram(program)

    return cached(f"{arch}.cubin", [text, flags, version], make)


def gemm_launch(binary: Path) -> dict[str, int]:
    """What mxfp4.cu states of its GEMM: its `threads`, its bytes of `shared` memory, and the blocks in a `team`."""
    stated = re.findall(r"gemm_(\w+) = (\d+);", binary.with_suffix(".ptx").read_text())
    return {name: int(value) for name, value in stated}


# ---- Launching it, through the CUDA driver


def _cu(name: str, *args: Any) -> Any:
    """Call the driver, which returns a status and then its result."""
    status, *results = getattr(sys.modules["cuda.bindings.driver"], name)(*args)
    if status:
        raise BackendError(f"{name} failed with {status.name}")
    return results[0] if results else None


def _c_value(value: Tensor | float | None) -> ctypes.c_float | ctypes.c_int64:
    """A float, a 64-bit integer, or a pointer, which is null for a tensor that is absent."""
    if value is None or isinstance(value, int):
        return ctypes.c_int64(value or 0)
    return ctypes.c_float(value) if isinstance(value, float) else ctypes.c_int64(value.data_ptr())


@functools.lru_cache(maxsize=1024)
def schedule(m: int, n: int, k: int, sms: int, l2_bytes: int, team: int) -> tuple[int, int, int]:
    """The GEMM's jobs, its splits of K, and its band: the columns of tiles that are finished before the next begin.

    A team of thread blocks shares a tile. Each block has an SM, and adds 128 to the tile's side.
    """
    rows, cols, steps, teams = math.ceil(tiles(m) / team), math.ceil(tiles(n) / team), tiles(k), max(1, sms // team)

    def duration(splits: int) -> float:  # a job takes its steps along K, and about 16 more to write its part and add it
        return math.ceil(rows * cols * splits / teams) * (steps / splits + 16)

    # A weight gradient has few tiles and a long K, which would leave most SMs idle.
    most_splits = 1 if rows * cols >= 8 * teams else max(1, min(steps // 16, 32))
    splits = min(range(1, most_splits + 1), key=duration)

    # A is read once for each band, so bands should be wide. But B's part must stay in a quarter of L2 meanwhile.
    fitting = l2_bytes // 4 // (team * math.ceil(steps / splits) * BLOCK_BYTES)
    square = math.isqrt(teams)  # with a long K nothing stays. Jobs that run together then share most as a square
    bands = math.ceil(cols / max(fitting, square))
    return rows * cols * splits, splits, math.ceil(cols / bands)


class GPU:
    """mxfp4.cu, loaded on one GPU."""

    def __init__(self, arch: str, device: torch.device) -> None:
        binary = cubin(arch)
        driver = importlib.import_module("cuda.bindings.driver")
        self.arch, self.device, self.card = arch, device, torch.cuda.get_device_properties(device)
        self.shapes = {"quantize": (128, 0)}  # each kernel's threads, and its bytes of dynamic shared memory
        if _is_emulated(arch):
            self.shapes["finish"] = 128, 0
        else:
            stated = gemm_launch(binary)
            self.shapes["gemm"], self.team = (stated["threads"], stated["shared"]), stated["team"]

        _cu("cuInit", 0)
        index = torch.cuda.current_stream(device).device_index
        self.context = _cu("cuDevicePrimaryCtxRetain", _cu("cuDeviceGet", index))  # the one that torch uses
        _cu("cuCtxPushCurrent", self.context)
        try:
            module = _cu("cuModuleLoadData", binary.read_bytes())
            self.functions = {name: _cu("cuModuleGetFunction", module, name.encode()) for name in self.shapes}
            limit = driver.CUfunction_attribute.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
            for name, (_, shared) in self.shapes.items():
                _cu("cuFuncSetAttribute", self.functions[name], limit, shared)
        finally:
            _cu("cuCtxPopCurrent")

    def launch(self, name: str, blocks: int, *values: Tensor | float | None) -> None:
        threads, shared = self.shapes[name]
        grid, block, stream = (blocks, 1, 1), (threads, 1, 1), torch.cuda.current_stream(self.device).cuda_stream
        arguments = [_c_value(value) for value in values]
        pointers = (ctypes.c_void_p * len(arguments))(*map(ctypes.addressof, arguments))
        _cu("cuCtxPushCurrent", self.context)  # autograd's threads may have none yet, and the caller's another GPU's
        try:
            _cu("cuLaunchKernel", self.functions[name], *grid, *block, shared, stream, ctypes.addressof(pointers), 0)
        finally:
            _cu("cuCtxPopCurrent")

    def quantize(self, x: Tensor, format: int, rows: int, cols: int, *others: Any) -> None:
        """The others: method, gain, rotation, signs and seed, and the blocks, bits and values of x and of xᵀ."""
        self.launch("quantize", tiles(rows) * tiles(cols), x, format, rows, cols, *others)

    def gemm(
        self, a: Tensor, b: Tensor, m: int, n: int, k: int, dtype: torch.dtype, gain: float, rotation: int, bits: Any
    ) -> Tensor:
        """gain · a @ bᵀ as [m, n], then any mask, then H⁻¹ if there is a rotation."""
        last_step = m, n, gain, rotation, bits
        if _is_emulated(self.arch):  # a and b are the BF16 copies, which are exact
            out = a.new_empty(m, n, dtype=dtype)
            if gain == 1 and not rotation and bits is None and dtype == torch.bfloat16:  # no last step is needed
                return torch.mm(a[:m], b[:n].T, out=out)
            self.launch("finish", tiles(m) * tiles(n), _bf16_sums(a, b), out, FORMATS[dtype], *last_step)
            return out
        jobs, splits, band = schedule(m, n, k, self.card.multi_processor_count, self.card.L2_cache_size, self.team)
        out = a.new_empty(m, n, dtype=dtype) if splits == 1 else a.new_empty(splits, m, n, dtype=torch.float32)
        self.launch("gemm", jobs * self.team, a, b, k, splits, band, out, FORMATS[out.dtype], *last_step)
        return out if splits == 1 else out.sum(0).to(dtype)  # the last step is linear, so the parts just add up


# ---- Choosing: which kernels, if any


def _neighbour(name: str) -> Any:
    """An optional file of the project. A copy of this file under another name, as in an export, stands alone."""
    try:
        if __name__ == "quartet":
            return importlib.import_module(f"nanoquartet.{name}")
    except ModuleNotFoundError as error:
        if not str(error.name).startswith("nanoquartet"):
            raise
    raise BackendError(f"this needs nanoquartet/{name}.py: copy that folder beside quartet.py, or install the project")


@functools.cache
def _load(on: str, device: torch.device) -> Any:
    return GPU(on, device) if _is_gpu(on) else _neighbour("cpu").Kernels(on)


def gpu_targets(major: int, minor: int) -> list[str]:
    """Best first: native FP4, if the GPU has it, and then BF16 copies."""
    if major < 8:
        raise BackendError(f"the kernels need a GPU with BF16 (sm_80 or later), not sm_{major}{minor}")
    arch = f"sm_{major}{minor}"
    return [f"{arch}a", arch] if f"{arch}a" in FP4_GPUS else [arch]


def _targets(kind: str, device: torch.device) -> list[str]:
    if kind != device.type:
        raise BackendError(f"the {kind} backend cannot take tensors on {device}: move them, or use the backend auto")
    if kind == "cuda" and not torch.version.hip:
        return gpu_targets(*torch.cuda.get_device_capability(device))
    if kind == "cpu":
        return [_neighbour("cpu").best_target()]
    raise BackendError(f"there are no kernels for this {kind} device")


def _compare(on: str, device: torch.device) -> str:
    """What these kernels get wrong, or "". A few codes may round the other way, and `sr` draws other noise."""
    ragged = 200, 170, 72  # tokens, inputs, outputs
    cases = [("paper", ragged, 0.03), ("fwd=quest-rms,rotation=0", ragged, 0.03), ("bwd=sr", ragged, 0.45)]
    if _is_gpu(on):  # several tiles for each SM, tiles of every shape, and a split K
        sms = torch.cuda.get_device_properties(device).multi_processor_count
        cases.append(("paper", (TILE * (4 * sms + 1), 288, 288), 0.03))
    torch.manual_seed(0)
    for (recipe, (tokens, inputs, outputs), allowed), dtype in zip(cases, [torch.float32, torch.bfloat16] * 2):
        shapes = (tokens, inputs), (outputs, inputs), (tokens, outputs)
        x, w, dy = (torch.randn(shape).to(device, dtype) for shape in shapes)
        signs = torch.randn(32).sign().to(device)
        results = []
        for kernels in on, "reference":
            y = _Quartet.apply(x.requires_grad_(), w.requires_grad_(), Recipe.of(recipe), signs, dtype, kernels)
            results.append([y.detach(), *torch.autograd.grad(y, (x, w), dy)])
        for name, got, want in zip(("y", "dx", "dw"), *results):
            for strip, wanted in zip(got.float().split(TILE), want.float().split(TILE)):
                if not (strip - wanted).norm() < allowed * wanted.norm():
                    return f"a wrong {name} under the recipe {recipe}"
    return ""


def _print_fault(on: str, device: str) -> None:
    """This runs in a child process, since a kernel that traps spoils the CUDA context of its own for good."""
    torch.ones(1, device=device)  # a GPU that is busy or absent fails here, and that is no answer to keep
    try:
        fault = _compare(on, torch.device(device))
    except RuntimeError as error:
        if "out of memory" in str(error).lower().replace("_", " "):  # which says nothing of the kernels
            raise
        fault = str(error).splitlines()[0]
    print(f"\nfault: {fault}")


def _fault_in_a_child(on: str, device: torch.device) -> str:
    program = f"import importlib, sys; sys.path = {list(map(str, sys.path))}\n"
    program += f"importlib.import_module({__name__!r})._print_fault('{on}', '{device}')"
    child = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, errors="replace")
    _, answered, fault = child.stdout.rpartition("\nfault: ")
    if not answered:
        errors = re.findall(r"(?m)^[\w.]*Error: .*", child.stderr) or [f"status {child.returncode}"]
        remedy = "If this GPU takes only one process, QUARTET_TRUST_KERNELS=1 skips the check" * _is_gpu(on)
        raise BackendError(f"the {on} kernels could not be checked ({errors[-1]}). {remedy}")
    return fault.strip()


def _check(on: str, device: torch.device) -> None:
    """Hold a binary against the reference before its first use, and keep the answer beside it."""
    binary = cubin(on) if _is_gpu(on) else _neighbour("cpu").binary(on)
    if os.environ.get("QUARTET_TRUST_KERNELS") == "1":
        return
    answer = binary.with_name(f"fault-{_hash([_TEXT, torch.__version__])}.txt")
    if answer.exists():
        fault = answer.read_text(encoding="utf-8")
    else:
        fault = _fault_in_a_child(on, device)
        with contextlib.suppress(OSError):  # with a cache that is read-only, each process checks
            with tempfile.NamedTemporaryFile("w", encoding="utf-8", dir=answer.parent, delete=False) as file:
                file.write(fault)
            os.replace(file.name, answer)
    if fault:
        remedy = f"To check again, delete {answer}. QUARTET_TRUST_KERNELS=1 runs kernels that you edited"
        raise BackendError(f"the {on} kernels failed their check, with {fault}. Please report this. {remedy}")


@functools.cache
def _working_kernels(kind: str, device: torch.device) -> tuple[str, str]:
    """The best that pass their check, or "reference". Then why there are no better ones, if there should be."""
    try:
        targets = _targets(kind, device)
    except BackendError as error:
        return "reference", str(error)
    why = ""
    for on in targets:
        try:
            _check(on, device)
            _load(on, device)
            return on, why
        except BackendError as error:
            why = why or str(error)
    return "reference", why


def syntax(node: Any) -> Any:
    """Code as nested lists, with no comments, docstrings or layout, and the same under every Python."""
    if isinstance(node, list):
        code = [each for each in node if not (isinstance(each, ast.Expr) and isinstance(each.value, ast.Constant))]
        return [syntax(each) for each in code]
    if isinstance(node, ast.AST):
        fields = [[name, syntax(each)] for name, each in ast.iter_fields(node) if each not in (None, [])]
        return [type(node).__name__, *fields]
    return node


def method_hash(text: str) -> str:
    return _hash(syntax(ast.parse(text.partition("\nRECORDED = ")[0])))


_TEXT = Path(__file__).read_text(encoding="utf-8")
_IS_AS_RECORDED = method_hash(_TEXT) == RECORDED
_NAMES = re.findall(r"(?m)^(?:def |class )?(\w+)", _TEXT.partition("\nRECORDED = ")[0])  # which the method defines
_METHOD = {name: globals()[name] for name in _NAMES if name in globals()}
_NOW = operator.itemgetter(*_METHOD)


def _kernels_and_why(backend: str, device: torch.device) -> tuple[str, str]:
    backend = _one_of(backend, BACKENDS, "backend")
    if backend == "reference":
        return "reference", ""
    if not _IS_AS_RECORDED:
        on, why = "reference", "the method in quartet.py has been edited, and the kernels compute the recorded one"
    elif not all(map(operator.is_, _NOW(globals()), _METHOD.values())):
        names = ", ".join(name for name, value in _METHOD.items() if globals()[name] is not value)
        on, why = "reference", f"quartet.{names} has been replaced, and the kernels compute the recorded method"
    else:
        on, why = _working_kernels(device.type if backend == "auto" else backend, device)
    if on == "reference" and backend != "auto":  # a backend that is asked for by name runs or raises
        raise BackendError(why)
    return on, why.partition("\n")[0]


@functools.cache
def _say_once(line: str) -> None:
    print(f"quartet: {line}", file=sys.stderr)


@torch.compiler.assume_constant_result
def _choose(backend: str, device: torch.device) -> str:
    """The kernels that will run, or "reference"."""
    on, why = _kernels_and_why(backend, device)
    if why:
        _say_once(f"using {'plain torch' if on == 'reference' else 'BF16 products'}, which is slower: {why}")
    return on


def describe(
    fwd: str | None = None,
    bwd: str | None = None,
    backend: str = "auto",
    device: torch.device | str = "cpu",
    recipe: str | Recipe | None = None,
) -> str:
    """One line that says what will run, and why. It builds the kernels, if this is their first use."""
    r = Recipe.of(recipe, fwd, bwd)
    if _rounds_nothing(r):
        return "no quantization: torch's own matmul"
    on, why = _kernels_and_why(backend, torch.empty(0, device=device).device)
    because = f", since {why}" if why else ""
    if on == "reference":
        return f"reference backend: quantization emulated in plain torch{because}"

    own: list[str] = []  # the products that the kernels surely multiply
    others: list[str] = []
    quantizers: list[str] = []  # those that have no kernel
    for name, (_, second) in _OPERANDS.items():
        p = getattr(r, name)
        operands = (p.a, False), (p.b, r.tiles and second == "w")
        lacking = [method for method, in_tiles in operands if in_tiles or not _has_kernel(_quantizer(method), p, on)]
        quantizers += [str(method) for method in lacking if _quantizer(method)]
        (others if lacking else own).append(name)
    how = "as integers" if not _is_gpu(on) else "as BF16 copies" if _is_emulated(on) else "in native FP4"
    parts = [f"MXFP4 codes multiplied {how} in {', '.join(own)}{because}"] if own else []
    if quantizers:
        parts.append(f"{', '.join(dict.fromkeys(quantizers))} in plain torch")
    if others:
        unless = "in BF16 where that is exact" if _is_gpu(on) else "unless the codes are MXFP4"
        parts.append(f"torch multiplies {', '.join(others)}, {unless}")
    return f"{'cuda' if _is_gpu(on) else 'cpu'} backend ({on}): {'; '.join(parts)}"


# ---- The neighbours, which are all optional


def convert(
    model: nn.Module,
    skip: Iterable[str] = (),
    fwd: str | None = None,
    bwd: str | None = None,
    backend: str = "auto",
    recipe: str | Recipe | None = None,
    head: bool = False,
) -> nn.Module:
    """Turn each nn.Linear into a QuartetLinear, in place, but for those named in `skip`, and the head unless `head`.

    With no recipe, a model gets the one that it records. Failing that, a pre-trained one gets quest-rms.
    """
    return _neighbour("convert").convert(model, skip, fwd, bwd, _one_of(backend, BACKENDS, "backend"), recipe, head)


if __name__ == "quartet":
    __path__ = [str(HERE)]  # so that model.py is quartet.model, and likewise for the other files of this folder
    if (HERE / "recipes.py").is_file() and b"Quartet's catalogue" in (HERE / "recipes.py").read_bytes()[:80]:
        sys.modules.pop("quartet.recipes", None)  # if this file is being reloaded, its tables are new
        importlib.import_module("quartet.recipes")
