"""A fine-tune with no flags does not ruin the model; --epochs; the best weights."""

import math
from pathlib import Path

import pytest
import torch

from corpora import jsonl, write
from llamas import save_llama, start_from
from quartet import data, export, sample, train
from short_runs import PLAIN, assert_same_run, before_step, checkpoint, flags, resume, rows, run, write_text

pytestmark = pytest.mark.usefixtures("workspace")


def loss_on_the_text(out):
    windows = data.windows(data.load("text.txt", None, None).train, 16, 0, 512, 0)
    return train.summed_loss(sample.load(out)[0](windows[:, :-1]), windows[:, 1:]).item() / (512 * 16)


def test_the_defaults_come_from_the_data_and_explicit_flags_do_not(capsys):
    run("a", "--steps 150 --lr 0.01")
    write_text(Path("book.txt"), seed=1, words=150)
    capsys.readouterr()
    train.main(["--init-from", "a", "--data", "book.txt", "--out", "b"])
    config, printed = checkpoint("b")["config"], capsys.readouterr().out
    windows = (len(data.load("book.txt", None, None).train) - 1) // 16
    assert config["steps"] == math.ceil(2 * windows / 4) and config["lr"] < 0.005
    assert f"before  validation loss {config['val_loss_before']:.4f}" in printed and "passes over the data" in printed
    # The book's own held-out text is a few words, whose loss is mostly chance. So judge both on the first text.
    train.main(["--init-from", "a", "--data", "book.txt", "--out", "rough", "--steps", "150"])
    first, gentle, rough = (loss_on_the_text(out) for out in ("a", "b", "rough"))
    assert gentle - first < (rough - first) / 2

    train.main(["--init-from", "a", "--data", "book.txt", "--out", "c", "--stop-after", "3"])
    resume("c")
    assert_same_run("c", "b")
    for given, wanted in {"--steps 7": (7, 0.01), "--lr 0.002": (150, 0.002)}.items():
        train.main(f"--init-from a --data book.txt --out {wanted[0]} --stop-after 1 {given}".split())
        config = checkpoint(str(wanted[0]))["config"]
        assert (config["steps"], config["lr"]) == wanted
    train.main(["--init-from", "b", "--data", "text.txt", "--out", "d", "--stop-after", "1"])
    assert [checkpoint("d")["config"][name] for name in ("steps", "lr")] == [150, 0.01]  # as before the small book


def test_epochs(capsys, refusal):
    write_text(Path("text.txt"), words=200)
    command = [word for word in flags("a", "--epochs 2.5 --batch-size 1") if word not in ("--steps", "6")]
    train.main([*command, "--stop-after", "2"])
    train.main([*command, "--resume"])
    assert len(rows("a")) == math.ceil(2.5 * ((len(data.load("text.txt", None, None).train) - 1) // 16))
    assert "2.5" in capsys.readouterr().out.split(" passes over the data")[0][-4:]
    assert "one of them" in refusal(run, "b", "--epochs 1")


def test_the_best_weights_are_at_hand_when_the_last_are_worse(monkeypatch, capsys):
    run("good", "--val-every 2")
    assert not Path("good/best.pt").exists() and "above the best" not in capsys.readouterr().out

    optimizers, build = [], train.build_optimizer
    monkeypatch.setattr(train, "build_optimizer", lambda *args: optimizers.append(build(*args)) or optimizers[-1])
    before_step(monkeypatch, 5, lambda: optimizers[-1].param_groups[0]["params"][-1].data.neg_())
    run("a", "--val-every 2 --stop-after 5")
    resume("a")
    assert f"above the best, {rows('a')[3]['val_loss']:.4f} at step 4" in capsys.readouterr().out
    run("b", "--val-every 2 --stop-after 4")
    torch.testing.assert_close(sample.load("a/best.pt")[0].state_dict(), checkpoint("b")["model"], rtol=0, atol=0)
    sample.load("a")
    assert "a/best.pt" in capsys.readouterr().err
    export.main(["--ckpt", "a/best.pt", "--out", "out"])
    assert "from step 4" in capsys.readouterr().out


def test_a_failed_last_save_leaves_the_best_weights(monkeypatch, refusal):
    save = torch.save

    def full_disk(state, file):
        if "optimizer" in state:
            raise OSError("No space left on device")
        save(state, file)

    with monkeypatch.context() as patch:
        patch.setattr(torch, "save", full_disk)
        with pytest.raises(SystemExit, match="cannot write a/ckpt.pt"):
            run("a", "--val-every 2")
    assert torch.load("a/best.pt")["step"] == 4


def test_training_longer_says_that_text_repeats(capsys):
    run("a")
    write_text(Path("book.txt"), seed=1)
    Path("copy.txt").write_bytes(Path("text.txt").read_bytes())
    for out, text in zip("bcde", ["text.txt", "book.txt text.txt", "copy.txt", "book.txt"]):
        start_from("a", out, f"--data {text} --steps 6 --batch-size 4")  # it reads as much as the first
        assert ("text will repeat that" in capsys.readouterr().err) == (text != "book.txt")


def test_the_starting_weights_can_be_the_best(capsys):
    run("a", "--steps 30 --lr 0.01")
    start_from("a", "b", "--steps 2 --lr 1")
    assert "at step 0" in capsys.readouterr().out.split("above the best")[1]
    torch.testing.assert_close(sample.load("b/best.pt")[0].state_dict(), checkpoint("a")["model"], rtol=0, atol=0)


def test_a_few_pages_train_at_an_imports_defaults_and_fp_quant_is_mentioned_first(capsys):
    save_llama("llama")
    write(Path("pages.txt"), " ".join(f"w{3 + i % 50}" for i in range(1500)))
    train.main(["--init-from", "llama", "--data", "pages.txt", "--out", "a", "--sample-tokens", "0"])
    assert 100 < checkpoint("a")["config"]["seq_len"] < 512
    first_lines = capsys.readouterr().out.split("before ")[0]
    assert "not --fwd quest-rms" in first_lines and "multiples of 128" in first_lines


def test_a_file_of_weights_that_would_not_be_read_is_refused(refusal):
    save_llama("llama")
    Path("llama/other.safetensors").touch()
    assert "not from other.safetensors" in refusal(start_from, "llama/other.safetensors", "a")
    sample.load("llama/model.safetensors")


def test_chats_are_not_flattened_for_an_imported_model(refusal):
    save_llama("llama")
    write(Path("chat.jsonl"), jsonl([{"messages": [{"role": "user", "content": "w5 w6 " * 20}]}] * 30))
    message = refusal(start_from, "llama", "a", "--data chat.jsonl")
    assert "Trainer" in message and "quartet.convert" in message
    start_from("llama", "a", f"--data chat.jsonl --column messages --steps 1 {PLAIN}")
