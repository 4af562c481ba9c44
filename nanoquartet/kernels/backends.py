"""From the backend that a user asks for to the target that runs: "reference", or kernels like "avx2" or "sm_100a"."""

import functools
import sys
from typing import Any

import torch

from nanoquartet.errors import BackendError, say_once
from nanoquartet.kernels import check, cpu, cuda, cxx, nvrtc, steps
from nanoquartet.kernels.packed import METHODS
from nanoquartet.layers import naming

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
    library: Any, device: torch.device, named: bool, methods: tuple[str, ...], twin: Any, *unedited: str
) -> str:
    file = "mxfp4.cpp" if isinstance(library, cpu.Kernels) else "mxfp4.cu"
    with_a_twin = [method for method in METHODS if method in methods] + list(steps.STEPS)
    if edited := ", ".join(name for name in with_a_twin if name not in unedited):
        cause = f"quartet.py has been edited in {edited}, so {file} cannot stand in there"
        if named:
            raise BackendError(f"{cause}. --backend auto or reference runs your code")
        say_once(f"quartet: {cause}. Your code runs, in plain torch, which is slower")
    if isinstance(library, cuda.Kernels) and device.type == "cuda":
        device = library.device  # by its number: plain "cuda" would mean the first GPU to another thread
    if fault := check.first_fault(library, device, methods, twin):
        cause = f"{file} gives wrong results for {fault} on {library.name}"
        on_purpose = f"QUARTET_TRUST_KERNELS=1 runs an edited {file}. If you did not edit it, please report this"
        if named:
            raise BackendError(f"{cause}. Use --backend reference. {on_purpose}")
        say_once(f"quartet: using the slower reference backend; {cause}. {on_purpose}")
        return "reference"
    return library.target


def choose(backend: str, device: torch.device, methods: tuple[str, ...], twin: Any = None) -> str:
    """For the quantizers that round. A backend that is asked for by name runs or raises; `auto` may fall back."""
    naming.check_choices([backend], BACKENDS)
    of_use = methods and (device.type == "cpu" or not METHODS.keys().isdisjoint(methods))  # a CPU's serve any quantizer
    if backend == "reference" or (backend == "auto" and not of_use):
        return "reference"
    library = _load_or_warn(device) if backend == "auto" else _load(backend, device)
    if library is None or not of_use:
        return "reference"
    twin = twin or steps.original()
    twin.refresh()
    return _checked_target(library, device, backend != "auto", methods, twin, *twin.unedited)


def _in_plain_torch(recipe: Any, twin: Any) -> list[str]:
    quantizers: dict[str, None] = {}
    products: list[str] = []
    perhaps: list[str] = []  # these run in the kernel if their codes can be packed
    for name, (_, second) in naming.PRODUCTS.items():
        p = getattr(recipe, name)
        operands = (p.a, False), (p.b, recipe.tiles and second == "w")
        lacking = [method for method, tiles in operands if not steps.has_kernel(twin, method, p, tiles=tiles)]
        quantizers |= {method: None for method in lacking if twin.source["QUANTIZERS"][method]}
        can_pack = p.kernels in cxx.FORMS and p.group == 32 and "bf16" not in lacking
        if lacking:
            (perhaps if can_pack else products).append(name)
    edited = [name for name in steps.STEPS if name not in twin.unedited]
    parts = [*quantizers, *edited] + [f"the GEMM of {' and '.join(products)}"] * bool(products)
    return parts + ["any GEMM whose codes are not MXFP4"] * bool(perhaps)


def describe(recipe: Any, twin: Any) -> str:
    """Of a recipe that `twin` has prepared."""
    target = recipe.y.kernels
    if target == "reference":
        return "reference backend: quantization emulated in plain torch"
    if target in nvrtc.FP4_GPUS:
        line = f"cuda backend ({target}): native FP4 on the tensor cores"
    elif nvrtc.emulated(target):
        line = f"cuda backend ({target}): FP4 emulated, with fused quantizers and BF16 products"
    elif all(getattr(recipe, name).group != 32 for name in naming.PRODUCTS):
        line = f"cpu backend ({target}): it only rotates"
    else:
        line = f"cpu backend ({target}): MXFP4 emulated exactly, with the 4-bit codes multiplied as integers"
    if parts := _in_plain_torch(recipe, twin):
        line += f"; in plain torch: {', '.join(parts)}"
    return line + "; not checked against quartet.py" * check.skipped()
