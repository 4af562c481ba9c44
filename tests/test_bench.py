"""The benchmark's parts run and its peers are right. No test here looks at a time."""

import json

import pytest
import torch
import torch.nn.functional as F

import quartet
from experiments import bench
from nanoquartet.bench import race, ratio
from support import error, need, run


def test_contenders_take_turns_and_a_ratio_stays_within_its_round():
    calls = []
    race({name: lambda name=name: calls.append(name) for name in "ab"}, rounds=2, repeats=2, warm_ups=1)
    assert "".join(calls) == "ab" + "aabb" * 2
    assert ratio({"quartet": [1, 10, 100], "peer": [4, 10, 200]}, "peer") == "2.00× (1.00-4.00)"


@pytest.mark.parametrize("dtype, plain", [("float32", "fp32"), ("bfloat16", "bf16")])
def test_the_parts_are_timed_stored_and_drawn(tmp_path, monkeypatch, capsys, dtype, plain):
    monkeypatch.setattr(bench.bench, "seconds", lambda work, repeats: (work(), 1.0)[1])
    parts = ["memory", *bench.PARTS] if dtype == "float32" else ["gemm", "layers"]
    flags = f"--preset tiny --widths 128 --tokens 8 --rounds 1 --device cpu --dtype {dtype} --parts".split()
    bench.main([*flags, *parts, f"--json={tmp_path}/bench.json", f"--figure={tmp_path}/bench.svg"])
    record = json.loads((tmp_path / "bench.json").read_text())
    assert list(record["rounds"]) == [part for part in parts if part != "memory"]
    both = {"forward": 1, "backward": 1}
    assert record["layers"] == [{"preset": "tiny", "seconds": {"quartet": both, plain: both}}]
    assert "Quartet, ms" in capsys.readouterr().out and f"{plain} backward" in (tmp_path / "bench.svg").read_text()


def test_a_wrong_product_is_not_timed(monkeypatch, refusal):
    monkeypatch.setattr(bench.F, "linear", lambda x, w: x)
    assert "wrong product" in refusal(bench.main, ["--parts=gemm", "--widths=64", "--tokens=64", "--device=cpu"])


def test_the_fp8_peer_is_a_linear_layer(monkeypatch):
    def scaled_mm(a, b, a_scale, a_kind, b_scale, b_kind, use_fast_accum):
        assert a.stride(1) == b.stride(0) == 1  # as a GPU wants them
        return (a.float() * a_scale @ b.float() * b_scale).bfloat16()

    monkeypatch.setattr(F, "scaled_mm", scaled_mm)
    layer, x, dy = bench.FP8Linear(64, 32, bias=False), torch.randn(48, 64), torch.randn(48, 32).bfloat16()
    for got, want in zip(run(layer, x, dy), (x @ layer.weight.T, dy.float() @ layer.weight, dy.float().T @ x)):
        assert error(got.float(), want) < 0.06


def test_torchs_mxfp4_gets_our_codes_and_scales_in_torchaos_layout():
    formats = need("torchao.prototype.mx_formats.kernels")
    to_blocked = need("torchao.prototype.mx_formats.utils").to_blocked
    a, b = (quartet.quantize(torch.randn(rows, 256) * torch.rand(rows, 1), backend="cpu") for rows in (256, 128))
    codes, _, scales, *_ = bench._torchs_mxfp4(a, b).args
    values = formats.f4_unpacked_to_f32(formats.unpack_uint4(codes.view(torch.uint8)))
    assert torch.equal(values, a.codes.flatten(1))
    assert torch.equal(scales.view(torch.uint8), to_blocked((a.scales[..., 0].log2() + 127).to(torch.uint8)).flatten())
