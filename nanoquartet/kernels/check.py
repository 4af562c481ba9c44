"""The check that the kernels pass before their first use, in case they are miscompiled or have been edited.

A twin runs beside its step's plain torch, which no reader has edited: those that are have no twin. On a GPU this takes
every path that training takes, since nothing else stands between a misread ISA and a silently wrong run.
"""

import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from nanoquartet.errors import BackendError
from nanoquartet.kernels import cuda, nvrtc, ops, twins
from nanoquartet.kernels.packed import BLOCK_BYTES, CODE_BYTES, METHODS, TILE, Packed
from nanoquartet.kernels.schedule import schedule

_CPU = torch.device("cpu")


def _normal(*shape: int) -> Tensor:
    generator = torch.Generator().manual_seed(sum(shape))
    return torch.randn(shape, generator=generator, dtype=torch.float32, device=_CPU)


def _varied(rows: int) -> Tensor:
    """Rows from 2^-40 to 2^20 in size. Half have long tails, and some an outlier in the channel that H makes a mean."""
    x = _normal(rows, 256)
    x[::2] **= 3
    x[::7, ::32] += 9
    return x * torch.logspace(-40, 20, rows, base=2, dtype=torch.float32, device=_CPU)[:, None]


def _quantized(x: Tensor, method: str, target: str) -> tuple[Tensor, Tensor]:
    quantize: Any = twins.unedited["_quantize"] if target == "reference" else ops.quantize
    q = quantize(x, method, target, _normal(32).sign().to(x.device))
    return q.dequantize().cpu(), q.unclipped().cpu()


def _same_codes(method: str, target: str, device: torch.device) -> bool:
    """Each value and each bit of the mask must be the reference's, for x itself or for x moved by a hair."""
    x = _varied(256)
    x[0], x[1, 0], x[1, 32] = 0, torch.nan, torch.inf
    values, mask = _quantized(x.to(device), method, target)
    same_value, same_bit = torch.zeros_like(mask), values.isnan()
    for nudge in 1, 1 - 2**-13, 1 + 2**-13:
        wanted_values, wanted_mask = _quantized(x * nudge, method, "reference")
        same_value |= torch.isclose(values, wanted_values, rtol=1e-6, atol=0, equal_nan=True)
        same_bit |= mask == wanted_mask
    return bool(same_value.all() and same_bit.all())


def _same_noise(method: str, target: str, device: torch.device) -> bool:
    """The two sides draw other numbers. But they must have one bias and one variance, and fresh noise."""
    x = _varied(128)
    centre, _ = _quantized(x.to(device), "rtn", target)
    unit = centre.abs().amax(-1, keepdim=True)

    def moments(target: str, device: torch.device) -> Tensor:
        error, again = ((_quantized(x.to(device), method, target)[0] - centre) / unit for _ in range(2))
        return torch.stack([error, error * centre.sign(), error**2, error * again, error * error.roll(1, -1)])

    difference = (moments(target, device) - moments("reference", _CPU)).flatten(1)
    chance = 7 * difference.std(1) / x.numel() ** 0.5  # seven standard errors
    return bool((difference.mean(1).abs() <= chance).all())


def _same_step(name: str, target: str, device: torch.device) -> bool:
    """On a ragged layer, in both dtypes. A few codes may differ, which leaves most results as they are."""

    def values(result: Any) -> Tensor:
        if isinstance(result, tuple):
            return torch.cat([values(part) for part in result])
        return (result if isinstance(result, Tensor) else result.dequantize()).cpu().float().flatten()

    def close(got: Tensor, wanted: Tensor) -> bool:
        errors = (got - wanted).abs() / wanted.square().mean().sqrt()
        return bool(errors.square().mean().sqrt() < 0.01 and (errors < 1e-4).float().mean() > 0.25)

    def packed(*shape: int) -> Packed:
        return ops.quantize(_normal(*shape).to(device), "quest", target, None)

    method = next((method for method in ("rtn", "quest", "quest-rms") if method in twins.unedited), None)
    signs = _normal(32).sign().to(device)
    arguments: dict[str, Callable[[torch.dtype], tuple[Any, ...]]] = {
        "_quantize_both": lambda dtype: (_normal(136, 40).to(device, dtype), method, target, signs),
        "_requantize": lambda dtype: (packed(136, 96), method, target, signs),
        "_gemm": lambda dtype: (packed(136, 96), packed(40, 96), dtype),
        "_gradient": lambda dtype: (packed(136, 40), packed(96, 40), packed(136, 96), dtype),
    }
    for given in map(arguments[name], (torch.float32, torch.bfloat16)):
        got = twins.STEPS[name](*given)  # None, if every quantizer that it could be tried with has been edited
        if got is not None and not close(values(got), values(twins.unedited[name](*given))):
            return False
    return True


# ---- A GPU's GEMM has paths that only a larger product takes


def _random_packed(strips: int, steps: int, rng: torch.Generator) -> Packed:
    """Any codes and any mask, with scales of ½, 1 and 2. Their products add up exactly, in whichever order."""
    data = torch.randint(256, (strips, steps, BLOCK_BYTES), generator=rng, dtype=torch.uint8, device=_CPU)
    data[..., CODE_BYTES:] = 126 + data[..., CODE_BYTES:] % 3
    mask = torch.randint(-(2**31), 2**31, (4 * steps, strips * TILE), generator=rng, dtype=torch.int32, device=_CPU)
    return Packed("quest", (strips * TILE, steps * TILE), "", data, mask)


def _same_product(
    library: cuda.Kernels, device: torch.device, blocks: tuple[int, int, int], repeats: int, splits: int
) -> bool:
    """Of a gradient whose m, n and k are so many `blocks`. Its rows come `repeats` times over."""
    m, n, k = blocks
    rng = torch.Generator().manual_seed(0)
    a, b, of = _random_packed(m, k, rng), _random_packed(n, k, rng), _random_packed(m, n, rng)
    sums = a.dequantize().double() @ b.dequantize().double().T
    want = ((sums * of.unclipped()).unflatten(1, (-1, 32)) @ twins.source["H"].double()).flatten(1)

    assert of.mask is not None
    operands = a.data.to(device).repeat(repeats, 1, 1), b.data.to(device)
    mask = of.mask.to(device).repeat(1, repeats)
    sizes = repeats * m * TILE, n * TILE, k * TILE
    plan = schedule(*sizes, library.machine)._replace(splits=splits, band=2)
    got = library.gemm(*operands, *sizes, torch.bfloat16, 1.0, True, mask, plan).view(repeats, *want.shape)
    extremes = torch.stack([got.amin(0), got.amax(0)]).cpu()
    return bool((extremes - want).abs().max() < 2**-7 * want.abs().max())  # BF16's last place


def _same_large_products(library: Any, device: torch.device) -> bool:
    if library.target not in nvrtc.FP4_GPUS:
        return True
    # Nine jobs or more for each team, so that they go round every ring. Odd sizes give tiles of every shape.
    many_tiles = _same_product(library, device, (3, 5, 3), repeats=library.machine.sms | 1, splits=1)
    # Each part of this K is longer than the ring of stages.
    return many_tiles and _same_product(library, device, (2, 2, 23), repeats=1, splits=2)


def _passes(name: str, library: Any, device: torch.device) -> bool:
    if name in METHODS:
        return (_same_noise if name == "sr" else _same_codes)(name, library.target, device)
    return _same_step(name, library.target, device) and (name != "_gemm" or _same_large_products(library, device))


@functools.cache
def _passes_once(name: str, library: Any, device: torch.device) -> bool:
    if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
        raise BackendError("the kernels are checked at first use: run the layer once before you capture a graph")
    with (
        torch.random.fork_rng([device] if device.type == "cuda" else []),  # the run's own draws stay as they are
        ThreadPoolExecutor(1) as thread,  # a new one is free of the caller's autocast, tracing and checkpointing
    ):
        try:
            return thread.submit(_passes, name, library, device).result()
        except torch.AcceleratorError as error:  # a kernel that traps is reported by whichever torch call comes next
            cause = f"the kernels' check crashed on {library.name} with {str(error).splitlines()[0]}"
            raise BackendError(f"{cause}: use --backend reference") from error


def skipped() -> bool:
    return os.environ.get("QUARTET_TRUST_KERNELS") == "1"


def first_fault(library: Any, device: torch.device, methods: Iterable[str]) -> str | None:
    """The first of these methods, or of the steps, whose kernel would run and is wrong."""
    if skipped() or "_quantize" not in twins.unedited:  # without that one, nothing is ever packed
        return None
    names = [name for name in (*methods, *twins.STEPS) if name in twins.unedited and name != "_quantize"]
    return next((name for name in names if not _passes_once(name, library, device)), None)
