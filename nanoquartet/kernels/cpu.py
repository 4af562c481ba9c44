"""Loads mxfp4.cpp, and calls its two kernels."""

import ctypes
import functools
from ctypes import c_float, c_int64, c_void_p

import torch
from torch import Tensor

from nanoquartet import devices
from nanoquartet.errors import BackendError
from nanoquartet.kernels import cxx
from nanoquartet.kernels.packed import FORMATS, METHODS

_TYPES = {"p": c_void_p, "i": c_int64, "f": c_float}
_PARAMETERS = {"quantize": "piiifippppppi", "gemm": "ppipiiifipi"}
_PLAIN = {int, float, bool, type(None)}


class Kernels:
    """One form of mxfp4.cpp. Its methods are those of cuda.Kernels."""

    def __init__(self, target: str) -> None:
        self.target = target
        path = cxx.shared_library(target)
        try:
            library = ctypes.CDLL(str(path))
        except OSError as error:
            remedy = f"delete {path}, or set QUARTET_CACHE elsewhere"
            raise BackendError(f"the kernels do not load ({error}): {remedy}") from None
        self._functions = {name: getattr(library, name) for name in _PARAMETERS}
        for name, function in self._functions.items():
            function.argtypes = [_TYPES[letter] for letter in _PARAMETERS[name]]
            function.restype = None
        devices.keep_freed_memory()

    def _launch(self, name: str, *values: Tensor | float | None) -> None:
        # A test of the type, since isinstance is slow to say no for a Tensor.
        arguments = [value if type(value) in _PLAIN else value.data_ptr() for value in values]  # type: ignore[union-attr]
        self._functions[name](*arguments, torch.get_num_threads())

    def quantize(
        self,
        x: Tensor,
        rows: int,
        cols: int,
        gain: float,
        method: str,
        signs: Tensor | None,
        seed: Tensor | None,
        outputs: list[Tensor | None],
    ) -> None:
        blocks, mask, _, blocks_t, mask_t, _ = outputs  # a CPU needs no BF16 values
        source = x, FORMATS[x.dtype], rows, cols, gain
        self._launch("quantize", *source, METHODS[method], signs, seed, blocks, mask, blocks_t, mask_t)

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
        out = a.new_empty((m, n), dtype=dtype)
        self._launch("gemm", a, b, k, out, FORMATS[dtype], m, n, gain, unrotate, mask)
        return out


load = functools.cache(Kernels)
best_target = functools.cache(cxx.best_target)
