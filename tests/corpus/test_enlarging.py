"""A run keeps the tokens that it began with, whatever happens to their folder."""

import shutil
from pathlib import Path

import pytest

from corpora import ids_of, prepare, prose, write
from quartet import data
from short_runs import PLAIN, assert_same_run, before_step, run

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
