"""The sweep, its reports and its files of results, on runs of a few steps."""

import importlib
import json
import math
import os
import re
import shlex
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
from scipy import stats

from experiments import common, plot, results, scaling_law, sweep
from experiments.results import Result
from quartet import train
from short_runs import before_step, checkpoint, rows, write_text
from support import ROOT

SMALL = "--sizes 1x32 --ratios 0.06 --mlp-width 32 --batch-size 2 --seq-len 32 --val-batches 2 --device cpu"
FLAGS = f"{SMALL} --dtype float32 --data text.txt --seeds 0 --out out".split()
BF16, STEPS = Path("out/bf16-1x32-0.06x-seed0"), 7
HEADER = "method,params,tokens,seed,val_loss\n"
LAYER = "import torch\nclass Mine(torch.nn.Linear):\n    def forward(self, x): return {} * super().forward(x)"


@pytest.fixture(autouse=True)
def trained(tmp_path, monkeypatch):
    """A fresh folder with a text. Gives the folders that train.py is started in. No picture is saved."""
    monkeypatch.setattr(sys, "path", sys.path[:])
    monkeypatch.chdir(tmp_path)
    write_text(tmp_path / "text.txt")
    folders, real = [], train.main
    monkeypatch.setattr(train, "main", lambda argv: (folders.append(train.parse_flags(argv)["out"]), real(argv)))
    monkeypatch.setattr(common, "save", lambda *_: None)
    monkeypatch.setattr(sweep.gc, "collect", lambda collect=sweep.gc.collect: collect(0))
    yield folders
    sys.modules.pop("own_layers", None)


def go(more=""):
    sweep.main([*FLAGS, *shlex.split(more)])


def table(printed):
    """The last table's runs, loss and gap, by label."""
    lines = [line for line in printed.rpartition("| Method")[2].splitlines()[2:] if line.startswith("|")]
    return {cells[0]: cells[3:] for cells in ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)}


def edit_model_py(monkeypatch):
    monkeypatch.setitem(train.SOURCE, "model.py", train.SOURCE["model.py"] + b"\nEDITED = 1\n")


def losses(folder):
    return [row["loss"] for row in rows(folder)]


# ---- Training and reusing


def test_a_sweep_records_each_run_and_trains_it_once(trained, capsys):
    go("--seeds 0 1")
    first = table(capsys.readouterr().out)
    found = results.read([Path("out/results.csv")])
    assert [(r.label, r.seed) for r in found] == [("bf16", 0), ("bf16", 1), ("quartet", 0), ("quartet", 1)]
    for r in found:
        assert r.val_loss == rows(f"out/{r.method}-1x32-0.06x-seed{r.seed}")[-1]["val_loss"]
        assert (r.params, r.tokens) == (7 * 32 * 32, STEPS * 2 * 32)
    assert first["quartet"][2].startswith(f"{np.mean([r.val_loss for r in found] * np.array([-2, -2, 2, 2])):+.3f} ± ")

    shutil.copy("text.txt", "copy.txt")
    go("--seeds 0 1 --methods BF16 quest:rtn paper --data copy.txt --vary lr 3e-3 --resume")
    assert table(capsys.readouterr().out) == first and len(trained) == 4


@pytest.mark.parametrize(
    "more, named",
    [("--lr 0.01", "lr"), ("--dtype bfloat16", "dtype"), ("--micro-batch 1", "micro_batch"), ("", "its tokens")],
)
def test_other_settings_or_text_train_again_and_keep_the_old_run(more, named, trained, capsys):
    go("--methods bf16")
    before = rows(BF16)
    write_text(Path("text.txt"), seed=0 if more else 1)
    go(f"--methods bf16 {more}")
    printed = capsys.readouterr()
    assert f"it differs in {named}\n" in printed.err and table(printed.out)["bf16"][0] == "1"
    assert trained == [BF16, Path(f"{BF16}~2")] and rows(BF16) == before
    assert len({r.label for r in results.read([Path("out/results.csv")])}) == 2


@pytest.mark.parametrize("fork", ["", "--fork 0.6"])
def test_after_an_edit_the_advice_compares_before_and_after(fork, trained, monkeypatch, capsys):
    command = f"--methods bf16 quartet --baseline quartet {fork}"
    go(command)
    with monkeypatch.context() as patch:
        edit_model_py(patch)
        go(command)
        advice, count = re.search(r"model.py. To compare the two, add (.*)", capsys.readouterr().err)[1], len(trained)
        go(f"{command} {advice}")
    printed = capsys.readouterr().out
    paired = {name: cells[2] for name, cells in table(printed).items() if cells[2]}
    assert [re.fullmatch(r"(\w+) .*model.py=\w+, against \1 .*", name)[1] for name in paired] == ["bf16", "quartet"]
    assert set(paired.values()) == {"+0.000"}
    how = re.search("code differs in model.py. See how: (.*)", printed)[1]
    assert "+EDITED = 1" in subprocess.run(shlex.split(how), capture_output=True, text=True).stdout
    go(command)  # the edit is undone
    assert len(trained) == count == 2 * (3 if fork else 2)


def test_a_change_of_the_models_size_still_pairs(capsys):
    go("--methods bf16")
    go("--methods bf16 --mlp-width 64 --baseline out")
    assert [bool(cells[2]) for cells in table(capsys.readouterr().out).values()] == [0, 1]


def test_a_failed_run_stops_no_other_and_trains_once_its_layer_is_mended(capsys):
    Path("own_layers.py").write_text(LAYER.format("unknown"))
    with pytest.raises(SystemExit, match="1 of 2 runs failed.*sweep again"):
        go("--methods own_layers:Mine bf16")
    printed = capsys.readouterr()
    assert "Traceback" in printed.err and list(table(printed.out)) == ["bf16"]
    Path("own_layers.py").write_text(LAYER.format(1))
    importlib.reload(sys.modules["own_layers"])
    go("--methods own_layers:Mine bf16")
    printed = capsys.readouterr()
    assert "differs in own_layers.py" in printed.err and table(printed.out)["own_layers:Mine"][2] == "+0.000"

    del sys.modules["own_layers"]
    sweep.main(["--report", "out"]), plot.main(["out"])
    assert "own_layers" not in sys.modules


@pytest.mark.parametrize(
    "file, content",
    [
        ("config.json", "{"),
        ("config.json", '{"version": 2}'),
        ("config.json", "[]"),
        ("log.jsonl", ""),
        ("log.jsonl", "x}"),
    ],
)
def test_a_damaged_run_is_trained_again_and_stops_no_report(file, content, trained, capsys):
    go("--methods bf16 --seeds 0 1")
    before = table(capsys.readouterr().out)
    (BF16 / file).write_text(content)
    go("--methods bf16 --seeds 0 1")
    assert table(capsys.readouterr().out) == before and trained[2:] == [Path(f"{BF16}~2")]
    sweep.main(["--report", "out"])
    printed = capsys.readouterr()
    assert table(printed.out) == before and f"left out {BF16}:" in printed.err


@pytest.mark.parametrize("then", ["the sweep", "train.py", "a damaged checkpoint"])
def test_each_advice_after_ctrl_c_gives_the_whole_run(then, trained, monkeypatch, capsys):
    go("--methods quartet --out whole")
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="130"):
        before_step(patch, 3, lambda: signal.raise_signal(signal.SIGINT))
        go("--methods quartet")
    printed = capsys.readouterr().out
    assert "give the same command again" in printed.splitlines()[-1]
    if then == "train.py":
        train.main(re.search("go on with train.py (.*)", printed)[1].split())
    if then == "a damaged checkpoint":
        (trained[1] / "ckpt.pt").write_text("")
    go("--methods quartet")
    assert len(trained) == 3 and (trained[2] == trained[1]) == (then != "a damaged checkpoint")
    assert rows(trained[2]) == rows(trained[0])


def test_a_run_that_another_sweep_has_is_left_to_it(trained):
    Path("out").mkdir()
    with filelock.FileLock(f"out/.{BF16.name}.lock"):
        go()
    go()
    assert [folder.name.split("-")[0] for folder in trained] == ["quartet", "bf16"]


def test_a_divergence_is_a_result(trained, capsys):
    go("--methods bf16 --lr 1e30"), go("--methods bf16 --lr 1e30")
    assert table(capsys.readouterr().out)["bf16"][0] == "1 (1 diverged)" and len(trained) == 1
    assert math.isnan(results.read([Path("out/results.csv")])[0].val_loss)


def test_recipes_and_layers_are_methods_and_any_flag_varies(capsys):
    methods = ["bf16-plus", "plus", "y.x=delayed", "sr:bf16", "lsq:bf16", "lss-int4,plus"]
    go(f"--methods {' '.join(methods)} --baseline plus")
    assert list(table(capsys.readouterr().out)) == methods
    go("--vary lr 1e-3 0.02 --vary keep_bf16 'down attn' --out varied")
    found = table(capsys.readouterr().out)
    assert checkpoint("varied/quartet-1x32-0.06x-seed0+lr=0.02+keep_bf16=down_attn")["config"]["lr"] == 0.02
    for lr in "0.001", "0.02":
        ours, base = found[f"quartet lr={lr}"], found[f"bf16 lr={lr}"]
        assert float(ours[2]) == pytest.approx(float(ours[1]) - float(base[1]), abs=0.0015)


def test_a_sweep_fine_tunes_and_notices_other_weights(trained, capsys):
    argv = f"--init-from {BF16} --methods bf16 --seeds 0 --device cpu --out tuned --vary steps 2".split()
    go("--methods bf16")
    sweep.main(argv), sweep.main(argv)
    assert len(trained) == 2
    shutil.rmtree(BF16)
    go("--methods bf16"), sweep.main(argv)
    assert "differs in the weights that it began from" in capsys.readouterr().err and len(trained) == 4


def test_a_sweep_lets_go_of_each_model(monkeypatch):
    models, build = [], train.build_model

    def watched(*args):
        assert not any(model() for model in models)
        models.append(weakref.ref(built := build(*args)))
        return built

    monkeypatch.setattr(sweep.gc, "collect", sweep.gc.collect.__defaults__[0])
    monkeypatch.setattr(train, "build_model", watched)
    go()
    assert len(models) == 2


@pytest.mark.parametrize(
    "more, words",
    [
        ("--methods bf16 quest:fp3", "unknown quantizer 'fp3'"),
        ("--methods bf16 nowhere:Layer", "No module named"),
        ("--sizes 2x50", "unknown size"),
        ("--steps 5", "or --vary steps"),
        ("--recipe plus", "sets --recipe itself"),
        ("--frobnicate", "unrecognized"),
        ("--vary lr", "and then its values"),
        ("--vary lr 1e-3 fast", "'fast' is not a number"),
        ("--vary seed 1 2", "sets --seed itself"),
        ("--baseline sr:sr", "nor one of the methods, bf16 quartet"),
        ("--baseline runs/none", "neither earlier runs"),
        ("--fork 1", "between 0 and 1"),
        ("--figure a.txt", "end its name in .png"),
    ],
)
def test_bad_flags_are_refused_before_any_run(more, words, refusal, trained):
    assert words in refusal(go, more) and not trained


@pytest.mark.skipif(sys.platform != "linux", reason="gloo on loopback")
def test_under_torchrun_all_ranks_train_each_run():
    grid = "--methods bf16 --vary lr 3e-3 1e30 1e-5"
    go(grid)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = f"-m torch.distributed.run --nproc_per_node 2 --master_addr 127.0.0.1 --master_port {port}"
    argv = [*launch.split(), "-m", "experiments.sweep", *FLAGS, *grid.split(), "--out=ranks"]
    env = os.environ | {"PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run([sys.executable, *argv], env=env, check=True, timeout=300)
    alone, together = ([result.val_loss for result in results.read([Path(out)])] for out in ("out", "ranks"))
    assert together == pytest.approx(alone, rel=1e-4, nan_ok=True) and sum(map(math.isnan, alone)) == 1
    assert Path("runs/figures/sweep.png").read_bytes().startswith(b"\x89PNG")


# ---- Forks


def test_forks_share_a_trunk_take_any_layer_and_never_pool_with_whole_runs(trained, capsys):
    go("--methods bf16 --out whole")
    go("--methods bf16 y.x=delayed lsq:bf16 --fork 0.6")
    printed = capsys.readouterr().out
    whole, _, same, with_state, layer = trained
    assert list(table(printed)) == [f"{name} fork=bf16@0.571" for name in ("bf16", "y.x=delayed", "lsq:bf16")]
    assert losses(same) == losses(whole) and "--resume" not in printed
    for fork in with_state, layer:
        assert losses(fork)[:4] == losses(whole)[:4] and losses(fork)[4] != losses(whole)[4]
    assert checkpoint(with_state)["model"]["blocks.0.mlp.down.y_x.history"].count_nonzero() == STEPS - 4

    sweep.main(["--report", str(layer), "whole"])
    assert not any(cells[2] for cells in table(capsys.readouterr().out).values())
    with pytest.raises(SystemExit, match="needs whole runs"):
        scaling_law.main(["out"])


@pytest.mark.parametrize("harm", ["trained on", "damaged", "deleted"])
def test_a_spoilt_trunk_is_trained_again(harm, trained):
    go("--methods luq-int4 --baseline luq-int4 --fork 0.6")
    trunk, fork = trained
    if harm == "trained on":
        train.main(["--resume", f"--out={trunk}", "--linear=experiments.baselines:LuqInt4"])
    else:
        (trunk / "ckpt.pt").write_text("") if harm == "damaged" else shutil.rmtree(trunk)
    go("--methods luq-int4 --baseline luq-int4 --fork 0.6")
    assert trained[-1] != fork and rows(trained[-1]) == rows(fork)


def test_a_trunk_that_diverges_says_so_and_its_advice_works(capsys):
    with pytest.raises(SystemExit, match="1 of 1 runs failed"):
        go("--methods bf16 --fork 0.6 --lr 1e30")
    assert "diverged. Try a lower --lr" in capsys.readouterr().err
    go("--methods bf16 --fork 0.6 --lr 1e-3")
    assert table(capsys.readouterr().out)["bf16 fork=bf16@0.571"][0] == "1"


# ---- Intervals


def simulated(**losses):
    return [Result(name, 10, 250, seed, loss) for name in losses for seed, loss in enumerate(losses[name])]


def test_gaps_pair_by_seed_and_have_a_paired_t_tests_interval(capsys):
    base, ours = [1.0, 2.0, 3.0, 9.0], [1.1, 2.2, 3.3, math.nan]
    results.report(simulated(bf16=base) + simulated(quartet=ours)[::-1], "bf16", None)
    low, high = stats.ttest_rel(ours[:3], base[:3]).confidence_interval()
    expected = ["4 (1 diverged)", "2.200 ± 2.733", f"+0.200 ± {(high - low) / 2:.3f} ?"]
    assert table(capsys.readouterr().out)["quartet"] == expected


@pytest.mark.parametrize("seeds", [2, 3, 8])
def test_two_equal_recipes_cover_zero_95_times_in_100(seeds):
    rng, covered = np.random.default_rng(0), []
    for _ in range(1000):
        a, b = rng.normal(2, 0.1, seeds) + rng.normal(
            0, 0.01, (2, seeds)
        )  # a seed moves both far more than chance does
        gaps = results.compare(simulated(bf16=a, quartet=b), "bf16")[1].gaps
        covered.append(common.plus_minus(gaps, "+.3f").endswith("?"))
    assert np.mean(covered) == pytest.approx(0.95, abs=0.025)  # 3.6 standard errors


def test_any_method_or_label_is_a_baseline():
    losses = {"bf16 lr=1": 1.0, "quartet lr=1": 1.5, "bf16 lr=2": 2.0, "quartet lr=2": 2.25}
    Path("r.csv").write_text(HEADER + "".join(f"{label},10,250,0,{loss}\n" for label, loss in losses.items()))

    def gaps(baseline):
        return {row.name: row.gaps for row in results.compare(results.read([Path("r.csv")]), baseline) if row.gaps}

    assert gaps("quest:rtn") == {"bf16 lr=1": [-0.5], "bf16 lr=2": [-0.25]}
    assert gaps("quartet lr=1")["quartet lr=2, against quartet lr=1"] == [0.75]


# ---- Labels and files


def test_runs_pool_only_if_nothing_that_moves_a_loss_differs():
    go("--methods bf16")
    config = json.loads((BF16 / "config.json").read_text())
    cases = [
        ({"device": "cuda", "compile": True, "val_every": 1, "data": "/a/copy"}, "bf16"),
        ({"device": "cuda", "seed": 0}, "bf16 device=cuda"),  # as by --vary device
        ({"val_windows": 512}, "bf16 val-windows=512"),
        ({"z_loss": 1e-4}, "bf16 z-loss=0.0001"),  # a reader's own flag
        ({"keep_bf16": ["mlp", "last"], "head": "fp4"}, "bf16 keep-bf16=mlp,last head=fp4"),
        ({"lr": 0.00300000001}, "bf16 lr=0.00300000001"),
        ({"n_embd": 64, "block_weights": 1, "lr": 1}, "bf16"),  # the table has a column for the size
        ({"fingerprint": "0f"}, "bf16 fingerprint=0f"),
        ({"data": ["/a/b c", "/a/d"], "fingerprint": "0f"}, "bf16 data=b c,d"),
        ({"files": {}}, "bf16 code=unrecorded"),
    ]
    other = shutil.copytree(BF16, Path("other"))
    for changes, label in cases:
        (other / "config.json").write_text(json.dumps(config | {"seed": 1} | changes))
        assert results.labelled(results.read([BF16, other]))[1].label == label
        if "fingerprint" in changes or "val_windows" in changes:
            (other / "config.json").write_text(json.dumps(config | changes | {"recipe": "paper"}))
            assert not any(row.gaps for row in results.compare(results.read([BF16, other]), "bf16"))


def test_the_runs_of_earlier_releases_plot_and_report(capsys):
    go("--methods bf16")
    released = [log.parent for log in sorted(ROOT.glob("tests/released/*/log.jsonl"))]
    plot.main([*map(str, released), "out"])
    printed = capsys.readouterr()
    assert all(f"| {folder} " in printed.out for folder in released) and "left out" not in printed.err
    sweep.main(["--report", *map(str, released), "out", *map(str, ROOT.glob("experiments/re*s.csv"))])
    assert any("code=unrecorded" in label for label in table(capsys.readouterr().out))


def test_smoothing_removes_noise_without_lag():
    line = np.linspace(5, 1, 1000)
    assert plot.smooth(list(line), 0.05)[:970] == pytest.approx(line[:970])
    assert np.abs(plot.smooth(list(line + (-1) ** np.arange(1000)), 0.05) - line)[100:970].max() < 0.03


@pytest.mark.parametrize(
    "content",
    [
        (HEADER + "quest:rtn,100,2500,0,1.5").encode(),
        (HEADER + "quartet,100,2500,0,1.5\n,,,,\n\n").replace("\n", "\r\n").encode("utf-8-sig"),
        "Method;Params;Tokens;Seed;Val_loss\nquartet;100;2,5E+03;0;1,5\n".encode("utf-16"),
        b"sep=;\nOur runs\n\nMethod;Params;Tokens;Val loss\nquartet;100;2500;1.5\n",
        b'val_loss, note, tokens, params, method\n1.5, "a, b", 2500, 100, quartet\n',
        b'method,params,tokens,seed,val_loss,settings\nquartet,100,2500,0,1.5,"{""code"": {}}"',  # as release 0.1 wrote
    ],
)
def test_a_csv_reads_however_it_was_saved(content):
    Path("r.csv").write_bytes(content)
    assert results.read([Path("r.csv")]) == [Result("quartet", 100, 2500, 0, 1.5)]


@pytest.mark.parametrize(
    "row", ["bf16,1,2,0", "bf16,1,2,0,x", ",1,2,0,1", "bf16,1,2,0,-1", "bf16,1,2,0,1,5", 'bf16,"30,000",2,0,1']
)
def test_a_bad_row_is_named(row, refusal):
    Path("r.csv").write_text(f"\n{HEADER}bf16,1,2,0,1\n{row}\n")
    assert "line 4" in refusal(sweep.main, ["--report", "r.csv"])


def test_a_label_is_no_formula_to_a_spreadsheet():
    written = [Result(name, 10, 250, 0, 1.5) for name in ("=a:B", "'=a:B")]
    results.write(written, Path("r.csv"))
    assert "\n=" not in Path("r.csv").read_text() and results.read([Path("r.csv")]) == written
