"""torch's scaled_dot_product_attention, made fit for a cache of earlier tokens, and faster in BF16 on a CPU."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor


def _by_hand(q: Tensor, k: Tensor, v: Tensor, future: Tensor, scale: float) -> Tensor:
    scores = torch.baddbmm(future, q.flatten(0, 1), k.flatten(0, 1).mT, alpha=scale)  # future + scale · q kᵀ
    return torch.bmm(scores.softmax(-1), v.flatten(0, 1)).unflatten(0, q.shape[:2])


def attention(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    attn_mask: Tensor | None = None,
    *,
    is_causal: bool = False,
    scale: float | None = None,
    **others: Any,
) -> Tensor:
    """The arguments are torch's. But `is_causal` lines the last query up with the last key, and adds to a mask."""
    _, _, queries, size = q.shape
    keys = k.size(2)
    if attn_mask is not None and attn_mask.size(-1) != keys:  # torch would broadcast a single column, in silence
        raise ValueError(f"the mask needs a column for each of the {keys} keys, which may begin with cached tokens")
    plain = is_causal and attn_mask is None
    # Two plain products are faster there, as long as the scores take little memory.
    by_hand = plain and not others and q.is_cpu and q.dtype == torch.bfloat16 and queries <= 8 * size
    if not is_causal or (plain and queries == keys and not by_hand):  # on a GPU, this is the flash kernel
        return F.scaled_dot_product_attention(q, k, v, attn_mask, is_causal=is_causal, scale=scale, **others)

    future = q.new_full((queries, keys), -math.inf).triu(keys - queries + 1)
    if by_hand:
        return _by_hand(q, k, v, future, size**-0.5 if scale is None else scale)
    if attn_mask is not None:
        future = torch.where(attn_mask, future, -math.inf) if attn_mask.dtype == torch.bool else future + attn_mask
    return F.scaled_dot_product_attention(q, k, v, future.to(q.dtype), scale=scale, **others)
