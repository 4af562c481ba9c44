"""What --compile does: torch.compile on the blocks and, where that is sound, CUDA graphs of them."""

import os
from typing import Any

import torch
from torch import nn

from nanoquartet.training.ranks import Ranks
from nanoquartet.training.shards import bare


def _begin_pass(model: Any, _inputs: object) -> None:
    """Graphs write their results to memory of their own, which the next pass overwrites."""
    torch.compiler.cudagraph_mark_step_begin()  # or torch guesses, and without gradients takes each block for a pass
    if torch.is_grad_enabled():
        # A first gradient would become .grad as it lies, in that memory. This way it is added to a tensor of ours.
        for parameter in model.blocks.parameters():
            if parameter.requires_grad and parameter.grad is None:
                parameter.grad = torch.zeros_like(parameter)


def compile_blocks(model: nn.Module, ranks: Ranks) -> None:
    # A graph replays its launches on the addresses that it recorded. FSDP gathers the weights to new ones.
    graphs = ranks.device.type == "cuda" and not ranks.sharded and os.environ.get("QUARTET_GRAPHS") != "0"
    if ranks.count > 1:  # it would cut each block's graph at DDP's buckets. Between blocks, they overlap anyway
        torch._dynamo.config.optimize_ddp = False
    # A block is compiled anew for each recipe, size of micro-batch and mode. Past torch's 8, it would run uncompiled.
    torch._dynamo.config.recompile_limit = max(128, torch._dynamo.config.recompile_limit)
    # Inductor moves a backward pass's work into the forward graph, if it needs no gradient. With its own random numbers
    # each graph then draws a seed, and one draw of signs becomes two that do not cancel. torch's are drawn once.
    options: dict[str, Any] = {"fallback_random": True, "triton.cudagraphs": graphs}
    for block in bare(model).blocks:  # they share their compiled code, so start-up does not grow with depth
        block.compile(options=options)
    if graphs:
        bare(model).register_forward_pre_hook(_begin_pass)
