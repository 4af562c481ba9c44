"""The tokenizers."""

import os
import sys

import pytest
import tiktoken

from corpora import ids_of, prepare, word_tokenizer, write
from quartet import data
from quartet.data import DataError

pytestmark = pytest.mark.usefixtures("isolated")


def test_a_tokenizer_json_with_ids_above_65535(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = word_tokenizer(tmp_path / "tokenizer.json", 70_000)
    ids = list(range(65_000, 70_000))
    corpus = prepare(write(tmp_path / "a.txt", " ".join(f"w{i}" for i in ids)), "out", "--tokenizer", "tokenizer.json")
    assert ids_of(corpus) == ids + [2]
    assert (corpus.tokenizer, corpus.vocab_size) == (path, 70_000)
    tokenizer = data.load_tokenizer(path)
    assert tokenizer.eot == 2 and 2 not in tokenizer.encode("w5 </s> w6")
    assert tokenizer.decode([69_999, 7]) == "w69999 w7"
    os.rename(path, "moved.json")
    assert data.load("out", None, None).fingerprint == data.load("out", "moved.json", None).fingerprint


def test_an_edited_tokenizer_json_is_another_tokenizer(tmp_path):
    source = write(tmp_path / "a.txt", "w5 w15 " * 500)
    assert 15 not in ids_of(data.load(source, word_tokenizer(tmp_path / "t.json", 10), None))
    assert 15 in ids_of(data.load(source, word_tokenizer(tmp_path / "t.json", 20), None))


def test_decoding_takes_any_id_below_the_vocabulary_size():
    ranks = {bytes([i]): i for i in range(256)}
    gappy = tiktoken.Encoding("gappy", pat_str=".", mergeable_ranks=ranks, special_tokens={"<|endoftext|>": 260})
    tiktoken.registry.ENCODINGS["gpt2"] = gappy
    assert data.load_tokenizer("gpt2").decode([104, 258, 105, 260]) == "h\ufffdi<|endoftext|>"
    assert data.load_tokenizer("bytes").decode([104, 255]) == "h\ufffd"


def test_a_bad_tokenizer(tmp_path, monkeypatch):
    with pytest.raises(DataError, match="'gpt-2'. Use bytes.*gpt2"):
        data.load_tokenizer("gpt-2")
    with pytest.raises(DataError, match="cannot load .*t.json"):
        data.load_tokenizer(write(tmp_path / "t.json", "{}"))
    monkeypatch.setitem(sys.modules, "tokenizers", None)
    with pytest.raises(DataError, match="pip install tokenizers"):
        data.load_tokenizer(str(tmp_path / "t.json"))


def test_a_tokenizer_by_its_folder_or_its_hub_id(tmp_path, hub, monkeypatch):
    source = write(tmp_path / "a.txt", "w5 w15 " * 500)
    (hub.root / "someone/model").mkdir(parents=True)
    path = word_tokenizer(hub.root / "someone/model/tokenizer.json", 20)
    expected = data.load(source, path, None)
    assert data.load(source, str(hub.root / "someone/model"), None).tokenizer == path
    assert data.load(source, "someone/model", None).fingerprint == expected.fingerprint
    hub.requests.clear()
    assert data.load_tokenizer("someone/model").encode("w5 w15") == [5, 15] and not hub.requests
    with pytest.raises(DataError, match="cannot load the tokenizer.json of someone/else from the Hugging Face Hub"):
        data.load_tokenizer("someone/else")
    with pytest.raises(DataError, match="someone has no tokenizer.json.*save_pretrained"):
        data.load_tokenizer(str(hub.root / "someone"))
    with pytest.raises(DataError, match="tokenizer.model is no tokenizer.json"):
        data.load_tokenizer(write(tmp_path / "tokenizer.model", b"\n\x0e"))
