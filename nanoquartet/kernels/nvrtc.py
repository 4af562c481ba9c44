"""Compiles mxfp4.cu with NVRTC, which needs no GPU, and reads what the assembler reports."""

import re
from pathlib import Path
from typing import NamedTuple

import torch

from nanoquartet.errors import BackendError
from nanoquartet.kernels import built

# Each with the first CUDA that knows it. "a" means: with the instructions that only this very chip has.
FP4_GPUS = {"sm_100a": (12, 8), "sm_103a": (12, 9), "sm_120a": (12, 8), "sm_121a": (12, 9)}


def gpu_target(major: int, minor: int) -> str:
    if major < 8:
        raise BackendError(f"the kernels need a GPU with BF16 (sm_80 or later), not sm_{major}{minor}")
    target = f"sm_{major}{minor}"
    return target + "a" if target + "a" in FP4_GPUS else target


def emulated(target: str) -> bool:
    """Whether this is a GPU without FP4."""
    return target[:3] == "sm_" and target not in FP4_GPUS


def _how_to_get_nvrtc() -> str:
    """A CUDA build of torch brings it. Not every release of cuda-python finds that of another major version."""
    if not torch.version.cuda:
        return "install a CUDA build of torch, or pip install cuda-python nvidia-cuda-nvrtc"
    major = torch.version.cuda.split(".")[0]
    return f'for a torch built for CUDA {torch.version.cuda}, pip install "cuda-python=={major}.*"'


def cubin(arch: str, source: str | None = None) -> Path:
    """Machine code for one GPU. Its PTX and the assembler's log lie beside it, as .ptx and .log."""
    text = source or built.source("mxfp4.cu")
    try:
        from cuda.bindings import nvrtc

        version = nvrtc.nvrtcVersion()[1:]
    except (ImportError, RuntimeError):
        raise BackendError(f"cuda-python finds no NVRTC: {_how_to_get_nvrtc()}") from None
    if version < FP4_GPUS.get(arch, (0, 0)):
        needed, found = (f"{major}.{minor}" for major, minor in (FP4_GPUS[arch], version))
        raise BackendError(f"{arch} needs NVRTC {needed} or later, not {found}: upgrade torch's CUDA build")
    flags = [f"--gpu-architecture={arch}", "--std=c++17", "--generate-line-info", "--ptxas-options=-v"]
    if version >= (12, 9):
        flags.append("--no-cache")  # a hit in the driver's own cache would leave the log empty

    def make(path: Path) -> None:
        def fetch(part: str) -> bytes:
            buffer = b" " * getattr(nvrtc, f"nvrtcGet{part}Size")(program)[1]
            getattr(nvrtc, f"nvrtcGet{part}")(program, buffer)
            return buffer

        program = nvrtc.nvrtcCreateProgram(text.encode(), b"mxfp4.cu", 0, [], [])[1]
        try:
            (failed,) = nvrtc.nvrtcCompileProgram(program, len(flags), [flag.encode() for flag in flags])
            log = fetch("ProgramLog").rstrip(b"\0")
            if failed:
                raise BackendError(
                    f"mxfp4.cu does not compile: `python build.py --arch {arch}` shows why\n{log.decode()}"
                )
            path.write_bytes(fetch("CUBIN"))
            path.with_suffix(".ptx").write_bytes(fetch("PTX").rstrip(b"\0"))
            path.with_suffix(".log").write_bytes(log)
        finally:
            nvrtc.nvrtcDestroyProgram(program)

    return built.cached(arch, ".cubin", [text, flags, version], make)


def resources(path: Path) -> dict[str, dict[str, int]]:
    """What each kernel of a cubin uses, from the assembler's log. Dynamic shared memory is asked for at launch."""
    patterns = {"registers": r"(\d+) registers", "spilled": r"(\d+) bytes spill stores", "shared": r"(\d+) bytes smem"}
    sections = path.with_suffix(".log").read_text().split("Compiling entry function '")[1:]
    return {
        section.split("'")[0]: {name: sum(map(int, re.findall(pattern, section))) for name, pattern in patterns.items()}
        for section in sections
    }


class GemmLaunch(NamedTuple):
    threads: int
    shared: int  # bytes of dynamic shared memory
    team: int  # thread blocks in a cluster


def gemm_launch(arch: str) -> GemmLaunch:
    """What mxfp4.cu states of its GEMM for this GPU."""
    ptx = cubin(arch).with_suffix(".ptx").read_text()
    stated = re.findall(r"gemm_(\w+) = (\d+);", ptx)
    return GemmLaunch(**{name: int(value) for name, value in stated})
