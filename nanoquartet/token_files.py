"""Token files, mapped into memory: our own folders, and those of nanoGPT, llm.c, NumPy and Megatron."""

import hashlib
import json
import mmap
import os
import shutil
import struct
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nanoquartet import sources, tokenizers
from nanoquartet.command import UserError, explain
from nanoquartet.documents import File

_MOST_OPEN = 100  # files. A map holds its file open, and a corpus can have more shards than a process may open
_BLOCK = 1 << 16  # tokens
_SAVE_AS_NPY = "Save the ids as whole numbers with numpy.save: a .npy file records their type."


class TokenFile(NamedTuple):
    path: Path
    dtype: str
    offset: int  # bytes of header
    length: int  # tokens

    def map(self) -> Any:
        """An array whose `base` is the map."""
        with open(self.path, "rb") as stream:
            mapped = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
        return np.ndarray(self.length, self.dtype, mapped, self.offset)


class Tokens:
    """One split: files end to end. `tokens[a:b]` is an int64 array, checked against the vocabulary."""

    def __init__(self, name: str, files: Sequence[TokenFile], vocab_size: int) -> None:
        self.name, self._files, self._vocab_size = name, files, vocab_size
        self._starts = [0, *accumulate(file.length for file in files)]
        self._map = lru_cache(_MOST_OPEN)(TokenFile.map)
        for file in files[:_MOST_OPEN]:
            if file.length:
                self._map(file)  # from now on it may be replaced or deleted

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, span: slice) -> np.ndarray:
        start, stop, step = span.indices(len(self))
        ids = np.empty(max(0, stop - start), np.int64)
        done = 0
        while done < len(ids):  # once for each file that the span lies in
            index = bisect_right(self._starts, start + done) - 1
            file, first = self._files[index], start + done - self._starts[index]
            part = self._map(file)[first : first + len(ids) - done]
            if not 0 <= part.min() <= part.max() < self._vocab_size:
                worst = part.argmin() if part.min() < 0 else part.argmax()
                cause = f"{file.path}, token {first + worst:,}: id {part[worst]} is beyond the vocabulary"
                remedy = f"Name the tokenizer that wrote it with --tokenizer, and remove any padding. {_SAVE_AS_NPY}"
                raise UserError(f"{cause} of {self._vocab_size:,}. {remedy}")
            ids[done : done + len(part)] = part
            done += len(part)
            if len(part) >= _BLOCK and hasattr(mmap, "MADV_DONTNEED"):
                self._map(file).base.madvise(mmap.MADV_DONTNEED)  # or the pages would stay resident
        return ids[::step]


@dataclass(frozen=True)
class Corpus:
    train: Tokens
    val: Tokens
    tokenizer: str  # a spec for load_tokenizer
    vocab_size: int
    fingerprint: str  # of the tokens, so the same for a copy of the data
    bytes_per_token: float | None = None  # of the validation text
    notes: tuple[str, ...] = ()  # lines that say which files and column were read, and what was skipped
    columns: tuple[str, ...] = ()  # that the text came from
    special_tokens: bool = False  # whether it was read with them


def _corpus(name: str, files: list[list[TokenFile]], spec: str, vocab_size: int, **facts: Any) -> Corpus:
    """The fingerprint covers all of a split up to 2**26 tokens, and else 1,024 evenly spaced blocks."""
    train = Tokens(f"{name}'s training split", files[0], vocab_size)
    val = Tokens(f"{name}'s validation split", files[1], vocab_size)
    digest = hashlib.sha256(f"{len(train)} {len(val)}".encode())
    for tokens in train, val:
        for start in range(0, len(tokens), max(_BLOCK, len(tokens) // 1024)):
            digest.update(tokens[start : start + _BLOCK].astype("<u4").tobytes())
    return Corpus(train, val, spec, vocab_size, digest.hexdigest()[:16], **facts)


# ---- Our folders: train.bin, val.bin and meta.json. docs/data.md has the format

FORMAT = 1
Meta = dict[str, Any]


def dtype_for(vocab_size: int) -> str:
    return "<u2" if vocab_size <= 1 << 16 else "<u4"


def write(path: Path, offset: int, chunks: Iterable[bytes]) -> None:
    with open(path, "ab") as file:
        file.truncate(offset)  # drops what an interrupted command wrote but never recorded
        file.writelines(chunks)
        file.flush()
        os.fsync(file.fileno())


def save_meta(folder: Path, meta: Meta) -> None:
    write(folder / ".meta.tmp", 0, [json.dumps(meta, indent=2).encode()])
    os.replace(folder / ".meta.tmp", folder / "meta.json")


def read_meta(folder: Path) -> Meta:
    """What save_meta wrote, or {}: other programs write a meta.json too."""
    path = folder / "meta.json"
    with explain(f"{path} is damaged", "Delete its folder and prepare the data again."):
        meta = json.loads(path.read_bytes()) if path.is_file() else {}
        if "nanoquartet_format" not in meta:
            return {}
        if meta["nanoquartet_format"] != FORMAT:
            raise UserError(f"{folder} was prepared by a newer release. Upgrade nanoquartet to read it.")
        for split, count in meta["written"].items():
            if count and (folder / f"{split}.bin").stat().st_size < count * np.dtype(meta["dtype"]).itemsize:
                raise EOFError(f"{split}.bin lacks some of its {count:,} tokens")
    return meta


def open_ours(name: str, folder: Path, meta: Meta, spec: str | None, skip: int = 0) -> Corpus:
    """Without the first `skip` training tokens."""
    if spec and tokenizers.identity(spec) != meta["recipe"]["tokenizer"]:
        raise UserError(f"{folder} was tokenized with {meta['tokenizer']}, not {spec}. Leave out --tokenizer.")
    dtype, counts = meta["dtype"], meta["tokens"]
    train = TokenFile(folder / "train.bin", dtype, skip * np.dtype(dtype).itemsize, max(0, counts["train"] - skip))
    return _corpus(
        name,
        [[train], [TokenFile(folder / "val.bin", dtype, 0, counts["val"])]],
        spec or meta["tokenizer"],
        meta["vocab_size"],
        bytes_per_token=meta["val_bytes"] / counts["val"],
        notes=tuple(meta.get("notes", ())),
        columns=tuple(meta.get("columns", ())),
        special_tokens=meta["recipe"].get("special_tokens", False),
    )


def set_aside(folder: Path, meta: Meta) -> None:
    """Keep a finished folder's tokens in earlier/, for the runs that began on them."""
    kept = folder / "earlier" / str(meta["tokens"]["train"])
    kept.mkdir(parents=True, exist_ok=True)
    for name in "train.bin", "val.bin":
        if not (kept / name).exists():
            try:
                os.link(folder / name, kept / name)
            except OSError:  # the file system has no hard links
                os.replace(shutil.copyfile(folder / name, kept / ".partial"), kept / name)
    note = f"note    these are the tokens from before a later data.py command, which earlier/{kept.name} keeps"
    save_meta(kept, meta | {"notes": [*meta.get("notes", ()), note]})


def versions(folder: Path) -> list[Path]:
    """The folder if it is finished, then what it has set aside, from the largest down."""
    kept = sorted(folder.glob("earlier/*/"), key=lambda path: (len(path.name), path), reverse=True)
    return [place for place in [folder, *kept] if read_meta(place).get("tokens")]


# ---- Others' files


def _with_header(path: Path) -> TokenFile | None:
    """As NumPy's or llm.c's header describes it, or Megatron's index."""
    with open(path, "rb") as file:
        start = file.read(12).ljust(12, b"\0")
    if start.startswith(b"\x93NUMPY"):
        with explain(f"cannot read {path}", f"Copy it again. {_SAVE_AS_NPY}"):
            array = np.load(path, mmap_mode="r")
        if array.dtype.kind not in "iu" or not array.flags.c_contiguous:
            raise UserError(f"{path} holds {array.dtype}, not ids in one row. Save array.ravel().astype('uint32').")
        return TokenFile(path, array.dtype.str, array.offset, array.size)
    if (index := path.with_suffix(".idx")).exists():
        with explain(f"cannot read {index} as Megatron's index of whole numbers", "Copy it again, or remove it."):
            content = np.memmap(index, "u1", "r")
            magic, code, sequences = struct.unpack_from("<7s10xBQ", content[:26].tobytes())
            dtype = {b"MMIDIDX": {1: "u1", 2: "i1", 3: "<i2", 4: "<i4", 5: "<i8", 8: "<u2"}}[magic][code]
            length = int(content[34 : 34 + 4 * sequences].view("<i4").sum(dtype=np.int64))
        return TokenFile(path, dtype, 0, max(length, path.stat().st_size // np.dtype(dtype).itemsize))
    magic, _, count = struct.unpack("<3i", start)
    llm_c = {20240520: "<u2", 20240801: "<u4"}
    return TokenFile(path, llm_c[magic], 1024, count) if magic in llm_c else None


def _bare_dtype(path: Path, vocab_size: int) -> str:
    """nanoGPT's files have no header. Their ids are as wide as they can be: read too wide, they would be huge."""
    size = path.stat().st_size // 8 * 8  # in whole ids of any width
    if size < 512:  # too few to tell
        return dtype_for(vocab_size)
    starts = range(0, size, max(1 << 14, size // 128 * 8))
    sample = np.concatenate([np.fromfile(path, "u1", min(1 << 14, size - start), offset=start) for start in starts])
    limit = vocab_size if sample.view("<u2").max() < 16 else max(vocab_size, 1 << 20)  # it may be another tokenizer's
    for dtype in "<i8", "<i4":
        if -256 < sample.view(dtype).min() < sample.view(dtype).max() < limit:
            return dtype
    low, high = sample[::2], sample[1::2]  # of two-byte ids. With the wrong type, each of these would pass for valid
    is_text = sample.max() < 128
    is_big_endian = 2 * len(np.unique(low)) < len(np.unique(high))
    is_floats = not low[::2].any()
    if high.any() and (is_text or is_big_endian or is_floats):
        cause = f"{path} holds text, floats, or ids that have one byte or are big-endian"
        raise UserError(f"{cause}. Name text itself as --data. {_SAVE_AS_NPY}")
    return "<u2"


def _by_split(paths: Iterable[Path]) -> sources.Files:
    files = [File(path, name=path.name) for path in paths]
    train, val = ([file for file in files if sources.split_of(file)[0] == split] for split in ("train", "val"))
    return sources.Files(train, val)


def in_folder(folder: Path) -> sources.Files:
    """Its .bin files that are named for a split, or else its .npy files."""
    found = _by_split(sorted(folder.glob("[!.]*.bin")))
    return found if found.train or found.val else _by_split(sorted(folder.glob("[!.]*.npy")))


def holds_tokens(folder: Path) -> bool:
    """.npy files beside text are more likely its labels."""
    found = in_folder(folder)
    if any(file.suffix == ".npy" for file in found.train + found.val):
        others = [path for path in folder.glob("[!.]*") if path.suffix not in (".npy", ".pkl", ".py", ".md")]
        return all("meta" in path.name for path in others)
    return bool(found.train or found.val) or any(index.with_suffix(".bin").exists() for index in folder.glob("*.idx"))


def named(paths: list[Path]) -> sources.Files:
    """The splits of the files that were named. One file alone finds its own other split."""
    paths = list(dict.fromkeys(path.with_suffix(".bin") if path.suffix == ".idx" else path for path in paths))
    found = _by_split(paths)
    if neither := set(paths) - {file.path for file in found.train + found.val}:
        raise UserError(f"{min(neither)} is named for no split. Put train or val in its name, or leave it out.")
    if len(paths) == 1:
        family = sources.split_of([*found.train, *found.val][0])[1]
        beside = _by_split(sorted(paths[0].parent.glob(f"*{paths[0].suffix}")))
        found.train = found.train or [file for file in beside.train if sources.split_of(file)[1] == family]
        found.val = found.val or [file for file in beside.val if sources.split_of(file)[1] == family]
    return found


def open_others(folder: Path, found: sources.Files, spec: str | None) -> Corpus:
    if not (found.train and found.val):
        remedy = "It needs train.bin and val.bin, or .bin or .npy shards with those words in their names."
        raise UserError(f"no {'validation' if found.train else 'training'} tokens were found in {folder}. {remedy}")
    characters = folder.resolve() / "meta.pkl"
    spec = spec or (str(characters) if characters.exists() else "gpt2")
    vocab_size = 50257 if spec == "gpt2" else tokenizers.load_tokenizer(spec).vocab_size  # no download just to train
    described = {file.path: _with_header(file.path) for file in found.train + found.val}
    bare = sorted((path for path in described if not described[path]), key=os.path.getsize, reverse=True)
    files = []
    for path, file in described.items():
        size = path.stat().st_size
        if not file:
            dtype = _bare_dtype(path if size >= 512 else bare[0], vocab_size)
            file = TokenFile(path, dtype, 0, size // np.dtype(dtype).itemsize)
        if not file.length or size != file.offset + file.length * np.dtype(file.dtype).itemsize:
            raise UserError(f"{path} is empty or cut short: {size:,} bytes for {file.length:,} tokens. Copy it again.")
        files.append(file)
    notes = *found.notes(), f"ids     {np.dtype(files[0].dtype).name}"
    return _corpus(str(folder), [files[: len(found.train)], files[len(found.train) :]], spec, vocab_size, notes=notes)
