"""The head and the loss, a slice of the tokens at a time, so that a batch's logits never exist whole.

At 50,257 logits a token, they would take more memory than all the blocks' activations. A slice's gradients are worked
out at once, while its logits exist, and handed to autograd when the backward pass arrives. Autograd still derives
them, so it works for any head, and any loss that is a sum over the tokens.
"""

import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

Head = Callable[[Tensor], Tensor]  # x [..., C] -> logits [..., V]
Loss = Callable[[Tensor, Tensor], Tensor]  # logits [B, T, V] and targets [B, T] -> a sum over the tokens


def slice_tokens(vocab_size: int, device: torch.device) -> int:
    """Enough that a pass over the head's weights counts for little beside the GEMMs."""
    logits = 2**26 if device.type == "cpu" else 2**30
    return 2 ** max(8, (logits // vocab_size).bit_length() - 1)


def strip_tokens(vocab_size: int, device: torch.device) -> int:
    """The loss makes several float32 copies of its logits. A CPU keeps those of a strip in its cache."""
    if vocab_size <= 256:  # a byte's logits are smaller than its activations in one block, and need no slicing
        return sys.maxsize
    logits = 2**20 if device.type == "cpu" else 2**27
    return max(1, logits // vocab_size)


def _leaves(node: Any) -> Iterator[Tensor]:
    """The parameters, and the input, that a result was computed from."""
    if hasattr(node, "variable"):
        yield node.variable
    for earlier, _ in node.next_functions if node else ():
        yield from _leaves(earlier)


def _in_strips(loss: Loss, logits: Tensor, targets: Tensor, gradient: Tensor | None) -> Tensor:
    """The loss of logits [tokens, V]. Its gradient is written to `gradient`."""
    size = strip_tokens(logits.size(1), logits.device)
    logits, values = logits.detach(), []
    for first in range(0, len(logits), size):
        rows = slice(first, first + size)
        strip = logits[None, rows].requires_grad_(gradient is not None)
        value = loss(strip, targets[None, rows])
        if gradient is not None:
            gradient[None, rows] = torch.autograd.grad(value, strip)[0]
        values.append(value.detach())
    return torch.stack(values).sum()


def _with_padding(logits: Tensor) -> Tensor:
    """The head's whole result, if the logits are its first columns. Autograd would copy their gradient to pad it."""
    base = logits._base
    if base is None or (base.stride(), base.data_ptr(), len(base)) != (logits.stride(), logits.data_ptr(), len(logits)):
        return logits
    return base


def _one_slice(head: Head, loss: Loss, x: Tensor, targets: Tensor) -> tuple[Tensor, dict[Tensor, Tensor]]:
    """The loss, and its gradient for x and for each of the head's parameters."""
    logits = head(x)
    if not logits.requires_grad:
        return _in_strips(loss, logits, targets, None), {}
    padded, vocab_size = _with_padding(logits), logits.size(1)
    still_needed = hasattr(padded.grad_fn, "_saved_result")  # as by a tanh. Otherwise the gradient takes their place
    gradient = torch.empty_like(padded) if still_needed else padded.detach()
    value = _in_strips(loss, logits, targets, gradient[:, :vocab_size])
    gradient[:, vocab_size:] = 0
    leaves = list(dict.fromkeys(_leaves(padded.grad_fn)))
    with torch.autocast(x.device.type, enabled=False):
        return value, dict(zip(leaves, torch.autograd.grad(padded, leaves, gradient)))


class _WithGradients(torch.autograd.Function):
    """A number whose gradient for each of some tensors is known already."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, gradients: list[Tensor], *tensors: Tensor) -> Tensor:
        ctx.save_for_backward(*gradients)
        return value.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, factor: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *(gradient * factor for gradient in ctx.saved_tensors)


@functools.lru_cache(8)
def _is_a_sum(loss: Loss, vocab_size: int, device: torch.device) -> bool:
    """A reader's loss may take a mean, look at positions, or have parameters. Then strips would change its meaning."""
    generator = torch.Generator().manual_seed(0)
    logits = torch.randn(2, 24, vocab_size, generator=generator).to(device)
    targets = torch.randint(vocab_size, (2, 24), generator=generator).to(device)
    with torch.compiler.set_stance("force_eager"), torch.enable_grad():
        whole = loss(logits.requires_grad_(), targets)
        strips = zip(logits.detach().view(1, 48, -1).split(16, 1), targets.view(1, 48).split(16, 1))
        in_strips = sum(loss(strip.requires_grad_(), part) for strip, part in strips)
    if not abs(whole - in_strips) > 1e-6 * abs(whole) and len(set(_leaves(whole.grad_fn))) == 1:
        return True
    print("note: the loss is no plain sum over tokens, so its logits are held whole", file=sys.stderr)
    return False


def apply_head(head: Head, x: Tensor, scored_by: tuple[Loss, Tensor] | None, vocab_size: int) -> Tensor:
    """head(x), or with scored_by=(loss, targets), loss(head(x), targets)."""
    if scored_by is None:
        return head(x)
    loss, targets = scored_by
    if targets.numel() <= strip_tokens(vocab_size, x.device) or not _is_a_sum(loss, vocab_size, x.device):
        return loss(head(x), targets)
    size = slice_tokens(vocab_size, x.device)
    values, dx = [], []
    sums: dict[Tensor, Tensor] = {}  # of each parameter's gradients
    for part, part_targets in zip(x.detach().flatten(0, 1).split(size), targets.flatten().split(size)):
        part.requires_grad_(x.requires_grad)
        value, gradients = _one_slice(head, loss, part, part_targets)
        values.append(value)
        if x.requires_grad:
            dx.append(gradients.pop(part))
        while gradients:
            parameter, gradient = gradients.popitem()
            sums[parameter] = sums[parameter].add_(gradient) if parameter in sums else gradient.contiguous()
    if dx:
        sums[x] = torch.cat(dx).view_as(x)
    return _WithGradients.apply(torch.stack(values).sum(), list(sums.values()), *sums)
