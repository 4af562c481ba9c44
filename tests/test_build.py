"""The kernel cache, and what happens on a machine where the kernels cannot be built."""

import ctypes
import functools
import os
import subprocess
import sys
from unittest import mock

import pytest
import torch

import quartet
from nanoquartet import cpu
from quartet import build
from support import ROOT, need


@pytest.fixture
def sources(tmp_path, monkeypatch):
    """An empty cache, and a folder with a kernel that compiles at once."""
    (tmp_path / "mxfp4.cpp").write_text('extern "C" int answer() { return 1; }')
    monkeypatch.setattr(cpu, "SOURCE", tmp_path / "mxfp4.cpp")
    monkeypatch.setenv("QUARTET_CACHE", str(tmp_path / "cache"))
    for name in "_load", "_working_kernels", "_say_once":
        monkeypatch.setattr(quartet, name, functools.cache(getattr(quartet, name).__wrapped__))
    return tmp_path


def test_the_key_holds_source_flags_target_and_compiler(sources, monkeypatch):
    paths = [cpu.binary("portable")]
    built = paths[0].stat().st_mtime_ns
    assert cpu.binary("portable").stat().st_mtime_ns == built

    (sources / "mxfp4.cpp").write_text('extern "C" int answer() { return 2; }')
    paths.append(cpu.binary("portable"))
    monkeypatch.setattr(cpu, "FLAGS", ["-O1"])
    paths.append(cpu.binary("portable"))
    monkeypatch.setitem(cpu.FORMS, "other", cpu.FORMS["portable"])
    paths.append(cpu.binary("other"))
    (sources / "newer").write_text('[ "$1" = --version ] && echo 99 || exec c++ "$@"')
    monkeypatch.setenv("CXX", f"sh '{sources / 'newer'}'")
    paths.append(cpu.binary("portable"))
    assert len(set(paths)) == 5
    assert [ctypes.CDLL(str(path)).answer() for path in paths] == [1, 2, 2, 2, 2]


def test_ranks_may_start_at_once(sources):
    script = f"""
import ctypes, pathlib
from nanoquartet import cpu
cpu.SOURCE = pathlib.Path({str(sources)!r}, "mxfp4.cpp")
assert ctypes.CDLL(str(cpu.binary("portable"))).answer() == 1
"""
    ranks = [subprocess.Popen([sys.executable, "-c", script], cwd=ROOT) for _ in range(2)]
    assert [rank.wait() for rank in ranks] == [0] * 2
    assert len(os.listdir(sources / "cache" / "kernels")) == 1


@pytest.mark.parametrize(
    "variable, value, message",
    [
        ("CXX", "no-such-compiler", "no C\\+\\+ compiler"),
        ("CXX", "false", "does not run"),
        ("QUARTET_CPU", "z80", "QUARTET_CPU=z80 cannot run"),
        ("QUARTET_CACHE", os.devnull, "set QUARTET_CACHE"),
    ],
)
def test_auto_falls_back_and_says_so_once_but_cpu_raises(sources, monkeypatch, capsys, variable, value, message):
    monkeypatch.setenv(variable, value)
    x = torch.randn(4, 32)
    for _ in range(2):
        assert torch.equal(quartet.linear(x, x), quartet.linear(x, x, backend="reference"))
    (line,) = capsys.readouterr().err.splitlines()
    assert "plain torch" in line and quartet.describe().startswith("reference")
    with pytest.raises(quartet.BackendError, match=message):
        quartet.linear(x, x, backend="cpu")


def test_a_device_that_cannot_be_opened_is_no_fault_to_remember():
    with pytest.raises(quartet.BackendError, match="could not be checked.*Error"):
        quartet._fault_in_a_child("portable", torch.device("cuda", 99))


def test_a_cache_that_cannot_take_the_answer_stops_nothing(sources, monkeypatch):
    monkeypatch.setattr(quartet, "_fault_in_a_child", lambda on, device: "a wrong y")
    monkeypatch.setattr(quartet.tempfile, "NamedTemporaryFile", mock.Mock(side_effect=PermissionError))
    assert "failed their check, with a wrong y" in quartet.describe()


def test_a_compile_error_shows_the_compilers_log(sources):
    (sources / "mxfp4.cpp").write_text("\nint x = misspelt;")
    with pytest.raises(SystemExit, match="mxfp4.cpp:2.*misspelt"):
        build.main(["--arch", "portable"])


def test_a_backend_does_not_take_another_devices_tensors():
    with pytest.raises(quartet.BackendError, match="cannot take tensors on cpu"):
        quartet.describe(backend="cuda", device="cpu")
    with pytest.raises(quartet.BackendError, match="cannot take tensors on meta"):
        quartet.describe(backend="cpu", device="meta")


@pytest.mark.parametrize(
    "capability, hip, wanted", [((7, 5), None, []), ((9, 0), "6.4", []), ((8, 0), None, ["sm_80"])]
)
def test_a_t4_or_rocm_builds_for_the_cpu_alone(monkeypatch, capability, hip, wanted):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: capability)
    monkeypatch.setattr(torch.version, "hip", hip)
    assert build.local_targets() == [cpu.best_target(), *wanted]


def test_the_check_skips_its_compiled_row_on_windows(monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(build.platform, "system", lambda: "Windows")
    build.main(["--check", "compiled"])
    assert capsys.readouterr().out.startswith("compiled: skipped")


def test_the_command_line_reports_a_gpus_resources(capsys):
    need("cuda.bindings.nvrtc")
    build.main(["--arch", "sm_120"])
    out = capsys.readouterr().out
    assert "sm_120a" in out and out.count("registers, 0 B spilled") == 2
    for arch, message in ("sm_75", "sm_80 or later"), ("pentium", "unknown --arch"):
        with pytest.raises(SystemExit, match=message):
            build.main(["--arch", arch])
