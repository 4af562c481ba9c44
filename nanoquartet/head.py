"""The output head: its loss, and how it trains in FP4. With a large vocabulary, these are much of a step's time."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import quartet

IGNORED = -100  # a target that adds nothing, as in torch


def cross_entropy(logits: Tensor, targets: Tensor) -> Tensor:
    """Of logits [..., V], summed over the targets [...], in float32 at least. The logits stay as they are."""
    logits, targets = logits.flatten(0, -2), targets.flatten()
    if logits.size(1) <= 256 or not len(logits) or torch.compiler.is_compiling():  # too few to matter, or fused anyway
        return F.cross_entropy(_at_least_float32(logits), targets, reduction="sum")
    loss, _ = _CrossEntropy.apply(logits, targets[:, None], logits.requires_grad and torch.is_grad_enabled())
    return loss


def _at_least_float32(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.float32))


class _CrossEntropy(torch.autograd.Function):
    """The loss and its gradient in one pass, over strips that stay in a CPU's cache.

    torch's own would make several float32 copies of all the logits. The gradient is a second result, so that autograd
    comes back here for a second derivative, which would otherwise be wrong in silence.
    """

    @staticmethod
    def forward(ctx: Any, logits: Tensor, targets: Tensor, with_gradient: bool) -> tuple[Tensor, Tensor | None]:
        size = max(1, (2**18 if logits.is_cpu else 2**27) // logits.size(1))
        gradient = logits.new_empty(logits.shape) if with_gradient else None
        losses = []
        for first in range(0, len(logits), size):
            rows = slice(first, first + size)
            losses.append(_strip(logits[rows], targets[rows], None if gradient is None else gradient[rows]))
        ctx.save_for_backward(gradient)
        ctx.set_materialize_grads(False)
        return torch.stack(losses).sum(), gradient

    @staticmethod
    def backward(ctx: Any, factor: Tensor, of_the_gradient: Tensor | None) -> tuple[Tensor, None, None]:
        if of_the_gradient is not None:
            raise RuntimeError("this cross_entropy cannot be differentiated twice: use torch's")
        return ctx.saved_tensors[0] * factor, None, None


def _strip(logits: Tensor, targets: Tensor, gradient: Tensor | None) -> Tensor:
    """The loss of logits [tokens, V] for targets [tokens, 1]. `gradient` receives softmax minus one-hot."""
    counts = targets != IGNORED
    targets = targets * counts
    logits = _at_least_float32(logits)
    p = logits.softmax(1)
    log_sum = logits.amax(1, keepdim=True) - p.amax(1, keepdim=True).log()  # a target's own p may be too small to hold
    if gradient is not None:
        p.scatter_(1, targets, p.gather(1, targets) - 1)
        gradient.copy_(p.mul_(counts))
    return torch.where(counts, log_sum - logits.gather(1, targets), 0).sum()


class FP4Head(nn.Linear):
    """Trains in FP4, but for the rows of the likeliest tokens: they are few, and rounding them costs the most loss.

    It has its own recipe, which no flag changes.
    """

    in_fp4 = True  # until --bf16-end

    def __init__(self, n_embd: int, rows: int, backend: str) -> None:
        super().__init__(n_embd, rows, bias=False)
        self.backend = backend

    def forward(self, input: Tensor) -> Tensor:
        if not (self.training and self.in_fp4):
            return super().forward(input)
        x = input.flatten(0, -2)  # [tokens, C]. To write into a view of the logits would copy their gradient four times
        with torch.no_grad():
            mean_logits = self.weight @ x.mean(0)
            count = self.out_features // 32
            likely = mean_logits.topk(count // 64 * 64 or count).indices  # a size that suits tensor cores
        logits = quartet.linear(x, self.weight, "quest-rms", "rtn", self.backend)
        rows = F.embedding(likely, self.weight, sparse=True)  # or their gradient would be as large as the whole head
        logits.index_copy_(1, likely, F.linear(x, rows))
        return logits.unflatten(0, input.shape[:-1])
