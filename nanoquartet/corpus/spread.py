"""Cuts a local source into stretches, so that a run can take a little from each, however the source is sorted."""

import re
from collections import deque
from collections.abc import Iterator
from itertools import chain

from nanoquartet import cli
from nanoquartet.corpus.columns import Piece
from nanoquartet.corpus.selection import Entry
from nanoquartet.corpus.sources import Shard

_STRETCHES, _LEAST_BYTES = 256, 1 << 15  # the most stretches, and the size below which there are fewer
_WHOLE_ROW = 1 << 13  # characters. A shorter row is never split
_MANY_FILES, _LARGE = 64, 1 << 28  # such a source is cut between files, and so need not be read to its end
_GAPS = re.compile(r"(?<=\S) "), re.compile(r"(?<=[\n>\]])")  # no token spans the first, no control token the second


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


def _read(shards: list[Shard]) -> Iterator[Piece]:
    return chain.from_iterable(shard() for shard in shards)


def _between_files(shards: list[Shard], sizes: list[int]) -> Iterator[tuple[float, Text]]:
    total, seen, first = sum(sizes), 0, 0
    for last, size in enumerate(sizes):
        seen += size
        if seen * _STRETCHES // total > (seen - size) * _STRETCHES // total:
            yield seen / total, Text(_read(shards[first : last + 1]))
            first = last + 1


def _by_the_byte(shards: list[Shard], total: int) -> Iterator[tuple[float, Text]]:
    text, count = Text(_read(shards)), min(_STRETCHES, max(16, total // _LEAST_BYTES))
    for number in range(1, count + 1):
        pieces = text.take(total * number / count - text.taken)
        yield number / count, Text(pieces)
        deque(pieces, maxlen=0)  # skips what the caller left


def stretches(shards: list[Shard], entries: list[Entry]) -> tuple[int, Iterator[tuple[float, Text]]]:
    """The source's bytes, and each stretch with the share of the source that lies before its end."""
    sizes = [entry.size for entry in entries]
    if len(sizes) >= _MANY_FILES and _LARGE <= sum(sizes) >= max(sizes) * _MANY_FILES / 2:
        return sum(sizes), _between_files(shards, sizes)
    total = sum(map(size_of, cli.progress(_read(shards), desc="measuring", unit=" pieces", delay=2)))
    return total, _by_the_byte(shards, total)
