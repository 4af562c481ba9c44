"""The settings that a run takes from an earlier one, for --resume, --repeat, --trunk and --init-from.

Each function has the flags that were `given`, and returns settings with those laid over them.
"""

import math
import os
from pathlib import Path
from typing import Any

import quartet
from nanoquartet import checkpoint, plus, run, tokenizers
from nanoquartet.checkpoint import Checkpoint, RunConfig
from nanoquartet.command import UsageError, UserError

Flags = dict[str, Any]  # by the fields of train.py's Settings

# Any other flag, a reader's own too, makes a run what it is: --resume keeps it, and --init-from hands it on.
DATA = {"data", "tokenizer", "column", "encoding", "special_tokens"}
MACHINE = {"device", "backend", "dtype", "micro_batch", "compile", "fsdp"}
OUTPUT = {"save_seconds", "keep_every", "val_every", "val_batches", "sample_tokens", "wandb"}
ONE_COMMAND = {"out", "resume", "repeat", "stop_after"}
MAY_CHANGE = DATA | MACHINE | OUTPUT | ONE_COMMAND

_SHAPE = {"preset", "n_layer", "n_embd", "n_head", "n_kv_head", "mlp_width", "tied", "rope_base", "norm_eps"}
_SCHEDULE = {"tokens_per_param", "epochs", "min_lr", "warmup", "bf16_end", "plus"}
_HISTORY = {"trunk", "fork", "fingerprint", "budget", "skip", "order", "unfitted"}
# A short, gentle fine-tune. docs/training.md has the measurements behind the quantizer.
_IMPORTED = {"preset": "imported", "batch_size": 4, "steps": 200, "lr": 1e-4, "save_seconds": 600, "val_windows": 256}


def flag_of(field: str) -> str:
    return "--" + field.replace("_", "-")


def whole_path(name: str) -> str:
    """--init-from or --trunk as a run records it: a whole path, or a Hub id."""
    path = os.path.expanduser(name)
    return os.path.abspath(path) if os.path.exists(path) else name


def recipe(given: Flags, own: str = "paper", own_plus: bool = False) -> Flags:
    """--recipe, --fwd and --bwd as one text, which equal recipes share. `plus` alone keeps the model's `own`."""
    text, has_plus = plus.split(given["recipe"]) if "recipe" in given else ("", own_plus)
    if given.get("linear") and text.lower() not in ("", "paper"):
        raise UsageError(f"--recipe {text} conflicts with --linear, whose layer has no recipe: give one of them")
    start = text or quartet.Recipe.of(own)  # as a Recipe, its quantizers give way to --fwd and --bwd with no conflict
    return {"recipe": str(quartet.Recipe.of(start, given.get("fwd"), given.get("bwd"))), "plus": has_plus}


def _without_recipe(given: Flags) -> Flags:
    return {name: value for name, value in given.items() if name not in ("recipe", "fwd", "bwd")}


def require_linear(origin: object, config: RunConfig, named: str | None) -> None:
    """To import a module is to run it, and a run's files may be anyone's."""
    if config.get("linear") and not named:
        cause = f"{origin} was trained with the layer {config['linear']}, whose code runs only if you name it"
        raise UsageError(f"{cause}. If you trust it, add --linear {config['linear']}")


def _unchanged(out: Path, stored: RunConfig, given: Flags, but: set[str]) -> Flags:
    """The run in `out`, with the flags that may change."""
    for name, value in given.items():
        if name not in MAY_CHANGE | but and value != stored.get(name, value):
            conflict = f"{flag_of(name)} {value} conflicts with the run in {out}, which has {stored[name]}"
            other = "" if name in _SHAPE else f", or start a new run from its weights with --init-from {out}"
            raise UsageError(f"{conflict}: leave it out{other}")
    own = run.tokenizer_of(out, stored)
    if "tokenizer" in given and not _same_tokenizer(given["tokenizer"], own):
        own = given["tokenizer"]
    settings = {name: value for name, value in stored.items() if name not in ONE_COMMAND}
    return settings | given | {"tokenizer": own}


def _same_tokenizer(named: str, own: str) -> bool:
    return tokenizers.identity(tokenizers.absolute(named)) == tokenizers.identity(own)


def resumed(given: Flags) -> Flags:
    out = given.get("out") or run.latest()
    stored = run.read_config(out)
    require_linear(out, stored, given.get("linear"))
    stored |= dict.fromkeys(stored["defaulted"])  # what a machine chose, the next one chooses anew
    given = _without_recipe(given) | recipe(given, stored["recipe"], stored["plus"])
    return _unchanged(out, stored, given, but=set()) | {"out": out}


def repeated(given: Flags) -> Flags:
    stored = run.read_config(given["repeat"])
    require_linear(given["repeat"], stored, given.get("linear"))
    given = _without_recipe(given) | recipe(given, stored["recipe"], stored["plus"])
    return _unchanged(given["repeat"], stored, given, but=set() if stored["trunk"] else {"seed"})


def fork_label(trunk: Checkpoint) -> str:
    """The trunk's method, and its share of the run, as in "paper@0.8"."""
    config = trunk["config"]
    return f"{config['linear'] or config['recipe']}{',plus' * config['plus']}@{trunk['step'] / config['steps']:.3g}"


def forked(given: Flags) -> Flags:
    """A fork shares its trunk's weights, optimizer and batches, so two forks differ by far less noise than two runs."""
    place = Path(given["trunk"])
    trunk = checkpoint.read(place / "ckpt.pt")
    stored = run.read_config(place)
    if trunk["step"] == stored["steps"]:
        raise UsageError(f"--trunk {place} has no steps left. Train a trunk with --stop-after, or use --init-from.")
    if stored["fork"]:
        raise UsageError(f"--trunk {place} is a fork itself. Name a run with one recipe.")
    own = recipe(given) | {"linear": given.get("linear"), "fork": fork_label(trunk)}
    if trunk["step"] > (1 - plus.PULL_SHARE) * stored["steps"] and own["plus"] != stored["plus"]:
        raise UsageError(f"plus changes the last {plus.PULL_SHARE:.0%} of a run: fork earlier, or give it to both")
    settings = _unchanged(place, stored, _without_recipe(given), but={"trunk", "linear"})
    return settings | own | {"parent": {"id": checkpoint.identity(trunk)}}


# ---- --init-from


def fine_tuned(given: Flags, parent: Checkpoint, defaults: Flags) -> Flags:
    """The shape and the tokenizer come with the weights. The schedule, the machine and the output start afresh."""
    config, name = parent["config"], given["init_from"]
    settings = defaults | (_of_a_run(config) if "step" in parent else _of_an_import(config))
    for field, value in given.items():
        same = _same_tokenizer(value, config["tokenizer"]) if field == "tokenizer" else value == settings.get(field)
        if field in _SHAPE | {"tokenizer"} and not same:
            raise UsageError(f"{flag_of(field)} {value} conflicts with {name}, which has {settings[field]}")
    if "data" in given:
        settings |= {"column": None, "encoding": None}
        _check_characters(given["data"][0], config["tokenizer"])
    if "fwd" in given or "bwd" in given or plus.split(given.get("recipe", ""))[0]:
        settings["linear"] = None
    require_linear(name, settings, given.get("linear"))
    settings["parent"] = {"id": checkpoint.identity(parent)}
    if "step" in parent:  # read no text that it has read, while there is other
        settings["parent"] |= _where_it_stopped(config, parent["step"])
        same_data = given.get("data", config["data"]) == config["data"]
        settings["skip"] = config["skip"] + config["budget"] if same_data and config["budget"] else 0
    return settings | _without_recipe(given) | recipe(given, settings["recipe"]) | {"tokenizer": config["tokenizer"]}


def _of_a_run(config: RunConfig) -> Flags:
    dropped = MACHINE | OUTPUT | ONE_COMMAND | _SCHEDULE | _HISTORY
    settings = {name: value for name, value in config.items() if name not in dropped}
    settings["seed"] += 1  # for other backward signs
    settings["save_seconds"] = config["save_seconds"]
    if config["val_batches"]:
        settings["val_windows"] = 64 * config["batch_size"]
    return settings | (config["unfitted"] or {})


def _of_an_import(config: RunConfig) -> Flags:
    return _IMPORTED | config | {"seq_len": min(config["seq_len"], 512), "recipe": config["recipe"] or "quest-rms:rtn"}


def _check_characters(data: str, tokenizer: str) -> None:
    """nanoGPT's token files take any --tokenizer on trust, but here the user has not chosen it."""

    def vocabulary(spec: str) -> list[str]:
        loaded = tokenizers.load_tokenizer(spec)
        return [loaded.decode([token]) for token in range(loaded.vocab_size)]

    place = Path(data).expanduser().absolute()
    meta = (place.parent if place.suffix in (".bin", ".npy") else place) / "meta.pkl"
    if meta.is_file() and vocabulary(str(meta)) != vocabulary(tokenizer):
        raise UserError(f"{data} has other tokens than the model, by its meta.pkl. Give its text as --data.")


def _where_it_stopped(config: RunConfig, step: int) -> Flags:
    """In its shuffle. A run that gets the same tokens goes on from there."""
    order = config["order"] or {"seed": config["seed"], "first_window": 0}
    order = order | {"first_window": order["first_window"] + step * config["batch_size"]}
    return {"fingerprint": config["fingerprint"], "seq_len": config["seq_len"], "order": order}


def fitted(settings: Flags, given: Flags, train_tokens: int, val_tokens: int) -> Flags:
    """A fine-tune's defaults, lowered for a short text. With more than two passes, a model learns it by heart."""
    found: Flags = {"unfitted": {name: settings[name] for name in ("seq_len", "steps", "lr")}}
    found["seq_len"] = given.get("seq_len") or max(2, min(settings["seq_len"], train_tokens - 1, val_tokens - 1))
    if given.keys() & {"steps", "tokens_per_param", "lr", "min_lr", "warmup"}:  # the user has set a schedule
        return found
    windows = (train_tokens - 1) // found["seq_len"]
    steps = min(settings["steps"], max(1, math.ceil((settings["epochs"] or 2) * windows / settings["batch_size"])))
    gentler = max(0.1, math.sqrt(steps / settings["steps"]))  # a short run has no time to mend what a high rate breaks
    found |= {"steps": steps, "lr": settings["lr"] * gentler, "val_every": given.get("val_every", math.ceil(steps / 4))}
    if settings["source"] and not settings["val_batches"]:
        found["val_windows"] = 32
    return found
