"""The flags of train.py that are not the recipe, and how a run's settings are stored and taken up again."""

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from nanoquartet import cli
from nanoquartet.corpus import prepare, sources, tokenizers
from nanoquartet.errors import UsageError
from nanoquartet.kernels import BACKENDS
from nanoquartet.training import folder
from nanoquartet.training.flags import Flags, flag, name_of, not_a_flag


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
    given: tuple[str, ...] = not_a_flag(())  # the flags on this command line


_ONE_COMMAND = ("out", "resume", "stop_after", "given")  # these are not stored
WITH_THE_WEIGHTS = ["preset", "n_layer", "n_embd", "n_head", "n_kv_head", "mlp_width", "tied", "rope_base", "norm_eps"]
WITH_THE_WEIGHTS += ["rope_stretch", "vocab_size", "tokenizer"]  # --init-from changes none of these
# What a run that is older than these flags had, whatever the presets say now.
_BEFORE = dict(n_kv_head=None, mlp_width=None, tied=False, rope_base=10_000, norm_eps=1e-5, keep_bf16=None, head="bf16")

S = TypeVar("S", bound=Options)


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


def check_schedule(settings: Any) -> None:
    if settings.bf16_end > 1:
        raise UsageError(f"--bf16-end {settings.bf16_end:g} is a share of the run: put it between 0 and 1")
    if settings.bf16_end and settings.linear:
        raise UsageError("--bf16-end cannot switch off the quantization of a --linear layer: give --bf16-end 0")
    if settings.min_lr is not None and (settings.min_lr > settings.lr or not settings.lr):
        raise UsageError(f"--min-lr {settings.min_lr} is the last learning rate: put it below --lr, {settings.lr}")
    if settings.steps and settings.warmup > settings.steps:
        raise UsageError(f"--warmup {settings.warmup:g} is longer than the run's {settings.steps} steps: lower it")


def build(kind: type[S], defaults: Flags, given: Flags, config: type) -> S:
    """train.py's Settings, unless flags contradict each other, or it does not match `config`, model.py's Config."""
    if len(given.keys() & {"steps", "tokens_per_param", "epochs"}) > 1:
        raise UsageError("give --steps, --tokens-per-param or --epochs: one of them, not both or all")
    values: Flags = defaults | given | {"given": tuple(given)}
    fields = {field.name: field for field in dataclasses.fields(kind)}
    for name in values.keys() - fields.keys():
        if values.pop(name) != getattr(config, name, dataclasses.MISSING):
            raise UsageError(f"the preset sets {name}, which a run cannot store: add it to Settings in train.py")
    for name, field in fields.items():
        if values.get(name, field.default) is dataclasses.MISSING:
            raise UsageError(f"{name_of(name)} has no default here: give it, or add one in train.py")
    if values.get("val_batches"):
        values["val_windows"] = values["val_batches"] * values["batch_size"]
    settings: Any = kind(**values)
    check_schedule(dataclasses.replace(settings, steps=0) if settings.epochs else settings)
    return settings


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


def resumed(settings: type[Options], given: Flags) -> Flags:
    """The settings of the run to go on with. The flags that were given may not change its recipe."""
    out = given.get("out") or folder.latest()
    recipe = recipe_defaults(settings)
    config = folder.read_config(out)
    saved: Flags = {**recipe, "reader": 1, **config}  # a flag that is newer than the run has its default
    for name, value in given.items():
        if name in recipe and saved[name] != (absolute_model(value) if name == "init_from" else value):
            conflict = f"{name_of(name)} {value} conflicts with the run in {out}, which has {saved[name]}"
            anew = "" if name in WITH_THE_WEIGHTS else f", or start a new run from its weights with --init-from {out}"
            raise UsageError(f"{conflict}: leave it out{anew}")
    own = folder.tokenizer_spec(out, config)
    named = tokenizers.absolute(given["tokenizer"]) if "tokenizer" in given and os.path.isfile(own) else None
    if named and tokenizers.identity(named) == tokenizers.identity(own):
        del given["tokenizer"]  # the run's copy knows the marks that the run began with
    values = {field.name: saved[field.name] for field in dataclasses.fields(settings) if field.name in saved}
    return values | {"tokenizer": own, "out": out}
