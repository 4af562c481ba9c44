"""The map of the best precision (Table 1)."""

import json
import re

import pytest

from experiments import precision_map
from experiments.scaling_law import PUBLISHED, TABLE_3
from sweeps import table

pytestmark = pytest.mark.usefixtures("in_a_fresh_folder")


def test_table_1(capsys):
    precision_map.main([])
    assert re.findall(r"\| any \|.* (\S+) \|", capsys.readouterr().out) == ["1.20", "1.50", "2.00"]


def test_a_budget_buys_weights_and_tokens_as_in_the_paper():
    losses = precision_map.losses(PUBLISHED, 1e8, 1e10, (2, 2), TABLE_3["quartet"][1])
    bought = [(1e8, 1e10), (2e8 * 0.65, 0.6e10), (1e8, 1.5e10 * 0.95), (2e8 * 0.65, 1e10 * 0.95)]
    assert losses == pytest.approx([PUBLISHED(n, d) for n, d in bought])


def test_the_map_follows_measured_speeds(tmp_path, capsys):
    def layer(preset, **seconds):
        return {"preset": preset, "seconds": {name: {"forward": s, "backward": 2 * s} for name, s in seconds.items()}}

    layers = [layer("30M", quartet=2, bf16=1, fp32=4), layer("7B", quartet=1, bf16=50), layer("50M", quartet=1, fp32=1)]
    (tmp_path / "b.json").write_text(json.dumps({"version": 1, "device": "a $_$ chip", "layers": layers}))
    precision_map.main(["--bench=b.json"])
    rows = table(capsys)
    assert set(rows["10M"]) == {"BF16:BF16"} and rows["100B"][-1] == "FP4:FP4"
    with pytest.raises(SystemExit, match="no layer timed in both quartet and fp8"):
        precision_map.main(["--bench=b.json", "--against=fp8"])
