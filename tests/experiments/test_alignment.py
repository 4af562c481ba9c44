"""The quantizers' errors (Table 2) and the gradient's alignment (Figure 2)."""

import pytest
import torch

import quartet
from experiments import alignment, quantizers
from sweeps import table

pytestmark = pytest.mark.usefixtures("in_a_fresh_folder")


@pytest.mark.parametrize("method", ["sr", "rtn", "quest-rms"])
def test_quantizers_match_table_2(method):
    error, misalignment, _ = quantizers.measure(method, 32768)
    assert error.mean() == pytest.approx(quantizers.PAPER[method][0], rel=0.02)
    assert misalignment.mean() == pytest.approx(quantizers.PAPER[method][1], rel=0.12, abs=6e-4)


def test_a_users_quantizer_joins_the_table(monkeypatch, capsys):
    monkeypatch.setitem(quartet.QUANTIZERS, "halve", lambda h: (h, torch.tensor(0.5), None))
    quantizers.main(["--groups=4096"])
    mse, _, misalignment, *_ = table(capsys)["halve"]
    assert float(mse) == pytest.approx(0.25, rel=0.02) and misalignment.startswith("5.00e-01")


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
