"""The check that the CUDA GEMM passes on each GPU before its first real use.

With probe.py's small layers it takes every path that training takes, since nothing else stands between a misread ISA
and a silently wrong run. The answers are worked out on the CPU.
"""

import functools
import math
from concurrent.futures import ThreadPoolExecutor

import torch

from nanoquartet.errors import BackendError
from nanoquartet.kernels import cuda, nvrtc
from nanoquartet.kernels.packed import BLOCK_BYTES, CODE_BYTES, TILE, Packed
from nanoquartet.kernels.schedule import schedule

_CPU = torch.device("cpu")


def _random_packed(strips: int, steps: int, rng: torch.Generator) -> Packed:
    """Any codes and any mask, with scales of ½, 1 and 2. Their products add up exactly, in whichever order."""
    data = torch.randint(256, (strips, steps, BLOCK_BYTES), generator=rng, dtype=torch.uint8, device=_CPU)
    data[..., CODE_BYTES:] = 126 + data[..., CODE_BYTES:] % 3
    mask = torch.randint(-(2**31), 2**31, (4 * steps, strips * TILE), generator=rng, dtype=torch.int32, device=_CPU)
    return Packed("quest", (strips * TILE, steps * TILE), "", data, mask)


def _product(
    library: cuda.Kernels, device: torch.device, blocks: tuple[int, int, int], repeats: int, splits: int
) -> float:
    """The worst error of a gradient whose m, n and k are so many `blocks`. Its rows come `repeats` times over."""
    m, n, k = blocks
    rng = torch.Generator().manual_seed(0)
    a, b, of = _random_packed(m, k, rng), _random_packed(n, k, rng), _random_packed(m, n, rng)
    h2 = torch.tensor([[1, 1], [1, -1]], dtype=torch.float64, device=_CPU)
    hadamard = functools.reduce(torch.kron, [h2] * 5) / math.sqrt(32)
    sums = a.dequantize().double() @ b.dequantize().double().T
    want = ((sums * of.unclipped()).unflatten(1, (-1, 32)) @ hadamard).flatten(1)

    assert of.mask is not None
    operands = a.data.to(device).repeat(repeats, 1, 1), b.data.to(device)
    mask = of.mask.to(device).repeat(1, repeats)
    sizes = repeats * m * TILE, n * TILE, k * TILE
    plan = schedule(*sizes, library.machine)._replace(splits=splits, band=2)
    got = library.gemm(*operands, *sizes, torch.bfloat16, 1.0, True, mask, plan).view(repeats, *want.shape)
    extremes = torch.stack([got.amin(0), got.amax(0)]).cpu()
    return ((extremes - want).abs().max() / want.abs().max()).item()


@functools.cache
def first_use(library: cuda.Kernels, device: torch.device) -> None:
    if nvrtc.emulated(library.target):  # torch does the products
        return
    trials = {
        # Nine jobs or more for each team, so that they go round every ring. Odd sizes give tiles of every shape.
        "product of many tiles": ((3, 5, 3), library.machine.sms | 1, 1),
        "product over a split K": ((2, 2, 23), 1, 2),  # each part is longer than the ring of stages
    }
    for what, sizes in trials.items():
        with ThreadPoolExecutor(1) as thread:  # a new one is free of the caller's autocast and tracing
            error = thread.submit(_product, library, device, *sizes).result()
        if not error < 2**-7:  # BF16's last place
            cause = f"mxfp4.cu gives a wrong {what} on {library.name}, off by {error:.1%}"
            remedy = "Use --backend reference, or QUARTET_TRUST_KERNELS=1 to run an edited mxfp4.cu on purpose"
            raise BackendError(f"{cause}. {remedy}")
