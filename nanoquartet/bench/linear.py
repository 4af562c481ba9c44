"""Linear layers as contenders: forward and backward, with their quantizers."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from nanoquartet.bench import timing
from nanoquartet.bench.timing import Phases, Track

Linear = Callable[[Tensor, Tensor], Tensor]
Operands = tuple[Tensor, Tensor, Tensor]  # x, w and dy


class Contender(NamedTuple):
    linear: Linear
    exact: Linear  # what it should compute
    activations: Callable[[Tensor], Tensor]  # into the form that it takes
    weights: Callable[[Tensor], Tensor] = Tensor.float


def draw_operands(track: Track, tokens: int, outputs: int, inputs: int) -> Operands:
    x = track.randn(tokens, inputs).to(track.dtype)
    dy = track.randn(tokens, outputs).to(track.dtype)
    return x, track.randn(outputs, inputs), dy


def _check(name: str, exact: Linear, *tensors: Tensor) -> None:
    """Some rows of each result: a row of y and dx needs one token, and a row of dw one output."""
    x, w, dy, y, dx, dw = (tensor.detach().to_dense() for tensor in tensors)
    x, w = x.float(), w.float()
    tokens, outputs = x[-32:].requires_grad_(), w[-32:].requires_grad_()
    timing.check(f"{name}'s y", y[-32:], exact(tokens, w))
    timing.check(f"{name}'s dx", dx[-32:], torch.autograd.grad(exact(tokens, w), tokens, dy[-32:].float())[0])
    timing.check(f"{name}'s dw", dw[-32:], torch.autograd.grad(exact(x, outputs), outputs, dy[:, -32:].float())[0])


def phases(name: str, contender: Contender, operands: list[Operands]) -> Phases:
    """Forward through every layer, then backward. The first results are checked."""
    layers = []
    for x, w, dy in operands:
        x = contender.activations(x).detach().requires_grad_()
        w = contender.weights(w).detach().requires_grad_()
        layers.append((x, w, contender.activations(dy)))
    outputs: list[Tensor] = []
    checked = False

    def forward() -> None:
        outputs.extend(contender.linear(x, w) for x, w, _ in layers)

    def backward() -> None:
        nonlocal checked
        for x, w, dy in layers:
            y = outputs.pop(0)
            dx, dw = torch.autograd.grad(y, (x, w), dy)
            if not checked:
                _check(name, contender.exact, x, w, dy, y, dx, dw)
        checked = True

    return {"forward": forward, "backward": backward}
