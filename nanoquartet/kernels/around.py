"""The CPU's kernels around a quantizer or a product that runs in plain torch, so an edit costs only its own time."""

import torch
import torch.nn.functional as F
from torch import Tensor

from nanoquartet.kernels import cpu, ops
from nanoquartet.kernels.packed import BLOCK_BYTES, FORMATS, TILE, Packed, padded, tiles

ROTATIONS = (0, 16, 32, 64, 128, 256)


def takes(x: Tensor, target: str) -> bool:
    """These kernels are no torch ops: a compiler fuses the plain functions instead, and autograd needs them."""
    if target == "reference" or target[:3] == "sm_" or ops.is_watched(x):
        return False
    return x.is_cpu and x.numel() > 0 and not (x.requires_grad and torch.is_grad_enabled())


def rotate(
    x: Tensor,
    target: str,
    size: int,
    width: int,
    signs: Tensor | None = None,
    mask: Tensor | None = None,
    dtype: torch.dtype = torch.float32,
) -> Tensor:
    """H(x ⊙ mask ⊙ signs), of a matrix that is first padded with zeros, as [rows, width]. The mask is a packed one."""
    transposed = x.stride(0) == 1 and not x.is_contiguous()  # then it is read as it lies
    source = x.T if transposed else x
    rows, cols = source.shape
    if cols % 32:
        source = F.pad(source, (0, -cols % 32))
    if source.dtype not in (torch.float32, torch.bfloat16):
        source = source.float()
    block = max(32, size)
    out = x.new_empty(len(x), -(-width // block) * block, dtype=dtype if dtype is torch.bfloat16 else torch.float32)
    given = source.contiguous(), FORMATS[source.dtype], rows, padded(cols), 1.0, transposed, mask, signs, size
    cpu.load(target).rotate(*given, out, FORMATS[out.dtype], *out.shape)
    return out[:, :width].contiguous().to(dtype)


def dequantize(q: Packed, dtype: torch.dtype) -> Tensor:
    """q.dequantize(dtype), as a matrix."""
    rows, cols = torch.Size(q.shape[:-1]).numel(), padded(q.shape[-1])
    out = q.data.new_empty(rows, cols, dtype=dtype if dtype is torch.bfloat16 else torch.float32)
    given = q.data, FORMATS[torch.uint8], rows, cols, q.gain, False, None, None, 0
    cpu.load(q.target).rotate(*given, out, FORMATS[out.dtype], rows, cols)
    return out.to(dtype)


def pack(codes: Tensor, s: Tensor, mask: Tensor | None, target: str) -> tuple[Tensor, Tensor | None, float] | None:
    """A Packed's data, mask and gain, if the codes [rows, groups, 32] and the scales [rows, groups, 1] are MXFP4."""
    if codes.ndim != 3 or not isinstance(s, Tensor) or s.shape != (*codes.shape[:2], 1):
        return None
    if codes.dtype is not torch.float32 or s.dtype is not torch.float32:
        return None
    if mask is not None and (mask.dtype is not torch.bool or mask.shape != codes.shape):
        return None
    rows, cols = len(codes), 32 * codes.shape[1]
    blocks = codes.new_empty(tiles(rows), tiles(cols), BLOCK_BYTES, dtype=torch.uint8)
    words = None if mask is None else codes.new_empty(4 * tiles(cols), tiles(rows) * TILE, dtype=torch.int32)
    bools, gain = None if mask is None else mask.contiguous(), codes.new_empty(1)
    cpu.load(target).pack(codes.contiguous(), s.contiguous(), bools, rows, cols, blocks, words, gain)
    return (blocks, words, gain.item()) if gain else None
