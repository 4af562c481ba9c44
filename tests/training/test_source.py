"""A run keeps its source, and the digests that tell whether another run had the same code."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import quartet
from nanoquartet.kernels import twins
from nanoquartet.training import code, folder, source
from quartet import export, model, train
from short_runs import Experts, assert_same_run, flags, resume, run, write_text
from support import ROOT

pytestmark = pytest.mark.usefixtures("workspace")
LAYER = """import torch
from mine.gain import GAIN

class Layer(torch.nn.Linear):
    def forward(self, x):
        return GAIN * super().forward(x)
"""


def config(out):
    return json.loads(Path(out, "config.json").read_text())


def code_now(**run):
    return code.of(train.SOURCE, {"recipe": "paper", "linear": None} | run)


def as_if_edited(patch, name, old, new):
    """As far as a run's source goes. What runs stays the same."""
    spec, text = source._seen[ROOT / name]
    assert old.encode() in text
    patch.setitem(source._seen, ROOT / name, (spec, text.replace(old.encode(), new.encode())))


def test_a_run_repeats_and_samples_with_no_checkout():
    shutil.copytree(ROOT / "nanoquartet", "checkout/nanoquartet")
    for file in ROOT.glob("*.py"):
        shutil.copy(file, "checkout")
    Path("checkout/model.py").write_text((ROOT / "model.py").read_text("utf-8").replace("F.silu", "F.relu"), "utf-8")
    Path("checkout/mine").mkdir()
    Path("checkout/mine/layer.py").write_text(LAYER)
    Path("checkout/mine/gain.py").write_text("GAIN = 2")

    def python(script):
        env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        done = subprocess.run([sys.executable, *script], env=env, capture_output=True, text=True)
        assert done.returncode == 0 and "other code" not in done.stderr, done.stderr
        return done.stdout

    command = flags("a", "--linear mine.layer:Layer --sample-tokens 30")
    said = python(["checkout/train.py", *command])
    shutil.rmtree("checkout")
    assert config("a")["command"] == command and config("a")["versions"]["torch"] == torch.__version__
    python(["a/source/train.py", "--repeat", "a", "--out", "b"])
    assert_same_run("a", "b")
    assert config("a")["code"] == config("b")["code"] and "mine/gain.py" in config("a")["code"]
    assert said.endswith(python(["a/source/sample.py", "--ckpt", "a", "--tokens", "30"]))


def test_the_source_is_what_was_imported_and_not_what_an_editor_has_made_of_it(monkeypatch):
    Path("edited_later.py").write_text("from torch.nn import Linear")
    step = train.load_corpus
    monkeypatch.setattr(train, "load_corpus", lambda s: Path("edited_later.py").write_text("# gone") and step(s))
    run("a", "--linear edited_later:Linear --steps 1")
    assert Path("a/source/edited_later.py").read_text() == "from torch.nn import Linear"
    assert not Path("a/source/torch").exists()


def test_a_repeat_has_what_the_machine_chose_and_a_resume_chooses_again(monkeypatch, refusal):
    train.main([word for word in flags("a", "--stop-after 2") if word not in ("--dtype", "float32")])
    first = config("a")
    assert first["defaulted"] == ["dtype", "micro_batch"] and first["micro_batch"] == 2**14
    monkeypatch.setattr("nanoquartet.devices.has_bf16", lambda device: first["dtype"] == "float32")
    train.main(["--repeat", "a", "--out", "b", "--seed", "1"])
    resume("a")
    assert config("b")["dtype"] == first["dtype"] != config("a")["dtype"] and config("b")["seed"] == 1
    assert config("a")["command"] == first["command"]
    write_text(Path("text.txt"), seed=1)
    assert "has changed" in refusal(train.main, ["--repeat", "a"])


@pytest.mark.parametrize(
    "file, old, new, differs",
    [
        ("model.py", "F.silu(gate) * up", "(F.silu(gate)  # a comment\n * up)", False),
        ("model.py", "A Llama-2 language model", "My model", False),
        ("sample.py", "0.8", "0.9", False),
        ("model.py", "std=0.02", "std=0.03", True),
        ("train.py", "0.95", "0.99", True),
        ("nanoquartet/layers/loss.py", "-100", "-1", True),
    ],
)
def test_which_edits_are_other_code(monkeypatch, file, old, new, differs):
    before = code_now()
    as_if_edited(monkeypatch, file, old, new)
    assert code.differing(before, code_now()) == (file if differs else "")


class Scaled:
    def __init__(self, gain):
        self.gain = gain

    def __call__(self, h):
        return quartet.QUANTIZERS["int8-up"](self.gain * h)


def test_a_new_entry_changes_no_run_and_an_edit_only_those_that_reach_it(monkeypatch):
    paper, nvfp4 = code_now(), code_now(recipe="nvfp4")
    monkeypatch.setitem(quartet.QUANTIZERS, "mine", Scaled(1))
    monkeypatch.setitem(quartet.RECIPES, "own", quartet.Recipe.of("y.x=mine"))
    own = code_now(recipe="own")
    assert (code_now(), code_now(recipe="nvfp4")) == (paper, nvfp4) and not code.differing(paper, own)
    for table, name, value in [
        (quartet.QUANTIZERS, "mine", Scaled(2)),
        (quartet.QUANTIZERS, "int8-up", quartet.QUANTIZERS["int4-up"]),  # which it calls by name
        (quartet.RECIPES, "own", quartet.Recipe.of("y.w=mine")),
    ]:
        with monkeypatch.context() as patch:
            patch.setitem(table, name, value)
            assert code.differing(own, code_now(recipe="own")) and code_now() == paper


def test_a_run_goes_on_with_changed_source_and_keeps_both(monkeypatch, capsys):
    run("whole")
    run("a", "--stop-after 2")
    as_if_edited(monkeypatch, "train.py", "import math", "import math, os")
    resume("a", "--stop-after 2")
    resume("a")
    assert capsys.readouterr().err.count("the code has changed in train.py") == 1
    assert_same_run("a", "whole")
    assert ["math, os" in (place / "train.py").read_text("utf-8") for place in folder.sources(Path("a"))] == [
        False,
        True,
    ]
    assert [code.differing(config("a")["code"], other) for other in (config("whole")["code"], code_now())] == [
        "train.py"
    ] * 2


def doubled(self, input):
    return 2 * quartet.linear(input, self.weight, recipe=self.recipe) if self.fwd != "bf16" else input @ self.weight.T


@pytest.mark.parametrize("edit", ["forward pass", "recorded quantizer", "own quantizer", "own layer"])
def test_an_export_of_what_others_cannot_compute_is_refused(edit, monkeypatch, refusal):
    if edit == "forward pass":
        monkeypatch.setattr(quartet.QuartetLinear, "forward", doubled)
    if edit == "recorded quantizer":
        monkeypatch.setattr(quartet, "_CLIP", 0.4)
        monkeypatch.setitem(twins._recorded(), "quest", quartet.twin.digest("quest"))
    monkeypatch.setitem(quartet.QUANTIZERS, "mine", Scaled(1))
    more = {"own quantizer": "--fwd mine", "own layer": "--linear short_runs:Signed"}.get(edit, "")
    run("a", f"--backend reference --steps 1 {more}")
    assert "Use sample.py" in refusal(export.main, ["--ckpt", "a", "--out", "out"]) and not Path("out").exists()


def test_experts_are_counted_and_a_direct_product_is_named(monkeypatch, capsys):
    run("plain", "--recipe bf16 --steps 1")
    assert "quartet.linear" not in capsys.readouterr().out
    monkeypatch.setattr(model, "SwiGLU", Experts)
    run("a", "--recipe bf16 --steps 1")
    said, weights = capsys.readouterr().out, (4 + 4 + 3) * 32 * 32
    assert f"{weights:,} linear weights" in said and "calls quartet.linear itself, with the recipe paper" in said
    small = "--n-layer 1 --n-embd 32 --seq-len 16 --batch-size 4 --tokens-per-param 2"
    assert train.read_settings(small.split()).steps == 2 * weights / 64


def test_an_edited_run_resumes_after_an_upgrade_if_its_edit_is_still_there(monkeypatch):
    monkeypatch.setattr(quartet, "_CLIP", 0.4)
    run("a", "--stop-after 3")
    monkeypatch.setattr(twins, "release_id", lambda: "a later release")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(quartet, "_CLIP", 2.92247856 / 6)
        with pytest.raises(SystemExit, match="other code than is now in quartet.py"):
            resume("a")
    monkeypatch.setattr(quartet, "absmax", lambda h: h.abs().amax(-1, keepdim=True))  # as that release has it
    resume("a")
    assert config("a")["finished"]
