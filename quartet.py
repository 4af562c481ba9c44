"""Quartet (arXiv 2505.14669): a linear layer whose three matrix products all run in 4 bits.

    forward    y  = x  @ wᵀ     sums over the inputs
    backward   dx = dy @ w      sums over the outputs
               dw = dyᵀ @ x     sums over the tokens

MXFP4 cuts the axis that a product sums over into groups of 32. A group holds one power-of-two scale and 32 codes
from ±{0, ½, 1, 1½, 2, 3, 4, 6}. One outlier would use up that range, so each group is first rotated by a Hadamard
matrix H, which spreads the outlier evenly. Both operands get the same rotation, and it cancels in the product.
The three products sum over three different axes, so each needs its own pair of quantized operands.

This file is the whole method in plain torch: the `reference` backend. The others run a kernel for each step that is
marked @twin. Edit that step, or anything that it uses, and your code runs in place of the kernel.
"""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from nanoquartet import kernels, toplevel
from nanoquartet.errors import BackendError
from nanoquartet.kernels import BACKENDS, Packed, full_precision, mind_padding, twin
from nanoquartet.layers import converting

__all__ = ["QuartetLinear", "linear", "convert", "quantize", "unrotate", "matmul", "describe"]
__all__ += ["QUANTIZERS", "BackendError"]

# ---- Number formats

_H2 = torch.tensor([[1, 1], [1, -1]], dtype=torch.float32, device="cpu")
H = functools.reduce(torch.kron, [_H2] * 5) * 32**-0.5  # [32, 32] and orthogonal


def e8m0(v: Tensor) -> Tensor:
    """Round v >= 0 down to a scale: a power of two from 2^-127 up, or NaN if v is not finite."""
    power = (v.view(torch.int32) & 0x7F800000).view(torch.float32)  # drop the mantissa
    s = torch.where(v.isfinite(), power.clamp(min=2.0**-127), torch.nan)
    return s.masked_fill(s == 0, 2.0**-126)  # only on a device that flushes subnormals


def e2m1(v: Tensor, rounding: Callable[[Tensor], Tensor] = torch.round) -> Tensor:
    """Round to a 4-bit code. They lie ½ apart up to 2, then 1 apart up to 4, then 2. torch.round ties to even."""
    v = v.clamp(-6, 6)
    step = e8m0(v.abs().clamp(min=1)) / 2
    return rounding(v / step) * step


def _absmax(h: Tensor) -> Tensor:
    return h.abs().amax(-1, keepdim=True)


# ---- Quantizers: rotated groups h [..., 32] -> codes [..., 32], scales s [..., 1] and a mask or None. h ≈ codes · s

_Groups = tuple[Tensor, Tensor, Tensor | None]
_CLIP = 2.92247856 / 6  # E2M1 fits a Gaussian best when its largest code, 6, stands at 2.92 σ


def _quest(h: Tensor) -> _Groups:
    """The authors' rule. Rounding the scale down clips about 5% of the values; the mask stops their gradients."""
    unit = e8m0(_absmax(h))  # keeps the squares from overflowing or vanishing
    sigma = unit * (h / unit).var(-1, correction=0, keepdim=True).sqrt()
    s = e8m0(sigma * _CLIP + 1e-8)
    return e2m1(h / s), s, (h / s).abs() < 6


def _quest_rms(h: Tensor) -> _Groups:
    unit = e8m0(_absmax(h))
    rms = unit * (h / unit).square().mean(-1, keepdim=True).sqrt()
    s = e8m0(rms * (_CLIP * 2**0.5))  # times √2, rounding down finds the nearest power of two
    return e2m1(h / s), s, (h / s).abs() < 6


def _rtn(h: Tensor, rounding: Callable[[Tensor], Tensor] = torch.round) -> _Groups:
    """max|h/s| lies in [4, 8), so ¾ of it never clips. The 4/3 that undoes this on two operands is the paper's 16/9."""
    s = e8m0(_absmax(h) / 4)
    return e2m1(h / s * (3 / 4), rounding), s * (4 / 3), None


def _sr(h: Tensor) -> _Groups:
    return _rtn(h, lambda v: v.floor() + (torch.rand_like(v) < v - v.floor()))


def _fp8(h: Tensor) -> _Groups:
    """MXFP8, with the smallest scale that does not clip. E4M3 has 3 mantissa bits, and ends at 448 = 2^9 · 7/8."""
    s = e8m0(_absmax(h) / 224)
    step = e8m0((h / s).abs().clamp(min=2**-6)) / 8
    return torch.round(h / s / step) * step, s, None


QUANTIZERS: dict[str, Callable[[Tensor], _Groups] | None] = {
    "quest": _quest,
    "quest-rms": _quest_rms,
    "rtn": _rtn,
    "sr": _sr,
    "fp8": _fp8,
    "bf16": None,  # the baseline: no rotation and no quantization, in the layer's own dtype
}

# ---- The steps of the algorithm. `target` only tells a step's twin which kernels to run, such as "avx2"


@dataclass(frozen=True)
class _Plain:
    """A matrix, rotated and quantized along its last axis, padded to whole groups. Packed is its 4-bit twin."""

    method: str
    shape: tuple[int, ...]  # before padding
    data: Tensor  # codes · scales
    mask: Tensor | None

    def dequantize(self) -> Tensor:
        return self.data.float()

    def unclipped(self) -> Tensor:
        return torch.ones_like(self.data, dtype=torch.bool) if self.mask is None else self.mask


_Quantized = _Plain | Packed


def rotate(x: Tensor, signs: Tensor | None = None) -> Tensor:
    """[..., K] -> [..., K/32, 32]: H(x), or with signs the paper's Ĥ(x, ξ). Signs after H would randomize nothing."""
    x = F.pad(x.float(), (0, -x.shape[-1] % 32))
    groups = x.unflatten(-1, (x.shape[-1] // 32, 32)).contiguous()
    return full_precision.matmul(groups if signs is None else groups * signs, H.to(x.device, non_blocking=True))


def unrotate(h: Tensor, size: int) -> Tensor:
    """H⁻¹(h), without the padding beyond `size`."""
    groups = h.unflatten(-1, (h.shape[-1] // 32, 32))
    return full_precision.matmul(groups, H.T.to(h.device, non_blocking=True)).flatten(-2)[..., :size]


@twin
def _quantize(x: Tensor, method: str, target: str, signs: Tensor | None = None) -> _Quantized:
    quantizer = QUANTIZERS[method]
    if quantizer is None:
        return _Plain(method, x.shape, x, None)
    quantizer = mind_padding(quantizer, x.shape[-1])  # this matters only to a last group of 1 to 3 values
    codes, s, mask = quantizer(rotate(x, signs))
    return _Plain(method, x.shape, (codes * s).flatten(-2), None if mask is None else mask.flatten(-2))


@twin
def _quantize_both(x: Tensor, method: str, target: str, signs: Tensor) -> tuple[_Quantized, _Quantized]:
    """x and xᵀ. This is a step of its own so that a kernel can read x just once."""
    return _quantize(x, method, target, signs), _quantize(x.T, method, target, signs)


@twin
def _requantize(q: _Quantized, method: str, target: str, signs: Tensor) -> _Quantized:
    """qᵀ, quantized anew, since its groups must now run along the other axis."""
    return _quantize(q.dequantize().T, method, target, signs)


@twin
def _gemm(a: _Quantized, b: _Quantized, dtype: torch.dtype) -> Tensor:
    """a @ bᵀ."""
    inner = dtype if QUANTIZERS[a.method] is None else torch.float32
    return full_precision.matmul(a.dequantize().to(inner), b.dequantize().to(inner).T).to(dtype)


@twin
def _gradient(a: _Quantized, b: _Quantized, of: _Quantized, dtype: torch.dtype) -> Tensor:
    """H⁻¹((a @ bᵀ) ⊙ M): back through the clipping and the rotation that made `of`, whose mask is M."""
    if QUANTIZERS[of.method] is None:
        return _gemm(a, b, dtype)
    return unrotate(_gemm(a, b, torch.float32) * of.unclipped(), of.shape[1]).to(dtype)


class _Quartet(torch.autograd.Function):
    """Algorithm 1, in its symbols. The comments quote it for the default methods, fwd="quest" and bwd="rtn"."""

    @staticmethod
    def forward(ctx: Any, X: Tensor, W: Tensor, fwd: str, bwd: str, target: str, xi: Any, dtype: torch.dtype) -> Any:
        X_q = _quantize(X, fwd, target)  # (X_q, M_x) ← QuEST(H(X))   [tokens, inputs]
        W_q = _quantize(W, fwd, target)  # (W_q, M_w) ← QuEST(H(W))   [outputs, inputs]
        y = _gemm(X_q, W_q, dtype)  # y ← GEMM(X_q, W_q)
        ctx.bwd, ctx.target, ctx.xi = bwd, target, xi
        ctx.X_dtype, ctx.W_dtype = X.dtype, W.dtype
        return y, kernels.save(ctx, X_q, W_q)  # the second result is empty, and serves to refuse second derivatives

    @staticmethod
    @kernels.once_differentiable
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        X_q, W_q = kernels.saved(ctx)
        bwd, target = ctx.bwd, ctx.target
        xi = kernels.draw_signs(dy) if ctx.xi is None else ctx.xi  # ξ: 32 random signs, the same for all four operands
        dx = dW = None

        G_q, Gt_q = _quantize_both(dy, bwd, target, xi)  # G_q ← RTN(¾ Ĥ(dy, ξ)) and G_qᵀ ← RTN(¾ Ĥ(dyᵀ, ξ))
        if ctx.needs_input_grad[0]:
            Wt_q = _requantize(W_q, bwd, target, xi)  # W_qᵀ ← RTN(¾ Ĥ(W_qᵀ, ξ))
            dx = _gradient(G_q, Wt_q, X_q, ctx.X_dtype)  # dx ← 16/9 H⁻¹(GEMM(G_q, W_qᵀ) ⊙ M_x)
        if ctx.needs_input_grad[1]:
            Xt_q = _requantize(X_q, bwd, target, xi)  # X_qᵀ ← RTN(¾ Ĥ(X_qᵀ, ξ))
            dW = _gradient(Gt_q, Xt_q, W_q, ctx.W_dtype)  # dW ← 16/9 H⁻¹(GEMM(G_qᵀ, X_qᵀ) ⊙ M_w)
        return dx, dW, None, None, None, None, None


# ---- What users call


def _check_names(backend: str, *methods: str) -> None:
    if backend not in BACKENDS:
        raise ValueError(f"unknown choice {backend!r}: use one of {', '.join(BACKENDS)}")
    for method in methods:
        if not isinstance(method, str) or method not in QUANTIZERS:
            raise ValueError(f"unknown choice {method!r}: use one of {', '.join(QUANTIZERS)}")


def _check_signs(signs: Tensor | None, x: Tensor) -> Tensor | None:
    if signs is None:
        return None
    readable = signs.is_cpu and not torch.compiler.is_compiling()  # on a GPU, looking at the values would stall it
    if signs.shape != (32,) or (readable and (signs.abs() != 1).any()):
        raise ValueError("signs must be a vector of 32 values, each 1 or -1")
    return signs.to(x.device, torch.float32).contiguous()


@torch.compiler.assume_constant_result
def _choose(backend: str, device: torch.device, *methods: str) -> str:
    _check_names(backend, *methods)
    return kernels.choose(backend, device, methods)


def describe(fwd: str = "quest", bwd: str = "rtn", backend: str = "auto", device: torch.device | str = "cpu") -> str:
    """One line that says what will run. It builds the kernels, if this is their first use."""
    target = _choose(backend, torch.device(device), fwd, bwd)
    if QUANTIZERS[fwd] is QUANTIZERS[bwd] is None:
        return "no quantization: torch's own matmul"
    return kernels.describe(target, fwd, bwd)


def quantize(x: Tensor, method: str = "quest", signs: Tensor | None = None, backend: str = "auto") -> _Quantized:
    """Rotate and quantize x's last axis. q.dequantize() estimates the rotated x, and q.unclipped() is the mask."""
    if x.ndim == 0:
        raise ValueError("quantize takes x [..., K], not a single number")
    target = _choose(backend, x.device, method)
    if x.numel() == 0 and QUANTIZERS[method]:  # nothing to scale or to launch
        return _Plain(method, x.shape, rotate(x).flatten(-2), None)
    return _quantize(x.detach(), method, target, _check_signs(signs, x))


def matmul(a: _Quantized, b: _Quantized) -> Tensor:
    """a.dequantize() @ b.dequantize().T in float32, on the 4-bit codes. Give a and b the same signs."""
    if len(b.shape) != 2 or a.shape[-1] != b.shape[-1] or a.data.device != b.data.device:
        raise ValueError(f"matmul takes [..., K] and [N, K] on one device, not {list(a.shape)} and {list(b.shape)}")
    if (QUANTIZERS[a.method] is None) != (QUANTIZERS[b.method] is None):
        raise ValueError("bf16 is not rotated and the other methods are: use it for both operands or for neither")
    kernels.refresh()  # a step may have been edited since a and b were made
    return _gemm(a, b, torch.float32).reshape(*a.shape[:-1], b.shape[0])


def linear(
    x: Tensor, w: Tensor, fwd: str = "quest", bwd: str = "rtn", backend: str = "auto", signs: Tensor | None = None
) -> Tensor:
    """x [..., K] @ w [N, K]ᵀ. `signs` fixes the backward rotation, which is otherwise drawn afresh."""
    if x.ndim < 1 or w.ndim != 2 or x.shape[-1] != w.shape[1]:
        raise ValueError(f"linear takes x [..., K] and w [N, K], not {list(x.shape)} and {list(w.shape)}")
    if x.device != w.device or not (x.is_floating_point() and w.is_floating_point()):
        raise ValueError(f"linear takes floats on one device, not {x.dtype} on {x.device} and {w.dtype} on {w.device}")
    if x.is_meta:  # only the shape is wanted
        return F.linear(x, w.to(x.dtype))
    target = _choose(backend, x.device, fwd, bwd)
    device_type = x.device.type
    dtype = torch.get_autocast_dtype(device_type) if torch.is_autocast_enabled(device_type) else x.dtype
    if QUANTIZERS[fwd] is QUANTIZERS[bwd] is None or x.numel() == 0 or w.numel() == 0:  # nothing to quantize
        return F.linear(x.to(dtype), w.to(dtype))
    kernels.refuse_torch_func()
    X = x if x.ndim == 2 else x.reshape(-1, w.shape[1])  # [tokens, inputs]
    y, _ = _Quartet.apply(X, w, fwd, bwd, target, _check_signs(signs, x), dtype)
    return y if x.ndim == 2 else y.view(*x.shape[:-1], w.shape[0])


class QuartetLinear(nn.Linear):
    """An nn.Linear that multiplies in MXFP4. Its parameters stay in full precision, and the bias is added after."""

    def __init__(self, *args: Any, fwd: str = "quest", bwd: str = "rtn", backend: str = "auto", **kwargs: Any) -> None:
        _check_names(backend, fwd, bwd)
        super().__init__(*args, **kwargs)
        self.fwd, self.bwd, self.backend = fwd, bwd, backend

    def forward(self, input: Tensor) -> Tensor:
        y = linear(input, self.weight, self.fwd, self.bwd, self.backend)
        return y if self.bias is None else y + self.bias.to(y.dtype)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, fwd={self.fwd}, bwd={self.bwd}, backend={self.backend}"


def convert(
    model: nn.Module, skip: Iterable[str] = converting.HEAD, fwd: str = "quest", bwd: str = "rtn", backend: str = "auto"
) -> nn.Module:
    """Turn each nn.Linear into a QuartetLinear, in place, but for the head, or else those named in `skip`.

    GPT-2's Conv1D changes too, and LoRA adapters and MoE routers do not. A warning names any other matrix that is left.
    """
    _check_names(backend, fwd, bwd)
    converting.convert(model, skip, QuartetLinear, linear, fwd=fwd, bwd=bwd, backend=backend)
    return model


kernels.watch(globals())  # for edits, in the file or at run time
__path__ = toplevel.as_submodules(__file__)  # so that model.py is also quartet.model, as it is once installed
