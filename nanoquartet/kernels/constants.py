"""A GPU's copy of a constant such as H. To copy it at every call would be slow, and no CUDA graph could capture it."""

from types import SimpleNamespace

import torch
from torch import Tensor

from nanoquartet.kernels import digests

_copies = SimpleNamespace()  # compiled code finds a copy here, by its name


@torch.compiler.assume_constant_result
def _copied(constant: Tensor, device: torch.device) -> str:
    """The name follows the values, so an edit gets a new copy."""
    name = f"{device.type}{device.index}_{hash((constant.shape, digests.contents(constant))) % 2**64}"
    if not hasattr(_copies, name):
        with torch.inference_mode(False):
            setattr(_copies, name, constant.to(device))
    return name


def on_device(constant: Tensor, device: torch.device) -> Tensor:
    if constant.device == device:
        return constant
    traced = not torch.compiler.is_dynamo_compiling() and torch._C._len_torch_dispatch_stack()  # a copy would be fake
    if traced or constant.requires_grad or not constant.is_cpu:
        return constant.to(device)
    return getattr(_copies, _copied(constant, device))
