"""Token files: ours, nanoGPT's and llm.c's."""

import hashlib
import json
import os
import pickle
import struct
from pathlib import Path

import numpy as np
import pytest
import tiktoken

from corpora import (
    ids_of,
    nanogpt,
    prepare,
    prose,
    text_of,
    word_tokenizer,
    write,
)
from quartet import data
from quartet.data import DataError

pytestmark = pytest.mark.usefixtures("isolated")


def test_a_prepared_folder_is_a_source_that_needs_no_tokenizer(tmp_path, gpt2):
    source = write(tmp_path / "a.txt", prose(3000))
    cached = data.load(source, None, 1000, default="gpt2")
    prepare(source, tmp_path / "out", "--tokenizer", "gpt2", "--tokens", "1e3")
    tiktoken.registry.ENCODINGS.clear()
    corpus = data.load(str(tmp_path / "out"), None, 10)
    assert (corpus.tokenizer, corpus.vocab_size, corpus.fingerprint) == ("gpt2", 50257, cached.fingerprint)
    assert data.load(source, "gpt2", 1000).fingerprint == cached.fingerprint
    assert np.fromfile(tmp_path / "out/val.bin", np.uint16).tolist() == corpus.val[:].tolist()  # as nanoGPT reads it
    with pytest.raises(DataError, match="tokenized with gpt2, not bytes"):
        data.load(str(tmp_path / "out"), "bytes", None)


def test_format_1_opens_and_a_damaged_or_newer_folder_does_not(tmp_path):
    counts = {"train": 3, "val": 2}
    meta = dict(nanoquartet_format=1, tokenizer="bytes", vocab_size=256, dtype="<u2", val_bytes=2, tokens=counts)
    write(tmp_path / "meta.json", json.dumps(meta | {"written": counts}))
    write(tmp_path / "train.bin", b"a\0b\0c\0")
    write(tmp_path / "val.bin", b"d\0e\0")
    corpus = data.load(str(tmp_path), None, None)
    assert (text_of(corpus.train), text_of(corpus.val)) == ("abc", "de")
    assert corpus.fingerprint == hashlib.sha256(b"3 2" + "abcde".encode("utf-32-le")).hexdigest()[:16]
    write(tmp_path / "train.bin", b"a\0b\0")
    with pytest.raises(DataError, match="train.bin lacks some of its 3 tokens"):
        data.load(str(tmp_path), None, None)
    for content, message in [('{"nanoquartet_format": 2}', "newer release"), ('{"nanoq', "damaged")]:
        write(tmp_path / "meta.json", content)
        with pytest.raises(DataError, match=message):
            data.load(str(tmp_path), None, None)


def test_other_tokens_are_never_overwritten(tmp_path):
    source = write(tmp_path / "a.txt", prose(1000))
    prepare(write(tmp_path / "b.txt", prose(1000, 1)), tmp_path / "ours")
    write(tmp_path / "theirs/train.bin", b"precious")
    for folder in ("ours", "theirs"):
        before = (tmp_path / folder / "train.bin").read_bytes()
        with pytest.raises(SystemExit, match="Choose another --out"):
            prepare(source, tmp_path / folder)
        assert (tmp_path / folder / "train.bin").read_bytes() == before


def llmc(path, ids, magic=20240520, version=1, dtype="<u2"):
    write(path, np.array([magic, version, len(ids)] + [0] * 253, "<i4").tobytes() + np.array(ids, dtype).tobytes())


def test_nanogpt_files(tmp_path):
    corpus = data.load(nanogpt(tmp_path, range(100, 50257), [5, 6]), None, 10)
    assert ids_of(corpus) == [5, 6, *range(100, 50257)]
    assert (corpus.tokenizer, corpus.vocab_size, corpus.bytes_per_token) == ("gpt2", 50257, None)
    assert data.load(str(tmp_path / "train.bin"), None, None).fingerprint == corpus.fingerprint
    with pytest.raises(DataError, match="train.bin, token 2: id 50257 is beyond the vocabulary.*--tokenizer"):
        data.load(nanogpt(tmp_path, [1, 2, 50257, 3], [5, 6]), None, None)
    for content in (b"", b"odd"):
        write(tmp_path / "train.bin", content)
        with pytest.raises(DataError, match="train.bin is empty or cut short"):
            data.load(str(tmp_path), None, None)
    (tmp_path / "val.bin").unlink()
    with pytest.raises(DataError, match="needs both"):
        data.load(str(tmp_path), None, None)


def test_nanogpt_characters(tmp_path):
    meta = {"vocab_size": 3, "itos": dict(enumerate("abc")), "stoi": {"a": 0, "b": 1, "c": 2}}
    write(tmp_path / "meta.pkl", pickle.dumps(meta))
    corpus = data.load(nanogpt(tmp_path, [2, 0, 1], [0]), None, None)
    tokenizer = data.load_tokenizer(corpus.tokenizer)
    assert corpus.vocab_size == 3 and tokenizer.decode([2, 0, 1]) == "cab" and tokenizer.encode("ba") == [1, 0]
    with pytest.raises(DataError, match="no token for a character .'z'"):
        tokenizer.encode("z")
    write(tmp_path / "meta.pkl", pickle.dumps(meta | {"made": Path()}))
    with pytest.raises(DataError, match="it would run pathlib"):
        data.load(str(tmp_path), None, None)


def test_llmc_shards_join_without_their_headers_and_stay_few_open_files(tmp_path):
    for index in range(300):
        llmc(tmp_path / f"fineweb_train_{index + 1:06}.bin", range(7 * index, 7 * index + 7))
    llmc(tmp_path / "fineweb_val_000000.bin", [9, 9])
    before = len(os.listdir("/dev/fd"))
    corpus = data.load(str(tmp_path), None, None)
    assert ids_of(corpus) == [9, 9, *range(2100)] and len(os.listdir("/dev/fd")) < before + 150
    assert (data.windows(corpus.train, 16, 0, 50, 0).diff() == 1).all()
    os.truncate(tmp_path / "fineweb_train_000005.bin", 1030)
    with pytest.raises(DataError, match="fineweb_train_000005.bin is empty or cut short"):
        data.load(str(tmp_path), None, None)


def test_llmc_shards_of_32_bit_ids(tmp_path):
    for split in ("train", "val"):
        llmc(tmp_path / f"x_{split}.bin", [1, 66_000], 20240801, 7, "<u4")
    with pytest.raises(DataError, match="id 66000 is beyond.*--tokenizer"):
        data.load(str(tmp_path), None, None)
    assert ids_of(data.load(str(tmp_path), word_tokenizer(tmp_path / "t.json", 66_001), None)) == [1, 66_000] * 2


IDS = np.random.default_rng(0).zipf(1.2, 3000) % 50257


def in_both_splits(place, ending, save):
    for split in "train", "val":
        save(place / f"{split}{ending}")
    return str(place)


@pytest.mark.parametrize("dtype", ["<u2", ">u2", "<u4", ">u4", "<i4", "<i8", ">u8"])
@pytest.mark.parametrize("ending", [".bin", ".npy"])
def test_ids_are_read_at_their_true_width_and_byte_order(tmp_path, ending, dtype):
    ids = IDS.astype(dtype)
    source = in_both_splits(tmp_path, ending, ids.tofile if ending == ".bin" else lambda path: np.save(path, ids))
    assert ids_of(data.load(source, None, None)) == IDS.tolist() * 2
    assert ids_of(data.load(f"{source}/train{ending}", None, None)) == IDS.tolist() * 2


@pytest.mark.parametrize("code, dtype", [(4, "<i4"), (8, "<u2")])
def test_megatrons_index_gives_the_width(tmp_path, code, dtype):
    index = b"MMIDIDX\0\0" + (1).to_bytes(8, "little") + bytes([code]) + bytes(16)
    in_both_splits(tmp_path, "_text_document.idx", lambda path: path.write_bytes(index))
    source = in_both_splits(tmp_path, "_text_document.bin", np.array([7, 0, 9, 0], dtype).tofile)
    assert ids_of(data.load(source, None, None)) == [7, 0, 9, 0] * 2
    for path in tmp_path.glob("*_text_document.*"):
        path.rename(path.with_stem("corpus"))
    with pytest.raises(DataError, match="needs both train.bin and val.bin"):
        data.load(source, None, None)


def test_a_megatron_file_that_is_shorter_than_its_index_says_is_refused(tmp_path):
    lengths, offsets, documents = np.array([3, 2], "<i4"), np.array([0, 12], "<i8"), np.arange(3, dtype="<i8")
    index = b"MMIDIDX\0\0" + struct.pack("<QBQQ", 1, 4, 2, 3) + b"".join(map(bytes, [lengths, offsets, documents]))
    in_both_splits(tmp_path, ".idx", lambda path: path.write_bytes(index))
    source = in_both_splits(tmp_path, ".bin", np.arange(5, dtype="<i4").tofile)
    assert ids_of(data.load(f"{source}/train.idx", None, None)) == [0, 1, 2, 3, 4] * 2
    os.truncate(tmp_path / "train.bin", 12)
    with pytest.raises(DataError, match="train.bin is empty or cut short: 12 bytes for 5 tokens"):
        data.load(source, None, None)
    os.truncate(tmp_path / "train.idx", 20)
    with pytest.raises(DataError, match="train.idx is cut short"):
        data.load(source, None, None)


@pytest.mark.parametrize(
    "ending, array, cause",
    [
        (".bin", (IDS + 70_000).astype("<u4"), "is beyond the vocabulary"),
        (".bin", (IDS % 65).astype("<f4"), "as float32"),
        (".bin", (IDS % 65).astype(">u2"), "big-endian"),
        (".bin", (IDS % 65).astype("u1"), "ids of one byte"),
        (".npy", IDS.astype("<f4"), "holds float32"),
        (".bin", (IDS - 100).astype("<i4"), "id -99 is beyond"),
        (".npy", IDS - 100, "id -99 is beyond"),
    ],
)
def test_ids_that_cannot_be_read_for_certain_are_refused(tmp_path, ending, array, cause):
    with pytest.raises(DataError, match=cause):
        data.load(
            in_both_splits(tmp_path, ending, array.tofile if ending == ".bin" else lambda path: np.save(path, array)),
            None,
            None,
        )


def test_arrays_beside_text_are_not_taken_for_its_tokens(tmp_path):
    write(tmp_path / "set/book.txt", prose(500))
    assert (
        data.load(
            in_both_splits(tmp_path / "set", "_labels.npy", lambda path: np.save(path, IDS)), None, None
        ).tokenizer
        == "bytes"
    )
