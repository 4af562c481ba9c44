"""A matrix product in the precision of its operands, whatever torch has been told."""

import functools

import torch
from torch import Tensor


@torch.compiler.assume_constant_result
def rounds_float32(device_type: str) -> bool:
    """Whether torch may cut a float32 product's operands down to TF32 or BF16. NVIDIA's containers let it."""
    if device_type not in ("cpu", "cuda"):
        return False
    try:
        backend = torch.backends.cuda if device_type == "cuda" else torch.backends.mkldnn
        return backend.matmul.fp32_precision in ("tf32", "bf16")
    except AttributeError:  # before torch 2.9, there was one setting for all devices
        return torch.get_float32_matmul_precision() != "highest" or torch.backends.cuda.matmul.allow_tf32


@functools.cache
def _has_wide_onednn() -> bool:
    """torch's default, MKL, leaves AVX-512 unused on AMD's CPUs. oneDNN, which torch.compile calls, does not."""
    return torch.backends.cpu.get_cpu_capability() == "AVX512" and hasattr(torch.ops.mkldnn, "_linear_pointwise")


def _suits_onednn(a: Tensor, b: Tensor) -> bool:
    if torch.compiler.is_compiling() or torch._C._len_torch_dispatch_stack() or a.requires_grad or b.requires_grad:
        return False
    large = a.ndim > 1 and a.numel() >= 2**14 and b.numel() > 0 and a.shape[-1] == b.shape[0]
    return large and a.is_cpu and a.dtype == b.dtype == torch.float32 and _has_wide_onednn()


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """a @ b, with no autocast. The setting for float32 is shared by all threads, so this goes around it."""
    with torch.autocast(a.device.type, enabled=False):
        if a.dtype == torch.float32 and rounds_float32(a.device.type):
            return (a.double() @ b.double()).float()
        if _suits_onednn(a, b):
            rows = torch.ops.mkldnn._linear_pointwise(a.flatten(0, -2), b.T.contiguous(), None, "none", [], "")
            return rows.unflatten(0, a.shape[:-1])
        return a @ b
