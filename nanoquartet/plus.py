"""--recipe plus: any recipe with a calmer ending. docs/training.md has how little it gains.

A weight that lies between two codes flips from one to the other until the last step, and the run ends on whichever
came last. So the end of the run pulls each weight toward its code, and the result is a mean over many steps.
"""

import re

import torch
from torch import nn
from torch.optim import Optimizer

import quartet
from nanoquartet.ranks import local, placed_like, seed_torch, whole

PULL_SHARE, MEAN_SHARE = 0.2, 0.1  # of the run, at its end
STRENGTH = 10  # CAGE's λ at the last step
TURNS = 4  # a layer is pulled on one step in four, and four times as far, which saves three quarters of the work
NO_FIXED_CODE = ("bf16", "sr", "fp4-nv-sr", "ms-eden")


def split(recipe: str) -> tuple[str, bool]:
    """A recipe's text without `plus`, and whether it had that: as a word, or as in "bf16-plus"."""
    words = [word.strip() for word in recipe.split(",") if word.strip()]
    kept = [re.sub("(?i)-plus$", "", word) for word in words if word.lower() != "plus"]
    return ",".join(kept), kept != words


@torch.no_grad()
def settle(model: nn.Module, optimizers: list[Optimizer], lr: float, step: int, steps: int) -> None:
    """Call this after the optimizers' step. Steps count from 1."""
    _pull(model, lr, step, steps)
    for optimizer in optimizers:
        _average(optimizer, step, steps)


def _has_codes(layer: quartet.QuartetLinear) -> bool:
    """A quantizer with state has none: it is a class, and only real passes may call it."""
    name = layer.recipe.y.b
    return name not in NO_FIXED_CODE and not isinstance(quartet.QUANTIZERS[name], type)


def _pull(model: nn.Module, lr: float, step: int, steps: int) -> None:
    """CAGE (arXiv 2510.18784): w ← w - lr λ (w - Q(w)), where λ rises from 0."""
    ramp = 1 - (steps - step) / (PULL_SHARE * steps)
    if ramp <= 0:
        return
    seed_torch(0, step)  # should a quantizer round by chance, the ranks' weights still stay equal
    share = min(1, TURNS * lr * STRENGTH * ramp)  # of the way to the code
    layers = [layer for layer in model.modules() if isinstance(layer, quartet.QuartetLinear) and _has_codes(layer)]
    for layer in layers[step % TURNS :: TURNS]:
        rounded = layer.rounded(whole(layer.weight))  # under FSDP a rank has some rows, and a scale may cover others
        local(layer.weight).lerp_(local(placed_like(layer.weight, rounded)), share)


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
