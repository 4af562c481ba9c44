"""However its documents are stored, a corpus gives the same tokens. What is not text is refused by what it is."""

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
import pyarrow
import pyarrow.feather
import pyarrow.parquet
import pytest

from corpora import ids_of, jsonl, prose, write
from nanoquartet.corpus import formats, sources
from quartet import data
from quartet.data import DataError

pytestmark = pytest.mark.usefixtures("isolated")

TEXTS = [f'"Said {i}", she said; a\ttab | a bar\\\n{prose(12, i)}end {i}' for i in range(40)] + ["NA", "007", "null"]
ROWS = [{"id": i, "text": text} for i, text in enumerate(TEXTS)]
LINES = jsonl(ROWS).encode()


def read(source, **options):
    return bytes(ids_of(data.load(str(source), None, None, **options))).decode()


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


def zstd(content):
    return pyarrow.compress(content, "zstd", asbytes=True)


def chats(column, message):
    """Each text as two messages, cut at its first line end."""
    return [{column: [message(part) for part in text.split("\n", 1)]} for text in TEXTS]


FORMS = {
    "a.jsonl.zst": zstd(LINES),
    "frames.jsonl.zst": zstd(LINES[:999]) + zstd(LINES[999:]),
    "a.jsonl.lz4": pyarrow.compress(LINES, "lz4", asbytes=True),
    "A.JSONL.BZ2": bz2.compress(LINES),
    "a.jsonl.xz": lzma.compress(LINES),
    "unpacked-by-a-browser.jsonl.xz": LINES,
    "shard-00": gzip.compress(LINES),
    "rows.txt": LINES,
    "a.zip": zipped({"a/README.md": prose(900), "a/a.csv": table(), "__MACOSX/a/._a.csv": b"\0"}),
    "nested.zip": zipped({"a.jsonl.zst": zstd(LINES)}),
    "parquet.zip": zipped({"a.parquet": through(pyarrow.parquet.write_table)}),
    "a.tgz": tarred({"./LICENSE": b"Free", "./a.jsonl": LINES}),
    "objects.json": json.dumps(ROWS),
    "indented.json": json.dumps(ROWS, indent=2).encode("utf-16"),
    "strings.json": json.dumps([None, *TEXTS], indent=1),
    "pretty.jsonl": "\n".join(json.dumps(row, indent=2) for row in ROWS),
    "capital.jsonl": jsonl({"Text": text, "content": "not this"} for text in TEXTS),
    "content.jsonl": jsonl({"path": "a b.py", "content": text} for text in TEXTS),
    "only-words.jsonl": jsonl({"id": "17", "passage": text} for text in TEXTS),
    "chat.jsonl": jsonl(chats("messages", lambda text: {"role": "user", "content": text})),
    "parts.jsonl": jsonl(chats("messages", lambda text: {"content": [{"type": "image"}, {"text": text}]})),
    "sharegpt.parquet": through(pyarrow.parquet.write_table, chats("conversations", lambda text: {"value": text})),
    "a.feather": through(pyarrow.feather.write_feather),
    "a.csv": table(),
    "a.tsv": table(delimiter="\t", lineterminator="\n"),
    "excel.csv": ("sep=;\r\n" + table(("Id", " TEXT "), delimiter=";") + ";\r\n\r\n").encode("utf-8-sig"),
    "excel.txt": table(delimiter="\t").encode("utf-16"),
    "bars.csv": table(delimiter="|", quoting=csv.QUOTE_ALL),
    "title.csv": "Plays, poems and more\n\n" + table(),
    "padded-title.csv": "Text,\n,\n" + table(),
    "title-and-another-name.csv": "Export of May\n" + table(("id", "passage"), delimiter=";"),
    "one-column.csv": table(("text",), delimiter=";"),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_documents(tmp_path, name):
    assert read(write(tmp_path / "in" / name, FORMS[name])) == documents(TEXTS)
    assert [path.name for path in (tmp_path / "in").iterdir()] == [name]
    assert {path.name for path in tmp_path.glob("cache/*/*/*")} <= {"train.bin", "val.bin", "meta.json", ".lock"}


def test_a_folder_from_save_to_disk(tmp_path):
    datasets.Dataset.from_list(ROWS).save_to_disk(tmp_path / "one", num_shards=4)
    saved = datasets.load_from_disk(tmp_path / "one")
    saved.map(lambda row: {"text": "changed"})  # leaves its cache in the folder
    assert read(tmp_path / "one") == documents(TEXTS)
    splits = {"train": saved.select(range(30)), "validation": saved.select(range(30, 35)), "test": saved}
    datasets.DatasetDict(splits).save_to_disk(tmp_path / "three")
    assert read(tmp_path / "three") == documents(TEXTS[30:35] + TEXTS[:30])


@pytest.mark.parametrize(
    "name, content",
    [
        ("a.tsv", 'id\ttext\n1\t"Go," he said.\n2\t"Now"\n3\t  6" tall\n'),
        ("a.csv", 'id, text\n1, """Go,"" he said."\n2, """Now"""\n3, "  6"" tall"\n'),
        ("a.csv", 'id,text\n1,"""Go,"" he said."\n\ufeffid,text\n2,"""Now"""\n3,  6" tall\n'),
    ],
    ids=["no quoting", "spaces after commas", "joined by cat"],
)
def test_quotes_and_spaces_that_are_text_stay(tmp_path, name, content):
    assert read(write(tmp_path / name, content)) == '"Go," he said.\n"Now"\n  6" tall\n'


@pytest.mark.parametrize("start", ["Well, text, and more", '{"a": 1} is JSON', "[1] A note", "BZh9 is", "PK is"])
def test_prose_that_starts_like_something_else_stays_prose(tmp_path, start):
    text = f"{start}\n{prose(500)}"
    assert read(write(tmp_path / "a.txt", text)) == text


def test_a_named_column_and_encoding(tmp_path):
    source = write(tmp_path / "a.csv", table(("Text", "Body")).encode("cp1252"))
    assert read(source, column="body", encoding="cp1252") == documents(TEXTS)
    with pytest.raises(DataError, match=r"no column 'prose'.*\['Text', 'Body'\]"):
        read(source, column="prose", encoding="cp1252")
    with pytest.raises(DataError, match="unknown encoding 'ansi-1'"):
        read(source, encoding="ansi-1")


@pytest.mark.parametrize("name", ["a.json", "a.csv"])
def test_a_row_may_be_as_long_as_a_book(tmp_path, name):
    texts = ["first", "é\\ " * 100_000, "last"]
    content = json.dumps(texts) if name == "a.json" else "\n".join(["text", *texts])
    assert read(write(tmp_path / name, content)) == documents(texts)


def test_json_decodes_wherever_a_block_ends(tmp_path):
    row = json.dumps({"n": -1.5e-7, "ok": False, "text": "é 😀", "none": None})
    for padding in range(len(row) + 2):
        source = write(tmp_path / f"{padding}.json", "[" + " " * (65535 - padding) + f"{row},{row}]")
        assert [piece.text for piece in pieces(source)] == ["é 😀"] * 2


def pieces(source):
    return formats.read_file(sources.find(source, None, reader=3).train[0], None, None)


@pytest.mark.parametrize("name", ["a.json", "a.csv", "a.jsonl.zst", "a.jsonl.bz2", "a.zip", "a.tgz", "a.arrow"])
def test_memory_does_not_grow_with_the_file(tmp_path, name):
    texts = [f"{i} " + "word " * 400 for i in range(4000)]  # 8 MB

    def lines():
        return jsonl({"text": text} for text in texts).encode()

    def batches(table, file):
        with pyarrow.ipc.new_stream(file, table.schema) as writer:
            writer.write_table(table, max_chunksize=100)

    content = {
        "a.json": lambda: json.dumps(texts),
        "a.csv": lambda: "\n".join(["text", *texts]),
        "a.jsonl.zst": lambda: zstd(lines()),
        "a.jsonl.bz2": lambda: bz2.compress(lines()[: len(lines()) // 100].rpartition(b"\n")[0] + b"\n", 1) * 105,
        "a.zip": lambda: zipped({"a.jsonl": lines()}),
        "a.tgz": lambda: tarred({"a.jsonl": lines()}),
        "a.arrow": lambda: through(batches, [{"text": text} for text in texts]),
    }[name]()
    source = write(tmp_path / name, content)
    tracemalloc.start()
    size = sum(len(piece.text) for piece in pieces(source))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert size > 8e6 and peak < size / 4


POINTER = "version https://git-lfs.github.com/spec/v1\noid sha256:4d7a21\nsize 12345\n"
REFUSED = {
    "a.pdf": ("%PDF-1.4\n" + prose(900), "a PDF.*pdftotext"),
    "a.docx": (zipped({"word/document.xml": prose(900)}), "a Word file"),
    "a.xlsx": (zipped({"xl/workbook.xml": prose(900)}), "an Excel file"),
    "a.doc": (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(900), "a Word or Excel file"),
    "a.rtf": ("{\\rtf1 " + prose(900), "an RTF document"),
    "a.png": (b"\x89PNG\r\n" + bytes(900), "an image"),
    "a.tar.zst": (zstd(gzip.decompress(tarred({"a.txt": b"a"}))), "a tar archive.*Unpack"),
    "weights.dat": (random.Random(0).randbytes(9000), "a binary file"),
    "zeros.txt": (bytes(9000), "a binary file"),
} | {f"lfs.{ending}": (POINTER, "a Git LFS pointer.*git lfs pull") for ending in ["txt", "jsonl.zst", "parquet", "zip"]}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_not_text_is_refused_by_what_it_is(tmp_path, name):
    content, what = REFUSED[name]
    with pytest.raises(DataError, match=f"{name} is {what}"):
        read(write(tmp_path / "in" / name, content))
    write(tmp_path / "in/README.md", prose(900))
    with pytest.raises(DataError, match=f"{name} is {what}|skipped .*{name}"):  # never the README alone
        read(Path(tmp_path, "in"))
