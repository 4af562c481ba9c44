"""Any recipe goes with the rest of the trainer. test_distributed.py has them on two ranks."""

import json
from pathlib import Path

import pytest
import torch.nn.functional as F

import quartet
from llamas import start_from
from quartet import data, export, sample, train
from short_runs import assert_same_run, resume, rows, run

pytestmark = pytest.mark.usefixtures("workspace")


def recipes_in(model):
    return [str(layer.recipe) for layer in model.modules() if isinstance(layer, quartet.QuartetLinear)]


def loss_of(name):
    """Of the model that sample.py loads, on the text that the run validated on."""
    batch = data.windows(data.load("text.txt", None, 385).val, 16, 0, 8, 0)
    logits = sample.load(name)[0](batch[:, :-1])
    return F.cross_entropy(logits.mT, batch[:, 1:]).item()


@pytest.mark.parametrize("recipe", ["nvfp4", "y.x=bf16", "group=16,plus"])
def test_it_resumes_samples_exports_and_is_handed_on(recipe, refusal):
    layers, more = recipe.removesuffix(",plus"), f"--recipe {recipe} --keep-bf16 down --steps 10"
    run("paper", "--keep-bf16 down --steps 10 --stop-after 1")
    run("whole", f"{more} --bf16-end 0.2")
    run("parts", f"{more} --bf16-end 0.2 --stop-after 3")
    assert rows("parts")[0]["loss"] != rows("paper")[0]["loss"]
    assert recipes_in(sample.load("parts")[0]) == [layers] * 3

    export.main(["--ckpt", "parts", "--out", "hf"])
    assert f"recipe={layers!r}" in Path("hf/README.md").read_text()
    assert "--format hf" in refusal(export.main, ["--ckpt", "parts", "--out", "fp4", "--format", "fp-quant"])
    for origin in "parts", "hf":
        start_from(origin, f"from-{origin}", "--steps 1")
        assert recipes_in(sample.load(f"from-{origin}")[0]) == [layers] * 3

    assert "--recipe mxfp8 conflicts" in refusal(resume, "parts", "--recipe mxfp8")
    resume("parts", f"--recipe {recipe.upper()} --stop-after 6")
    resume("parts")
    assert_same_run("parts", "whole")
    assert recipes_in(sample.load("parts")[0]) == ["bf16"] * 3


def test_fwd_combines_with_a_recipe_or_conflicts(refusal):
    assert train.read_settings(["--recipe", "rotation=0", "--fwd", "rtn"]).recipe == "rtn:rtn,rotation=0"
    assert "conflicts" in refusal(run, "a", "--recipe y.x=bf16 --fwd rtn")
    assert "conflicts" in refusal(run, "a", "--recipe nvfp4 --linear short_runs:Learned")


def test_a_run_that_names_a_recipe_as_its_layer_is_that_recipes_run():
    run("new", "--recipe nvfp4")
    run("old", "--linear experiments.recipes:NVFP4 --stop-after 2")
    resume("old")
    assert_same_run("old", "new")
    export.main(["--ckpt", "old", "--out", "hf"])
    assert json.loads(Path("hf/config.json").read_text())["nanoquartet"]["recipe"] == "nvfp4"


@pytest.mark.parametrize("changed, recipes", [("mlp", ["paper"] * 2 + ["mxfp8"] * 2), ("", ["mxfp8"] * 4)])
def test_a_checkpoint_has_the_recipes_that_a_schedule_assigned(changed, recipes, monkeypatch, refusal, capsys):
    def scheduled(model, optimizer, batch, step, *rest, train_step=train.train_step):
        for name, layer in model.named_modules():
            if step == 2 and changed in name and isinstance(layer, quartet.QuartetLinear):
                layer.recipe = "mxfp8"
        return train_step(model, optimizer, batch, step, *rest)

    monkeypatch.setattr(train, "train_step", scheduled)
    run("whole")
    run("parts", "--stop-after 3")
    resume("parts")
    assert_same_run("parts", "whole")
    assert recipes_in(sample.load("parts")[0]) == recipes and "other code" not in capsys.readouterr().err
    assert loss_of("parts") == pytest.approx(rows("parts")[-1]["val_loss"], rel=1e-5)
    if changed:
        assert "mxfp8 and paper" in refusal(export.main, ["--ckpt", "parts", "--out", "hf"])
    else:
        export.main(["--ckpt", "parts", "--out", "hf"])
        assert "recipe='mxfp8'" in Path("hf/README.md").read_text()
