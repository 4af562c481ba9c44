"""What NVRTC makes of mxfp4.cu."""

import functools
import re
import subprocess
from unittest import mock

import pytest
import torch

import quartet
from cuda_support import NATIVE, SOURCE
from quartet import build
from support import need, need_program

FP4_INSTRUCTION = {"sm_100a": "UTCOMMA", "sm_103a": "UTCOMMA", "sm_120a": "OMMA.SF", "sm_121a": "OMMA.SF"}


@pytest.mark.parametrize("arch", ["sm_80", "sm_90", "sm_100", "sm_120", *FP4_INSTRUCTION])
def test_no_target_spills(arch):
    used = build.resources(cubin := quartet.cubin(arch))
    assert set(used) == {"quantize", "gemm" if arch in FP4_INSTRUCTION else "finish"}
    if need("cuda.bindings.nvrtc").nvrtcVersion()[1:] == (13, 0) and arch in ("sm_100a", "sm_103a"):
        assert used.pop("quantize")["spilled"] <= 8  # that release's assembler misses the budget by two registers
    assert all(kernel["registers"] > 0 and kernel["spilled"] == 0 for kernel in used.values())
    assert ".local" not in cubin.with_suffix(".ptx").read_text()


@functools.cache
def disassembled(arch):
    """Each kernel's machine code."""
    program = need("cuda.pathfinder").find_nvidia_binary_utility("nvdisasm") or need_program("nvdisasm")
    text = subprocess.run([program, "-c", quartet.cubin(arch)], capture_output=True, text=True, check=True).stdout
    _, *parts = re.split(r"(?m)^\.text\.(\w+):$", text)
    return dict(zip(parts[::2], parts[1::2]))


@pytest.mark.parametrize("arch, instruction", FP4_INSTRUCTION.items())
def test_blackwell_machine_code_holds_the_fp4_instructions(arch, instruction):
    code = disassembled(arch)
    assert instruction in code["gemm"]
    assert "F2FP.SATFINITE.E2M1.F32" in code["quantize"]


@pytest.mark.parametrize("arch", NATIVE)
def test_masks_are_loaded_before_the_tensor_cores_are_waited_for(arch):
    """The masks are the GEMM's only loads from global memory, and the workers' code is in one piece."""
    code = disassembled(arch)["gemm"]
    events = re.findall(r"\b(LDG|TRYWAIT|LDTM|LDSM)\b", code)
    first_sums = next(i for i, event in enumerate(events) if event in ("LDTM", "LDSM"))
    loads = [i for i, event in enumerate(events) if event == "LDG"]
    assert len(loads) == (4 if arch == "sm_100a" else 2)
    assert set(events[loads[-1] + 1 : first_sums]) == {"TRYWAIT"}


@pytest.mark.parametrize("arch", NATIVE)
def test_no_signal_waits_for_the_stores_to_reach_l2(arch):
    """Only the barriers at which a pair starts and ends may."""
    code = disassembled(arch)["gemm"]
    wide = [fence for fence in re.findall(r"MEMBAR[\w.]*", code) if fence != "MEMBAR.ALL.CTA"]
    assert len(wide) == code.count("UCGABAR_ARV") == (3 if arch == "sm_100a" else 0)


def test_cuda_12_8_serves_the_gpus_that_it_knows(monkeypatch):
    assert "scale_vec::2X" in quartet.cubin("sm_100a").with_suffix(".ptx").read_text()  # it has no .block32
    monkeypatch.setattr(need("cuda.bindings.nvrtc"), "nvrtcVersion", lambda: (0, 12, 8))
    for arch in NATIVE:
        assert quartet.cubin(arch, "// nothing").exists()
    for arch in "sm_103a", "sm_121a":
        with pytest.raises(quartet.BackendError, match=f"{arch} needs NVRTC 12.9 or later"):
            quartet.cubin(arch)


@pytest.mark.parametrize("version, remedy", [("12.8", r'"cuda-python==12\.\*"'), (None, "nvidia-cuda-nvrtc")])
def test_a_missing_nvrtc_names_what_to_install(monkeypatch, version, remedy):
    monkeypatch.setattr(need("cuda.bindings.nvrtc"), "nvrtcVersion", mock.Mock(side_effect=RuntimeError))
    monkeypatch.setattr(torch.version, "cuda", version)
    with pytest.raises(quartet.BackendError, match=remedy):
        quartet.cubin("sm_100a")


def test_a_compile_error_shows_nvrtcs_log():
    with pytest.raises(quartet.BackendError, match=r'mxfp4.cu\(\d+\): error: identifier "nonsense" is undefined'):
        quartet.cubin("sm_120a", SOURCE + "int broken = nonsense;")
