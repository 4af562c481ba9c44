"""What a recipe's numbers cost, and whether hardware takes them. Both are read off a quantizer's results."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from nanoquartet.kernels import backends, grouping
from nanoquartet.layers import naming

# Bits, mantissa bits, the least normal value and the largest. The narrowest comes first.
_CODES = {
    "E2M1": (4, 1, 1, 6),
    "INT4": (4, 3, 8, 8),
    "E2M3": (6, 3, 1, 7.5),
    "E3M2": (6, 2, 2**-2, 28),
    "E4M3": (8, 3, 2**-6, 448),
    "E5M2": (8, 2, 2**-14, 57344),
    "INT8": (8, 7, 128, 128),
}


class Format(NamedTuple):
    code: str
    scale: str | None = None  # None for an operand that is not rounded
    group: int = 1
    shared: int = 1  # values for each scale: more than a group, in tiles

    @property
    def bits(self) -> float:
        """For each value. A tensor's one scale, and the mask, do not count."""
        if self.scale is None:
            return 16
        return _CODES.get(self.code, [32])[0] + (32 if self.scale == "float32" else 8) / self.shared

    def __str__(self) -> str:
        return f"{self.bits:.3g} bits a value ({self.code}, with one {self.scale} scale for each {self.shared})"


def _lies_on(v: Tensor, code: str, tolerance: float = 0) -> bool:
    _, mantissa_bits, least_normal, largest = _CODES[code]
    steps = v / (torch.exp2(torch.frexp(v).exponent - 1.0).clamp(min=least_normal) / 2**mantissa_bits)
    on_the_grid = ((steps - steps.round()).abs() <= tolerance) | (v == 0)
    return bool(on_the_grid.all() and (v.abs() <= largest + tolerance).all())


def _scale_format(s: Tensor) -> str:
    """Each may stand under one float32 for the tensor, such as rtn's 4/3."""
    if len(torch.frexp(s).mantissa.unique()) <= 1:
        return "E8M0"
    tops = range(128, 449, 16)  # what the largest may be, in E4M3
    return "E4M3" if any(_lies_on(s / s.max() * top, "E4M3", 1e-4) for top in tops) else "float32"


@torch.no_grad()
def measure(quartet: dict[str, Any], method: str, p: Any, x: Tensor, tiles: bool = False) -> Format:
    """The narrowest format that holds what a quantizer makes of the matrix x. `quartet` is that file's globals."""
    if (quantizer := quartet["QUANTIZERS"][method]) is None:
        return Format("bf16")
    with torch.random.fork_rng([x.device] if x.is_cuda else []):
        codes, s, _ = (grouping.in_tiles(quantizer) if tiles else quantizer)(quartet["rotate"](x, None, p))
    codes = codes.float().cpu()
    scales = torch.as_tensor(s).float().cpu().expand(codes.shape)[codes != 0]  # zeros need none
    code = next((code for code in _CODES if _lies_on(codes, code)), "float32")
    return Format(code, _scale_format(scales.unique()), p.group, p.group**2 if tiles else p.group)


def of_operands(recipe: Any, twin: Any, real: Tensor | None = None) -> dict[str, Format | None]:
    """By operand. A reader's own quantizer is tried only on a `real` matrix. Without one, its format is None."""
    own = twin.edits(*set(naming.methods(recipe)))
    gaussian = torch.randn(64, 512, generator=torch.Generator().manual_seed(0), dtype=torch.float32, device="cpu")
    found: dict[str, Format | None] = {}
    for product, operands in naming.PRODUCTS.items():
        p = getattr(recipe, product)
        for operand, method in zip(operands, (p.a, p.b)):
            x = real if method in own or twin.edits("rotate") else gaussian
            tiles = recipe.tiles and operand == "w"
            found[f"{product}.{operand}"] = None if x is None else measure(twin.source, method, p, x, tiles)
    return found


def _has_a_tensor_core(a: Format, b: Format) -> bool:
    """By the PTX ISA's block-scaled products, which Blackwell has."""
    if a.scale != b.scale or a.scale == "float32":
        return False
    if a.group == 16:
        return a.scale is None or a.code == b.code == "E2M1"
    floats = {a.code, b.code}.isdisjoint({"INT4", "INT8", "float32"})
    return a.scale is None or (a.scale == "E8M0" and a.group % 32 == 0 and floats)


def summary(formats: dict[str, Format | None]) -> str:
    """Each format, with its operands unless all have it. Then the products that no hardware runs."""
    users: dict[Format | None, list[str]] = {}
    for operand, own in formats.items():
        users.setdefault(own, []).append(operand)
    parts = []
    for own, operands in users.items():
        text = "bits not known, as the code is yours" if own is None else str(own) if own.scale else "no rounding"
        parts.append(text if len(users) == 1 else f"{text} in {', '.join(operands)}")
    lacking = []
    for product, (first, second) in naming.PRODUCTS.items():
        a, b = formats[f"{product}.{first}"], formats[f"{product}.{second}"]
        if a and b and not _has_a_tensor_core(a, b):
            lacking.append(product)
    return "; ".join(parts + [f"no tensor core takes the format of {', '.join(lacking)}"] * bool(lacking))


def describe(recipe: Any, twin: Any) -> str:
    """Of a recipe that `twin` has prepared."""
    if not any(twin.source["QUANTIZERS"][method] for method in naming.methods(recipe)):
        return "no quantization: torch's own matmul"
    return f"{backends.describe(recipe, twin)}; {summary(of_operands(recipe, twin))}"
