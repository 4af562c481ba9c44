"""--recipe plus: the paper's recipe with a calmer ending. docs/recipe.md has how little it gains.

A weight that lies between two codes flips from one to the other until the last step, and the run ends on whichever
came last. So the end of the run pulls each weight toward its code, and the result is a mean over many steps.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from nanoquartet.training.shards import local

PULL_SHARE, MEAN_SHARE = 0.2, 0.1  # of the run, at its end
STRENGTH = 10  # CAGE's λ at the last step
TURNS = 4  # a layer is pulled on one step in four, and four times as far, which saves three quarters of the work

Rounder = Callable[[Tensor, str, str], Tensor]  # (rows of a weight, fwd, backend) -> what the forward pass sees


@torch.no_grad()
def settle(model: nn.Module, optimizer: Optimizer, lr: float, step: int, steps: int, rounded: Rounder) -> None:
    """Call this after each optimizer.step(). Steps count from 1."""
    _pull(model, lr, step, steps, rounded)
    _average(optimizer, step, steps)


def _rounding_layers(model: nn.Module) -> list[Any]:
    """The QuartetLinears whose weights each have one code to go to. Under "sr", every rank would draw another."""
    return [layer for layer in model.modules() if vars(layer).get("fwd") not in (None, "bf16", "sr")]


def _pull(model: nn.Module, lr: float, step: int, steps: int, rounded: Rounder) -> None:
    """CAGE (arXiv 2510.18784): w ← w - lr λ (w - Q(w)), where λ rises from 0."""
    ramp = 1 - (steps - step) / (PULL_SHARE * steps)
    if ramp <= 0:
        return
    share = min(1, TURNS * lr * STRENGTH * ramp)  # of the way to the code
    for layer in _rounding_layers(model)[step % TURNS :: TURNS]:
        rows = local(layer.weight)  # FSDP cuts between rows, and so never through a group
        rows.lerp_(rounded(rows, layer.fwd, layer.backend), share)


def _average(optimizer: Optimizer, step: int, steps: int) -> None:
    """The mean of each parameter is kept in the optimizer's state, so that it is sharded and saved with the rest."""
    count = step - int((1 - MEAN_SHARE) * steps)
    if count < 1:
        return
    for group in optimizer.param_groups:
        for parameter in group["params"]:
            state = optimizer.state[parameter]
            if count == 1:
                state["mean"] = parameter.clone()
            state["mean"].lerp_(parameter, 1 / count)
            if step == steps:
                parameter.copy_(state.pop("mean"))
