"""Folders that transformers loads, and so must we."""

import json
from pathlib import Path

import pytest
import torch
import transformers

from llamas import save_llama, start_from
from quartet import export, sample
from short_runs import PLAIN

pytestmark = pytest.mark.usefixtures("workspace")
TOKENS = torch.arange(90)[None]


def assert_logits_of_transformers(folder):
    theirs = transformers.AutoModelForCausalLM.from_pretrained(folder)
    torch.testing.assert_close(sample.load(folder)[0](TOKENS), theirs(TOKENS).logits, rtol=1e-4, atol=1e-4)


def test_weights_in_torchs_older_format():
    torch.save(save_llama("llama").state_dict(), "llama/pytorch_model.bin", _use_new_zipfile_serialization=False)
    Path("llama/model.safetensors").unlink()
    assert_logits_of_transformers("llama")


@pytest.mark.parametrize("index", ["{}", '{"weight_map": null}'])
def test_an_index_that_lists_no_shards_is_refused(index):
    save_llama("llama")
    Path("llama/model.safetensors").unlink()
    Path("llama/model.safetensors.index.json").write_text(index)
    with pytest.raises(SystemExit, match="index.json lists no shards.*copy it again"):
        sample.main(["--ckpt", "llama"])


FIRST = "original_max_position_embeddings"


def save_llama3(key, inside, outside):
    save_llama("llama", max_position_embeddings=32)
    config = json.loads(Path("llama/config.json").read_text())
    del config["rope_parameters"]
    rope = dict(rope_type="llama3", factor=8.0, low_freq_factor=1.0, high_freq_factor=4.0)
    Path("llama/config.json").write_text(json.dumps(config | {"rope_theta": 50.0, key: rope | inside} | outside))


@pytest.mark.parametrize("inside, outside", [({}, {}), ({}, {FIRST: 16}), ({FIRST: 8}, {FIRST: 16})])
def test_llama_3s_first_context_is_the_one_that_transformers_takes(inside, outside):
    save_llama3("rope_scaling", inside, outside)
    theirs, tokens = transformers.AutoModelForCausalLM.from_pretrained("llama"), TOKENS[:, :32]
    torch.testing.assert_close(sample.load("llama")[0](tokens), theirs(tokens).logits, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("key", ["rope_scaling", "rope_parameters"])
def test_a_longer_fine_tune_keeps_that_default(key):
    save_llama3(key, {}, {})
    start_from("llama", "a", f"--steps 1 --lr 0 --seq-len 90 {PLAIN}")
    export.main(["--ckpt", "a", "--out", "out"])
    assert sample.load("out")[0].config.rope_stretch == sample.load("llama")[0].config.rope_stretch
    assert_logits_of_transformers("out")
