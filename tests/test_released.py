"""What a release offered and stored keeps working.

Each release wrote the folder in tests/released that has its commit's name: a run on text.txt that stopped at step 3 of
6, and in whole.jsonl the log of the same run to its end. b6b8ad9 wrote tokens/, 65915ba nvfp4-layer/, 6bb2201 bf16-end/
and 00e8303 mixed/. Never write these again.
"""

import importlib
import json
import shutil
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F

import quartet
from nanoquartet import run as runs
from nanoquartet import upgrade
from quartet import data, export, sample
from short_runs import checkpoint, contents, further, resume, rows, spelled, workspace, write_text  # noqa: F401
from support import ROOT

RELEASES = ["b6b8ad9", "65915ba", "a3fea07", "6bb2201", "00e8303"]
RECIPES = dict.fromkeys(RELEASES, "quest-std:rtn")
RECIPES |= {"nvfp4-layer": "nvfp4", "bf16-end": "bf16", "mixed": "rotation=0,y.x=rtn,y.w=quest-std"}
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


@pytest.fixture(autouse=True)
def old(workspace):  # noqa: F811
    shutil.copytree(ROOT / "tests/released", ".", dirs_exist_ok=True)


@pytest.mark.parametrize("module", NAMES)
def test_names_stay_public(module):
    found = importlib.import_module(module)
    assert all(hasattr(found, name) for name in NAMES[module].split())


def test_the_token_folder_opens_whole():
    corpus = data.load("tokens")
    assert bytes([*corpus.val[:], *corpus.train[:]]).decode() == Path("text.txt").read_text()
    assert corpus.fingerprint == "c523bc9e08453c7f"


@pytest.mark.parametrize("name", RECIPES)
def test_a_run_loads_samples_and_gives_the_validation_loss_that_it_logged(name, capsys):
    before = contents(name)
    llama, _ = sample.load(name)
    assert llama.blocks[0].attn.qkv.recipe == quartet.Recipe.of(RECIPES[name])
    val, log = data.load("text.txt").val, runs.read_log(Path(name))
    batch = data.windows(val, 16, 0, data.windows_in(val, 16), 0)
    loss = F.cross_entropy(llama(batch[:, :-1]).transpose(1, 2), batch[:, 1:])
    assert loss.item() == pytest.approx(log[-1]["val_loss"], rel=1e-4 if "nvfp4" in name else 1e-5)
    assert [row["tokens"] for row in log[:3]] == [64, 128, 192]
    assert runs.read_config(Path(name))["finished"] == (name == "bf16-end")
    sample.main(["--ckpt", name, "--tokens", "5", "--prompt", "81"])
    assert capsys.readouterr().out.startswith("81") and contents(name) == before


@pytest.mark.parametrize("name", RECIPES)
def test_it_exports(name):
    export.main(["--ckpt", name, "--out", "exported"])
    tokens = torch.tensor([list(b"81 100 121")])
    torch.testing.assert_close(sample.load("exported")[0](tokens), sample.load(name)[0](tokens))


@pytest.mark.parametrize("release", RELEASES)
def test_it_goes_on_as_its_release_would_have(release):
    resume(release, "--data text.txt --stop-after 1")
    resume(release)
    want = [json.loads(line) for line in Path(release, "whole.jsonl").read_text().splitlines()]
    for row in want:
        del row["tokens_per_s"]
        row["tokens"] = 64 * row["step"]
    torch.testing.assert_close(rows(release), want, rtol=2e-4, atol=0)  # other CPUs round differently
    assert checkpoint(release).keys() == {
        "version",
        "step",
        "config",
        "model",
        "recipes",
        "optimizer",
        "optimizer_class",
    }
    assert checkpoint(release)["version"] == 2 and Path(release, "source-3/train.py").exists()


@pytest.mark.parametrize("name", ["nvfp4-layer", "mixed"])
def test_other_recipes_go_on_too(name):
    resume(name, "--data text.txt")
    assert len(rows(name)) == 6 and checkpoint(name)["config"]["plus"] == (name == "mixed")


def test_without_its_tokens_it_says_so_and_can_be_trained_further(refusal, monkeypatch):
    monkeypatch.setenv("QUARTET_CACHE", "empty")
    write_text(Path("other.txt"))
    before = contents("b6b8ad9")
    assert "cannot be made again" in (message := refusal(resume, "b6b8ad9", "--data other.txt"))
    assert "--init-from" in message and contents("b6b8ad9") == before
    further("b6b8ad9", "on", "--data other.txt --steps 2 --backend reference")
    assert checkpoint("on")["config"]["recipe"] == spelled("quest-std:rtn")


@pytest.mark.parametrize("other", ["a3fea07/best.pt", "export-65915ba", "export-00e8303"])
def test_best_weights_and_exports_compute_what_their_run_did(other):
    tokens = torch.tensor([list(b"81 100 121")])
    release = other.removeprefix("export-")[:7]
    torch.testing.assert_close(sample.load(other)[0](tokens), sample.load(release)[0](tokens))


CONVERTED = "from_pretrained loads this model unquantized, and so worse. Then call quartet.convert(model, {})"
DOWN = {"model.layers.0.mlp.down_proj": "bf16"}


@pytest.mark.parametrize(
    "notes, recipe, layers",
    [
        ({"fwd": "quest", "bwd": "sr", "keep_bf16": ["down"]}, "quest-std:sr", DOWN),
        ({"fwd": "fp4-nv", "bwd": None, "keep_bf16": None, "recipe": "nvfp4"}, "nvfp4", {}),
        ({"note": CONVERTED.format("fwd='rtn', bwd='sr', skip=['lm_head', 'down_proj']")}, "rtn:sr", DOWN),
        ({"note": CONVERTED.format("recipe='mxfp8', skip=['down_proj']")}, "mxfp8", DOWN | {"lm_head": "mxfp8"}),
    ],
)
def test_what_a_hugging_face_config_recorded(notes, recipe, layers):
    new = upgrade.notes({"num_hidden_layers": 1, "nanoquartet": notes})
    assert new == {"version": 2, "recipe": spelled(recipe), "layers": layers} == upgrade.notes({"nanoquartet": new})
    assert upgrade.notes({}) == {}
