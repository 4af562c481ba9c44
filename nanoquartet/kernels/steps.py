"""The twin of each step of quartet.py. It takes the step's arguments, and gives None for those that no kernel takes.

`twin` is that file's Twins, `p` a quartet.Product, and `q`, `a`, `b` and `of` are quantized matrices.
"""

import sys
from typing import Any

import torch

from nanoquartet.kernels import around, full_precision, grouping, ops
from nanoquartet.kernels.packed import Packed


def original() -> Any:
    """The Twins of the module that is called quartet, which trains and loads runs."""
    return sys.modules["quartet"].twin


def _is_native(p: Any, target: str) -> bool:
    """Whether the quantizing and the multiplying kernel take this product. Only the CPU's can skip the rotation."""
    return p.group == 32 and (p.rotation == 32 or (p.rotation == 0 and target[:3] != "sm_"))


def _can_read(signs: Any, count: int) -> bool:
    if signs is None:
        return True
    return signs.dtype is torch.float32 and signs.ndim == 1 and signs.shape[0] >= count and signs.is_contiguous()


def has_kernel(twin: Any, method: str, p: Any, signs: Any = None, tiles: bool = False) -> bool:
    fits = p.kernels != "reference" and _is_native(p, p.kernels) and not tiles
    return fits and method in twin.unedited and _can_read(signs, 32)


def _are_packed(a: Any, b: Any) -> bool:
    return type(a) is Packed and type(b) is Packed and a.target == b.target and a.shape[-1] == b.shape[-1]


def _unpacks(q: Any) -> bool:
    return type(q) is Packed and around.takes(q.data, q.target)


def rotate(twin: Any, x: Any, signs: Any = None, p: Any = None) -> Any:
    if p is None or not around.takes(x, p.kernels) or x.ndim != 2:
        return None
    if p.rotation not in around.ROTATIONS or not _can_read(signs, p.rotation):
        return None
    width = x.shape[1] + -x.shape[1] % max(p.group, p.rotation)
    return grouping.split(around.rotate(x, p.kernels, p.rotation, width, signs), p.group)


def _quantize(twin: Any, x: Any, method: str, p: Any, signs: Any = None, tiles: bool = False) -> Any:
    return ops.quantize(x, method, p.kernels, signs, p) if has_kernel(twin, method, p, signs, tiles) else None


def _store(twin: Any, x: Any, method: str, p: Any, codes: Any, s: Any, mask: Any) -> Any:
    if p.group != 32 or not around.takes(codes, p.kernels):
        return None
    if codes.shape != (x.shape[0], -(-x.shape[-1] // 32), 32) or x.ndim != 2:
        return None
    packed = around.pack(codes, s, mask, p.kernels)
    return packed and Packed(method, tuple(x.shape), p.kernels, packed[0], packed[1], None, packed[2], p, x.dtype)


def _quantize_both(twin: Any, dy: Any, dx: Any, dw: Any, signs: Any) -> Any:
    alike = dx.a == dw.a and dx.rotation == dw.rotation and dx.group == dw.group
    return ops.quantize_both(dy, dx.a, dx.kernels, signs, dx) if alike and has_kernel(twin, dx.a, dx, signs) else None


def _requantize(twin: Any, q: Any, method: str, p: Any, signs: Any, tiles: bool = False) -> Any:
    if type(q) is Packed and has_kernel(twin, method, p, signs, tiles):
        return ops.requantize(q, method, signs, p)
    if _unpacks(q) and p.kernels != "reference":
        return twin.source["_quantize"](around.dequantize(q, torch.float32).T, method, p, signs, tiles)
    return None


def _gemm(twin: Any, a: Any, b: Any, dtype: Any) -> Any:
    if _are_packed(a, b):
        return ops.gemm(a, b, dtype)
    if not (_unpacks(a) or _unpacks(b)):
        return None
    inner = twin.source["_precision"](a, b, dtype)
    a, b = (around.dequantize(q, inner) if _unpacks(q) else q.dequantize(inner) for q in (a, b))
    return full_precision.matmul(a, b.T).to(dtype)


def _gradient(twin: Any, a: Any, b: Any, of: Any) -> Any:
    p, packed_mask = of.product, of.mask if type(of) is Packed else None
    fusable = _is_native(p, of.target) if type(of) is Packed else of.mask is None and p.rotation == 0
    if fusable and _are_packed(a, b):
        return ops.gemm(a, b, of.dtype, unrotate=of)
    if not around.takes(a.data, p.kernels) or p.rotation not in around.ROTATIONS:
        return None
    c = twin.source["_gemm"](a, b, twin.source["_precision"](a, b, a.dtype))
    if c.shape != (of.shape[0], of.shape[1] + -of.shape[1] % max(p.group, p.rotation)):
        return None  # the plain step will say what does not fit
    if of.mask is not packed_mask:
        c = c * of.unclipped()
    if p.rotation or packed_mask is not None:
        return around.rotate(c, p.kernels, p.rotation, of.shape[1], mask=packed_mask, dtype=of.dtype)
    return c[:, : of.shape[1]].to(of.dtype)


_ALL = rotate, _quantize, _store, _quantize_both, _requantize, _gemm, _gradient
STEPS: dict[str, Any] = {step.__name__: step for step in _ALL}
