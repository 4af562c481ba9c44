"""Weights that are quantized once for many forward passes, as when a model writes one token after another.

Nothing tells when a weight changes: a write through `.data` leaves no trace. So the copies last for one `with` block.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from nanoquartet.kernels.packed import Packed

Copies = dict[tuple[str, str, bool], Packed]  # of one weight: by method, target, and whether it is rotated


class _Held(threading.local):
    def __init__(self) -> None:
        self.copies: dict[int, Copies] = {}  # by the weight's id


_held = _Held()


def _has_hooks(model: nn.Module) -> bool:
    """A hook may change a weight between two passes, as FSDP's do."""
    everywhere = nn.modules.module._global_forward_pre_hooks or nn.modules.module._global_forward_hooks
    wrapped = any(part._forward_pre_hooks or part._forward_hooks or "forward" in vars(part) for part in model.modules())
    return bool(everywhere) or wrapped


@contextmanager
def weights_held(model: nn.Module, layer: type[nn.Linear]) -> Iterator[None]:
    """Within this, the kernels quantize the weight of each `layer` only once. The caller must change none."""
    weights = [] if _has_hooks(model) else [part.weight for part in model.modules() if type(part) is layer]
    before, _held.copies = _held.copies, {id(weight): {} for weight in weights}
    try:
        yield
    finally:
        _held.copies = before


def copies_of(x: Tensor) -> Copies | None:
    """None, unless x is a weight that is being held."""
    return None if torch.compiler.is_dynamo_compiling() else _held.copies.get(id(x))
