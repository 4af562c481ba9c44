"""sample.py."""

import io
import sys

import pytest
import torch
import torch.nn.functional as F

from quartet import data, model, sample
from short_runs import Experts, rows, run, with_a_vocabulary, workspace  # noqa: F401

pytestmark = pytest.mark.usefixtures("workspace")


@pytest.mark.parametrize("more", ["--fwd rtn", "--recipe nvfp4 --tied", "--bf16-end 0.5", "--recipe sr:sr"])
def test_a_run_loads_as_it_was_trained_and_gives_its_validation_loss(more):
    run("a", f"{more} {with_a_vocabulary()} --lr 0.02")
    llama, tokenizer = sample.load("a")
    batch = data.windows(data.load("text.txt", "words.json").val, 16, 0, 8, 0)
    loss = F.cross_entropy(llama(batch[:, :-1]).transpose(1, 2), batch[:, 1:])
    assert loss.item() == pytest.approx(rows("a")[-1]["val_loss"], rel=1e-5)
    assert tokenizer.encode("four bits") == [0, 1]


def test_samples_follow_the_seed_and_are_safe_on_any_console(monkeypatch):
    run("a")

    def printed(flags):
        monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
        sample.main(f"--ckpt a --tokens 40 --top-k 0 --prompt é {flags}".split())
        return sys.stdout.buffer.getvalue().decode()

    text = printed("--seed 1")
    assert text == printed("--seed 1") != printed("--seed 2")
    assert text.startswith("?") and all(character.isprintable() or character in "\r\n\t" for character in text)


def test_what_is_no_model_or_no_longer_fits_gets_one_line(refusal, monkeypatch):
    run("a")
    assert "no checkpoint" in refusal(sample.main, ["--ckpt", "runs/tiny-1"])
    torch.save({"model": {}}, "other.pt")
    assert "not from train.py" in refusal(sample.main, ["--ckpt", "other.pt"])
    monkeypatch.setattr(model, "SwiGLU", Experts)
    assert "the model has been edited" in refusal(sample.main, ["--ckpt", "a"])
