"""Cuts a local source into stretches, so that a run can take a little from each, however the source is sorted."""

import re
from collections import deque
from collections.abc import Callable, Iterator
from itertools import chain

from nanoquartet import cli
from nanoquartet.corpus.columns import Piece
from nanoquartet.corpus.files import File

_STRETCHES, _LEAST_BYTES = 256, 1 << 15  # the most stretches, and the size below which there are fewer
_WHOLE_ROW = 1 << 13  # characters. A shorter row is never split
_MANY_FILES, _LARGE = 64, 1 << 28  # such a source is cut between files, and so need not be read to its end
_GAPS = re.compile(r"(?<=\S) "), re.compile(r"(?<=[\n>\]])")  # no token spans the first, no control token the second

Read = Callable[[File], Iterator[Piece]]


def size_of(piece: Piece) -> int:
    return len(piece.text) if piece.text.isascii() else len(piece.text.encode(errors="replace"))


def _split(piece: Piece, size: float) -> tuple[Piece, Piece | None]:
    """About `size` bytes, and the rest."""
    text, whole = piece.text, size_of(piece)
    if whole <= size or (piece.column and len(text) < _WHOLE_ROW):
        return piece, None
    at = 1 + int(len(text) * size / whole)
    at = next((gap.start() for pattern in _GAPS if (gap := pattern.search(text, at, at + 256))), at)
    if at >= len(text):
        return piece, None
    return Piece(text[:at], False, piece.column), piece._replace(text=text[at:])


class Text:
    """Pieces, to be taken by the byte."""

    def __init__(self, pieces: Iterator[Piece]) -> None:
        self._pieces = pieces
        self._rest: Piece | None = None
        self.taken = 0

    def take(self, size: float) -> Iterator[Piece]:
        end = self.taken + size
        while self.taken < end and (piece := self._rest or next(self._pieces, None)):
            piece, self._rest = _split(piece, end - self.taken)
            self.taken += size_of(piece)
            yield piece


def _between_files(files: list[File], read: Read, total: int) -> Iterator[tuple[float, Text]]:
    seen = first = 0
    for last, file in enumerate(files):
        seen += file.size
        if seen * _STRETCHES // total > (seen - file.size) * _STRETCHES // total:
            yield seen / total, Text(chain.from_iterable(map(read, files[first : last + 1])))
            first = last + 1


def _by_the_byte(text: Text, total: int) -> Iterator[tuple[float, Text]]:
    count = min(_STRETCHES, max(16, total // _LEAST_BYTES))
    for number in range(1, count + 1):
        pieces = text.take(total * number / count - text.taken)
        yield number / count, Text(pieces)
        deque(pieces, maxlen=0)  # skips what the caller left


def stretches(files: list[File], read: Read) -> tuple[int, Iterator[tuple[float, Text]]]:
    """The source's bytes, and each stretch with the share of the source that lies before its end."""
    sizes = [file.size for file in files]
    if len(sizes) >= _MANY_FILES and _LARGE <= sum(sizes) >= max(sizes) * _MANY_FILES / 2:
        return sum(sizes), _between_files(files, read, sum(sizes))
    pieces = cli.progress(chain.from_iterable(map(read, files)), desc="measuring", unit=" pieces", delay=2)
    total = sum(map(size_of, pieces))
    return total, _by_the_byte(Text(chain.from_iterable(map(read, files))), total)
