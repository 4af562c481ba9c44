"""train.py in one process: the recipe, the flags, and the places that a reader edits."""

import math
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import quartet
from quartet import data, model, sample, train
from quartet.model import Config, Llama
from short_runs import (
    PLAIN,
    Experts,
    Running,
    assert_same_run,
    before_step,
    checkpoint,
    further,
    main,
    resume,
    rows,
    run,
    with_a_vocabulary,
    workspace,  # noqa: F401
)
from support import ROOT

pytestmark = pytest.mark.usefixtures("workspace")

# ---- The recipe


def test_training_equals_the_recipe_written_out():
    run("a", f"{PLAIN} --steps 20 --lr 0.01 --seed 7 --micro-batch 3")
    corpus = data.load("text.txt", None, 20 * 4 * 16 + 1)
    train.seed_torch(7)
    model = Llama(Config(1, 32, 2, 16, 256, mlp_width=32), nn.Linear)
    decay = [module.weight for module in model.modules() if isinstance(module, nn.Linear)]
    rest = [module.weight for module in model.modules() if isinstance(module, nn.RMSNorm | nn.Embedding)]
    groups = [{"params": decay, "weight_decay": 0.1}, {"params": rest, "weight_decay": 0}]
    optimizer = torch.optim.AdamW(groups, lr=0.01, betas=(0.9, 0.95))
    rates = [0.005] + [0.001 + 0.009 * (1 + math.cos(math.pi * i / 18)) / 2 for i in range(19)]

    def loss_on(batch):
        return F.cross_entropy(model(batch[:, :-1]).transpose(1, 2), batch[:, 1:])

    want = []
    for step, lr in enumerate(rates):
        optimizer.param_groups[0]["lr"] = optimizer.param_groups[1]["lr"] = lr
        optimizer.zero_grad()
        loss = loss_on(data.windows(corpus.train, 16, 4 * step, 4, 7))
        loss.backward()
        norm = nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        want.append(
            {"step": step + 1, "tokens": 64 * (step + 1), "loss": loss.item(), "lr": lr, "grad_norm": norm.item()}
        )
    want[-1]["val_loss"] = loss_on(data.windows(corpus.val, 16, 0, 8, 0)).item()
    assert max(row["grad_norm"] for row in want) > 1
    torch.testing.assert_close(rows("a"), want, rtol=1e-3, atol=0)
    torch.testing.assert_close(checkpoint("a")["model"], model.state_dict(), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_quartet_learns_and_reports(dtype, capsys):
    run("a", f"--steps 40 --lr 0.01 --val-every 15 --sample-tokens 30 --dtype {dtype}")
    printed, log = capsys.readouterr(), rows("a")
    assert log[0]["loss"] == pytest.approx(math.log(256), abs=0.1) and log[-1]["val_loss"] < 1.5
    assert [row["step"] for row in log if "val_loss" in row] == [15, 30, 40]
    assert quartet.describe() in printed.out and f"{dtype} activations" in printed.out and "repeat" not in printed.out
    assert "step 40, loss" in printed.err and "tok/s" in printed.err
    report, text = printed.out.split("validation loss ")[1].split("\n", 1)
    assert report.startswith(f"{log[-1]['val_loss']:.4f} nats") and "bits per byte" in report and len(text) > 20
    assert all(tensor.dtype == torch.float32 for tensor in checkpoint("a")["model"].values())


def test_each_setting_changes_the_run():
    settings = ["", "--seed 1", "--fwd rtn", "--bwd sr", "--dtype bfloat16", PLAIN]
    for number, more in enumerate(settings):
        run(str(number), more)
    assert len({rows(str(number))[-1]["val_loss"] for number in range(len(settings))}) == len(settings)


def test_each_step_draws_fresh_signs_and_every_validation_the_same(monkeypatch):
    seeds, forward = {True: [], False: []}, Llama.forward

    def noting(self, *args, **kwargs):
        seeds[self.training].append(torch.initial_seed())
        return forward(self, *args, **kwargs)

    monkeypatch.setattr(Llama, "forward", noting)
    run("a", "--val-every 2")
    assert len(set(seeds[True])) == 6 and len(seeds[False]) == 3 and len(set(seeds[False])) == 1


class Noisy(nn.Linear):
    def forward(self, x):
        return super().forward(x) + torch.rand(()) / 10


def test_validation_is_seeded_and_leaves_the_random_numbers_alone():
    run("a", "--lr 0 --val-every 1 --linear test_train:Noisy")
    assert len({row["val_loss"] for row in rows("a")}) == 1
    tokens, llama = torch.zeros(2, 8, dtype=torch.int64), Llama(Config(1, 32, 2, 8, 256), Noisy)
    before = torch.get_rng_state()
    train.validate(llama, train.Batch(tokens, tokens, 1), train.Ranks("cpu"))
    assert torch.equal(torch.get_rng_state(), before)


def test_the_validation_text_does_not_depend_on_the_batch():
    run("a", f"{PLAIN} --lr 0 --batch-size 2 --val-batches 4")
    run("b", f"{PLAIN} --lr 0 --batch-size 8 --val-batches 1")
    assert rows("a")[-1]["val_loss"] == pytest.approx(rows("b")[-1]["val_loss"], rel=1e-6)


def settings(flags):
    return train.with_length(train.settings_of(train.parse_flags(flags.split())))


def test_the_papers_run():
    s = settings("--preset 30M")
    assert (s.batch_size, s.seq_len, s.lr, s.steps) == (512, 512, 1.2e-3, math.ceil(100 * 30_474_240 / 512**2))
    assert [train.learning_rate(step, s) for step in (s.warmup_steps, s.steps)] == pytest.approx([1.2e-3, 1.2e-4])
    assert train.default_micro_batch(model.PRESETS["30M"], torch.device("cpu")) == 4


def test_warmup_the_last_rate_and_epochs():
    run("a", "--warmup 2 --lr 0.01 --min-lr 0.002")
    assert [row["lr"] for row in rows("a")] == pytest.approx([0.005, 0.01, 0.00883, 0.006, 0.00317, 0.002], abs=1e-5)
    main("--n-layer 1 --n-embd 32 --batch-size 64 --epochs 2 --data text.txt --sample-tokens 0 --out b")
    assert len(rows("b")) == math.ceil(2 * data.windows_in(data.load("text.txt").train, 128) / 64)


def test_a_run_says_when_its_text_will_repeat(capsys):
    run("a", "--steps 1000 --stop-after 1")
    assert "so text will repeat" in capsys.readouterr().out


def test_compiled_training_agrees_with_eager(monkeypatch):
    graphs, compile = [], torch.compile

    def backend(graph, inputs):  # as far as autograd: Inductor would take a minute
        graphs.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    monkeypatch.setattr(torch, "compile", lambda function, **options: compile(function, backend=backend))
    run("eager", "--n-layer 2")
    run("compiled", "--n-layer 2 --compile")
    torch.compiler.reset()
    assert len(graphs) == 3  # the block for training, the loss, and the block for validation
    torch.testing.assert_close(rows("compiled"), rows("eager"), rtol=2e-2, atol=0)


def test_it_runs_off_the_main_thread():
    with ThreadPoolExecutor(1) as pool:
        pool.submit(run, "a").result()
    assert len(rows("a")) == 6


# ---- Flags


@pytest.mark.parametrize(
    "flags, words",
    [
        ("--steps 0", "at least 1"),
        ("--steps 1.5", "whole number"),
        ("--lr nan", "finite"),
        ("--n-head 3", "does not split"),
        ("--recipe nonsense", "nonsense"),
        ("--fwd nonsense", "nonsense"),
        ("--recipe fwd=rtn --fwd sr", "conflict"),
        ("--recipe nvfp4 --linear torch.nn:Linear", "conflicts with --linear"),
        ("--linear nowhere:Layer", "module:Class"),
        ("--linear math:pi", "nn.Module"),
        ("--keep-bf16 blocks.7", "names no layer"),
        ("--bf16-end 2", "between 0 and 1"),
        ("--bf16-end 0.5 --linear torch.nn:Linear", "cannot switch off"),
        ("--min-lr 1", "below --lr"),
        ("--warmup 7", "longer than"),
        ("--epochs 1", "only one of"),
        ("--resume --trunk b", "only one of"),
        ("--device nonsense", "cannot use the device"),
        ("--data nothing.txt", "nothing.txt"),
        ("--seq-len 5000", "too short"),
        ("--n-embd 1e7", "smaller model"),
        ("--n-layer 1e9", "smaller model"),
        ("--batch-size 1e12", "Lower --batch-size"),
        ("--init-from runs/slip", "no checkpoint"),
    ],
)
def test_a_bad_flag_gets_one_line_and_leaves_no_folder(flags, words, capsys):
    with pytest.raises(SystemExit) as exit:
        run("a", flags)
    message = exit.value.code if isinstance(exit.value.code, str) else capsys.readouterr().err.splitlines()[-1]
    assert message.startswith("error: ") and "\n" not in message and words in message
    assert not Path("a").exists()


def test_nanogpts_spelling_gives_the_same_settings():
    theirs = "--max_iters=1e3 --block_size=64 --learning_rate=1e-3 --compile=False --wandb_log=True --preset TINY"
    assert settings(theirs) == settings("--steps 1k --seq-len 64 --lr 0.001 --no-compile --wandb")


def test_every_flag_is_in_the_help_and_the_docs(capsys):
    with pytest.raises(SystemExit):
        train.main(["--help"])
    wanted = {"--" + each.name.replace("_", "-") for each in fields(train.Settings) if each.metadata}
    for text in capsys.readouterr().out, (ROOT / "docs/training.md").read_text(encoding="utf-8"):
        assert not wanted - set(re.findall(r"--[\w-]+", text))


def test_running_out_of_memory_is_one_line_and_keeps_the_checkpoint(monkeypatch, refusal):
    before_step(monkeypatch, 3, lambda: torch.empty(2**60, dtype=torch.uint8))
    assert "--micro-batch" in refusal(run, "a", "--save-seconds 0")
    assert checkpoint("a")["step"] == 2


# ---- Less quantization


def test_the_kept_layers_are_plain_also_when_the_run_is_loaded():
    run("a", "--n-layer 2 --keep-bf16 first down")
    layers = [name for name, layer in sample.load("a")[0].named_modules() if isinstance(layer, quartet.QuartetLinear)]
    assert layers == ["blocks.1.attn.qkv", "blocks.1.attn.out", "blocks.1.mlp.gate_up"]
    run("all", "--keep-bf16 attn,mlp")
    run("plain", "--recipe bf16")
    assert_same_run("all", "plain")


def test_bf16_end_is_the_same_run_up_to_the_switch_and_plain_after_it():
    run("paper", "--head fp4")
    run("whole", "--head fp4 --bf16-end 0.5")
    assert [row["quantized"] for row in rows("whole")] == [1, 1, 1, 0, 0, 0]
    same = [ours["loss"] == theirs["loss"] for ours, theirs in zip(rows("whole"), rows("paper"))]
    assert same == [True] * 3 + [False] * 3
    run("parts", "--head fp4 --bf16-end 0.5 --stop-after 2")
    assert sample.read("parts")["config"]["recipe"] == "paper"
    resume("parts", "--stop-after 2")
    resume("parts")
    assert_same_run("parts", "whole")
    assert [sample.read("whole")["config"][name] for name in ("recipe", "head")] == ["bf16", "bf16"]


# ---- plus


def test_plus_is_the_same_run_until_the_last_fifth_and_resumes_while_it_averages():
    run("paper", "--steps 20 --keep-every 1")
    run("whole", "--steps 20 --keep-every 1 --recipe plus")
    for step, same in (16, True), (17, False):
        ours, theirs = (checkpoint(out, f"step-{step}.pt")["model"] for out in ("whole", "paper"))
        assert all(torch.equal(ours[key], theirs[key]) for key in ours) == same
    run("parts", "--steps 20 --recipe paper-plus --stop-after 19")
    resume("parts", "--recipe plus")
    assert_same_run("parts", "whole")


def test_plus_ends_on_the_mean_of_the_last_tenth():
    run("plain", "--steps 20 --recipe bf16 --keep-every 1")
    run("plus", "--steps 20 --recipe bf16,plus")
    last = [checkpoint("plain", f"step-{step}.pt")["model"] for step in (19, 20)]
    torch.testing.assert_close(checkpoint("plus")["model"], {key: (last[0][key] + last[1][key]) / 2 for key in last[0]})


def test_plus_pulls_the_layers_toward_their_codes_in_turn():
    layers = nn.ModuleList(quartet.QuartetLinear(32, 32, recipe=text) for text in ["sr:rtn", "bf16", *["paper"] * 4])
    want = [layer.weight.detach().clone() for layer in layers]
    want[2] = want[2].lerp(layers[2].rounded(want[2]), 4 * 0.01 * 10)  # step 100 is the first quantized layer's turn
    train.plus.settle(layers, [], 0.01, 100, 100)
    torch.testing.assert_close([layer.weight.detach() for layer in layers], want)


# ---- A quantizer with state

STATE = "--recipe y.x=running,y.w=running,dw.dy=running"


@pytest.fixture
def running(monkeypatch):
    monkeypatch.setitem(quartet.QUANTIZERS, "running", Running)


def calls(out):
    return {int(value) for key, value in checkpoint(out)["model"].items() if key.endswith(".calls")}


@pytest.mark.parametrize("more", ["", ",plus --dtype bfloat16", " --bf16-end 0.25"])
def test_state_resumes_bit_for_bit_and_only_real_passes_move_it(running, more):
    flags = f"{STATE}{more} --steps 20 --val-every 5 --sample-tokens 3"
    run("whole", flags)
    run("parts", f"{flags} --stop-after 7")
    resume("parts", "--stop-after 11")
    resume("parts")
    assert_same_run("parts", "whole")
    assert calls("whole") == {15 if "bf16-end" in more else 20}


@pytest.mark.parametrize("flag, operand", [("--fwd", "y_w"), ("--bwd", "dw_x")])
def test_the_catalogues_example_resumes_bit_for_bit(flag, operand):
    run("whole", f"{flag} delayed --val-every 2")
    run("parts", f"{flag} delayed --val-every 2 --stop-after 3")
    resume("parts")
    assert_same_run("parts", "whole")
    assert checkpoint("whole")["model"][f"blocks.0.attn.qkv.{operand}.history"].count_nonzero() == 6


def test_a_fork_or_fine_tune_that_brings_state_in_starts_it_fresh(running, monkeypatch):
    monkeypatch.setitem(quartet.QUANTIZERS, "other", type("Other", (Running,), {}))
    run("plain", "--stop-after 4")
    run("trunk", f"{STATE} --stop-after 4")
    main(f"--trunk plain --out brought {STATE}")
    main(f"--trunk trunk --out kept {STATE}")
    main("--trunk trunk --out replaced --recipe y.x=other")
    main("--trunk trunk --out dropped")
    further("plain", "tuned", f"{STATE} --steps 3")
    assert [calls(out) for out in ("brought", "kept", "replaced", "dropped", "tuned")] == [{2}, {6}, {2}, set(), {3}]
    assert sample.load("kept")[0].blocks[0].attn.qkv.y_x.calls == 6


# ---- A reader's edits


def test_a_row_logs_anything(monkeypatch):
    step = train.train_step
    more = {"nan": torch.tensor(math.nan), "list": torch.tensor([1.0, math.inf]), "text": "é", "nested": {"a": 1}}
    monkeypatch.setattr(train, "train_step", lambda *args: step(*args) | more)
    run("a")
    assert [rows("a")[-1][name] for name in more] == [None, [1, None], "é", {"a": 1}]


class Counting(torch.optim.SGD):
    """It keeps state in its groups, as Prodigy does."""

    def step(self, closure=None):
        for group in self.param_groups:
            group["count"] = group.get("count", 0) + 1
            for parameter in group["params"]:
                parameter.data -= group["lr"] * parameter.grad.sign() / group["count"]
                self.state[parameter]["last"] = parameter.grad.clone()


def with_muon(llama, s):
    matrices = [p for name, p in llama.named_parameters() if "blocks" in name and p.ndim == 2]
    others = [p for name, p in llama.named_parameters() if "blocks" not in name or p.ndim != 2]
    return [torch.optim.AdamW(others, s.lr), torch.optim.Muon(matrices, 3 * s.lr)]


@pytest.mark.parametrize("build", [with_muon, lambda llama, s: Counting(llama.parameters(), s.lr)])
def test_other_optimizers_resume_bit_for_bit_but_not_as_adamw(build, monkeypatch, refusal):
    with monkeypatch.context() as patch:
        patch.setattr(train, "build_optimizer", build)
        run("whole", "--tied")
        run("parts", "--tied --stop-after 2")
        resume("parts", "--stop-after 2")
    assert "train.py has AdamW" in refusal(resume, "parts")
    monkeypatch.setattr(train, "build_optimizer", build)
    resume("parts")
    assert_same_run("parts", "whole")
    last = checkpoint("whole")["optimizer"]["param_groups"][-1]
    assert last["lr"] == pytest.approx(0.1 * 3e-3 * (3 if build is with_muon else 1))


def test_experts_are_counted_and_an_idle_one_resumes(monkeypatch, capsys):
    monkeypatch.setattr(model, "SwiGLU", Experts)
    run("whole", with_a_vocabulary())
    assert f"{8 * 32 * 32:,} linear weights" in capsys.readouterr().out
    run("parts", f"{with_a_vocabulary()} --stop-after 3")
    resume("parts")
    assert_same_run("parts", "whole")


def test_a_checkpoint_has_the_recipes_that_a_schedule_assigned(monkeypatch):
    step = train.train_step

    def scheduled(llama, optimizers, batch, number, *rest):
        if number == 2:
            llama.blocks[0].mlp.down.recipe = "rtn:sr"
        return step(llama, optimizers, batch, number, *rest)

    monkeypatch.setattr(train, "train_step", scheduled)
    run("whole")
    run("parts", "--stop-after 3")
    resume("parts")
    assert_same_run("parts", "whole")
    assert sample.load("whole")[0].blocks[0].mlp.down.recipe == quartet.Recipe.of("rtn:sr")
