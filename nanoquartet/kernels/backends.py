"""From the backend that a user asks for to the target that runs: "reference", or kernels like "avx2" or "sm_100a"."""

import functools
import sys

import torch

from nanoquartet.errors import BackendError, say_once
from nanoquartet.kernels import agreement, check, cpu, cuda, nvrtc
from nanoquartet.kernels.packed import METHODS
from nanoquartet.kernels.probe import Source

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


def _differing(library: cpu.Kernels | cuda.Kernels, device: torch.device, source: Source) -> frozenset[str]:
    if isinstance(library, cpu.Kernels):
        return agreement.differing(library, device, source)
    if device.type == "cuda":
        device = library.device  # by its number: plain "cuda" would mean the first GPU to another thread
    try:
        differing = agreement.differing(library, device, source)
        if not ("gradient" in differing or agreement.trusted_blindly()):
            check.first_use(library, device)
    except torch.AcceleratorError as error:  # a kernel that traps is reported by whichever torch call comes next
        cause = f"the kernels' check crashed on {library.name} with {str(error).splitlines()[0]}"
        raise BackendError(f"{cause}: use --backend reference") from error
    return differing


def choose(backend: str, device: torch.device, methods: tuple[str, ...], source: Source) -> str:
    """The target that will run. A backend that is asked for by name runs or raises; `auto` may fall back."""
    if backend == "reference" or (backend == "auto" and METHODS.keys().isdisjoint(methods)):
        return "reference"
    library = _load_or_warn(device) if backend == "auto" else _load(backend, device)
    if library is None:
        return "reference"
    differing = _differing(library, device, source) & agreement.STEPS.union(methods)
    if differing and not METHODS.keys().isdisjoint(methods):
        file = "mxfp4.cpp" if isinstance(library, cpu.Kernels) else "mxfp4.cu"
        cause = f"quartet.py and {file} differ in {', '.join(sorted(differing))}"
        on_purpose = f"QUARTET_TRUST_KERNELS=1 runs an edited {file}. If you edited neither, please report this"
        if backend != "auto":
            raise BackendError(f"{cause}. --backend auto or reference runs quartet.py, and {on_purpose}")
        say_once(f"quartet: {cause}. There quartet.py runs, in plain torch, which is slower. {on_purpose}")
    return library.target


def describe(target: str, fwd: str, bwd: str) -> str:
    if target == "reference":
        return "reference backend: quantization emulated in plain torch"
    if target in nvrtc.FP4_GPUS:
        line = f"cuda backend ({target}): native FP4 on the tensor cores"
    elif nvrtc.emulated(target):
        line = f"cuda backend ({target}): FP4 emulated, with fused quantizers and BF16 products"
    else:
        line = f"cpu backend ({target}): FP4 emulated exactly, with the 4-bit codes multiplied as integers"
    for step in sorted({fwd, bwd}) + sorted(agreement.STEPS):
        if not agreement.has(step, target):
            line += f"; {step} runs in plain torch"
    return line + "; not checked against quartet.py" * agreement.trusted_blindly()
