"""Loads mxfp4.cu on a GPU, and launches its kernels on torch's current stream, through the CUDA driver."""

import ctypes
import functools
from typing import Any

import torch
from torch import Tensor

from nanoquartet.errors import BackendError
from nanoquartet.kernels import nvrtc
from nanoquartet.kernels.packed import FORMATS, tiles
from nanoquartet.kernels.schedule import Machine, Schedule, schedule


def current_stream(device: torch.device) -> tuple[int, int]:
    """The GPU's number, and torch's current stream on it."""
    if device.type != "cuda":
        raise BackendError(f"the cuda backend cannot take tensors on {device}: move them to a GPU, or use backend auto")
    stream = torch.cuda.current_stream(device)
    return stream.device_index, stream.cuda_stream


@functools.cache
def _driver() -> Any:
    from cuda.bindings import driver

    return driver


def _cu(name: str, *args: Any) -> Any:
    """Call the CUDA driver, which returns a status and then its result."""
    try:
        status, *results = getattr(_driver(), name)(*args)
    except (ImportError, RuntimeError) as error:
        raise BackendError(f"no CUDA driver ({error}): install NVIDIA's driver and cuda-python") from None
    if status:
        raise BackendError(f"{name} failed with {status.name}: --backend reference avoids these kernels")
    return results[0] if results else None


def _argument(value: Tensor | float | None) -> ctypes.c_float | ctypes.c_int64:
    """As C takes it: a float, a 64-bit integer, or a pointer, which is null for a tensor that is absent."""
    if value is None or isinstance(value, int):
        return ctypes.c_int64(value or 0)
    return ctypes.c_float(value) if isinstance(value, float) else ctypes.c_int64(value.data_ptr())


class _Context:
    """The one that torch uses on a GPU. Autograd's threads may have none yet, and the caller's may be another GPU's."""

    def __init__(self, device: Any) -> None:
        self._handle = _cu("cuDevicePrimaryCtxRetain", device)

    def __enter__(self) -> None:
        _cu("cuCtxPushCurrent", self._handle)

    def __exit__(self, *_: object) -> None:
        _cu("cuCtxPopCurrent")


class Kernels:
    """mxfp4.cu on one GPU."""

    def __init__(self, ordinal: int) -> None:
        _cu("cuInit", 0)
        driver, device = _driver(), _cu("cuDeviceGet", ordinal)

        def attribute(name: str) -> int:
            which = getattr(driver.CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}")
            return _cu("cuDeviceGetAttribute", which, device)

        self.device = torch.device("cuda", ordinal)
        self.target = nvrtc.gpu_target(attribute("COMPUTE_CAPABILITY_MAJOR"), attribute("COMPUTE_CAPABILITY_MINOR"))
        model = _cu("cuDeviceGetName", 256, device).split(b"\0")[0].decode()
        self.name = f"{model} ({self.target})"
        self._context = _Context(device)

        self._shapes = {"quantize": (128, 0)}  # threads, and bytes of dynamic shared memory
        if nvrtc.emulated(self.target):
            self._shapes["finish"], team = (128, 0), 1
        else:
            threads, shared, team = nvrtc.gemm_launch(self.target)
            self._shapes["gemm"] = threads, shared
        self.machine = Machine(attribute("MULTIPROCESSOR_COUNT"), attribute("L2_CACHE_SIZE"), team)
        image = nvrtc.cubin(self.target).read_bytes()
        with self._context:
            module = _cu("cuModuleLoadData", image)
            self._functions = {name: _cu("cuModuleGetFunction", module, name.encode()) for name in self._shapes}
            for name, (_, shared) in self._shapes.items():
                limit = driver.CUfunction_attribute.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
                _cu("cuFuncSetAttribute", self._functions[name], limit, shared)

    def _launch(self, name: str, blocks: int, *values: Tensor | float | None) -> None:
        threads, shared = self._shapes[name]
        grid, block, stream = (blocks, 1, 1), (threads, 1, 1), current_stream(self.device)[1]
        arguments = [_argument(value) for value in values]
        pointers = (ctypes.c_void_p * len(arguments))(*map(ctypes.addressof, arguments))
        with self._context:
            _cu("cuLaunchKernel", self._functions[name], *grid, *block, shared, stream, ctypes.addressof(pointers), 0)

    def quantize(self, x: Tensor, settings: tuple, plain: tuple, transposed: tuple, rotate: bool = True) -> None:
        """The kernel's arguments, in its order. `plain` is x's blocks, mask and values, and `transposed` xᵀ's."""
        if not rotate:  # a program that was exported on a CPU may ask for this
            raise BackendError("mxfp4.cu always rotates: use the reference backend for this recipe")
        _, rows, cols, *_ = settings
        self._launch("quantize", tiles(rows) * tiles(cols), x, *settings, *plain, *transposed)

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
        plan: Schedule | None = None,
    ) -> Tensor:
        """gain · a @ bᵀ as [m, n], then the mask and H⁻¹ if `unrotate`. Without FP4, a and b are the BF16 copies."""
        if nvrtc.emulated(self.target):
            return self._emulated_gemm(a, b, m, n, dtype, gain, unrotate, mask)
        plan = plan or schedule(m, n, k, self.machine)
        whole = plan.splits == 1
        out = a.new_empty((m, n), dtype=dtype) if whole else a.new_empty((plan.splits, m, n), dtype=torch.float32)
        epilogue = out, FORMATS[out.dtype], m, n, gain, unrotate, mask
        self._launch("gemm", plan.jobs * self.machine.team, a, b, k, plan.splits, plan.band, *epilogue)
        return out if whole else out.sum(0).to(dtype)  # the epilogue is linear, so the parts just add up

    def _emulated_gemm(
        self, a: Tensor, b: Tensor, m: int, n: int, dtype: torch.dtype, gain: float, unrotate: bool, mask: Tensor | None
    ) -> Tensor:
        """BF16 holds every code times its scale exactly, so only the order of the sum differs."""
        out = a.new_empty((m, n), dtype=dtype)
        if gain == 1 and not unrotate and dtype == torch.bfloat16:  # no last step is needed
            return torch.mm(a[:m], b[:n].T, out=out)
        with torch.autocast(a.device.type, enabled=False):  # out_dtype is for GPUs alone: a simulated one lacks it
            sums = torch.mm(a, b.T, out_dtype=torch.float32) if a.is_cuda else a.float() @ b.float().T
        self._launch("finish", tiles(m) * tiles(n), sums, out, FORMATS[dtype], m, n, gain, unrotate, mask)
        return out


_loaded = functools.cache(Kernels)


def load(device: torch.device) -> Kernels:
    numbered = device.type == "cuda" and device.index is not None  # as a tensor's is
    return _loaded(device.index if numbered else current_stream(device)[0])
