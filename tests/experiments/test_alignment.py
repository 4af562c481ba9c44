"""The quantizers' errors (Table 2) and the gradient's alignment (Figure 2)."""

import pytest
import torch

import quartet
from experiments import alignment, quantizers
from sweeps import table

pytestmark = pytest.mark.usefixtures("in_a_fresh_folder")


@pytest.mark.parametrize("method", ["sr", "rtn", "quest-rms"])
def test_quantizers_match_table_2(method):
    error, misalignment, _ = quantizers.measure(method, 2**18)
    assert error.mean() == pytest.approx(quantizers.PAPER[method][0], rel=0.02)
    above_the_paper = 1.5e-3 * (method == "quest-rms")  # as docs/results.md reports
    assert misalignment.mean() == pytest.approx(quantizers.PAPER[method][1] + above_the_paper, abs=6e-4)


def test_a_users_quantizer_joins_the_table(monkeypatch, capsys):
    monkeypatch.setitem(quartet.QUANTIZERS, "halve", lambda h: (h, torch.tensor(0.5), None))
    quantizers.main(["--groups=4096"])
    mse, _, misalignment, *_ = table(capsys)["halve"]
    assert float(mse) == pytest.approx(0.25, rel=0.02) and misalignment.startswith("5.00e-01")


def test_the_table_gives_the_bits_and_says_what_is_not_mxfp4(monkeypatch, capsys, drawn):
    monkeypatch.setitem(quartet.QUANTIZERS, "mine", lambda h: quartet.QUANTIZERS["fp4-fp32"](h))
    quantizers.main(["--groups=1024", "--methods", "rtn", "fp8", "mine"])
    rows = table(capsys)
    assert rows["rtn"][-2:] == ["4.25", "MXFP4"]
    assert rows["fp8"][-2:] == ["8.25", "not MXFP4: E4M3 codes, E8M0 scales"]
    assert rows["mine"][-2:] == ["5", "not MXFP4: E2M1 codes, float32 scales"]


def test_a_layers_error_and_clipped_share_are_those_of_its_quantized_product():
    x, w = torch.randn(4, 64, 96), torch.randn(40, 96)
    exact, rounded = x @ w.T, quartet.linear(x, w, "quest", backend="reference")
    error, clipped = quantizers.measure_layer(x, w, "quest")
    assert error == pytest.approx(float((rounded - exact).norm() / exact.norm()) ** 2, rel=0.01)
    assert clipped == pytest.approx(
        float(1 - quartet.QUANTIZERS["quest"](quartet.rotate(x))[2].float().mean()), rel=0.01
    )


def test_every_layer_of_a_run_is_measured_by_every_quantizer(swept, monkeypatch, capsys, drawn):
    monkeypatch.setitem(quartet.QUANTIZERS, "halve", lambda h: (h, torch.tensor(0.5), h.isnan()))
    quantizers.main([f"--ckpt={swept / 'bf16-1x32-0.02x-seed0'}", "--methods", "halve", "rtn", "--device=cpu"])
    rows = table(capsys)
    for layer in "attn.qkv", "attn.out", "mlp.gate_up", "mlp.down":
        error, clipped, rtn_error, rtn_clipped = (float(cell[:-1]) for cell in rows[f"blocks.0.{layer}"])
        assert error == pytest.approx(100 * (3 / 4) ** 2, abs=0.1) and clipped == 100
        assert 0 < rtn_error < 10 and rtn_clipped == 0
    assert [len(panel.lines) for panel in drawn[0].axes] == [2, 2]


def test_inputs_far_from_a_mean_of_zero_suffer_under_both_quest_rules():
    pixels, w = torch.rand(1024, 256), torch.randn(256, 256)
    errors = [quantizers.measure_layer(pixels, w, method)[0] for method in ("quest", "quest-rms", "rtn")]
    assert errors[0] > errors[1] > 3 * errors[2]


def test_compare_separates_direction_from_length():
    exact = torch.tensor([[[2.0, 0]], [[2.0, 0]]])
    estimate = torch.tensor([[[1.0, 0]], [[2.0, 2]]])
    assert alignment.compare(estimate, exact).flatten().tolist() == pytest.approx([1, 0.5**0.5, 0.5, 0])


def test_error_grows_with_depth_and_only_sr_keeps_the_length(random_llama):
    windows = torch.randint(50, (16, 17))
    exact, rtn, sr, quest = (
        alignment.stream_gradients(random_llama, windows, "bf16", m) for m in ("bf16", "rtn", "sr", "quest")
    )
    rtn, sr, quest = (alignment.compare(gradient, exact) for gradient in (rtn, sr, quest))
    assert (rtn[0].diff() < 0).all() and (rtn[0] > sr[0]).all()
    assert sr[1, -1].abs() < rtn[1, -1] < quest[1, -1]


def test_alignment_runs_on_a_checkpoint(swept, capsys):
    ckpt = swept / "quartet-1x32-0.02x-seed0"
    alignment.main([f"--ckpt={ckpt}", "--methods", "bf16", "rtn", "--fwd=sr", "--batches=2", "--device=cpu"])
    exact_cosine, cosine, exact_misalignment, _ = map(float, table(capsys)["1.0"])
    assert exact_cosine == 1 and exact_misalignment == 0 and 0.9 < cosine < 1
