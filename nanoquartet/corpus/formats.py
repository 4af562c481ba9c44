"""What is in a file: rows, or one text. A format of rows is one function and one entry of ROW_FORMATS."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from nanoquartet.corpus import csv_rows, json_rows
from nanoquartet.corpus.columns import Piece, Row, documents, is_wanted
from nanoquartet.corpus.files import File, first_bytes, open_bytes, read_text, refuse_binary
from nanoquartet.errors import UserError, explain

Reader = Callable[[File, str | None, str | None], Iterator[Row]]  # takes the file, --column and --encoding
_BATCH_ROWS = 256


def _batches(kind: str, stream: Any) -> Iterable[Any]:
    from pyarrow import ipc, parquet

    if kind == "Parquet":
        table = parquet.ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False)
        return table.iter_batches(_BATCH_ROWS, use_threads=False)
    if stream.peek().startswith(b"ARROW1"):  # the form with an index; `datasets` writes the one without
        table = ipc.open_file(stream)
        return map(table.get_batch, range(table.num_record_batches))
    return ipc.open_stream(stream)


def _columnar(kind: str, file: File, column: str | None, encoding: str | None) -> Iterator[Row]:
    with open_bytes(file) as stream, explain(f"cannot read {file} as {kind}", "Check that the file is whole."):
        refuse_binary(file, stream.peek())
        numbers = count(1)
        for batch in _batches(kind, stream):
            for first in range(0, len(batch), _BATCH_ROWS):
                for fields in batch.slice(first, _BATCH_ROWS).to_pylist():
                    yield Row(f"{file}, row {next(numbers)}", fields)


ROW_FORMATS: dict[str, Reader] = {
    ".json": json_rows.read,
    ".jsonl": json_rows.read,
    ".ndjson": json_rows.read,
    ".csv": csv_rows.read,
    ".tsv": csv_rows.read,
    ".parquet": partial(_columnar, "Parquet"),
    ".arrow": partial(_columnar, "Arrow"),
    ".feather": partial(_columnar, "Arrow"),
}


def sniff(file: File, column: str | None) -> Reader | None:
    """The format of a file whose name does not tell: rows if it starts as a table with a text column does."""
    start = first_bytes(file)
    if start.startswith(b"PAR1\x15"):
        return ROW_FORMATS[".parquet"]
    if start.startswith((b"ARROW1\0", b"\xff\xff\xff\xff")):
        return ROW_FORMATS[".arrow"]
    text = start.replace(b"\0", b"").decode("ascii", errors="ignore").lstrip()  # near enough in any encoding
    if re.match(r'(\[\s*)?\{\s*"[^"\n]*"\s*:', text):
        with suppress(UserError):
            keys = next(json_rows.read(file, None, "latin-1")).fields  # any byte is valid in that encoding
            return json_rows.read if any(is_wanted(key, column) for key in keys) else None
        return None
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
    file: File, column: str | None, encoding: str | None, whole: bool = False, unbroken: Sequence[str] = ()
) -> Iterator[Piece]:
    """A row is a document, and so is a file with no rows. Unless `whole`, it is cut, but not inside `unbroken`."""
    if file.rows:
        yield from documents(file.rows(file, column, encoding), column)
    elif not whole:
        yield from _cut(read_text(file, encoding), unbroken)
    elif text := "".join(read_text(file, encoding)):
        yield Piece(text, True)
