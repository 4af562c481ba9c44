"""The steps of Algorithm 1 on packed matrices: allocate the results, and launch a kernel of the operands' target.

A small layer spends more time here than in its kernels, so this code makes no torch call that it can avoid.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from nanoquartet.kernels import agreement, cpu, cuda, held, nvrtc
from nanoquartet.kernels.packed import BLOCK_BYTES, GAINS, MASKED, TILE, Packed, padded, tiles


def _kernels(target: str, x: Tensor) -> cpu.Kernels | cuda.Kernels:
    return cuda.load(x.device) if target.startswith("sm_") else cpu.load(target)


def _dispatched(function: Callable[..., Any], *args: Any) -> Any:
    agreement.look_again()
    return function(*args)


def _op(fake: Callable[..., Any], *tags: torch.Tag) -> Callable[[Any], Any]:
    """Make a function one opaque op to torch.compile and other tracers, which learn its outputs from `fake`."""

    def register(function: Any) -> Any:
        name = function.__name__.lstrip("_")
        torch.library.define(f"nanoquartet::{name}", torch.library.infer_schema(function, mutates_args=()), tags=tags)
        torch.library.impl(f"nanoquartet::{name}", "default", partial(_dispatched, function))
        torch.library.register_fake(f"nanoquartet::{name}", fake)
        op = getattr(torch.ops.nanoquartet, name).default

        def call(x: Tensor, *args: Any) -> Any:
            """With nobody watching, skip torch's dispatcher, which takes longer than a small kernel."""
            watched = torch.compiler.is_compiling() or torch._C._len_torch_dispatch_stack()
            return op(x, *args) if watched or type(x) not in (Tensor, nn.Parameter) else function(x, *args)

        return call

    return register


def _allocate(x: Tensor, rows: int, cols: int, method: str, target: str) -> list[Tensor | None]:
    """A packed matrix's blocks, mask and BF16 values. Only some methods have the second, and some GPUs the third."""
    down, across = tiles(rows), tiles(cols)
    blocks = x.new_empty((down, across, BLOCK_BYTES), dtype=torch.uint8)
    mask = x.new_empty((across * 4, down * TILE), dtype=torch.int32) if method in MASKED else None
    values = x.new_empty((down * TILE, across * TILE), dtype=torch.bfloat16) if nvrtc.emulated(target) else None
    return [blocks, mask, values]


def _allocate_sides(
    x: Tensor, rows: int, cols: int, method: str, target: str, sides: list[bool]
) -> list[Tensor | None]:
    """For the matrix, then for its transpose."""
    nothing: list[Tensor | None] = [None, None, None]
    plain = _allocate(x, rows, cols, method, target) if sides[0] else nothing
    transposed = _allocate(x, cols, rows, method, target) if sides[1] else nothing
    return plain + transposed


def _fake_quantize(
    x: Tensor, rows: int, cols: int, gain: float, method: str, target: str, signs: Any, seed: Any, sides: list[bool]
) -> list[Tensor]:
    return [output for output in _allocate_sides(x, rows, cols, method, target, sides) if output is not None]


@_op(_fake_quantize)
def _quantize(
    x: Tensor,
    rows: int,
    cols: int,
    gain: float,
    method: str,
    target: str,
    signs: Tensor | None,
    seed: Tensor | None,
    sides: list[bool],
) -> list[Tensor]:
    if not x.is_contiguous() or x.data_ptr() % 16:  # the kernels load 16 bytes at a time
        x = x.clone(memory_format=torch.contiguous_format)
    outputs = _allocate_sides(x, rows, cols, method, target, sides)
    _kernels(target, x).quantize(x, rows, cols, gain, method, signs, seed, outputs)
    return [output for output in outputs if output is not None]


def _fake_gemm(a: Tensor, b: Tensor, m: int, n: int, k: int, dtype: torch.dtype, *_: Any) -> Tensor:
    return a.new_empty((m, n), dtype=dtype)


@_op(_fake_gemm)
def _gemm(
    a: Tensor,
    b: Tensor,
    m: int,
    n: int,
    k: int,
    dtype: torch.dtype,
    gain: float,
    unrotate: bool,
    mask: Tensor | None,
    target: str,
) -> Tensor:
    return _kernels(target, a).gemm(a, b, m, n, k, dtype, gain, unrotate, mask)


@_op(lambda dy: dy.new_empty(32, dtype=torch.float32), torch.Tag.nondeterministic_seeded)
def draw_signs(dy: Tensor) -> Tensor:
    """An op of its own, so that compiled code draws what eager code does, from torch's generator."""
    bits = torch.randint(2, (32,), dtype=torch.float32, device=dy.device)
    return torch.threshold_(bits, 0, -1)  # each 0 becomes -1


# ---- What quartet.py calls


def refuse_torch_func() -> None:
    """The kernels need real memory, which the tensors of torch.func do not have."""
    if not torch.compiler.is_compiling() and torch._C._are_functorch_transforms_active():
        raise NotImplementedError(
            "Quartet's layer does not work under torch.func (grad, vmap, jvp, jacrev). "
            "Use backward() or torch.autograd.grad, and give x a batch axis in place of vmap."
        )


def _matrix(x: Tensor) -> Tensor:
    """x as the kernels read it: two axes, float32 or BF16, and whole groups."""
    if x.ndim != 2:
        x = x.reshape(-1, x.shape[-1])
    if x.dtype not in (torch.float32, torch.bfloat16):
        x = x.float()
    missing = -x.shape[1] % 32
    return F.pad(x, (0, missing)) if missing else x


def _pack(x: Tensor | Packed, method: str, target: str, signs: Tensor | None, sides: list[bool]) -> list[Tensor]:
    """The tensors of x quantized, then those of xᵀ quantized, for whichever of the two `sides` asks for."""
    source, gain = (x.data, GAINS[x.method]) if isinstance(x, Packed) else (_matrix(x), 1.0)
    *rows, cols = x.shape
    seed = torch.randint(2**31 - 1, (1,), dtype=torch.int32, device=source.device) if method == "sr" else None
    return _quantize(source, math.prod(rows), padded(cols), gain, method, target, signs, seed, sides)


def _packed(tensors: list[Tensor], method: str, shape: tuple[int, ...], target: str) -> Packed:
    mask = tensors[1] if method in MASKED else None
    values = tensors[-1] if nvrtc.emulated(target) else None
    return Packed(method, shape, target, tensors[0], mask, values)


def _quantize_anew(x: Tensor, method: str, target: str, signs: Tensor | None) -> Packed:
    if x.ndim == 2 and x.stride(1) != 1 and x.stride(0) == 1:  # a transpose: read it as it lies
        tensors = _pack(x.T, method, target, signs, [False, True])
    else:
        tensors = _pack(x, method, target, signs, [True, False])
    return _packed(tensors, method, tuple(x.shape), target)


def quantize(x: Tensor, method: str, target: str, signs: Tensor | None) -> Packed:
    copies = held.copies_of(x)
    if copies is None or signs is not None or method == "sr":  # the last two give another result each time
        return _quantize_anew(x, method, target, signs)
    if (method, target) not in copies:
        copies[method, target] = _quantize_anew(x, method, target, None)
    return copies[method, target]


def quantize_both(x: Tensor, method: str, target: str, signs: Tensor) -> list[Packed]:
    """x and xᵀ, in one pass over x."""
    rows, cols = x.shape
    tensors = _pack(x, method, target, signs, [True, True])
    half = len(tensors) // 2
    return [
        _packed(tensors[:half], method, (rows, cols), target),
        _packed(tensors[half:], method, (cols, rows), target),
    ]


def requantize(q: Any, method: str, signs: Tensor) -> Packed:
    """qᵀ, straight from q's codes."""
    rows, cols = q.shape
    return _packed(_pack(q, method, q.target, signs, [False, True]), method, (padded(cols), rows), q.target)


def gemm(a: Any, b: Any, dtype: torch.dtype, unrotate: Any = None) -> Tensor:
    """a @ bᵀ. The kernel's last step applies their 4/3s and, if `unrotate` is given, its mask and H⁻¹."""
    m = math.prod(a.shape[:-1])
    n, k = b.shape
    operands = (a.values, b.values) if nvrtc.emulated(a.target) else (a.data, b.data)
    written = torch.bfloat16 if dtype == torch.bfloat16 else torch.float32
    gain = GAINS[a.method] * GAINS[b.method]
    mask = None if unrotate is None else unrotate.mask
    c = _gemm(*operands, m, padded(n), padded(k), written, gain, unrotate is not None, mask, a.target)
    columns = n if unrotate is None else unrotate.shape[1]
    if columns % 32:
        c = c[:, :columns].clone(memory_format=torch.contiguous_format)
    return c if dtype == written else c.to(dtype)
