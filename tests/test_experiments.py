"""The scripts of the paper's tables and figures, but for the sweep, the baselines and the roofline."""

import copy
import csv
import itertools
import json
import re
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import quartet
import short_runs
from experiments import ablate, alignment, common, one_group, precision_map, ptq, quantizers, race, results, scaling_law
from experiments.scaling_law import PUBLISHED, TABLE_3, Points
from quartet import Recipe, export, model, train
from support import ROOT

RTN = quartet.QUANTIZERS["rtn"]
SIZES, RATIOS = [30e6, 50e6, 100e6, 200e6], [25, 50, 100, 200, 400, 800]
COMMANDS = {
    ablate: "--methods paper y.x=delayed --batches 2 --by-layer",
    alignment: "--methods rtn delayed --batches 2",
    quantizers: "--methods rtn delayed",
    ptq: "--sequences 8 --calibration 4",
}


@pytest.fixture(autouse=True)
def drawn(tmp_path, monkeypatch):
    """A fresh folder with a text. Gives the pictures, in place of their files."""
    monkeypatch.setattr(sys, "path", sys.path[:])
    monkeypatch.chdir(tmp_path)
    short_runs.write_text(tmp_path / "text.txt")
    torch.manual_seed(0)
    pictures = []
    monkeypatch.setattr(common, "save", lambda picture, path: pictures.append(picture))
    return pictures


@pytest.fixture
def random_llama():
    result = model.Llama(model.Config(n_layer=2, n_embd=96, n_head=4, seq_len=16, vocab_size=50), nn.Linear)
    for name, p in result.named_parameters():
        nn.init.normal_(p, *((1, 0.5) if "norm" in name else (0, 0.1)))
    return result


def table(capsys):
    """The printed rows, by their first cell."""
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("|")]
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
    return {row[0]: row[1:] for row in rows}


def read_csv(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


# ---- The probe


def rows_for(llama, *recipes):
    quartet.convert(llama.blocks)
    loaded = common.Loaded(llama, {"config": {"linear": None}, "recipes": {}}, None, 16)
    return {text: ablate.layers_for(loaded, None, text) for text in recipes}


def scores(llama, rows, windows, batches):
    """By row: the error of one draw and of the mean of many, and the length."""
    sums = ablate.probe(llama, rows, [windows] * batches, seed=1, plain=False)[1].sum((1, 2))
    return (100 * sums[:, 1:4] / sums[:, :1]).tolist()


@pytest.mark.parametrize("text", ["paper", "mask=off", "requantize=off", "rotation=0", "nvfp4"])
def test_the_exact_pass_is_autograd_through_the_clipping(text):
    recipe = Recipe.of(text)
    x, w, dy = torch.randn(64, 64, requires_grad=True), torch.randn(32, 64, requires_grad=True), torch.randn(64, 32)

    def rounded(matrix, tiles):
        h, quantizer = quartet.rotate(matrix, None, recipe.y), quartet.QUANTIZERS[recipe.y.a]
        codes, s, mask = quartet._in_tiles(quantizer, h.detach()) if tiles else quantizer(h.detach())
        return (codes * s + (h - h.detach()) * (1 if mask is None else mask)).flatten(-2)

    expected = torch.autograd.grad(rounded(x, False) @ rounded(w, recipe.tiles).T, (x, w), dy)
    y = quartet.linear(x, w, backend="reference", recipe=ablate.with_exact_backward(recipe))
    torch.testing.assert_close(torch.autograd.grad(y, (x, w), dy), expected, atol=1e-4, rtol=1e-4)


def test_each_ingredient_shows_what_it_is_for(random_llama):
    rows = rows_for(random_llama, "paper", "signs=off", "bwd=fp4-ocp", "mask=off", "bwd=sr", "sr:bf16")
    paper, no_signs, clipping, no_mask, sr, exact = scores(random_llama, rows, torch.randint(50, (4, 17)), 4)
    assert no_signs[1] == pytest.approx(no_signs[0]) and paper[1] < paper[0] / 2
    assert clipping[1] > 1.5 * paper[1] and clipping[2] < paper[2] - 5
    assert no_mask[1] > 3 * paper[1]
    assert sr[0] > paper[0] and abs(sr[1]) < sr[0] / 10
    assert exact == [0, 0, pytest.approx(100)]  # the exact pass has the same forward noise


def test_two_draws_measure_what_the_mean_of_many_keeps(random_llama):
    windows, rows, draws = torch.randint(50, (4, 17)), rows_for(random_llama, "mask=off"), 64
    layers = rows["mask=off"]
    exact = ablate.exact_gradient(random_llama, layers, windows, 0, plain=False)
    loss = F.cross_entropy(random_llama(windows[:, :-1]).mT, windows[:, 1:])
    assert ablate.measure(random_llama, layers, windows, 0, exact)[0] == pytest.approx(loss.item(), rel=1e-5)
    found = [
        torch.autograd.grad(loss, [each.weight for each in layers.values()], retain_graph=True) for _ in range(draws)
    ]
    g, *estimates = (torch.cat([each.flatten() for each in draw]) for draw in (exact, *found))
    errors = torch.stack(estimates) - g
    one, many, length = np.array(scores(random_llama, rows, windows, 8)[0]) / 100
    assert one == pytest.approx(float(errors.square().sum(1).mean() / (g @ g)), rel=0.15)
    assert many + (one - many) / draws == pytest.approx(float(errors.mean(0).square().sum() / (g @ g)), rel=0.15)
    assert length == pytest.approx(1 + float(errors.mean(0) @ g / (g @ g)), abs=0.05)


def test_the_default_takes_each_ingredient_away_and_draws_it(capsys, drawn):
    short_runs.run("run")
    ablate.main(["--ckpt=run", "--batches=3"])
    printed, rows = table(capsys), read_csv("runs/ablate.csv")
    assert [row["recipe"] for row in rows] == [*ablate.INGREDIENTS, "bf16"]
    for row, bar in zip(rows, drawn[0].axes[1].patches, strict=True):
        assert float(printed[row["recipe"]][1].split()[0]) == pytest.approx(float(row["one_draw"]), abs=0.006)
        assert bar.get_width() == pytest.approx(float(row["one_draw"]))


def test_state_starts_fresh_unless_the_run_had_it_and_only_a_batchs_real_pass_moves_it(monkeypatch, capsys):
    monkeypatch.setitem(quartet.QUANTIZERS, "running", short_runs.Running)
    short_runs.run("run", "--recipe y.x=running")
    before, seen, probe = short_runs.contents("run"), {}, ablate.probe
    monkeypatch.setattr(ablate, "probe", lambda llama, rows, *a, **k: seen.update(rows) or probe(llama, rows, *a, **k))
    others = ["y.x=running,dw.dy=running", "running:bf16"]
    ablate.main(["--ckpt=run", "--batches=3", "--by-layer", "--methods", "y.x=running", *others])
    own, other, _, _ = (layers["blocks.0.mlp.down"] for layers in seen.values())
    assert (own.y_x.calls, other.y_x.calls, other.dw_dy.calls) == (6 + 3, 3, 3)
    assert table(capsys)["running:bf16"][1].startswith("0.00 ")  # the exact pass saw the same state
    assert short_runs.contents("run") == before


def test_a_layer_of_ones_own_gets_a_row_on_the_recipes_terms():
    short_runs.run("run")
    layers = ["quartet:QuartetLinear", "torch.nn:Linear", "experiments.baselines:Lsq"]
    ablate.main(["--ckpt=run", "--batches=2", "--linear", *layers])
    paper, same, plain, lsq, _ = ([float(v) for v in list(row.values())[1::3]] for row in read_csv("runs/ablate.csv"))
    assert same == paper and plain[1:] == pytest.approx([0, 0, 100], abs=1e-4) and lsq[1] > 0.1


def test_by_layer_finds_the_layer_that_suffers_and_an_overflow_spoils_only_its_row(monkeypatch):
    monkeypatch.setitem(quartet.QUANTIZERS, "spoil", lambda h: (h, torch.tensor(0.5 if h.size(-2) > 1 else 1), None))
    monkeypatch.setitem(quartet.QUANTIZERS, "inf", lambda h: (h, h[..., :1] * torch.inf, None))
    short_runs.run("run", "--mlp-width 64 --keep-bf16 out")
    ablate.main(["--ckpt=run", "--batches=2", "--by-layer", "--methods", "y.x=spoil,y.w=bf16", "bwd=inf"])
    errors = {
        row["layer"]: float(row["output"]) for row in read_csv("runs/ablate-layers.csv") if "spoil" in row["recipe"]
    }
    assert errors.pop("blocks.0.mlp.down") == pytest.approx(25, abs=0.01)
    assert list(errors.values()) == pytest.approx([0, 0], abs=1e-6)
    assert [row["one_draw"] == "nan" for row in read_csv("runs/ablate.csv")] == [False, True, False]


@pytest.mark.parametrize(
    "flag, words",
    [("--methods=rotation=7", "power of two"), ("--methods=plus", "nothing trains"), ("--out=.", "is a folder")]
    + [("--linear=nowhere:Layer", "No module named")],
)
def test_bad_flags_are_refused_before_the_model_is_looked_for(flag, words, refusal):
    assert words in refusal(ablate.main, ["--ckpt=runs/none", flag])


# ---- Every script that takes a model takes the same kinds


def tables(flags, capsys):
    found = {}
    for command, own in COMMANDS.items():
        capsys.readouterr()
        command.main([*flags.split(), *own.split(), "--device=cpu"])
        found[command] = table(capsys)
        assert len(found[command]) > 2 and "nan" not in str(found[command])
    return found


def test_an_export_gives_the_tables_of_its_run(capsys):
    short_runs.run("run", "--recipe bf16 --dtype bfloat16")
    export.main(["--ckpt=run", "--out=exported"])
    assert tables("--ckpt=exported --data=text.txt", capsys) == tables("--ckpt=run --data=text.txt", capsys)


def test_a_runs_layer_is_imported_only_if_the_command_names_it(capsys):
    Path("halved.py").write_text(
        "import torch\nclass Layer(torch.nn.Linear):\n def forward(s, x): return x @ s.weight.T / 2"
    )
    short_runs.run("run", "--linear halved:Layer --lr 0.1")
    del sys.modules["halved"]
    shutil.copytree("run", "rival")
    tables("--ckpt=run", capsys)
    flags = ["--ckpt=run", "--quartet=rival", *COMMANDS[ptq].split()]
    with pytest.raises(SystemExit):
        ptq.main(flags)
    assert "add --linear halved:Layer" in capsys.readouterr().err and "halved" not in sys.modules
    ptq.main([*flags, "--linear=halved:Layer"])
    rows, loss = table(capsys), short_runs.rows("run")[-1]["val_loss"]
    assert float(rows["trained with halved:Layer"][0]) == pytest.approx(loss, abs=1e-3) != float(rows["unquantized"][0])


class Experts(nn.Module):
    """The first gets every token, the second an empty batch, and the third is never called."""

    expert = model.SwiGLU

    def __init__(self, config, linear):
        super().__init__()
        self.experts = nn.ModuleList(self.expert(config, linear) for _ in range(3))
        self.norm = nn.RMSNorm(config.n_embd)

    gate_up = property(lambda self: self.experts[0].gate_up)  # for Block's __init__
    down = property(lambda self: self.experts[0].down)

    def forward(self, x):
        tokens = x.flatten(0, 1)
        return torch.cat([self.experts[0](tokens), self.experts[1](self.norm(tokens[:0]))]).view_as(x)


def test_an_expert_that_gets_no_token_has_no_row(monkeypatch, capsys):
    monkeypatch.setattr(model, "SwiGLU", Experts)
    short_runs.run("run", "--recipe bf16")
    monkeypatch.setitem(COMMANDS, ablate, "--methods paper --batches 2 --by-layer")
    found = tables("--ckpt=run", capsys)
    for command in ablate, quantizers:
        experts = [name for name in found[command] if "experts" in name]
        assert experts == ["blocks.0.mlp.experts.0.gate_up", "blocks.0.mlp.experts.0.down"]
    assert "GPTQ" in found[ptq] and "QuaRot + GPTQ" not in found[ptq]


# ---- The quantizers (Table 2) and the gradient's alignment (Figure 2)


@pytest.mark.parametrize("method", ["sr", "rtn", "quest-rms"])
def test_quantizers_match_table_2(method):
    error, misalignment, _ = quantizers.measure(method, 2**18)
    assert error.mean() == pytest.approx(quantizers.PAPER[method][0], rel=0.02)
    above_the_paper = 1.5e-3 * (method == "quest-rms")  # as docs/experiments.md reports
    assert misalignment.mean() == pytest.approx(quantizers.PAPER[method][1] + above_the_paper, abs=6e-4)


def test_a_layers_error_and_clipped_share_are_those_of_its_quantized_product():
    x, w = torch.randn(256, 96), torch.randn(40, 96)
    exact, rounded = x @ w.T, quartet.linear(x, w, "quest", backend="reference")
    error, clipped = quantizers.measure_layer(x, w, "quest")
    assert error == pytest.approx(float((rounded - exact).norm() / exact.norm()) ** 2, rel=0.01)
    assert clipped == pytest.approx(
        float(1 - quartet.QUANTIZERS["quest"](quartet.rotate(x))[2].float().mean()), rel=0.01
    )


def test_compare_separates_direction_from_length():
    exact = torch.tensor([[[2.0, 0]], [[2.0, 0]]])
    estimate = torch.tensor([[[1.0, 0]], [[2.0, 2]]])
    assert alignment.compare(estimate, exact).flatten().tolist() == pytest.approx([1, 0.5**0.5, 0.5, 0])


def test_error_grows_with_depth_and_only_sr_keeps_the_length(random_llama):
    quartet.convert(random_llama.blocks)
    windows = torch.randint(50, (16, 17))
    exact, rtn, sr, quest = (
        alignment.stream_gradients(random_llama, windows, "bf16", m) for m in ("bf16", "rtn", "sr", "quest")
    )
    rtn, sr, quest = (alignment.compare(gradient, exact) for gradient in (rtn, sr, quest))
    assert (rtn[0].diff() < 0).all() and (rtn[0] > sr[0]).all()
    assert sr[1, -1].abs() < rtn[1, -1] < quest[1, -1]


def test_a_users_quantizer_has_a_row(monkeypatch, capsys):
    monkeypatch.setitem(quartet.QUANTIZERS, "halve", lambda h: (h, torch.tensor(0.5), None))
    quantizers.main(["--groups=4096", "--methods=halve"])
    mse, _, misalignment, *_ = table(capsys)["halve"]
    assert float(mse) == pytest.approx(0.25, rel=0.02) and misalignment == "0.5000 ± 0.0000"


def test_one_group_shows_the_outlier_that_the_authors_rule_loses(capsys):
    for method, kept in ("quest", True), ("quest-std", False):
        one_group.main(["--channel=0", "--outlier=50", f"--method={method}"])
        assert (float(table(capsys)["0"][-1]) > 25) == kept


# ---- Post-training quantization


@pytest.mark.parametrize("changes", [{}, {"tied": True}, {"n_kv_head": 1}])
def test_rotation_changes_every_matrix_but_not_the_logits(random_llama, changes):
    random_llama = type(random_llama)(replace(random_llama.config, **changes), torch.nn.Linear)
    for parameter in random_llama.parameters():
        torch.nn.init.normal_(parameter, mean=float(parameter.ndim == 1), std=0.2)
    tokens, rotated = torch.randint(50, (2, 16)), copy.deepcopy(random_llama)
    ptq.rotate(rotated)
    torch.testing.assert_close(rotated(tokens), random_llama(tokens), rtol=0, atol=1e-4)
    before = random_llama.state_dict()
    assert not any(torch.allclose(weight, before[name], atol=0.01) for name, weight in rotated.state_dict().items())


def test_gptq_is_rounding_for_white_inputs_and_better_for_correlated_ones():
    w, x = torch.randn(16, 96), torch.randn(512, 24) @ torch.randn(24, 96) + 0.3 * torch.randn(512, 96)
    rounded, calibrated = ptq.round_groups(w, RTN), ptq.gptq(w, x.T @ x, RTN)
    torch.testing.assert_close(ptq.gptq(w, torch.eye(96), RTN), rounded)
    assert (x @ (calibrated - w).T).norm() < 0.6 * (x @ (rounded - w).T).norm()
    assert all(len(group.abs().unique()) <= 8 for group in calibrated.view(-1, 32))


def test_ptq_quantizes_weights_and_activations(random_llama):
    windows, seen = torch.randint(50, (4, 17)), []
    ptq.rotate(random_llama)
    ptq.quantize(random_llama, RTN, [windows])
    for layer in ptq._layers(random_llama.blocks):
        layer.register_forward_hook(lambda layer, inputs, _: seen.extend([layer.weight, inputs[0]]))
    random_llama(windows)
    assert len(seen) == 16
    assert all(len(group.abs().unique()) <= 8 for tensor in seen for group in tensor.reshape(-1, 32)[:50])


def test_ptq_measures_on_the_trainers_validation_text_and_pairs_by_seed(capsys, refusal):
    for seed, recipe in itertools.product((0, 1), ("bf16", "paper")):
        short_runs.run(f"{recipe}{seed}", f"--recipe {recipe} --seed {seed} --lr 0.1")
    ptq.main(["--ckpt", "bf160", "bf161", "--quartet", "paper1", "paper0", *COMMANDS[ptq].split()])
    base, ours = (np.array([results.read_run(Path(f"{r}{s}")).val_loss for s in (0, 1)]) for r in ("bf16", "paper"))
    printed = [float(each) for each in re.findall(r"[-+\d.]+", " ".join(table(capsys)["trained with quartet"][:2]))]
    gaps = ours - base
    assert printed == pytest.approx([ours.mean(), common.margin(ours), gaps.mean(), common.margin(gaps)], abs=1e-3)
    assert "--fwd bf16" in refusal(ptq.main, ["--ckpt=paper0"])


# ---- The scaling law, on data whose answers are known, and the map of the best precision (Table 1)


def synthetic(sizes, ratios, eff_n=1, eff_d=1, noise=0.0):
    n, ratio = (grid.flatten() for grid in np.meshgrid(sizes, ratios))
    errors = np.random.default_rng(len(n)).normal(0, noise, len(n))
    return Points(n, n * ratio, PUBLISHED(n * eff_n, n * ratio * eff_d) * np.exp(errors))


def write_csv(path, runs):
    found = [results.Result(name, n, d, 0, loss) for name, points in runs.items() for n, d, loss in zip(*points)]
    results.write(found, path)
    return str(path)


def test_the_fit_recovers_known_coefficients_despite_an_outlier():
    runs = {"bf16": synthetic(SIZES, RATIOS), "quartet": synthetic(SIZES[:1], RATIOS, 0.6, 0.8)}
    runs |= {"sr:bf16": synthetic(SIZES[:1], [25], eff_n=0.4), "bf16:sr": synthetic(SIZES[:1], [25], eff_d=0.9)}
    law, efficiencies = scaling_law.fit(runs)
    assert law == pytest.approx(PUBLISHED, rel=1e-3)
    assert np.stack(list(efficiencies.values())) == pytest.approx(np.array([[0.6, 0.8], [0.4, 1], [1, 0.9]]), rel=1e-3)
    runs["bf16"].loss[9] += 0.3
    assert scaling_law.fit(runs).efficiencies["quartet"] == pytest.approx([0.6, 0.8], rel=0.01)


@pytest.mark.parametrize(
    "form, law", [("gamma=1", (400, 0.34, 410, 0.28, 1.7, 1)), ("beta=1", (6e10, 0.8, 5e13, 1, 0.5, 0.1))]
)
def test_the_other_forms_recover_their_own_laws(form, law):
    n, d, _ = synthetic(SIZES, RATIOS)
    assert scaling_law.fit_law(Points(n, d, scaling_law.Law(*law)(n, d)), form) == pytest.approx(law, rel=0.01)


def test_intervals_hold_the_truth_and_say_what_is_undetermined(tmp_path, capsys):
    runs = {"bf16": synthetic(SIZES, RATIOS, noise=5e-4), "quartet": synthetic(SIZES[:2], RATIOS, 0.6, 0.8, 5e-4)}
    runs["luq-int4"] = synthetic(SIZES[:1], [25], 0.5, 0.2)  # one run, two unknowns
    runs["luq-fp4"] = synthetic(SIZES[:1], [400, 401, 402], 0.1, 0.5, 5e-4)  # too near each other to tell them apart
    scaling_law.main([write_csv(tmp_path / "r.csv", runs), "--rounds=30"])
    rows = table(capsys)
    for cell, truth in zip(rows["quartet"][1:], (0.6, 0.8)):
        _, low, high = map(float, re.fullmatch(r"(\S+) \((\S+) to (\S+)\)", cell).groups())
        assert truth - 0.05 < low < truth < high < truth + 0.05
    assert rows["luq-int4"][1].startswith("undetermined") and rows["luq-fp4"][2].startswith("undetermined")


@pytest.mark.parametrize("sizes, ratios", [(SIZES[:2], RATIOS), (SIZES, [25]), (1e7 * np.arange(1, 10), [25])])
def test_too_few_runs_are_refused(tmp_path, sizes, ratios):
    with pytest.raises(SystemExit, match="cannot determine the law"):
        scaling_law.main([write_csv(tmp_path / "r.csv", {"bf16": synthetic(sizes, ratios)})])


def test_the_published_law_predicts_table_3(capsys):
    predicted = PUBLISHED(30e6 * 0.65, 30e6 * np.array(RATIOS[:5]) * 0.95)
    assert predicted == pytest.approx([3.49, 3.38, 3.29, 3.24, 3.20], abs=0.02)
    scaling_law.main(["--paper", "--rounds=20"])
    assert [float(cell.split()[0]) for cell in table(capsys)["quartet"][1:]] == pytest.approx([0.68, 0.88], abs=0.01)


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
    with pytest.raises(SystemExit, match="no layer is timed in both quartet and fp8"):
        precision_map.main(["--bench=b.json", "--against=fp8"])


# ---- The race: its rules and its arithmetic. No test asserts a speed

RACE = ["--data", "text.txt", "--vocab", "260", "--seconds", "8", "--sizes", "1x64", "--seeds", "2", "--device", "cpu"]


def test_a_laps_schedule_follows_the_clock(monkeypatch):
    ticks, rates, take_step = itertools.count(), [], train.train_step
    monkeypatch.setattr(race, "time", type("Clock", (), {"perf_counter": lambda: next(ticks)}))  # a second a step
    monkeypatch.setattr(train, "train_step", lambda *args: rates.append(take_step(*args)["lr"]))
    entry = race.Entry(race.LANES[1], "1x32", 3e-3, 1, 8)
    lap = race.lap(entry, "text.txt", "cpu", torch.get_num_threads())
    assert [seconds for seconds, _ in lap["curve"]] == [*range(1, 9)] and lap["tokens"] == 8 * 1024
    assert max(rates) == pytest.approx(3e-3, rel=0.01) and rates[-1] < 0.15 * 3e-3
    with pytest.raises(race.UserError, match="some repeated"):
        race.lap(entry._replace(seconds=32, seed=0), "text.txt", "cpu", torch.get_num_threads())


@pytest.mark.parametrize(
    "best, tried", [((128, 256), {64, 128, 256}), ((256, 256), {128, 256}), ((256, 64), {32, 64, 128, 256})]
)
def test_both_lanes_get_the_same_search_and_fresh_seeds(best, tried, monkeypatch, capsys, refusal):
    def lap(entry, **_):
        ran.append(entry)
        side = race.LANES.index(entry.lane)
        loss = 9 + abs(race.shape(entry.size)[1] - best[side]) - entry.lr - np.log(entry.seconds) + 0.2 * (1 - side)
        return {"entry": entry, "tokens": 1, "curve": [(entry.seconds, loss + entry.seed * side / 1e4)]}

    ran, flags = [], [*RACE, "--sizes", "2x256", "2x128"]
    monkeypatch.setattr(race, "lap", lap)
    monkeypatch.setattr(race, "ProcessPoolExecutor", lambda *_: ThreadPoolExecutor(1))
    race.main(flags), race.main(flags)
    assert len(set(ran)) == len(ran)
    for lane, width, seconds in zip(race.LANES, best, ([8, 12], [8])):
        own = [entry for entry in ran if entry.lane == lane]
        assert {race.shape(entry.size)[1] for entry in own} == tried
        assert [entry[1:] for entry in own if entry.seed] == [
            (f"2x{width}", 6e-3, s, t) for t in seconds for s in (1, 2)
        ]
    assert "the other side needs 1.22× the time" in capsys.readouterr().out  # e to the 0.2
    monkeypatch.setattr(race.run, "file_hashes", dict)
    assert "differs in its files" in refusal(race.main, flags)


def test_the_time_needed_has_an_interval_if_more_time_helps():
    noise = np.array([1, -1, 1, -1]) * 1e-3
    middle, low, high = map(float, re.findall(r"[\d.]+", race.time_needed(0.1 + 9 * noise, 0.2 + noise, 4)))
    assert low < middle == 2 < high and "undetermined" in race.time_needed(0.1 + noise, noise, 4)


def test_an_earlier_releases_race_reports_but_not_as_ended_before_it_has(capsys):
    record = json.loads((ROOT / "tests/released/race.json").read_text())
    for count in range(10, len(record["laps"]) + 1):
        Path("race.json").write_text(json.dumps(record | {"laps": record["laps"][:count]}))
        try:
            race.main(["--report", "race.json"])
            said = capsys.readouterr().out
        except SystemExit as refusal:
            said = refusal.code
        assert bool(re.search("is unfinished|has not ended", said)) == (count < len(record["laps"]))
    assert "1.26× the time" in said
