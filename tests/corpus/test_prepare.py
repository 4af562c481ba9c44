"""Tokenizing into the cache or a folder: budgets, interruptions and locks."""

import os
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from corpora import ids_of, jsonl, prepare, prose, rows, write
from nanoquartet.corpus import folder as token_folder
from nanoquartet.corpus import formats
from nanoquartet.corpus.files import File
from quartet import data
from quartet.data import DataError
from support import ROOT

pytestmark = pytest.mark.usefixtures("isolated")


@pytest.fixture
def encoded(monkeypatch):
    """Small batches, and a record of every text that the tokenizer is given."""
    texts = []

    def encode(text):
        texts.append(text)
        return list(text.encode())

    monkeypatch.setattr("nanoquartet.corpus.writing._BATCH_CHARS", 5000)
    monkeypatch.setattr(
        "nanoquartet.corpus.tokenizers.load_tokenizer", lambda spec: data.Tokenizer(spec, 256, encode, None)
    )
    return texts


def test_in_order_budgets_share_validation_and_tokenize_each_text_once(tmp_path, encoded, monkeypatch):
    monkeypatch.setattr("nanoquartet.corpus.prepare._SMALL", 10**9)
    records = rows(1000)
    source = write(tmp_path / "a.jsonl", jsonl(records))
    small = data.load(source, None, 2000)
    assert len(small.train) == 2000 and len(encoded) < 200
    whole = data.load(source, None, 10**9)
    assert sorted(encoded) == sorted(record["text"] for record in records)
    assert ids_of(small) == ids_of(whole)[: len(whole.val) + 2000] and len(small.val) == len(whole.val)
    assert data.load(source, None, 2000).fingerprint == small.fingerprint != whole.fingerprint
    assert len(encoded) == 1000
    monkeypatch.setenv("QUARTET_CACHE", str(tmp_path / "another"))
    assert data.load(source, None, None).fingerprint == whole.fingerprint


def test_the_fingerprint_follows_the_text_and_not_the_file(tmp_path):
    text = prose(3000)
    first = data.load(write(tmp_path / "a.txt", text), None, None).fingerprint
    assert data.load(write(tmp_path / "b.txt", text), None, None).fingerprint == first
    write(tmp_path / "a.txt", text[:-2] + "!\n")
    os.utime(tmp_path / "a.txt", (1e9, 1e9))  # the clock may not have ticked
    assert data.load(str(tmp_path / "a.txt"), None, None).fingerprint != first


@pytest.mark.parametrize("writes", range(1, 10))
def test_an_interruption_at_any_write_is_noticed_and_continued(tmp_path, encoded, monkeypatch, writes):
    for seed in range(3):
        write(tmp_path / f"in/{seed}.txt", prose(2000, seed))
    expected = ids_of(prepare(tmp_path / "in", tmp_path / "clean"))
    total, real, calls = len("".join(encoded)), token_folder.write, iter(range(1, 100))
    encoded.clear()

    def torn_write(path, offset, chunks):
        if next(calls) != writes:
            return real(path, offset, chunks)
        real(path, offset, [b"".join(chunks)[:-3]])
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(token_folder, "write", torn_write)
    with pytest.raises(SystemExit, match="No space left.*free space"):
        prepare(tmp_path / "in", tmp_path / "out")
    with pytest.raises(DataError, match="unfinished" if writes > 1 else "holds no"):
        data.load(str(tmp_path / "out"), None, None)
    assert ids_of(prepare(tmp_path / "in", tmp_path / "out")) == expected
    assert len("".join(encoded)) < total + 7000  # one batch again, at most


def test_one_caller_prepares_while_the_others_wait(tmp_path, encoded):
    source = write(tmp_path / "a.jsonl", jsonl(rows(1000)))
    with ThreadPoolExecutor(4) as pool:
        fingerprints = set(pool.map(lambda rank: data.load(source, None, None).fingerprint, range(4)))
    assert len(fingerprints) == 1 and len(encoded) == 1000


def test_the_script_survives_kill_9(tmp_path):
    line = prose(200).encode()
    source = write(tmp_path / "a.txt", line * 12_000)
    command = [sys.executable, ROOT / "data.py", "--data", source, "--out", tmp_path / "out"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while not (tmp_path / "out/train.bin").exists() and process.poll() is None:
            time.sleep(0.001)
        process.kill()
    with pytest.raises(DataError, match="unfinished"):
        data.load(str(tmp_path / "out"), None, None)
    corpus = prepare(source, tmp_path / "out")
    assert corpus.fingerprint == data.load(source, None, None).fingerprint
    counts = np.bincount(np.concatenate([corpus.val[:], corpus.train[:]]))
    assert counts.tolist() == (np.bincount(list(line)) * 12_000).tolist()


@pytest.mark.parametrize("unit", ["some words ", "nospaces"])
def test_one_long_line_is_read_in_bounded_memory(tmp_path, unit):
    path = Path(write(tmp_path / "a.txt", unit * 600_000))
    tracemalloc.start()
    size = sum(len(text) for text, *_ in formats.read_file(File(path), None, None))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert size == len(unit) * 600_000 and peak < size / 3
