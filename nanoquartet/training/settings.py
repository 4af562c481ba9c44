"""The flags of train.py that are not the recipe, and how a run's settings are stored and taken up again."""

import dataclasses
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nanoquartet import cli
from nanoquartet.corpus import prepare, sources
from nanoquartet.errors import UsageError
from nanoquartet.kernels import BACKENDS
from nanoquartet.layers import choosing
from nanoquartet.training import folder
from nanoquartet.training.flags import flag, name_of, not_a_flag


@dataclass(frozen=True, kw_only=True)
class Options:
    """Data, hardware and output. These may change when a run resumes, if the tokens stay the same."""

    data: str | list[str] = flag(f"{cli.DATA_HELP}, or token files", "stdlib")
    tokenizer: str | None = flag(f"bytes, {cli.TOKENIZER_HELP} (default: bytes for tiny, else gpt2)", None)
    column: str | None = flag(cli.COLUMN_HELP, None)
    encoding: str | None = flag(cli.ENCODING_HELP, None)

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
    val_batches: int = flag("the most batches in a validation", 64, least=1)
    sample_tokens: int = flag("in the closing sample", 400)
    wandb: bool = flag("also log to Weights & Biases", False)

    reader: int = not_a_flag(prepare.READER)  # a run keeps the reader that it began with
    vocab_size: int | None = not_a_flag(None)  # of a model that exists already. It may be above the tokenizer's


_ONE_COMMAND = ("out", "resume", "stop_after")  # these are not stored
WITH_THE_WEIGHTS = ["preset", "n_layer", "n_embd", "n_head", "n_kv_head", "mlp_width", "tied", "rope_base", "norm_eps"]
WITH_THE_WEIGHTS += ["vocab_size", "tokenizer"]  # --init-from changes none of these


def absolute_model(name: str) -> str:
    """--init-from as a run records it: a whole path, or a Hub id."""
    path = os.path.expanduser(name)
    return os.path.abspath(path) if os.path.exists(path) else name


def recipe_defaults(settings: type[Options]) -> dict[str, Any]:
    """The flags that a subclass adds, which make a run what it is, and their defaults."""
    options = {field.name for field in dataclasses.fields(Options)}
    return {field.name: field.default for field in dataclasses.fields(settings) if field.name not in options}


def stored(settings: Options) -> dict[str, Any]:
    """What config.json keeps of the settings."""
    values = {name: value for name, value in dataclasses.asdict(settings).items() if name not in _ONE_COMMAND}
    if values.get("init_from"):
        values["init_from"] = absolute_model(values["init_from"])
    return values | {"data": sources.absolute(settings.data)}


def check(settings: Any, given: dict[str, Any]) -> None:
    """Refuse flags of train.py that contradict each other."""
    if "steps" in given and "tokens_per_param" in given:
        raise UsageError("give --steps or --tokens-per-param, not both")
    if settings.min_lr is not None and (settings.min_lr > settings.lr or not settings.lr):
        raise UsageError(f"--min-lr {settings.min_lr} is the last learning rate: put it below --lr, {settings.lr}")
    if settings.steps and settings.warmup > settings.steps:
        raise UsageError(f"--warmup {settings.warmup:g} is longer than the run's {settings.steps} steps: lower it")
    if settings.keep_bf16:
        choosing.kept_layers(settings.keep_bf16, settings.n_layer)  # it refuses a word that names no layer


def reading(config: dict[str, Any]) -> dict[str, Any]:
    """How a run reads its text, as options of corpus.load. The first release stored none of these."""
    return {"column": config.get("column"), "encoding": config.get("encoding"), "reader": config.get("reader", 1)}


def resumed(settings: type[Options], given: dict[str, Any]) -> dict[str, Any]:
    """The settings of the run to go on with. The flags that were given may not change its recipe."""
    out = given.get("out") or folder.latest()
    recipe = recipe_defaults(settings)
    config = folder.read_config(out)
    saved = recipe | config  # a flag that is newer than the run has its default
    for name, value in given.items():
        if name in recipe and saved[name] != (absolute_model(value) if name == "init_from" else value):
            conflict = f"{name_of(name)} {value} conflicts with the run in {out}, which has {saved[name]}"
            anew = "" if name in WITH_THE_WEIGHTS else f", or start a new run from its weights with --init-from {out}"
            raise UsageError(f"{conflict}: leave it out{anew}")
    values = {field.name: config[field.name] for field in dataclasses.fields(settings) if field.name in config}
    return values | reading(config) | {"tokenizer": folder.tokenizer_spec(out, config), "out": out}
