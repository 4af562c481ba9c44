"""The sweep, its curves and its files of results, on runs of a few steps."""

import csv
import importlib
import itertools
import json
import math
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import weakref
from pathlib import Path

import filelock
import numpy as np
import pytest
import torch
from scipy import stats

import quartet
from experiments import plot, scaling_law, sweep
from experiments.common import comparison
from experiments.common.results import read_results, write_results
from experiments.common.runs import LAYERS, Result, read_run, read_runs
from llamas import save_llama
from nanoquartet.errors import UserError
from quartet import train
from short_runs import checkpoint, write_text
from support import ROOT
from sweeps import table

pytestmark = pytest.mark.usefixtures("in_a_fresh_folder")
HEADER = "method,params,tokens,seed,val_loss\n"


def test_sweep_records_each_runs_last_validation_loss(swept):
    results = read_results([swept / "results.csv"])
    assert {(r.method, r.seed) for r in results} == {("bf16", 0), ("bf16", 1), ("quartet", 0), ("quartet", 1)}
    for r in results:
        last = (swept / f"{r.method}-1x32-0.02x-seed{r.seed}" / "log.jsonl").read_text().splitlines()[-1]
        assert (r.params, r.tokens) == (32 * (4 * 32 + 3 * 256), 9 * 2 * 32)
        assert r.val_loss == pytest.approx(json.loads(last)["val_loss"], abs=1e-5)
    assert len({r.val_loss for r in results}) == 4


def test_sweep_skips_finished_runs_and_resumes_the_others(swept, sweep_flags, tmp_path, monkeypatch):
    shutil.copytree(swept, "out")
    stopped = tmp_path / "out" / "quartet-1x32-0.02x-seed1"
    (stopped / "ckpt.pt").unlink()
    (stopped / "log.jsonl").write_bytes((stopped / "log.jsonl").read_bytes()[:200])
    calls, real = [], train.main
    monkeypatch.setattr(train, "main", lambda argv: (calls.append(argv), real(argv)))
    sweep.main([*sweep_flags, "--seeds", "0", "1", "--out=out"])
    assert len(calls) == 1
    assert (tmp_path / "out" / "results.csv").read_text() == (swept / "results.csv").read_text()


def test_after_ctrl_c_the_last_line_says_how_to_go_on(swept, sweep_flags, capsys, monkeypatch):
    argv, real = [*sweep_flags, "--seeds=0", "--methods=bf16", "--out=out"], train.learning_rate
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="130"):
        patch.setattr(train, "learning_rate", lambda *args: signal.raise_signal(signal.SIGINT) or real(*args))
        sweep.main(argv)
    assert "give the same command again" in capsys.readouterr().out.splitlines()[-1]
    sweep.main(argv)
    assert read_results([Path("out")]) == read_results([swept / "bf16-1x32-0.02x-seed0"])


def test_sweep_leaves_a_run_that_another_sweep_has(swept, sweep_flags, tmp_path):
    shutil.copytree(swept, "out")
    with filelock.FileLock("out/.bf16-1x32-0.02x-seed2.lock"):
        sweep.main([*sweep_flags, "--seeds", "2", "--out=out"])
    assert [path.name for path in tmp_path.glob("out/*seed2")] == ["quartet-1x32-0.02x-seed2"]


def test_sweep_records_a_divergence_and_goes_on(sweep_flags, capsys, monkeypatch):
    argv = [*sweep_flags, "--seeds", "0", "--lr=1e30"]
    sweep.main(argv)
    monkeypatch.delattr(train, "main")  # the second time, nothing is left to train
    sweep.main(argv)
    rows = table(capsys)
    assert rows["bf16"][2] == rows["quartet"][2] == "1 (1 diverged)"
    with open("runs/sweep/results.csv") as file:
        assert [row["val_loss"] for row in csv.DictReader(file)] == ["nan", "nan"]


def test_every_named_method_trains(sweep_flags, capsys):
    methods = ["quartet", "bf16", "plus", "nvfp4", "quartet-ii", "no-hadamard", *LAYERS]
    sweep.main([*sweep_flags, "--seeds", "0", "--methods", *methods])
    rows = table(capsys)
    assert all(float(rows[method][3]) < math.log(256) - 0.5 for method in methods)


@pytest.mark.parametrize(
    "extra, message",
    [
        ("--lr 0.5", "has lr"),
        ("--data stdlib", "has data"),
        ("--methods bf16 quest:fp3", "unknown choice 'fp3'"),
        ("--methods bf16 nowhere:Layer", "No module named"),
        ("--sizes 2x50", "unknown size"),
        ("--steps 5", "sets --steps itself"),
        ("--steps 5", "or --vary steps"),
        ("--resume", "give the same command again"),
        ("--seed=5", "sets --seed itself"),
        ("--recipe plus", "sets --recipe itself"),
        ("--frobnicate", "unrecognized"),
        ("--vary frobnicate 1 2", "unrecognized"),
        ("--vary lr", "and then its values"),
        ("--vary lr 1e-3 fast", "'fast' is not a number"),
        ("--vary seed 1 2", "sets --seed itself"),
        ("--baseline sr:sr", "not among the --methods"),
    ],
)
def test_sweep_refuses_before_it_trains(swept, sweep_flags, extra, message, capsys, monkeypatch):
    monkeypatch.delattr(train, "main")
    with pytest.raises(SystemExit) as stop:
        sweep.main([*sweep_flags, f"--out={swept}", *extra.split()])
    assert message in f"{stop.value} {capsys.readouterr().err}"


def test_gaps_pair_by_seed():
    losses = {"bf16": [1.0, 2.0, 3.0, 9.0], "quartet": [1.1, 2.2, 3.3, math.nan]}
    results = [Result(method, 10, 250, seed, loss) for method in losses for seed, loss in enumerate(losses[method])]
    # Student's t for two degrees of freedom is 4.303, and 4.303 · 0.1 / √3 = 0.248.
    expected = [
        "quartet",
        "10",
        "25",
        "4 (1 diverged)",
        "2.200 ± 1.100",
        "+0.200 ± 0.100",
        "-0.048 to +0.448: these runs cannot tell",
    ]
    assert comparison.summarize(results)[1] == [*expected, ""]


def test_the_share_of_the_gap_has_the_interval_that_a_paired_t_test_accepts():
    quartets, ours = np.array([0.05, 0.04, 0.06, 0.045, 0.055]), np.array([0.03, 0.015, 0.04, 0.03, 0.035])
    share, low, high = map(
        int, re.findall(r"\d+", comparison.share_closed(*(dict(enumerate(g)) for g in (ours, quartets))))
    )
    accepted = [
        p for p in np.arange(0, 100, 0.1) if stats.ttest_1samp((1 - p / 100) * quartets - ours, 0).pvalue > 0.05
    ]
    assert [share, low, high] == pytest.approx([40, accepted[0], accepted[-1]], abs=0.6)
    assert comparison.share_closed({0: 0.1, 1: 0.1}, {0: 0.3, 1: -0.1}) == ""


def test_plus_is_a_method_and_is_also_set_against_a_bf16_that_has_it(sweep_flags, capsys):
    sweep.main([*sweep_flags, "--seeds", "0", "--methods", "quest:rtn-plus", "bf16-plus", "--out=out"])
    assert list(table(capsys))[2:] == ["plus", "plus, against bf16-plus", "bf16-plus"]
    for method, fwd in [("plus", "quest"), ("bf16-plus", "bf16")]:
        config = read_run(Path(f"out/{method}-1x32-0.02x-seed0")).config
        assert (config["fwd"], config["recipe"]) == (fwd, method)

    losses = {"bf16": 1.0, "bf16-plus": 0.9, "quartet": 1.4, "plus": 1.2}
    results = [Result(name, 10, 250, seed, losses[name] * (1 + seed / 1000)) for name in losses for seed in range(3)]
    shares = {row[0]: row[-1].partition(" ")[0] for row in comparison.summarize(results) if row[-1]}
    assert shares == {"plus": "50%", "plus, against bf16-plus": "25%"}


def test_any_flag_varies_and_each_run_pairs_with_bf16_under_the_same_flags(sweep_flags, capsys):
    sweep.main([*sweep_flags, "--seeds", "0", "--vary", "lr", "1e-3", "0.02", "--vary", "n_head", "2", "--out=out"])
    rows = table(capsys)
    for lr in ("1e-3", "0.02"):
        config = read_run(Path(f"out/quartet-1x32-0.02x-seed0+lr={lr}+n-head=2")).config
        assert (config["lr"], config["n_head"]) == (float(lr), 2)
        ours, base = rows[f"quartet lr={float(lr)}"], rows[f"bf16 lr={float(lr)}"]
        assert float(ours[4]) == pytest.approx(float(ours[3]) - float(base[3]), abs=0.0015)
    sweep.main(["--report", "out/results.csv"])
    assert table(capsys).keys() == rows.keys()


@pytest.mark.parametrize(
    "flags, sequences",
    [("", 2048), ("--vary batch-size 2 8 32", 2048), ("--vary batch-size 8 12", 2064), ("--val-batches 3", 24)]
    + [("--sizes 30M", 256 * 512)],
)
def test_every_batch_size_validates_on_the_same_text(swept, flags, sequences, monkeypatch):
    asked = []

    def note(argv):
        asked.append(train.read_settings(argv))
        shutil.copytree(swept / "bf16-1x32-0.02x-seed0", asked[-1].out)

    monkeypatch.setattr(train, "main", note)
    monkeypatch.setattr(comparison, "report", lambda *_: None)
    sweep.main(["--seeds=0", *flags.split()])
    assert {each.val_batches * each.batch_size for each in asked} == {sequences}


def test_any_method_or_label_is_a_baseline(capsys):
    losses = {"bf16 lr=1": 1.0, "quartet lr=1": 1.5, "bf16 lr=2": 2.0, "quartet lr=2": 2.25}
    Path("r.csv").write_text(HEADER + "".join(f"{label},10,250,0,{loss}\n" for label, loss in losses.items()))

    def gaps(baseline):
        sweep.main(["--report", "r.csv", "--baseline", baseline, "--figure=sweep.svg"])
        return {label: row[4] for label, row in table(capsys).items() if row[4].strip("-")}

    assert gaps("quest:rtn") == {"Method": "Above quartet", "bf16 lr=1": "-0.500", "bf16 lr=2": "-0.250"}
    assert gaps("quartet lr=1")["quartet lr=2, against quartet lr=1"] == "+0.750"
    with pytest.raises(SystemExit):
        gaps("sr:sr")
    assert "name one of bf16 lr=1, quartet lr=1" in capsys.readouterr().err


def test_the_picture_fills_a_slide_and_has_an_interval_for_each_varied_pair(drawn):
    budgets = {"bf16 lr=1": 250, "quartet lr=1": 250, "bf16 lr=2": 256, "quartet lr=2": 256}  # steps are rounded up
    results = [Result(name, 10, budgets[name], seed, len(name) * (1 + seed)) for name in budgets for seed in range(3)]
    comparison.report(results, None, None)
    losses, gaps = drawn[0].axes
    assert len(losses.get_yticklabels()) == 4 and len(gaps.containers) == 2
    assert drawn[0].get_size_inches().tolist() == [16, 9]


def test_the_picture_has_an_interval_for_each_varied_size(drawn):
    grid = itertools.product(["bf16", "quartet"], [10, 20], range(3))
    comparison.report([Result(name, size, 250, seed, len(name) + seed) for name, size, seed in grid], None, None)
    assert len(drawn[0].axes[1].containers) == 2


def test_plot_draws_runs_and_folders_of_runs(swept, tmp_path, capsys):
    odd = shutil.copytree(swept / "bf16-1x32-0.02x-seed0", tmp_path / "a$_$b")
    plot.main([str(swept), str(odd)])
    assert [row[:2] for row in table(capsys).values()].count(["bf16", "9 of 9"]) == 3
    assert (tmp_path / "runs/figures/loss.png").read_bytes().startswith(b"\x89PNG")


def test_plot_draws_a_label_as_the_mean_of_its_seeds_in_a_band(swept, drawn):
    shutil.copytree(swept, "out")
    logs = sorted(Path("out").glob("bf16-*/log.jsonl"))
    logs[1].write_text("".join(logs[1].read_text().splitlines(keepends=True)[:4]))  # still running
    first, second = (np.array([row["loss"] for row in read_run(log.parent).log]) for log in logs)
    plot.main(["out", "--smooth=0"])
    lines, labels = drawn[0].axes[0].get_legend_handles_labels()
    assert [label.strip() for label in labels] == ["bf16", "quartet"]
    assert lines[0].get_xydata()[:, 1] == pytest.approx([*(first[:4] + second) / 2, *first[4:]])
    band = drawn[0].axes[0].collections[0].get_paths()[0].vertices
    assert sorted({y for x, y in band if x == 64}) == pytest.approx(sorted([first[0], second[0]]))


def test_many_long_labels_leave_the_panels_their_room(swept, drawn):
    run = swept / "bf16-1x32-0.02x-seed0"
    plot.main([edited(run, f"run{i}", note=f"{i} " + "of many words " * 6) for i in range(14)])
    drawn[0].draw_without_rendering()
    assert drawn[0].axes[0].get_position().height * drawn[0].get_figheight() > 5


def test_smoothing_removes_noise_without_lag():
    line = np.linspace(5, 1, 1000)
    assert plot.smooth(list(line), 0.05)[:970] == pytest.approx(line[:970])
    assert np.abs(plot.smooth(list(line + (-1) ** np.arange(1000)), 0.05) - line)[100:970].max() < 0.03


# ---- A run is known by its settings


def edited(run, to, without=(), **changes):
    """A copy of a run, as if it had been trained with other settings."""
    path = shutil.copytree(run, Path(to)) / "config.json"
    config = json.loads(path.read_text()) | changes
    path.write_text(json.dumps({name: value for name, value in config.items() if name not in without}))
    return str(to)


def rows_of(*paths):
    return {row[0]: row[3:] for row in comparison.summarize(read_results(map(Path, paths)))}


def test_a_continuation_is_not_one_more_seed(swept):
    start = swept / "quartet-1x32-0.02x-seed1"
    train.main([f"--init-from={start}", "--steps=9", "--sample-tokens=0", "--device=cpu", "--out=longer"])
    rows = rows_of(swept, "longer")
    assert sorted(row[0] for row in rows.values()) == ["1", "2", "2"]
    assert [label.startswith("quartet") for label in rows if f"init-from={start.name}" in label] == [True]
    assert all(row in rows.values() for row in rows_of(swept).values())


def test_a_pair_that_differs_in_more_than_the_method_says_so(swept, sweep_flags):
    shutil.copytree(swept, "out")
    for out in "out", "apart":
        sweep.main([*sweep_flags, "--seeds=0", "--methods=rtn:rtn", "--lr=1e-2", f"--out={out}", "--figure=a.svg"])
    labels = {"bf16 lr=0.003", "quartet lr=0.003", "rtn:rtn lr=0.01, against bf16 lr=0.003"}
    for paths in ["out"], ["out/results.csv"], [swept / "results.csv", "apart/results.csv"], [swept, "apart"]:
        assert set(rows_of(*paths)) == labels


@pytest.mark.parametrize(
    "changes, label",
    [
        ({"device": "cuda", "compile": True, "val_every": 1, "save_seconds": 1, "data": "/a/copy"}, "quartet"),
        ({"without": ["head", "weight_decay", "recipe", "keep_bf16"]}, "quartet"),  # of an earlier release
        ({"val_windows": 2048, "val_batches": None}, "quartet"),
        ({"val_windows": 512, "val_batches": None}, "quartet val-windows=512"),
        ({"z_loss": 1e-4}, "quartet z-loss=0.0001"),  # a reader's own flag
        ({"keep_bf16": ["mlp", "last"], "head": "fp4"}, "quartet keep-bf16=mlp,last head=fp4"),
        ({"lr": 0.00300000001}, "quartet lr=0.00300000001"),
        ({"n_head": 2}, "quartet n-head=2"),
        ({"fingerprint": "0f"}, "quartet fingerprint=0f"),  # the text has changed
        ({"data": ["/a/b c", "/a/d"], "fingerprint": "0f"}, "quartet data=b c,d"),
    ],
)
def test_runs_pool_only_if_nothing_that_moves_a_loss_differs(swept, changes, label, capsys, drawn):
    first = str(swept / "quartet-1x32-0.02x-seed0")
    second = edited(swept / "quartet-1x32-0.02x-seed1", "bf16-1x32-seed1+lr=1", **changes)
    rows = rows_of(first, second)
    assert list(rows)[-1] == label and len(rows) == (1 if label == "quartet" else 2)
    plot.main([first, second])
    assert table(capsys)[second][0] == label
    assert len(drawn[0].legends[0].texts) == len(rows)


def test_runs_before_and_after_an_edit_to_quartet_py_do_not_pool(swept, sweep_flags, monkeypatch):
    shutil.copytree(swept, "out")
    monkeypatch.setattr("quartet._CLIP", 0.4)
    with pytest.raises(SystemExit, match="other code than is now in quartet.py"):
        sweep.main([*sweep_flags, "--out=out"])
    sweep.main([*sweep_flags, "--seeds=0", "--methods=quartet", "--out=edited", "--figure=a.svg"])
    pattern = r"bf16 (quartet.py=\w{6}); quartet \1; quartet quartet.py=\w{6}, against bf16 \1"
    for paths in ["out", "edited"], ["out/results.csv", "edited/results.csv"]:
        assert re.fullmatch(pattern, "; ".join(rows_of(*paths)))


def test_a_harmless_flag_shows_if_it_is_what_was_varied(swept):
    run = swept / "quartet-1x32-0.02x-seed0"
    assert set(rows_of(run, edited(run, "b", backend="cpu"))) == {"quartet backend=reference", "quartet backend=cpu"}


def test_runs_on_other_text_are_neither_paired_nor_fitted(swept):
    base = swept / "bf16-1x32-0.02x-seed0"
    other = edited(swept / "quartet-1x32-0.02x-seed0", "other", data="c4", fingerprint="0f")
    assert rows_of(base, other)["quartet data=c4"][2] == ""
    with pytest.raises(SystemExit, match="runs differ in data or tokenizer"):
        scaling_law.main([str(base), other])


def test_sizes_and_budgets_are_no_part_of_a_label(swept):
    run = swept / "bf16-1x32-0.02x-seed0"
    wider = edited(run, "wider", n_embd=64, n_head=2, block_weights=65536, fingerprint="0f", steps=8)
    (Path(wider) / "diverged").touch()
    assert [result.method for result in read_results([run, Path(wider)])] == ["bf16", "bf16"]


def test_a_run_and_a_csv_of_earlier_releases_report(swept, capsys, drawn):
    released = ROOT / "tests/released/run"
    plot.main([str(released), str(swept)])
    label = table(capsys)[str(released)][0]
    assert "seq-len=16" in label and "val-windows=256" in label and "weight-decay" not in label
    Path("old.csv").write_text(f"{HEADER}bf16 lr=1e-3,10,250,0,1\nquartet lr=1e-3,10,250,0,1.5\n")
    assert rows_of("old.csv", swept)["quartet lr=1e-3"][2] == "+0.500"
    assert "have no settings" in capsys.readouterr().out


# ---- Files of results


@pytest.mark.parametrize(
    "content",
    [
        (HEADER + "quest:rtn,100,2500,0,1.5").encode(),
        (HEADER + "quartet,100,2500,0,1.5\n,,,,\n\n").replace("\n", "\r\n").encode("utf-8-sig"),
        "Method;Params;Tokens;Seed;Val_loss\nquartet;100;2,5E+03;0;1,5\n".encode("utf-16"),
        b"sep=;\nOur runs\n\nMethod;Params;Tokens;Val loss\nquartet;100;2500;1.5\n",
        b'val_loss, note, tokens, params, method\n1.5, "a, b", 2500, 100, quartet\n',
    ],
)
def test_a_csv_reads_however_it_was_saved(tmp_path, content):
    (tmp_path / "r.csv").write_bytes(content)
    assert read_results([tmp_path / "r.csv"]) == [Result("quartet", 100, 2500, 0, 1.5)]


@pytest.mark.parametrize(
    "row",
    ["bf16,1,2,0", "bf16,1,2,0,x", ",1,2,0,1", "bf16,1,2,0,-1", "bf16,1,2,0,1,5"]
    + ["bf16,1.024,2,0,1", 'bf16,"30,000",2,0,1', "bf16,1,30.000,0,1"],  # thousands, or decimals?
)
def test_a_bad_row_is_named(tmp_path, row):
    (tmp_path / "r.csv").write_text(f"\n{HEADER}bf16,1,2,0,1\n{row}\n")
    with pytest.raises(UserError, match="line 4"):
        read_results([tmp_path / "r.csv"])


def test_damaged_settings_are_named(swept):
    Path("r.csv").write_text((swept / "results.csv").read_text().replace("{", "", 1))
    with pytest.raises(UserError, match="line 2: its settings"):
        read_results([Path("r.csv")])


def test_a_label_is_no_formula_to_a_spreadsheet():
    results = [Result(name, 10, 250, 0, 1.5) for name in ("=a:B", "'=a:B")]
    write_results(results, Path("r.csv"))
    assert "\n=" not in Path("r.csv").read_text() and read_results([Path("r.csv")]) == results


# ---- A sweep reports only what it trained


@pytest.fixture
def quick(sweep_flags, drawn):
    """Sweeps with one seed and a short validation, into out/."""
    return lambda *more: sweep.main([*sweep_flags, "--seeds=0", "--val-batches=2", "--out=out", *more])


def test_any_recipe_is_a_method_and_a_baseline_and_a_new_one_retrains_nothing(quick, capsys, monkeypatch):
    methods = ["y.x=bf16", "group=16,dw.dy=sr", "group=16,plus"]
    quick("--methods", "BF16", "bf16", *methods, "--baseline", "dw.dy=SR,group=16")
    rows = table(capsys)
    assert list(rows)[2:] == ["bf16", *methods] and [bool(rows[method][4]) for method in methods] == [True, False, True]
    assert rows["Method"][-1] == "Above group=16,dw.dy=sr"  # one seed has no interval, so that column is gone
    assert rows_of("out/results.csv").keys() == {"bf16", *methods}

    calls, real = [], train.main
    monkeypatch.setattr(train, "main", lambda argv: (calls.append(argv), real(argv)))
    monkeypatch.setitem(quartet.RECIPES, "weights", quartet.Recipe.of("y.x=bf16"))
    quick("--methods", "bf16", "weights", "nvfp4")
    assert list(table(capsys))[2:] == ["bf16", "weights", "nvfp4"] and len(calls) == 1


@pytest.mark.parametrize("more", ["--dtype=bfloat16", "--micro-batch=1", "--val-batches=3"])
def test_other_settings_of_the_machine_are_not_the_same_run(quick, more):
    quick("--methods=bf16")
    with pytest.raises(SystemExit, match="Choose another --out"):
        quick("--methods=bf16", more)


def test_a_replaced_text_is_not_the_same_run(quick, workspace):
    quick("--methods=bf16", "--data=text.txt")
    write_text(Path("text.txt"), seed=1)
    with pytest.raises(SystemExit, match="trained on other tokens"):
        quick("--methods=bf16", "--data=text.txt")


def test_after_an_edit_to_a_layer_the_report_has_two_rows_and_names_the_file(quick, workspace, capsys):
    layer = "import torch\nclass Mine(torch.nn.Linear):\n    def forward(self, x): return {} * super().forward(x)"
    Path("own_layers.py").write_text(layer.format(1))
    quick("--methods=own_layers:Mine")
    Path("own_layers.py").write_text(layer.format(0.5))
    importlib.reload(sys.modules["own_layers"])
    with pytest.raises(SystemExit, match="other code than is now in own_layers.py"):
        quick("--methods=own_layers:Mine")
    quick("--methods=own_layers:Mine", "--seeds=1")
    assert len(rows_of("out")) == len(rows_of("out/results.csv")) == 2
    assert all(re.fullmatch(r"own_layers:Mine own_layers.py=\w{6}", label) for label in rows_of("out"))
    assert re.search(r"differs in own_layers.py. See how: diff .*seed0/source .*seed1/source", capsys.readouterr().out)


def test_a_run_whose_last_save_failed_has_not_ended(quick, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="1 of 1 runs failed"):
        patch.setattr(
            torch, "save", lambda what, file, save=torch.save: full() if "model" in what else save(what, file)
        )
        quick("--methods=bf16")
    (run,) = read_runs(Path("out"))
    assert len(run.log) == 9 and not run.ended
    quick("--methods=bf16")
    assert checkpoint(run.folder)["step"] == 9

    before = Path("out/results.csv").read_text()
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(UserError, match="cannot write"):
        write_results([], Path("out/results.csv"))
    assert Path("out/results.csv").read_text() == before


def test_a_refused_run_stops_no_other(quick, capsys):
    with pytest.raises(SystemExit, match="1 of 2 runs failed.*mlp-width=1e11"):
        quick("--methods=bf16", "--vary", "mlp-width", "1e11", "64")
    assert table(capsys)["bf16"][2] == "1"


def test_each_value_gets_a_folder_of_its_own(quick, workspace):
    long = Path(*["a long name " * 10] * 3, "c.txt")
    long.parent.mkdir(parents=True)
    names = [str(write_text(Path(name), seed)) for seed, name in enumerate(["a,b.txt", "a b.txt", long])]
    quick("--methods=bf16", "--vary", "data", *names)
    assert len(rows_of("out")) == 3


def test_a_sweep_lets_go_of_each_model(quick, monkeypatch):
    models, build = [], train.build_model

    def watched(*args):
        assert not any(model() for model in models)
        models.append(weakref.ref(built := build(*args)))
        return built

    monkeypatch.setattr(train, "build_model", watched)
    quick("--methods", "bf16", "quartet")
    assert len(models) == 2


def test_a_sweep_fine_tunes_a_hugging_face_model(workspace, drawn, capsys, monkeypatch):
    save_llama("llama")
    argv = ["--init-from=llama", "--data=text.txt", "--seeds=0", "--seq-len=16", "--vary", "steps", "2"]
    sweep.main(argv)
    monkeypatch.delattr(train, "main")
    sweep.main(argv)
    assert list(table(capsys))[2:] == ["bf16", "quartet"]
    weights = Path("llama/model.safetensors")
    weights.write_bytes(weights.read_bytes()[:-4] + bytes(4))
    with pytest.raises(SystemExit, match="began from other weights"):
        sweep.main(argv)


@pytest.mark.skipif(sys.platform != "linux", reason="gloo on loopback")
def test_under_torchrun_all_ranks_train_each_run(sweep_flags, quick):
    grid = ["--methods=bf16", "--vary", "lr", "3e-3", "1e30", "1e-5"]
    quick(*grid)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = f"-m torch.distributed.run --nproc_per_node 2 --master_addr 127.0.0.1 --master_port {port}"
    argv = [*launch.split(), "-m", "experiments.sweep", *sweep_flags, "--seeds=0", "--val-batches=2", *grid]
    env = os.environ | {"PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run([sys.executable, *argv, "--out=ranks"], env=env, check=True, timeout=300)
    alone, together = ([result.val_loss for result in read_results([Path(out)])] for out in ("out", "ranks"))
    assert together == pytest.approx(alone, rel=1e-4, nan_ok=True) and sum(map(math.isnan, alone)) == 1
