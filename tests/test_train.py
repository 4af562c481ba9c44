"""train.py in one process: the recipe and the flags."""

import math
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import quartet
from quartet import build, data, eval_fewshot, export, sample, train
from quartet.model import Config, Llama
from short_runs import PLAIN, assert_same_run, checkpoint, resume, rows, run, write_text
from support import ROOT

pytestmark = pytest.mark.usefixtures("workspace")

# ---- The recipe


def test_training_equals_the_recipe_written_out():
    run("a", f"{PLAIN} --steps 20 --lr 0.01 --seed 7 --micro-batch 3")
    corpus = data.load("text.txt", None, 20 * 4 * 16 + 1)
    train.seed_torch(7)
    model = Llama(Config(1, 32, 2, 16, 256), nn.Linear)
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
        want.append({"step": step + 1, "loss": loss.item(), "lr": lr, "grad_norm": norm.item()})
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
        run(number, more)
    assert len({rows(str(number))[-1]["val_loss"] for number in range(len(settings))}) == len(settings)


def test_each_step_draws_fresh_signs(monkeypatch):
    seeds, original = [], train.summed_loss
    monkeypatch.setattr(train, "summed_loss", lambda *both: seeds.append(torch.initial_seed()) or original(*both))
    run("a")
    assert len(set(seeds)) == 6


def test_the_papers_run():
    args = train.read_settings(["--preset", "30M", "--data", "c4", "--tokens-per-param", "100"])
    assert (args.n_layer, args.n_embd, args.n_head, args.seq_len, args.batch_size) == (6, 640, 5, 512, 512)
    assert (args.lr, args.steps, args.fwd, args.bwd) == (1.2e-3, 11_625, "quest", "rtn")
    assert train.read_settings(["--preset", "30M"]).steps == 11_625
    assert train.read_settings(["--tokens-per-param", "2"]).steps == 1024
    assert train.read_settings(["--tokens-per-param", "100", "--warmup", "3000"]).steps == 51_200
    with pytest.raises(train.resolve.UsageError, match="longer than the run's 11,625 steps"):
        train.read_settings(["--preset", "30M", "--warmup", "20000"])


def test_the_papers_presets_tokenize_text_with_gpt2(monkeypatch):
    asked, original = [], data.load_tokenizer
    monkeypatch.setattr(
        "nanoquartet.corpus.tokenizers.load_tokenizer", lambda spec: asked.append(spec) or original("bytes")
    )
    run("a", "--preset 30M")
    assert set(asked) == {"gpt2"}


def test_a_run_says_when_its_text_will_repeat(capsys):
    write_text(Path("text.txt"), words=600)
    run("a", "--steps 100 --stop-after 1")
    assert "passes over the data, so text will repeat" in capsys.readouterr().out


def test_compiled_training_agrees_with_eager():
    """With the weights held still, Adam's first moment averages the gradients, and so shows each step's signs."""
    run("eager", "--lr 0 --head fp4")
    torch.compiler.reset()
    counters = torch._dynamo.utils.counters
    counters.clear()
    run("compiled", "--lr 0 --head fp4 --compile --stop-after 4")
    assert counters["stats"]["unique_graphs"] == 2 and not counters["graph_break"]  # the block, and the loss
    resume("compiled", "--no-compile")
    torch.testing.assert_close(rows("compiled"), rows("eager"), rtol=1e-3, atol=0)
    for name, state in checkpoint("eager")["optimizer"].items():
        error = checkpoint("compiled")["optimizer"][name]["exp_avg"] - state["exp_avg"]
        assert error.norm() < 0.01 * state["exp_avg"].norm(), name  # a few codes on a boundary; other signs give 0.1


def test_a_compiled_layer_of_ones_own_keeps_its_random_signs_paired():
    run("plain", f"--lr 0 --steps 2 {PLAIN}")
    torch.compiler.reset()
    run("signed", "--lr 0 --steps 2 --linear short_runs:Signed --compile")
    torch.testing.assert_close(rows("signed"), rows("plain"), rtol=1e-4, atol=0)


def test_every_command_runs_off_the_main_thread_and_twice():
    item = '{"sentence": "a _ b", "option1": "c", "option2": "d", "answer": 1}'
    Path("item.jsonl").write_text(item)

    def everything(name):
        data.main(["--data", "text.txt", "--out", f"{name}-tokens"])
        run(name, "--stop-after 2")
        resume(name, "--sample-tokens 3")
        sample.main(["--ckpt", name, "--tokens", "3"])
        export.main(["--ckpt", name, "--out", f"{name}-out"])
        eval_fewshot.main(["--ckpt", name, "--task", "winogrande", "--file", "item.jsonl"])
        build.main([])

    for name in "a", "b":
        with ThreadPoolExecutor(1) as thread:
            thread.submit(everything, name).result()
    run("main")
    assert_same_run("a", "main")
    assert_same_run("b", "main")


# ---- Flags


@pytest.mark.parametrize(
    "more, hint",
    [
        ("--fwd int3", "--fwd"),
        ("--preset 31M", "--preset"),
        ("--nonsense", "--nonsense"),
        ("--steps 0", "at least 1"),
        ("--lr nan", "finite"),
        ("--batch-size 1.5", "--batch-size"),
        ("--tokens-per-param 5", "not both"),
        ("--n-head 3", "n_head 3"),
        ("--n-head 32", "even size"),
        ("--device toaster", "toaster"),
        ("--device cuda:99", "cuda:99"),
        ("--backend cuda", "cuda"),
        ("--linear absent:Layer", "No module named 'absent'"),
        ("--linear torch.nn", "module:Class"),
        ("--linear os:getcwd", "module:Class"),
        ("--data absent.txt", "absent.txt"),
        ("--seq-len 9000", "too short"),
    ],
)
def test_a_bad_flag_gets_one_line_and_leaves_no_folder(more, hint, refusal):
    assert hint in refusal(run, "a", more)
    assert not Path("a").exists()


def test_every_flag_is_in_the_help_and_the_docs(capsys):
    with pytest.raises(SystemExit):
        train.main(["--help"])
    named = {word.strip("[],") for word in capsys.readouterr().out.split("\n\n")[0].split() if word.startswith("[--")}
    docs = (ROOT / "docs" / "training.md").read_text("utf-8")
    assert len(named) > 25 and [flag for flag in named if f"`{flag}" not in docs] == []
