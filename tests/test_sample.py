"""Using a checkpoint."""

import io
import json
import os
import sys
from pathlib import Path

import pytest
import tokenizers
import torch
import torch.nn.functional as F

from quartet import data, sample, train
from short_runs import (
    Learned,
    checkpoint,
    resume,
    rows,
    run,
)

pytestmark = pytest.mark.usefixtures("workspace")


def test_a_checkpoint_loads_with_its_own_quantizer_and_gives_its_validation_loss():
    run("a", "--fwd quest-rms")
    model, tokenizer = sample.load("a")
    batch = data.windows(data.load("text.txt", None, 1).val, 16, 0, 8, 0)
    loss = F.cross_entropy(model(batch[:, :-1]).transpose(1, 2), batch[:, 1:])
    assert loss.item() == pytest.approx(rows("a")[-1]["val_loss"], rel=1e-6)
    assert (model.blocks[0].attn.qkv.fwd, tokenizer.name) == ("quest-rms", "bytes")
    config = json.loads(Path("a/config.json").read_text())
    assert config == checkpoint("a")["config"]
    assert (config["version"], checkpoint("a")["version"], config["block_weights"]) == (1, 1, 32 * (4 * 32 + 3 * 256))


def test_a_layer_from_the_current_folder_trains_and_loads(monkeypatch, refusal):
    Path("my_layer.py").write_text("from short_runs import Learned")
    run("a", "--linear my_layer:Learned")
    layer = sample.load("a")[0].blocks[0].mlp.down
    assert isinstance(layer, Learned) and layer.calls == 6 and (layer.gain != 1).all()
    optimizer = train.build_optimizer(layer, train.read_settings([]))
    assert any(p is layer.gain for p in optimizer.param_groups[1]["params"])  # without decay
    Path("my_layer.py").unlink()
    del sys.modules["my_layer"]
    assert "my_layer:Learned" in refusal(sample.main, ["--ckpt", "a"])


def test_a_run_outlives_its_tokenizer_file(capsys):
    words = tokenizers.Tokenizer(tokenizers.models.WordLevel({"four": 0, "bits": 1, "other": 2}, unk_token="other"))
    words.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    words.save("words.json")
    run("a", "--tokenizer words.json --stop-after 2")
    os.remove("words.json")
    resume("a", "--sample-tokens 5")
    os.rename("a", "b")
    capsys.readouterr()
    sample.main(["--ckpt", "b", "--prompt", "four bits", "--tokens", "5"])
    text = capsys.readouterr().out.split()
    assert text[:2] == ["four", "bits"] and len(text) == 7 and set(text) <= {"four", "bits", "other"}


def test_samples_follow_the_seed_and_are_safe_on_any_console(monkeypatch):
    run("a")

    def printed(seed):
        console = io.TextIOWrapper(io.BytesIO(), "ascii", newline="\n")
        monkeypatch.setattr(sys, "stdout", console)
        sample.main(["--ckpt", "a", "--prompt", "é\x1b[2J\udcff", "--tokens", "60", "--top-k", "256", "--seed", seed])
        return console.buffer.getvalue().decode("ascii")

    text = printed("1")
    assert text.startswith("??[2J?") and all(c.isprintable() or c in "\n\t" for c in text)
    assert text == printed("1") != printed("2")


@pytest.mark.parametrize("hardware", ["--device cpu", *["--device cuda --compile"] * torch.cuda.is_available()])
def test_a_run_in_bf16_resumes_and_follows_float32(hardware):
    run("a", "--steps 6")
    run("b", f"--steps 6 --stop-after 3 --dtype bfloat16 {hardware}")
    resume("b")
    assert [row["loss"] for row in rows("b")] == pytest.approx([row["loss"] for row in rows("a")], rel=0.02)
