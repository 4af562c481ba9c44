"""The cross-entropy and its gradient, softmax minus one-hot, in one pass over strips that stay in a CPU's cache.

torch's own would make several float32 copies of all the logits, forward and backward.
"""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

Loss = Callable[[Tensor, Tensor], Tensor]  # logits [B, T, V] and targets [B, T] -> a number
IGNORED = -100  # a target that adds nothing, as in torch


def _strip(logits: Tensor, targets: Tensor, gradient: Tensor | None) -> Tensor:
    """The loss of logits [tokens, V] for targets [tokens, 1]. Its gradient is written to `gradient`."""
    counts = targets != IGNORED
    targets = targets * counts
    logits = logits.to(torch.promote_types(logits.dtype, torch.float32))
    p = logits.softmax(1)
    log_sum = logits.amax(1, keepdim=True) - p.amax(1, keepdim=True).log()  # a target's own p may be too small to hold
    if gradient is not None:
        p.scatter_(1, targets, p.gather(1, targets) - 1)
        gradient.copy_(p.mul_(counts))
    return torch.where(counts, log_sum - logits.gather(1, targets), 0).sum()


class _CrossEntropy(torch.autograd.Function):
    """The gradient is a second result, so that autograd comes back here for a second derivative."""

    @staticmethod
    def forward(ctx: Any, logits: Tensor, targets: Tensor, with_gradient: bool) -> tuple[Tensor, Tensor | None]:
        size = max(1, (2**18 if logits.is_cpu else 2**27) // logits.size(1))
        gradient = logits.new_empty(logits.shape) if with_gradient else None
        strips = (slice(first, first + size) for first in range(0, len(logits), size))
        losses = [_strip(logits[rows], targets[rows], None if gradient is None else gradient[rows]) for rows in strips]
        ctx.save_for_backward(gradient)
        ctx.set_materialize_grads(False)
        return torch.stack(losses).sum(), gradient

    @staticmethod
    def backward(ctx: Any, factor: Tensor, of_the_gradient: Tensor | None) -> tuple[Tensor, None, None]:
        if of_the_gradient is not None:
            raise RuntimeError("this cross_entropy cannot be differentiated twice: use torch's")
        return ctx.saved_tensors[0] * factor, None, None


def cross_entropy(logits: Tensor, targets: Tensor) -> Tensor:
    """Of logits [..., V], summed over the targets [...], in float32 at least. The logits stay as they are."""
    logits, targets = logits.flatten(0, -2), targets.flatten()
    if logits.size(1) <= 256 or not len(logits) or torch.compiler.is_compiling():  # too few to matter, or fused anyway
        return F.cross_entropy(logits.to(torch.promote_types(logits.dtype, torch.float32)), targets, reduction="sum")
    return _CrossEntropy.apply(logits, targets[:, None], logits.requires_grad and torch.is_grad_enabled())[0]
