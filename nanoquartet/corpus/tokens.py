"""Token files, mapped into memory."""

import hashlib
import mmap
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nanoquartet.errors import UserError

_MOST_OPEN = 100  # files. A map holds its file open, and a corpus can have more shards than a process may open
_BLOCK = 1 << 16  # tokens


class TokenFile(NamedTuple):
    path: Path
    dtype: str
    offset: int  # bytes of header
    length: int  # tokens


def _map(file: TokenFile) -> Any:
    """An array whose `base` is the map."""
    with open(file.path, "rb") as stream:
        return np.ndarray(file.length, file.dtype, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ), file.offset)


class Tokens:
    """One split: memory-mapped files end to end. `tokens[a:b]` is an int64 array, checked against the vocabulary."""

    def __init__(self, name: str, files: Sequence[tuple[Path, str, int, int]], vocab_size: int) -> None:
        self.name, self._vocab_size = name, vocab_size
        self._files = described = [TokenFile(*file) for file in files]
        self._starts = [0, *accumulate(file.length for file in described)]
        self._map = lru_cache(_MOST_OPEN)(lambda index: _map(described[index]))
        for index, file in enumerate(described[:_MOST_OPEN]):
            if file.length:
                self._map(index)  # from now on it may be replaced or deleted

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, span: slice) -> np.ndarray:
        start, stop, step = span.indices(len(self))
        return self.rows([start], max(0, stop - start))[0, ::step]

    def rows(self, starts: list[int], length: int) -> np.ndarray:
        """The tokens from each start on, as [starts, length]."""
        ids = np.empty((len(starts), length), np.int64)
        for row, start in enumerate(starts):
            done = 0
            while done < length:  # once for each file that the row lies in
                index = bisect_right(self._starts, start + done) - 1
                at = start + done - self._starts[index]
                part = self._map(index)[at : at + length - done]
                ids[row, done : done + len(part)] = part
                done += len(part)
                if length >= _BLOCK and hasattr(mmap, "MADV_DONTNEED"):
                    self._map(index).base.madvise(mmap.MADV_DONTNEED)  # or the pages would stay resident
        if ids.size and not 0 <= ids.min() <= ids.max() < self._vocab_size:
            row, column = divmod(int(ids.argmin() if ids.min() < 0 else ids.argmax()), length)
            position, token = starts[row] + column, ids[row, column]
            index = bisect_right(self._starts, position) - 1
            place = f"{self._files[index].path}, token {position - self._starts[index]:,}"
            remedy = "Remove the padding." if token < 0 else "Name the tokenizer that wrote it with --tokenizer."
            raise UserError(f"{place}: id {token} is beyond the vocabulary of {self._vocab_size:,}. {remedy}")
        return ids


@dataclass(frozen=True)
class Corpus:
    train: Tokens
    val: Tokens
    tokenizer: str  # a spec for load_tokenizer
    vocab_size: int
    fingerprint: str  # of the tokens, so the same for a copy of the data
    bytes_per_token: float | None  # of the validation text
    notes: tuple[str, ...] = ()  # lines that say which files and column were read, and what was skipped
    columns: tuple[str, ...] = ()  # that the text came from
    special_tokens: bool = False  # whether it was read with them


def open_corpus(
    source: str, files: list[list[TokenFile]], spec: str, vocab_size: int, val_bytes: int = 0, **facts: Any
) -> Corpus:
    """The fingerprint covers all of a split up to 2**26 tokens, and else 1,024 evenly spaced blocks."""
    train = Tokens(f"{source}'s training split", files[0], vocab_size)
    val = Tokens(f"{source}'s validation split", files[1], vocab_size)
    digest = hashlib.sha256(f"{len(train)} {len(val)}".encode())
    for tokens in (train, val):
        for start in range(0, len(tokens), max(_BLOCK, len(tokens) // 1024)):
            digest.update(tokens[start : start + _BLOCK].astype("<u4").tobytes())
    bytes_per_token = val_bytes / len(val) if val_bytes else None
    return Corpus(train, val, spec, vocab_size, digest.hexdigest()[:16], bytes_per_token, **facts)
