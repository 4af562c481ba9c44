"""An edit to quartet.py is what runs: a kernel stands in only for the code that it was written for."""

import contextlib
import inspect
import json
import os
import shutil
import subprocess
import sys

import pytest
import torch

import quartet
from nanoquartet.kernels import backends, check, cpu, twins
from support import ROOT, error


def test_the_record_is_of_the_present_code():
    remedy = "A step of quartet.py has changed. Once the kernels compute the same, run: python build.py --record"
    assert json.loads(twins.present_record()) == json.loads(twins.RECORD.read_bytes()), remedy


@pytest.fixture(autouse=True)
def nothing_said_yet():
    for cached in backends.say_once, backends._checked_target:
        cached.cache_clear()


def results(backend, width=96):
    torch.manual_seed(0)
    x, w = torch.randn(64, width, requires_grad=True), torch.randn(32, width, requires_grad=True)
    y = quartet.linear(x, w, backend=backend, signs=torch.randn(32).sign())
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
    "backward": lambda patch: patch.setitem(quartet.QUANTIZERS, "rtn", quartet.QUANTIZERS["fp8"]),
    "codes": lambda patch: patch.setattr(quartet, "e2m1", lambda v, rounding=torch.round: rounding(v.clamp(-6, 6))),
    "scales": lambda patch: patch.setattr(quartet, "e8m0", lambda v: v.clamp(min=1e-30)),
    "mask": lambda patch: rewrite(patch, "_gradient", " * of.unclipped()", ""),
    "product": lambda patch: rewrite(patch, "_gemm", ".T).to(dtype)", ".T).to(dtype) * 1.1"),
    "transpose": lambda patch: rewrite(patch, "_requantize", "q.dequantize().T", "q.dequantize().T * 1.1"),
    "both ways": lambda patch: rewrite(patch, "_quantize_both", "(dy.T,", "(dy.T * 1.1,"),
    "way back": lambda patch: rewrite(patch, "unrotate", "_matrix(rotation", "-_matrix(rotation"),
    "autoreload": lambda patch: patch.setattr(quartet._quest, "__code__", quartet._quest_rms.__code__),
    "default": lambda patch: patch.setattr(quartet.e2m1, "__defaults__", (torch.floor,)),
    "method": lambda patch: patch.setattr(quartet._Plain, "unclipped", lambda self: self.data > 0),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_after_a_first_call_takes_effect_and_so_does_undoing_it(edit, capsys):
    before = results("auto")
    with pytest.MonkeyPatch.context() as patch:
        EDITS[edit](patch)
        assert error(results("auto"), results("reference")) < 1e-4 < 0.02 < error(results("auto"), before)
        (line,) = capsys.readouterr().err.splitlines()
        assert "quartet.py has been edited in" in line and "slower" in line and "plain torch" in quartet.describe()
        with pytest.raises(quartet.BackendError, match="has been edited in"):
            results("cpu")
    assert torch.equal(results("cpu"), before)


def test_a_write_into_the_rotation_is_seen():
    before = results("auto")
    quartet.H.data[0].neg_()
    try:
        assert error(results("auto"), results("reference")) < 1e-4 and not torch.equal(results("auto"), before)
    finally:
        quartet.H.data[0].neg_()
    assert torch.equal(results("cpu"), before)


def test_an_edit_that_only_wide_layers_reach(monkeypatch):
    before = results("auto", 640)
    rewrite(monkeypatch, "_quest", "sigma * _CLIP", "sigma * _CLIP * (1 + (h.size(-2) >= 20))")
    monkeypatch.setitem(quartet.QUANTIZERS, "quest", quartet._quest)
    assert error(results("auto", 640), results("reference", 640)) < 1e-4 < 0.02 < error(results("auto", 640), before)


def test_an_edit_sees_the_callers_data_and_no_other_and_may_call_the_library(monkeypatch):
    seen = []

    def quest(h):
        seen.append(quartet.quantize(h.flatten(-2), "rtn").shape)
        return quartet._quest(h)

    check._passes_once.cache_clear()
    monkeypatch.setitem(quartet.QUANTIZERS, "quest", quest)
    results("auto")
    assert seen == [(64, 96), (32, 96)]


def test_a_librarys_decorator_counts(monkeypatch):
    entered = []

    @contextlib.contextmanager
    def noted():
        entered.append(1)
        yield

    monkeypatch.setitem(quartet.QUANTIZERS, "quest", noted()(quartet._quest))
    results("auto")
    assert len(entered) == 2


ALGORITHM = {
    "another quantizer for W": ("_quantize(W, r.y.b,", '_quantize(W, "rtn",'),
    "eight bits for X": ("_quantize(X, r.y.a,", '_quantize(X, "fp8",'),
    "no rounding for X": ("_quantize(X, r.y.a,", '_quantize(X, "bf16",'),
    "integer signs": ("else ctx.xi", "else ctx.xi.flip(0).long()"),
    "strided signs": ("else ctx.xi", "else torch.stack([ctx.xi.flip(0), ctx.xi], 1)[:, 0]"),
}


@pytest.mark.parametrize("old, new", ALGORITHM.values(), ids=ALGORITHM)
def test_the_kernels_follow_an_edit_to_the_algorithm(monkeypatch, old, new):
    before = results("auto")
    rewrite(monkeypatch, "_Quartet", old, new)
    assert error(results("auto"), results("reference")) < 0.02 < 0.05 < error(results("auto"), before) < 0.5


def test_operands_that_do_not_fit_raise_as_in_plain_torch(monkeypatch):
    rewrite(monkeypatch, "_Quartet", "_gradient(G_q, Wt_q,", "_gradient(G_q, W_q,")
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        results("auto")


def test_counting_does_not_change_an_edits_digest(monkeypatch):
    monkeypatch.setattr(quartet, "calls", 0, raising=False)
    rewrite(monkeypatch, "absmax", "    return", "    global calls\n    calls += 1\n    return")
    before = twins.edits("quest")
    results("auto")
    assert quartet.calls and before and twins.edits("quest") == before


def test_the_other_steps_keep_their_kernels(monkeypatch):
    monkeypatch.setattr(quartet, "_CLIP", 0.4)
    monkeypatch.setitem(quartet.QUANTIZERS, "mine", quartet.QUANTIZERS["fp8"])
    x = torch.randn(4, 32)
    assert isinstance(quartet.quantize(x, "quest"), quartet.Packed)  # its codes are still MXFP4
    assert not isinstance(quartet.quantize(x, "mine"), quartet.Packed)
    assert isinstance(quartet.quantize(x, "rtn", backend="cpu"), quartet.Packed)
    assert "plain torch" not in quartet.describe("rtn", "sr", "cpu")


def test_compiled_code_follows_an_edit_once_it_is_reset(monkeypatch):
    x, w = torch.randn(8, 64), torch.randn(32, 64)
    compiled = torch.compile(quartet.linear, backend="aot_eager", fullgraph=True)
    before = compiled(x, w)
    monkeypatch.setattr(quartet, "_CLIP", 0.2)
    torch.compiler.reset()
    assert error(compiled(x, w), quartet.linear(x, w, backend="reference")) < 1e-4 < error(compiled(x, w), before)
    torch.compiler.reset()


# ---- The check at first use


@pytest.mark.parametrize("noise", [None, lambda v: 0.5, lambda v: torch.rand_like(v) ** 2])
def test_a_kernels_stochastic_rounding_is_judged_by_its_distribution(monkeypatch, noise):
    def quantize(x, method, target, signs, p=None):
        rounding = torch.round if method == "rtn" else lambda v: v.floor() + (noise(v) < v - v.floor())
        codes, s, _ = quartet._rtn(quartet.rotate(x, signs), rounding)
        return quartet._store.__wrapped__(x, method, p, codes, s, None)

    quartet.describe()
    if noise:
        monkeypatch.setattr(check.ops, "quantize", quantize)
    assert check._same_noise(quartet.twin, "sr", cpu.best_target(), torch.device("cpu")) == (noise is None)


def test_the_check_draws_none_of_the_runs_numbers_and_passes_under_any_mode():
    check._passes_once.cache_clear()
    state = torch.get_rng_state()
    with torch.inference_mode(), torch.autocast("cpu", torch.bfloat16):
        assert "plain torch" not in quartet.describe("sr", "quest", "cpu")
    assert torch.equal(state, torch.get_rng_state()) and check._passes_once.cache_info().misses == 8


def test_the_check_shows_the_error_of_a_launch(monkeypatch):
    check._passes_once.cache_clear()
    monkeypatch.setattr(cpu.Kernels, "gemm", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        quartet.describe()


# ---- Edits to the files


def in_a_copy(tmp_path, file, edits, code="print(quartet.describe())", **variables):
    shutil.copy(ROOT / "quartet.py", tmp_path)
    shutil.copytree(ROOT / "nanoquartet", tmp_path / "nanoquartet", dirs_exist_ok=True)
    text = (tmp_path / file).read_text("utf-8")
    for old, new in edits.items():
        assert old in text
        text = text.replace(old, new)
    (tmp_path / file).write_bytes(text.encode())
    command = [sys.executable, "-c", f"import quartet; {code}"]
    env = os.environ | {"PYTHONPATH": "", **variables}
    return subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True, check=True)


def test_comments_docstrings_layout_line_ends_and_a_copy_keep_the_kernels(tmp_path):
    edits = {
        "\nQUANTIZERS: ": f"\n{inspect.getsource(quartet._quest).replace('_quest', '_mine')}\nQUANTIZERS: ",
        "The authors' rule.": "Their rule.",
        "def _sr(h: Tensor) -> Groups:\n": 'def _sr(\n    h: Tensor,\n) -> Groups:\n    """By chance."""\n',
        "    unit = ": "    # hm\n\n    unit  =  ",
        "v.abs() < 6": "((v)\n.abs() < 6)",
        "\n": "\r\n",
    }
    done = in_a_copy(tmp_path, "quartet.py", edits)
    assert done.stdout.startswith("cpu backend") and "plain torch" not in done.stdout and not done.stderr


@pytest.mark.parametrize(
    "old, new", [("    sigma = ", "    print(1)\n    sigma = "), ("\ntoplevel.as_", "\n_CLIP *= 0.9\ntoplevel.as_")]
)
def test_a_print_and_a_later_statement_count(tmp_path, old, new):
    done = in_a_copy(tmp_path, "quartet.py", {old: new})
    assert "in plain torch: quest, any GEMM whose" in done.stdout and "edited in quest, so" in done.stderr


@pytest.mark.parametrize(
    "knob, use",
    [("K = {'clip': 0.5}", "K['clip']"), ("@dataclass\nclass Knobs:\n    clip: float = 0.5\nK = Knobs()", "K.clip")],
)
def test_a_knob_in_a_dict_or_an_object_counts_and_a_growing_log_does_not(tmp_path, knob, use):
    digest = "print(quartet.kernels.edits('quest'))"
    code = f"{digest}; quartet.quantize(quartet.H, backend='reference'); assert quartet.LOG; {digest}"
    found = []
    for value in "0.5", "0.4":
        edits = {
            "\n_CLIP = ": f"\nLOG = []\n{knob.replace('0.5', value)}\n_CLIP = ",
            "    s = e8m0(sigma * _CLIP": f"    LOG.append(1)\n    s = e8m0(sigma * {use}",
        }
        found += in_a_copy(tmp_path, "quartet.py", edits, code).stdout.splitlines()
    assert found[0] == found[1] != found[2] == found[3]


def test_an_edit_to_the_other_rotations_alone_counts(tmp_path):
    edit = {"* size**-0.5": "* size**-0.5 * (1 if size == 32 else -1)"}
    assert "rotate" in in_a_copy(tmp_path, "quartet.py", edit).stderr


def test_an_edited_kernel_runs_only_on_purpose(tmp_path):
    edit = "nanoquartet/kernels/mxfp4.cpp", {"CLIP = 2.92247856": "CLIP = 2.5"}
    cache = {"QUARTET_CACHE": str(tmp_path / "cache"), "QUARTET_CPU": "portable"}
    done = in_a_copy(tmp_path, *edit, **cache)
    assert done.stdout.startswith("reference") and "QUARTET_TRUST_KERNELS=1 runs an edited mxfp4.cpp" in done.stderr
    done = in_a_copy(tmp_path, *edit, **cache, QUARTET_TRUST_KERNELS="1")
    assert done.stdout.startswith("cpu backend") and "not checked against quartet.py" in done.stdout
