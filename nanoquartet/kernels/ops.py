"""The steps of Algorithm 1 on packed matrices: allocate the results, and launch a kernel of the operands' target.

A small layer spends more time here than in its kernels, so this code makes no torch call that it can avoid.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from nanoquartet.kernels import cpu, cuda, held, nvrtc
from nanoquartet.kernels.grouping import is_nearly_empty
from nanoquartet.kernels.packed import BLOCK_BYTES, CODE_BYTES, FORMATS, GAINS, MASKED, METHODS, TILE, Packed, padded

_Tensors = tuple[Any, ...]  # of one packed matrix
_NOTHING = None, None, None
_ORDINARY = Tensor, nn.Parameter


def _kernels(target: str, x: Tensor) -> cpu.Kernels | cuda.Kernels:
    return cuda.load(x.device) if target[:3] == "sm_" else cpu.load(target)


def is_watched(x: Tensor) -> Any:
    """If it is not, we skip the ops and with them torch's dispatcher, which takes longer than a small kernel."""
    return torch.compiler.is_dynamo_compiling() or torch._C._len_torch_dispatch_stack() or type(x) not in _ORDINARY


def _op(schema: str, fake: Callable[..., Any], *tags: torch.Tag) -> Callable[[Any], Any]:
    """Make a function one opaque op to torch.compile and other tracers, which learn its outputs from `fake`."""

    def register(function: Any) -> Any:
        name = function.__name__.lstrip("_")
        torch.library.define(f"nanoquartet::{name}", schema, tags=tags)
        torch.library.impl(f"nanoquartet::{name}", "default", function)
        torch.library.register_fake(f"nanoquartet::{name}", fake)
        op = getattr(torch.ops.nanoquartet, name).default
        return lambda *args: op(*args) if is_watched(args[0]) else function(*args)

    return register


def _allocate(x: Tensor, rows: int, cols: int, method: str, target: str) -> _Tensors:
    """A packed matrix's blocks, mask and BF16 values. Only some methods have the second, and some GPUs the third."""
    down, across = -(-rows // TILE), -(-cols // TILE)
    blocks = x.new_empty(down, across, BLOCK_BYTES, dtype=torch.uint8)
    mask = x.new_empty(across * 4, down * TILE, dtype=torch.int32) if method in MASKED else None
    values = x.new_empty(down * TILE, across * TILE, dtype=torch.bfloat16) if nvrtc.emulated(target) else None
    return blocks, mask, values


def _launch_quantize(
    x: Tensor,
    rows: int,
    cols: int,
    gain: float,
    method: str,
    target: str,
    signs: Tensor | None,
    seed: Tensor | None,
    sides: list[bool],
    rotate: bool = True,
) -> tuple[_Tensors, _Tensors]:
    """Those of x and of xᵀ, as far as `sides` asks for them."""
    if not x.is_contiguous() or x.data_ptr() % 16:  # the kernels load 16 bytes at a time
        x = x.clone(memory_format=torch.contiguous_format)
    plain = _allocate(x, rows, cols, method, target) if sides[0] else _NOTHING
    transposed = _allocate(x, cols, rows, method, target) if sides[1] else _NOTHING
    settings = FORMATS[x.dtype], rows, cols, gain, METHODS[method], signs, seed
    _kernels(target, x).quantize(x, settings, plain, transposed, rotate)
    return plain, transposed


def _fake_quantize(x: Tensor, rows: int, cols: int, gain: float, method: str, target: str, *more: Any) -> list[Tensor]:
    _signs, _seed, sides, *_ = more
    shapes = itertools.compress([(rows, cols), (cols, rows)], sides)
    return [tensor for shape in shapes for tensor in _allocate(x, *shape, method, target) if tensor is not None]


@_op(
    "(Tensor x, SymInt rows, SymInt cols, float gain, str method, str target, Tensor? signs, Tensor? seed, "
    "bool[] sides, bool rotate=True) -> Tensor[]",
    _fake_quantize,
)
def _quantize(*arguments: Any) -> list[Tensor]:
    plain, transposed = _launch_quantize(*arguments)
    return [tensor for tensor in plain + transposed if tensor is not None]


def _fake_gemm(a: Tensor, b: Tensor, m: int, n: int, k: int, dtype: torch.dtype, *_: Any) -> Tensor:
    return a.new_empty((m, n), dtype=dtype)


@_op(
    "(Tensor a, Tensor b, SymInt m, SymInt n, SymInt k, ScalarType dtype, float gain, bool unrotate, Tensor? mask, "
    "str target) -> Tensor",
    _fake_gemm,
)
def _gemm(a: Tensor, *arguments: Any) -> Tensor:
    *others, target = arguments
    return _kernels(target, a).gemm(a, *others)


# ---- What quartet.py calls


def refuse_torch_func() -> None:
    """The kernels need real memory, which the tensors of torch.func do not have."""
    if not torch.compiler.is_dynamo_compiling() and torch._C._are_functorch_transforms_active():
        raise NotImplementedError(
            "Quartet's layer does not work under torch.func (grad, vmap, jvp, jacrev). "
            "Use backward() or torch.autograd.grad, and give x a batch axis in place of vmap."
        )


def _empty_flips(dy: Tensor, count: int) -> Tensor:
    return dy.new_empty(count, dtype=torch.float32)


@_op("(Tensor dy, int count) -> Tensor", _empty_flips, torch.Tag.nondeterministic_seeded)
def coin_flips(dy: Tensor, count: int) -> Tensor:
    """Zeros and ones. An op of its own, so that compiled code draws what eager code does, from torch's generator."""
    return _empty_flips(dy, count).random_(2)


def _rotates(product: Any) -> bool:
    """`product` is a quartet.Product with a rotation of 32 or 0, or None for the paper's."""
    return product is None or product.rotation > 0


def _pack(
    x: Tensor | Packed, method: str, target: str, signs: Tensor | None, sides: list[bool], product: Any
) -> Sequence[_Tensors]:
    """x and xᵀ quantized, as far as `sides` asks for them. The kernels read float32 or BF16, and whole groups."""
    rows, cols = x.shape
    if isinstance(x, Packed):
        source, gain = x.data, x.gain
    else:
        source, gain = F.pad(x, (0, -cols % 32)) if cols % 32 else x, 1.0
        if source.dtype not in (torch.float32, torch.bfloat16):
            source = source.float()
    seed = torch.randint(2**31 - 1, (1,), dtype=torch.int32, device=source.device) if method == "sr" else None
    arguments = source, rows, padded(cols), gain, method, target, signs, seed, sides, _rotates(product)
    if not is_watched(source):
        return _launch_quantize(*arguments)
    tensors = iter(_quantize(*arguments))  # the op's list has no place for a None
    present = True, method in MASKED, nvrtc.emulated(target)
    return [tuple(next(tensors) if side and has else None for has in present) for side in sides]


def _needs_flips(method: str, width: int, product: Any) -> bool:
    """Those of grouping.mind_padding. The other methods' scales do not depend on signs."""
    return method == "quest" and _rotates(product) and is_nearly_empty(width, 32)


def _quantize_flipped(x: Tensor, method: str, target: str, signs: Tensor | None) -> _Tensors:
    """Move the last group's values 16 channels on, which flips the signs of its second half. Then flip those back."""
    rows, cols = x.shape
    group, count = divmod(cols, 32)
    whole, tail = x.split([32 * group, count], dim=1)
    if signs is not None:  # each keeps its own channel's sign
        tail = tail * (signs[:count] * signs[16 : 16 + count]).to(x.dtype)
    moved = torch.cat([whole, x.new_zeros(rows, 16), tail], dim=1)
    (blocks, mask, values), _ = _pack(moved, method, target, signs, [True, False], None)
    codes = blocks[:, -1, :CODE_BYTES].unflatten(-1, (4, TILE, 16))
    codes[:, group % 4, :, 8:] ^= 0x88  # the sign bits of two codes
    if values is not None:
        values[:, 32 * group + 16 : 32 * group + 32] *= -1
    return blocks, mask, values


def _packed(method: str, shape: tuple[int, ...], target: str, tensors: _Tensors, product: Any, dtype: Any) -> Packed:
    blocks, mask, values = tensors
    return Packed(method, shape, target, blocks, mask, values, GAINS[method], product, dtype)


def _quantize_anew(x: Tensor, method: str, target: str, signs: Tensor | None, product: Any) -> Packed:
    shape = tuple(x.shape)
    if len(shape) != 2:
        x = x.reshape(-1, shape[-1])
    if _needs_flips(method, shape[-1], product):
        tensors = _quantize_flipped(x, method, target, signs)
    elif x.is_contiguous() or x.stride(0) != 1:
        tensors, _ = _pack(x, method, target, signs, [True, False], product)
    else:  # a transpose: read it as it lies
        _, tensors = _pack(x.T, method, target, signs, [False, True], product)
    return _packed(method, shape, target, tensors, product, x.dtype)


def quantize(x: Tensor, method: str, target: str, signs: Tensor | None, product: Any = None) -> Packed:
    copies = held.copies_of(x)
    if copies is None or signs is not None or method == "sr":  # the last two give another result each time
        return _quantize_anew(x, method, target, signs, product)
    key = method, target, _rotates(product)
    if key not in copies:
        copies[key] = _quantize_anew(x, method, target, None, product)
    return copies[key]


def quantize_both(x: Tensor, method: str, target: str, signs: Any, product: Any = None) -> tuple[Packed, Packed]:
    """x and xᵀ, in one pass over x."""
    rows, cols = x.shape
    if _needs_flips(method, rows, product) or _needs_flips(method, cols, product):
        return quantize(x, method, target, signs, product), quantize(x.T, method, target, signs, product)
    plain, transposed = _pack(x, method, target, signs, [True, True], product)
    return (
        _packed(method, (rows, cols), target, plain, product, x.dtype),
        _packed(method, (cols, rows), target, transposed, product, x.dtype),
    )


def requantize(q: Any, method: str, signs: Tensor | None, product: Any = None) -> Packed:
    """qᵀ, straight from q's codes."""
    rows, cols = q.shape
    if _needs_flips(method, rows, product):
        return quantize(q.dequantize().T, method, q.target, signs, product)
    _, transposed = _pack(q, method, q.target, signs, [False, True], product)
    return _packed(method, (padded(cols), rows), q.target, transposed, product, torch.float32)


def gemm(a: Any, b: Any, dtype: torch.dtype, unrotate: Any = None) -> Tensor:
    """a @ bᵀ. The kernel's last step applies their 4/3s and, if `unrotate` is given, its mask and any H⁻¹."""
    m = math.prod(a.shape[:-1])
    n, k = b.shape
    A, B = (a.values, b.values) if nvrtc.emulated(a.target) else (a.data, b.data)
    written = torch.bfloat16 if dtype is torch.bfloat16 else torch.float32
    mask = None if unrotate is None else unrotate.mask
    rotated = unrotate is not None and _rotates(unrotate.product)
    c = _gemm(A, B, m, padded(n), padded(k), written, a.gain * b.gain, rotated, mask, a.target)
    columns = n if unrotate is None else unrotate.shape[1]
    if columns != padded(n):
        c = c[:, :columns].clone(memory_format=torch.contiguous_format)
    return c if dtype is written else c.to(dtype)
