"""Which windows of the tokens a step gets. They follow from the seed and the step, so nothing is stored."""

import hashlib
from functools import lru_cache

import numpy as np
import torch

from nanoquartet.corpus.tokens import Tokens
from nanoquartet.errors import UserError


@lru_cache(4)
def _noise(half: int, seed: int, lap: int) -> list[list[int]]:
    """A random function on range(half) for each of four stages. As tables, they are hashed once in a pass."""
    return [
        [int(hashlib.blake2s(f"{seed} {lap} {stage} {x}".encode()).hexdigest(), 16) % half for x in range(half)]
        for stage in range(4)
    ]


def _shuffle(number: int, n: int, seed: int) -> int:
    """Each pass is a random permutation of range(n): a Feistel network, applied again until it lands below n."""
    lap, index = divmod(number, n)
    half = 1 << (n.bit_length() + 1) // 2
    stages = _noise(half, seed, lap)
    while True:
        left, right = divmod(index, half)
        for noise in stages:
            left, right = right, left ^ noise[right]
        index = left * half + right
        if index < n:
            return index


def windows_in(tokens: Tokens, seq_len: int) -> int:
    """In one pass. Neighbours share a token, so that each token is a target once."""
    if len(tokens) <= seq_len:
        cause = f"{len(tokens):,} tokens, and one window needs {seq_len + 1:,}"
        raise UserError(f"{tokens.name} is too short: {cause}. Add more text, or lower --seq-len.")
    return (len(tokens) - 1) // seq_len


def windows(tokens: Tokens, seq_len: int, start: int, count: int, seed: int) -> torch.Tensor:
    """Windows start .. start + count - 1 of an endless seeded order, as int64 [count, seq_len + 1]."""
    n = windows_in(tokens, seq_len)
    firsts = [_shuffle(number, n, seed) * seq_len for number in range(start, start + count)]
    if isinstance(tokens, Tokens):
        return torch.from_numpy(tokens.rows(firsts, seq_len + 1))
    rows = [tokens[first : first + seq_len + 1] for first in firsts]  # of a caller's own array
    return torch.from_numpy(np.array(rows, np.int64).reshape(count, seq_len + 1))
