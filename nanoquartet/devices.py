"""The device to run on: choosing it, whether it has BF16, and how a CPU keeps its memory."""

import ctypes
import functools
import os
import platform
from pathlib import Path

import torch

from nanoquartet.errors import UserError

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4  # from glibc's malloc.h


def choose(name: str | None, local_rank: int = 0) -> torch.device:
    name = name.lower() if name else ("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.empty(0, device=f"cuda:{local_rank}" if name == "cuda" else name).device
    except Exception as error:  # its kind depends on the device and on how torch was built
        raise UserError(f"torch cannot use the device {name}: {str(error).splitlines()[0]}. Try cpu.") from error
    if device.type == "cpu":
        keep_freed_memory()
    return device


def name(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.machine())


def has_bf16(device: torch.device) -> bool:
    """In hardware. Emulated, it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()


def _tuned_by_user() -> bool:
    variables = {"MALLOC_MMAP_MAX_", "MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"}
    return "glibc.malloc" in os.environ.get("GLIBC_TUNABLES", "") or not variables.isdisjoint(os.environ)


@functools.cache
def keep_freed_memory() -> None:
    """For the whole process, as torch's allocator does on a GPU, unless the environment has its own settings for this.

    glibc hands each large block back to the system. Every step would get its tensors as fresh pages, each of which
    costs a fault and must be zeroed: a third of a step's time.
    """
    if platform.libc_ver()[0] == "glibc" and not _tuned_by_user():
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, -1)
