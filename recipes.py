"""Quartet's catalogue: formats, scale rules and recipes beyond the paper's. Add your own here.

    python train.py --recipe nvfp4
    python train.py --recipe y.x=fp6-e2m3-up,dw.rotation=0

A quantizer is one function, or a class if it keeps state, and one entry in QUANTIZERS. A recipe is one entry in
RECIPES, and docs/recipes.md has its switches. quartet.py runs this file if it lies beside it, by its first words.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from quartet import CLIP, QUANTIZERS, RECIPES, Groups, Product, Recipe, Rounding

# isort: split
from quartet import absmax, e2m1, e8m0, rms, small_float, stochastic

_TINY = 1e-30  # the least float32 scale, so that zeros give zeros

# ---- Codes. An integer is a float whose values all lie below its least normal one


class Code(NamedTuple):
    mantissa_bits: int
    least_normal: float
    largest: float


CODES = {
    "fp4": Code(1, 1, 6),  # E2M1
    "fp6-e2m3": Code(3, 1, 7.5),
    "fp6-e3m2": Code(2, 2**-2, 28),
    "fp8": Code(3, 2**-6, 448),  # E4M3
    "int4": Code(3, 8, 7),
    "int8": Code(7, 128, 127),
}

# ---- Scales: each group's largest magnitude [..., 1], and the largest code -> each group's scale [..., 1]


def _ocp(largest: Tensor, top: float) -> Tensor:
    """The MX standard's rule: a power of two, rounded down. FP4's largest value lands in [4, 8), and clips at 6."""
    return e8m0(largest / 2 ** math.floor(math.log2(top)))


def _up(largest: Tensor, top: float) -> Tensor:
    """The smallest power of two that does not clip."""
    s = e8m0(largest / top)
    return torch.where(s * top < largest, 2 * s, s)


def _e4m3(v: Tensor, rounding: Rounding = torch.round) -> Tensor:
    return small_float(v.clamp(min=2**-9), 3, 2**-6, 448, rounding)  # 2^-9 is its least value above zero


def _tensor_scale(largest: Tensor, top: float, top_scale: float) -> Tensor:
    """One float32, with which the largest value of all has the code `top` and the group's scale `top_scale`."""
    return (largest.max() / (top * top_scale)).clamp(min=_TINY)


def _nv(largest: Tensor, top: float) -> Tensor:
    """NVFP4's rule: an E4M3 number for each group, under a scale for the tensor."""
    unit = _tensor_scale(largest, top, 448)
    return _e4m3(largest / top / unit) * unit


def _fp32(largest: Tensor, top: float) -> Tensor:
    return (largest / top).clamp(min=_TINY)


SCALES = {"ocp": _ocp, "up": _up, "nv": _nv, "fp32": _fp32}

# ---- Quantizers


def _to_nearest(code: Code, scale: Callable[[Tensor, float], Tensor], h: Tensor) -> Groups:
    s = scale(absmax(h), code.largest)
    return small_float(h / s, *code, torch.round), s, None


def _quest_std(h: Tensor) -> Groups:
    """QuEST as its authors released it. It loses a group that rotates to a constant, and all that lies below 1e-8."""
    shifted = h - h[..., :1]  # so that a constant group gives exactly 0
    sigma = rms(shifted - shifted.mean(-1, keepdim=True))
    s = e8m0(sigma * CLIP + 1e-8)
    v = h / s
    return e2m1(v), s, v.abs() < 6


def _nv_sr(h: Tensor) -> Groups:
    """As in TransformerEngine. Where a scale rounds down, the largest value clips by up to 1/17: a slight bias."""
    s = _nv(absmax(h), 6)
    return e2m1(h / s, stochastic), s, None


def _four_over_six(h: Tensor) -> Groups:
    """No code lies between 4 and 6. So each group puts its largest value at both, and keeps the smaller error."""
    largest = absmax(h)
    unit = _tensor_scale(largest, 6, 256)  # 256 leaves room for scales 6/4 as large

    def candidate(top: int) -> tuple[Tensor, Tensor]:
        s = _e4m3(largest / 6 / unit * (6 / top)) * unit
        error = (e2m1(h / s) * s - h) / unit
        return s, error.square().sum(-1, keepdim=True)

    six, six_error = candidate(6)
    four, four_error = candidate(4)
    s = torch.where(four_error < six_error, four, six)
    return e2m1(h / s), s, None


def _ms_eden(h: Tensor) -> Groups:
    """Unbiased over the rotation's signs. Codes are rounded to nearest, and only the scales stochastically.

    Each group has its own factor, as in the authors' CUDA kernels. Their simulation has one for each rotation.
    """
    largest, top = absmax(h), 6 * 16 / 17 / 0.93  # the authors' choice, which clips a little
    unit = _tensor_scale(largest, top, 256)  # 256 leaves room for the correction
    s = _e4m3(largest / top / unit)
    v = h / (s * unit)
    codes = e2m1(v)
    # Rounding shortens a rotated group along its own direction. EDEN's factor <v, v> / <v, codes> undoes that.
    length = v.square().sum(-1, keepdim=True)
    kept = (v * codes).sum(-1, keepdim=True)
    return codes, _e4m3(s * length / kept.clamp(min=_TINY), stochastic) * unit, None


class Delayed(nn.Module):
    """A quantizer with state: `fp4-nv`, whose scale for the tensor comes from the last 16 passes and not this one.

    A kernel could then read the tensor just once. Each layer builds one of these for each operand that names it.
    """

    history: Tensor

    def __init__(self, in_features: int, out_features: int) -> None:
        super().__init__()
        self.register_buffer("history", torch.zeros(16))  # buffers are saved with the model

    def reset_parameters(self) -> None:  # torch's convention, for a model that was built on the meta device
        self.history.zero_()

    def forward(self, h: Tensor) -> Groups:
        largest = absmax(h)
        known = torch.where(self.history.any(), self.history.max(), largest.max())  # at first, nothing is
        if self.training:
            newest = largest.max().nan_to_num(nan=0, posinf=0)  # one overflow must not spoil the next 16 passes
            self.history.copy_(torch.cat([newest[None], self.history[:-1]]))
        unit = _tensor_scale(known, 6, 448)
        s = _e4m3(largest / 6 / unit) * unit
        return e2m1(h / s), s, None


# Any code goes with any scale. "fp4-ocp" is `rtn` without its ¾, and "fp4-nv" in groups of 16 is NVFP4.
QUANTIZERS |= {f"{c}-{s}": partial(_to_nearest, CODES[c], SCALES[s]) for c in CODES for s in SCALES}
QUANTIZERS |= {
    "quest-std": _quest_std,
    "fp8": QUANTIZERS["fp8-up"],
    "fp4-nv-sr": _nv_sr,
    "four-over-six": _four_over_six,
    "ms-eden": _ms_eden,
    "delayed": Delayed,
}

# ---- Recipes


def _unrotated(method: str) -> Recipe:
    """Each of the six operands is rounded once, from the original."""
    p = Product(method, method, rotation=0)
    return Recipe(p, p, p, requantize=False)


RECIPES |= {
    "quartet": RECIPES["paper"],
    "mxfp8": _unrotated("fp8"),
    "mxfp4": _unrotated("fp4-ocp"),
    "no-hadamard": Recipe.of("rotation=0"),
    # NVIDIA's (arXiv 2509.25149). A tile of w is a tile of wᵀ too, so both passes see the same weights.
    "nvfp4": Recipe(
        y=Product("fp4-nv", "fp4-nv", group=16, rotation=0),
        dx=Product("fp4-nv-sr", "fp4-nv", group=16, rotation=0),
        dw=Product("fp4-nv-sr", "fp4-nv", group=16, rotation=16),
        signs="fixed",
        requantize=False,
        tiles=True,
    ),
    # Panferov et al. (arXiv 2601.22813)
    "quartet-ii": Recipe(
        y=Product("four-over-six", "four-over-six", group=16, rotation=0),
        dx=Product("ms-eden", "ms-eden", group=16, rotation=128),
        dw=Product("ms-eden", "ms-eden", group=16, rotation=128),
    ),
}
