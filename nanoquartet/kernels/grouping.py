"""How the reference cuts a matrix into groups: at its edge, and in tiles. `p` is a quartet.Product."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

Quantizer = Callable[[Tensor], Any]


def padded(x: Tensor, p: Any) -> Tensor:
    """With zeros, up to whole groups and whole rotations."""
    missing = -x.shape[-1] % max(p.group, p.rotation)
    return F.pad(x, (0, missing)) if missing else x


def split(x: Tensor, size: int) -> Tensor:
    """[..., K] -> [..., K/size, size]."""
    return x.contiguous().unflatten(-1, (x.shape[-1] // size, size))


def in_tiles(quantizer: Quantizer) -> Quantizer:
    """Hands the quantizer each square of G × G values as one group."""

    def on_tiles(h: Tensor) -> Any:
        rows, groups, size = h.shape

        def to_rows(tiles: Tensor) -> Tensor:
            return tiles.unflatten(-1, (size, size)).transpose(1, 2).flatten(0, 1)[:rows]

        tiles = F.pad(h, (0, 0, 0, 0, 0, -rows % size)).unflatten(0, (-1, size)).transpose(1, 2).flatten(2)
        codes, s, mask = quantizer(tiles)  # [rows/G, groups, G·G]
        s = torch.as_tensor(s).expand(len(tiles), groups, 1).repeat_interleave(size, dim=0)[:rows]
        return to_rows(codes), s, None if mask is None else to_rows(mask)

    return on_tiles


def is_nearly_empty(width: int, rotation: int) -> bool:
    """Of the last block that is rotated."""
    return rotation > 4 and 0 < width % rotation < 4


def mind_padding(quantizer: Quantizer, width: int, p: Any) -> Quantizer:
    """A last block of just 1 to 3 values rotates to a few levels off zero.

    One value alone becomes a constant, whose σ is 0, and "quest" would clip all of it. So such a block is quantized
    with half of each group's signs flipped, which gives it a mean of zero. From 16 channels on, values rotate to that.
    """

    def with_flips(h: Tensor) -> Any:
        flips = torch.ones(h.shape[-2:], dtype=h.dtype, device=h.device)
        start, period = width - width % p.rotation, min(p.group, p.rotation)
        flips.view(-1)[start : start + p.rotation].view(-1, period)[:, period // 2 :] = -1
        codes, s, mask = quantizer(h * flips)
        return codes * flips, s, mask

    return with_flips if is_nearly_empty(width, p.rotation) else quantizer
