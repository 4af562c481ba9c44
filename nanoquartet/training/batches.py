"""A step's tokens, shared among the ranks and cut into micro-batches that fit in memory."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from torch import Tensor

from nanoquartet.corpus import Corpus, Tokens, marks, order
from nanoquartet.layers.loss import IGNORED
from nanoquartet.training.ranks import Ranks


@dataclass
class Batch:
    """This rank's share."""

    inputs: Tensor  # [sequences, seq_len]
    targets: Tensor  # the same, one token on. Those that are -100 do not count
    micro_batch: int
    progress: Callable[[int], object] | None = None  # is told how many of the sequences are done

    def scored_tokens(self) -> Tensor:
        return (self.targets != IGNORED).sum()

    def micro_batches(self) -> Iterator[tuple[Tensor, Tensor, bool]]:
        """Inputs, targets, and whether they are the last."""
        for first in range(0, len(self.inputs), self.micro_batch):
            end = min(first + self.micro_batch, len(self.inputs))
            yield self.inputs[first:end], self.targets[first:end], end == len(self.inputs)
            if self.progress:
                self.progress(end)


class Batches:
    def __init__(self, corpus: Corpus, seq_len: int, batch_size: int, micro_batch: int, ranks: Ranks) -> None:
        self.corpus, self.ranks = corpus, ranks
        self.seq_len, self.batch_size, self.micro_batch = seq_len, batch_size, micro_batch
        self.marks = marks.declared(corpus.tokenizer)
        self.progress: Callable[[int], object] | None = None  # of each batch for training
        # A split that is too short fails here, and not hours later.
        self.training_windows = order.windows_in(corpus.train, seq_len)
        self.validation_windows = order.windows_in(corpus.val, seq_len)
        self.first_window = self._windows(corpus.val, 0, 1, seed=0)[0]

    def training(self, step: int, seed: int) -> Batch:
        """The same tokens for any number of ranks. Steps count from 1."""
        inputs, targets = self._share(self.corpus.train, (step - 1) * self.batch_size, self.batch_size, seed)
        return Batch(inputs, targets, self.micro_batch, self.progress)

    def validation(self, most_windows: int) -> Batch:
        """The same text for every step and seed."""
        inputs, targets = self._share(self.corpus.val, 0, min(most_windows, self.validation_windows), seed=0)
        return Batch(inputs, targets, self.micro_batch)

    def _windows(self, tokens: Tokens, start: int, count: int, seed: int) -> Tensor:
        windows = order.windows(tokens, self.seq_len, start, count, seed)
        if self.marks and self.marks["bos"] is not None:  # such a model has never seen a text start without it
            windows[:, 0] = self.marks["bos"]
        return windows

    def _share(self, tokens: Tokens, start: int, count: int, seed: int) -> tuple[Tensor, Tensor]:
        share = math.ceil(count / self.ranks.count)
        first = self.ranks.rank * share
        windows = self._windows(tokens, start + first, share, seed).to(self.ranks.device)
        targets = windows[:, 1:].clone()
        targets[max(0, count - first) :] = IGNORED  # windows past the batch's end only keep the ranks in step
        return windows[:, :-1], targets
