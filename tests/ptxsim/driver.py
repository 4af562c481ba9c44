"""A stand-in for the CUDA driver API, so that the real launch code runs the real kernels on CPU tensors."""

import contextlib
import ctypes
import functools
import math
import subprocess
import threading
import types
from dataclasses import dataclass
from unittest import mock

import numpy as np
import torch

from .machine import Launch, execute, shared_layout
from .memory import SHARED_START, Buffer, aligned_buffer
from .parser import Fault, Kernel, parse

DEFAULT_SHARED = 48 * 1024
OPT_IN_SHARED = {80: 166_912, 86: 101_376, 87: 166_912, 89: 101_376, 90: 232_448}  # bytes a block, by capability
OPT_IN_SHARED |= {100: 232_448, 103: 232_448, 120: 101_376, 121: 101_376}
_MAX_GRID, _MAX_BLOCK = (2**31 - 1, 65_535, 65_535), (1024, 1024, 64)
_POISON = 0xFF  # NaN as a float and as a scale


def _static_shared(kernel):
    return shared_layout(kernel)[1] - SHARED_START


def check_launch(kernel, launch, dynamic_limit):
    threads = math.prod(launch.block)
    for what, sizes, limits in (("grid", launch.grid, _MAX_GRID), ("block", launch.block, _MAX_BLOCK)):
        if not all(1 <= size <= limit for size, limit in zip(sizes, limits)):
            raise Fault(f"launch limit: the {what} {sizes} must lie between (1, 1, 1) and {limits}")
    if launch.grid[0] % kernel.cluster:
        raise Fault(f"launch limit: a grid of {launch.grid[0]} is not made of whole clusters of {kernel.cluster}")
    if threads > kernel.max_threads or kernel.required_threads not in (None, threads):
        raise Fault(f"launch limit: {kernel.name} is compiled for {kernel.max_threads} threads, not {threads}")
    if launch.dynamic_shared > dynamic_limit:
        raise Fault(
            f"launch limit: {launch.dynamic_shared} bytes of dynamic shared memory; {dynamic_limit} are allowed"
        )
    given, wanted = [len(value) for value in launch.arguments], [param.size for param in kernel.params]
    if given != wanted:
        raise Fault(f"{kernel.name} takes parameters of {wanted} bytes, and was given {given}")


def _padded(sizes):
    return (*np.atleast_1d(sizes).tolist(), 1, 1)[:3]


def run(ptx, *arguments, name=None, grid=1, block=32, shared=0, outputs=(), **options):
    """Run one kernel on numpy arrays and scalars, with no driver. The arrays in `outputs` start as unwritten."""
    kernels = parse(ptx)
    kernel = kernels[name or next(iter(kernels))]()
    buffers, values = [], []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            unwritten = np.ones(argument.nbytes, bool) if any(argument is output for output in outputs) else None
            buffers.append(aligned_buffer(argument.tobytes(), argument.nbytes, unwritten))
            argument = np.uint64(buffers[-1].start)
        values.append(argument.tobytes())
    launch = Launch(kernel.name, _padded(grid), _padded(block), shared, tuple(values))
    check_launch(kernel, launch, max(OPT_IN_SHARED.values()) - _static_shared(kernel))
    execute(kernel, launch, buffers, **options)
    for array, buffer in zip([each for each in arguments if isinstance(each, np.ndarray)], buffers):
        array[...] = buffer.data.view(array.dtype).reshape(array.shape)
    return launch


# A pointer says neither where its tensor ends nor whether anything was written there. So the stand-in watches
# torch.empty and its kin, Tensor.data_ptr and ctypes.addressof.


def _storage_bytes(storage):
    return np.ctypeslib.as_array((ctypes.c_uint8 * storage.nbytes()).from_address(storage.data_ptr()))


def _poisoning(allocate):
    def empty(*args, **kwargs):
        tensor = allocate(*args, **kwargs)
        if type(tensor) is torch.Tensor and tensor.is_cpu and 0 < tensor.nbytes <= Buffer.TRACKED_BYTES:
            storage = tensor.untyped_storage()
            _storage_bytes(storage)[:] = _POISON
            storage.unwritten = np.ones(storage.nbytes(), bool)
        return tensor

    return empty


def _buffer(tensor):
    storage = tensor.untyped_storage()
    data, unwritten = _storage_bytes(storage), getattr(storage, "unwritten", None)
    if unwritten is not None and (data[unwritten] != _POISON).any():  # torch has filled it
        unwritten = storage.unwritten = None
    last = tensor.storage_offset() + sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride()))
    extent = slice(tensor.storage_offset() * tensor.itemsize, (last + 1) * tensor.itemsize)
    return Buffer(data[extent], None if unwritten is None else unwritten[extent])


class _Thread(threading.local):
    def __init__(self):
        self.contexts = []  # the driver's stack
        self.tensors, self.objects = {}, {}  # whose addresses were taken since the last launch


@dataclass
class _Function:
    kernel: Kernel
    device: int
    dynamic_limit: int


class _Refused(Exception):
    """The driver returns an error."""


class GPU:
    """The methods named cu* are the driver's. A test may set `device`, `stream`, `blocks` and `refuses` as it goes."""

    def __init__(self, arch, sms, l2_bytes, seed):
        self.arch, self.sms, self.l2_bytes, self.seed = arch, sms, l2_bytes, seed
        self.capability = int(arch.removeprefix("sm_").rstrip("af"))
        self.device, self.stream = 0, 0x5EA  # what torch would call current
        self.blocks = None  # a function: the number of blocks -> those to run
        self.refuses = None  # the name of a kernel whose launch fails
        self.launches = []
        self.products = []  # the operands' dtype in each torch.mm
        self.children = 0  # processes that have checked a binary
        self.graph = None  # one that is being captured
        self.modules = []  # the device of each module that was loaded
        self.ptx = {}  # a cubin's bytes -> its PTX
        self.thread = _Thread()
        self._initialized = False

    def _bound_device(self):
        if not self.thread.contexts:
            raise Fault("no context is bound on this thread")
        return self.thread.contexts[-1]

    def cuInit(self, flags):
        self._initialized = True

    def cuDeviceGet(self, ordinal):
        if not self._initialized:
            raise Fault("cuInit has not been called")
        return ordinal

    def cuDevicePrimaryCtxRetain(self, device):
        return {"device": device}

    def cuCtxPushCurrent(self, context):
        self.thread.contexts.append(context["device"])

    def cuCtxPopCurrent(self):
        return {"device": self.thread.contexts.pop()}

    def cuModuleLoadData(self, image):
        arch, ptx = self.ptx[bytes(image)]
        if arch.rstrip("af") != f"sm_{self.capability}":
            raise Fault(f"a cubin for {arch} does not load on {self.arch}")
        self.modules.append(self._bound_device())
        return self._bound_device(), parse(ptx)

    def cuModuleGetFunction(self, module, name):
        device, kernels = module
        if name.decode() not in kernels:
            raise Fault(f"the module has no kernel {name.decode()}")
        kernel = kernels[name.decode()]()
        return _Function(kernel, device, DEFAULT_SHARED - _static_shared(kernel))

    def cuFuncSetAttribute(self, function, attribute, value):
        if attribute.name != "CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES":
            raise Fault(f"{attribute.name} is not simulated")
        total, limit = value + _static_shared(function.kernel), OPT_IN_SHARED[self.capability]
        if total > limit:
            raise Fault(f"launch limit: {total} bytes of shared memory, and {self.arch} allows a block {limit}")
        function.dynamic_limit = value

    def cuLaunchKernel(self, function, gx, gy, gz, bx, by, bz, shared, stream, parameters, extra):
        tensors, objects = self.thread.tensors, self.thread.objects
        self.thread.tensors, self.thread.objects = {}, {}
        if function.kernel.name == self.refuses:
            raise _Refused
        if self._bound_device() != function.device:
            raise Fault(f"a kernel of device {function.device} is launched in device {self._bound_device()}'s context")
        if int(stream) != self.stream:
            raise Fault(f"launched on stream {int(stream):#x}, but torch's current stream is {self.stream:#x}")
        arguments = tuple(bytes(objects[pointer]) for pointer in objects[parameters])
        launch = Launch(function.kernel.name, (gx, gy, gz), (bx, by, bz), shared, arguments, function.device, stream)
        check_launch(function.kernel, launch, function.dynamic_limit)
        passed = {int.from_bytes(value, "little") for value in arguments}

        def run_it():
            self.launches.append(launch)
            buffers = [_buffer(tensor) for pointer, tensor in tensors.items() if pointer in passed and tensor.numel()]
            execute(function.kernel, launch, buffers, f"{self.seed} {len(self.launches)}", self.blocks, self.sms)

        self.graph.nodes.append(run_it) if self.graph else run_it()


def _patches(state, source):
    """(object, attribute, replacement)."""
    from cuda.bindings import driver

    import quartet

    compile_cubin, targets = quartet.cubin, quartet._targets
    data_ptr, addressof, mm = torch.Tensor.data_ptr, ctypes.addressof, torch.mm

    def cubin(arch, text=None):
        path = compile_cubin(arch, text or source)
        state.ptx[path.read_bytes()] = arch, path.with_suffix(".ptx").read_text()
        return path

    def watch_tensor(tensor):
        state.thread.tensors[data_ptr(tensor)] = tensor
        return data_ptr(tensor)

    def watch_object(value):
        state.thread.objects[addressof(value)] = value
        return addressof(value)

    def with_status(call):
        def called(*args):
            try:
                result = call(*args)
            except _Refused:
                return (driver.CUresult.CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES,)
            return (driver.CUresult.CUDA_SUCCESS,) if result is None else (driver.CUresult.CUDA_SUCCESS, result)

        return called

    def stream(device):
        index = state.device if device.index is None else device.index
        return types.SimpleNamespace(device_index=index, cuda_stream=state.stream)

    def mm_as_on_a_gpu(a, b, out_dtype=None, **options):
        state.products.append(a.dtype)
        return mm(a.to(out_dtype or a.dtype), b.to(out_dtype or b.dtype), **options)

    card = types.SimpleNamespace(multi_processor_count=state.sms, L2_cache_size=state.l2_bytes)
    own_targets = quartet.gpu_targets(*divmod(state.capability, 10))
    own_targets = own_targets[own_targets.index(state.arch) :]
    yield from ((driver, name, with_status(getattr(state, name))) for name in dir(state) if name.startswith("cu"))
    yield quartet, "cubin", cubin
    yield quartet, "_targets", lambda kind, device: own_targets if kind == "cuda" else targets(kind, device)
    yield torch.cuda, "current_stream", stream
    yield torch.cuda, "get_device_properties", lambda device: card
    yield torch, "mm", mm_as_on_a_gpu
    yield torch.Tensor, "data_ptr", watch_tensor
    yield ctypes, "addressof", watch_object
    for owner, name in ((torch, "empty"), (torch, "empty_like"), (torch.Tensor, "new_empty")):
        yield owner, name, _poisoning(getattr(owner, name))


def _children_simulated(state, source):
    """The first-use check runs in a child process, which then needs a simulated GPU of its own."""
    start = subprocess.run

    def run(command, **options):
        if "_print_fault('sm_" in command[-1]:
            arguments = state.arch, state.sms, state.l2_bytes, state.seed
            enter = f"import ptxsim; simulated = ptxsim.gpu(*{arguments}, source=sys.stdin.read() or None)"
            before, _, call = command[-1].rpartition("\n")
            program = f"{before}; {enter}; simulated.__enter__().refuses = {state.refuses!r}; {call}"
            command, options = [*command[:-1], program], options | {"input": source or "", "encoding": "utf-8"}
            state.children += 1
        return start(command, **options)

    return mock.patch.object(subprocess, "run", run)


@contextlib.contextmanager
def gpu(arch, sms=2, l2_bytes=2**20, seed=0, source=None, self_check=False):
    """Within this, backend="cuda" takes CPU tensors and runs mxfp4.cu, or `source`, as compiled for `arch`.

    The product's first-use check runs only if `self_check`.
    """
    import quartet

    state, check = GPU(arch, sms, l2_bytes, seed), quartet._check
    with contextlib.ExitStack() as stack:
        for patch in _patches(state, source):
            stack.enter_context(mock.patch.object(*patch))
        for name in "_load", "_working_kernels":
            stack.enter_context(mock.patch.object(quartet, name, functools.cache(getattr(quartet, name).__wrapped__)))
        if self_check:
            stack.enter_context(_children_simulated(state, source))
        else:
            only_cpus = lambda on, device: None if on.startswith("sm_") else check(on, device)  # noqa: E731
            stack.enter_context(mock.patch.object(quartet, "_check", only_cpus))
        yield state
