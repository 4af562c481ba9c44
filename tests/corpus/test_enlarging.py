"""A run keeps the tokens that it began with, whatever happens to their folder."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

import pytest

from corpora import ids_of, prepare, prose, write
from nanoquartet.corpus import folder
from quartet import data
from short_runs import PLAIN, assert_same_run, before_step, resume, run

pytestmark = pytest.mark.usefixtures("isolated", "workspace")


@pytest.fixture(params=["sampled", "in order"])
def source(request):
    return write(Path("a.txt"), prose(20_000 if request.param == "sampled" else 5000))


@pytest.mark.parametrize("out", [None, Path("tok")], ids=["cache", "folder"])
def test_an_open_corpus_outlives_a_larger_budget_and_its_folder(source, out, monkeypatch):
    monkeypatch.setenv("QUARTET_CACHE", "cache")
    expected = ids_of(data.load(source, None, 2000, out=Path("clean")))
    first, second = (data.load(source, None, 2000, out=out) for _ in range(2))
    assert len(data.load(source, None, 9000, out=out).train) == 9000
    assert ids_of(first) == expected
    shutil.rmtree(out or "cache")
    assert ids_of(second) == expected


def test_a_live_run_does_not_notice(source, monkeypatch):
    prepare(source, "tok", "--tokens", 2000)
    run("whole", f"--data tok {PLAIN}")
    before_step(monkeypatch, 1, lambda: prepare(source, "tok", "--tokens", 9000))
    run("live", f"--data tok {PLAIN}")
    assert_same_run("live", "whole")


@pytest.mark.parametrize("links", [True, False])
def test_a_stopped_run_resumes_after_any_other_budgets(source, links, monkeypatch, capsys):
    def refuse(*_):
        raise PermissionError

    for _ in range(2):
        prepare(source, "tok", "--tokens", 2000)
    assert sorted(set(os.listdir("tok")) - {".lock"}) == ["meta.json", "train.bin", "val.bin"]
    run("whole", f"--data tok {PLAIN}")
    run("parts", f"--data tok {PLAIN} --stop-after 2")
    if not links:
        monkeypatch.setattr(folder, "os", type("System", (), vars(os) | {"link": refuse}))
    for budget in 9000, 500, 12_000:
        prepare(source, "tok", "--tokens", budget)
    resume("parts")
    assert_same_run("parts", "whole")
    assert "a later data.py command, which earlier/2000 keeps" in capsys.readouterr().out
    assert data.load("tok", None, None).fingerprint == data.load(source, None, 12_000).fingerprint


def test_an_enlargement_that_fails_at_any_write_loses_nothing(source, monkeypatch):
    larger, real = data.load(source, None, 9000).fingerprint, folder.write

    def torn_write(path, offset, chunks):
        if allowed:
            allowed.pop()
            return real(path, offset, chunks)
        real(path, offset, [b"".join(chunks)[:-3]])
        raise OSError(28, "No space left on device")

    for writes in range(20):
        before, allowed = prepare(source, out := f"tok{writes}", "--tokens", 2000).fingerprint, [True] * writes
        with monkeypatch.context() as patch, suppress(SystemExit):
            patch.setattr(folder, "write", torn_write)
            prepare(source, out, "--tokens", 9000)
            break
        assert data.load(out, None, None, fingerprint=before).fingerprint == before
        assert data.load(out, None, None).fingerprint == before
        assert prepare(source, out, "--tokens", 9000).fingerprint == larger
        assert data.load(out, None, None, fingerprint=before).fingerprint == before
    assert 3 < writes < 19
