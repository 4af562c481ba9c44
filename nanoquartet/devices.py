"""The device to run on: choosing it, what it can run, and how a CPU keeps its memory."""

import ctypes
import functools
import os
import platform
import subprocess
from pathlib import Path

import torch

from nanoquartet.errors import UserError, say_once

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4  # from glibc's malloc.h
_PCI = Path("/sys/bus/pci/devices")


def nvidia_driver() -> str:
    """Its version, if it runs a card."""
    try:
        query = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
        return subprocess.check_output(query, stderr=subprocess.DEVNULL, text=True, timeout=10).partition("\n")[0]
    except (OSError, subprocess.SubprocessError):
        return ""


def _has_nvidia_card() -> bool:
    """Linux lists one even with no driver: by NVIDIA's number, in the class of display controllers."""
    kinds = (vendor.with_name("class") for vendor in _PCI.glob("*/vendor") if vendor.read_text().strip() == "0x10de")
    return any(kind.read_text().startswith("0x03") for kind in kinds)


def idle_gpu() -> str | None:
    """Why torch cannot use this machine's NVIDIA card, and the remedy. None if it can, or there is none to use."""
    if torch.cuda.is_available() or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return None
    if not (driver := nvidia_driver()):
        remedy = "Install NVIDIA's driver, or start the container with --gpus all"
        return f"nvidia-smi finds no driver for this machine's NVIDIA card. {remedy}" if _has_nvidia_card() else None
    if not torch.version.cuda:
        cause = f"torch {torch.__version__} is built without CUDA, so it cannot use this machine's NVIDIA card"
        return f"{cause}. Install a CUDA build from https://pytorch.org/get-started/locally"
    try:
        torch.cuda.init()  # is_available() keeps the cause to itself
    except RuntimeError as error:
        words = str(error).splitlines()[0].split(". ")[0]
        cause = f"torch, built for CUDA {torch.version.cuda}, cannot use NVIDIA's driver {driver}: {words}"
        if "too old" in words:
            return f"{cause}. Update it, or install a torch that is built for an older CUDA"
        return f"{cause}. Check CUDA_VISIBLE_DEVICES, or reboot"
    return None


def choose(name: str | None, local_rank: int = 0) -> torch.device:
    if not name and local_rank == 0 and (why := idle_gpu()):
        say_once(f"quartet: using the CPU; {why}")
    name = name.lower() if name else ("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.empty(0, device=f"cuda:{local_rank}" if name == "cuda" else name).device
    except Exception as error:  # its kind depends on the device and on how torch was built
        why = (name.startswith("cuda") and idle_gpu()) or f"{str(error).splitlines()[0]}. Try cpu"
        raise UserError(f"torch cannot use the device {name}: {why}.") from error
    if device.type == "cpu":
        keep_freed_memory()
    return device


def name(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.machine())


def best_backend(device: torch.device) -> str:
    """The device's own kernels, or the reference where there are none, as on a T4 or under ROCm."""
    if device.type == "cuda" and not torch.version.hip and torch.cuda.get_device_capability(device) >= (8, 0):
        return "cuda"
    return "cpu" if device.type == "cpu" else "reference"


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
