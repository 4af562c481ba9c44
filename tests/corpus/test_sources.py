"""Which files of a folder, a glob or several paths are read, and what a run says about them."""

import json
import shutil
from pathlib import Path

import pytest

from corpora import ids_of, jsonl, prose, rows, text_of, write
from nanoquartet.corpus import sources
from quartet import data, train
from quartet.data import DataError
from short_runs import assert_same_run, flags, resume, run

pytestmark = pytest.mark.usefixtures("isolated", "workspace")


def make(*names):
    """Files whose only words are their own names."""
    for name in names:
        text = f"{name} " * 300 + "\n"
        content = {".jsonl": jsonl([{"text": text}] * 2), ".json": json.dumps([text]), ".csv": f"id,Text\n1,{text}"}
        write(Path(name), content.get(Path(name).suffix, text))


def words(tokens):
    return list(dict.fromkeys(text_of(tokens).split()))


def names_read(source):
    return list(dict.fromkeys(bytes(ids_of(data.load(source, None, None))).decode().split()))


@pytest.mark.parametrize(
    "read, skipped",
    [
        ("data/a.jsonl data/b.jsonl", "README.md LICENSE dataset_infos.json load.py data/README.md"),
        ("a.csv b.csv", "notes.txt"),
        ("a.csv book.txt", "CHANGELOG.md"),
        ("notes.txt diary.txt part/README.md", "README.md"),
        ("train.py test_train.py dev.py x.cu Makefile docs/a.md", "README.md package.json cases.csv"),
        ("wiki_00 wiki_01", ""),
        ("train.jsonl", "test.jsonl"),
    ],
    ids=["download", "notes", "mixed", "prose", "source", "no endings", "test split"],
)
def test_a_folder_gives_its_data_and_names_the_rest(read, skipped):
    read, skipped = read.split(), skipped.split()
    make(*(f"in/{name}" for name in read + skipped))
    assert sorted(names_read("in")) == sorted(f"in/{name}" for name in read)
    said = " ".join(note for note in data.load("in", None, None).notes if note.startswith("skipped"))
    assert all(name in said for name in skipped) and bool(said) == bool(skipped)


def test_an_archive_is_read_unless_it_has_been_unpacked_beside_itself():
    make("in/a.txt", "in/b.txt")
    shutil.move(shutil.make_archive("both", "zip", "in"), "in")
    unpacked = data.load("in", None, None)
    assert "skipped both.zip (archives beside other text)" in unpacked.notes
    Path("in/a.txt").unlink()
    Path("in/b.txt").unlink()
    assert sorted(ids_of(data.load("in", None, None))) == sorted(ids_of(unpacked))


def test_several_paths_a_glob_and_a_tilde(monkeypatch):
    make("in/b.txt", "in/a.jsonl", "in/README.md", "in/sub/c.py", "odd[1].txt")
    assert names_read(["in/sub", "in/b.txt", "in/a.jsonl", "in/b.txt"]) == ["in/sub/c.py", "in/b.txt", "in/a.jsonl"]
    assert names_read("in/*") == names_read("in/**") == ["in/a.jsonl", "in/b.txt", "in/sub/c.py"]
    assert names_read("in/README.md") == ["in/README.md"] and names_read("odd[1].txt") == ["odd[1].txt"]
    monkeypatch.setenv("HOME", str(Path("in").absolute()))
    assert names_read("~/**/*.py") == ["in/sub/c.py"]
    with pytest.raises(DataError, match=r"in/\*.csv: no file matches"):
        names_read("in/*.csv")
    with pytest.raises(DataError, match="gone.txt: no such file"):
        names_read(["in/b.txt", "gone.txt"])


def test_a_file_that_is_named_is_read_but_an_old_run_keeps_its_tokens():
    make("README.md", "book.txt", "train.txt", "val.txt", "test.txt")
    assert names_read(["README.md", "book.txt"]) == ["README.md", "book.txt"]
    assert words(data.load(["book.txt", "train.txt", "val.txt", "test.txt"], None, None).train) == [
        "train.txt",
        "book.txt",
    ]
    old = data.load(["README.md", "book.txt"], None, None, reader=3)
    assert old.fingerprint == data.load("book.txt", None, None).fingerprint


def test_paths_named_for_their_splits():
    make("val.txt", "train.txt")
    corpus = data.load(["val.txt", "train.txt"], None, None)
    assert (words(corpus.train), words(corpus.val)) == (["train.txt"], ["val.txt"])


@pytest.mark.parametrize("source", ["in/*.csv", "in/a.csv in/b.csv", "in"])
def test_a_run_says_what_it_reads_and_resumes_on_it_from_anywhere(source, capsys, monkeypatch):
    table = "Title;Body\n" + "".join(f"A title;café number {i} and so on\n" for i in range(200))
    for name in ("a.csv", "b.csv", "README.md"):
        write(Path("in", name), table.encode("cp1252"))
    options = f"--data {source} --column body --encoding cp1252"
    run("whole", options)
    said = capsys.readouterr().out
    assert "\nfiles   a.csv, b.csv\ncolumn  Body\n" in said
    assert ("skipped README.md (about the data)" in said) == (source == "in")
    run("parts", f"{options} --stop-after 2")
    assert "column  Body" in capsys.readouterr().out  # from the cache too
    monkeypatch.chdir("in")
    resume("../parts")
    assert_same_run("../whole", "../parts")


def test_a_token_folder_remembers_what_it_was_made_from(capsys):
    make("in/a.csv", "in/b.csv", "in/notes.txt")
    data.main(["--data", "in", "--out", "tokens"])
    notes = ("files   a.csv, b.csv", "column  Text", "skipped notes.txt (about the data)")
    assert data.load("tokens", None, None).notes == notes and "\n".join(notes) in capsys.readouterr().out


# ---- Sources that release 0.1.0 read differently. The fingerprints and the recipe are those that commit b6b8ad9 gives

MISREAD = {"old/a.csv": "f432d42c3f412b51", "old": "6dd5ae994483ffa0", "old/a.pdf": "8202c833307a7256"}


@pytest.fixture
def misread(tmp_path, monkeypatch):
    monkeypatch.setenv("QUARTET_CACHE", str(tmp_path / "tokens"))
    write(Path("old/a.csv"), "id,text\n" + "".join(f"{i},row number {i}\n" for i in range(400)))
    write(Path("old/a.pdf"), "%PDF-1.4\n" + prose(900))
    write(Path("old/README.md"), prose(900, 1))
    write(Path("old/train.jsonl"), jsonl(rows(40)))
    write(Path("old/test.jsonl"), jsonl(rows(40, 100)))


@pytest.mark.parametrize("source", MISREAD)
def test_the_first_reader_stays_for_old_runs_and_never_reaches_a_new_one(misread, source):
    assert data.load(source, None, None, reader=1).fingerprint == MISREAD[source]  # and now it is in the cache
    if source.endswith(".pdf"):
        with pytest.raises(DataError, match="is a PDF"):
            data.load(source, None, None)
    else:
        assert data.load(source, None, None).fingerprint != MISREAD[source]


@pytest.mark.parametrize("cached", [True, False])
def test_a_run_of_the_first_release_resumes_on_its_own_tokens(misread, monkeypatch, tmp_path, cached):
    with monkeypatch.context() as patch:
        patch.setattr(train, "reading", lambda config: {"reader": 1, "budget": 6 * 4 * 16 + 1})
        train.main(flags("whole", "--data old/a.csv --fwd bf16 --bwd bf16"))
        train.main(flags("parts", "--data old/a.csv --fwd bf16 --bwd bf16 --stop-after 2"))
    config = json.loads(Path("parts/config.json").read_text())
    for later in ("column", "encoding", "reader", "budget"):
        del config[later]
    Path("parts/config.json").write_text(json.dumps(config))
    if not cached:
        shutil.rmtree(tmp_path / "tokens")
    resume("parts", "--stop-after 2")
    resume("parts")
    assert_same_run("whole", "parts")


def test_a_token_folder_of_the_first_release_grows_only_if_its_source_still_reads_the_same(misread):
    path = Path("old/train.jsonl").resolve()
    data.load("old/train.jsonl", None, 100, out=Path("same"), reader=1)
    stamps = sources.digest([(str(path), path.stat().st_size, path.stat().st_mtime_ns)])
    recipe = {"source": stamps, "tokenizer": "bytes", "column": "text", "encoding": None}
    assert json.loads(Path("same/meta.json").read_text())["recipe"] == recipe
    assert len(data.load("old/train.jsonl", None, 2000, out=Path("same")).train) == 2000
    data.load("old/a.csv", None, 100, out=Path("other"), reader=1)
    with pytest.raises(DataError, match="tokens of other text or settings"):
        data.load("old/a.csv", None, 2000, out=Path("other"))
