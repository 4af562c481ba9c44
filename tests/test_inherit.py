"""A run that starts from another: --repeat, --trunk and --init-from."""

import json
import random
from pathlib import Path

import pytest
import torch

from corpora import word_tokenizer
from quartet import sample, train
from short_runs import (
    assert_same_run,
    checkpoint,
    further,
    main,
    resume,
    rows,
    run,
    spelled,
    workspace,  # noqa: F401
    write_text,
)

pytestmark = pytest.mark.usefixtures("workspace")


def config(out):
    return checkpoint(out)["config"]


# ---- --repeat and --trunk


def test_a_repeat_is_the_same_run_and_takes_only_another_seed(refusal):
    run("a", "--recipe rtn:sr --lr 0.01")
    run("other", "--recipe rtn:sr --lr 0.01 --seed 5")
    main("--repeat a --out b")
    main("--repeat a --out c --seed 5")
    assert_same_run("b", "a")
    assert_same_run("c", "other")
    assert "conflicts" in refusal(main, "--repeat a --out d --lr 0.5")


def test_a_fork_with_the_trunks_recipe_is_the_unbroken_run_and_any_other_differs_after_it():
    run("whole")
    run("trunk", "--stop-after 3")
    main("--trunk trunk --out same")
    assert_same_run("same", "whole")
    main("--trunk trunk --out other --recipe bf16 --stop-after 1")
    resume("other")
    assert rows("other")[:3] == rows("whole")[:3] and rows("other")[3]["loss"] != rows("whole")[3]["loss"]
    assert (config("other")["fork"], config("other")["recipe"]) == ("paper@0.5", "bf16")
    main("--trunk trunk --out plain --linear torch.nn:Linear")
    assert_same_run("plain", "other")


def test_a_fork_takes_a_layer_with_parameters_of_its_own():
    run("trunk", "--stop-after 3")
    main("--trunk trunk --out whole --linear short_runs:Learned")
    main("--trunk trunk --out parts --linear short_runs:Learned --stop-after 1")
    resume("parts", "--linear short_runs:Learned")
    assert_same_run("parts", "whole")
    state = checkpoint("whole")["optimizer"]["state"]
    assert [state[f"blocks.0.attn.out.{name}"]["step"] for name in ("weight", "gain")] == [6, 3]


def test_what_cannot_be_forked(refusal):
    run("trunk", "--stop-after 5")
    assert "fork earlier" in refusal(main, "--trunk trunk --out a --recipe plus")
    assert "conflicts" in refusal(main, "--trunk trunk --out a --lr 1")
    resume("trunk")
    assert "no steps left" in refusal(main, "--trunk trunk --out a")


def test_nothing_starts_from_a_parent_that_has_trained_on(refusal):
    run("parent", "--steps 10000 --stop-after 2")
    further("parent", "tuned", "--steps 2")
    main("--trunk parent --out fork --stop-after 2")
    main("--repeat tuned --out again")
    assert_same_run("again", "tuned")
    resume("parent", "--stop-after 1")
    for child in "tuned", "fork":
        assert "now has other weights" in refusal(main, f"--repeat {child} --out b")
        assert not Path("b").exists()
    resume("fork", "--stop-after 1")  # it has its own checkpoint
    assert len(rows("fork")) == 5


# ---- --init-from a run


def test_a_new_run_has_the_weights_and_settings_but_a_fresh_optimizer_and_schedule():
    run("a", "--recipe rtn:sr,plus --keep-bf16 down --weight-decay 0.3 --warmup 3 --tied")
    further("a", "still", "--lr 0 --steps 2")
    torch.testing.assert_close(checkpoint("still")["model"], checkpoint("a")["model"], rtol=0, atol=0)
    want = dict(
        recipe=spelled("rtn:sr"), plus=False, keep_bf16=["down"], weight_decay=0.3, warmup=0.1, seed=1, tied=True
    )
    assert {name: config("still")[name] for name in want} == want
    assert config("still")["val_loss_before"] == rows("a")[-1]["val_loss"]
    assert checkpoint("still")["optimizer"]["state"]["embed.weight"]["step"] == 2


@pytest.mark.parametrize(
    "own, flags, want",
    [
        ("bf16", "--recipe paper", "paper"),
        ("rtn:sr", "--recipe paper", "paper"),
        ("bf16", "--recipe plus", "bf16"),
        ("rtn:sr", "--fwd quest-rms", "quest-rms:sr"),
        ("paper --linear short_runs:Learned", "--recipe bf16", "bf16"),
    ],
)
def test_the_recipe_that_is_named_is_the_one_that_trains(own, flags, want):
    run("a", f"--steps 1 --recipe {own}")
    further("a", "b", f"--steps 1 {flags}")
    assert set(checkpoint("b")["recipes"].values()) == {spelled(want)}


def test_the_shape_and_the_tokenizer_come_with_the_weights(refusal):
    run("a", "--steps 1")
    assert "conflicts" in refusal(further, "a", "b", "--n-embd 64")
    assert "conflicts" in refusal(further, "a", "b", "--tokenizer gpt2")
    further("a", "b", "--n-embd 32 --tokenizer bytes --steps 1")
    assert len(rows("b")) == 1


@pytest.mark.parametrize(
    "characters, parent",
    [(2000, "--steps 40 --stop-after 6"), (5000, ""), (100_000, "")],
    ids=["read whole", "read from its start", "sampled"],
)
def test_training_on_reads_new_text(characters, parent, monkeypatch):
    Path("text.txt").write_text("".join(random.Random(0).choices("abcdefghijklmnopqrstuvwxyz ", k=characters)))
    seen, step = [], train.train_step
    monkeypatch.setattr(train, "train_step", lambda *args: seen.extend(args[2].inputs.tolist()) or step(*args))
    run("a", parent)
    further("a", "b", "--steps 6 --stop-after 2")
    resume("b")
    pieces = {bytes(window[start : start + 9]) for window in seen for start in range(8)}
    assert len(pieces) == 12 * 4 * 8


def test_a_short_text_lowers_the_defaults_and_explicit_flags_stay():
    run("a", "--steps 400 --stop-after 1 --seq-len 512")
    write_text(Path("short.txt"), seed=1, words=160)
    further("a", "b", "--data short.txt")
    short = config("b")
    assert short["seq_len"] < 512 and short["steps"] < 10 and 3e-4 <= short["lr"] < 1e-3
    assert sample.load("b")[0].config.seq_len == 512
    further("b", "c", "--data text.txt --steps 2")
    assert (config("c")["seq_len"], config("c")["steps"], config("c")["lr"]) == (512, 2, 3e-3)


def test_the_starting_weights_can_be_the_best():
    run("a", "--steps 20 --lr 0.01")
    further("a", "b", "--steps 2 --lr 10")
    torch.testing.assert_close(checkpoint("b", "best.pt")["model"], checkpoint("a")["model"], rtol=0, atol=0)


# ---- --init-from a Hugging Face model


def save_llama(seed=0):
    from transformers import LlamaConfig, LlamaForCausalLM

    torch.manual_seed(seed)
    sizes = dict(num_hidden_layers=1, hidden_size=32, num_attention_heads=4, intermediate_size=48, vocab_size=101)
    llama = LlamaForCausalLM(LlamaConfig(**sizes, num_key_value_heads=2, max_position_embeddings=64))
    llama.save_pretrained("llama")
    word_tokenizer("llama/tokenizer.json", 90)
    return llama


def test_an_import_has_its_logits_trains_and_resumes(refusal, capsys):
    theirs, tokens = save_llama(), torch.randint(90, (2, 16))
    torch.testing.assert_close(sample.load("llama")[0](tokens), theirs(tokens).logits)
    flags = "--data text.txt --seq-len 16 --steps 4"
    further("llama", "whole", flags)
    assert "will not export as --format fp-quant" in capsys.readouterr().out
    assert [config("whole")[name] for name in ("recipe", "lr", "vocab_size")] == [spelled("quest-rms:rtn"), 1e-4, 101]
    assert sample.load("whole")[0].config.seq_len == 64
    further("llama", "parts", f"{flags} --stop-after 2")
    save_llama(seed=1)
    resume("parts")
    assert_same_run("parts", "whole")
    assert "now has other weights" in refusal(main, "--repeat whole --out again")


def test_chats_are_not_flattened_for_an_import(refusal):
    save_llama()
    row = {"messages": [{"role": "user", "content": "four bits are enough " * 5}]}
    Path("chats.jsonl").write_text((json.dumps(row) + "\n") * 50)
    assert "no chat template" in refusal(further, "llama", "a", "--data chats.jsonl")
