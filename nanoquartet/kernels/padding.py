"""A row's last group is padded with zeros. If it holds just 1 to 3 values, they rotate to a few levels off zero.

One value alone becomes a constant, whose σ is 0, and "quest" would clip all of it. So such a group is quantized with
half of its signs flipped, which gives it a mean of zero. The same values would rotate to that from 16 channels on.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def is_nearly_empty(width: int) -> bool:
    """Of the last group."""
    return 0 < width % 32 < 4


def mind_padding(quantizer: Callable[[Tensor], Any], width: int) -> Callable[[Tensor], Any]:
    def with_flips(h: Tensor) -> Any:
        flips = torch.ones(h.shape[-2:], dtype=h.dtype, device=h.device)
        flips[-1, 16:] = -1
        codes, s, mask = quantizer(h * flips)
        return codes * flips, s, mask

    return with_flips if is_nearly_empty(width) else quantizer
