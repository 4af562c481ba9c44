"""An edit to quartet.py is what runs: a kernel stands in only where it computes the same."""

import inspect
import os
import shutil
import subprocess
import sys

import pytest
import torch

import quartet
from nanoquartet.kernels import agreement, backends, cpu
from support import ROOT, error


def results(backend, fwd="quest", bwd="rtn"):
    torch.manual_seed(0)
    x, w = torch.randn(64, 96, requires_grad=True), torch.randn(32, 96, requires_grad=True)
    y = quartet.linear(x, w, fwd, bwd, backend, signs=torch.randn(32).sign())
    return torch.cat([each.flatten() for each in (y.detach(), *torch.autograd.grad(y.square().sum(), (x, w)))])


def rewrite(patch, name, old, new):
    """As if the function's source were edited, and its cell run again."""
    source = inspect.getsource(getattr(quartet, name))
    assert old in source
    patch.setattr(quartet, name, None)
    exec(source.replace(old, new), vars(quartet))


EDITS = {
    "clip": lambda patch: patch.setattr(quartet, "_CLIP", 0.4),
    "rotation": lambda patch: patch.setattr(quartet, "H", torch.eye(32)),
    "table": lambda patch: patch.setitem(quartet.QUANTIZERS, "quest", quartet._quest_rms),
    "backward": lambda patch: patch.setitem(quartet.QUANTIZERS, "rtn", quartet._fp8),
    "codes": lambda patch: patch.setattr(quartet, "e2m1", lambda v, rounding=torch.round: rounding(v.clamp(-6, 6))),
    "scales": lambda patch: patch.setattr(quartet, "e8m0", lambda v: v.clamp(min=1e-30)),
    "mask": lambda patch: rewrite(patch, "_gradient", " * of.unclipped()", ""),
    "product": lambda patch: rewrite(patch, "_gemm", ".T).to(dtype)", ".T).to(dtype) * 1.1"),
    "transpose": lambda patch: rewrite(patch, "_requantize", "q.dequantize().T", "q.dequantize().T * 1.1"),
    "way back": lambda patch: rewrite(patch, "unrotate", "H.T.to", "-H.T.to"),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_after_a_first_call_takes_effect_and_so_does_undoing_it(edit, capsys):
    before = results("auto")
    backends.say_once.cache_clear()
    with pytest.MonkeyPatch.context() as patch:
        EDITS[edit](patch)
        assert error(results("auto"), results("reference")) < 1e-4 < 0.02 < error(results("auto"), before)
        (line,) = capsys.readouterr().err.splitlines()
        assert "quartet.py and mxfp4.cpp differ in" in line and "plain torch" in quartet.describe()
        with pytest.raises(quartet.BackendError, match="differ in"):
            results("cpu")
    assert torch.equal(results("cpu"), before)


def test_a_write_into_the_rotation_is_seen():
    before = results("auto")
    quartet.H.data[0].neg_()
    try:
        assert error(results("auto"), results("reference")) < 1e-4 and not torch.equal(results("auto"), before)
    finally:
        quartet.H.data[0].neg_()


def test_what_still_agrees_keeps_its_kernel(monkeypatch):
    monkeypatch.setattr(quartet, "_CLIP", 0.4)
    x = torch.randn(4, 32)
    assert not isinstance(quartet.quantize(x, "quest"), quartet.Packed)
    assert isinstance(quartet.quantize(x, "rtn", backend="cpu"), quartet.Packed)


@pytest.mark.parametrize(
    "noise", [lambda v: 0.5, lambda v: torch.rand_like(v) ** 2, lambda v: torch.rand_like(v[..., :1])]
)
def test_stochastic_rounding_is_judged_by_its_distribution(monkeypatch, noise):
    assert "plain torch" not in quartet.describe("sr", "sr")
    rule = lambda h: quartet._rtn(h, lambda v: v.floor() + (noise(v) < v - v.floor()))  # noqa: E731
    monkeypatch.setitem(quartet.QUANTIZERS, "sr", rule)
    assert "sr runs in plain torch" in quartet.describe("sr", "sr")


def test_the_check_draws_none_of_the_runs_numbers_and_passes_under_any_mode():
    agreement._verdicts.clear()
    state = torch.get_rng_state()
    with torch.inference_mode(), torch.autocast("cpu", torch.bfloat16):
        assert "plain torch" not in quartet.describe("sr", "quest", "cpu")
    assert torch.equal(state, torch.get_rng_state())
    assert agreement._verdicts[cpu.load(cpu.best_target())].differing == frozenset()


def in_a_copy(tmp_path, file, edits, **variables):
    shutil.copy(ROOT / "quartet.py", tmp_path)
    shutil.copytree(ROOT / "nanoquartet", tmp_path / "nanoquartet", dirs_exist_ok=True)
    text = (tmp_path / file).read_text("utf-8")
    for old, new in edits.items():
        assert old in text
        text = text.replace(old, new)
    (tmp_path / file).write_text(text, "utf-8")
    command = [sys.executable, "-c", "import quartet; print(quartet.describe())"]
    env = os.environ | {"PYTHONPATH": "", **variables}
    return subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True, check=True)


def test_a_comment_a_print_and_a_rename_keep_the_kernels(tmp_path):
    edits = {
        "_CLIP": "_LIMIT",
        "_quest(": "_mine(",
        ": _quest,": ": _mine,",
        "    unit = ": "    print(1)  # hm\n    unit = ",
    }
    done = in_a_copy(tmp_path, "quartet.py", edits)
    assert done.stdout.startswith("cpu backend") and "plain torch" not in done.stdout
    assert "shows only under --backend reference" in done.stderr


def test_an_edited_kernel_runs_only_on_purpose(tmp_path):
    edit = "nanoquartet/kernels/mxfp4.cpp", {"CLIP = 2.92247856": "CLIP = 2.5"}
    cache = {"QUARTET_CACHE": str(tmp_path / "cache"), "QUARTET_CPU": "portable"}
    done = in_a_copy(tmp_path, *edit, **cache)
    assert (
        "quest runs in plain torch" in done.stdout and "QUARTET_TRUST_KERNELS=1 runs an edited mxfp4.cpp" in done.stderr
    )
    done = in_a_copy(tmp_path, *edit, **cache, QUARTET_TRUST_KERNELS="1")
    assert "plain torch" not in done.stdout and "not checked against quartet.py" in done.stdout
