"""`build.py --check` notices what is wrong, and goes on after it. .ci/run runs the whole of it."""

import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch

import quartet
from nanoquartet import devices
from nanoquartet.bench import checkup, parts
from nanoquartet.errors import UserError
from nanoquartet.kernels import cpu
from quartet import build, train
from support import ROOT

PART = """
import os, sys, time
from nanoquartet.bench.checkup import answer
def fail():
    print("some progress")
    raise RuntimeError("CUDA error: a trap\\nFor debugging ...")
answer({"hang": lambda: time.sleep(600), "crash": lambda: os._exit(9), "fail": fail, "fine": lambda: "2×"}[sys.argv[1]])
"""


def test_a_part_that_hangs_crashes_or_fails_does_not_stop_the_rest(capfd, monkeypatch):
    monkeypatch.chdir(ROOT)
    with pytest.raises(UserError, match="hang, crash, fail failed.*--check hang"):
        checkup.run([sys.executable, "-c", PART], {"hang": 0.1, "crash": 60, "fail": 60, "fine": 60})
    out, err = capfd.readouterr()
    assert [line.split("|")[3].strip() for line in out.strip().splitlines()[2:]] == [
        "FAILED: no answer within 0 seconds",
        "FAILED: crashed with status 9",
        "FAILED: RuntimeError: CUDA error: a trap",
        "2×",
    ]
    assert "Traceback" in err


def test_the_check_and_the_tests_fixtures_load_without_the_other_dependencies():
    script = """
import sys
sys.modules |= dict.fromkeys("tqdm tiktoken datasets huggingface_hub pyarrow tokenizers matplotlib scipy".split())
sys.path.append("tests")
import build, conftest
build.main(["--check", "device"])
"""
    assert torch.__version__ in subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True)


def test_the_check_takes_no_arch(refusal):
    assert "takes no --arch" in refusal(build.main, ["--check", "--arch", "sm_90"])


@pytest.fixture
def on_the_cpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    return parts.Parts(quartet, train)


def test_a_gpus_row_names_the_card_and_the_tools(on_the_cpu, monkeypatch):
    card = SimpleNamespace(name="Tesla T4", major=7, minor=5, total_memory=15 * 2**30)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: card)
    monkeypatch.setattr(devices, "nvidia_driver", lambda: "535.54")
    on_the_cpu.gpu = True
    line = on_the_cpu.device()
    assert line.startswith("Tesla T4, capability 7.5, 15 GiB, driver 535.54") and "NVRTC" in line


def spoil_products(monkeypatch, spoil):
    monkeypatch.setenv("QUARTET_TRUST_KERNELS", "1")  # or the first-use check would notice first
    right = cpu.Kernels.gemm
    monkeypatch.setattr(cpu.Kernels, "gemm", lambda *args, **kwargs: spoil(right(*args, **kwargs)))


@pytest.mark.parametrize("value", [0, torch.nan])
def test_one_wrong_row_is_found(on_the_cpu, monkeypatch, value):
    monkeypatch.setattr(parts, "_SHAPES", [(32, 1024, 64)])
    assert "within" in on_the_cpu.shapes()
    spoil_products(monkeypatch, lambda out: out.masked_fill(torch.arange(len(out))[:, None] == 700, value))
    with pytest.raises(quartet.BackendError, match="dw of 32 tokens, 64 -> 1024, in the 128 rows from 640"):
        on_the_cpu.shapes()


def test_a_run_whose_blocks_get_no_gradient_is_found(on_the_cpu, monkeypatch):
    """The embedding and the head still learn, so its loss does fall."""
    spoil_products(monkeypatch, lambda out: out * (len(out) == 8 * 128))  # y and dx have a row for each token
    with pytest.raises(quartet.BackendError, match=r"from 5\.\d+ to 3\.\d+, and the reference's to 3\.\d+"):
        on_the_cpu.eager()
