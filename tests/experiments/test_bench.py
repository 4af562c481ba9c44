"""The benchmark runs, and notices wrong results. No test asserts a speed."""

import json
import sys
from unittest import mock

import pytest
import torch

from experiments import one_group
from experiments.bench import __main__ as bench
from experiments.bench import figure, fp8, gemm, step
from nanoquartet import devices
from nanoquartet.kernels import cpu
from support import ROOT, error, need
from support import run as passes


def run(tmp_path, *flags):
    outputs = ["--json", str(tmp_path / "bench.json"), "--figure", str(tmp_path / "bench.png")]
    sizes = ["--preset", "tiny", "--tokens", "128", "--widths", "64", "640", "--rounds", "2"]
    bench.main(["--device", "cpu", *sizes, *outputs, *flags])
    return json.loads((tmp_path / "bench.json").read_text())


def test_every_part_reports(tmp_path, capsys):
    record = run(tmp_path, "--patience", "1e-9")
    assert set(record["rounds"]) == set(
        ["gemm", "layers", "host", "split", "step", "recipes", "prefill", "sample", "tokens"]
    )
    assert "torchao's to_mx" in record["rounds"]["recipes"]["tiny"]
    assert record["peak_bytes"]["quartet"] > record["saved_bytes"]["quartet"]
    narrow, wide = record["rounds"]["layers"].values()
    assert len(narrow["quartet"]["backward"]) == 2 and len(narrow["bf16"]["backward"]) == 1  # out of patience
    assert list(wide) == ["quartet"] and record["layers"][0]["weights"] == 30_474_240
    printed = capsys.readouterr().out
    assert "640 30M both" in printed and (tmp_path / "bench.png").stat().st_size
    assert printed.index("Peak memory") < printed.index("GEMM")  # or it would be the peak of the parts before it


def test_a_device_without_kernels_times_the_reference(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(devices, "best_backend", lambda device: "reference")
    monkeypatch.setattr(cpu, "load", mock.Mock(side_effect=AssertionError))
    record = run(tmp_path, "--parts", "gemm", "split", "layers", "prefill", "--widths", "64")
    assert set(record["rounds"]) == {"layers", "prefill"} and "gemm and split are left out" in capsys.readouterr().out


@pytest.mark.parametrize("part, wrong", [("gemm", "quartet is off"), ("layers", "quartet's y is off")])
def test_a_wrong_product_is_not_timed(tmp_path, monkeypatch, part, wrong):
    monkeypatch.setenv("QUARTET_TRUST_KERNELS", "1")  # or the kernels' own check would notice first
    right = cpu.Kernels.gemm
    monkeypatch.setattr(cpu.Kernels, "gemm", lambda *args, **kwargs: right(*args, **kwargs) * 1.02)
    with pytest.raises(SystemExit, match=wrong):
        run(tmp_path, "--parts", part)


def test_the_other_checkout_is_the_one_that_runs(tmp_path, capfd):
    record = run(tmp_path, "--parts", "step", "--against", str(ROOT))
    assert len(record["rounds"]["step"]["tiny, 128 tokens"]["other checkout"]["step"]) == 2
    (tmp_path / "model.py").write_text("import os; raise SystemExit(f'the other model.py, in {os.getcwd()}')")
    (tmp_path / "experiments/bench").mkdir(parents=True)
    (tmp_path / "experiments/bench/step.py").write_text("import model")
    with pytest.raises(SystemExit, match="the step failed in"):
        run(tmp_path, "--parts", "step", "--against", str(tmp_path))
    assert f"the other model.py, in {tmp_path}" in capfd.readouterr().err


def test_windows_reports_no_peak(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setitem(sys.modules, "resource", None)
    assert step._peak_bytes(torch.device("cpu")) == 0


def test_the_picture_shows_every_point(monkeypatch):
    drawn = []
    monkeypatch.setattr(figure.figures, "save", lambda picture, path: drawn.append(picture))
    rounds = {"gemm": [0.5, 2], "layers": [0.1, 30], "prefill": [0.5, 2]}
    results = {part: {"64": {"quartet": {"both": [1, 1]}, "bf16": {"both": rounds[part]}}} for part in rounds}
    figure.draw(results, "", None)
    for panel in drawn[0].axes:
        low, high = panel.get_ylim()
        assert low < 0.1 and high > 30


def test_torch_takes_the_shapes_of_the_gpu_peers():
    x, w = torch.randn(200, 640, device="meta"), torch.randn(384, 640, device="meta")
    results = {name: product().shape for name, product, _ in gemm._narrow_products(x, w)}
    assert results == dict.fromkeys(["fp8", "mxfp4", "nvfp4"], (200, 384))


def test_the_fp8_peer_computes_a_linear_layer():
    torch.manual_seed(0)
    layer, exact = fp8.Linear(64, 32, bias=False), torch.nn.Linear(64, 32, bias=False)
    exact.weight = layer.weight
    x, dy = torch.randn(2, 16, 64), torch.randn(2, 16, 32)
    for got, want in zip(passes(layer, x, dy.bfloat16()), passes(exact, x, dy)):
        assert 0.01 < error(got, want) < 0.06


def test_the_fp8_peer_accumulates_as_torchao_does(monkeypatch):
    config = need("torchao.float8").Float8LinearConfig()
    theirs = config.gemm_config_output, config.gemm_config_grad_input, config.gemm_config_grad_weight
    scaled_mm = mock.Mock(wraps=torch._scaled_mm)
    monkeypatch.setattr(torch, "_scaled_mm", scaled_mm)
    passes(fp8.Linear(64, 32, bias=False), torch.randn(16, 64), torch.randn(16, 32).bfloat16())
    ours = [call.kwargs["use_fast_accum"] for call in scaled_mm.call_args_list]
    assert ours == [each.use_fast_accum for each in theirs] == [True, False, False]


def test_the_step_is_of_the_preset_as_it_ships(monkeypatch):
    monkeypatch.setattr(step.train, "Llama", lambda config, *_: pytest.fail(f"vocabulary {config.vocab_size}"))
    with pytest.raises(pytest.fail.Exception, match="vocabulary 50257"):
        step.training_step("30M", 1, "cpu", False, fwd="quest", bwd="rtn")


def test_one_group_prints_what_the_docs_say(tmp_path, capsys):
    one_group.main(["--figure", str(tmp_path / "group.png")])
    assert "σ = 1.72, s = 0.5, 4 clipped" in capsys.readouterr().out
