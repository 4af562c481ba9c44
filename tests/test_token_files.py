"""Others' token files give their ids, or are refused."""

import io
import os
import pickle
import struct
from pathlib import Path

import numpy as np
import pytest

from corpora import isolated, nanogpt, prose, write  # noqa: F401
from quartet import data

pytestmark = pytest.mark.usefixtures("isolated")
IDS = np.random.default_rng(0).zipf(1.2, 3000) % 50257


def npy(ids):
    file = io.BytesIO()
    np.save(file, ids)
    return file.getvalue()


def llm_c(magic, dtype):
    return struct.pack("<3i", magic, 1, len(IDS)).ljust(1024, b"\0") + IDS.astype(dtype).tobytes()


FORMS = {
    **{f"bare {dtype}": {".bin": IDS.astype(dtype).tobytes()} for dtype in ("<u2", "<u4", "<i8")},
    "llm.c": {".bin": llm_c(20240520, "<u2")},
    "llm.c, wide": {".bin": llm_c(20240801, "<u4")},
    "numpy": {".npy": npy(IDS.astype(">u4").reshape(30, 100))},
    "megatron": {
        ".bin": IDS.astype("<i4").tobytes(),
        ".idx": b"MMIDIDX\0\0" + struct.pack("<QBQQi", 1, 4, 1, 2, len(IDS)),
    },
}


def save(files):
    for name in "web_train_001", "web_train_002", "web_val_000":
        for ending, content in files.items():
            write(Path("set", name + ending), content)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_its_ids(form):
    save(FORMS[form])
    corpus = data.load("set")
    assert corpus.train[:].tolist() == IDS.tolist() * 2 and corpus.val[:].tolist() == IDS.tolist()
    assert corpus.train[2990:3010].tolist() == [*IDS[-10:], *IDS[:10]] and corpus.tokenizer == "gpt2"


@pytest.mark.parametrize("form", ["llm.c", "numpy", "megatron"])
def test_a_file_that_is_shorter_than_it_says_is_refused(form):
    save(FORMS[form])
    os.truncate(f"set/web_train_002{next(iter(FORMS[form]))}", 2000)
    with pytest.raises(data.DataError, match="web_train_002.*Copy it again"):
        data.load("set")


@pytest.mark.parametrize("ids", [IDS, IDS % 65], ids=["words", "characters"])
@pytest.mark.parametrize("dtype", [">u2", ">u4", "<f4", "<f8", "u1"])
def test_bare_ids_of_a_rare_type_are_refused_with_the_way_to_convert_them(ids, dtype):
    save({".bin": ids.astype(dtype).tobytes()})
    with pytest.raises(data.DataError, match="numpy.save"):
        data.load("set")


def test_text_is_no_token_file_and_an_id_must_be_in_the_vocabulary():
    save({".bin": prose(900).encode("ascii", errors="ignore")})
    with pytest.raises(data.DataError, match="holds text"):
        data.load("set")
    with pytest.raises(data.DataError, match="train.bin, token 2: id 300 is beyond the vocabulary of 256"):
        data.load(nanogpt(Path("other"), [1, 2, 300], [1, 2]), "bytes")


def test_named_files_are_read_and_one_finds_its_other_split():
    for name, token in ("a_train", 1), ("a_val", 2), ("b_train", 3), ("b_val", 4), ("extra", 5):
        write(Path(f"set/{name}.bin"), np.full(9, token, "<u2").tobytes())

    def read(source, **options):
        corpus = data.load(source, **options)
        return set(corpus.train[:]), set(corpus.val[:])

    assert read("set") == ({1, 3}, {2, 4}) and read("set/b_train.bin") == ({3}, {4})
    assert read(["set/a_train.bin", "set/b_val.bin"]) == ({1}, {4})
    assert read("set/b_train.bin", fingerprint=data.load("set").fingerprint) == read("set")  # as early runs took it
    with pytest.raises(data.DataError, match="extra.bin is named for no split"):
        read(["set/a_train.bin", "set/extra.bin"])
    with pytest.raises(data.DataError, match="no validation tokens"):
        read("set/*_train.bin")


def test_nanogpts_characters_are_the_tokenizer_and_its_pickle_runs_no_code():
    nanogpt(Path("chars"), [0, 1, 2] * 200, [2, 1])
    write(Path("chars/meta.pkl"), pickle.dumps({"stoi": {"a": 0, "b": 1, "é": 2}, "itos": dict(enumerate("abé"))}))
    corpus = data.load("chars")
    assert corpus.vocab_size == 3 and data.load_tokenizer(corpus.tokenizer).decode(corpus.val[:].tolist()) == "éb"
    write(Path("chars/meta.pkl"), pickle.dumps(Path("a path")))
    with pytest.raises(data.DataError, match="it would run pathlib"):
        data.load("chars")
