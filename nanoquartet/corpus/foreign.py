"""Others' token files. Those of llm.c, NumPy and Megatron say how wide an id is. nanoGPT's are bare ids."""

import re
import struct
from collections.abc import Sequence
from glob import glob
from pathlib import Path

import numpy as np

from nanoquartet.corpus import folder, sources, tokenizers
from nanoquartet.corpus.files import File
from nanoquartet.corpus.selection import VALIDATION, Selection, named_splits
from nanoquartet.corpus.tokens import Corpus, TokenFile, open_corpus
from nanoquartet.errors import UserError, explain

_LLMC_DTYPES = {20240520: "<u2", 20240801: "<u4"}  # by the magic number that opens a shard
_MEGATRON_DTYPES = {1: "u1", 2: "i1", 3: "<i2", 4: "<i4", 5: "<i8", 8: "<u2"}  # by the code in the .idx
_ENOUGH = 512  # bytes, to tell a width from


def in_folder(place: Path, endings: Sequence[str] = (".bin", ".npy")) -> Selection:
    """Its files of the first ending that has any."""
    for ending in endings:
        found = named_splits([File(place / name, name=name) for name in sorted(glob(f"*{ending}", root_dir=place))])
        if found.train or found.val:
            break
    return found


def holds_tokens(place: Path, named: bool) -> bool:
    """Unless the user has `named` them, .npy files beside text are more likely its labels."""
    found = in_folder(place)
    if any(file.suffix == ".npy" for file in found.train + found.val):
        others = (path for path in place.glob("[!.]*") if path.suffix not in (".npy", ".pkl", ".py", ".md"))
        return named or all("meta" in path.name for path in others)
    return bool(found.train or found.val) or any(index.with_suffix(".bin").exists() for index in place.glob("*.idx"))


def _family(file: File) -> list[str]:
    """What the files of one data set have in common: all of their name but the split, and a shard's number after it."""
    before, after = re.split(f"(?<![a-z])(?:train|{'|'.join(VALIDATION)})(?![a-z])", file.name.lower(), maxsplit=1)
    return [before, *re.findall("[a-z]+", after)]


def named(paths: list[Path]) -> Selection:
    """The splits of the files that were named. One file alone finds its own other split."""
    paths = [path.with_suffix(".bin") if path.suffix == ".idx" else path for path in paths]
    files = [File(path, name=path.name) for path in dict.fromkeys(paths)]
    found = named_splits(files)
    if neither := set(files).difference(found.train, found.val):
        raise UserError(f"{min(neither)} is named for no split. Put train or val in its name, or leave it out.")
    if len(files) == 1:
        beside = in_folder(paths[0].parent, [paths[0].suffix])
        found.train = found.train or [file for file in beside.train if _family(file) == _family(files[0])]
        found.val = found.val or [file for file in beside.val if _family(file) == _family(files[0])]
    if not (found.train and found.val):
        lacking = "validation" if found.train else "training"
        raise UserError(f"{sources.label(list(map(str, paths)))}: no {lacking} tokens are named. Name their file too.")
    return found


def _declared(path: Path) -> TokenFile | None:
    """By its header or its index, if it has one."""
    with open(path, "rb") as file:
        start = file.read(12)
    if start.startswith(b"\x93NUMPY"):
        with explain(f"cannot read {path}", "Copy it again, or save it as one array of whole numbers."):
            array = np.load(path, mmap_mode="r")
        if array.dtype.kind not in "iu" or not array.flags.c_contiguous:
            raise UserError(f"{path} holds {array.dtype}, not ids in one row. Save array.ravel().astype('uint32').")
        return TokenFile(path, array.dtype.str, array.offset, array.size)
    if (index := path.with_suffix(".idx")).exists():
        with open(index, "rb") as file:
            header = file.read(34)  # the type is at byte 17, and then the number of sequences, whose lengths follow
        if header.startswith(b"MMIDIDX"):
            with explain(f"{index} is cut short", "Copy it again."):
                code, sequences = struct.unpack_from("<BQ", header, 17)
                length = int(np.memmap(index, "u1", "r")[34:][: 4 * sequences].view("<i4").sum(dtype=np.int64))
            if not (dtype := _MEGATRON_DTYPES.get(code)):
                raise UserError(f"{index} says that {path.name} holds no whole numbers. Write it with ids as int32.")
            return TokenFile(path, dtype, 0, max(length, path.stat().st_size // np.dtype(dtype).itemsize))
    magic, _, count = np.frombuffer(start.ljust(12, b"\0"), "<i4").tolist()
    return TokenFile(path, _LLMC_DTYPES[magic], 1024, count) if magic in _LLMC_DTYPES else None


def _dtype_of(path: Path, vocab_size: int) -> str | None:
    """Of bare ids, if there are enough to tell. Read too narrow, they have zeros between; too wide, they are huge."""
    size = path.stat().st_size // 8 * 8  # in whole ids of any width
    step = max(1 << 14, size // 16 // 8 * 8)
    blocks = [np.fromfile(path, np.uint8, min(1 << 14, size - at), offset=at) for at in range(0, size, step)]
    if size < _ENOUGH:
        return None
    sample = np.concatenate(blocks)
    remedy = "Save the ids with numpy.save, as a .npy file, which records their type."
    for floats in sample.view("<f4"), sample.view("<f8"):
        if np.isfinite(floats).all() and 1 < floats.max() < 1 << 20 and (floats == floats.round()).all():
            raise UserError(f"{path} holds its ids as {floats.dtype}. Convert them to integers. {remedy}")
    limit = vocab_size if sample.view("<u2").max() < 16 else max(vocab_size, 1 << 20)  # it may be another tokenizer's
    for dtype in "<i8", ">i8", "<i4", ">i4":
        if -256 < sample.view(dtype).min() < sample.view(dtype).max() < limit:
            return dtype
    if sample.max() < 128 and sample[::2].any() and sample[1::2].any():
        raise UserError(f"{path} holds text, or ids of one byte. Name the text itself as --data. Or: {remedy}")
    little, big = sample.view("<u2"), sample.view(">u2")
    if little.max() >= vocab_size:
        return ">u2" if big.max() < vocab_size else None
    if len(np.unique(little)) > 2 and 2 * big.mean() < little.mean():  # tokenizers give common tokens small ids
        raise UserError(f"{path} looks big-endian, but its ids are valid in both byte orders. {remedy}")
    return "<u2"


def _describe(paths: list[Path], vocab_size: int, inspect: bool) -> list[TokenFile]:
    declared = {path: _declared(path) for path in paths}
    dtypes = {path: _dtype_of(path, vocab_size) for path in paths if inspect and not declared[path]}
    usual = next(filter(None, dtypes.values()), folder.dtype_for(vocab_size).str)
    files = []
    for path in paths:
        size, dtype = path.stat().st_size, dtypes.get(path) or usual
        file = declared[path] or TokenFile(path, dtype, 0, size // np.dtype(dtype).itemsize)
        if not file.length or size != file.offset + file.length * np.dtype(file.dtype).itemsize:
            raise UserError(f"{path} is empty or cut short: {size:,} bytes for {file.length:,} tokens. Copy it again.")
        files.append(file)
    return files


def load(place: Path, found: Selection, spec: str | None, inspect: bool) -> Corpus:
    """Without `inspect`, bare ids are as wide as the vocabulary needs, as runs before the third reader took them."""
    if not (found.train and found.val):
        shards = ".bin or .npy shards with those words in their names"
        raise UserError(f"{place} needs both train.bin and val.bin, or {shards}.")
    if not spec:
        characters = place.resolve() / "meta.pkl"
        spec = str(characters) if characters.exists() else "gpt2"
    vocab_size = 50257 if spec == "gpt2" else tokenizers.load_tokenizer(spec).vocab_size  # no download just to train
    files = _describe([place / file.name for file in found.train + found.val], vocab_size, inspect)
    dtype, cut = np.dtype(files[0].dtype), len(found.train)
    notes = *found.notes(), f"ids     {dtype.name}{', big-endian' * (dtype.byteorder == '>')}"
    return open_corpus(str(place), [files[:cut], files[cut:]], spec, vocab_size, notes=notes)
