"""Progress bars, on a terminal and in a file."""

import io
import itertools
import re
import sys

import pytest

from nanoquartet import cli
from support import ROOT


@pytest.mark.parametrize("terminal, lines", [(True, range(100, 103)), (False, range(10, 13))])
def test_a_file_gets_a_line_every_ten_seconds(monkeypatch, terminal, lines):
    stream, now = io.StringIO(), 0
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr("tqdm.std.time", lambda: now)
    monkeypatch.setattr("tqdm.tqdm.monitor_interval", 0)
    with cli.progress(total=100) as bar:
        for _ in range(100):
            now += 1
            bar.update()
    assert stream.getvalue().count("\r") in lines


def test_every_bar_is_made_in_one_place():
    paths = itertools.chain(*map(ROOT.glob, ["*.py", "nanoquartet/**/*.py", "experiments/**/*.py"]))
    assert [path.name for path in paths if re.search(r"\b(tqdm|trange)\(", path.read_text("utf-8"))] == ["cli.py"]
