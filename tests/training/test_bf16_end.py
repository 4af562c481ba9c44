"""--bf16-end: the last steps run with no quantization."""

import json
import shutil
from pathlib import Path

import pytest
import torch

import quartet
from llamas import start_from
from quartet import export, sample
from short_runs import assert_same_run, checkpoint, resume, rows, run

pytestmark = pytest.mark.usefixtures("workspace")
END = "--bf16-end 0.5 --head fp4"


def test_it_is_the_papers_run_up_to_the_switch_and_quantizes_nothing_after_it(monkeypatch, capsys):
    run("paper", "--head fp4")
    run("a", f"{END} --stop-after 3")
    assert "no quantization after step 3" in capsys.readouterr().out
    assert rows("a") == [row | {"quantized": 1} for row in rows("paper")[:3]]
    monkeypatch.setattr(quartet.kernels, "save", None)  # each quantized product calls it
    resume("a")
    assert [row["quantized"] for row in rows("a")] == [1, 1, 1, 0, 0, 0]


def test_a_share_of_less_than_a_step_still_ends_unquantized():
    run("a", "--bf16-end 0.01")
    assert [row["quantized"] for row in rows("a")] == [1, 1, 1, 1, 1, 0]


@pytest.mark.parametrize("more", ["", "--keep-bf16 down --dtype bfloat16 --recipe plus", "--compile"])
def test_it_resumes_on_either_side(monkeypatch, more):
    compile = torch.compile
    monkeypatch.setattr(torch, "compile", lambda function, **_: compile(function, backend="aot_eager"))
    torch.compiler.reset()
    run("whole", f"{END} {more}")
    run("parts", f"{END} {more} --stop-after 2")
    resume("parts", "--stop-after 2")
    resume("parts")
    assert_same_run("parts", "whole")
    if more == "--compile":
        run("eager", END)
        torch.testing.assert_close(rows("whole"), rows("eager"), rtol=1e-3, atol=0)


def test_a_checkpoint_is_what_it_was_last_trained_as(refusal, capsys):
    run("a", f"{END} --n-embd 128 --val-every 3 --stop-after 3")
    shutil.copy("a/ckpt.pt", "before.pt")
    assert sample.load("a/best.pt")[0].blocks[0].mlp.down.fwd == "bf16"  # as it was validated
    resume("a", "--stop-after 1")
    for name, fwd in ("before.pt", "quest"), ("a", "bf16"):
        assert sample.load(name)[0].blocks[0].mlp.down.fwd == fwd
        export.main(["--ckpt", name, "--out", fwd])
        assert json.loads(Path(fwd, "config.json").read_text())["nanoquartet"]["fwd"] == fwd
        assert ("quartet.convert" in capsys.readouterr().out) == (fwd == "quest")
    assert "without --bf16-end" in refusal(export.main, ["--ckpt", "a", "--out", "out", "--format", "fp-quant"])
    start_from("a", "b")
    start_from("a", "c", "--bf16-end 1")
    assert [checkpoint("b")["config"][name] for name in ("fwd", "bf16_end")] == ["quest", 0]
    assert not any(row["quantized"] for row in rows("c"))


def test_a_fine_tune_is_held_against_the_model_in_the_precision_that_it_ends_in():
    run("a", "--recipe bf16")
    start_from("a", "plain", "--lr 0 --steps 4")
    start_from("a", "b", "--lr 0 --steps 4 --recipe quartet --bf16-end 0.5 --val-every 1")
    losses = [checkpoint("b")["config"]["val_loss_before"], *(row["val_loss"] for row in rows("b"))]
    assert losses == [checkpoint("plain")["config"]["val_loss_before"]] * 5
    assert rows("b")[0]["loss"] != rows("plain")[0]["loss"]


def test_what_it_cannot_do_is_refused(refusal):
    assert "between 0 and 1" in refusal(run, "a", "--bf16-end 15")
    assert "--linear" in refusal(run, "a", f"{END} --linear short_runs:Learned")


def test_a_run_of_many_kinds_of_block_stays_compiled(monkeypatch):
    compile = torch.compile
    monkeypatch.setattr(torch, "compile", lambda function, **_: compile(function, backend="eager"))
    torch.compiler.reset()
    with torch._dynamo.config.patch(recompile_limit=2, fail_on_recompile_limit_hit=True):
        run("a", "--n-layer 2 --keep-bf16 first --bf16-end 0.5 --steps 2 --compile")
    assert len(rows("a")) == 2
