"""What is in a file: rows, or one text. A format of rows is one function and one entry of ROW_FORMATS."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from nanoquartet.corpus import csv_rows, json_rows
from nanoquartet.corpus.columns import Piece, Row, documents, is_wanted
from nanoquartet.corpus.files import File, first_bytes, open_bytes, read_text, refuse_binary
from nanoquartet.errors import UserError, explain

Reader = Callable[[File, str | None, str | None], Iterator[Row]]  # takes the file, --column and --encoding
_BATCH_ROWS = 256


def _batch_rows(file: File, batches: Iterable[Any]) -> Iterator[Row]:
    number = 0
    for batch in batches:
        for first in range(0, len(batch), _BATCH_ROWS):
            for fields in batch.slice(first, _BATCH_ROWS).to_pylist():
                number += 1
                yield Row(f"{file}, row {number}", fields)


def _parquet(file: File, column: str | None, encoding: str | None) -> Iterator[Row]:
    from pyarrow.parquet import ParquetFile

    with open_bytes(file) as stream, explain(f"cannot read {file} as Parquet", "Check that the file is whole."):
        refuse_binary(file, stream.peek())
        table = ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False)
        yield from _batch_rows(file, table.iter_batches(_BATCH_ROWS, use_threads=False))


def _arrow(file: File, column: str | None, encoding: str | None) -> Iterator[Row]:
    from pyarrow import ipc

    with open_bytes(file) as stream, explain(f"cannot read {file} as Arrow", "Check that the file is whole."):
        refuse_binary(file, stream.peek())
        if stream.peek().startswith(b"ARROW1"):  # the form with an index; `datasets` writes the one without
            table = ipc.open_file(stream)
            yield from _batch_rows(file, map(table.get_batch, range(table.num_record_batches)))
        else:
            yield from _batch_rows(file, ipc.open_stream(stream))


ROW_FORMATS: dict[str, Reader] = {
    ".json": json_rows.read,
    ".jsonl": json_rows.read,
    ".ndjson": json_rows.read,
    ".csv": csv_rows.read,
    ".tsv": csv_rows.read,
    ".parquet": _parquet,
    ".arrow": _arrow,
    ".feather": _arrow,
}


def _first_keys(file: File) -> list[str]:
    try:
        return list(next(json_rows.read(file, None, "latin-1")).fields)  # any byte is valid in that encoding
    except UserError:
        return []


def sniff(file: File, column: str | None) -> Reader | None:
    """The format of a file whose name does not tell: rows if it starts as a table with a text column does."""
    start = first_bytes(file)
    if start.startswith(b"PAR1\x15"):
        return _parquet
    if start.startswith((b"ARROW1\0", b"\xff\xff\xff\xff")):
        return _arrow
    text = start.replace(b"\0", b"").decode("ascii", errors="ignore").lstrip()  # near enough in any encoding
    if re.match(r'(\[\s*)?\{\s*"[^"\n]*"\s*:', text):
        return json_rows.read if any(is_wanted(key, column) for key in _first_keys(file)) else None
    names = [name.strip('"') for name in re.split("[,;\t|]", text.splitlines()[0] if text else "")]
    is_header = len(names) > 1 and not any(name.startswith(" ") or len(name) > 40 for name in names)
    return csv_rows.read if is_header and any(is_wanted(name, column) for name in names) else None


def read_rows(path: Path, column: str, encoding: str | None = None) -> Iterator[Row]:
    """The rows of a file that must hold some. `column` is one that they have. If nothing else tells, they are JSON."""
    file = File(path)
    read = ROW_FORMATS.get(file.suffix) or sniff(file, column) or json_rows.read
    return read(file, column, encoding)


def _cut(blocks: Iterable[str], unbroken: Sequence[str]) -> Iterator[Piece]:
    """One document in pieces, to bound memory. Early pieces are short, so that a small file splits well."""
    held, done = "", 0
    for block in blocks:
        long_enough = len(held) > min(done // 16, 1 << 16)
        too_long = len(held) > min(done // 8 + 1024, 1 << 18)
        gap = re.search(r"(?<=\S) ", block) if long_enough else None  # no token spans a cut before a word's space
        if gap or (too_long and not any(word in held[1 - len(word) :] + block[: len(word) - 1] for word in unbroken)):
            cut = gap.start() if gap else 0
            yield Piece(held + block[:cut], False)
            done += len(held)
            held = block[cut:]
        else:
            held += block
    if held:
        yield Piece(held, True)


def read_file(
    file: File, rows: Reader | None, column: str | None, encoding: str | None, whole: bool, unbroken: Sequence[str] = ()
) -> Iterator[Piece]:
    """A row is a document, and so is a file with no `rows`. Unless `whole`, it is cut, but not inside `unbroken`."""
    if rows:
        yield from documents(rows(file, column, encoding), column)
    elif not whole:
        yield from _cut(read_text(file, encoding), unbroken)
    elif text := "".join(read_text(file, encoding)):
        yield Piece(text, True)
