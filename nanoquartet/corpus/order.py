"""Which windows of the tokens a step gets. They follow from the seed and the step, so nothing is stored."""

import hashlib
from functools import lru_cache

import numpy as np
import torch

from nanoquartet.corpus.tokens import Tokens
from nanoquartet.errors import UserError


@lru_cache(4)
def _noise(half: int, seed: int, lap: int) -> np.ndarray:
    """A random function on range(half) for each of four stages. As tables, they are hashed once in a pass."""
    keys = (f"{seed} {lap} {stage} {x}".encode() for stage in range(4) for x in range(half))
    return np.array([int(hashlib.blake2s(key).hexdigest(), 16) % half for key in keys]).reshape(4, half)


def _shuffle(indices: np.ndarray, n: int, seed: int, lap: int) -> np.ndarray:
    """Entries of a random permutation of range(n): a Feistel network, applied again until each lands below n."""
    half = 1 << (n.bit_length() + 1) // 2
    left, right = np.divmod(indices, half)
    for noise in _noise(half, seed, lap):
        left, right = right, left ^ noise[right]
    shuffled = left * half + right
    if (beyond := shuffled >= n).any():
        shuffled[beyond] = _shuffle(shuffled[beyond], n, seed, lap)
    return shuffled


def windows_in(tokens: Tokens, seq_len: int) -> int:
    """In one pass. Neighbours share a token, so that each token is a target once."""
    if len(tokens) <= seq_len:
        cause = f"{len(tokens):,} tokens, and one window needs {seq_len + 1:,}"
        raise UserError(f"{tokens.name} is too short: {cause}. Add more text, or lower --seq-len.")
    return (len(tokens) - 1) // seq_len


def windows(tokens: Tokens, seq_len: int, start: int, count: int, seed: int) -> torch.Tensor:
    """Windows start .. start + count - 1 of an endless seeded order, as int64 [count, seq_len + 1]."""
    n = windows_in(tokens, seq_len)
    laps, indices = np.divmod(np.arange(start, start + count), n)
    for lap in set(laps.tolist()):
        indices[laps == lap] = _shuffle(indices[laps == lap], n, seed, lap)
    firsts = (indices * seq_len).tolist()
    if isinstance(tokens, Tokens):
        return torch.from_numpy(tokens.rows(firsts, seq_len + 1))
    rows = [tokens[first : first + seq_len + 1] for first in firsts]  # of a caller's own array
    return torch.from_numpy(np.array(rows, np.int64).reshape(count, seq_len + 1))
