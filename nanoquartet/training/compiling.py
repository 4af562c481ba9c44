"""What --compile does: torch.compile on the blocks and the loss and, where that is sound, CUDA graphs of the blocks."""

import os
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from nanoquartet.training.batches import Batches
from nanoquartet.training.ranks import Ranks, bare

Loss = Callable[[Tensor, Tensor], Tensor]


def uses_graphs(ranks: Ranks) -> bool:
    """A graph replays its launches on the addresses that it recorded. FSDP gathers the weights to new ones."""
    return ranks.device.type == "cuda" and not ranks.sharded and os.environ.get("QUARTET_GRAPHS") != "0"


def _begin_pass(model: Any, _inputs: object) -> None:
    """Graphs write their results to memory of their own, which the next pass overwrites."""
    torch.compiler.cudagraph_mark_step_begin()  # or torch guesses, and without gradients takes each block for a pass
    if torch.is_grad_enabled():
        # A first gradient would become .grad as it lies, in that memory. This way it is added to a tensor of ours.
        for parameter in model.blocks.parameters():
            if parameter.requires_grad and parameter.grad is None:
                parameter.grad = torch.zeros_like(parameter)


def compile_step(model: nn.Module, loss: Loss, batches: Batches) -> Loss:
    """Compile the model's blocks in place, and return the compiled loss."""
    graphs = uses_graphs(batches.ranks)
    for block in bare(model).blocks:  # they share their compiled code, so start-up does not grow with depth
        block.compile(mode="reduce-overhead" if graphs else None)
    if graphs:
        bare(model).register_forward_pre_hook(_begin_pass)
    return torch.compile(loss)  # as a graph, it would first copy the logits
