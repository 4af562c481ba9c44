"""A block's four linear layers, forward and backward, with their quantizers."""

from collections.abc import Collection
from dataclasses import replace
from functools import cache, partial

import torch
import torch.nn.functional as F
from torch import Tensor

import quartet
from experiments.bench.rows import Rows, Setup, over_widths, report
from experiments.common import tables
from model import PRESETS, Config, Llama
from nanoquartet import kernels
from nanoquartet.bench import timing
from nanoquartet.bench.linear import Contender, Linear, Operands, draw_operands, phases
from nanoquartet.bench.timing import Phases
from nanoquartet.layers.choosing import layer_shapes

PASSES = ("forward", "backward", "both")


@cache
def block_layers(config: Config) -> dict[str, tuple[int, int]]:
    """The inputs and outputs of each linear layer that model.py gives a block."""
    with torch.device("meta"):
        llama = Llama(replace(config, n_layer=1), torch.nn.Linear)
    return {name.removeprefix("blocks.0."): shape for name, shape in layer_shapes(llama.state_dict()).items()}


def _shapes(width: int) -> list[tuple[int, int]]:
    return [(outputs, inputs) for inputs, outputs in block_layers(Config(1, width, 1)).values()]


def _contenders(setup: Setup, width: int, tokens: int, names: set[str]) -> dict[str, Phases]:
    operands = [draw_operands(setup, tokens, *shape) for shape in _shapes(width)]
    signs = setup.randn(32).sign()
    ours = partial(quartet.linear, backend=setup.backend, signs=signs)
    reference = partial(quartet.linear, backend="reference", signs=signs)
    table = {
        "quartet": Contender(ours, reference, lambda t: t),
        "bf16": Contender(F.linear, F.linear, Tensor.bfloat16, Tensor.bfloat16),
        "fp32": Contender(F.linear, F.linear, Tensor.float),
        "fp32-onednn": Contender(F.linear, F.linear, lambda t: t.float().to_mkldnn()),
        "reference": Contender(reference, reference, Tensor.float),
        "reference-compiled": Contender(torch.compile(reference, dynamic=False), reference, Tensor.float),
    }
    return {name: phases(name, contender, operands) for name, contender in table.items() if name in names}


def by_width(setup: Setup) -> Rows:
    def contenders(width: int, dropped: Collection[str]) -> dict[str, Phases]:
        names = {"quartet", "bf16"}
        if setup.device.type == "cpu":
            names |= {"fp32", "fp32-onednn"} if torch.backends.mkldnn.is_available() else {"fp32"}
        elif setup.dtype == torch.float32:
            names.add("fp32")
        if width == PRESETS[setup.preset].n_embd:  # compiling takes a minute for each width
            names |= {"reference", "reference-compiled"}
        return _contenders(setup, width, setup.tokens, names.difference(dropped))

    rows = over_widths(setup, contenders)
    report(f"A block's four linear layers at {setup.tokens} tokens, quantization included", rows, PASSES)
    return rows


def with_host(setup: Setup) -> Rows:
    """Python's time and the launches count here, on a GPU too. They are all that the smallest layer costs."""

    def both_passes(linear: Linear, x: Tensor, w: Tensor) -> None:
        torch.autograd.grad(linear(x, w), (x, w), x)

    x, w = setup.randn(32, 32).requires_grad_(), setup.randn(32, 32).requires_grad_()
    linears: dict[str, Linear] = {"quartet": partial(quartet.linear, backend=setup.backend), "fp32": F.linear}
    smallest: dict[str, Phases] = {name: {"run": partial(both_passes, run, x, w)} for name, run in linears.items()}
    rows = {"a 32 × 32 layer": timing.race(setup, smallest, with_host=True, repeats=200)}

    for tokens in setup.tokens // 8 or 1, setup.tokens:
        block = _contenders(setup, PRESETS[setup.preset].n_embd, tokens, {"quartet", setup.plain})
        rows[f"the {setup.preset} block's, {tokens} tokens"] = timing.race(setup, block, with_host=True)
    report("Layers, forward and backward, with the host's time included", rows)
    return rows


def _steps_of_algorithm_1(setup: Setup, operands: Operands) -> Phases:
    x, w, dy = operands
    signs = setup.randn(32).sign()
    target = kernels.choose(setup.backend, setup.device, ("quest", "rtn"))
    forward = partial(kernels.quantize, method="quest", target=target, signs=None)
    again = partial(kernels.requantize, method="rtn", signs=signs)
    both = partial(kernels.quantize_both, dy, "rtn", target, signs)
    x_q, w_q = forward(x), forward(w)
    xt_q, wt_q = again(x_q), again(w_q)
    g_q, gt_q = both()
    return {
        "quantize x, w": lambda: (forward(x), forward(w)),
        "quantize dy": both,
        "requantize": lambda: (again(x_q), again(w_q)),
        "GEMM y": lambda: kernels.gemm(x_q, w_q, setup.dtype),
        "GEMM dx": lambda: kernels.gemm(g_q, wt_q, setup.dtype, x_q),
        "GEMM dw": lambda: kernels.gemm(gt_q, xt_q, torch.float32, w_q),
    }


def split(setup: Setup) -> Rows:
    rows = {}
    for outputs, inputs in _shapes(PRESETS[setup.preset].n_embd):
        steps = _steps_of_algorithm_1(setup, draw_operands(setup, setup.tokens, outputs, inputs))
        rows[f"{inputs} -> {outputs}"] = timing.race(setup, {"quartet": steps})
    seconds = {label: timing.medians(times)["quartet"] for label, times in rows.items()}
    seconds["all four"] = {step: sum(row[step] for row in seconds.values()) for step in [*steps, "both"]}
    print(f"\nWhere the time of the {setup.preset} block's layers goes")
    table = [[label, *(f"{row[step] / row['both']:.0%}" for step in steps)] for label, row in seconds.items()]
    tables.print_table(["layer", *steps], table)
    return rows


def by_tokens(setup: Setup) -> Rows:
    width = PRESETS[setup.preset].n_embd
    least = min(setup.tokens, 4096)
    sizes = {"quartet": least, "3× the tokens": 3 * least, "10× the tokens": 10 * least}
    contenders = {name: _contenders(setup, width, size, {"quartet"})["quartet"] for name, size in sizes.items()}
    rows = {f"{least} tokens": timing.race(setup, contenders)}
    report(f"Time of the {setup.preset} block's layers as the tokens grow", rows)
    return rows


def saved_bytes(setup: Setup) -> dict[str, int]:
    def measure(linear: Linear) -> int:
        saved: list[Tensor] = []
        with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda _: saved[0]):
            for shape in _shapes(PRESETS[setup.preset].n_embd):
                x, w, _ = draw_operands(setup, setup.tokens, *shape)
                linear(x.bfloat16().requires_grad_(), w.bfloat16().requires_grad_())
        return sum(tensor.untyped_storage().nbytes() for tensor in saved)

    sizes = {"quartet": measure(partial(quartet.linear, backend=setup.backend)), "bf16": measure(F.linear)}
    print(f"\nSaved for the backward pass: {sizes['quartet']:,} bytes, {sizes['quartet'] / sizes['bf16']:.3f}× BF16's")
    return sizes
