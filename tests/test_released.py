"""What a release offered and stored keeps working.

Commit b6b8ad9 wrote tests/released: a token folder of text.txt, a run on it that stopped at step 3 of 6, and the log of
the same run unbroken. Commit 65915ba wrote saved/: two converted models saved whole, and a torch.export
program, each with an input and its result. Never write these again.
"""

import importlib
import json
import shutil
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F

from nanoquartet.kernels import twins
from quartet import data, sample
from short_runs import checkpoint, resume, rows
from support import ROOT

pytestmark = pytest.mark.usefixtures("workspace")

NAMES = {
    "quartet": "QuartetLinear linear convert quantize unrotate matmul describe QUANTIZERS BackendError"
    " Product Recipe RECIPES",
    "quartet.model": "PRESETS Config Llama linear_layer",
    "quartet.data": "Corpus DataError Tokenizer Tokens load load_tokenizer windows",
    "quartet.sample": "load main",
    "quartet.train": "main",
    "quartet.eval_fewshot": "main",
    "quartet.export": "main",
}


@pytest.fixture
def old(workspace):
    return Path(shutil.copytree(ROOT / "tests" / "released", "old"))


@pytest.mark.parametrize("module", NAMES)
def test_names_stay_public(module):
    found = importlib.import_module(module)
    assert all(name in found.__all__ and hasattr(found, name) for name in NAMES[module].split())


def test_the_release_is_recorded():
    remedy = "quartet.py or recipes.py has changed. If everyone is to get that, run: python build.py --record release"
    assert json.loads(twins.present_record(twins.RELEASE)) == json.loads(twins.RELEASE.read_bytes()), remedy


def test_the_token_folder_opens_whole(old):
    corpus = data.load("old/tokens", None, None)
    assert bytes([*corpus.val[:], *corpus.train[:]]).decode() == (old / "text.txt").read_text()
    assert corpus.fingerprint == checkpoint("old/run")["config"]["fingerprint"]
    assert data.load("old/text.txt", None, None).fingerprint == corpus.fingerprint


def test_the_checkpoint_gives_the_validation_loss_that_it_logged(old):
    model, _ = sample.load("old/run")
    val = data.load("old/tokens", None, None).val
    batch = data.windows(val, 16, 0, (len(val) - 1) // 16, 0)
    loss = F.cross_entropy(model(batch[:, :-1]).transpose(1, 2), batch[:, 1:])
    assert loss.item() == pytest.approx(rows("old/run")[-1]["val_loss"], rel=1e-5)


def test_the_run_goes_on_as_the_release_would_have(old):
    before = checkpoint("old/run")["config"]
    resume("old/run", "--data old/tokens")
    want = [json.loads(line) for line in (old / "whole.jsonl").read_text().splitlines()]
    for row in want:
        del row["tokens_per_s"]
    torch.testing.assert_close(rows("old/run"), want, rtol=2e-4, atol=0)  # other CPUs round differently
    after = checkpoint("old/run")["config"]
    assert {name for name in before if after[name] != before[name]} == {"data"}


def test_converted_models_that_were_saved_whole_load():
    for model, x, y in torch.load(ROOT / "tests/released/saved/converted.pt", weights_only=False):
        torch.testing.assert_close(model(x), y)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="an older torch cannot read what 2.13 wrote")
def test_an_exported_program_runs():
    x, y = torch.load(ROOT / "tests/released/saved/program-results.pt")
    program = torch.export.load(ROOT / "tests/released/saved/program.pt2")
    assert "nanoquartet.gemm" in str(program.graph)
    torch.testing.assert_close(program.module()(x), y)
