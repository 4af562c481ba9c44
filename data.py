"""Tokenize text into a folder that train.py takes as --data.

    python data.py --data c4 --tokenizer gpt2 --tokens 3.1e9 --out c4-gpt2

train.py prepares any source by itself, in the cache; this does it ahead of time.
A source is a list of files, a file gives pieces of text, and their tokens go into train.bin and val.bin.
"""

import glob
import hashlib
import math
import os
import re
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from itertools import chain
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock

import quartet
from nanoquartet import command, documents, sources, token_files, tokenizers
from nanoquartet.command import UserError, explain
from nanoquartet.command import UserError as DataError
from nanoquartet.documents import File, Piece
from nanoquartet.sources import Files, Source
from nanoquartet.token_files import Corpus, Meta, Tokens
from nanoquartet.tokenizers import Tokenizer, load_tokenizer

__all__ = ["Corpus", "DataError", "Tokenizer", "Tokens", "absolute", "load", "load_tokenizer", "windows", "windows_in"]

_VAL_CHARS = 1 << 22  # the most text that is held out for validation
_BATCH_CHARS = 1 << 22  # tokenized between two saves
_SMALL = 1 << 16  # characters. A shorter source is read in order: its stretches would not fill a window
_STRETCHES = 256  # the most places that a sample is taken from
_LARGE = 1 << 28  # bytes. Such a source is cut between its files, if it has many, and need not be read to its end
_TOO_SHORT = "is empty or too short to give training and validation text. Add more text."

Read = Callable[[File], Iterator[Piece]]

# ---- Tokens to batches. A step's windows follow from the seed and the step, so nothing is stored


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
    rows = [tokens[first : first + seq_len + 1] for first in (indices * seq_len).tolist()]
    return torch.from_numpy(np.array(rows, np.int64).reshape(count, seq_len + 1))


# ---- Text to tokens


def _bytes_in(piece: Piece) -> int:
    return len(piece.text) if piece.text.isascii() else len(piece.text.encode(errors="replace"))


class _Writer:
    """Fills a folder. Tokens wait here until they are saved, with the position in the source that they reach."""

    def __init__(self, folder: Path, meta: Meta, tokenizer: Tokenizer, bar: Any) -> None:
        self.folder, self.meta, self.tokenizer, self.bar = folder, meta, tokenizer, bar
        self.dtype = np.dtype(token_files.dtype_for(tokenizer.vocab_size))
        self.waiting: dict[str, list[bytes]] = {"val": [], "train": []}
        self.tokens = {"skipped": meta.get("skipped", 0)} | meta["written"]  # with those that wait
        self.control = re.compile("|".join(map(re.escape, tokenizer.control)) or "(?!)")
        meta.update(vocab_size=tokenizer.vocab_size, dtype=self.dtype.str)

    def _encode(self, piece: Piece, starts_document: bool) -> bytes:
        bos, eot = self.tokenizer.bos, self.tokenizer.eot
        text = piece.text.encode(errors="replace").decode()  # JSON can hold half a surrogate pair
        ids = self.tokenizer.encode(text) if starts_document else self.tokenizer.go_on(text)
        spelled_out = self.meta["recipe"].get("special_tokens", False)  # the text may have these marks itself
        if starts_document and bos is not None and not (spelled_out and ids[:1] == [bos]):
            ids.insert(0, bos)
        if piece.ends_document and eot is not None and not (spelled_out and ids[-1:] == [eot]):
            ids.append(eot)
        elif piece.ends_document and eot is None and not piece.text.endswith("\n"):
            ids += self.tokenizer.encode("\n")
        return np.array(ids, self.dtype).tobytes()

    def add(self, split: str, pieces: list[Piece]) -> None:
        """To "train" or "val". Tokens that are "skipped" are only counted."""
        meta = self.meta
        ended = meta.setdefault("ended", {})  # whether the split's last document has
        starts = [ended.get(split, True), *(piece.ends_document for piece in pieces)]
        with ThreadPool(None if len(pieces) > 8 else 1) as pool:  # tiktoken and `tokenizers` release the GIL
            chunks = pool.starmap(self._encode, zip(pieces, starts))
        ended[split] = starts[-1]
        if split in self.waiting:
            self.waiting[split] += chunks
        self.tokens[split] += sum(map(len, chunks)) // self.dtype.itemsize
        self.bar.update(min(self.tokens["train"], self.bar.total or math.inf) - self.bar.n)
        if split == "val":
            meta["val_bytes"] += sum(map(_bytes_in, pieces))
        columns = {piece.column for piece in pieces if piece.column is not None}
        meta["columns"] = sorted(columns.union(meta.get("columns", [])))
        control = {name for piece in pieces for name in self.control.findall(piece.text)}
        meta["control"] = sorted(control.union(meta.get("control", [])))

    def save(self, position: list[int] | None) -> None:
        """None: there is nothing more to take."""
        written = self.meta["written"]
        if not written["val"]:  # first, so that no .bin is ever taken for a finished one
            token_files.save_meta(self.folder, self.meta | _start())
            for split in self.waiting:  # a run may have an earlier sample mapped, and must not see it cut
                (self.folder / f"{split}.bin").unlink(missing_ok=True)
        for split, chunks in self.waiting.items():
            token_files.write(self.folder / f"{split}.bin", written[split] * self.dtype.itemsize, chunks)
            chunks.clear()
        written = {split: self.tokens[split] for split in written}
        self.meta.update(written=written, skipped=self.tokens["skipped"], position=position)
        token_files.save_meta(self.folder, self.meta)


def _start() -> Meta:
    """The progress of a folder that has no tokens yet."""
    counts = {"written": {"train": 0, "val": 0}, "skipped": 0, "val_bytes": 0}
    return counts | {"position": [0, 0], "ended": {}, "left_some": False}


# A stream, or a short text, is read from its start.

Placed = tuple[Piece, list[int]]  # and the position after it: [file, pieces read from that file]


def _stream(files: list[File], read: Read, first: int = 0, done: int = 0) -> Iterator[Placed]:
    for index in range(first, len(files)):
        for count, piece in enumerate(read(files[index]), 1):
            if index > first or count > done:
                yield piece, [index, count]


def _take(pieces: Iterator[Placed], chars: float) -> Iterator[Placed]:
    while chars > 0 and (placed := next(pieces, None)):
        chars -= len(placed[0].text)
        yield placed


def _length_up_to(files: list[File], read: Read, chars: int) -> int:
    return sum(len(piece.text) for piece, _ in _take(_stream(files, read), chars))


def _write_in_order(writer: _Writer, files: Files, read: Read, budget: float) -> None:
    if not writer.tokens["val"]:
        # With no split of its own, a source gives up its first tenth, whatever the budget and the tokenizer.
        chars = _VAL_CHARS if files.val else _length_up_to(files.train, read, 10 * _VAL_CHARS) / 10
        held_out = list(_take(_stream(files.val or files.train, read), chars))
        position = held_out[-1][1] if held_out and not files.val else [0, 0]
        if not held_out or not next(_stream(files.train, read, *position), None):
            raise UserError(f"{writer.meta['source']} {_TOO_SHORT}")
        writer.add("val", [piece for piece, _ in held_out])
        writer.save(position)
    pieces = _stream(files.train, read, *writer.meta["position"])
    while writer.tokens["train"] < budget and writer.meta["position"]:
        batch = list(_take(pieces, min(_BATCH_CHARS, 4 * (budget - writer.tokens["train"]))))
        writer.add("train", [piece for piece, _ in batch])
        writer.save(batch[-1][1] if batch else None)


# Any other source is cut into stretches, and each gives a little. So the sample is fair, however the source is sorted.


def _split(piece: Piece, size: float) -> tuple[Piece, Piece | None]:
    """About `size` bytes, and the rest. A short row stays whole."""
    text, whole = piece.text, _bytes_in(piece)
    if whole <= size or (piece.column and len(text) < 8192):
        return piece, None
    at = 1 + int(len(text) * size / whole)
    for gap in r"(?<=\S) ", r"(?<=[\n>\]])":  # no token spans the first, and no control token the second
        if found := re.compile(gap).search(text, at, at + 256):
            at = found.start()
            break
    if at >= len(text):
        return piece, None
    return Piece(text[:at], False, piece.column), piece._replace(text=text[at:])


class _Text:
    """Pieces, to be taken by the byte."""

    def __init__(self, pieces: Iterator[Piece]) -> None:
        self.pieces, self.taken = pieces, 0
        self.rest: Piece | None = None

    def take(self, size: float) -> Iterator[Piece]:
        end = self.taken + size
        while self.taken < end and (piece := self.rest or next(self.pieces, None)):
            piece, self.rest = _split(piece, end - self.taken)
            self.taken += _bytes_in(piece)
            yield piece


def _stretches(files: list[File], read: Read) -> Iterator[tuple[int, float, _Text]]:
    """Each stretch, after the source's bytes and the share of those that lie before the stretch's end."""
    sizes = [file.size for file in files]
    total = sum(sizes)
    if len(files) >= 64 and total >= max(_LARGE, 32 * max(sizes)):
        seen = first = 0
        for last, size in enumerate(sizes):
            seen += size
            if seen * _STRETCHES // total > (seen - size) * _STRETCHES // total:
                yield total, seen / total, _Text(chain.from_iterable(map(read, files[first : last + 1])))
                first = last + 1
        return
    measured = command.progress(chain.from_iterable(map(read, files)), desc="measuring", unit=" pieces", delay=2)
    total = sum(map(_bytes_in, measured))
    text = _Text(chain.from_iterable(map(read, files)))
    count = min(_STRETCHES, max(16, total >> 15))
    for number in range(1, count + 1):
        pieces = text.take(total * number / count - text.taken)
        yield total, number / count, _Text(pieces)
        deque(pieces, maxlen=0)  # skips what the caller left


def _take_share(writer: _Writer, split: str, text: _Text, share: float, budget: float) -> None:
    """From one stretch, until the split has this share of the budget."""
    places = max(16, budget // 512)  # a small budget comes from fewer
    due = budget if budget == math.inf else budget * math.ceil(places * share) / places
    while (lacking := due - writer.tokens[split]) > 0:
        batch = list(text.take(min(_BATCH_CHARS, lacking * writer.meta["val_bytes"] / writer.tokens["val"])))
        if not batch:
            break
        writer.add(split, batch)


def _write_sample(writer: _Writer, files: Files, read: Read, budget: float) -> None:
    """Each stretch gives its share of the validation text, then its share of the budget. The rest is not tokenized."""
    meta, tokens = writer.meta, writer.tokens
    if files.val and not tokens["val"]:
        for _, share, text in _stretches(files.val, read):
            writer.add("val", list(text.take(_VAL_CHARS * share - meta["val_bytes"])))
    for index, (total, share, text) in enumerate(_stretches(files.train, read)):
        if index < meta["position"][0]:
            continue
        if not files.val:
            writer.add("val", list(text.take(min(_VAL_CHARS, total / 10) * share - meta["val_bytes"])))
        if not tokens["val"]:
            raise UserError(f"{meta['source']} {_TOO_SHORT}")
        _take_share(writer, "skipped", text, share, meta["recipe"].get("skip", 0))
        _take_share(writer, "train", text, share, budget * meta.get("aim", 1))
        meta["left_some"] = meta.get("left_some") or any(text.take(1))
        if tokens["train"] - meta["written"]["train"] >= _BATCH_CHARS / 4:
            writer.save([index + 1, 0])
    if tokens["train"] >= budget or not meta["left_some"]:
        return writer.save(None)
    # The last stretches had too few tokens to make up the budget. Start again, and take more from those that have it.
    meta.update(_start(), aim=meta.get("aim", 1) * max(1.05, budget / tokens["train"]))
    _write_sample(_Writer(writer.folder, meta, writer.tokenizer, writer.bar), files, read, budget)


# ---- Finding or filling a token folder


def _tokenize(folder: Path, meta: Meta, files: Files | None, column: str | None, budget: float) -> None:
    recipe = meta["recipe"]
    tokenizer = load_tokenizer(meta["tokenizer"]).reading(recipe.get("special_tokens", False))
    if not files:
        files, meta["revision"] = sources.hub_shards(meta["source"], meta.get("revision"))
        meta["shards"] = len(files.train)
    unbroken = tokenizer.control if recipe.get("special_tokens") else ()
    read: Read = partial(documents.pieces, column=column, encoding=recipe["encoding"], unbroken=unbroken)
    if meta["source"] == "stdlib":
        read = documents.whole
    write = _write_sample if "spread" in recipe else _write_in_order
    done = meta["written"]["train"]
    with command.progress(desc="tokenizing", total=budget, initial=done, unit="tok", unit_scale=True) as bar:
        write(_Writer(folder, meta, tokenizer, bar), files, read, budget)


def _notes(meta: Meta, files: Files | None, column: str | None) -> list[str]:
    if meta["source"] == "stdlib":
        return []
    notes = files.notes() if files else []
    if meta.get("columns"):
        notes.insert(1, f"column  {', '.join(meta['columns'])}")
    if column and not meta.get("columns"):
        notes.append(f"note    --column {column} has no effect: these files were read as plain text")
    if not files and meta["position"]:
        shards = f"its first {meta['position'][0] + 1:,} of {meta.get('shards', 'its')} shards at most"
        notes.append(f"note    a stream is read from its start: this is from {shards}. Download it to draw from all")
    if meta.get("control") and not meta["recipe"].get("special_tokens"):
        seen = ", ".join(meta["control"][:4])
        notes.append(f"note    the text has {seen}, read as plain text. --special-tokens reads each as its token")
    return notes


def _check_same_text(out: Path, meta: Meta, recipe: dict[str, Any]) -> None:
    """--out overwrites nothing but a smaller preparation of the same text."""
    occupied = any(out.glob("*.bin")) or (out / "meta.json").exists() or token_files.versions(out)
    own = meta.get("recipe", {})
    keys = "source", "tokenizer", "column", "encoding", "special_tokens"
    if occupied and any(own.get(key) != recipe.get(key) for key in keys):
        raise UserError(f"{out} holds tokens of other text or settings. Choose another --out, or delete it.")


def _has_enough(meta: Meta, budget: float) -> bool:
    """Whether a finished folder has the budget, or all of its source."""
    has_all = not meta["position"] and meta["tokens"]["train"] == meta["written"]["train"]
    return meta["tokens"]["train"] >= budget or (has_all and not meta.get("left_some"))


def _recipe(
    name: str, files: Files | None, spec: str, column: str | None, encoding: str | None, special_tokens: bool
) -> dict[str, Any]:
    """All that decides a source's tokens, but for their number."""
    with explain(f"unknown encoding {encoding!r}", "Use a name like utf-8, cp1252 or utf-16-le.", LookupError):
        "".encode(encoding or "utf-8")
    stamps = [(str(file), file.size, file.path.stat().st_mtime_ns) for file in files.train + files.val] if files else []
    recipe: dict[str, Any] = {
        "source": sources.digest(stamps or name),
        "tokenizer": tokenizers.identity(spec),
        "column": column or "text",
        "encoding": encoding,
    }
    if marks := tokenizers.declared(spec):
        recipe["marks"] = [marks["bos"], marks["eot"]]
    if special_tokens:
        recipe["special_tokens"] = True
    return recipe


def _from_text(
    source: Source, spec: str, budget: float, skip: int, out: Path | None, column: str | None, **reading: Any
) -> Corpus:
    """Tokenize a source into `out` or the cache, as far as the budget needs and no earlier call has."""
    name = "allenai/c4:en" if sources.parts(source) == ["c4"] else sources.label(source)
    files = None if sources.is_on_hub(name) else sources.local(source, column)
    recipe = _recipe(name, files, spec, column, **reading)
    read = partial(documents.pieces, column=column, encoding=recipe["encoding"])
    if files and name != "stdlib" and _length_up_to(files.train, read, _SMALL) >= _SMALL:
        recipe["spread"] = str(budget)  # a sample cannot grow: each budget has its own
        if skip:
            recipe["skip"], skip = skip, 0  # each stretch skips its share
    budget += skip

    folder = out or quartet.cache_folder("data") / sources.digest([recipe, column])
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / ".lock"):  # one process prepares; the others wait here, then find nothing left to do
        meta = token_files.read_meta(folder)
        if out:
            _check_same_text(out, meta, recipe)
        if meta.get("tokens"):
            if _has_enough(meta, budget):
                return token_files.open_ours(name, folder, meta, spec)
            token_files.set_aside(folder, meta)
        if meta.get("recipe") != recipe:
            meta = {"nanoquartet_format": token_files.FORMAT, "recipe": recipe} | _start()
        meta.update(source=name, tokenizer=spec, tokens=None)  # None marks the folder unfinished
        meta.setdefault("val_bytes", 0)
        if meta["position"] and (meta["written"]["train"] < budget or "spread" in recipe):
            _tokenize(folder, meta, files, column, budget)
        meta["tokens"] = meta["written"] | {"train": int(min(budget, meta["written"]["train"]))}
        meta["notes"] = _notes(meta, files, column)
        if out:
            token_files.save_meta(out, meta)
        return token_files.open_ours(name, folder, meta, spec, skip)


def _token_folder(names: list[str]) -> Path | None:
    """The folder of token files that a source names, itself or by its files. None for text."""
    if names[0] in sources.BUILT_IN:
        return None
    files = [Path(name) for name in names if name.endswith(sources.TOKEN_ENDINGS)]
    folders = [Path(name).parent if Path(name) in files else Path(name) for name in names]
    if len({folder.resolve() for folder in folders}) == 1:
        is_tokens = files or token_files.read_meta(folders[0]) or token_files.holds_tokens(folders[0])
        return folders[0] if is_tokens else None
    if files:
        raise UserError(f"{files[0]} is a token file. Name only such files with it, and put all in one folder.")
    return None


def _open_tokens(names: list[str], folder: Path, spec: str | None) -> Corpus:
    paths = [path for name in names for path in sources.paths_of(name)]
    found = token_files.in_folder(folder) if any(map(Path.is_dir, paths)) else token_files.named(paths)
    if not token_files.read_meta(folder):
        return token_files.open_others(folder, found, spec)
    if not any(map(Path.is_dir, paths)) and {path.name for path in paths} - {"train.bin", "val.bin"}:
        raise UserError(
            f"data.py wrote {folder}, and its tokens are train.bin and val.bin. Move other files out of it."
        )
    versions = token_files.versions(folder)
    if not versions:
        raise UserError(f"{folder}: its preparation is unfinished. Run the same data.py command again to continue.")
    return token_files.open_ours(sources.label(names), versions[0], token_files.read_meta(versions[0]), spec)


def _already_made(name: str, folder: Path | None, spec: str | None, budget: float, skip: int) -> Iterator[Corpus]:
    """The tokens that a stored run may have begun on: each size that its token folder has had, or all in the cache."""
    if folder and not token_files.read_meta(folder):
        with suppress(UserError):
            yield token_files.open_others(folder, token_files.in_folder(folder), spec)
    cached = sorted(quartet.cache_folder("data").glob("*/"), key=os.path.getmtime, reverse=True)
    for place in token_files.versions(folder) if folder else cached:
        with suppress(UserError, OSError, LookupError):  # damaged, or of another tokenizer
            meta = token_files.read_meta(place)
            first = 0 if meta["tokens"] or "spread" in meta["recipe"] else skip
            counts = meta["tokens"] or meta["written"] | {"train": int(min(first + budget, meta["written"]["train"]))}
            if all(counts.values()):
                yield token_files.open_ours(name, place, meta | {"tokens": counts}, spec, first)


def load(
    source: Source,
    tokenizer: str | None = None,
    budget: int | None = None,
    *,
    default: str = "bytes",
    column: str | None = None,
    encoding: str | None = None,
    special_tokens: bool = False,
    skip: int = 0,
    fingerprint: str | None = None,
    out: Path | None = None,
) -> Corpus:
    """Token files whole, or `budget` training tokens of a text, by `tokenizer` or else `default`.

    `skip` leaves out the text that a budget of that size gets, so there may be few tokens left, or none.
    With a stored run's `fingerprint`, tokens that have it come first, if any are still here.
    """
    spec = tokenizers.absolute(tokenizer) if tokenizer else None
    name, names, most = sources.label(source), sources.parts(source), budget or math.inf
    with explain(f"cannot load {name}", "Check paths and free space (QUARTET_CACHE moves the cache).", OSError):
        folder = _token_folder(names)
        for corpus in _already_made(name, folder, spec, most, skip) if fingerprint else ():
            if corpus.fingerprint == fingerprint:
                return corpus
        if folder and out:
            raise UserError(f"{name} holds tokens already. Pass it to train.py as --data.")
        if folder:
            return _open_tokens(names, folder, spec)
        return _from_text(
            source, spec or default, most, skip, out, column, encoding=encoding, special_tokens=special_tokens
        )


def absolute(source: Source) -> str | list[str]:
    """The source as a run records it, so that it resumes from any folder."""
    names = []
    for name in sources.parts(source):
        if sources.is_glob(name):
            name = os.path.join(glob.escape(os.getcwd()), name)
        elif os.path.exists(name) and name not in sources.BUILT_IN:
            name = os.path.abspath(name)
        names.append(name)
    return names[0] if len(names) == 1 else names


@command.command()
def main(argv: list[str] | None = None) -> None:
    parser = command.Parser(__doc__)
    add = parser.add_argument
    add("--data", required=True, nargs="+", help=command.DATA_HELP)
    add("--tokenizer", help=f"bytes (the default), {command.TOKENIZER_HELP}")
    add("--out", required=True, type=Path, help="the folder for train.bin, val.bin and meta.json")
    add("--tokens", type=command.number(float, 1), help="stop at this many training tokens, like 3e9 (default: all)")
    add("--column", help=command.COLUMN_HELP)
    add("--encoding", help=command.ENCODING_HELP)
    add("--special-tokens", action="store_true", help=command.SPECIAL_HELP)
    args = parser.parse_args(argv)

    budget = int(args.tokens) if args.tokens else None
    options = dict(column=args.column, encoding=args.encoding, special_tokens=args.special_tokens, out=args.out)
    try:
        corpus = load(args.data, args.tokenizer, budget, **options)
    except KeyboardInterrupt:
        raise UserError("interrupted. Run the same command again to continue.") from None
    for note in corpus.notes:
        command.show(note)
    sizes = f"{len(corpus.train):,} training and {len(corpus.val):,} validation tokens"
    command.show(f"{args.out}: {sizes} ({corpus.tokenizer})")
    if token_files.versions(args.out)[1:]:
        command.show(f"note    {args.out / 'earlier'} keeps what earlier runs began with. Delete it once they end")


if __name__ == "__main__":
    main()
