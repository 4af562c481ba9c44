"""--recipe plus: any recipe with a calmer ending. docs/plus.md has how little it gains.

A weight that lies between two codes flips from one to the other until the last step, and the run ends on whichever
came last. So the end of the run pulls each weight toward its code, and the result is a mean over many steps.
"""

from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer

from nanoquartet.layers import naming
from nanoquartet.layers.arguments import WithRecipe
from nanoquartet.training.shards import local, placed_like, whole

PULL_SHARE, MEAN_SHARE = 0.2, 0.1  # of the run, at its end
STRENGTH = 10  # CAGE's λ at the last step
TURNS = 4  # a layer is pulled on one step in four, and four times as far, which saves three quarters of the work
_BY_CHANCE = ("sr", "fp4-nv-sr", "ms-eden")


def is_in(recipe: str) -> bool:
    return naming.split_plus(recipe)[1]


@torch.no_grad()
def settle(model: nn.Module, optimizer: Optimizer, lr: float, step: int, steps: int) -> None:
    """Call this after each optimizer.step(). Steps count from 1."""
    _pull(model, lr, step, steps)
    _average(optimizer, step, steps)


def _rounding_layers(model: nn.Module) -> list[Any]:
    """The QuartetLinears whose weights each have one code to go to. Under "sr", every rank would draw another."""
    layers = [layer for layer in model.modules() if isinstance(layer, WithRecipe)]
    return [layer for layer in layers if layer.recipe.y.b not in ("bf16", *_BY_CHANCE)]


def _pull(model: nn.Module, lr: float, step: int, steps: int) -> None:
    """CAGE (arXiv 2510.18784): w ← w - lr λ (w - Q(w)), where λ rises from 0."""
    ramp = 1 - (steps - step) / (PULL_SHARE * steps)
    if ramp <= 0:
        return
    share = min(1, TURNS * lr * STRENGTH * ramp)  # of the way to the code
    for layer in _rounding_layers(model)[step % TURNS :: TURNS]:
        weight = layer.weight  # under FSDP a rank has some rows, and a scale may cover those of others
        local(weight).lerp_(local(placed_like(weight, layer.rounded(whole(weight)))), share)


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
