"""Loads mxfp4.cpp, and calls its kernels."""

import ctypes
import functools
from struct import Struct
from typing import Any

import torch
from torch import Tensor

from nanoquartet import devices
from nanoquartet.errors import BackendError
from nanoquartet.kernels import cxx
from nanoquartet.kernels.packed import FORMATS

_PACKING = {  # Q is a pointer
    "quantize": Struct("Q3q f4x q6Q2q"),
    "gemm": Struct("2QqQ3q f4x qQq"),
    "rotate": Struct("Q3q f4x q2QqQ4q"),
    "pack": Struct("3Q2q3Qq"),
}
_NUMBERS = {int, float, bool}


class Kernels:
    """One form of mxfp4.cpp. `quantize` and `gemm` are as in cuda.Kernels."""

    def __init__(self, target: str) -> None:
        self.target, self.name = target, f"this CPU ({target})"
        path = cxx.shared_library(target)
        try:
            library = ctypes.CDLL(str(path))
        except OSError as error:
            remedy = f"delete {path}, or set QUARTET_CACHE elsewhere"
            raise BackendError(f"the kernels do not load ({error}): {remedy}") from None
        self._functions = {name: getattr(library, f"call_{name}") for name in _PACKING}
        devices.keep_freed_memory()

    def _launch(self, name: str, *values: Any) -> None:
        # A test of the type, since isinstance is slow to say no for a Tensor.
        arguments = [0 if each is None else each if type(each) in _NUMBERS else each.data_ptr() for each in values]
        self._functions[name](_PACKING[name].pack(*arguments, torch.get_num_threads()))

    def quantize(self, x: Tensor, settings: tuple, plain: tuple, transposed: tuple, rotate: bool = True) -> None:
        self._launch("quantize", x, *settings, *plain[:2], *transposed[:2], rotate)  # a CPU needs no BF16 values

    def rotate(self, *arguments: Any) -> None:
        self._launch("rotate", *arguments)

    def pack(self, *arguments: Any) -> None:
        self._launch("pack", *arguments)

    def gemm(
        self,
        a: Tensor,
        b: Tensor,
        m: int,
        n: int,
        k: int,
        dtype: torch.dtype,
        gain: float,
        unrotate: bool,
        mask: Tensor | None,
    ) -> Tensor:
        out = a.new_empty(m, n, dtype=dtype)
        self._launch("gemm", a, b, k, out, FORMATS[dtype], m, n, gain, unrotate, mask)
        return out


load = functools.cache(Kernels)
best_target = functools.cache(cxx.best_target)
