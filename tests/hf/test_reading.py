"""Folders that transformers loads, and so must we."""

import json
from pathlib import Path

import pytest
import torch
import transformers

from llamas import save_llama
from quartet import sample

pytestmark = pytest.mark.usefixtures("workspace")
TOKENS = torch.arange(90)[None]


def assert_logits_of_transformers(folder):
    theirs = transformers.AutoModelForCausalLM.from_pretrained(folder)
    torch.testing.assert_close(sample.load(folder)[0](TOKENS), theirs(TOKENS).logits, rtol=1e-4, atol=1e-4)


def test_weights_in_torchs_older_format():
    torch.save(save_llama("llama").state_dict(), "llama/pytorch_model.bin", _use_new_zipfile_serialization=False)
    Path("llama/model.safetensors").unlink()
    assert_logits_of_transformers("llama")
