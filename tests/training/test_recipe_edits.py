"""The usual edits to train.py: the loss, the optimizer, and what is logged. Validation stays comparable."""

import math
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from optimizers import OPTIMIZERS, Forgetful, Two

from nanoquartet.errors import UserError
from nanoquartet.training import folder
from quartet import train
from short_runs import SMALL, assert_same_run, checkpoint, resume, rows, run, write_text
from support import need

pytestmark = pytest.mark.usefixtures("workspace")


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_any_optimizer_learns_and_resumes_bit_for_bit(monkeypatch, name):
    monkeypatch.setattr(train, "build_optimizer", OPTIMIZERS[name])
    run("whole", "--steps 12")
    run("parts", "--steps 12 --stop-after 2")
    resume("parts", "--stop-after 3")
    resume("parts")
    assert_same_run("parts", "whole")
    assert rows("whole")[-1]["loss"] < rows("whole")[0]["loss"]


@pytest.mark.parametrize("name", ["AdamW8bit", "AdamW4bit"])
def test_an_optimizer_with_quantized_states_resumes_bit_for_bit(monkeypatch, name):
    kind = getattr(need("torchao.optim"), name)
    monkeypatch.setattr(train, "build_optimizer", lambda model, settings: kind(model.parameters(), settings.lr))
    with torch.compiler.set_stance("force_eager"):  # it would compile its step for each shape
        run("whole")
        run("parts", "--stop-after 2")
        resume("parts")
    assert_same_run("parts", "whole")


def test_what_cannot_be_saved_is_found_before_the_first_step(monkeypatch, refusal):
    run("cached")
    monkeypatch.setattr(Two, "state_dict", lambda self: {"schedule": lambda step: 1})
    for kind in Two, Forgetful:
        monkeypatch.setattr(train, "build_optimizer", kind)
        assert f"{kind.__name__} cannot be saved" in refusal(run, "a") and not Path("a").exists()


def test_a_groups_own_rate_is_its_peak_and_an_edit_to_it_outlives_a_resume(monkeypatch):
    build, built, peaks = train.build_optimizer, [], [0.03, 0.06]

    def with_own_rate(*args):
        built.append(build(*args))
        built[-1].param_groups[1].update(lr=peaks.pop(0), eps=len(built) * 1e-8)
        return built[-1]

    monkeypatch.setattr(train, "build_optimizer", with_own_rate)
    run("a", "--lr 0.003 --stop-after 3")
    resume("a")
    for optimizer, row, times in zip(built, rows("a")[2::3], (10, 20)):
        assert [group["lr"] for group in optimizer.param_groups] == [row["lr"], pytest.approx(times * row["lr"])]
    assert built[1].param_groups[1]["eps"] == 2e-8


def test_validation_is_the_plain_cross_entropy_whatever_is_trained_on(monkeypatch):
    run("plain", "--lr 0")
    monkeypatch.setattr(train, "summed_loss", lambda logits, y: 2 * F.cross_entropy(logits.mT, y, reduction="sum"))
    run("twice", "--lr 0")
    plain, twice = rows("plain")[-1], rows("twice")[-1]
    assert twice["loss"] == pytest.approx(2 * plain["loss"]) and twice["val_loss"] == plain["val_loss"]


def test_the_validation_text_does_not_depend_on_the_batch():
    write_text(Path("text.txt"), words=300_000)
    small = SMALL.replace("--val-batches 2", "--data text.txt --lr 0 --dtype float32")
    for out, more in enumerate(["--batch-size 1", "--batch-size 32 --micro-batch 7", "--batch-size 1 --val-batches 9"]):
        train.main(f"{small} {more} --out {out}".split())
    one, many, few = (rows(str(out))[-1]["val_loss"] for out in range(3))
    assert one == pytest.approx(many, rel=1e-5) and few != pytest.approx(many, rel=1e-5)
    assert [checkpoint(str(out))["config"]["val_windows"] for out in range(3)] == [512, 512, 9]
    assert train.read_settings(["--preset", "30M"]).val_windows == 64 * 512


def test_a_readers_nan_is_logged_as_null_and_ends_nothing(monkeypatch):
    step = train.train_step
    monkeypatch.setattr(train, "train_step", lambda *args: step(*args) | {"mine": torch.tensor(math.nan)})
    run("a")
    assert [row["mine"] for row in rows("a")] == [None] * 6


def test_a_failed_write_to_the_log_names_it():
    Path("log.jsonl").touch()
    with open("log.jsonl", "rb", buffering=0) as log, pytest.raises(UserError, match="cannot write log.jsonl"):
        folder.append_row(log, {"step": 1})
