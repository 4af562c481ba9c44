"""quartet.py and mxfp4.cu alone in a folder, and the one rule for edits: what a reader writes is what runs."""

import importlib.util
import os
import shutil
import subprocess
import sys

import pytest
import torch

import quartet
from support import ROOT, error, need, run

TEXT = (ROOT / "quartet.py").read_text(encoding="utf-8")
ALONE = """
import sys
sys.modules["nanoquartet"] = None  # as if it were not installed
import pytest, torch, ptxsim, quartet

assert quartet.__file__.startswith(sys.argv[1]) and list(quartet.RECIPES) == ["paper", "bf16"]
assert "nanoquartet/cpu.py" in quartet.describe()
with pytest.raises(quartet.BackendError, match="nanoquartet/convert.py"):
    quartet.convert(torch.nn.Linear(8, 8))
with pytest.raises(ValueError, match="recipes.py"):
    quartet.Recipe.of("nvfp4")

def results(backend, recipe):
    torch.manual_seed(0)
    layer, x = quartet.QuartetLinear(64, 40, recipe=recipe, backend=backend), torch.randn(33, 64, requires_grad=True)
    y = layer(x)
    q = quartet.quantize(x, backend=backend)
    return y, *torch.autograd.grad(y, (x, layer.weight), torch.randn(33, 40)), quartet.matmul(q, q), q.codes

for arch, recipe in ("sm_100a", "paper"), ("sm_120a", "dw.rotation=0,mask=off,signs=fixed"):
    with ptxsim.gpu(arch) as gpu:
        got = results("cuda", recipe)
    assert sum(launch.name == "gemm" for launch in gpu.launches) == 4
    for ours, want in zip(got, results("auto", recipe)):
        assert (ours - want).norm() < 0.02 * want.norm()
"""


def test_two_files_are_the_whole_layer(tmp_path):
    need("cuda.bindings.driver")
    for name in "quartet.py", "mxfp4.cu":
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / "recipes.py").write_text("from quartet import linear\nraise SystemExit('a stranger ran')")
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests")}
    subprocess.run([sys.executable, "-c", ALONE, str(tmp_path)], cwd=tmp_path, env=environment, check=True)


def edited(tmp_path, monkeypatch, *changes):
    """A copy of quartet.py, on this module's kernels."""
    text = TEXT
    for old, new in changes:
        assert text.count(old) == 1, old
        text = text.replace(old, new)
    (tmp_path / "mine.py").write_text(text, encoding="utf-8")
    mine = importlib.util.module_from_spec(importlib.util.spec_from_file_location("mine", tmp_path / "mine.py"))
    monkeypatch.setitem(sys.modules, "mine", mine)
    mine.__spec__.loader.exec_module(mine)
    mine._working_kernels, mine._load = quartet._working_kernels, quartet._load
    return mine


def test_the_method_is_the_recorded_one():
    assert quartet.method_hash(TEXT) == quartet.RECORDED, "change the kernels to match, then `python build.py --record`"
    assert quartet.describe().startswith("cpu backend") and "plain torch" not in quartet.describe()


def test_comments_docstrings_and_layout_are_no_edit(tmp_path, monkeypatch):
    layout = "y = _gemm(X_q, W_q, dtype)", "y = _gemm(  # mine\n\n X_q, W_q, dtype,\n)"
    mine = edited(tmp_path, monkeypatch, layout, ("Algorithm 1, in its symbols.", "My notes."))
    assert mine.describe() == quartet.describe()


def test_an_edit_runs_in_plain_torch_and_says_so(tmp_path, monkeypatch, capsys):
    mine = edited(tmp_path, monkeypatch, ("        y = _gemm(", "        W_q.codes.mul_(0.75)\n        y = _gemm("))
    x, w = torch.randn(40, 64), torch.randn(32, 64)
    assert error(mine.linear(x, w), 0.75 * quartet.linear(x, w, backend="reference")) < 1e-6
    assert "has been edited" in capsys.readouterr().err and mine.describe().startswith("reference")
    with pytest.raises(mine.BackendError, match="has been edited"):
        mine.linear(x, w, backend="cpu")


def test_reloading_is_no_edit(tmp_path, monkeypatch):
    module = edited(tmp_path, monkeypatch)
    module.__spec__.loader.exec_module(module)  # as importlib.reload does, over the old names
    module._working_kernels = quartet._working_kernels
    assert module.describe() == quartet.describe()


def test_a_name_that_is_rebound_counts_from_the_next_pass(monkeypatch):
    x, w = torch.randn(40, 64), torch.randn(32, 64)
    unrotated = quartet.linear(x, w, recipe="rotation=0", backend="reference")
    with monkeypatch.context() as patch:
        patch.setattr(quartet, "hadamard", lambda size, device: torch.eye(size))
        assert torch.equal(quartet.linear(x, w), unrotated)
        assert "quartet.hadamard has been replaced" in quartet.describe()
    assert quartet.describe().startswith("cpu backend")


@pytest.mark.parametrize("name", ["mine", "quest"])
def test_the_kernels_stay_around_a_quantizer_that_is_added_or_replaced(name, monkeypatch):
    def int3(h):
        s = quartet.e8m0(quartet.absmax(h) / 2)
        return torch.round(h / s).clamp(-3, 3), s, None

    monkeypatch.setitem(quartet.QUANTIZERS, name, int3)
    assert f"{name} in plain torch" in quartet.describe(fwd=name)
    layer, x, dy = quartet.QuartetLinear(64, 32, fwd=name, recipe="signs=off"), torch.randn(40, 64), torch.randn(40, 32)
    kernels, launched = quartet._load(quartet._choose("cpu", x.device), x.device), []
    monkeypatch.setattr(kernels, "launch", lambda *args, real=kernels.launch: launched.append(args[0]) or real(*args))
    got = run(layer, x, dy)
    layer.backend = "reference"
    assert max(map(error, got, run(layer, x, dy))) < 0.03 and launched.count("gemm") == 3
    assert error(got[0], quartet.linear(x, layer.weight, "quest-rms") + layer.bias) > 0.1


@pytest.mark.parametrize("backend", ["reference", "cpu"])
@pytest.mark.parametrize("method", ["quest", "bf16"])
def test_codes_and_scales_can_be_changed_and_x_stays(backend, method):
    x = torch.randn(8, 64)
    before, a, b = x.clone(), *(quartet.quantize(x, method, backend=backend) for _ in range(2))
    a.codes.neg_()
    a.scales = a.scales * 2
    assert error(quartet.matmul(a, b), -2 * quartet.matmul(b, b)) < 1e-5 and torch.equal(x, before)


def test_a_new_switch_is_a_key_of_the_text(tmp_path, monkeypatch):
    field = "    mask: bool = True ", "    halve: bool = False\n    mask: bool = True "
    use = "        y = _gemm(X_q, W_q, dtype)", "        y = _gemm(X_q, W_q, dtype) / (1 + r.halve)"
    mine, x = edited(tmp_path, monkeypatch, field, use), torch.randn(8, 32)
    assert str(mine.Recipe.of("halve=on")) == "halve=on" and "reference" in mine.describe(recipe="halve=on")
    assert torch.equal(2 * mine.linear(x, x, recipe="halve=on"), mine.linear(x, x))


def test_a_wrong_method_fails_its_specification(tmp_path):
    (tmp_path / "quartet.py").write_text(TEXT.replace("s * (4 / 3), None", "s * 1.3, None"), encoding="utf-8")
    for file in ROOT / "test_quartet.py", ROOT / "tests" / "support.py":
        shutil.copy(file, tmp_path)
    command = [sys.executable, "-m", "pytest", "-x", "-q", "-k", "follows_the_rule", "test_quartet.py"]
    environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert result.returncode == 1 and "1 failed" in result.stdout
