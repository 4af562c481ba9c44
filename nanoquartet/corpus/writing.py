"""Turns a source's text into the tokens of a token folder. It goes on from wherever an earlier call stopped."""

import math
import re
from collections.abc import Iterator
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any

import numpy as np

from nanoquartet.corpus import folder, spread
from nanoquartet.corpus.columns import Piece
from nanoquartet.corpus.files import File
from nanoquartet.corpus.selection import Selection
from nanoquartet.corpus.spread import Read
from nanoquartet.corpus.tokenizers import Tokenizer
from nanoquartet.errors import UserError

_VAL_CHARS = 1 << 22  # the most text held out for validation
_BATCH_CHARS = 1 << 22  # tokenized between two saves
_LEAST_TOKENS = 512  # that are taken from one place
_TOO_SHORT = "is empty or too short to give training and validation text. Add more text."

Placed = tuple[Piece, list[int]]  # and the position after it: [file, pieces read from that file]


class Writer:
    """Tokens wait here until they are saved, together with the position in the source that they reach."""

    def __init__(self, place: Path, meta: folder.Meta, tokenizer: Tokenizer, bar: Any) -> None:
        self.place, self.meta, self.tokenizer, self.bar = place, meta, tokenizer, bar
        self.dtype = folder.dtype_for(tokenizer.vocab_size)
        self.waiting: dict[str, list[bytes]] = {"val": [], "train": []}
        self.tokens = dict(meta["written"])  # with those that wait
        self.control = re.compile("|".join(map(re.escape, tokenizer.control)) or "$^")
        meta.update(vocab_size=tokenizer.vocab_size, dtype=self.dtype.str, val_bytes=meta.get("val_bytes", 0))

    def _encode(self, piece: Piece, starts_document: bool) -> bytes:
        bos, eot = self.tokenizer.bos, self.tokenizer.eot
        ids = self.tokenizer.encode(piece.text.encode(errors="replace").decode())  # JSON can hold half a surrogate pair
        spelled_out = self.meta["recipe"].get("special_tokens", False)  # the text may have these marks itself
        if starts_document and bos is not None and not (spelled_out and ids[:1] == [bos]):
            ids.insert(0, bos)
        if piece.ends_document and eot is not None and not (spelled_out and ids[-1:] == [eot]):
            ids.append(eot)
        elif piece.ends_document and eot is None and not piece.text.endswith("\n"):
            ids += self.tokenizer.encode("\n")
        return np.array(ids, self.dtype).tobytes()

    def add(self, split: str, pieces: list[Piece]) -> None:
        ended = self.meta.setdefault("ended", {"val": True, "train": True})  # whether the split's last document has
        starts = [ended[split], *(piece.ends_document for piece in pieces)]
        with ThreadPool(None if len(pieces) > 8 else 1) as pool:  # tiktoken and `tokenizers` release the GIL
            chunks = pool.starmap(self._encode, zip(pieces, starts))
        ended[split] = starts[-1]
        self.waiting[split] += chunks
        self.tokens[split] += sum(map(len, chunks)) // self.dtype.itemsize
        self.bar.update(min(self.tokens["train"], self.bar.total or math.inf) - self.bar.n)
        if split == "val":
            self.meta["val_bytes"] += sum(map(spread.size_of, pieces))
        columns = {piece.column for piece in pieces if piece.column is not None}
        self.meta["columns"] = sorted(columns.union(self.meta.get("columns", [])))
        control = {token for piece in pieces for token in self.control.findall(piece.text) if token}
        self.meta["control"] = sorted(control.union(self.meta.get("control", [])))

    def save(self, position: list[int] | None) -> None:
        """None: the source has ended."""
        written = self.meta["written"]
        if not written["val"]:  # first, so that no .bin is ever taken for a finished one
            folder.save_meta(self.place, folder.new_meta(self.meta["recipe"]) | {"tokens": None})
            for split in self.waiting:  # a run may have an earlier sample mapped, and must not see it cut
                (self.place / f"{split}.bin").unlink(missing_ok=True)
        for split, chunks in self.waiting.items():
            if chunks:
                folder.write(self.place / f"{split}.bin", written[split] * self.dtype.itemsize, chunks)
            chunks.clear()
        self.meta.update(written=dict(self.tokens), position=position)
        folder.save_meta(self.place, self.meta)


def _stream(files: list[File], read: Read, first: int = 0, done: int = 0) -> Iterator[Placed]:
    for index in range(first, len(files)):
        for count, piece in enumerate(read(files[index]), 1):
            if index > first or count > done:
                yield piece, [index, count]


def _take(pieces: Iterator[Placed], chars: float) -> Iterator[Placed]:
    while chars > 0 and (placed := next(pieces, None)):
        chars -= len(placed[0].text)
        yield placed


def length_up_to(files: list[File], read: Read, chars: int) -> int:
    return sum(len(piece.text) for piece, _ in _take(_stream(files, read), chars))


def in_order(writer: Writer, found: Selection, read: Read, budget: float) -> None:
    """From the source's start, until train.bin holds `budget` tokens."""
    if not writer.tokens["val"]:
        # With no split of its own, a source gives up its first tenth, whatever the budget and the tokenizer.
        chars = _VAL_CHARS if found.val else length_up_to(found.train, read, 10 * _VAL_CHARS) / 10
        held_out = list(_take(_stream(found.val or found.train, read), chars))
        position = held_out[-1][1] if held_out and not found.val else [0, 0]
        if not held_out or not next(_stream(found.train, read, *position), None):
            raise UserError(f"{writer.meta['source']} {_TOO_SHORT}")
        writer.add("val", [piece for piece, _ in held_out])
        writer.save(position)
    pieces = _stream(found.train, read, *writer.meta["position"])
    while writer.tokens["train"] < budget and writer.meta["position"]:
        batch = list(_take(pieces, min(_BATCH_CHARS, 4 * (budget - writer.tokens["train"]))))
        writer.add("train", [piece for piece, _ in batch])
        writer.save(batch[-1][1] if batch else None)


def from_all_over(writer: Writer, found: Selection, read: Read, budget: float) -> None:
    """Each stretch gives its share of the validation text, then its share of the budget. The rest is not tokenized."""
    meta, tokens = writer.meta, writer.tokens
    if found.val and not tokens["val"]:
        for share, text in spread.stretches(found.val, read)[1]:
            writer.add("val", list(text.take(_VAL_CHARS * share - meta["val_bytes"])))
    size, stretches = spread.stretches(found.train, read)
    val_bytes = 0 if found.val else min(_VAL_CHARS, size / 10)
    aim = budget * meta.get("aim", 1)
    places = max(16, aim // _LEAST_TOKENS)  # a small budget comes from fewer
    for index, (share, text) in enumerate(stretches):
        if index < meta["position"][0]:
            continue
        writer.add("val", list(text.take(val_bytes * share - meta["val_bytes"])))
        if not tokens["val"]:
            raise UserError(f"{meta['source']} {_TOO_SHORT}")
        due = aim if aim == math.inf else aim * math.ceil(places * share) / places
        while (lacking := due - tokens["train"]) > 0:
            batch = list(text.take(min(_BATCH_CHARS, lacking * meta["val_bytes"] / tokens["val"])))
            if not batch:
                break
            writer.add("train", batch)
        meta["left_some"] = meta.get("left_some") or any(text.take(1))
        if tokens["train"] - meta["written"]["train"] >= _BATCH_CHARS / 4:
            writer.save([index + 1, 0])
    if tokens["train"] >= budget or not meta["left_some"]:
        return writer.save(None)
    # The last stretches had too few tokens to make up the budget. Start again, and take more from those that have it.
    more = meta.get("aim", 1) * max(1.05, budget / tokens["train"])
    meta.update(folder.new_meta(meta["recipe"]), aim=more, val_bytes=0, left_some=False)
    del meta["ended"]
    from_all_over(Writer(writer.place, meta, writer.tokenizer, writer.bar), found, read, budget)
