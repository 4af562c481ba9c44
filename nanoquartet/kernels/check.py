"""The check that the kernels pass before their first use, in case they are miscompiled or have been edited.

A twin runs beside its step's plain torch, which no reader has edited: those that are have no twin. On a GPU this takes
every path that training takes, since nothing else stands between a misread ISA and a silently wrong run.
"""

import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from nanoquartet.errors import BackendError
from nanoquartet.kernels import cuda, nvrtc, ops, steps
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


def _product(twin: Any, target: str, rotation: int = 32) -> Any:
    return twin.source["Product"](group=32, rotation=rotation, kernels=target)


def _quantized(twin: Any, x: Tensor, method: str, target: str, rotation: int = 32) -> tuple[Tensor, Tensor]:
    quantize = (
        twin.unedited["_quantize"] if target == "reference" else functools.partial(steps.STEPS["_quantize"], twin)
    )
    q = quantize(x, method, _product(twin, target, rotation), _normal(32).sign().to(x.device))
    return q.dequantize().cpu(), q.unclipped().cpu()


def _same_codes(twin: Any, method: str, target: str, device: torch.device, rotation: int = 32) -> bool:
    """Each value and each bit of the mask must be the reference's, for x itself or for x moved by a hair."""
    x = _varied(256)
    x[0], x[1, 0], x[1, 32] = 0, torch.nan, torch.inf
    values, mask = _quantized(twin, x.to(device), method, target, rotation)
    same_value, same_bit = torch.zeros_like(mask), values.isnan()
    for nudge in 1, 1 - 2**-13, 1 + 2**-13:
        wanted_values, wanted_mask = _quantized(twin, x * nudge, method, "reference", rotation)
        same_value |= torch.isclose(values, wanted_values, rtol=1e-6, atol=0, equal_nan=True)
        same_bit |= mask == wanted_mask
    return bool(same_value.all() and same_bit.all())


def _same_noise(twin: Any, method: str, target: str, device: torch.device) -> bool:
    """The two sides draw other numbers. But they must have one bias and one variance, and fresh noise."""
    x = _varied(128)
    centre = ops.quantize(x.to(device), "rtn", target, _normal(32).sign().to(device)).dequantize().cpu()
    unit = centre.abs().amax(-1, keepdim=True)

    def moments(target: str, device: torch.device) -> Tensor:
        error, again = ((_quantized(twin, x.to(device), method, target)[0] - centre) / unit for _ in range(2))
        return torch.stack([error, error * centre.sign(), error**2, error * again, error * error.roll(1, -1)])

    difference = (moments(target, device) - moments("reference", _CPU)).flatten(1)
    chance = 7 * difference.std(1) / x.numel() ** 0.5  # seven standard errors
    return bool((difference.mean(1).abs() <= chance).all())


def _unpacked(twin: Any, q: Packed) -> Any:
    return twin.source["_Plain"](q.method, q.product, q.shape, q.dtype, q.dequantize(), q.unclipped())


def _same_step(twin: Any, name: str, target: str, device: torch.device) -> bool:
    """On a ragged layer, in both dtypes. A few codes may differ, which leaves most results as they are."""

    def values(result: Any) -> Tensor:
        if isinstance(result, tuple):
            return torch.cat([values(part) for part in result])
        return (result if isinstance(result, Tensor) else result.dequantize()).cpu().float().flatten()

    def close(got: Tensor, wanted: Tensor) -> bool:
        errors = (got - wanted).abs() / wanted.square().mean().sqrt()
        return bool(errors.square().mean().sqrt() < 0.01 and (errors < 1e-4).float().mean() > 0.25)

    def plain(given: tuple[Any, ...]) -> Any:
        """On plain operands, so that no other step's kernel has a part in it."""
        operands = (_unpacked(twin, each) if isinstance(each, Packed) else each for each in given)
        return twin.unedited[name](*operands)

    def packed(p: Any, *shape: int) -> Packed:
        return ops.quantize(_normal(*shape).to(device, dtype), "quest", target, None, p)

    method = next((method for method in ("rtn", "quest", "quest-rms") if method in twin.unedited), "")
    if not method and name in ("_quantize_both", "_requantize"):  # every quantizer to try it with has been edited
        return True
    signs, x = _normal(32).sign().to(device), _normal(136, 40).to(device)
    h = _normal(136, 2, 32).to(device)
    arguments: dict[str, Callable[[Any], tuple[Any, ...]]] = {
        "rotate": lambda p: ((x.T if dtype is torch.float32 else x).to(dtype), signs, p),
        "_store": lambda p: (x, "", p, (2 * h).round().clamp(-4, 4), (3 * h[..., :1]).round().exp2() * 1.25, h < 1),
        "_quantize_both": lambda p: (x.to(dtype), *[replace(p, a=method)] * 2, signs),
        "_requantize": lambda p: (packed(p, 136, 96), method, p, signs),
        "_gemm": lambda p: (packed(p, 136, 96), packed(p, 40, 96), dtype),
        "_gradient": lambda p: (packed(p, 136, 40), packed(p, 96, 40), packed(p, 136, 96)),
    }
    for dtype in torch.float32, torch.bfloat16:  # noqa: B007
        got = steps.STEPS[name](twin, *arguments[name](_product(twin, target)))  # None, where there is no kernel
        if got is not None and not close(values(got), values(plain(arguments[name](_product(twin, "reference"))))):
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
    H: Tensor, library: cuda.Kernels, device: torch.device, blocks: tuple[int, int, int], repeats: int, splits: int
) -> bool:
    """Of a gradient whose m, n and k are so many `blocks`. Its rows come `repeats` times over."""
    m, n, k = blocks
    rng = torch.Generator().manual_seed(0)
    a, b, of = _random_packed(m, k, rng), _random_packed(n, k, rng), _random_packed(m, n, rng)
    sums = a.dequantize().double() @ b.dequantize().double().T
    want = ((sums * of.unclipped()).unflatten(1, (-1, 32)) @ H.double()).flatten(1)

    assert of.mask is not None
    operands = a.data.to(device).repeat(repeats, 1, 1), b.data.to(device)
    mask = of.mask.to(device).repeat(1, repeats)
    sizes = repeats * m * TILE, n * TILE, k * TILE
    plan = schedule(*sizes, library.machine)._replace(splits=splits, band=2)
    got = library.gemm(*operands, *sizes, torch.bfloat16, 1.0, True, mask, plan).view(repeats, *want.shape)
    extremes = torch.stack([got.amin(0), got.amax(0)]).cpu()
    return bool((extremes - want).abs().max() < 2**-7 * want.abs().max())  # BF16's last place


def _same_large_products(H: Tensor, library: Any, device: torch.device) -> bool:
    if library.target not in nvrtc.FP4_GPUS:
        return True
    # Nine jobs or more for each team, so that they go round every ring. Odd sizes give tiles of every shape.
    many_tiles = _same_product(H, library, device, (3, 5, 3), repeats=library.machine.sms | 1, splits=1)
    # Each part of this K is longer than the ring of stages.
    return many_tiles and _same_product(H, library, device, (2, 2, 23), repeats=1, splits=2)


def _passes(twin: Any, name: str, library: Any, device: torch.device) -> bool:
    if name == "sr":
        return _same_noise(twin, name, library.target, device)
    if name in METHODS:
        rotations = [32] if library.target[:3] == "sm_" else [32, 0]
        return all(_same_codes(twin, name, library.target, device, rotation) for rotation in rotations)
    large = name == "_gemm" and "_gradient" in twin.unedited  # they go through H too
    same = _same_step(twin, name, library.target, device)
    return same and (not large or _same_large_products(twin.source["H"], library, device))


@functools.cache
def _passes_once(twin: Any, name: str, library: Any, device: torch.device) -> bool:
    if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
        raise BackendError("the kernels are checked at first use: run the layer once before you capture a graph")
    with (
        torch.random.fork_rng([device] if device.type == "cuda" else []),  # the run's own draws stay as they are
        ThreadPoolExecutor(1) as thread,  # a new one is free of the caller's autocast, tracing and checkpointing
    ):
        try:
            return thread.submit(_passes, twin, name, library, device).result()
        except torch.AcceleratorError as error:  # a kernel that traps is reported by whichever torch call comes next
            cause = f"the kernels' check crashed on {library.name} with {str(error).splitlines()[0]}"
            raise BackendError(f"{cause}: use --backend reference") from error


def skipped() -> bool:
    return os.environ.get("QUARTET_TRUST_KERNELS") == "1"


def first_fault(library: Any, device: torch.device, methods: Iterable[str], twin: Any = None) -> str | None:
    """The first of these methods, or of the steps, whose kernel would run and is wrong."""
    twin = twin or steps.original()
    if skipped():
        return None
    names = [name for name in (*methods, *steps.STEPS) if name in twin.unedited and name != "_quantize"]
    if "_quantize" not in twin.unedited:  # then no quantizer's kernel runs
        names = [name for name in names if name not in METHODS]
    return next((name for name in names if not _passes_once(twin, name, library, device)), None)
