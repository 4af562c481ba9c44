"""Of a folder's token files, exactly those that are named are read."""

import json
from pathlib import Path

import numpy as np
import pytest

from corpora import prepare, write
from quartet import data
from quartet.data import DataError
from short_runs import PLAIN, assert_same_run, resume, run

pytestmark = pytest.mark.usefixtures("isolated", "workspace", "files")
FILES = ["wiki_train.bin", "wiki_val.bin", "code_train_1.bin", "code_train_2.bin", "code_val_0.bin"]
FILES += ["wiki2_val.bin", "wiki_train.npy", "wiki_val.npy", "lone_train.bin", "extra.bin"]


@pytest.fixture
def files(workspace):
    """Each holds one id: its place in FILES."""
    Path("tok").mkdir()
    for index, name in enumerate(FILES):
        ids = np.full(40, index, "<u2")
        np.save(f"tok/{name}", ids) if name.endswith(".npy") else ids.tofile(f"tok/{name}")


def load(names):
    return data.load([f"tok/{name}" for name in names.split()], "bytes", None)


@pytest.mark.parametrize(
    "names, train, val, found",
    [
        ("wiki_train.bin wiki_val.bin", [0], [1], None),
        ("wiki_val.bin code_train_2.bin wiki_train.bin code_train_2.bin", [3, 0], [1], None),
        ("wiki_train.npy wiki_val.bin", [6], [1], None),
        ("code_*.bin", [2, 3], [4], None),
        ("wiki_train.bin", [0], [1], "wiki_val.bin"),
        ("wiki_train.npy", [6], [7], "wiki_val.npy"),
        ("code_train_2.bin", [3], [4], "code_val_0.bin"),
        ("code_val_0.bin", [2, 3], [4], "code_train_1.bin, code_train_2.bin"),
        (".", [2, 3, 8, 0], [4, 5, 1], None),
    ],
)
def test_what_is_named_is_read(names, train, val, found):
    corpus = load(names)
    assert (corpus.train[::40].tolist(), corpus.val[::40].tolist()) == (train, val)
    assert [note.partition("other split is ")[2] for note in corpus.notes if "alone" in note] == [found] * bool(found)


@pytest.mark.parametrize(
    "names, message",
    [
        ("nope_train.bin", "nope_train.bin: no such file"),
        ("wiki_train.bin wiki_val.bin nope_val.npy", "nope_val.npy: no such file"),
        (". nope_train.bin", "nope_train.bin: no such file"),
        ("nope_*.bin", "no file matches"),
        ("extra.bin", "extra.bin is named for no split"),
        ("wiki_train.bin wiki_val.bin extra.bin", "extra.bin is named for no split"),
        ("lone_train.bin", "no validation tokens are named"),
        ("wiki_train.bin code_train_1.bin", "no validation tokens are named"),
        ("wiki2_val.bin", "no training tokens are named"),
        ("wiki_train.bin ../text.txt", "is a token file.*one folder"),
    ],
)
def test_what_is_missing_is_refused(names, message):
    with pytest.raises(DataError, match=message):
        load(names)


def test_a_file_in_a_missing_folder_is_not_looked_up_on_the_hub():
    with pytest.raises(DataError, match="gone/train.bin: no such file"):
        data.load("gone/train.bin", None, None)


def test_the_files_of_our_own_folder():
    whole = prepare("text.txt", "ours")
    for names in ["ours/train.bin"], ["ours/val.bin", "ours/train.bin"], ["ours/*.bin"]:
        corpus = data.load(names, None, None)
        assert (corpus.fingerprint, corpus.tokenizer) == (whole.fingerprint, "bytes")
    with pytest.raises(DataError, match="no such file"):
        data.load("ours/nope_train.bin", None, None)
    with pytest.raises(DataError, match="Move other files out"):
        data.load([write(Path("ours/more_train.bin"), b"a\0" * 40), "ours/val.bin"], None, None)


@pytest.mark.parametrize(
    "read, stored",
    [("tok", ["tok/wiki_train.bin", "tok/wiki_val.bin"]), ("tok", "tok/nope_train.bin"), ("tok/wiki_train.bin", None)],
)
def test_a_run_resumes_on_its_tokens_though_an_earlier_release_read_the_whole_folder(read, stored):
    run("whole", f"--data {read} --tokenizer bytes {PLAIN}")
    run("parts", f"--data {read} --tokenizer bytes {PLAIN} --stop-after 2")
    config = json.loads(Path("parts/config.json").read_text())
    Path("parts/config.json").write_text(json.dumps(config | {"data": stored or config["data"]}))
    resume("parts", "--stop-after 2")
    resume("parts")
    assert_same_run("whole", "parts")


def test_an_unreadable_neighbour_stops_no_run_from_resuming():
    before = load("wiki_train.bin").fingerprint
    Path("tok/other_train.bin").mkdir()
    assert data.load("tok/wiki_train.bin", "bytes", None, fingerprint=before).fingerprint == before
