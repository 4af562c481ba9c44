"""A run's text comes from all over a local source, however that is sorted."""

import re
import zipfile
from collections import Counter

import pytest

from corpora import jsonl, prepare, text_of, write
from nanoquartet.corpus import folder, spread, tokenizers
from quartet import data

pytestmark = pytest.mark.usefixtures("isolated")
TOPICS = "abcd"


def lines(topic):
    return [f"{topic}{number} " * 5 + "\n" for number in range(6000)]


def one_file(place):
    return write(place / "all.txt", "".join(line for topic in TOPICS for line in lines(topic)))


def shards(place):
    return [write(place / f"{topic}.jsonl.gz", jsonl({"text": line} for line in lines(topic))) for topic in TOPICS]


def archive(place):
    with zipfile.ZipFile(place / "all.zip", "w") as file:
        for topic in TOPICS:
            file.writestr(f"{topic}.txt", "".join(lines(topic)))
    return str(place / "all.zip")


def assert_all_topics(tokens):
    counts = Counter(re.findall("[a-z]", text_of(tokens)))
    assert all(0.18 < counts[topic] / counts.total() < 0.32 for topic in TOPICS), counts


@pytest.mark.parametrize("source", [one_file, shards, archive])
def test_both_splits_have_every_topic_and_little_else_is_tokenized(tmp_path, monkeypatch, source):
    seen, source = [], source(tmp_path)
    counting = data.Tokenizer("bytes", 256, lambda text: seen.append(len(text)) or list(text.encode()), None)
    monkeypatch.setattr(tokenizers, "load_tokenizer", lambda spec: counting)
    corpus = data.load(source, None, 20_000)
    assert len(corpus.train) == 20_000 and sum(seen) < len(corpus.val) + 21_000
    assert_all_topics(corpus.train)
    assert_all_topics(corpus.val)
    whole = data.load(source, None, None)
    assert text_of(whole.val) == text_of(corpus.val)
    words = re.findall(r"[a-z]\d+", text_of(whole.val) + text_of(whole.train))
    assert Counter(words) == Counter(word for topic in TOPICS for line in lines(topic) for word in line.split())
    seen.clear()
    assert data.load(source, None, 20_000).fingerprint == corpus.fingerprint and not seen


def test_a_sources_own_validation_split_is_sampled_too(tmp_path, monkeypatch):
    monkeypatch.setattr("nanoquartet.corpus.writing._VAL_CHARS", 20_000)
    for split in "train", "val":
        one_file(tmp_path / "set" / split)
    assert_all_topics(data.load(str(tmp_path / "set"), None, 20_000).val)


def test_many_large_files_are_not_read_to_their_ends(tmp_path, monkeypatch):
    monkeypatch.setattr(spread, "_LARGE", 1)
    monkeypatch.setattr("nanoquartet.corpus.writing._VAL_CHARS", 20_000)
    for number in range(64):
        write(tmp_path / f"set/{number:02}.txt", f"{TOPICS[number // 16]} ".encode() * 50_000 + b"\xff")
    corpus = data.load(f"{tmp_path}/set/*.txt", None, 64 * 512)
    assert_all_topics(corpus.train)
    assert_all_topics(corpus.val)


def test_an_older_run_and_an_older_folder_go_on_from_the_head(tmp_path):
    source = one_file(tmp_path)
    old = data.load(source, None, 5000, out=tmp_path / "old", reader=2)
    assert (text_of(old.val) + text_of(old.train)) == "".join(lines("a"))[: len(old.val) + 5000]
    assert text_of(prepare(source, tmp_path / "old", "--tokens", 9000).train).startswith(text_of(old.train))


def test_a_budget_is_met_where_the_first_half_has_most_of_the_tokens(tmp_path, gpt2):
    source = write(tmp_path / "a.txt", "字 " * 20_000 + "international " * 6000)
    budget = len(data.load(source, "gpt2", None).train) * 9 // 10
    assert len(data.load(source, "gpt2", budget).train) == budget


def test_a_folder_takes_a_larger_budget_and_loses_nothing_to_a_smaller_one(tmp_path):
    source = one_file(tmp_path)
    prepare(source, tmp_path / "out", "--tokens", 9000)
    prepare(source, tmp_path / "out", "--tokens", 30_000)
    assert prepare(source, tmp_path / "out", "--tokens", 100).fingerprint == data.load(source, None, 30_000).fingerprint


@pytest.mark.parametrize("writes", range(1, 9))
def test_an_interrupted_sample_ends_with_the_same_tokens(tmp_path, monkeypatch, writes):
    monkeypatch.setattr("nanoquartet.corpus.writing._BATCH_CHARS", 20_000)
    source, real, calls = one_file(tmp_path), folder.write, iter(range(1, 999))
    expected = prepare(source, tmp_path / "clean", "--tokens", 50_000).fingerprint

    def torn_write(path, offset, chunks):
        if next(calls) != writes:
            return real(path, offset, chunks)
        real(path, offset, [b"".join(chunks)[:-3]])
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(folder, "write", torn_write)
    with pytest.raises(SystemExit):
        prepare(source, tmp_path / "out", "--tokens", 50_000)
    assert prepare(source, tmp_path / "out", "--tokens", 50_000).fingerprint == expected


def test_a_stream_says_which_part_was_read(c4):
    assert any("its first 1 of 3 shards" in note for note in data.load("c4", None, 100).notes)
    assert not any("stream" in note for note in data.load("c4", None, None).notes)
