"""A file's bytes and text, wherever it lies: plain, compressed, or inside an archive. Nothing is unpacked to disk."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import threading
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

from nanoquartet.errors import UserError, explain

_START = 4096  # bytes that tell what a file is


class File(NamedTuple):
    path: Path
    member: str = ""  # its name inside the archive at `path`
    name: str = ""  # within the source
    size: int = 0
    rows: Callable[..., Iterator[Any]] | None = None  # the reader of its format, or None for plain text
    checked: bool = True  # whether it is refused if it is no text

    def __str__(self) -> str:
        return f"{self.path}/{self.member}" if self.member else str(self.path)

    @property
    def plain_name(self) -> str:
        """In lower case, and without the ending of its compression: "data/A.JSONL.gz" gives "a.jsonl"."""
        return re.sub(r"\.(gz|gzip|bz2|xz|zst|zstd|lz4)$", "", Path(str(self)).name.lower())

    @property
    def suffix(self) -> str:
        return Path(self.plain_name).suffix

    @property
    def is_archive(self) -> bool:
        return not self.member and self.suffix in (".zip", ".tar", ".tgz")


# ---- Archives and compression

Members = dict[str, tuple[int, Callable[[], Any]]]  # by name, in their stored order: the size, and how to open it


@lru_cache(2)
def _open_archive(path: Path, *_version_and_thread: int) -> Members:
    """It stays open, as its members are read one by one and each would otherwise list it anew."""
    with explain(f"cannot read {path} as an archive", "Check that it is whole, or unpack it and name its folder."):
        if zipfile.is_zipfile(path) and path.suffix.lower() == ".zip":
            zipped = zipfile.ZipFile(path)
            return {m.filename: (m.file_size, partial(zipped.open, m)) for m in zipped.infolist() if not m.is_dir()}
        if not tarfile.is_tarfile(path):
            if not first_bytes(File(path)).startswith(b"PK"):
                refuse_binary(File(path), first_bytes(File(path)))
            raise ValueError("it is no whole zip or tar file")
    with explain(f"cannot list {path}", "Check that it is whole."):
        tarred = tarfile.open(path)  # noqa: SIM115
        return {m.name: (m.size, partial(tarred.extractfile, m)) for m in tarred if m.isfile()}


def members(path: Path) -> Members:
    status = path.stat()
    return _open_archive(path, status.st_mtime_ns, status.st_size, threading.get_ident())


def _through_pyarrow(codec: str, stream: Any) -> Any:
    import pyarrow

    return pyarrow.CompressedInputStream(stream, codec)


# By first bytes, since a browser may unpack a file and keep its name.
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
    rb"\x28\xb5\x2f\xfd|[P-_]\*M\x18": partial(_through_pyarrow, "zstd"),
    rb"\x04\x22\x4d\x18": partial(_through_pyarrow, "lz4"),
}


@contextmanager
def open_bytes(file: File) -> Iterator[io.BufferedReader]:
    """The file's content, decompressed as it is read."""
    with explain(f"cannot read {file}", "Check its path and encoding, and that it is whole."), ExitStack() as opened:
        stored: Any = members(file.path)[file.member][1]() if file.member else io.FileIO(str(file))
        stream = opened.enter_context(io.BufferedReader(stored))
        start = stream.peek(_START)
        for pattern, decompress in _DECOMPRESSORS.items():
            if re.match(pattern, start):
                stream = opened.enter_context(io.BufferedReader(decompress(stream)))
        yield stream


# ---- What is not text

_SAVE_AS_TEXT = "Save its text as .txt or .jsonl."
_UNPACK = "Unpack it, and name its folder."
_NOT_TEXT = {  # first bytes: (what it is, the remedy)
    rb"version https://git-lfs": ("a Git LFS pointer, not the data", "Fetch the data with `git lfs pull`."),
    rb"%PDF-\d": ("a PDF", "Extract its text first, for instance with pdftotext."),
    rb"\{\\rtf1": ("an RTF document", _SAVE_AS_TEXT),
    rb"\xd0\xcf\x11\xe0": ("a Word or Excel file", "Save it as .txt or .csv."),
    rb"PK\x03\x04.*(epub\+zip|opendocument)": ("an e-book or an OpenDocument file", _SAVE_AS_TEXT),
    rb"PK\x03\x04": ("a zip archive that cannot be read in place", _UNPACK),
    rb".{257}ustar[\0 ]": ("a tar archive that cannot be read in place", _UNPACK),
    rb"7z\xbc\xaf|Rar!\x1a": ("a 7z or RAR archive", _UNPACK),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": ("an image", "Name a file of text."),
    rb"SQLite format 3\0": ("an SQLite database", "Export its text as .csv or .jsonl."),
    rb"\x93NUMPY|\x80[\x02-\x05]": ("a NumPy array or a pickle", "Name text, or a folder with train.npy and val.npy."),
}
_OFFICE = {".docx": "a Word file", ".xlsx": "an Excel file", ".pptx": "a PowerPoint file"}  # inside, each is a zip
_MARKS = {b"\xef\xbb\xbf": "utf-8-sig", b"\xff\xfe\0\0": "utf-32", b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}
_MARKS[b"\0\0\xfe\xff"] = "utf-32"


def refuse_binary(file: File, start: bytes) -> None:
    """Say what a file is, if its first bytes are those of a known kind that we do not read."""
    if file.suffix in _OFFICE and start.startswith(b"PK"):
        raise UserError(f"{file} is {_OFFICE[file.suffix]}. Save it as .txt or .csv.")
    for pattern, (what, remedy) in _NOT_TEXT.items():
        if re.match(pattern, start, re.DOTALL):
            raise UserError(f"{file} is {what}. {remedy}")


def _looks_binary(start: bytes) -> bool:
    """Text has few control characters, in one of the ways to read it. An unmarked UTF-16 is text."""

    def control_share(encoding: str) -> float:
        text = start[:_START].decode(encoding, errors="replace")
        return len(re.findall("[\0-\x08\x0e-\x1a\x1c-\x1f]", text)) / max(1, len(text))

    spaced = re.search(rb"\0[ \n]\0", start)  # how UTF-16 and UTF-32 write a space
    if spaced and min(control_share(name) for name in ("utf-16-le", "utf-16-be", "utf-32-le")) == 0:
        return False
    return control_share("latin-1") > 0.03


# ---- Text


def read_text(source: Path | File, encoding: str | None = None, block: int | None = 256) -> Iterator[str]:
    """A file's text in blocks of characters, or else in lines. It has no byte-order mark, and \\n for line ends."""
    file = source if isinstance(source, File) else File(source)
    with open_bytes(file) as stream:
        start = stream.peek(_START)[:_START]
        encoding = next((name for mark, name in _MARKS.items() if start.startswith(mark)), encoding)
        if file.checked:
            refuse_binary(file, start)
            if not encoding and _looks_binary(start):
                raise UserError(f"{file} is a binary file, not text. {_SAVE_AS_TEXT} If it is text, give --encoding.")
        decoded = io.TextIOWrapper(stream, encoding or "utf-8", errors="surrogateescape")  # marks a bad byte in place
        wrong = re.compile("[\udc80-\udcff]" if encoding else "[\udc80-\udcff\0]")  # NULs betray unmarked UTF-16
        line = 1
        for text in iter(partial(decoded.read, block), "") if block else decoded:
            if found := wrong.search(text):
                line += text.count("\n", 0, found.start())
                if found[0] == "\0" and start.count(0) < len(start) / 8:  # too few for UTF-16
                    remedy = "Remove it, as with tr -d '\\000', or keep it with --encoding utf-8."
                    raise UserError(f"{file}, line {line}: there is a stray NUL character (0x00) in the text. {remedy}")
                cause = f"{file}, line {line}: byte {ord(found[0]) & 0xFF:#04x} is not {encoding or 'UTF-8'} text"
                raise UserError(f"{cause}. Save the file as UTF-8, or name its encoding with --encoding.")
            line += text.count("\n")
            yield text


def first_bytes(file: File) -> bytes:
    with open_bytes(file) as stream:
        return stream.peek(_START)[:_START]


def is_text(file: File) -> bool:
    start = first_bytes(file)
    if any(re.match(pattern, start, re.DOTALL) for pattern in _NOT_TEXT):
        return False
    return start.startswith(tuple(_MARKS)) or not _looks_binary(start)
