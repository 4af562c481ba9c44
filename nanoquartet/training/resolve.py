"""Where each setting of a run gets its value, in the order in which train.py asks.

1. The defaults are a preset's, those of the run to resume, or those of the model to start from.
2. The flags that were given are laid over them.
3. The length follows from the model or, for --epochs and a fine-tune, from the data once that is known.
"""

import dataclasses
import math
import os
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from nanoquartet.corpus import Corpus, order, tokenizers
from nanoquartet.errors import UsageError, UserError, bad_flags
from nanoquartet.hf import llama
from nanoquartet.layers import naming, stored_recipe
from nanoquartet.records import Checkpoint
from nanoquartet.training import flags, folder, forking, stored
from nanoquartet.training.flags import Flags, name_of
from nanoquartet.training.settings import Options, absolute_model, reading, recipe_defaults

_WITH_THE_WEIGHTS = ["preset", "n_layer", "n_embd", "n_head", "n_kv_head", "mlp_width", "tied", "rope_base", "norm_eps"]
_WITH_THE_WEIGHTS += ["rope_stretch", "vocab_size", "tokenizer"]  # --init-from changes none of these
# A run hands on every flag of its recipe, a reader's own too, but for those of its schedule.
_NOT_INHERITED = {"init_from", "tokens_per_param", "epochs", "min_lr", "warmup", "bf16_end"}
_ALSO_INHERITED = {"data", "column", "encoding", "special_tokens", "save_seconds", "source", *_WITH_THE_WEIGHTS}
_REPLACED_BY = {"data": ["column", "encoding"], "fwd": ["linear"], "bwd": ["linear"]}  # given, a flag drops these

# A short, gentle fine-tune. docs/models.md has the measurements behind the quantizer.
_IMPORTED = {"preset": "imported", "batch_size": 4, "steps": 200, "lr": 1e-4, "save_seconds": 600, "val_windows": 256}
_IMPORTED_SEQ_LEN = 512
_PASSES = 2  # the most that a fine-tune makes by default. With many more, it learns a small text by heart
_VALIDATIONS = 4  # in such a run

# ---- 1. The defaults


def _recipe_over(own: Flags, given: Flags) -> Flags:
    """A model's `own` recipe, under the flags. --recipe plus and paper name an ending, and keep a FWD:BWD."""
    layers, plus = naming.split_plus(stored_recipe.text(own))
    if "recipe" in given:
        named, plus = naming.split_plus(given["recipe"])
        is_a_pair = layers == "bf16" or (":" in layers and "," not in layers)
        if named and not (named.lower() == "paper" and is_a_pair):
            return stored_recipe.fields(given["recipe"], given.get("fwd"), given.get("bwd"))
    recipe = stored_recipe.read({"recipe": layers})
    changed = recipe.of(recipe, given.get("fwd"), given.get("bwd"))
    return stored_recipe.fields(f"{changed},plus" if plus else str(changed))


def of_the_run(settings: type[Options], given: Flags) -> Flags:
    """For --resume, --repeat and --trunk. Flags may change no more than a repeat's seed, or a fork's quantization."""
    if sum(bool(given.get(name)) for name in ("resume", "repeat", "trunk")) > 1:
        raise UsageError("--repeat and --trunk start a new run, and --resume goes on with one: give one of them")
    if given.get("trunk"):
        own = forking.settings(given)
        return _stored(settings, given, Path(own["trunk"])) | own | {"out": None}
    out = given.get("repeat") or given.get("out") or folder.latest()
    if given.get("repeat") and not (out / "config.json").is_file():
        raise UserError(f"{out} holds no run to repeat. Name a folder that train.py wrote.")
    return _stored(settings, given, out)


def _stored(settings: type[Options], given: Flags, out: Path) -> Flags:
    """The settings of the run in `out`."""
    recipe = recipe_defaults(settings)
    config = folder.read_config(out)
    saved: Flags = {**recipe, "reader": 1, **config}  # a flag that is newer than the run has its default
    with bad_flags():
        saved |= stored_recipe.as_now(saved)
        asked = _recipe_over(saved, given)
    for name in stored_recipe.KEYS:
        if asked[name] == saved[name]:  # however it was spelled
            given.pop(name, None)
    for name, value in given.items():
        if name == "seed" and given.get("repeat"):
            continue
        if name in recipe and saved[name] != (absolute_model(value) if name == "init_from" else value):
            conflict = f"{name_of(name)} {value} conflicts with the run in {out}, which has {saved[name]}"
            other = "" if name in _WITH_THE_WEIGHTS else f", or start a new run from its weights with --init-from {out}"
            raise UsageError(f"{conflict}: leave it out{other}")
    own = folder.tokenizer_spec(out, config)
    named = tokenizers.absolute(given["tokenizer"]) if "tokenizer" in given and os.path.isfile(own) else None
    if named and tokenizers.identity(named) == tokenizers.identity(own):
        del given["tokenizer"]  # the run's copy knows the marks that the run began with
    values = {field.name: saved[field.name] for field in dataclasses.fields(settings) if field.name in saved}
    if given.get("repeat"):
        return values | {"tokenizer": own}
    return values | dict.fromkeys(config.get("defaulted", [])) | {"tokenizer": own, "out": out}  # on any machine


def _of_a_run(saved: Checkpoint, settings: type[Options]) -> Flags:
    recipe = recipe_defaults(settings)
    run: Flags = {**recipe, **saved["config"]}  # a newer flag has its default
    found = {name: run[name] for name in recipe.keys() - _NOT_INHERITED | _ALSO_INHERITED if name in run}
    found["recipe"] = naming.split_plus(found["recipe"])[0]
    found["seed"] += 1  # with the same seed, it would get the same batches again
    found["val_windows"] = 64 * run["batch_size"] if run.get("val_batches") else run.get("val_windows")
    return found | (run.get("unfitted") or {})


def _of_an_import(origin: stored.Stored, settings: type[Options]) -> Flags:
    found: Flags = {**recipe_defaults(settings), **_IMPORTED, **origin.config}
    found["seq_len"] = min(found["seq_len"], _IMPORTED_SEQ_LEN)
    if "fwd" not in found["source"].get("nanoquartet", {}):
        found |= {"recipe": "paper", "fwd": "quest-rms", "bwd": "rtn"}
    return found


def _differs(name: str, given: Any, own: Any) -> bool:
    if name == "tokenizer":
        return tokenizers.identity(tokenizers.absolute(given)) != tokenizers.identity(own)
    return given != own


def _check_characters(data: list[str], tokenizer: str) -> None:
    """nanoGPT's token files take any --tokenizer on trust, but here the user has not chosen it."""
    place = Path(data[0]).expanduser()
    meta = (place.parent if place.suffix in (".bin", ".npy") else place).absolute() / "meta.pkl"
    if meta.is_file() and _vocabulary(str(meta)) != _vocabulary(tokenizer):
        raise UserError(f"{data[0]} has other tokens than the model, by its meta.pkl. Give its text as --data.")


def _vocabulary(spec: str) -> list[str]:
    tokenizer = tokenizers.load_tokenizer(spec)
    return [tokenizer.decode([token]) for token in range(tokenizer.vocab_size)]


def of_the_model(settings: type[Options], given: Flags) -> Flags:
    """For --init-from. The flags that were given may not change the model's shape."""
    origin = stored.read(given["init_from"], given.get("tokenizer"))
    stored.mention_best(origin)
    found = _of_a_run(origin.saved, settings) if origin.saved else _of_an_import(origin, settings)
    found["tokenizer"] = origin.tokenizer
    for name in given:
        if name in _WITH_THE_WEIGHTS and _differs(name, given[name], found[name]):
            conflict = f"{name_of(name)} {given[name]} conflicts with {given['init_from']}, which has {found[name]}"
            raise UsageError(f"{conflict}: leave it out")
        for replaced in _REPLACED_BY.get(name, []):
            found.pop(replaced, None)
    with bad_flags():
        found |= _recipe_over(found, given)
    if naming.split_plus(given.get("recipe", ""))[0].lower() not in ("", "paper"):
        found.pop("linear", None)
    if given.get("recipe", "").lower() == "paper" != found["recipe"] and not given.keys() & {"fwd", "bwd"}:
        stored.note(f"--recipe paper keeps this model's {found['recipe']}. For the paper's quantizers, name quartet")
    if "linear" not in given:
        for name in stored_recipe.KEYS:
            given.pop(name, None)
    given.pop("tokenizer", None)  # the same one, and the model's own copy knows its marks
    if given.get("seq_len", 0) > (window := llama.window(found.get("source") or {})):
        raise UsageError(f"{given['init_from']} attends to {window:,} tokens only, unlike model.py: lower --seq-len")
    if "data" in given:
        _check_characters(given["data"], found["tokenizer"])
    return found


# ---- 2. The flags


def _check_schedule(values: Flags) -> None:
    bf16_end, lr, min_lr = values["bf16_end"], values["lr"], values["min_lr"]
    if bf16_end > 1:
        raise UsageError(f"--bf16-end {bf16_end:g} is a share of the run: put it between 0 and 1")
    if bf16_end and values["linear"]:
        raise UsageError("--bf16-end cannot switch off the quantization of a --linear layer: give --bf16-end 0")
    if min_lr is not None and (min_lr > lr or not lr):
        raise UsageError(f"--min-lr {min_lr} is the last learning rate: put it below --lr, {lr}")


def with_flags(settings: type[Options], defaults: Flags, given: Flags, config: type) -> Flags:
    """A value for each field of train.py's Settings, but perhaps for the steps. `config` is model.py's Config."""
    if len(given.keys() & {"steps", "tokens_per_param", "epochs"}) > 1:
        raise UsageError("give --steps, --tokens-per-param or --epochs: one of them, not both or all")
    typed = given.get("recipe", "")
    values: Flags = flags.defaults(settings) | defaults | given | {"given": tuple(given)}
    fields = {field.name: field for field in dataclasses.fields(settings)}
    for name in values.keys() - fields.keys():
        if values.pop(name) != getattr(config, name, dataclasses.MISSING):
            raise UsageError(f"the preset sets {name}, which a run cannot store: add it to Settings in train.py")
    for name, field in fields.items():
        if name != "steps" and values.get(name, field.default) is dataclasses.MISSING:
            raise UsageError(f"{name_of(name)} has no default here: give it, or add one in train.py")
    with bad_flags():
        values |= stored_recipe.as_now(values)
    if values["linear"] and naming.split_plus(typed)[0].lower() not in ("", "paper"):
        raise UsageError(f"--recipe {typed} conflicts with --linear, whose layer has no recipe: give one of them")
    if values["val_batches"]:
        values["val_windows"] = values["val_batches"] * values["batch_size"]
    _check_schedule(values)
    return values


# ---- 3. The length


def _settled(values: Flags, steps: int) -> int:
    if values["warmup"] > steps:
        raise UsageError(f"--warmup {values['warmup']:g} is longer than the run's {steps:,} steps: lower it")
    return steps


def with_length(values: Flags, weights: int) -> Flags:
    """With the steps, for a model that has so many `weights` in its blocks. A stored run keeps its own."""
    steps = values.get("steps")
    if not (values["resume"] or values["repeat"]) and (values["tokens_per_param"] or not steps):
        tokens = (values["tokens_per_param"] or 100) * weights
        steps = math.ceil(tokens / (values["batch_size"] * values["seq_len"]))
    assert steps
    return values | {"steps": steps if values["epochs"] else _settled(values, steps)}


def _steps_for(passes: float, settings: Any, data: Corpus) -> int:
    return math.ceil(passes * order.windows_in(data.train, settings.seq_len) / settings.batch_size)


def _fine_tune(settings: Any, data: Corpus) -> Any:
    given = settings.given
    if settings.source and not settings.column and {"messages", "conversations"} & set(map(str.lower, data.columns)):
        cause = "these rows are chats, and train.py applies no chat template"
        raise UserError(f"{cause}. {llama.TRAINER} Or name their --column, to train on the bare words.")
    settings = replace(settings, unfitted={name: getattr(settings, name) for name in ("seq_len", "steps", "lr")})
    if "seq_len" not in given:  # a few pages hold no window of the usual length
        shortest = min(len(data.train), len(data.val))
        settings = replace(settings, seq_len=max(2, min(settings.seq_len, shortest - 1)))
    if not {"steps", "tokens_per_param", "lr", "min_lr", "warmup"}.isdisjoint(given):  # the user has set a schedule
        return settings
    steps = min(settings.steps, _steps_for(settings.epochs or _PASSES, settings, data))
    gentler = max(0.1, math.sqrt(steps / settings.steps))  # a short run has no time to mend what a high rate breaks
    found = {"steps": steps, "lr": settings.lr * gentler, "val_every": math.ceil(steps / _VALIDATIONS)}
    if settings.source and not settings.val_batches:
        found["val_windows"] = 32
    return replace(settings, **{name: value for name, value in found.items() if name not in given})


def with_data(settings: Any, data: Corpus) -> Any:
    """train.py's Settings, now that the data is known."""
    if settings.resume or settings.repeat or settings.trunk:
        return settings
    settings = replace(settings, budget=reading(asdict(settings))["budget"])  # to get the same tokens on resuming
    if settings.init_from:
        settings = _fine_tune(settings, data)
    if settings.epochs:
        settings = replace(settings, steps=_settled(asdict(settings), _steps_for(settings.epochs, settings, data)))
    return settings
