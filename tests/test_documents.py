"""However its documents are stored, a corpus gives the same tokens. What cannot be read is refused by its cause."""

import bz2
import csv
import gzip
import io
import json
import lzma
import random
import tarfile
import tracemalloc
import zipfile
from pathlib import Path

import datasets
import pandas
import pyarrow
import pyarrow.feather
import pyarrow.parquet
import pytest

from corpora import ids_of, isolated, jsonl, prose, text_of, write  # noqa: F401
from quartet import data

pytestmark = pytest.mark.usefixtures("isolated")

TEXTS = [f'"Said {i}", she said; a\ttab | a bar\\\n{prose(12, i)}end {i}' for i in range(40)] + ["NA", "007", "null"]
ROWS = [{"id": i, "text": text} for i, text in enumerate(TEXTS)]
LINES = jsonl(ROWS).encode()


def read(source, **options):
    return bytes(ids_of(data.load(source, **options))).decode()


def saved(name, content):
    return write(Path(name), content)


def documents(texts):
    return "".join(text + "\n" for text in texts)


def table(header=("id", "text"), **dialect):
    file = io.StringIO()
    csv.writer(file, **dialect).writerows([header, *([i, text][-len(header) :] for i, text in enumerate(TEXTS))])
    return file.getvalue()


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def tarred(members):
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode="w:gz") as archive:
        for name, content in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(content)
            archive.addfile(info, io.BytesIO(content))
    return file.getvalue()


def through(writer, rows=ROWS):
    file = io.BytesIO()
    writer(pyarrow.Table.from_pylist(rows), file)
    return file.getvalue()


def chats(column, message):
    """Each text as two messages, cut at its first line end."""
    return [{column: [message(part) for part in text.split("\n", 1)]} for text in TEXTS]


FORMS = {
    "a.jsonl.zst": pyarrow.compress(LINES, "zstd", asbytes=True),
    "a.jsonl.lz4": pyarrow.compress(LINES, "lz4", asbytes=True),
    "A.JSONL.BZ2": bz2.compress(LINES),
    "a.jsonl.xz": lzma.compress(LINES),
    "a.jsonl.gz": LINES,
    "rows.txt": LINES,
    "windows.jsonl": LINES.decode().replace("\n", "\r\n\r\n").encode("utf-8-sig"),
    "powershell.jsonl": LINES.decode().encode("utf-16"),
    "a.zip": zipped({"a/README.md": prose(900), "a/a.csv": table(), "__MACOSX/a/._a.csv": b"\0"}),
    "parquet.zip": zipped({"a.parquet": through(pyarrow.parquet.write_table)}),
    "parquet.tgz": tarred({"a.parquet": through(pyarrow.parquet.write_table)}),
    "a.tgz": tarred({"./LICENSE": b"Free", "./a.jsonl": LINES}),
    "objects.json": json.dumps(ROWS),
    "strings.json": json.dumps([None, *TEXTS], indent=1),
    "pretty.jsonl": "\n".join(json.dumps(row, indent=2) for row in ROWS),
    "pandas.json": pandas.DataFrame(ROWS).to_json(),
    "capital.jsonl": jsonl({"Text": text, "content": "not this"} for text in TEXTS),
    "only-words.jsonl": jsonl({"id": "17", "passage": text} for text in TEXTS),
    "chat.jsonl": jsonl(chats("messages", lambda text: {"role": "user", "content": text})),
    "chat[1].parquet": through(pyarrow.parquet.write_table, chats("conversations", lambda text: {"value": text})),
    "a.feather": through(pyarrow.feather.write_feather),
    "a.csv": table(),
    "old-mac.csv": table(lineterminator="\n").replace("\n", "\r"),
    "a.tsv": table(delimiter="\t", lineterminator="\n"),
    "excel.csv": ("sep=;\r\n" + table(("Id", " TEXT "), delimiter=";") + ";\r\n\r\n").encode("utf-8-sig"),
    "big-endian.jsonl": ("\ufeff" + LINES.decode()).encode("utf-32-be"),
    "excel.txt": table(delimiter="\t").encode("utf-16"),
    "bars.csv": table(delimiter="|", quoting=csv.QUOTE_ALL),
    "title.csv": "Plays, poems and more\n\n" + table(),
    "title.tsv": '"Plays" and more\n\n' + table(delimiter="\t"),
    "padded-title.csv": "Text,\n,\n" + table(),
    "title-and-another-name.csv": "Export of May\n" + table(("id", "passage"), delimiter=";"),
    "one-column.csv": table(("text",), delimiter=";"),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_documents(name):
    assert read(saved(name, FORMS[name])) == documents(TEXTS)


def test_a_folder_from_save_to_disk():
    whole = datasets.Dataset.from_list(ROWS)
    whole.save_to_disk("one", num_shards=4)
    datasets.load_from_disk("one").map(lambda row: {"text": "changed"})  # leaves its cache in the folder
    assert read("one") == documents(TEXTS)
    splits = {"train": whole.select(range(30)), "validation": whole.select(range(30, 35)), "test": whole}
    datasets.DatasetDict(splits).save_to_disk("three")
    assert read("three") == documents(TEXTS[30:35] + TEXTS[:30])


@pytest.mark.parametrize("before", [0, 500])
@pytest.mark.parametrize(
    "texts", [['"Go', "on and", "on"], ['"Go', "on", 'for 6"', "more"], ['"Go," he said.', '"Now"']]
)
def test_a_quote_that_opens_a_tsv_field_swallows_no_rows(texts, before):
    texts = ["plain words"] * before + texts
    assert read(saved("a.tsv", "id\ttext\n" + "".join(f"7\t{text}\n" for text in texts))) == documents(texts)
    assert read(saved("b.tsv", "text\tid\n" + "".join(f"{text}\t7\n" for text in texts))) == documents(texts)


@pytest.mark.parametrize(
    "content",
    [
        'id, text\n1, """Go,"" he said."\n2, """Now"""\n3, "  6"" tall"\n',
        'id,text\n1,"""Go,"" he said."\n\ufeffid,text\n2,"""Now"""\n3,  6" tall\n',
    ],
    ids=["spaces after commas", "joined by cat"],
)
def test_quotes_and_spaces_that_are_text_stay(content):
    assert read(saved("a.csv", content)) == '"Go," he said.\n"Now"\n  6" tall\n'


@pytest.mark.parametrize("start", ["Well, text, and more", '{"a": 1} is JSON', "[1] A note", "PK is"])
def test_prose_stays_prose_and_only_its_line_ends_change(start):
    text = f"{start}\n{prose(500)}"
    assert read(saved("a.txt", text.replace("\n", "\r\n").encode("utf-8-sig"))) == text


def test_a_named_column_and_encoding():
    source = saved("a.csv", table(("Text", "Body")).encode("cp1252"))
    assert read(source, column="body", encoding="cp1252") == documents(TEXTS)
    with pytest.raises(data.DataError, match=r"no column 'prose'.*\['Text', 'Body'\]"):
        read(source, column="prose", encoding="cp1252")
    with pytest.raises(data.DataError, match="unknown encoding 'ansi-1'"):
        read(source, encoding="ansi-1")


@pytest.mark.parametrize("name", ["a.txt", "a.csv", "a.jsonl.gz", "a.zip"])
def test_memory_does_not_grow_with_the_file(name, monkeypatch):
    monkeypatch.setattr(data, "_VAL_CHARS", 1000)
    texts = [f"{i} " + "word " * 400 for i in range(4000)]  # 8 MB
    content = jsonl({"text": text} for text in texts) if "json" in name else documents(["text", *texts])
    saved(name, zipped({"a.csv": content}) if name == "a.zip" else content)
    tracemalloc.start()
    assert len(data.load(name, budget=1000).train) == 1000
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e6


REFUSED = {
    "a.pdf": ("%PDF-1.4\n" + prose(900), "a PDF.*pdftotext"),
    "a.docx": (zipped({"word/document.xml": prose(900)}), "a Word, Excel"),
    "lfs.txt": ("version https://git-lfs.github.com/spec/v1\noid sha256:4d7a21\n", "git lfs pull"),
    "weights.dat": (random.Random(0).randbytes(9000), "is not UTF-8 text"),
    "latin.txt": (("plain\n" * 99 + "café").encode("cp1252"), "line 100: byte 0xe9 .*--encoding"),
    "nul.txt": ("plain\n" * 9 + "a\0b", "line 10: a NUL"),
    "unmarked.txt": (prose(99).encode("utf-16-le"), "NUL.*utf-16-le"),
    "cut.jsonl.xz": (lzma.compress(LINES)[:-99], "cannot read.*whole"),
    "cut.jsonl": (LINES[:-9], "line 43: broken JSON"),
    "cut.json": (json.dumps(ROWS)[:-1], "broken JSON"),
    "cut.parquet": (through(pyarrow.parquet.write_table)[:-9], "cannot read.*whole"),
    "cut.zip": (zipped({"a.txt": prose(900)})[:-99], "as an archive"),
    "packed": (gzip.compress(LINES), "Add .gz to its name"),
    "packed.jsonl": (lzma.compress(LINES), "Add .xz to its name"),
    "a.pq": (through(pyarrow.parquet.write_table), "the ending .parquet"),
    "comma.json": (json.dumps(ROWS)[:-1] + ",]", "broken JSON.*,]"),
    "other-key.jsonl": (jsonl([*ROWS, {"txt": "lost"}]), "line 44: no text in 'text'"),
    "nested.json": (json.dumps({"name": "a set", "rows": ROWS}), "cannot tell which column"),
    "two.csv": ("title,body\na b,c d\n", "cannot tell which column.*--column"),
    "twice.csv": ("text,text\na b,c d\n", "two columns named"),
    "commas.csv": ("id,text\n1,one, two\n2,three\n3,four\n", "line 2: 3 cells under a header of 2"),
    "quote.csv": ('id,text\n1,"open\n2,shut\n3,a "b" c\n', "line 2: broken quotes"),
    "doubtful.tsv": ('text\n"one\ntwo"\nthree\n', "cannot tell whether the quote"),
    "empty.txt": ("", "empty or too short"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_read_is_refused_by_its_cause(name):
    content, cause = REFUSED[name]
    with pytest.raises(data.DataError, match=cause) as error:
        read(saved(name, content))
    assert name in str(error.value) and "\n" not in str(error.value)


# ---- Which files are read


def make(*names):
    """Files whose only words are their own names."""
    for name in names:
        text = f"<{name}>" * 200 + "\n"
        content = {".jsonl": jsonl([{"text": text}] * 2), ".json": json.dumps([text]), ".csv": f"id,Text\n1,{text}"}
        saved(name, content.get(Path(name).suffix, text))


def names_in(text):
    return list(dict.fromkeys(part.partition(">")[0] for part in text.split("<")[1:] if ">" in part))


@pytest.mark.parametrize(
    "taken, skipped",
    [
        ("data/a.jsonl data/b.jsonl", "README.md LICENSE dataset_infos.json load.py"),
        ("a.csv b.csv", "notes.txt"),
        ("notes.txt diary.txt part/README.md", "README.md"),
        ("train.py test_train.py dev.py x.cu Makefile docs/a.md", "README.md package.json cases.csv"),
        ("wiki_00 wiki_01", ""),
        ("train.jsonl", "test.jsonl"),
    ],
)
def test_a_folder_gives_its_data_and_names_the_rest(taken, skipped):
    make(*(f"in/{name}" for name in f"{taken} {skipped}".split()))
    assert sorted(names_in(read("in"))) == sorted(f"in/{name}" for name in taken.split())
    said = " ".join(note for note in data.load("in").notes if note.startswith("skipped"))
    assert all(name in said for name in skipped.split()) and bool(said) == bool(skipped)


@pytest.mark.parametrize(
    "titles",
    [
        ["The Girl on the Train.txt", "The Turing Test.txt", "Emma.txt"],
        ["the_girl_on_the_train.txt", "the_turing_test.txt"],
        ["train-dreams.txt", "test-pilot.txt", "val-mcdermid.txt"],
        ["The Train.txt", "The Test.txt"],
        ["Train Dreams/1.txt", "Test Pilot/1.txt"],
    ],
)
def test_the_titles_of_books_make_no_splits(titles):
    make(*(f"in/{title}" for title in titles))
    assert len(read("in")) == sum(Path("in", title).stat().st_size for title in titles)
    assert "for validation" not in data.load("in").notes[0]


@pytest.mark.parametrize(
    "names",
    [
        "train.txt val.txt test.txt",
        "wiki.train.raw wiki.valid.raw wiki.test.raw",
        "train/a.txt dev/b.txt test/c.txt",
        "train_xl.jsonl dev.jsonl test.jsonl",
        "en/c4-train.00000-of-01024.json en/c4-validation.00000-of-00008.json en/c4-test.json",
        "Stories-Train-00-2d5a.txt Stories-Valid-00-9fe1.txt Stories-Test-00-77ab.txt",
    ],
)
def test_a_source_keeps_its_own_splits(names):
    train, val, _ = paths = [f"in/{name}" for name in names.split()]
    make(*paths)
    for corpus in data.load("in"), data.load(paths):
        assert (names_in(text_of(corpus.train)), names_in(text_of(corpus.val))) == ([train], [val])


def test_several_paths_a_glob_and_a_tilde(monkeypatch):
    make("in/b.txt", "in/a.jsonl", "in/README.md", "in/sub/c.py", "odd[1].txt")
    assert names_in(read(["in/sub", "in/b.txt", "in/README.md", "in/b.txt"])) == [
        "in/sub/c.py",
        "in/b.txt",
        "in/README.md",
    ]
    assert names_in(read("in/*")) == names_in(read("in/**")) == ["in/a.jsonl", "in/b.txt", "in/sub/c.py"]
    assert names_in(read("odd[1].txt")) == ["odd[1].txt"]
    with pytest.raises(data.DataError, match=r"in/\*.csv: no file matches"):
        read("in/*.csv")
    with pytest.raises(data.DataError, match="gone.txt: no such file"):
        read(["in/b.txt", "gone.txt"])
    monkeypatch.setenv("HOME", str(Path("in").absolute()))
    assert names_in(read("~/**/*.py")) == ["in/sub/c.py"]
    recorded = data.absolute("in/*.txt")
    monkeypatch.chdir("in")
    assert names_in(read(recorded)) == ["in/b.txt"]


def test_an_archive_is_read_unless_it_has_been_unpacked_beside_itself():
    text = prose(900)
    saved("in/a.zip", zipped({"a.txt": text}))
    assert read("in") == text
    saved("in/a.txt", text)
    assert read("in") == text and "skipped a.zip (archives beside other text)" in data.load("in").notes
