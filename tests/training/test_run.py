"""A run's folder, and all that can go wrong with it: nothing is lost."""

import io
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import filelock
import pytest
import torch

from quartet import data, sample, train
from short_runs import (
    SMALL,
    assert_same_run,
    before_step,
    checkpoint,
    contents,
    flags,
    poison,
    resume,
    rows,
    run,
    write_text,
)
from support import ROOT

pytestmark = pytest.mark.usefixtures("workspace")


@pytest.mark.parametrize("more", ["", "--fwd sr --bwd sr --micro-batch 3 --val-every 3", "--linear short_runs:Learned"])
def test_six_steps_equal_two_and_two_and_two(more):
    run("whole", more)
    run("parts", f"{more} --stop-after 2")
    resume("parts", "--stop-after 2")
    assert checkpoint("parts")["step"] == 4
    run("parts", f"{more} --resume")  # the first command's flags may be repeated
    assert_same_run("whole", "parts")
    assert [row["step"] for row in rows("parts")] == [1, 2, 3, 4, 5, 6]
    before = contents("parts")
    resume("parts")
    assert contents("parts") == before


def test_runs_name_themselves_and_resume_takes_the_latest(refusal):
    assert "no run to resume" in refusal(train.main, ["--resume"])
    for _ in range(2):
        train.main(f"{SMALL} --data text.txt --stop-after 2".split())
    os.utime("runs/tiny-1/log.jsonl", (0, 0))
    train.main(["--resume"])
    assert [checkpoint(f"runs/tiny-{number}")["step"] for number in (1, 2)] == [2, 6]


def test_a_run_resumes_from_another_folder_on_another_backend_with_its_data_moved(monkeypatch, tmp_path):
    run("a", "--stop-after 2")
    monkeypatch.chdir("a")
    resume(".", "--stop-after 2 --backend reference --fsdp")
    (tmp_path / "text.txt").rename("moved.txt")
    resume(".", "--data moved.txt")
    assert checkpoint(".")["step"] == 6


def test_a_folder_is_never_overwritten_or_shared(refusal, monkeypatch):
    run("a", "--stop-after 2")
    before = contents("a")
    assert "--resume" in refusal(run, "a")
    assert "text.txt" in refusal(run, "text.txt")
    with filelock.FileLock("a/.lock"):
        assert "another process" in refusal(resume, "a")
    original = data.load
    monkeypatch.setattr("nanoquartet.corpus.load", lambda *a, **k: shutil.copytree("a", "b") and original(*a, **k))
    assert "another run took b" in refusal(run, "b")
    assert contents("a") == contents("b") == before


def test_conflicting_flags_and_changed_data_are_refused(refusal):
    run("a", "--stop-after 2")
    before = contents("a")
    for more in ("--lr 0.5", "--fwd sr", "--steps 7", "--seed 1", "--n-embd 64", "--preset 30M", "--batch-size 8"):
        assert f"{more} conflicts" in refusal(resume, "a", more)
    write_text(Path("text.txt"), seed=1)
    assert "has changed" in refusal(resume, "a")
    assert contents("a") == before


def test_damaged_and_newer_files_are_refused(refusal):
    run("a", "--stop-after 2")
    good, newer = contents("a"), io.BytesIO()
    torch.save(checkpoint("a") | {"version": 2}, newer)
    flipped = bytearray(good["ckpt.pt"])
    flipped[flipped.index(checkpoint("a")["model"]["embed.weight"].numpy().tobytes()) + 100] ^= 1
    for name, damage, hint in [
        ("ckpt.pt", good["ckpt.pt"][:-1000], "ckpt.pt is damaged"),
        ("ckpt.pt", b"", "ckpt.pt is damaged"),
        ("ckpt.pt", flipped, "ckpt.pt is damaged"),
        ("ckpt.pt", newer.getvalue(), "newer format"),
        ("config.json", good["config.json"][:50], "config.json is damaged"),
        ("config.json", b'{"version": 1}', "config.json is damaged"),
        ("config.json", good["config.json"].replace(b'"version": 1', b'"version": 2'), "newer format"),
        ("config.json", good["config.json"].replace(b'"seed": 0', b'"seed": 1'), "differs"),
        ("config.json", good["config.json"].replace(b'"n_embd": 32', b'"n_embd": 64'), "differs"),
    ]:
        Path("a", name).write_bytes(damage)
        assert hint in refusal(resume, "a")
        if name == "ckpt.pt":
            assert hint in refusal(sample.main, ["--ckpt", "a"])
        assert contents("a") == good | {name: damage}
        Path("a", name).write_bytes(good[name])
    assert "no checkpoint" in refusal(sample.main, ["--ckpt", "absent"])


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_first(number):
    run("whole")
    handlers = signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as exit:
        before_step(patch, 3, lambda: signal.raise_signal(number))
        run("a")
    assert exit.value.code == 128 + number and checkpoint("a")["step"] == 3
    assert (signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)) == handlers
    resume("a")
    assert_same_run("a", "whole")


def test_a_second_ctrl_c_quits_at_once(monkeypatch):
    before_step(monkeypatch, 3, lambda: [signal.raise_signal(signal.SIGINT) for _ in range(2)])
    with pytest.raises(SystemExit) as exit:
        run("a", "--save-seconds 0")
    assert exit.value.code == 130 and checkpoint("a")["step"] == 2


KILLER = """
import os, signal, sys, tqdm
from quartet import train

def counted(function):
    def call(*arguments):
        global calls_left
        calls_left -= os.path.exists(f"{out}/config.json")  # the run exists from then on
        if calls_left == 0:
            os.kill(os.getpid(), signal.SIGKILL)
        return function(*arguments)
    return call

tqdm.tqdm.monitor_interval = 0  # no thread, as we will fork
train.main(sys.argv[1:])  # pays for the imports once
os.fsync, os.replace, train.learning_rate = map(counted, (os.fsync, os.replace, train.learning_rate))
for calls_left in range(1, 10):  # every stage of two steps and their checkpoints
    out = f"killed-{calls_left}"
    if os.fork() == 0:
        train.main([*sys.argv[1:], "--out", out])
        os._exit(0)
    assert os.wait()[1] == signal.SIGKILL
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks a process that has imported torch")
def test_a_run_resumes_after_kill_9():
    run("whole")
    command = [sys.executable, "-c", KILLER, *flags("unharmed", "--save-seconds 0")]
    subprocess.run(command, env=os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}, check=True)
    folders = list(Path().glob("killed-*"))
    assert {((f / "ckpt.pt").exists(), (f / ".partial").exists()) for f in folders} == {(0, 0), (0, 1), (1, 0), (1, 1)}
    for folder in folders:
        with open(folder / "log.jsonl", "a") as log:
            log.write('{"step": 9, "lo')  # a row cut short
        resume(folder)
        assert_same_run(folder, "whole")


def test_a_full_disk_keeps_the_last_checkpoint(refusal):
    resource = pytest.importorskip("resource")
    run("whole")
    run("a", "--stop-after 2")
    before, limits = contents("a"), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before["ckpt.pt"]) // 2, limits[1]))
    try:
        message = refusal(resume, "a")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "cannot write" in message and "File too large" in message
    assert contents("a").keys() == before.keys() and contents("a")["ckpt.pt"] == before["ckpt.pt"]
    resume("a")
    assert_same_run("a", "whole")


@pytest.mark.parametrize("what", ["loss", "grad_norm"])
def test_a_non_finite_step_stops_the_run_and_keeps_the_last_good_checkpoint(what, monkeypatch, capsys):
    run("good", "--stop-after 3")
    poison(monkeypatch, 4, what)
    with pytest.raises(SystemExit) as exit:
        run("a", "--save-seconds 0")
    assert exit.value.code == 3 and f"step 4: {what} is nan" in capsys.readouterr().err
    assert_same_run("a", "good")


def test_wandb_gets_the_same_rows(monkeypatch, tmp_path):
    for name in ("CONFIG", "CACHE", "DATA"):
        monkeypatch.setenv(f"WANDB_{name}_DIR", str(tmp_path / "wandb-home"))
    monkeypatch.setenv("WANDB_MODE", "offline")
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    import wandb

    sent, original = [], wandb.Run.log
    monkeypatch.setattr(wandb.Run, "log", lambda self, row, step: (sent.append(dict(row)), original(self, row, step)))
    try:
        run("a", "--wandb --stop-after 2")
        resume("a")
    finally:
        wandb.teardown()
    assert sent == [json.loads(line) for line in Path("a/log.jsonl").read_text().splitlines()] and len(sent) == 6
    files = list(Path("a/wandb").glob("offline-run-*/*.wandb"))
    assert {file.name for file in files} == {f"run-{checkpoint('a')['config']['id']}.wandb"}
    assert any(repr(sent[-1]["val_loss"]).encode() in file.read_bytes() for file in files)


def test_a_run_goes_on_without_wandb_when_that_is_missing(monkeypatch, refusal):
    monkeypatch.setitem(sys.modules, "wandb", None)
    assert "pip install wandb" in refusal(run, "a", "--wandb")
    resume("a", "--no-wandb")
    assert checkpoint("a")["step"] == 6
