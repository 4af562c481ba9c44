"""A run's folder: resuming, stopping, and what it keeps and does not."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import filelock
import pytest
import torch
from torch.utils._pytree import tree_leaves

from nanoquartet import checkpoint as checkpoints
from nanoquartet import run as runs
from quartet import sample, train
from short_runs import (
    assert_same_run,
    before_step,
    checkpoint,
    contents,
    flags,
    poison,
    resume,
    rows,
    run,
    with_a_vocabulary,
    workspace,  # noqa: F401
    write_text,
)
from support import ROOT

pytestmark = pytest.mark.usefixtures("workspace")
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")

# ---- Resuming


@pytest.mark.parametrize("more", ["", "--dtype bfloat16 --bwd sr --micro-batch 3", "--linear short_runs:Learned"])
def test_six_steps_equal_two_and_two_and_two(more):
    run("whole", f"{more} {with_a_vocabulary()}")
    run("parts", f"{more} {with_a_vocabulary()} --stop-after 2")
    Path("words.json").unlink()  # the run has its own copy
    linear = more if "--linear" in more else ""
    resume("parts", f"{linear} --stop-after 2")
    assert not runs.read_config(Path("parts"))["finished"]
    resume("parts", linear)
    assert_same_run("parts", "whole")
    assert runs.read_config(Path("parts"))["finished"] and not list(Path("parts").glob("source-*"))
    resume("parts", linear)  # there is nothing left to do
    assert_same_run("parts", "whole")


def test_runs_name_themselves_and_resume_takes_the_latest():
    for _ in range(2):
        train.main([*flags("x")[:-2], "--stop-after", "2"])
    os.utime("runs/tiny-1/log.jsonl", (0, 0))
    train.main(["--resume"])
    assert [len(rows(f"runs/tiny-{number}")) for number in (1, 2)] == [2, 6]


def test_a_run_resumes_from_another_folder_with_its_data_moved(monkeypatch):
    run("whole")
    run("a", "--stop-after 3")
    Path("elsewhere").mkdir()
    shutil.move("text.txt", "elsewhere/moved.txt")
    monkeypatch.setenv("QUARTET_CACHE", "empty")
    monkeypatch.chdir("elsewhere")
    resume("../a", "--data moved.txt --backend reference --recipe paper --lr 3e-3")
    torch.testing.assert_close(rows("../a"), rows("../whole"), rtol=2e-2, atol=0)


def test_conflicting_flags_and_changed_data_are_refused(refusal, monkeypatch):
    run("a", "--stop-after 3")
    before = contents("a")
    assert "--init-from a" in refusal(resume, "a", "--lr 0.5")
    assert "conflicts" in refusal(resume, "a", "--fwd rtn")
    assert "--init-from" not in refusal(resume, "a", "--n-layer 2")
    assert "already exists" in refusal(run, "a")
    assert "holds no run" in refusal(resume, "b")
    write_text(Path("text.txt"), seed=1)
    monkeypatch.setenv("QUARTET_CACHE", "empty")
    assert "cannot be made again" in refusal(resume, "a", "--backend reference")
    assert contents("a") == before


def test_with_its_checkpoint_deleted_a_run_is_refused_and_untouched(refusal):
    run("a", "--val-every 1 --stop-after 3")
    Path("a/ckpt.pt").unlink()
    before = contents("a")
    assert "ckpt.pt is missing" in refusal(resume, "a")
    assert contents("a") == before and "best.pt" in before and len(rows("a")) == 3


def test_a_run_that_never_saved_starts_again(monkeypatch):
    run("whole")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        before_step(patch, 3, lambda: 1 / 0)
        run("a")
    resume("a")
    assert_same_run("a", "whole")


def test_a_folder_is_never_shared(refusal):
    run("a", "--stop-after 2")
    before = contents("a")
    with filelock.FileLock("a/.lock"):
        assert "another process" in refusal(resume, "a")
    assert contents("a") == before


def test_a_second_command_never_goes_on_from_a_stale_checkpoint(monkeypatch):
    run("whole")
    run("a", "--stop-after 2")
    acquire = filelock.FileLock.acquire

    def overtaken(lock, *args, **kwargs):
        if Path(lock.lock_file).parent.name == "a":
            monkeypatch.setattr(filelock.FileLock, "acquire", acquire)
            resume("a", "--stop-after 2")
        return acquire(lock, *args, **kwargs)

    monkeypatch.setattr(filelock.FileLock, "acquire", overtaken)
    resume("a", "--stop-after 1")
    assert checkpoint("a")["step"] == 5 and rows("a") == rows("whole")[:5]


def test_damaged_and_newer_files_are_refused(refusal):
    run("a", "--stop-after 3")
    ckpt, config = Path("a/ckpt.pt"), Path("a/config.json")
    good, settings = ckpt.read_bytes(), json.loads(config.read_text())
    weights = checkpoint("a")["model"]["embed.weight"].numpy().tobytes()
    for damaged in good[:1000], good.replace(weights[:64], bytes(64)):
        ckpt.write_bytes(damaged)
        assert "damaged" in refusal(resume, "a")
    ckpt.write_bytes(good)
    for text, words in ("{", "damaged"), (json.dumps(settings | {"version": 3}), "newer format"):
        config.write_text(text)
        assert words in refusal(resume, "a")
    config.write_text(json.dumps(settings | {"steps": 7}))
    assert "differs from ckpt.pt" in refusal(resume, "a")


# ---- Stopping


@posix
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_first(number, monkeypatch):
    run("whole")
    handler = signal.getsignal(number)
    with monkeypatch.context() as patch, pytest.raises(SystemExit) as exit:
        before_step(patch, 3, lambda: signal.raise_signal(number))
        run("a")
    assert exit.value.code == 128 + number and checkpoint("a")["step"] == 3 and signal.getsignal(number) == handler
    resume("a")
    assert_same_run("a", "whole")


@posix
def test_a_second_ctrl_c_quits_at_once(monkeypatch):
    before_step(monkeypatch, 3, lambda: [signal.raise_signal(signal.SIGINT) for _ in range(2)])
    with pytest.raises(SystemExit) as exit:
        run("a", "--save-seconds 0")
    assert exit.value.code == 130 and checkpoint("a")["step"] == 2


@posix
def test_a_killed_run_resumes_and_its_own_source_repeats_it():
    more, log = "--steps 60 --save-seconds 0", Path("a/log.jsonl")
    run("whole", more)
    command = [sys.executable, "whole/source/train.py", "--repeat", "whole", "--out", "a"]
    with subprocess.Popen(command, env=os.environ | {"PYTHONPATH": ""}) as process:
        while not (log.exists() and log.read_text().count("\n") > 5):
            assert process.poll() is None
            time.sleep(0.005)
        process.kill()
    resume("a", "--save-seconds 30")
    assert_same_run("a", "whole")
    assert runs.read_config(Path("a"))["files"] == runs.file_hashes()


@posix
def test_a_full_disk_keeps_the_last_checkpoint(refusal, monkeypatch):
    import resource

    run("whole")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with monkeypatch.context() as patch:
        before_step(patch, 3, lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1])))
        try:
            message = refusal(run, "a", "--save-seconds 0")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "cannot write" in message and checkpoint("a")["step"] == 2 and not Path("a/.partial").exists()
    resume("a")
    assert_same_run("a", "whole")


@pytest.mark.parametrize("what", ["loss", "grad_norm"])
def test_a_non_finite_step_stops_the_run_and_keeps_the_last_good_checkpoint(what, monkeypatch, capsys):
    poison(monkeypatch, 4, what)
    with pytest.raises(SystemExit) as exit:
        run("a", "--save-seconds 0")
    assert exit.value.code == 3 and f"diverged at step 4: {what}" in capsys.readouterr().err
    assert checkpoint("a")["step"] == len(rows("a")) == 3


# ---- What it keeps


def test_keep_every_keeps_the_weights_of_every_nth_step():
    run("a", "--keep-every 2")
    run("b", "--stop-after 4")
    assert sorted(path.name for path in Path("a").glob("step-*")) == ["step-2.pt", "step-4.pt", "step-6.pt"]
    torch.testing.assert_close(sample.load("a/step-4.pt")[0].state_dict(), checkpoint("b")["model"], rtol=0, atol=0)
    assert [row["tokens"] for row in runs.read_log(Path("a"))] == [64, 128, 192, 256, 320, 384]


def test_the_best_weights_stay_only_if_the_last_are_worse(monkeypatch, capsys):
    losses = iter([3, 2, 1, 3, 1, 2])
    monkeypatch.setattr(train, "validate", lambda *_: next(losses))
    run("better", "--val-every 2")
    run("worse", "--val-every 2 --stop-after 5")
    resume("worse")
    assert not Path("better/best.pt").exists() and checkpoint("worse", "best.pt")["step"] == 4
    assert "above the best" in capsys.readouterr().out


def test_no_file_of_a_run_holds_its_text():
    Path("text.txt").write_text("my password is swordfish. " * 500)
    run("a", "--val-every 1 --keep-every 1 --stop-after 3")
    assert not any(b"swordfish" in content for content in contents("a").values())
    for path in Path("a").glob("*.pt"):
        tensors = [leaf for leaf in tree_leaves(checkpoint("a", path.name)) if isinstance(leaf, torch.Tensor)]
        assert tensors and all(tensor.is_floating_point() for tensor in tensors)  # and so no tokens


def test_source_has_the_projects_files_and_the_named_layer_and_nothing_that_they_import(monkeypatch):
    Path("keys.py").write_text("TOKEN = 'sword' 'fish'")
    Path("own_layer.py").write_text("import keys\nfrom torch.nn import Linear as Layer\n")
    Path("own_train.py").write_text("import keys\n" + (ROOT / "train.py").read_text(encoding="utf-8"), encoding="utf-8")
    monkeypatch.setattr(train, "SOURCE", runs.own_files("own_train.py"))
    run("a", "--linear own_layer:Layer")
    kept = contents("a/source")
    assert kept["train.py"].startswith(b"import keys") and "own_layer.py" in kept
    assert [name for name in kept if not (ROOT / name).is_file()] == ["own_layer.py"]


def test_comments_and_layout_are_no_other_code():
    hashes = [runs.file_hashes({"a.py": text}) for text in (b"x = 1", b'"""Doc."""\nx=(1)  # one', b"x = 2")]
    assert hashes[0] == hashes[1] != hashes[2]


def test_a_run_goes_on_with_changed_code_and_keeps_both(monkeypatch, capsys):
    run("a", "--stop-after 2")
    first = runs.read_config(Path("a"))["files"]
    monkeypatch.setattr(train, "SOURCE", train.SOURCE | {"model.py": b"edited = True"})
    resume("a", "--stop-after 2")
    resume("a")
    assert capsys.readouterr().err.count("the code has changed in model.py") == 1
    assert [path.name for path in Path("a").glob("source-*")] == ["source-2"]
    now = runs.read_config(Path("a"))["files"]
    assert [name for name in now if now[name] != first[name]] == ["model.py"] and first["model.py"] in now["model.py"]
    sample.load("a")
    assert "other code than is now in model.py" in capsys.readouterr().err


def test_wandb_gets_the_same_rows_and_a_run_goes_on_without_it(monkeypatch, refusal):
    logged, ids = [], []

    class Board(SimpleNamespace):
        def __enter__(self):
            return self

        def __exit__(self, *_):
            pass

    def init(**options):
        ids.append(options["id"])
        return Board(log=lambda row, step: logged.append(row))

    monkeypatch.setitem(sys.modules, "wandb", SimpleNamespace(init=init))
    run("a", "--wandb --stop-after 2")
    resume("a", "--stop-after 2")
    assert logged == runs.read_log(Path("a")) and ids == [checkpoint("a")["config"]["id"]] * 2
    monkeypatch.setitem(sys.modules, "wandb", None)
    assert "--no-wandb" in refusal(resume, "a")
    resume("a", "--no-wandb")
    assert len(rows("a")) == 6


# ---- Someone else's run


@pytest.mark.parametrize(
    "main, words",
    [
        (sample.main, "--tokens 3 --ckpt a"),
        (train.main, "--resume --out a"),
        (train.main, "--repeat a --out b"),
        (train.main, "--init-from a --out b --steps 1 --sample-tokens 0"),
    ],
)
def test_a_runs_layer_is_imported_only_if_the_command_names_it(main, words, refusal):
    Path("theirs.py").write_text("from torch.nn import Linear\nopen('imported', 'w').close()\n")
    sys.modules.pop("theirs", None)
    run("a", "--linear theirs:Linear --stop-after 3")
    del sys.modules["theirs"]
    Path("imported").unlink()
    assert "add --linear theirs:Linear" in refusal(main, words.split())
    assert not Path("imported").exists()
    main([*words.split(), "--linear", "theirs:Linear"])
    assert Path("imported").exists()


def test_no_torch_is_installed_whose_weights_only_loading_can_run_code():
    floor = re.search(r'"torch>=(\d+)\.(\d+)', (ROOT / "pyproject.toml").read_text("utf-8"))
    assert (int(floor[1]), int(floor[2])) >= (2, 10)  # CVE-2026-24747


def test_a_checkpoint_with_an_object_in_it_is_not_opened(refusal):
    run("a")
    checkpoints.write(Path("a/ckpt.pt"), checkpoint("a") | {"extra": SimpleNamespace()})
    assert "could run code" in refusal(sample.main, ["--ckpt", "a"])
