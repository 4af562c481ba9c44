"""An edit to model.py or train.py takes effect, or its reader is told in one line."""

import dataclasses
import shutil
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import quartet
from llamas import save_llama, start_from
from nanoquartet.hf import plain
from nanoquartet.layers import signatures
from nanoquartet.training.flags import flag
from quartet import export, model, sample, train
from short_runs import Learned, assert_same_run, checkpoint, contents, resume, rows, run

pytestmark = pytest.mark.usefixtures("workspace")


def relu_squared(self, x):
    gate, up = self.gate_up(x).chunk(2, dim=-1)
    return self.down(F.relu(gate).square() * up)


def clamped(self, x):
    gate, up = self.gate_up(x).clamp(max=2).chunk(2, dim=-1)
    return self.down(F.silu(gate) * up)


def by_sigmoid(self, x):
    gate, up = self.gate_up(x).chunk(2, dim=-1)
    return self.down(up * gate * gate.sigmoid())


def windowed(q, k, v):
    distance = torch.arange(q.size(2))[:, None] - torch.arange(k.size(2))
    return F.scaled_dot_product_attention(q, k, v, attn_mask=(distance >= 0) & (distance < 12))


EDITS = {
    "activation": (model.SwiGLU, "forward", relu_squared),
    "no RoPE": (model, "_rope", lambda x, cos, sin: x),
    "window": (model, "_attend", windowed),
    "capped logits": (model.Llama, "logits", lambda self, x: 15 * torch.tanh(self.head(x) / 15)),
}


def exported(*more):
    export.main(["--ckpt", "a", "--out", "out", *more])


@pytest.mark.parametrize("edit", EDITS)
def test_a_run_remembers_its_architecture(edit, refusal, capsys):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(*EDITS[edit])
        run("a", "--stop-after 2")
        resume("a", "--stop-after 1")
        sample.load("a")
        assert "other code" not in capsys.readouterr().err
        assert "edited model.py" in refusal(exported)
    before = contents("a")
    assert "other code than is now in model.py" in refusal(resume, "a") and contents("a") == before
    assert "edited model.py" in refusal(exported) and not Path("out").exists()
    for load in sample.load, lambda name: start_from(name, "b"):
        load("a")
        assert "other code than is now in model.py" in capsys.readouterr().err


def test_an_unedited_run_exports_from_an_edited_checkout_and_an_import_is_told(monkeypatch, capsys):
    run("a")
    save_llama("llama")
    sample.load("llama")
    assert "other code" not in capsys.readouterr().err
    monkeypatch.setattr(*EDITS["activation"])
    exported()
    start_from("llama", "b")
    assert "llama was trained with other code" in capsys.readouterr().err


def test_a_run_remembers_its_quantizer(refusal):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(quartet, "_CLIP", 0.4)
        run("a", "--n-embd 128 --stop-after 2")
        assert "quest has been edited" in refusal(exported, "--format", "fp-quant")
    assert "now in quartet.py" in refusal(resume, "a") and "quest has been edited" in refusal(exported)


@pytest.mark.parametrize(
    "config", [model.PRESETS["tiny"], model.Config(3, 96, 6, 300, 300, n_kv_head=1, tied=True, rope_stretch=[2] * 8)]
)
def test_the_unedited_model_is_the_plain_llama(config):
    llama, window = model.Llama(config), torch.randint(256, (config.seq_len + 1,))
    found = signatures.take(llama, window, None)
    assert not signatures.logits_differ(found, plain.signature(llama.state_dict().get, config, window))
    assert all(layer.training for layer in llama.modules()) and llama.blocks[0].attn.qkv.fwd == "quest"


def test_an_edit_that_only_trained_weights_reach(refusal, monkeypatch):
    monkeypatch.setattr(model.SwiGLU, "forward", clamped)
    run("a", "--steps 1 --lr 1e-5")
    exported()
    shutil.rmtree("out"), shutil.rmtree("a")
    run("a", "--steps 10 --lr 0.3")
    assert "edited model.py" in refusal(exported)


def test_a_harmless_edit_and_another_dtype_pass_in_silence(monkeypatch, capsys):
    run("a", "--stop-after 2 --dtype bfloat16")
    monkeypatch.setattr(model.SwiGLU, "forward", by_sigmoid)
    resume("a", "--dtype float32 --backend reference")
    sample.load("a"), exported()
    assert "other code" not in capsys.readouterr().err


def test_a_model_that_needs_bf16_or_masks_logits_still_saves_and_resumes(monkeypatch, refusal):
    attend, logits = model._attend, model.Llama.logits
    monkeypatch.setattr(
        model.Llama, "logits", lambda *args: logits(*args).index_fill(-1, torch.tensor(255), -torch.inf)
    )
    run("masked", "--stop-after 2")
    resume("masked")
    monkeypatch.setattr(model, "_attend", lambda q, k, v: attend(q, k, v) if q.dtype == torch.bfloat16 else 1 / 0)
    run("a", "--stop-after 2 --dtype bfloat16")
    resume("a")
    assert len(rows("a")) == len(rows("masked")) == 6 and "edited model.py" in refusal(exported)


def test_an_edit_to_the_backward_pass_or_to_a_custom_layer_stops_a_resume(monkeypatch, refusal, capsys):
    run("a", "--stop-after 2")
    run("b", "--stop-after 2 --linear short_runs:Learned")
    monkeypatch.setitem(quartet.QUANTIZERS, "rtn", quartet.QUANTIZERS["fp8"])
    monkeypatch.setattr(Learned, "forward", nn.Linear.forward)
    assert "now in quartet.py" in refusal(resume, "a") and "now in short_runs:Learned" in refusal(resume, "b")
    sample.load("a")
    assert "other code" not in capsys.readouterr().err


def test_keep_bf16_reaches_a_layer_that_a_reader_adds(monkeypatch):
    build = model.Block.__init__

    def with_a_gate(self, config, linear):
        build(self, config, linear)
        self.gate = linear(config.n_embd, config.n_embd, bias=False)

    monkeypatch.setattr(model.Block, "__init__", with_a_gate)
    for word, kinds in ("last", [quartet.QuartetLinear, nn.Linear]), ("gate", [nn.Linear] * 2):
        assert [
            type(block.gate) for block in model.Llama(model.Config(2, 32, 2, 8, 8, keep_bf16=[word])).blocks
        ] == kinds


def test_a_new_parameter_is_named(monkeypatch, refusal, capsys):
    run("a", "--stop-after 2")
    build = model.Block.__init__
    monkeypatch.setattr(
        model.Block,
        "__init__",
        lambda self, *args: build(self, *args) or setattr(self, "gain", nn.Parameter(torch.ones(1))),
    )
    assert "differ in blocks.0.gain" in refusal(resume, "a")
    assert "differ in blocks.0.gain" in refusal(sample.main, ["--ckpt", "a"])
    start_from("a", "b")
    assert "start afresh, such as blocks.0.gain" in capsys.readouterr().err


def with_fields(patch, **fields):
    """As if they were written into Settings."""
    listed = [(name, float, field) for name, field in fields.items()]
    patch.setattr(
        train,
        "Settings",
        dataclasses.make_dataclass("Settings", listed, bases=(train.Settings,), frozen=True, kw_only=True),
    )


def test_a_new_flag_is_inherited(monkeypatch):
    with_fields(monkeypatch, z_loss=flag("a reader's own", 0.0))
    run("a", "--z-loss 0.5")
    start_from("a", "b")
    assert checkpoint("b")["config"]["z_loss"] == 0.5


def test_a_default_written_into_settings_beats_the_preset(monkeypatch):
    assert train.read_settings([]).rope_base == 10_000
    monkeypatch.setattr(train.Settings.__dataclass_fields__["rope_base"], "default", 500.0)
    assert train.read_settings([]).rope_base == 500


def test_a_new_preset_and_a_new_field_of_config(monkeypatch, refusal):
    wider = dataclasses.make_dataclass("Config", [("dropout", float, 0.0)], bases=(model.Config,), frozen=True)
    monkeypatch.setattr(train, "Config", wider)
    monkeypatch.setitem(model.PRESETS, "mine", wider(1, 32, 2, vocab_size=256))
    assert "--lr has no default" in refusal(run, "a", "--preset mine")
    run("a", "--preset mine --lr 0.01")
    assert checkpoint("a")["config"]["tokenizer"] == "bytes"
    monkeypatch.setitem(model.PRESETS, "mine", wider(1, 32, 2, vocab_size=256, dropout=0.1))
    assert "sets dropout" in refusal(run, "b", "--preset mine --lr 0.01")
    monkeypatch.setitem(model.PRESETS, "mine", wider(1, 32, 2, vocab_size=1000))
    assert "the tokenizer decides" in refusal(run, "b", "--preset mine --lr 0.01")


class Counting(torch.optim.SGD):
    def step(self):
        for parameter in self.param_groups[0]["params"]:
            self.state[parameter]["count"] = self.state[parameter].get("count", 0) + 1
            parameter.data -= parameter.grad / self.state[parameter]["count"]


def test_another_optimizer_resumes_but_not_as_adamw(refusal):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(train, "build_optimizer", lambda llama, _: Counting(llama.parameters()))
        run("whole")
        run("a", "--stop-after 2")
        run("b", "--stop-after 2")
        resume("a")
        assert_same_run("a", "whole")
    assert "trained with Counting, and train.py has AdamW" in refusal(resume, "b")


def test_a_new_quantizer_is_pulled_by_the_recipe_plus(monkeypatch):
    monkeypatch.setitem(quartet.QUANTIZERS, "mine", quartet._rtn)
    for name in "mine", "rtn":
        run(name, f"--fwd {name} --recipe plus --steps 20 --backend reference")
    assert rows("mine") == rows("rtn")
