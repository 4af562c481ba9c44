"""Text files and folders, as people save them."""

import gzip

import pyarrow
import pyarrow.parquet
import pytest

from corpora import (
    ids_of,
    joined,
    jsonl,
    prepare,
    prose,
    rows,
    text_of,
    write,
)
from nanoquartet.corpus import sources
from quartet import data
from quartet.data import DataError

pytestmark = pytest.mark.usefixtures("isolated")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16-le", "utf-16-be", "utf-32-le"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("name", ["a.txt", "A.TXT.gz", "a.jsonl", "a.json.gz"])
def test_a_file_gives_its_text_however_it_was_saved(tmp_path, encoding, newline, name):
    records = rows(30)
    content = "\n \n" + jsonl(records).replace("\n", "\n\n", 3) + "\n" if "json" in name else joined(records)
    mark = "" if encoding.startswith("utf-8") else "\ufeff"
    corpus = data.load(write(tmp_path / name, (mark + content).replace("\n", newline).encode(encoding)), None, None)
    assert text_of(corpus.val) + text_of(corpus.train) == joined(records)
    assert (corpus.tokenizer, corpus.vocab_size, corpus.bytes_per_token) == ("bytes", 256, 1.0)


@pytest.mark.parametrize(
    "text", [prose(2000), prose(60000), "漢字" * 20000 + "\n"], ids=["small", "large", "no spaces"]
)
def test_about_a_tenth_is_held_out(tmp_path, text):
    corpus = data.load(write(tmp_path / "a.txt", text), None, None)
    in_order = data.load(str(tmp_path / "a.txt"), None, None, reader=2)
    assert text_of(in_order.val) + text_of(in_order.train) == text
    assert sorted(text_of(corpus.val) + text_of(corpus.train)) == sorted(text)
    assert 0.1 <= len(text_of(corpus.val)) / len(text) < 0.21


def test_pieces_give_the_tokens_of_the_whole_text(tmp_path, gpt2):
    text = prose(30000)
    corpus = data.load(write(tmp_path / "a.txt", text), "gpt2", None)
    whole = gpt2.encode_ordinary(text) + [gpt2.eot_token]
    assert ids_of(data.load(str(tmp_path / "a.txt"), "gpt2", None, reader=2)) == whole
    assert sorted(ids_of(corpus)) == sorted(whole)
    assert "<|endoftext|>" in text and ids_of(corpus).count(gpt2.eot_token) == 1
    assert corpus.bytes_per_token == len(gpt2.decode_bytes(corpus.val[:].tolist())) / len(corpus.val)


def test_parquet_with_a_named_column_and_empty_rows(tmp_path):
    texts = [record["text"] for record in rows(500)]
    pyarrow.parquet.write_table(
        pyarrow.table({"title": ["A title"] * 502, "body": [None, "", *texts]}),
        tmp_path / "a.parquet",
        row_group_size=100,
    )
    with pytest.raises(DataError, match=r"a.parquet, row 1: .*\['title', 'body'\].*--column"):
        data.load(str(tmp_path / "a.parquet"), None, None)
    assert bytes(ids_of(prepare(tmp_path / "a.parquet", tmp_path / "out", "--column", "body"))).decode() == "".join(
        texts
    )


def test_byte_documents_end_in_a_newline_and_half_a_surrogate_pair_is_no_error(tmp_path):
    source = write(tmp_path / "a.jsonl", '{"text": "one"}\n\ufeff{"text": "two\\n"}\n{"text": "\\ud83d three"}')
    assert bytes(ids_of(data.load(source, None, None))) == b"one\ntwo\n? three\n"


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16-le"])
def test_an_unmarked_encoding_must_be_named(tmp_path, encoding):
    text = "plain\ntext\nnaïve " + prose(1000)
    source = write(tmp_path / "a.txt", text.encode(encoding))
    with pytest.raises(DataError, match=f"a.txt, line {3 if encoding == 'cp1252' else 1}: byte 0x.*--encoding"):
        data.load(source, None, None)
    assert bytes(ids_of(prepare(source, tmp_path / "out", "--encoding", encoding))).decode() == text


def test_a_folder_gives_each_text_file_once(tmp_path):
    names = ["a.txt", "b.md", "sub/c.txt.gz", ".hidden.txt", ".git/d.txt", "picture.png"]
    for name in names:
        write(tmp_path / "in" / name, name + "\n")
    write(tmp_path / "in/empty.txt", "")
    write(tmp_path / "in/rows.jsonl", '{"text": "row"}')
    for _ in range(2):  # the second time, the output lies among the input
        lines = bytes(ids_of(prepare(tmp_path / "in", tmp_path / "in/tokens"))).decode().split()
        assert sorted(lines) == ["a.txt", "b.md", "row", "sub/c.txt.gz"]


def test_a_folder_keeps_its_own_splits(hub, c4):
    corpus = data.load(str(hub.root / "allenai/c4"), None, None)
    assert text_of(corpus.val) == joined(c4[3])
    assert sorted(text_of(corpus.train).split("\n")) == sorted(joined(sum(c4[:3], [])).split("\n"))


def test_titles_that_happen_to_name_a_split_lose_no_text(tmp_path):
    names = ["the-night-train.txt", "val-d-isere.txt"] + [f"a-long-novel-{i}.txt" for i in range(5)]
    for name in names:
        write(tmp_path / "in" / name, name)
    assert sorted(bytes(ids_of(data.load(str(tmp_path / "in"), None, None))).decode().split()) == sorted(names)


def test_stdlib_holds_out_whole_files_and_leaves_out_what_varies(tmp_path, monkeypatch):
    kept = [f"module{i}.py" for i in range(20)] + ["unittest/case.py", "site.py"]
    optional = ["site-packages/x.py", "dist-packages/x.py", "test/x.py", "ctypes/test/x.py", "tkinter/x.py", "x.txt"]
    for name in kept + optional:
        write(tmp_path / "lib" / name, f"{name} " * 200 + "\n")
    monkeypatch.setattr(sources.sysconfig, "get_path", lambda name: str(tmp_path / "lib"))
    corpus = data.load("stdlib", None, None)
    train, val = set(text_of(corpus.train).split()), set(text_of(corpus.val).split())
    assert val and not train & val and train | val == set(kept)


def test_the_real_stdlib():
    corpus = data.load("stdlib", None, 100_000)
    assert len(corpus.train) == 100_000 and 400_000 < len(corpus.val) < 2_000_000
    assert "\nimport " in text_of(corpus.val)


@pytest.mark.parametrize(
    "name, content, message",
    [
        ("a.txt", "", "a.txt is empty or too short.*Add more text"),
        ("a.txt", "A few words.", "a.txt is empty or too short.*Add more text"),
        ("a.txt", b"line\n" * 500 + b"caf\xe9", "a.txt, line 501: byte 0xe9 is not UTF-8.*Save the file as UTF-8"),
        ("a.txt", "text".encode("utf-16")[:-1], "cannot read .*a.txt.*truncated.*whole"),
        ("a.jsonl", '{"text": "a"}\n\n{"text": "b', "a.jsonl, line 3: broken JSON.*Mend or remove"),
        ("a.jsonl", '{"text": "a"}\n{"body": "b"}', r"a.jsonl, line 2: no text in 'text'.*\['body'\].*--column"),
        ("a.jsonl", '{"text": 7}', "a.jsonl, line 1: no text in 'text'"),
        ("a.jsonl", '{"text": "a\n{"text": "b"}', "a.jsonl, line 1: broken JSON"),
        ("a.json", '[{"text": "a"},\n 7]', "a.json, line 2: a row is neither"),
        ("a.json", '[{"text": "a"},\n', "a.json, line 2: the JSON array never closes.*whole"),
        ("a.json", '{"data": [{"id": 1}]}', r"a.json, line 1: cannot tell which column.*\['data'\]"),
        ("a.jsonl", '{"content": "a", "messages": []}', r"\['content', 'messages'\].*--column"),
        ("a.csv", "question,answer\nWhy so?,Just so.", r"a.csv, line 2: .*\['question', 'answer'\].*--column"),
        ("a.csv", "1,no header here\n2,so no row may be lost", "a.csv, line 2: cannot tell which column"),
        ("a.csv", "text,text\na,b", "two columns named 'text'"),
        ("a.csv", "id,text\n1,a\n2,b\n3,one, two", "a.csv, line 4: 3 cells under a header of 2.*double quotes"),
        ("a.csv", 'id,text\n1,a\n2,"open\n3,b', "a.csv, line 3: broken quotes"),
        ("a.arrow", "not Arrow", "cannot read .*a.arrow as Arrow.*whole"),
        ("a.zip", b"PK\x03\x04 cut short", "cannot read .*a.zip as an archive.*whole"),
        ("a.txt.zst", pyarrow.compress(prose(9000).encode(), "zstd", True)[:-99], "cannot read .*a.txt.zst.*whole"),
        ("a.parquet", "not Parquet", "cannot read .*a.parquet as Parquet.*whole"),
        ("a.txt.GZ", gzip.compress(prose(9000).encode())[:-99], "cannot read .*a.txt.GZ.*whole"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_bad_file_gets_one_line_with_the_place_and_the_remedy(tmp_path, name, content, message):
    with pytest.raises(SystemExit, match=f"^error: [^\n]*{message}[^\n]*$"):
        prepare(write(tmp_path / name, content), tmp_path / "out")


@pytest.mark.parametrize("source", ["missing.txt", "texts/missing", "other/missing.jsonl", "wikitext"])
def test_a_mistyped_path_is_not_looked_up_on_the_hub(tmp_path, monkeypatch, source):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "texts").mkdir()
    with pytest.raises(DataError, match=f"{source}: no such file or folder"):
        data.load(source, None, None)
    with pytest.raises(DataError, match="texts holds no text"):
        data.load("texts", None, None)


def test_a_stray_nul_is_named_and_can_be_kept(tmp_path):
    source = write(tmp_path / "a.txt", "one line\n" * 700 + "a\0b\n" + "another\n" * 700)
    with pytest.raises(DataError, match="line 701: there is a stray NUL.*tr -d.*--encoding utf-8"):
        data.load(source, None, None)
    assert 0 in data.load(source, None, None, encoding="utf-8").train[:]
