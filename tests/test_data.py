"""Text to tokens to batches: what is sampled, what is kept, and what a stopped run finds again."""

# ruff: noqa: F811

import os
import re
import shutil
import socket
import subprocess
import sys
from collections import Counter
from contextlib import suppress
from pathlib import Path

import datasets
import huggingface_hub
import numpy as np
import pytest
import tiktoken
import torch

from corpora import (  # noqa: F401
    c4,
    gpt2,
    gpt2_encoding,
    hub,
    ids_of,
    isolated,
    joined,
    jsonl,
    prepare,
    prose,
    route_through,
    save_llama,
    text_of,
    word_tokenizer,
    write,
)
from nanoquartet import sources, token_files, tokenizers
from quartet import data

pytestmark = pytest.mark.usefixtures("isolated")
TOPICS = "abcd"


def lines(topic):
    return [f"{topic}{number} " * 5 + "\n" for number in range(6000)]


def one_file():
    return write(Path("all.txt"), "".join(line for topic in TOPICS for line in lines(topic)))


def shards():
    return [write(Path(f"{topic}.jsonl.gz"), jsonl({"text": line} for line in lines(topic))) for topic in TOPICS]


def short_file():
    return write(Path("short.txt"), "".join(lines("a")[:2000]))


def words(tokens):
    return re.findall(r"[a-z]\d+(?= )", text_of(tokens))


def assert_all_topics(tokens):
    counts = Counter(re.findall("[a-z]", text_of(tokens)))
    assert all(0.18 < counts[topic] / counts.total() < 0.32 for topic in TOPICS), counts


# ---- Sampling


@pytest.mark.parametrize("source", [one_file, shards])
def test_a_sorted_source_gives_a_fair_sample_and_all_of_itself_with_no_budget(source):
    corpus, whole = data.load(source(), budget=20_000), data.load(source())
    assert len(corpus.train) == 20_000 and text_of(whole.val) == text_of(corpus.val)
    assert_all_topics(corpus.train)
    assert_all_topics(corpus.val)
    found = re.findall(r"[a-z]\d+", text_of(whole.val) + text_of(whole.train))
    assert Counter(found) == Counter(word for topic in TOPICS for line in lines(topic) for word in line.split())


def test_many_large_files_are_not_read_to_their_ends(monkeypatch):
    monkeypatch.setattr(data, "_LARGE", 1)
    monkeypatch.setattr(data, "_VAL_CHARS", 20_000)
    for number in range(64):
        write(Path(f"set/{number:02}.txt"), f"{TOPICS[number // 16]} ".encode() * 50_000 + b"\xff")
    corpus = data.load("set/*.txt", budget=64 * 512)
    assert_all_topics(corpus.train)
    assert_all_topics(corpus.val)


@pytest.mark.usefixtures("gpt2")
def test_a_budget_is_met_where_the_first_half_has_most_of_the_tokens():
    source = write(Path("a.txt"), "字 " * 20_000 + "international " * 6000)
    budget = len(data.load(source, "gpt2").train) * 9 // 10
    assert len(data.load(source, "gpt2", budget).train) == budget


@pytest.mark.parametrize("source", [shards, short_file])
def test_skip_gives_new_text_and_the_same_validation(source):
    source = source()
    first, second = data.load(source, budget=9000), data.load(source, budget=7000, skip=9000)
    assert len(second.train) == 7000 and text_of(second.val) == text_of(first.val)
    assert len(set(words(first.train)) & set(words(second.train))) <= 1  # a line may lie across the cut
    assert data.load("gone", budget=7000, skip=9000, fingerprint=second.fingerprint).fingerprint == second.fingerprint
    assert len(data.load(source, budget=7000, skip=10**7).train) == 0


@pytest.mark.parametrize(
    "source, budget, fingerprint",
    [
        (one_file, 20_000, "60a692a042a4cff0"),
        (one_file, None, "8d55ae100beddc13"),
        (shards, 20_000, "35ccb9a4e2862264"),
        (short_file, 9000, "3c91f73cd19ad435"),
    ],
)
def test_the_tokens_are_those_that_stored_runs_began_on(source, budget, fingerprint):
    """The fingerprints are those that commit 00e8303 gives."""
    assert data.load(source(), budget=budget).fingerprint == fingerprint


def test_the_default_source_needs_no_datasets_and_grows_from_its_start():
    program = "import sys; sys.modules['datasets'] = None; from quartet import data; data.load('stdlib', None, 5000)"
    subprocess.run([sys.executable, "-c", program], cwd=Path(data.__file__).parent, check=True)
    small, large = data.load("stdlib", budget=5000), data.load("stdlib", budget=500_000)
    assert text_of(large.train).startswith(text_of(small.train)) and "def " in text_of(large.train)


# ---- Folders and the cache


@pytest.mark.parametrize("source", [one_file, short_file])
def test_a_run_finds_its_tokens_after_its_folder_has_grown(source):
    source = source()
    first = prepare(source, "tok", "--tokens", 2000)
    expected = ids_of(first)
    for budget in 9000, 500, 12_000:
        prepare(source, "tok", "--tokens", budget)
    assert data.load("tok").fingerprint == data.load(source, budget=12_000).fingerprint
    again = data.load("tok", fingerprint=first.fingerprint)
    assert ids_of(again) == expected and "earlier/2000" in again.notes[-1]
    shutil.rmtree("tok")
    assert ids_of(first) == expected  # an open corpus outlives its folder


def test_a_run_finds_its_tokens_in_the_cache_after_its_text_has_changed():
    first = data.load(short_file(), "bytes", 2000)
    write(Path("short.txt"), prose(900))
    assert data.load("short.txt", "bytes", 2000).fingerprint != first.fingerprint
    assert ids_of(data.load("short.txt", "bytes", 2000, fingerprint=first.fingerprint)) == ids_of(first)


@pytest.mark.parametrize("source", [one_file, short_file])
def test_a_preparation_that_fails_at_any_write_loses_nothing_and_continues(source, monkeypatch):
    monkeypatch.setattr(data, "_BATCH_CHARS", 20_000)
    source, real = source(), token_files.write
    larger = data.load(source, budget=9000).fingerprint

    def torn_write(path, offset, chunks):
        if allowed:
            allowed.pop()
            return real(path, offset, chunks)
        real(path, offset, [b"".join(chunks)[:-3]])
        raise OSError(28, "No space left on device")

    before = prepare(source, "small", "--tokens", 2000).fingerprint
    for writes in range(30):
        out, allowed = shutil.copytree("small", f"tok{writes}"), [True] * writes
        with monkeypatch.context() as patch, suppress(SystemExit):
            patch.setattr(token_files, "write", torn_write)
            prepare(source, out, "--tokens", 9000)
            break
        assert data.load(out).fingerprint == before
        assert prepare(source, out, "--tokens", 9000).fingerprint == larger
        assert data.load(out, fingerprint=before).fingerprint == before
    assert 3 < writes < 29


def test_out_overwrites_no_other_tokens():
    prepare(short_file(), "tok")
    write(Path("theirs/train.bin"), b"mine")
    for out in "tok", "theirs":
        with pytest.raises(SystemExit, match="holds tokens of other text or settings"):
            prepare(one_file(), out)
    assert Path("theirs/train.bin").read_bytes() == b"mine"
    with pytest.raises(SystemExit, match="holds tokens already"):
        prepare("tok", "again")
    with pytest.raises(data.DataError, match="tokenized with bytes, not gpt2"):
        data.load("tok", "gpt2")
    os.truncate("tok/train.bin", 10)
    with pytest.raises(data.DataError, match="damaged.*train.bin lacks"):
        data.load("tok")


# ---- The Hub, which a server on loopback plays


def test_c4_streams_only_what_it_needs_from_one_commit_and_then_needs_no_network(hub, c4, gpt2):
    def tokens(shards):
        return [i for shard in shards for row in shard for i in gpt2.encode_ordinary(row["text"]) + [gpt2.eot_token]]

    corpus = data.load("c4", "gpt2", 100)
    assert corpus.val[:].tolist() == tokens(c4[3:]) and corpus.train[:].tolist() == tokens(c4[:3])[:100]
    assert {name[12:17] for _, route, _, name in hub.requests if route == "resolve" and "train" in name} == {"00000"}
    assert "its first 1 of 3 shards" in corpus.notes[-2]
    first_commit, hub.sha = hub.sha, "f" * 40
    hub.requests.clear()
    assert data.load("c4", "gpt2").train[:].tolist() == tokens(c4[:3])
    assert {commit for _, _, commit, name in hub.requests if "train" in name} == {first_commit}
    hub.requests.clear()
    assert len(data.load("allenai/c4:en", "gpt2", 10**9).train) == len(tokens(c4[:3])) and not hub.requests


def test_a_broken_download_continues(hub, c4):
    shard = hub.root / "allenai/c4/en/c4-train.00002-of-00003.json.gz"
    whole = shard.read_bytes()
    shard.write_bytes(bytes(len(whole)))
    with pytest.raises(data.DataError, match="train shard 2: reading stopped.*again to continue"):
        data.load("c4")
    shard.write_bytes(whole)
    assert text_of(data.load("c4").train) == joined(sum(c4[:3], []))


@pytest.mark.parametrize("network", ["refusing", "silent", "offline mode"])
def test_no_network_is_one_line_with_a_remedy(monkeypatch, network):
    monkeypatch.setattr(sources, "NETWORK_SECONDS", 0.3)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        if network == "silent":
            route_through(monkeypatch, silent)
        for settings in datasets.config, huggingface_hub.constants:
            monkeypatch.setattr(settings, "HF_HUB_OFFLINE", network == "offline mode")
        with pytest.raises(data.DataError, match="^cannot load allenai/c4 from the Hugging Face Hub.*their path.$"):
            data.load("c4", None, 1000)
        with pytest.raises(data.DataError, match="^cannot load some/model from the Hugging Face Hub"):
            data.load_tokenizer("some/model")
        with pytest.raises(data.DataError, match="^cannot download tiktoken's gpt2.*TIKTOKEN_CACHE_DIR.*bytes.$"):
            data.load_tokenizer("gpt2")
        silent.settimeout(30)
        while network == "silent" and not tiktoken.registry._lock.acquire(timeout=0.5):
            silent.accept()[0].close()  # hang up on the stalled download, so that it does not outlive the proxy


# ---- Tokenizers


def test_pieces_change_no_gpt2_token_and_a_control_token_is_text_unless_asked(gpt2):
    text = prose(5000)
    corpus = data.load(write(Path("a.txt"), text), "gpt2")
    assert ids_of(corpus) == [*gpt2.encode_ordinary(text), gpt2.eot_token]
    assert "the text has <|endoftext|>" in corpus.notes[-1]
    assert corpus.bytes_per_token == len(gpt2.decode_bytes(corpus.val[:].tolist())) / len(corpus.val)


@pytest.mark.parametrize("text", ["ab ba b " * 900, "ab" * 3000], ids=["words", "no spaces"])
def test_pieces_gain_no_space_from_a_tokenizer_like_llama_2s(text):
    from tokenizers import Tokenizer, models, normalizers

    built = Tokenizer(models.BPE({"▁": 0, "a": 1, "b": 2, "\n": 3, "▁a": 4, "</s>": 5}, [("▁", "a")]))
    built.normalizer = normalizers.Sequence([normalizers.Prepend("▁"), normalizers.Replace(" ", "▁")])
    built.save("llama.json")
    corpus = data.load(write(Path("a.txt"), text), "llama.json")
    for ids in corpus.val[:].tolist(), corpus.train[:-1].tolist():  # each starts as a text does
        spelled = "".join(map(built.id_to_token, ids)).replace("▁", " ")
        assert spelled[1:] in text


@pytest.mark.parametrize("count", [3000, 30_000])
def test_no_cut_falls_inside_a_control_token(gpt2, count):
    corpus = data.load(write(Path("a.txt"), "字<|endoftext|>" * count), "gpt2", special_tokens=True)
    assert ids_of(corpus).count(gpt2.eot_token) == count


def test_a_large_vocabulary_gets_four_bytes_and_is_neither_cut_nor_padded():
    source = write(Path("a.jsonl"), jsonl([{"text": "w69999 w5 " * 6}] * 20))
    corpus = prepare(source, "tok", "--tokenizer", word_tokenizer("words.json", 70_000))
    assert ids_of(corpus) == ([69999, 5] * 6 + [2]) * 20 and corpus.vocab_size == 70_000


def test_a_models_marks_frame_each_document_and_survive_a_copy():
    save_llama("llama", eos_token_id=[7, 8])
    Path("llama/generation_config.json").unlink()  # so only its config.json names them
    corpus = data.load(write(Path("a.jsonl"), jsonl([{"text": "w5 w6"}] * 20)), "llama")
    assert ids_of(corpus) == [1, 5, 6, 7] * 20
    Path("run").mkdir()
    copy = tokenizers.copy_into(corpus.tokenizer, Path("run"))
    shutil.rmtree("llama")
    assert (data.load_tokenizer(copy).bos, data.load_tokenizer(copy).stops) == (1, (7, 8, 2))


@pytest.mark.parametrize("spec, cause", [("gpt3", "Use bytes"), (".", "no tokenizer.json"), ("a.json", "cannot load")])
def test_a_wrong_tokenizer_is_named(spec, cause):
    with pytest.raises(data.DataError, match=cause):
        data.load_tokenizer(spec)


# ---- Batches


def test_each_pass_takes_every_window_once_in_an_order_of_the_seed():
    tokens = np.arange(8 * 37 + 5)
    two_passes = data.windows(tokens, seq_len=8, start=0, count=74, seed=3)
    assert torch.equal(two_passes, two_passes[:, :1] + torch.arange(9))
    first, second = (part.tolist() for part in (two_passes[:, 0] // 8).split(37))
    assert sorted(first) == sorted(second) == list(range(37)) and first != second
    assert first[:6] == [3, 0, 32, 28, 7, 34]  # as in every release
    assert torch.equal(data.windows(tokens, 8, start=30, count=10, seed=3), two_passes[30:40])
    assert not torch.equal(data.windows(tokens, 8, start=0, count=74, seed=4), two_passes)
    with pytest.raises(data.DataError, match="validation split is too short"):
        data.windows(data.load(short_file()).val, 10**5, 0, 1, 0)
