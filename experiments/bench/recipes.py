"""What an ablation costs: the default run's step under other recipes and edits, over its time on the kernels."""

from functools import partial
from importlib.util import find_spec
from unittest import mock

import torch
from torch import Tensor

import quartet
from experiments.bench import step
from experiments.bench.rows import Rows, Setup
from experiments.common import tables
from experiments.simulated import Pair, SimulatedLinear
from nanoquartet import devices
from nanoquartet.bench import timing

# An edited quantizer takes the same path as a new one, so copies stand for edits.
_COPIES = {f"own-{name}": lambda h, original=quartet.QUANTIZERS[name]: original(h) for name in ("quest", "rtn")}
_RECIPES = ["rotation=0", "mask=off,signs=off", "quest-rms:sr", "bwd=bf16", "fwd=bf16", "y.x=bf16"]
_RECIPES += ["y.x=bf16,dx.w=bf16,dw.x=bf16", "fwd=own-quest", "bwd=own-rtn", "fp8:fp8", "group=16", "rotation=128"]
_RECIPES += ["mxfp4", "nvfp4", "quartet-ii"]


class Torchao(SimulatedLinear):
    """The recipe mxfp4, with each operand through torchao's to_mx. It multiplies in BF16 if the hardware has that."""

    def operands(self, x: Tensor, w: Tensor) -> Pair:
        return x, w  # each product rounds its own

    def product(self, x: Tensor, w: Tensor) -> Tensor:
        from torchao.prototype.mx_formats.mx_tensor import to_dtype, to_mx

        fp4, dtype = torch.float4_e2m1fn_x2, torch.bfloat16 if devices.has_bf16(x.device) else torch.float32
        packed = (to_mx(operand.contiguous(), fp4, 32) for operand in (x, w))
        a, b = (to_dtype(codes, scales, fp4, 32, dtype) for scales, codes in packed)
        return (a @ b.T).float()

    def gradients(self, dy: Tensor, x: Tensor, w: Tensor) -> Pair:
        return self.product(dy, w.T), self.product(dy.T, x.T)


def costs(setup: Setup) -> Rows:
    """Always eager. With few --tokens, the step has fewer sequences than the default run's 8."""
    flags = {"quartet": [], **{recipe: [f"--recipe={recipe}"] for recipe in _RECIPES}}
    flags["--backend reference"] = ["--backend=reference"]
    if find_spec("torchao"):
        flags["torchao's to_mx"] = [f"--linear={__name__}:Torchao"]
    windows = torch.randint(256, (max(1, min(8, setup.tokens // 128)), 129))
    shared = [f"--device={setup.device}", f"--dtype={str(setup.dtype).removeprefix('torch.')}"]
    with mock.patch.dict(quartet.QUANTIZERS, _COPIES):
        runs = {name: step.Trainee([*shared, *own], 256) for name, own in flags.items()}
        steps: dict[str, timing.Phases] = {name: {"step": partial(run.step, windows, 1)} for name, run in runs.items()}
        times = timing.race(setup, steps, with_host=True, repeats=len(windows))
    print(f"\nA step of the default run, over the paper's {1e3 * timing.medians(times)['quartet']['both']:.3g} ms")
    ratios = [[name, "{:.2f}× ({:.2f}-{:.2f})".format(*timing.ratio(times, name))] for name in list(times)[1:]]
    tables.print_table(["What runs", "Time"], ratios)
    return {"tiny": times}
