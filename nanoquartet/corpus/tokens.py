"""Token files, mapped into memory."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nanoquartet.corpus.selection import Splits
from nanoquartet.errors import UserError


class TokenFile(NamedTuple):
    path: Path
    dtype: str
    offset: int  # bytes of header
    length: int  # tokens


def _map(file: TokenFile) -> np.ndarray:
    return np.asarray(np.memmap(file.path, file.dtype, "r", file.offset, (file.length,)))


class Tokens:
    """One split: memory-mapped files end to end. `tokens[a:b]` is an int64 array, checked against the vocabulary."""

    def __init__(self, name: str, files: Sequence[tuple[Path, str, int, int]], vocab_size: int) -> None:
        self.name = name
        self._files = [TokenFile(*file) for file in files]
        self._vocab_size = vocab_size
        self._starts = np.cumsum([0] + [file.length for file in self._files])
        # A map holds its file open, and a corpus can have more shards than a process may open.
        self._map = lru_cache(100)(_map)

    def __len__(self) -> int:
        return int(self._starts[-1])

    def __getitem__(self, span: slice) -> np.ndarray:
        start, stop, step = span.indices(len(self))
        parts = [np.empty(0, np.int64)]
        while start < stop:
            index = self._starts.searchsorted(start, "right") - 1
            file = self._files[index]
            at = start - self._starts[index]
            ids = self._map(file)[at : at + stop - start].astype(np.int64)
            if not 0 <= ids.min() <= ids.max() < self._vocab_size:
                worst = ids.argmin() if ids.min() < 0 else ids.argmax()
                cause = f"token {at + worst:,}: id {ids[worst]} is beyond the vocabulary of {self._vocab_size:,}"
                remedy = (
                    "Remove the padding." if ids[worst] < 0 else "Name the tokenizer that wrote it with --tokenizer."
                )
                raise UserError(f"{file.path}, {cause}. {remedy}")
            parts.append(ids)
            start += len(ids)
        return np.concatenate(parts)[::step]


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


def _fingerprint(train: Tokens, val: Tokens) -> str:
    """It covers all of a split up to 2**26 tokens, and else 1,024 evenly spaced blocks."""
    digest = hashlib.sha256(f"{len(train)} {len(val)}".encode())
    block = 1 << 16
    for tokens in (train, val):
        for start in range(0, len(tokens), max(block, len(tokens) // 1024)):
            digest.update(tokens[start : start + block].astype("<u4").tobytes())
            tokens._map.cache_clear()  # or the pages would stay resident
    return digest.hexdigest()[:16]


def open_corpus(source: str, files: Splits[TokenFile], spec: str, vocab_size: int, val_bytes: int | None) -> Corpus:
    train = Tokens(f"{source}'s training split", files.train, vocab_size)
    val = Tokens(f"{source}'s validation split", files.val, vocab_size)
    bytes_per_token = val_bytes / len(val) if val_bytes else None
    return Corpus(train, val, spec, vocab_size, _fingerprint(train, val), bytes_per_token)
