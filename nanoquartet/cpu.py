"""Compiles mxfp4.cpp with the system's C++ compiler, and calls it. It includes none of torch, so that takes seconds."""

import ctypes
import functools
import os
import platform
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from struct import Struct
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from quartet import BLOCK_BYTES, FORMATS, TILE, BackendError, Packed, Quantized, cached, padded, tiles

SOURCE = Path(__file__).with_name("mxfp4.cpp")
FLAGS = ["-O3", "-std=c++17", "-fno-math-errno", "-ffp-contract=fast", "-Wno-psabi"]
FORMS = {  # best first: the macros that a compiler defines on a CPU that can run it, and the flags that ask for it
    "avx512-vnni": (["__AVX512VNNI__", "__AVX512BW__"], ["-mavx512f", "-mavx512bw", "-mavx512vnni", "-mfma"]),
    "avx512": (["__AVX512BW__"], ["-mavx512f", "-mavx512bw", "-mfma"]),
    "avx2": (["__AVX2__", "__FMA__"], ["-mavx2", "-mfma"]),
    "neon": (["__ARM_FEATURE_DOTPROD", "__aarch64__"], ["-march=armv8.2-a+dotprod"]),
    "portable": ([], ["-DPORTABLE"]),
}

# ---- Compiling


def _compiler(*arguments: str) -> subprocess.CompletedProcess[str]:
    names = [os.environ["CXX"]] if os.environ.get("CXX") else ["c++", "g++", "clang++"]
    for name in names:
        command = [*shlex.split(name), *arguments]
        if shutil.which(command[0]):
            return subprocess.run(command, input="", capture_output=True, encoding="utf-8", errors="replace")
    raise BackendError(f"no C++ compiler (tried {', '.join(names)}): install g++ or clang++, or set CXX to one")


def targets() -> list[str]:
    """The forms that this CPU can run, best first."""
    for native in "-march=native", "-mcpu=native", "-O0":  # compilers differ in which they take
        probe = _compiler(native, "-dM", "-E", "-x", "c++", "-")
        if probe.returncode == 0:
            return [name for name, (macros, _) in FORMS.items() if set(macros) <= set(probe.stdout.split())]
    raise BackendError(f"the C++ compiler does not run: install g++ or clang++, or set CXX to one\n{probe.stderr}")


def best_target() -> str:
    possible = targets()
    target = os.environ.get("QUARTET_CPU") or possible[0]
    if target not in possible:
        raise BackendError(f"QUARTET_CPU={target} cannot run on this CPU: use one of {', '.join(possible)}")
    return target


def binary(target: str) -> Path:
    flags = [*FLAGS, *FORMS[target][1], "-shared", "-fPIC", "-pthread"]
    # On Linux, OpenMP means sharing torch's threads. On macOS, a second OpenMP beside torch's aborts the process.
    attempts = [[*flags, "-fopenmp"], flags] if sys.platform == "linux" else [flags]

    def make(folder: Path) -> None:
        for attempt in attempts:
            result = _compiler(*attempt, "-o", str(folder / f"{target}.so"), str(SOURCE))
            if result.returncode == 0:
                return
        raise BackendError(f"mxfp4.cpp does not compile: `python build.py` shows why\n{result.stderr}")

    version = _compiler("--version").stdout + _compiler("-dumpmachine").stdout
    return cached(f"{target}.so", [SOURCE.read_bytes(), flags, version], make)


@functools.cache
def keep_freed_memory() -> None:
    """For the whole process, as torch's allocator does on a GPU, unless the environment has its own settings for this.

    glibc hands each large block back to the system. Every step would get its tensors as fresh pages, each of which
    costs a fault and must be zeroed: a third of a step's time.
    """
    settings = {"MALLOC_MMAP_MAX_", "MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"} & set(os.environ)
    if platform.libc_ver()[0] == "glibc" and not settings and "glibc.malloc" not in os.getenv("GLIBC_TUNABLES", ""):
        libc, m_trim_threshold, m_mmap_max = ctypes.CDLL(None), -1, -4  # from malloc.h
        libc.mallopt(m_mmap_max, 0)
        libc.mallopt(m_trim_threshold, -1)


# ---- Calling

_ARGUMENTS = {  # as mxfp4.cpp takes them, 8 bytes each. Q is a pointer, and the last is the number of threads
    "quantize": Struct("Q4q f4x q6Qq"),
    "gemm": Struct("2QqQ3q f4x qQq"),
    "rotate": Struct("Q3q f4x q2QqQ4q"),
    "pack": Struct("3Q2q3Qq"),
}
_NUMBERS = {int, float, bool}


class Kernels:
    """One form of mxfp4.cpp. `quantize` and `gemm` are a GPU's, and the others serve a quantizer in plain torch."""

    def __init__(self, target: str) -> None:
        path = binary(target)
        try:
            library = ctypes.CDLL(str(path))
        except OSError as error:
            raise BackendError(f"the kernels do not load ({error}): set QUARTET_CACHE to another folder") from None
        self.functions = {name: getattr(library, f"call_{name}") for name in _ARGUMENTS}
        keep_freed_memory()

    def launch(self, name: str, *values: Any) -> None:
        # A test of the type, since isinstance is slow to say no for a Tensor.
        numbers = [0 if each is None else each if type(each) in _NUMBERS else each.data_ptr() for each in values]
        self.functions[name](_ARGUMENTS[name].pack(*numbers, torch.get_num_threads()))

    def quantize(self, *arguments: Any) -> None:
        *given, blocks, bits, _, blocks_t, bits_t, _ = arguments  # a CPU needs no BF16 values
        self.launch("quantize", *given, blocks, bits, blocks_t, bits_t)

    def gemm(
        self, a: Tensor, b: Tensor, m: int, n: int, k: int, dtype: torch.dtype, gain: float, rotation: int, bits: Any
    ) -> Tensor:
        out = a.new_empty(m, n, dtype=dtype)
        self.launch("gemm", a, b, k, out, FORMATS[dtype], m, n, gain, rotation, bits)
        return out

    def rotate(
        self,
        x: Tensor,
        size: int,
        width: int,
        signs: Tensor | None,
        bits: Tensor | None = None,
        dtype: torch.dtype = torch.float32,
    ) -> Tensor:
        """H(x ⊙ mask ⊙ signs) as [rows, width], of a matrix that is first padded with zeros."""
        transposed = x.stride(0) == 1 and not x.is_contiguous()  # then it is read as it lies
        source = x.T if transposed else x
        rows, cols = source.shape
        source = F.pad(source, (0, -cols % 32)) if cols % 32 else source
        source = source if source.dtype is torch.bfloat16 else source.float()
        block = max(32, size)
        out = x.new_empty(len(x), width + -width % block, dtype=dtype if dtype is torch.bfloat16 else torch.float32)
        given = source.contiguous(), FORMATS[source.dtype], rows, padded(cols), 1.0, transposed, bits, signs, size
        self.launch("rotate", *given, out, FORMATS[out.dtype], *out.shape)
        return out[:, :width].contiguous().to(dtype)

    def unrotate(self, c: Tensor, of: Packed | Quantized) -> Tensor:
        """H⁻¹(c ⊙ M), for the matrix `of`."""
        bits = of.bits if isinstance(of, Packed) and not of.opened else None
        if (isinstance(of, Quantized) or of.opened) and of.mask is not None:
            c = c * of.unclipped()
        if bits is None and not of.form.rotation:
            return c[:, : of.shape[1]].to(of.form.dtype)
        return self.rotate(c, of.form.rotation, of.shape[1], None, bits, of.form.dtype)

    def dequantize(self, q: Packed, dtype: torch.dtype) -> Tensor:
        rows, cols = torch.Size(q.shape[:-1]).numel(), padded(q.shape[-1])
        out = q.blocks.new_empty(*q.shape[:-1], cols, dtype=dtype if dtype is torch.bfloat16 else torch.float32)
        given = q.blocks, FORMATS[torch.uint8], rows, cols, q.form.gain, False, None, None, 0
        self.launch("rotate", *given, out, FORMATS[out.dtype], rows, cols)
        return out.to(dtype)

    def pack(self, q: Quantized) -> Packed | None:
        """None, unless every code is E2M1, and each group of 32 has a power of two for its scale, times one gain."""
        rows, cols = q.shape[0], padded(q.shape[1])
        if q.codes.shape != (rows, cols // 32, 32) or q.scales.shape != (rows, cols // 32, 1):
            return None
        if q.codes.dtype is not torch.float32 or q.scales.dtype is not torch.float32:
            return None
        if q.mask is not None and (q.mask.dtype is not torch.bool or q.mask.shape != q.codes.shape):
            return None
        blocks = q.codes.new_empty(tiles(rows), tiles(cols), BLOCK_BYTES, dtype=torch.uint8)
        bits = None if q.mask is None else blocks.new_empty(4 * tiles(cols), tiles(rows) * TILE, dtype=torch.int32)
        mask, gain = None if q.mask is None else q.mask.contiguous(), q.codes.new_empty(1)
        self.launch("pack", q.codes.contiguous(), q.scales.contiguous(), mask, rows, cols, blocks, bits, gain)
        return Packed(q.form._replace(gain=gain.item()), blocks, bits, None) if gain else None
