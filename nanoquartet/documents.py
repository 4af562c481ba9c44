"""What a file holds: one text, or rows. A format of rows is one function and one entry of FORMATS.

`datasets` reads Parquet, Arrow and the Hub. Text, CSV and JSON go through Python's own modules, because its readers
hold a whole text in memory, drop cells and quotes in silence, and cannot tell a row with no text from a misnamed key.
"""

import bz2
import codecs
import csv
import glob
import gzip
import io
import json
import lzma
import re
import shutil
import tarfile
import tempfile
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache, partial
from itertools import chain, islice, tee
from pathlib import Path
from typing import Any, NamedTuple

from nanoquartet.command import UserError, explain

USUAL_COLUMNS = ("text", "content", "messages", "conversations")


class Row(NamedTuple):
    place: str  # for messages, such as "a.jsonl, line 7"
    fields: dict[str, Any]


class Piece(NamedTuple):
    """A document, or a part of a long one."""

    text: str
    ends_document: bool
    column: str | None = None  # that it comes from


class File(NamedTuple):
    path: Path
    member: str = ""  # its name inside the archive at `path`
    name: str = ""  # within the source
    size: int = 0
    rows: "Format | None" = None  # None for plain text

    def __str__(self) -> str:
        return f"{self.path}/{self.member}" if self.member else str(self.path)

    @property
    def plain_name(self) -> str:
        """In lower case, and without the ending of its compression: "data/A.JSONL.gz" gives "a.jsonl"."""
        name = Path(str(self).lower())
        return name.stem if name.suffix in _DECOMPRESSORS else name.name

    @property
    def suffix(self) -> str:
        return Path(self.plain_name).suffix

    @property
    def is_archive(self) -> bool:
        return not self.member and self.suffix in (".zip", ".tar", ".tgz")


Format = Callable[[File, str | None, str | None], Iterator[Row]]  # takes the file, --column and --encoding

# ---- Bytes and text


def _through_pyarrow(codec: str, stream: Any) -> Any:
    import pyarrow

    return pyarrow.CompressedInputStream(stream, codec)


_DECOMPRESSORS: dict[str, Callable[[Any], Any]] = {
    ".gz": gzip.open,
    ".gzip": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
    ".zst": partial(_through_pyarrow, "zstd"),
    ".zstd": partial(_through_pyarrow, "zstd"),
    ".lz4": partial(_through_pyarrow, "lz4"),
}
_NOT_TEXT = {  # by their first bytes
    b"version https://git-lfs": "a Git LFS pointer, not the data. Fetch that with `git lfs pull`.",
    b"%PDF-": "a PDF. Extract its text first, for instance with pdftotext.",
    b"{\\rtf1": "an RTF document. Save its text as .txt.",
    b"PK\3\4": "a Word, Excel, e-book or zip file. Save its text as .txt or .csv, or unpack it.",
    b"\x1f\x8b\x08": "compressed. Add .gz to its name.",
    b"\x28\xb5\x2f\xfd": "compressed. Add .zst to its name.",
    b"\xfd7zXZ": "compressed. Add .xz to its name.",
    b"BZh91AY&SY": "compressed. Add .bz2 to its name.",
    b"\x04\x22\x4d\x18": "compressed. Add .lz4 to its name.",
    b"PAR1\x15": "a Parquet table. Give it the ending .parquet.",
    b"ARROW1\0": "an Arrow table. Give it the ending .arrow.",
}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",  # it begins as UTF-16's does, so it comes first
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@lru_cache(2)
def members(archive: Path, modified: int) -> dict[str, tuple[int, Callable[[], Any]]]:
    """The size of each file in it, and how to open that. It stays open, or each member would list it anew."""
    with explain(f"cannot read {archive} as an archive", "Check that it is whole, or unpack it and name its folder."):
        if archive.suffix.lower() == ".zip":
            zipped = zipfile.ZipFile(archive)
            return {m.filename: (m.file_size, partial(zipped.open, m)) for m in zipped.infolist() if not m.is_dir()}
        tarred = tarfile.open(archive)  # noqa: SIM115
        return {m.name: (m.size, partial(tarred.extractfile, m)) for m in tarred if m.isfile()}


@contextmanager
def _open_bytes(file: File) -> Iterator[io.BufferedReader]:
    with explain(f"cannot read {file}", "Check that it is whole, and its ending and encoding."), ExitStack() as stack:
        if file.member:
            _, open_member = members(file.path, file.path.stat().st_mtime_ns)[file.member]
            stream = stack.enter_context(open_member())
        else:
            stream = stack.enter_context(open(file.path, "rb"))
        if decompress := _DECOMPRESSORS.get(Path(str(file)).suffix.lower()):
            stream = stack.enter_context(decompress(stream))
        yield io.BufferedReader(stream)


def _decoded(stream: io.BufferedReader, encoding: str | None) -> io.TextIOWrapper:
    """With no byte-order mark, and \\n for each line end. A bad byte becomes a character from U+DC80 to U+DCFF."""
    marked = [name for mark, name in _BYTE_ORDER_MARKS.items() if stream.peek(4).startswith(mark)]
    return io.TextIOWrapper(stream, marked[0] if marked else encoding or "utf-8", errors="surrogateescape")


def start_of(file: File, encoding: str | None = None) -> str:
    with _open_bytes(file) as stream:
        return _decoded(stream, encoding).read(4096)


def _read_text(file: File, encoding: str | None, block: int | None = None) -> Iterator[str]:
    """In blocks of so many characters, or else in lines."""
    wrong = re.compile("[\udc80-\udcff]" if encoding else "[\udc80-\udcff\0]")  # NULs betray UTF-16 with no mark
    with _open_bytes(file) as stream:
        for start, what in _NOT_TEXT.items():
            if stream.peek(32).startswith(start):
                raise UserError(f"{file} is {what}")
        decoded, line = _decoded(stream, encoding), 1
        for text in iter(partial(decoded.read, block), "") if block else decoded:
            if found := wrong.search(text):
                place = f"{file}, line {line + text.count(chr(10), 0, found.start())}"
                if found[0] == "\0":
                    remedy = "If this is UTF-16, give --encoding utf-16-le. If it is UTF-8, remove it: tr -d '\\000'."
                    raise UserError(f"{place}: a NUL character (0x00), which text does not have. {remedy}")
                cause = f"{place}: byte {ord(found[0]) & 0xFF:#04x} is not {encoding or 'UTF-8'} text"
                raise UserError(f"{cause}. Save the file as UTF-8 text, or name its encoding with --encoding.")
            line += text.count("\n")
            yield text


# ---- Rows


def _is_wanted(name: str, column: str | None) -> bool:
    """Whether a column has the name that the user gave, or else a usual one. Letter case does not count."""
    return name.strip().casefold() in ([column.strip().casefold()] if column else USUAL_COLUMNS)


def _json_values(file: File, encoding: str | None) -> Iterator[tuple[int, Any]]:
    """Each with its line. JSON Lines are read one at a time, and any other JSON whole."""
    lines = _read_text(file, encoding)
    top = list(islice(lines, 20))
    first_line = "".join(top).lstrip().partition("\n")[0]
    one_a_line = re.fullmatch(r'(\{.*\}|".*")[\s,]*', first_line)
    decoder = json.JSONDecoder(strict=False)  # people leave raw tabs in strings
    start_of_value = re.compile(r"[^\s\ufeff,]")  # files joined by `cat` keep their byte-order marks
    for line, text in enumerate(chain(top, lines) if one_a_line else ["".join(chain(top, lines))], 1):
        counted = end = 0
        while start := start_of_value.search(text, end):
            line += text.count("\n", counted, start.start())
            counted = start.start()
            try:
                value, end = decoder.raw_decode(text, counted)
            except json.JSONDecodeError as error:
                line += text[counted : error.pos].rstrip().count("\n")
                cause = f"{file}, line {line}: broken JSON ({error.msg} at {text[max(0, error.pos - 9) :][:20]!r})"
                raise UserError(f"{cause}. Mend or remove this row.") from None
            yield line, value


def _from_pandas(value: Any) -> Any:
    """The rows of an object that is a whole table, in any form of pandas' to_json. Any other value stays."""
    if not isinstance(value, dict) or not value:
        return value
    if value.keys() == {"schema", "data"}:
        return value["data"]
    if value.keys() - {"index"} == {"columns", "data"}:
        return [dict(zip(value["columns"], cells)) for cells in value["data"]]
    if not all(isinstance(each, dict) for each in value.values()):
        return value
    if "".join(value).isdigit():  # by the row's number, and then by column
        return list(value.values())
    index = next(iter(value.values()))
    if "".join(index).isdigit():
        return [{name: cells.get(row) for name, cells in value.items()} for row in index]
    return value


def _json_rows(file: File, column: str | None, encoding: str | None) -> Iterator[Row]:
    for line, value in _json_values(file, encoding):
        value = _from_pandas(value)
        for number, row in enumerate(value if isinstance(value, list) else [value], 1):
            place = f"{file}, row {number}" if isinstance(value, list) else f"{file}, line {line}"
            if not isinstance(row, dict | str | None):
                raise UserError(f"{place}: a row is neither a JSON object nor a string. Mend or remove it.")
            yield Row(place, row if isinstance(row, dict) else {column or "text": row})


def _header(sample: list[str], separator: str, column: str | None) -> tuple[tuple[bool, bool, float], int]:
    """How well this separator fits the first lines, and how many of them are then a title above the header."""
    reader = csv.reader(sample, delimiter=separator, skipinitialspace=True)
    rows, ends = [], [0]
    for cells in reader:
        rows.append(cells)
        ends.append(reader.line_num)
    widths = Counter(len(cells) for cells in rows if any(cells))
    width = max(widths, key=widths.__getitem__, default=0)
    top = list(enumerate(rows[:20]))
    named = [index for index, cells in top if any(_is_wanted(cell, column) for cell in cells)]
    full = [index for index, cells in top if len(cells) == width and sum(map(bool, cells)) >= min(2, width)]
    header = [*(index for index in named if index in full), *named, *full, 0][0]
    table = [cells for cells in rows[header:] if any(cells)] or [[]]
    agreement = sum(len(cells) == len(table[0]) for cells in table) / len(table)
    return (bool(named), len(table[0]) > 1 and agreement > 0.5, agreement), ends[header]


def _quotes_are_text(file: File, lines: Iterator[str], width: int) -> bool:
    """Many programs write TSV with no quoting. Then, read as quoted, it breaks, or a cell swallows whole rows."""
    lines, again = tee(lines)
    reader, done = csv.reader(lines, delimiter="\t", strict=True), 0
    try:
        for _ in reader:
            spanned = list(islice(again, reader.line_num - done))
            done = reader.line_num
            if len(spanned) > 1 and all(line.count("\t") >= width - 1 for line in (spanned[0], spanned[-1])):
                if width == 1:
                    cause = (
                        f"{file}: cannot tell whether the quote in {spanned[0][:40]!r} is text, or opens several lines"
                    )
                    raise UserError(f"{cause}. If it is text, rename the file to .txt, and otherwise to .csv.")
                return True
    except csv.Error:
        return True
    return False


def _csv_rows(file: File, column: str | None, encoding: str | None) -> Iterator[Row]:
    csv.field_size_limit(max(csv.field_size_limit(), 1 << 27))  # the module's own limit is shorter than a book
    lines = _read_text(file, encoding)
    sample = list(islice(lines, 200))
    one_column = "\t" if file.suffix == ".tsv" else "\x1f"  # it wins a tie, so that its commas need no quotes
    separator = max(one_column + ",\t;|", key=lambda each: _header(sample, each, column)[0])
    title = _header(sample, separator, column)[1]
    header = next(csv.reader(sample[title:], delimiter=separator), [])
    names = [name.strip().strip('"') for name in header]
    if twice := [name for name in names if _is_wanted(name, column) and names.count(name) > 1]:
        raise UserError(f"{file} has two columns named {twice[0]!r}, among {names}. Rename one.")

    unquoted = separator == "\t" and _quotes_are_text(file, islice(_read_text(file, encoding), title, None), len(names))
    spaced = len(header) > 1 and all(name.startswith(" ") for name in header[1:])  # as in "id, text"
    dialect: dict[str, Any] = {"quoting": csv.QUOTE_NONE if unquoted else csv.QUOTE_MINIMAL, "skipinitialspace": spaced}
    reader = csv.reader(chain(sample[title:], lines), delimiter=separator, strict=True, **dialect)
    remedy = "Put each cell in double quotes, and double each quote inside it."
    place = f"{file}, line {title + 1}"
    try:
        for index, cells in enumerate(reader):
            is_header = [cell.strip("\ufeff ") for cell in cells] == names  # again, in files joined by `cat`
            if index and "".join(cells).strip() and not is_header:
                if "".join(cells[len(names) :]).strip() or (unquoted and len(cells) < len(names)):
                    raise UserError(f"{place}: {len(cells)} cells under a header of {len(names)}. {remedy}")
                yield Row(place, dict(zip(names, cells)))
            place = f"{file}, line {title + reader.line_num + 1}"
    except csv.Error as error:
        raise UserError(f"{place}: broken quotes ({error}). {remedy}") from None


def _dataset_rows(builder: str, file: File, column: str | None, encoding: str | None) -> Iterator[Row]:
    import datasets

    datasets.config.HF_UPDATE_DOWNLOAD_COUNTS = False  # or reading a local file would send a request
    options = {"batch_size": 256} if builder == "parquet" else {}  # or a batch is a whole row group
    with (
        explain(f"cannot read {file}", "Check that it is whole; in a git clone, run `git lfs pull`."),
        ExitStack() as stack,
    ):
        path = file.path.absolute()
        if file.plain_name != path.name.lower():  # it is packed, and these formats are read by seeking
            path = Path(stack.enter_context(tempfile.TemporaryDirectory()), f"table.{builder}")
            with _open_bytes(file) as stream, open(path, "wb") as copy:
                shutil.copyfileobj(stream, copy)
        table = datasets.load_dataset(
            builder, data_files=glob.escape(str(path)), split="train", streaming=True, **options
        )
        for number, fields in enumerate(table.decode(False), 1):
            yield Row(f"{file}, row {number}", fields)


FORMATS: dict[str, Format] = {
    ".json": _json_rows,
    ".jsonl": _json_rows,
    ".ndjson": _json_rows,
    ".csv": _csv_rows,
    ".tsv": _csv_rows,
    ".parquet": partial(_dataset_rows, "parquet"),
    ".arrow": partial(_dataset_rows, "arrow"),
    ".feather": partial(_dataset_rows, "arrow"),
}


def format_of(file: File, column: str | None) -> Format | None:
    """By its ending. With any other, it has rows only if it starts by naming the text's column."""
    if file.suffix in FORMATS:
        return FORMATS[file.suffix]
    start = start_of(file).lstrip()
    if re.match(r'(\[\s*)?\{\s*"[^"\n]*"\s*:', start):
        keys = re.findall(r'"([^"\n]*)"\s*:', start)
        return _json_rows if any(_is_wanted(key, column) for key in keys) else None
    names = [name.strip('"') for name in re.split("[,;\t|]", start.partition("\n")[0])]
    is_header = len(names) > 1 and not any(name.startswith(" ") or len(name) > 40 for name in names)
    return _csv_rows if is_header and any(_is_wanted(name, column) for name in names) else None


# ---- Documents


def _text(value: Any) -> str | None:
    """A string as it is, or what the messages of a chat say, one after another. None if it is neither."""
    if value is None or isinstance(value, str):
        return value or ""
    if not isinstance(value, list) or not all(isinstance(message, dict) for message in value):
        return None
    said = []
    for message in value:
        keys = [key for key in ("content", "value", "text") if message.get(key) is not None]
        if not keys and not {"role", "type"} & set(message):  # a tool call or a picture may say nothing
            return None
        said.append(_text(message[keys[0]]) if keys else "")  # the content can be a list of parts in turn
    return None if None in said else "\n".join(filter(None, said))


def _text_column(sample: list[Row], column: str | None) -> str:
    place, fields = sample[0]
    if (column or "text") in fields:
        return column or "text"
    matches = [name for name in fields if _is_wanted(name, column or "text")]
    matches = matches or [name for name in fields if _is_wanted(name, column)]
    if len(matches) == 1:
        return matches[0]
    cells = {name: [row.fields.get(name) for row in sample] for name in fields}
    texts = {name: "\n".join(cell for cell in cells[name] if isinstance(cell, str)) for name in fields}
    wordy = [name for name in texts if re.search(r"[^\W\d_]", texts[name])]
    # The only column of words. Its name must be one word, or it may be the first row of a file with no header.
    is_flat = not any(isinstance(value, list | dict) for value in fields.values())  # or the text may lie deeper
    if not column and is_flat and len(wordy) == 1 and wordy[0].isidentifier() and " " in texts[wordy[0]]:
        return wordy[0]
    cause = f"there is no column {column!r}" if column and not matches else "cannot tell which column holds the text"
    remedy = "Name one with --column, or save one object or row for each document, under a header."
    raise UserError(f"{place}: {cause} among {list(fields)!s:.300}. {remedy}")


def _row_pieces(rows: Iterator[Row], column: str | None) -> Iterator[Piece]:
    sample = list(islice(rows, 20))
    name = _text_column(sample, column) if sample else ""
    for place, fields in chain(sample, rows):
        text = _text(fields[name]) if name in fields else None
        if text is None:
            cause = f"{place}: no text in {name!r} among {list(fields)!s:.300}"
            raise UserError(f"{cause}. Mend this row, or name another column with --column.")
        if text:
            yield Piece(text, True, name)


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


def pieces(file: File, column: str | None, encoding: str | None, unbroken: Sequence[str] = ()) -> Iterator[Piece]:
    """A row is a document, and so is a file with no rows. That one is cut, but never inside a word of `unbroken`."""
    if file.rows:
        return _row_pieces(file.rows(file, column, encoding), column)
    return _cut(_read_text(file, encoding, block=256), unbroken)


def whole(file: File) -> Iterator[Piece]:
    if text := "".join(_read_text(file, None, block=1 << 20)):
        yield Piece(text, True)
