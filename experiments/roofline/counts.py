"""What our kernels move and execute. The simulator runs their PTX, and the machine code is weighted by that."""

import functools
import re
import shutil
import statistics
import subprocess
import sys
from collections import Counter
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import torch

import quartet
from experiments.roofline.limits import Cost
from nanoquartet import kernels
from nanoquartet.kernels import nvrtc

SIDE = 256  # of the simulated matrices: one tile of a pair
FLOAT_OPERATIONS = {"FADD": 1, "FMUL": 1, "FFMA": 1, "FADD2": 2, "FMUL2": 2, "FFMA2": 2}


class Count(NamedTuple):
    """For one of a layer's launches."""

    launch: Any  # the simulator's record of it, on matrices of SIDE × SIDE
    each_value: Cost  # that it quantizes, or that its last step writes
    each_multiply_add: Cost = Cost()


@functools.cache
def disassemble(cubin: Path) -> dict[str, str]:
    """Each kernel's machine code, with the line of PTX that each instruction came from."""
    from cuda.pathfinder import find_nvidia_binary_utility

    if not (program := find_nvidia_binary_utility("nvdisasm") or shutil.which("nvdisasm")):
        raise quartet.BackendError("nvdisasm is missing: pip install nvidia-cuda-nvdisasm")
    text = subprocess.run([program, "-c", "-gp", cubin], capture_output=True, text=True, check=True).stdout
    return dict(section.split(":", 1) for section in text.split("\n.text.")[1:])


def machine_instructions(code: str, executed: Counter[int]) -> Counter[str]:
    """How often warps execute each opcode. An estimate, since the simulator runs PTX and not machine code.

    A stretch of machine code with no branch or label in it runs as often as most of the PTX lines that it came from.
    """
    stretches: list[list[tuple[str, int]]] = [[]]
    line = 0
    for number, label, opcode in re.findall(r"line (\d+)|^(\S+):$|\*/\s+(?:@!?\w+ )?([A-Z][\w]+)", code, re.M):
        line = int(number or line)
        if opcode and opcode != "NOP" and line in executed:
            stretches[-1].append((opcode, executed[line]))
        if label or opcode in ("BRA", "EXIT"):
            stretches.append([])
    counts: Counter[str] = Counter()
    for stretch in filter(None, stretches):
        runs = statistics.median_low(count for _, count in stretch)
        for opcode, _ in stretch:
            counts[opcode] += runs
    return counts


def simulated_gpu(arch: str) -> AbstractContextManager[Any]:
    """With one SM, or one pair, so that a GEMM starts only once."""
    sys.path.append(str(Path(__file__).resolve().parents[2] / "tests"))
    import ptxsim

    return ptxsim.gpu(arch, sms=1)


def _cost(code: dict[str, str], launch: Any) -> Cost:
    opcodes = machine_instructions(code[launch.name], launch.executed)
    float_operations = sum(opcodes[name] * count for name, count in FLOAT_OPERATIONS.items())
    return Cost(32 * opcodes.total(), 32 * float_operations, 128 * launch.shared_passes)


def zeros(rows: int, cols: int, arch: str) -> kernels.Packed:
    """A GEMM executes the same for any values."""
    blocks = torch.zeros(rows // 128, cols // 128, 8704, dtype=torch.uint8)
    return kernels.Packed("quest", (rows, cols), arch, blocks, torch.zeros(cols // 32, rows, dtype=torch.int32))


def _count_gemm(arch: str, code: dict[str, str], dtype: torch.dtype, masked: bool) -> Count:
    """Twice the rows, and then twice the depth, tell the last step and the main loop from the start."""
    with simulated_gpu(arch) as gpu:
        for m, k in (SIDE, SIDE), (2 * SIDE, SIDE), (SIDE, 2 * SIDE):
            of = zeros(m, SIDE, arch) if masked else None
            kernels.gemm(zeros(m, k, arch), zeros(SIDE, k, arch), dtype, unrotate=of)
    plain, taller, deeper = (_cost(code, launch) for launch in gpu.launches)
    main_loop = deeper.plus(plain.times(-1))
    last_step = taller.plus(deeper.times(-1))
    return Count(gpu.launches[0], last_step.times(1 / SIDE**2), main_loop.times(1 / SIDE**3))


@functools.cache
def count_layer(arch: str) -> dict[str, Count]:
    """With quest and rtn. Activations are BF16, and weights float32."""
    code = disassemble(nvrtc.cubin(arch))
    w = torch.randn(SIDE, SIDE, generator=torch.Generator().manual_seed(0))
    x, signs = w.bfloat16(), torch.ones(32)
    with simulated_gpu(arch) as gpu:
        x_q = kernels.quantize(x, "quest", arch, None)
        kernels.quantize(w, "quest", arch, None)
        kernels.quantize_both(x, "rtn", arch, signs)
        kernels.requantize(x_q, "rtn", signs)
    values = {"quantize x": SIDE**2, "quantize w": SIDE**2, "quantize dy, dyᵀ": 2 * SIDE**2, "requantize": SIDE**2}
    counts = {
        name: Count(launch, _cost(code, launch).times(1 / values[name])) for name, launch in zip(values, gpu.launches)
    }
    counts["gemm y"] = _count_gemm(arch, code, torch.bfloat16, masked=False)
    counts["gemm dx"] = _count_gemm(arch, code, torch.bfloat16, masked=True)
    counts["gemm dw"] = _count_gemm(arch, code, torch.float32, masked=True)
    return counts
