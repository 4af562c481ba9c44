"""A matrix product in the precision of its operands, whatever torch has been told."""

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


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """a @ b, with no autocast. The setting for float32 is shared by all threads, so this goes around it."""
    with torch.autocast(a.device.type, enabled=False):
        if a.dtype == torch.float32 and rounds_float32(a.device.type):
            return (a.double() @ b.double()).float()
        return a @ b
