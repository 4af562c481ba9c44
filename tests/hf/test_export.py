"""export.py, judged by transformers and lm-eval."""

import json
import os
import pickle
import re
import signal
import textwrap
from pathlib import Path

import pytest
import tiktoken
import torch
import transformers
from tiktoken_ext import openai_public
from tokenizers import Tokenizer

import quartet
from corpora import nanogpt, write
from llamas import save_llama, start_from
from nanoquartet.hf import tokenizer as converting
from quartet import export, sample
from short_runs import PLAIN, checkpoint, run
from support import need

pytestmark = pytest.mark.usefixtures("workspace")
TEXT = "def f(x):\n\n\treturn 1234567 + x  \n \r\n  It's ÄĀ 日本語 🙂 <|endoftext|> <0x41> \0 . DON'T   "


def exported(ckpt="a", out="out", *more):
    export.main(["--ckpt", ckpt, "--out", out, *more])


def as_the_card_says(folder):
    code = "\n".join(re.findall(r"(?m)^    .*", Path(folder, "README.md").read_text()))
    scope = {"transformers": transformers, "quartet": quartet, "FOLDER": folder}
    exec(textwrap.dedent(code), scope)
    return scope["model"], scope["tokenizer"]


@pytest.mark.parametrize(
    "flags", ["", PLAIN, "--fwd rtn --n-layer 2 --keep-bf16 last.attn down --n-kv-head 1 --tied --rope-base 50"]
)
def test_the_logits_are_ours(flags, capsys):
    run("a", f"{flags} --lr 0.03")
    exported()
    assert ("worse without it" in capsys.readouterr().out) == (flags != PLAIN)
    model, _ = as_the_card_says("out")
    tokens = torch.tensor([list(b"four bits are enough")])
    torch.testing.assert_close(model(tokens).logits, sample.load("a")[0](tokens), rtol=1e-4, atol=1e-4)


def test_init_from_reads_it_back():
    run("a", "--fwd rtn --bwd sr --keep-bf16 down --mlp-width 40 --norm-eps 0.1")
    exported()
    start_from("out", "b")
    a, b = checkpoint("a"), checkpoint("b")
    torch.testing.assert_close(b["model"], a["model"], rtol=0, atol=0)
    assert all(a["config"][name] == b["config"][name] for name in ("fwd", "bwd", "keep_bf16", "tokenizer", "norm_eps"))


def test_an_imported_model_comes_out_as_it_went_in():
    original = save_llama("llama")
    start_from("llama", "a", f"--steps 1 --lr 0 {PLAIN}")
    exported()
    model, tokenizer = as_the_card_says("out")
    torch.testing.assert_close(model.state_dict(), original.state_dict(), rtol=0, atol=0)
    assert torch.equal(model(torch.arange(16)[None]).logits, original(torch.arange(16)[None]).logits)
    assert tokenizer("w5 w6").input_ids == [1, 5, 6] and tokenizer.eos_token_id == model.config.eos_token_id == 2


@pytest.mark.parametrize("name", ["bytes", "gpt2", "characters"])
def test_the_tokenizer_gives_our_ids(gpt2, name):
    if name == "characters":
        alphabet = dict(enumerate(sorted(set(TEXT))))
        nanogpt(Path("chars"), [0, 1] * 99, [0, 1] * 99)
        write(Path("chars/meta.pkl"), pickle.dumps({"stoi": {c: i for i, c in alphabet.items()}, "itos": alphabet}))
    run("a", "--steps 1 " + ("--data chars" if name == "characters" else f"--tokenizer {name}"))
    exported()
    ours, theirs = sample.load("a")[1], transformers.AutoTokenizer.from_pretrained("out")
    assert theirs(TEXT).input_ids == ours.encode(TEXT) and theirs.decode(ours.encode(TEXT)) == TEXT
    assert len(theirs) == ours.vocab_size and ours.eot in (None, theirs.eos_token_id)


@pytest.mark.parametrize("name", ["r50k_base", "cl100k_base", "o200k_base"])
def test_each_of_tiktokens_patterns_splits_as_it_does_there(gpt2, monkeypatch, name):
    """With the first tokens of GPT-2, and some that would join what only a wrong split leaves together."""
    ranks = {token: rank for token, rank in gpt2._mergeable_ranks.items() if rank < 5000}
    for token in b"34", b"67", b"  ", b" \n", b"\n ", b"\r\n", b"  \n", b"'T":
        ranks.setdefault(token, len(ranks))
    monkeypatch.setattr(openai_public, "load_tiktoken_bpe", lambda *_, **__: ranks)
    encoding = tiktoken.Encoding(**getattr(openai_public, name)() | {"explicit_n_vocab": None})
    theirs = Tokenizer.from_str(converting._from_tiktoken(encoding).to_str())
    theirs.encode_special_tokens = True
    for text in TEXT, Path(quartet.__file__).read_text(encoding="utf-8"):
        assert theirs.encode(text).ids == encoding.encode_ordinary(text)
    assert theirs.token_to_id("<|endoftext|>") == encoding.eot_token


def test_lm_eval_scores_it_as_we_do():
    need("lm_eval")
    from lm_eval.api.instance import Instance
    from lm_eval.models.huggingface import HFLM

    run("a")
    exported()
    harness = HFLM(pretrained="out", device="cpu")
    quartet.convert(harness.model)
    ((got, _),) = harness.loglikelihood([Instance("loglikelihood", {}, ("four", " bits"), 0)], disable_tqdm=True)
    tokens = torch.tensor(list(b"four bits"))
    want = sample.load("a")[0](tokens[None, :-1])[0].log_softmax(-1)[range(3, 8), tokens[4:]].sum()
    assert got == pytest.approx(want.item(), abs=1e-3)
    assert harness.loglikelihood_rolling([Instance("loglikelihood_rolling", {}, ("four bits " * 5,), 0)])[0] < got


def test_no_folder_is_overwritten(refusal, monkeypatch):
    run("a")
    assert "already exists" in refusal(exported, "a", "a") and "already exists" in refusal(exported, "a", "text.txt")
    Path("empty").mkdir()
    exported("a", "empty")
    assert json.loads(Path("empty/config.json").read_text())["model_type"] == "llama"

    monkeypatch.setattr("shutil.copymode", lambda *_: write(Path("out/mine.txt"), "made meanwhile"))
    assert "cannot write out" in refusal(exported) and os.listdir("out") == ["mine.txt"]


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_export_leaves_nothing(monkeypatch, failure):
    def save_file(_, path, **__):
        path.write_bytes(b"half")
        raise failure

    run("a")
    monkeypatch.setattr("safetensors.torch.save_file", save_file)
    with pytest.raises(SystemExit):
        exported()
    assert sorted(os.listdir()) == ["a", "text.txt"]


@pytest.mark.parametrize("number", [each for each in signal.Signals if each.name in ("SIGTERM", "SIGHUP")])
def test_a_terminated_export_leaves_nothing(monkeypatch, request, number):
    def save_file(_, path, **__):
        path.write_bytes(b"half")
        assert signal.getsignal(number) != signal.SIG_DFL  # or the signal would end pytest
        signal.raise_signal(number)

    run("a")
    before = signal.signal(number, signal.SIG_DFL)  # nohup changes it
    request.addfinalizer(lambda: signal.signal(number, before))
    monkeypatch.setattr("safetensors.torch.save_file", save_file)
    with pytest.raises(SystemExit, match=f"^{128 + number}$"):
        exported()
    assert sorted(os.listdir()) == ["a", "text.txt"] and signal.getsignal(number) == signal.SIG_DFL


def test_a_layer_with_parameters_of_its_own_is_refused(refusal):
    run("a", "--linear short_runs:Learned")
    assert "attn.out.calls, which a Llama has no place for" in refusal(exported)
