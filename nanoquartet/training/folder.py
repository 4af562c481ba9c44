"""A run's folder: config.json, log.jsonl, ckpt.pt, best.pt, source/ and a lock. docs/training.md has the format."""

import itertools
import json
import math
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import filelock
import torch

from nanoquartet.corpus import marks
from nanoquartet.errors import UsageError, UserError, explain, is_out_of_memory
from nanoquartet.records import Checkpoint, RunConfig

FORMAT = 1
_FULL = "The last checkpoint is kept: free some disk space and --resume."
# Every config.json has these. It has a later flag only if the release that wrote it did.
_ALWAYS = ["preset", "fwd", "bwd", "linear", "n_layer", "n_embd", "n_head", "seq_len", "batch_size", "steps", "lr"]
_ALWAYS += ["tokens_per_param", "seed", "data", "tokenizer", "save_seconds", "id", "vocab_size", "fingerprint"]


def new_name(preset: str) -> Path:
    names = (Path(f"runs/{preset}-{number}") for number in itertools.count(1))
    return next(name for name in names if not name.exists())


def latest() -> Path:
    """The run under runs/ that logged last."""
    logs = Path("runs").glob("*/log.jsonl")
    return max(logs, key=os.path.getmtime, default=Path("runs/log.jsonl")).parent


def sources(out: Path) -> list[Path]:
    """source/, and then source-N/ for each step N after which the run went on with other code."""
    found = [path for path in out.glob("source*") if re.fullmatch(r"source(-\d+)?", path.name)]
    return sorted(found, key=lambda path: int(path.name.partition("-")[2] or 0))


def check_empty(out: Path) -> None:
    begun = {".lock", ".partial-source", "source"} if (out / ".lock").exists() else set()  # by a run that was killed
    if out.exists() and set(os.listdir(out)) - {".partial", *begun}:
        raise UsageError(f"{out} already exists: add --resume to go on with its run, or choose another --out")


@contextmanager
def claimed(out: Path) -> Iterator[None]:
    """Make the folder, and keep other processes from training in it."""
    out.mkdir(parents=True, exist_ok=True)
    try:
        held = filelock.FileLock(out / ".lock", timeout=0).acquire()
    except filelock.Timeout:
        raise UserError(f"another process is training in {out}. Stop it, or choose another --out.") from None
    with held:
        yield


@contextmanager
def replacing(path: Path, remedy: str = _FULL) -> Iterator[IO[bytes]]:
    """Write beside `path`, then rename: a crash or a full disk leaves the old file whole."""
    temporary = path.with_name(".partial")
    try:
        with open(temporary, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except (OSError, RuntimeError) as error:  # torch.save turns the first into the second
        temporary.unlink(missing_ok=True)
        cause = f"cannot write {path} ({error.__context__ or error})"
        raise UserError(f"{cause}. {remedy}") from error


def check_version(path: Path, version: int) -> None:
    if version > FORMAT:
        raise UserError(f"{path} is in a newer format than this release reads. Upgrade nanoquartet.")


def read_config(out: Path) -> RunConfig:
    path = out / "config.json"
    if not path.is_file():
        raise UserError(f"{out} holds no run to resume. Name one with --out, or start one without --resume.")
    try:
        config = json.loads(path.read_bytes())
        check_version(path, config["version"])
        if missing := [name for name in _ALWAYS if name not in config]:
            raise KeyError(missing[0])
    except (ValueError, KeyError, TypeError) as error:
        raise UserError(f"{path} is damaged ({error!r}). Restore it: ckpt.pt has a copy as 'config'.") from error
    return config


def write_config(out: Path, config: RunConfig) -> None:
    """A tokenizer's files are copied in too, so that the originals may move."""
    with replacing(out / "config.json") as file:
        file.write(json.dumps(config, indent=2).encode() + b"\n")
    tokenizer = Path(config["tokenizer"])
    if tokenizer.is_absolute() and not _tokenizer_copy(out, config).exists():
        copies = {path: out / path.name for path in marks.companions(tokenizer) if config["marks"]}
        copies[tokenizer] = _tokenizer_copy(out, config)  # last, since it stands for all
        for original, copy in copies.items():
            with replacing(copy) as file:
                file.write(original.read_bytes())


def _tokenizer_copy(out: Path, config: RunConfig) -> Path:
    return out / f"tokenizer{Path(config['tokenizer']).suffix}"


def tokenizer_spec(out: Path, config: RunConfig) -> str:
    copy = _tokenizer_copy(out, config)
    return str(copy.absolute()) if copy.is_file() else config["tokenizer"]


def read_checkpoint(path: Path) -> Checkpoint:
    """It has whole tensors by parameter name, however the model was spread over ranks."""
    if not path.is_file():
        raise UserError(f"there is no checkpoint at {path}. Name the folder of a run that has saved one.")
    try:
        with zipfile.ZipFile(path) as archive:
            if record := archive.testzip():  # torch.load does not verify the checksums that torch.save writes
                raise ValueError(f"wrong checksum in {record}")
        checkpoint = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
        version = int(checkpoint["version"])
    except Exception as error:  # zip, pickle and torch each have their own kinds
        if is_out_of_memory(error):
            raise
        raise UserError(f"{path} is damaged, or is not from train.py. Restore a copy, or train again.") from error
    check_version(path, version)
    return checkpoint


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    with replacing(path) as file:
        torch.save({"version": FORMAT, **checkpoint}, file)


@contextmanager
def open_log(out: Path, step: int) -> Iterator[IO[bytes]]:
    """The log, to append to, cut back to the checkpoint's step."""
    with open(out / "log.jsonl", "a+b", buffering=0) as log:
        log.seek(0)
        kept = [row for row in log.readall().splitlines(keepends=True)[:step] if row.endswith(b"\n")]
        log.truncate(sum(map(len, kept)))
        yield log


def append_row(log: IO[bytes], row: dict[str, float]) -> None:
    """JSON has no NaN or infinity, so those become null."""
    line = json.dumps({name: value if math.isfinite(value) else None for name, value in row.items()}).encode() + b"\n"
    with explain(f"cannot write {log.name}", _FULL, OSError):
        while line:  # a full disk may take only a part
            line = line[log.write(line) :]


def read_log(out: Path) -> list[dict[str, float]]:
    path = out / "log.jsonl"
    lines = path.read_bytes().splitlines() if path.exists() else []
    if lines and not lines[-1].rstrip().endswith(b"}"):  # a row that is being written, or that a crash cut short
        lines.pop()
    return [json.loads(line) for line in lines if line.strip()]
