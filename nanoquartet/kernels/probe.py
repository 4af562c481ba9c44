"""Runs the kernels beside quartet.py's own code on fixed inputs, to see if they compute the same.

Both sides go through quartet.py, once with the target "reference" and once with the kernels'. So only results count,
and no name or comment. Rounding in float32 can move a code that lies on a boundary, and each trial allows for that.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

_CPU = torch.device("cpu")


class Source(NamedTuple):
    """quartet.py, as it is at this moment."""

    quantize: Callable[..., Any]  # (x, method, target, signs)
    layer: Callable[..., Tensor]  # Algorithm 1, as (x, w, fwd, bwd, target, signs, dtype)
    names: dict[str, Any]  # its globals


def _normal(*shape: int) -> Tensor:
    generator = torch.Generator().manual_seed(sum(shape))
    return torch.randn(shape, generator=generator, dtype=torch.float32, device=_CPU)


def _varied(rows: int) -> Tensor:
    """Rows from 2^-40 to 2^20 in size. Half have long tails, and some an outlier in the channel that H makes a mean."""
    x = _normal(rows, 256)
    x[::2] **= 3
    x[::7, ::32] += 9
    return x * torch.logspace(-40, 20, rows, base=2, dtype=torch.float32, device=_CPU)[:, None]


def _quantized(source: Source, x: Tensor, method: str, target: str) -> tuple[Tensor, Tensor]:
    q = source.quantize(x, method, target, _normal(32).sign().to(x.device))
    return q.dequantize().cpu(), q.unclipped().cpu()


def same_codes(source: Source, method: str, target: str, device: torch.device) -> bool:
    """Each value and each bit of the mask must be the reference's, for x itself or for x moved by a hair."""
    x = _varied(256)
    x[0], x[1, 0], x[1, 32] = 0, torch.nan, torch.inf
    values, mask = _quantized(source, x.to(device), method, target)
    same_value, same_bit = torch.zeros_like(mask), values.isnan()
    for nudge in 1, 1 - 2**-13, 1 + 2**-13:
        wanted_values, wanted_mask = _quantized(source, x * nudge, method, "reference")
        same_value |= torch.isclose(values, wanted_values, rtol=1e-6, atol=0, equal_nan=True)
        same_bit |= mask == wanted_mask
    return bool(same_value.all() and same_bit.all())


def same_noise(source: Source, method: str, target: str, device: torch.device) -> bool:
    """The two sides draw other numbers. But they must have one grid, one bias and one variance, and fresh noise."""
    x = _varied(128)
    centre, _ = _quantized(source, x.to(device), "rtn", target)
    unit = centre.abs().amax(-1, keepdim=True)

    def sample(target: str, device: torch.device) -> tuple[Tensor, Tensor]:
        first, mask = _quantized(source, x.to(device), method, target)
        second, _ = _quantized(source, x.to(device), method, target)
        error, again = (first - centre) / unit, (second - centre) / unit
        moments = error, error * centre.sign(), error**2, error * again, error * error.roll(1, -1), mask
        grid = torch.frexp(first.abs()).mantissa.round(decimals=4).unique()
        return torch.stack(moments).flatten(1), grid

    moments, grid = sample(target, device)
    wanted_moments, wanted_grid = sample("reference", _CPU)
    difference = moments - wanted_moments
    chance = 7 * difference.std(1) / x.numel() ** 0.5  # seven standard errors
    return torch.equal(grid, wanted_grid) and bool((difference.mean(1).abs() <= chance).all())


def same_layer(source: Source, fwd: str, bwd: str, dtype: torch.dtype, target: str, device: torch.device) -> bool:
    """y, dx and dw of a ragged layer. A few codes may differ, which leaves most results as they are."""

    def run(target: str, device: torch.device) -> list[Tensor]:
        x = _normal(136, 96).to(device, dtype).requires_grad_()
        w = _normal(40, 96).to(device).requires_grad_()
        dy, signs = _normal(136, 40).to(device, dtype), _normal(32).sign().to(device)
        torch.default_generator.manual_seed(0)  # for an edit that draws random numbers
        with torch.autograd.set_multithreading_enabled(False):
            y = source.layer(x, w, fwd, bwd, target, signs, dtype)
            return [t.detach().cpu().float() for t in (y, *torch.autograd.grad(y, (x, w), dy))]

    def close(got: Tensor, wanted: Tensor) -> bool:
        errors = (got - wanted).abs() / wanted.square().mean().sqrt().clamp(min=1e-30)
        return bool(errors.square().mean().sqrt() < 0.01 and (errors < 1e-4).float().mean() > 0.25)

    return all(map(close, run(target, device), run("reference", _CPU)))
