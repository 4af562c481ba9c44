"""The ablation with no training."""

import csv
from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F
from scipy import stats

import quartet
from experiments import ablate
from experiments.common import models
from quartet import Recipe
from sweeps import table

pytestmark = pytest.mark.usefixtures("in_a_fresh_folder")


@pytest.fixture
def llama(random_llama):
    quartet.convert(random_llama.blocks)
    return random_llama


@pytest.fixture
def flags(swept):
    return [f"--ckpt={swept / 'quartet-1x32-0.02x-seed0'}", "--device=cpu", "--batches=3", "--out=out/table.csv"]


def scores(model, *texts, batches=1):
    """By recipe: the error of one draw and of the mean of many, and the length."""
    windows, recipes = torch.randint(50, (4, 17)), [Recipe.of(text) for text in texts]
    sums = sum(ablate.measure(model, windows, recipes, seed)[1] for seed in range(batches))
    return ablate.percentages(sums.sum(1)).tolist()


def read(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("text", ["paper", "mask=off", "requantize=off", "rotation=0", "nvfp4"])
def test_the_exact_pass_is_autograd_through_the_clipping(text):
    recipe = Recipe.of(text)
    x, w, dy = torch.randn(64, 64, requires_grad=True), torch.randn(32, 64, requires_grad=True), torch.randn(64, 32)

    def rounded(matrix, tiles):
        h, quantizer = quartet.rotate(matrix, None, recipe.y), quartet.QUANTIZERS[recipe.y.a]
        codes, s, mask = (quartet.grouping.in_tiles(quantizer) if tiles else quantizer)(h.detach())
        return (codes * s + (h - h.detach()) * (1 if mask is None else mask)).flatten(-2)

    expected = torch.autograd.grad(rounded(x, False) @ rounded(w, recipe.tiles).T, (x, w), dy)
    y = quartet.linear(x, w, backend="reference", recipe=ablate.with_exact_backward(recipe))
    torch.testing.assert_close(torch.autograd.grad(y, (x, w), dy), expected, atol=1e-4, rtol=1e-4)


def test_each_ingredient_shows_what_it_is_for(llama):
    texts = "paper", "signs=off", "bwd=fp4-ocp", "mask=off", "bwd=sr"
    paper, no_signs, clipping, no_mask, sr = scores(llama, *texts, batches=4)
    assert no_signs[1] == pytest.approx(no_signs[0]) and paper[1] < paper[0] / 2
    assert clipping[1] > 1.5 * paper[1] and clipping[2] < paper[2] - 5
    assert no_mask[1] > 3 * paper[1]
    assert sr[0] > paper[0] and abs(sr[1]) < sr[0] / 10


def test_two_draws_measure_what_the_mean_of_many_keeps(llama):
    windows, recipe, draws = torch.randint(50, (4, 17)), Recipe.of("mask=off"), 64
    _, (exact,) = ablate.gradients(llama, windows, ablate.with_exact_backward(recipe), 0, draws=1)
    _, found = ablate.gradients(llama, windows, recipe, 0, draws)
    g, *estimates = (torch.cat([each.flatten() for each in draw]) for draw in (exact, *found))
    errors = torch.stack(estimates) - g
    sums = sum(ablate.measure(llama, windows, [recipe], seed)[1] for seed in range(1, 9))
    one, many, length = (ablate.percentages(sums.sum(1))[0] / 100).tolist()
    assert one == pytest.approx(float(errors.square().sum(1).mean() / (g @ g)), rel=0.15)
    assert many + (one - many) / draws == pytest.approx(float(errors.mean(0).square().sum() / (g @ g)), rel=0.15)
    assert length == pytest.approx(1 + float(errors.mean(0) @ g / (g @ g)), abs=0.05)


def test_a_stochastic_forward_pass_is_the_same_for_the_exact_gradient(llama):
    assert scores(llama, "sr:bf16") == [[0, 0, pytest.approx(100)]]


def test_the_loss_is_the_models_under_the_recipe(llama):
    windows, recipes = torch.randint(50, (4, 17)), [Recipe.of("y.rotation=0"), Recipe.of("bf16"), Recipe.of("paper")]
    for recipe, loss in zip(recipes, ablate.measure(llama, windows, recipes, seed=0)[0]):
        quartet.convert(llama.blocks, recipe=recipe)
        torch.testing.assert_close(loss, F.cross_entropy(llama(windows[:, :-1]).mT, windows[:, 1:]))


def test_intervals_are_those_of_a_paired_t_test():
    first = torch.tensor([1.0, 50, 20, 90])
    clear, unclear = first + torch.tensor([1, 1.25, 0.75, 1]), first + torch.tensor([3, -2, 1, 2])
    estimates = ablate.paired(torch.stack([first, clear, unclear], dim=1))
    for own, (_, difference, margin) in zip((clear, unclear), estimates[1:]):
        interval = stats.ttest_rel(own.double(), first.double()).confidence_interval()
        assert (difference - margin, difference + margin) == pytest.approx(tuple(interval))
    assert [f"{each:.1f}" for each in estimates] == ["40.2", "41.2 (+1.0 ± 0.3)", "41.2 (+1.0 ± 3.4 ?)"]


def test_the_default_takes_each_ingredient_away_and_draws_it(flags, capsys, drawn):
    ablate.main(flags)
    printed, rows = table(capsys), read("out/table.csv")
    assert [row["recipe"] for row in rows] == [*ablate.INGREDIENTS, "bf16"]
    assert [row["bits"] for row in rows] == ["4.25"] * 7 + ["16"]
    for row, bar in zip(rows, drawn[0].axes[1].patches, strict=True):
        assert float(printed[row["recipe"]][2].split()[0]) == pytest.approx(float(row["one_draw"]), abs=0.006)
        assert bar.get_width() == pytest.approx(float(row["one_draw"]), rel=1e-4)


def test_by_layer_finds_the_layer_that_suffers(flags, monkeypatch, drawn):
    def spoil_the_widest(h):
        return h, torch.full_like(h[..., :1], 0.5 if h.size(-2) > 1 else 1), None

    monkeypatch.setitem(quartet.QUANTIZERS, "spoil", spoil_the_widest)
    ablate.main([*flags, "--methods=y.x=spoil,y.w=bf16", "--by-layer"])
    errors = {row["layer"]: float(row["output"]) for row in read("out/table-layers.csv") if row["recipe"] != "bf16"}
    assert errors.pop("blocks.0.mlp.down") == pytest.approx(25, abs=0.01)
    assert list(errors.values()) == pytest.approx([0] * 3, abs=1e-6)


def test_another_format_is_named_and_a_recipes_name_stays_text(flags, monkeypatch, capsys, drawn):
    monkeypatch.setitem(quartet.RECIPES, "@mine", Recipe.of("fp4-fp32:fp4-fp32"))
    ablate.main([*flags, "--methods=@mine"])
    assert "no tensor core takes the format of y, dx, dw" in capsys.readouterr().out
    assert list(read("out/table.csv")[0].values())[:2] == ["'@mine", "5"]


def test_a_quantizer_that_overflows_spoils_only_its_own_row(flags, monkeypatch):
    monkeypatch.setitem(quartet.QUANTIZERS, "inf", lambda h: (h, h[..., :1] * torch.inf, None))
    ablate.main([*flags, "--methods", "paper", "bwd=inf"])
    assert [row["one_draw"] == "nan" for row in read("out/table.csv")] == [False, True, False]


def test_a_recipe_leaves_the_layers_of_keep_bf16_alone(llama, capsys):
    kept = type(llama)(replace(llama.config, keep_bf16=["down"]))
    models.mention_fixed_layers(kept)
    assert "2 of the blocks' matrices, such as blocks.0.mlp.down" in capsys.readouterr().err
    assert ablate.measure(kept, torch.randint(50, (1, 17)), [Recipe()], seed=0)[1].shape == (1, 6, 4)


@pytest.mark.parametrize(
    "flag, words",
    [
        ("--methods=rotation=7", "use one of 0, 2, 4"),
        ("--methods=plus", "nothing trains here"),
        ("--methods=bf16", "Add a recipe"),
        ("--out=.", "is a folder"),
        ("--figure=picture.txt", "end its name in .png"),
    ],
)
def test_bad_flags_are_refused_before_the_model_is_looked_for(flag, words, capsys):
    with pytest.raises(SystemExit) as stop:
        ablate.main(["--ckpt=runs/none", flag])
    assert words in f"{stop.value}{capsys.readouterr().err}"


def test_too_little_text_for_an_interval_is_refused(flags, capsys):
    with pytest.raises(SystemExit):
        ablate.main([*flags, "--batch-size=1000"])
    assert "an interval needs two batches" in capsys.readouterr().err
