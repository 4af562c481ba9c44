"""A token folder: train.bin and val.bin, and a meta.json that records what they hold. docs/data.md has the format."""

import json
import os
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from nanoquartet.corpus import tokenizers
from nanoquartet.corpus.tokens import Corpus, TokenFile, open_corpus
from nanoquartet.errors import UserError, explain

FORMAT = 1
EARLIER = "earlier"  # a subfolder, with a token folder for each size that this one has had

Meta = dict[str, Any]


def dtype_for(vocab_size: int) -> np.dtype:
    return np.dtype("<u2" if vocab_size <= 1 << 16 else "<u4")


def write(path: Path, offset: int, chunks: Iterable[bytes]) -> None:
    with open(path, "ab") as file:
        file.truncate(offset)  # drops what an interrupted run wrote but never recorded
        file.writelines(chunks)
        file.flush()
        os.fsync(file.fileno())


def new_meta(recipe: dict[str, Any]) -> Meta:
    return {"nanoquartet_format": FORMAT, "recipe": recipe, "position": [0, 0], "written": {"train": 0, "val": 0}}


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


def load(source: str, folder: Path, meta: Meta, spec: str | None) -> Corpus:
    if spec and tokenizers.identity(spec) != meta["recipe"]["tokenizer"]:
        raise UserError(f"{folder} was tokenized with {meta['tokenizer']}, not {spec}. Leave out --tokenizer.")
    files = [[TokenFile(folder / f"{name}.bin", meta["dtype"], 0, meta["tokens"][name])] for name in ("train", "val")]
    facts: Meta = {name: tuple(meta.get(name, ())) for name in ("notes", "columns")}
    facts["special_tokens"] = meta.get("recipe", {}).get("special_tokens", False)
    return open_corpus(source, files, spec or meta["tokenizer"], meta["vocab_size"], meta["val_bytes"], **facts)


def keep_if_changing(folder: Path, budget: float) -> None:
    """Set a finished folder's tokens aside, for the runs that began on them. Their number tells them from others."""
    meta = read_meta(folder)
    if not meta.get("tokens"):
        return
    has_more = meta["position"] or budget > float(meta["recipe"].get("spread", "inf"))
    if meta["tokens"]["train"] == (budget if has_more else min(budget, meta["written"]["train"])):
        return
    kept = folder / EARLIER / str(meta["tokens"]["train"])
    kept.mkdir(parents=True, exist_ok=True)
    for name in "train.bin", "val.bin":
        if (folder / name).exists() and not (kept / name).exists():
            try:
                os.link(folder / name, kept / name)
            except OSError:  # the file system has no hard links
                os.replace(shutil.copyfile(folder / name, kept / ".partial"), kept / name)
    note = f"note    these are the tokens from before a later data.py command, which {EARLIER}/{kept.name} keeps"
    save_meta(kept, meta | {"notes": [*meta.get("notes", ()), note]})


def versions(folder: Path) -> list[Path]:
    """The folder if it is finished, then what it has set aside, from the largest down."""
    kept = sorted(folder.glob(f"{EARLIER}/*/meta.json"), key=lambda path: (len(str(path)), path), reverse=True)
    return [place for place in [folder, *(path.parent for path in kept)] if read_meta(place).get("tokens")]
