"""A step's tokens, shared among the ranks and cut into micro-batches that fit in memory."""

import math
from typing import NamedTuple

from torch import Tensor

from nanoquartet.corpus import Corpus, Tokens, marks, order
from nanoquartet.training.ranks import Ranks

IGNORED = -100  # a target that adds nothing to torch's cross_entropy


class MicroBatch(NamedTuple):
    inputs: Tensor  # [sequences, seq_len]
    targets: Tensor  # the same, one token on


class Batch(NamedTuple):
    parts: list[MicroBatch]  # this rank's
    tokens: int  # on all ranks together


class Batches:
    def __init__(self, corpus: Corpus, seq_len: int, batch_size: int, micro_batch: int, ranks: Ranks) -> None:
        self.corpus, self.ranks = corpus, ranks
        self.seq_len, self.batch_size, self.micro_batch = seq_len, batch_size, micro_batch
        self.marks = marks.declared(corpus.tokenizer)
        # A split that is too short fails here, and not hours later.
        self.training_windows = order.windows_in(corpus.train, seq_len)
        self.validation_windows = order.windows_in(corpus.val, seq_len)
        self.first_window = order.windows(corpus.val, seq_len, 0, 1, seed=0)[0]
        if self.marks and self.marks["bos"] is not None:
            self.first_window[0] = self.marks["bos"]

    def training(self, step: int, seed: int) -> Batch:
        """The same tokens for any number of ranks. Steps count from 1."""
        return self._batch(self.corpus.train, (step - 1) * self.batch_size, self.batch_size, seed)

    def validation(self, most_batches: int) -> Batch:
        """The same text for every step and seed."""
        count = min(most_batches * self.batch_size, self.validation_windows)
        return self._batch(self.corpus.val, 0, count, seed=0)

    def _batch(self, tokens: Tokens, start: int, count: int, seed: int) -> Batch:
        share = math.ceil(count / self.ranks.count)
        first = self.ranks.rank * share
        windows = order.windows(tokens, self.seq_len, start + first, share, seed).to(self.ranks.device)
        inputs, targets = windows[:, :-1], windows[:, 1:].clone()
        if self.marks and self.marks["bos"] is not None:  # such a model has never seen a text start without it
            inputs[:, 0] = self.marks["bos"]
        targets[max(0, count - first) :] = IGNORED  # windows past the batch's end only keep the ranks in step
        parts = map(MicroBatch, inputs.split(self.micro_batch), targets.split(self.micro_batch))
        return Batch(list(parts), count * self.seq_len)
