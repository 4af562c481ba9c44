"""The layout of a quantized matrix, which mxfp4.cu and mxfp4.cpp share.

A packed matrix is cut into blocks of 128 × 128 values, padded with zeros. Each block is 8,704 bytes, in the very
order that Blackwell's tensor cores read, so that one plain copy loads it:

    codes    [4 groups][128 rows][16 bytes]       two codes a byte, the first in the low half
    scales   [row % 32][row // 32][4 groups]      a byte e stands for 2^(e - 127), and 255 for NaN

Its mask is [groups][rows] of 32-bit words, in which bit i belongs to the group's value i.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

TILE, CODE_BYTES, BLOCK_BYTES = 128, 8192, 8704
GAINS = {"quest": 1.0, "quest-rms": 1.0, "rtn": 4 / 3, "sr": 4 / 3}  # what undoes a method's ¾
MASKED = ("quest", "quest-rms")

# The numbers by which the kernels know them. uint8 is a packed matrix.
METHODS = {"quest": 0, "quest-rms": 1, "rtn": 2, "sr": 3}
FORMATS = {torch.float32: 0, torch.bfloat16: 1, torch.uint8: 2}

_E2M1 = [0, 0.5, 1, 1.5, 2, 3, 4, 6, -0.0, -0.5, -1, -1.5, -2, -3, -4, -6]


def padded(n: int) -> int:
    """n, rounded up to whole groups."""
    return (n + 31) // 32 * 32


def tiles(n: int) -> int:
    return (n + TILE - 1) // TILE


@dataclass(slots=True, eq=False)
class Packed:
    """A quantized matrix, at 4¼ bits a value and one more for a mask. Its methods read the layout in plain torch."""

    method: str
    shape: tuple[int, ...]  # before padding
    target: str
    data: Tensor  # uint8 [row tiles, column tiles, 8704]
    mask: Tensor | None
    values: Tensor | None = None  # a BF16 copy to multiply, on GPUs without FP4
    gain: float = 1.0  # of every scale, such as the 4/3 of rtn
    product: Any = None  # the quartet.Product that it was made for. None stands for the paper's
    dtype: torch.dtype = torch.float32  # of the matrix that it stands for

    def _codes(self) -> Tensor:
        """float32 [groups, 32], row by row."""
        pairs = self.data[..., :CODE_BYTES].unflatten(-1, (4, TILE, 16))
        pairs = pairs.permute(0, 3, 1, 2, 4)  # [row tile, row, column tile, group, byte]
        grid = torch.tensor(_E2M1, dtype=torch.float32, device=pairs.device)
        both = torch.cartesian_prod(grid, grid).flip(1)  # [256, 2]: a byte's two values
        table = both.view(torch.int64).flatten()  # as one number, so that one look-up moves both
        return table.index_select(0, pairs.flatten().int()).view(torch.float32).view(-1, 32)

    def _scales(self) -> Tensor:
        """float32 [groups, 1], in the same order."""
        exponents = self.data[..., CODE_BYTES:].unflatten(-1, (32, 4, 4))
        exponents = exponents.permute(0, 3, 2, 1, 4).reshape(-1, 1).int()
        powers = (exponents << 23).clamp(min=0x00400000).view(torch.float32)  # the bits of 2^-127
        return torch.where(exponents == 255, torch.nan, powers)

    def _crop(self, x: Tensor) -> Tensor:
        *rows, cols = self.shape
        return x[: math.prod(rows), : padded(cols)].reshape(*rows, padded(cols))

    def dequantize(self, dtype: torch.dtype = torch.float32) -> Tensor:
        groups = self._codes() * (self._scales() * self.gain)
        return self._crop(groups.view(len(self.data) * TILE, -1)).to(dtype)

    def unclipped(self) -> Tensor:
        if self.mask is None:
            return torch.ones_like(self.dequantize(), dtype=torch.bool)
        bits = self.mask.T[..., None] >> torch.arange(32, dtype=torch.int32, device=self.mask.device)
        return self._crop((bits & 1).bool().flatten(-2))
