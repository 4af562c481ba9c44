"""A block's four linear layers, forward and backward, with their quantizers."""

from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

import quartet
from experiments.bench import timing
from experiments.bench.timing import Phases, Rows, Setup
from model import PRESETS, Config

Linear = Callable[[Tensor, Tensor], Tensor]
Operands = tuple[Tensor, Tensor, Tensor]  # x, w and dy


class Contender(NamedTuple):
    linear: Linear
    exact: Linear  # what it should compute
    activations: Callable[[Tensor], Tensor]  # into the form that it takes
    weights: Callable[[Tensor], Tensor] = Tensor.float


def _shapes(width: int) -> list[tuple[int, int]]:
    """Outputs and inputs of the four layers."""
    hidden = Config(1, width, 1).n_hidden
    return [(3 * width, width), (width, width), (2 * hidden, width), (width, hidden)]


def _operands(setup: Setup, outputs: int, inputs: int) -> Operands:
    x = setup.randn(setup.tokens, inputs).to(setup.dtype)
    dy = setup.randn(setup.tokens, outputs).to(setup.dtype)
    return x, setup.randn(outputs, inputs), dy


def _check(name: str, exact: Linear, *tensors: Tensor) -> None:
    """Some rows of each result: a row of y and dx needs one token, and a row of dw one output."""
    x, w, dy, y, dx, dw = (tensor.detach().to_dense() for tensor in tensors)
    x, w = x.float(), w.float()
    tokens, outputs = x[-32:].requires_grad_(), w[-32:].requires_grad_()
    timing.check(f"{name}'s y", y[-32:], exact(tokens, w))
    timing.check(f"{name}'s dx", dx[-32:], torch.autograd.grad(exact(tokens, w), tokens, dy[-32:].float())[0])
    timing.check(f"{name}'s dw", dw[-32:], torch.autograd.grad(exact(x, outputs), outputs, dy[:, -32:].float())[0])


def _phases(name: str, contender: Contender, operands: list[Operands]) -> Phases:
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


def _contenders(setup: Setup, width: int, dropped: Collection[str]) -> dict[str, Phases]:
    operands = [_operands(setup, *shape) for shape in _shapes(width)]
    signs = setup.randn(32).sign()
    ours = partial(quartet.linear, backend=setup.backend, signs=signs)
    reference = partial(quartet.linear, backend="reference", signs=signs)
    table = {
        "quartet": Contender(ours, reference, lambda t: t),
        "bf16": Contender(F.linear, F.linear, Tensor.bfloat16, Tensor.bfloat16),
    }
    if setup.device.type == "cpu":
        table["fp32"] = Contender(F.linear, F.linear, Tensor.float)
        if torch.backends.mkldnn.is_available():
            table["fp32-onednn"] = Contender(F.linear, F.linear, lambda t: t.float().to_mkldnn())
    if width == PRESETS[setup.preset].n_embd:  # compiling takes a minute for each width
        table["reference"] = Contender(reference, reference, Tensor.float)
        table["reference-compiled"] = Contender(torch.compile(reference, dynamic=False), reference, Tensor.float)
    return {name: _phases(name, contender, operands) for name, contender in table.items() if name not in dropped}


def by_width(setup: Setup) -> Rows:
    rows = timing.over_widths(setup, partial(_contenders, setup))
    title = f"A block's four linear layers at {setup.tokens} tokens, quantization included"
    timing.report(title, rows, ("forward", "backward", "both"))
    return rows


def saved_bytes(setup: Setup) -> dict[str, int]:
    def measure(linear: Linear) -> int:
        saved: list[Tensor] = []
        with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda _: saved[0]):
            for shape in _shapes(PRESETS[setup.preset].n_embd):
                x, w, _ = _operands(setup, *shape)
                linear(x.bfloat16().requires_grad_(), w.bfloat16().requires_grad_())
        return sum(tensor.untyped_storage().nbytes() for tensor in saved)

    sizes = {"quartet": measure(partial(quartet.linear, backend=setup.backend)), "bf16": measure(F.linear)}
    print(f"\nSaved for the backward pass: {sizes['quartet']:,} bytes, {sizes['quartet'] / sizes['bf16']:.3f}× BF16's")
    return sizes
