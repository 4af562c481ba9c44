"""The flags of train.py that are not the recipe, and what config.json keeps of a run's settings."""

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nanoquartet import cli
from nanoquartet.corpus import prepare, sources
from nanoquartet.errors import UsageError
from nanoquartet.kernels import BACKENDS
from nanoquartet.training.flags import Flags, flag, not_a_flag


@dataclass(frozen=True, kw_only=True)
class Options:
    """Data, hardware and output. These may change when a run resumes, if the tokens stay the same."""

    data: str | list[str] = flag(f"{cli.DATA_HELP}, or token files", "stdlib")
    tokenizer: str | None = flag(f"bytes, {cli.TOKENIZER_HELP} (default: bytes for tiny, else gpt2)", None)
    column: str | None = flag(cli.COLUMN_HELP, None)
    encoding: str | None = flag(cli.ENCODING_HELP, None)
    special_tokens: bool = flag(cli.SPECIAL_HELP, False)

    device: str | None = flag(cli.DEVICE_HELP, None)
    backend: str = flag("what runs the quantized GEMMs", "auto", choices=BACKENDS)
    dtype: str | None = flag(
        "of activations (default: bfloat16 if the hardware has it)", None, choices=("float32", "bfloat16")
    )
    micro_batch: int | None = flag("the most sequences at once on a rank; lower it to save memory", None, least=1)
    compile: bool = flag("use torch.compile", False)
    fsdp: bool = flag("shard the weights and the optimizer over torchrun's ranks", False)

    out: Path | None = flag("the run's folder (default: a new one under runs/)", None)
    resume: bool = flag("go on with the run in --out, or else the latest under runs/", False)
    repeat: Path | None = flag("train this run again, into --out. Its source/train.py has the run's own code", None)
    trunk: str | None = flag("go on from this stopped run, into --out, and with this command's recipe", None)
    stop_after: int | None = flag("save and stop after this many more steps", None, least=1)
    save_seconds: float = flag("time between checkpoints (default: 30 for tiny, else 600)")
    val_every: int = flag("steps between validations", 500, least=1)
    val_batches: int | None = flag("the most batches in a validation (default: 64 of the preset's size)", None, least=1)
    sample_tokens: int = flag("in the closing sample", 400)
    wandb: bool = flag("also log to Weights & Biases", False)

    reader: int = not_a_flag(prepare.READER)  # a run keeps the reader that it began with
    fingerprint: str | None = not_a_flag(None)  # and the tokens
    val_windows: int = not_a_flag(0)  # the most sequences in a validation
    vocab_size: int | None = not_a_flag(None)  # of a model that exists already. It may be above the tokenizer's
    rope_stretch: list[float] | None = not_a_flag(None)  # likewise
    source: dict[str, Any] | None = not_a_flag(None)  # its config.json, if it came from Hugging Face
    budget: int | None = not_a_flag(None)  # the tokens that were asked of the data
    unfitted: dict[str, Any] | None = not_a_flag(None)  # the length and rate, before a short text lowered them
    fork: str | None = not_a_flag(None)  # the --trunk's recipe and share of the steps, as in "paper@0.8"
    given: tuple[str, ...] = not_a_flag(())  # the flags on this command line
    command: tuple[str, ...] = dataclasses.field(
        default=(), compare=False, metadata={"hidden": True}
    )  # as it was typed


_ONE_COMMAND = ("out", "resume", "repeat", "stop_after", "given", "command")  # these are no settings of the run
# What a run that is older than these flags had, whatever the presets say now.
_BEFORE = dict(n_kv_head=None, mlp_width=None, tied=False, rope_base=10_000, norm_eps=1e-5, keep_bf16=None, head="bf16")


def absolute_model(name: str) -> str:
    """--init-from as a run records it: a whole path, or a Hub id."""
    path = os.path.expanduser(name)
    return os.path.abspath(path) if os.path.exists(path) else name


def recipe_defaults(settings: type[Options]) -> Flags:
    """The flags that a subclass adds, which make a run what it is, and their defaults."""
    options = {field.name for field in dataclasses.fields(Options)}
    fields = (field for field in dataclasses.fields(settings) if field.name not in options)
    return {field.name: _BEFORE.get(field.name, field.default) for field in fields}


def stored(settings: Options) -> Flags:
    """What config.json keeps of the settings."""
    values = {name: value for name, value in dataclasses.asdict(settings).items() if name not in _ONE_COMMAND}
    if values.get("init_from"):
        values["init_from"] = absolute_model(values["init_from"])
    return values | {"data": sources.absolute(settings.data)}


def reading(config: Mapping[str, Any]) -> dict[str, Any]:
    """How much of its text a run reads, and how, as arguments of corpus.load. The first release stored none of it."""
    budget = config.get("budget") or config["steps"] * config["batch_size"] * config["seq_len"] + 1
    return {
        "budget": None if config.get("epochs") else budget,
        "column": config.get("column"),
        "encoding": config.get("encoding"),
        "special_tokens": config.get("special_tokens", False),
        "reader": config.get("reader", 1),
        "fingerprint": config.get("fingerprint"),
    }


def tokenizer_for(vocab_size: int) -> str:
    """The one that a preset's vocabulary stands for."""
    if vocab_size not in (256, 50257):
        raise UsageError(f"the preset's vocab_size is {vocab_size}, but the tokenizer decides it: give a --tokenizer")
    return "bytes" if vocab_size == 256 else "gpt2"
