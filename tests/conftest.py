"""The fixtures that several test files share."""

import pytest

pytest.register_assert_rewrite("corpora", "sweeps", "short_runs")

from corpora import c4, gpt2, gpt2_encoding, hub, isolated  # noqa: E402, F401
from short_runs import cache, refusal, workspace  # noqa: E402, F401
from sweeps import in_a_fresh_folder, random_llama, sweep_flags, swept  # noqa: E402, F401
