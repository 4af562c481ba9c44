"""The fixtures that several test files share."""

import os

import pytest

if os.environ.get("PYTEST_XDIST_WORKER"):  # each has one core, and so do the commands that it starts
    os.environ["OMP_NUM_THREADS"] = "1"

pytest.register_assert_rewrite("corpora", "sweeps", "short_runs")

from corpora import c4, gpt2, gpt2_encoding, hub, isolated  # noqa: E402, F401
from short_runs import cache, refusal, workspace  # noqa: E402, F401
from sweeps import drawn, in_a_fresh_folder, random_llama, sweep_flags, swept  # noqa: E402, F401
