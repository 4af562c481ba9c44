"""Every experiment that takes a model takes the same kinds."""

import shutil
from pathlib import Path

import pytest
import torch
from torch import nn

from experiments import ablate, alignment, ptq, quantizers
from experiments.common.runs import read_run
from llamas import save_llama
from nanoquartet.hf import reading
from quartet import export, model, train
from sweeps import table

pytestmark = pytest.mark.usefixtures("in_a_fresh_folder", "drawn")
TINY = "--n-layer 1 --n-embd 32 --n-head 1 --mlp-width 32 --seq-len 16 --batch-size 2 --steps 2 --val-batches 1"
COMMANDS = {
    ablate: "--methods paper --batches 2 --by-layer",
    alignment: "--methods rtn --batches 2",
    quantizers: "--methods rtn",
    ptq: "--sequences 4 --calibration 4",
}


def trained(sweep_flags, more):
    train.main([sweep_flags[0], *f"{TINY} --device cpu --sample-tokens 0 --out run {more}".split()])


def tables(flags, capsys):
    """What each command prints. None has a NaN."""
    found = {}
    for command, own in COMMANDS.items():
        capsys.readouterr()
        command.main([*flags, *own.split(), "--device=cpu"])
        found[command] = table(capsys)
        assert len(found[command]) > 2 and "nan" not in str(found[command])
    return found


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_an_export_gives_the_tables_of_its_run(sweep_flags, dtype, capsys):
    trained(sweep_flags, f"--recipe bf16 --dtype {dtype}")
    export.main(["--ckpt=run", "--out=exported"])
    assert tables(["--ckpt=exported", sweep_flags[0]], capsys) == tables(["--ckpt=run"], capsys)


def test_a_hub_name_gives_the_tables_of_its_folder(monkeypatch, capsys, isolated):
    save_llama("llama", num_hidden_layers=1)
    shutil.copytree("llama", "downloaded")
    monkeypatch.setattr(reading, "download", {"owner/llama": Path("downloaded")}.get)
    Path("text.txt").write_text(" ".join(f"w{n * n % 89}" for n in range(2000)))
    text = ["--data=text.txt", "--seq-len=16"]
    assert tables(["--ckpt=owner/llama", *text], capsys) == tables(["--ckpt=llama", *text], capsys)


def test_a_linear_run_is_measured_without_its_layer_but_as_ptqs_rival_with_it(sweep_flags, capsys):
    trained(sweep_flags, "--linear experiments.baselines:LuqInt4 --dtype float32 --lr 0.1")
    found = tables(["--ckpt=run"], capsys)
    assert float(found[ablate]["paper"][2]) > 0
    shutil.copytree("run", "rival")
    ptq.main(["--ckpt=run", "--quartet=rival", "--sequences=2", "--calibration=2", "--device=cpu"])
    rows, loss = table(capsys), read_run(Path("run")).result.val_loss
    assert float(rows["trained with luq-int4"][0]) == pytest.approx(loss, abs=1e-3)
    assert float(rows["unquantized"][0]) != pytest.approx(loss, abs=1e-3)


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


def test_an_expert_that_gets_no_token_has_no_row(sweep_flags, monkeypatch, capsys):
    monkeypatch.setattr(model, "SwiGLU", Experts)
    trained(sweep_flags, "--recipe bf16")
    found = tables(["--ckpt=run"], capsys)
    for command in ablate, quantizers:
        experts = [name for name in found[command] if "experts" in name]
        assert experts == ["blocks.0.mlp.experts.0.gate_up", "blocks.0.mlp.experts.0.down"]
    assert "GPTQ" in found[ptq] and "QuaRot + GPTQ" not in found[ptq]
