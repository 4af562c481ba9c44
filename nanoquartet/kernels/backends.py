"""From the backend that a user asks for to the target that runs: "reference", or kernels like "avx2" or "sm_100a"."""

import functools
import sys

import torch

from nanoquartet.errors import BackendError, say_once
from nanoquartet.kernels import check, cpu, cuda, nvrtc, twins
from nanoquartet.kernels.packed import METHODS

BACKENDS = ("auto", "reference", "cpu", "cuda")


def _load(backend: str, device: torch.device) -> cpu.Kernels | cuda.Kernels:
    if backend == "cuda":
        return cuda.load(device)
    if device.type != "cpu":
        raise BackendError(f"the cpu backend cannot take tensors on {device}: use the auto or reference backend")
    return cpu.load(cpu.best_target())


@functools.cache
def _load_or_warn(device: torch.device) -> cpu.Kernels | cuda.Kernels | None:
    try:
        if device.type not in ("cpu", "cuda") or (device.type == "cuda" and torch.version.hip):
            raise BackendError(f"there are no kernels for this {device.type} device")
        return _load(device.type, device)
    except BackendError as error:
        print(f"quartet: using the slower reference backend; {str(error).splitlines()[0]}", file=sys.stderr)
        return None


@functools.cache
def _checked_target(
    library: cpu.Kernels | cuda.Kernels, device: torch.device, named: bool, methods: tuple[str, ...], *unedited: str
) -> str:
    file = "mxfp4.cpp" if isinstance(library, cpu.Kernels) else "mxfp4.cu"
    with_a_twin = [method for method in METHODS if method in methods] + list(twins.STEPS)
    if edited := ", ".join(name for name in with_a_twin if name not in unedited):
        cause = f"quartet.py has been edited in {edited}, so {file} cannot stand in there"
        if named:
            raise BackendError(f"{cause}. --backend auto or reference runs your code")
        say_once(f"quartet: {cause}. Your code runs, in plain torch, which is slower")
    if isinstance(library, cuda.Kernels) and device.type == "cuda":
        device = library.device  # by its number: plain "cuda" would mean the first GPU to another thread
    if fault := check.first_fault(library, device, methods):
        cause = f"{file} gives wrong results for {fault} on {library.name}"
        on_purpose = f"QUARTET_TRUST_KERNELS=1 runs an edited {file}. If you did not edit it, please report this"
        if named:
            raise BackendError(f"{cause}. Use --backend reference. {on_purpose}")
        say_once(f"quartet: using the slower reference backend; {cause}. {on_purpose}")
        return "reference"
    return library.target


def choose(backend: str, device: torch.device, methods: tuple[str, ...]) -> str:
    """The target that will run. A backend that is asked for by name runs or raises; `auto` may fall back."""
    no_kernels = METHODS.keys().isdisjoint(methods)
    if backend == "reference" or (backend == "auto" and no_kernels):
        return "reference"
    library = _load_or_warn(device) if backend == "auto" else _load(backend, device)
    if library is None:
        return "reference"
    twins.refresh()
    if no_kernels:
        return library.target
    return _checked_target(library, device, backend != "auto", methods, *twins.unedited)


def describe(target: str, fwd: str, bwd: str) -> str:
    if target == "reference":
        return "reference backend: quantization emulated in plain torch"
    if target in nvrtc.FP4_GPUS:
        line = f"cuda backend ({target}): native FP4 on the tensor cores"
    elif nvrtc.emulated(target):
        line = f"cuda backend ({target}): FP4 emulated, with fused quantizers and BF16 products"
    else:
        line = f"cpu backend ({target}): FP4 emulated exactly, with the 4-bit codes multiplied as integers"
    for name in sorted({fwd, bwd}) + list(twins.STEPS):
        if name not in twins.unedited:
            line += f"; {name} runs in plain torch"
    return line + "; not checked against quartet.py" * check.skipped()
