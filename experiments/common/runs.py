"""Training runs: what their folders hold, and what they are called in a table."""

import json
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch

import quartet
import train
from nanoquartet.corpus.sources import digest
from nanoquartet.corpus.tokenizers import identity
from nanoquartet.errors import UserError
from nanoquartet.layers import naming, stored_recipe
from nanoquartet.records import Code, RunConfig
from nanoquartet.training import code
from nanoquartet.training import folder as run_folder
from nanoquartet.training.settings import stored

# A method is a recipe's text, or a layer's module:Class. These layers have short names too.
LAYERS = {
    "luq-int4": "experiments.baselines:LuqInt4",
    "luq-fp4": "experiments.baselines:LuqFp4",
    "jetfire-fp4": "experiments.baselines:JetfireFp4",
    "halo-fp4": "experiments.baselines:HaloFp4",
    "lss-int4": "experiments.baselines:LssInt4",
    "lsq:bf16": "experiments.baselines:Lsq",
}
_SHORT = {long: short for short, long in LAYERS.items()} | stored_recipe.WERE_LAYERS


def method_name(method: str) -> str:
    """Its shortest name. The paper's recipe is called "quartet". A text that is no method of today's stays as it is."""
    layers, plus = naming.split_plus(method)
    layers = layers.lower() if layers.lower() in LAYERS else layers
    with suppress(ValueError):
        layers = str(quartet.Recipe.of(layers))
    layers = _SHORT.get(layers, layers)
    return naming.with_plus(layers) if plus else "quartet" if layers == "paper" else layers


def method_of(config: RunConfig) -> str:
    if not config["linear"]:
        return method_name(stored_recipe.text(config))
    return method_name(config["linear"] + "-plus" * stored_recipe.is_plus(config))


DIVERGED = "diverged"  # the sweep leaves an empty file of this name in such a run's folder

# Every key of config.json is a setting, but for these: the method and the seed, and what follows from other keys.
_NO_SETTINGS = {"fwd", "bwd", "linear", "recipe", "seed", "version", "id", "block_weights", "vocab_size", "marks"}
_NO_SETTINGS |= {"tokens_per_param", "epochs", "budget", "unfitted", "val_batches", "val_loss_before"}
_NO_SETTINGS |= {"source", "rope_stretch", "reader", "bytes_per_token", "command", "versions", "commit", "finished"}
_NO_SETTINGS |= {"trunk"}
_HARMLESS = {"device", "backend", "compile", "fsdp", "save_seconds", "val_every", "sample_tokens", "wandb"}  # to a loss
_SHAPE = {"preset", "n_layer", "n_embd", "n_head", "n_kv_head", "mlp_width"}


class Label(str):
    """A row's name: a method, and the settings in which it differs from other rows, as in "quartet lr=0.01"."""

    method: str
    settings: tuple[str, ...]  # each as name=value

    def __new__(cls, method: str, *settings: str) -> "Label":
        label = super().__new__(cls, " ".join([method, *settings]))
        label.method, label.settings = method, settings
        return label

    @staticmethod
    def of(text: str) -> "Label":
        """Only a text from outside needs to be taken apart: a --baseline, or a cell of a CSV file."""
        return text if isinstance(text, Label) else Label(*re.split(r" (?=[\w./-]+=)", text))

    @property
    def text(self) -> list[str]:
        """Losses compare only where this is the same."""
        return [setting for setting in self.settings if setting.startswith(("data=", "tokenizer=", "fork="))]

    @property
    def is_a_fork(self) -> bool:
        return any(setting.startswith("fork=") for setting in self.settings)


class Result(NamedTuple):
    """A run's outcome, and a row of a results CSV."""

    method: str  # after `labelled`, a Label
    params: int  # N: the weights in the blocks' linear layers
    tokens: int  # D
    seed: int
    val_loss: float  # NaN if the run diverged, or has not ended
    settings: str = ""  # as JSON. A CSV file need not have them


class Run(NamedTuple):
    folder: Path
    config: RunConfig
    log: list[dict[str, float]]
    result: Result
    ended: bool


def _has_its_last_weights(folder: Path, config: RunConfig) -> bool:
    """The log is written before them. Early releases did not say, and their checkpoint may have been deleted since."""
    if "finished" in config:
        return config["finished"]
    with suppress(Exception):
        return torch.load(folder / "ckpt.pt", "cpu", weights_only=True, mmap=True)["step"] == config["steps"]
    return True


def read_run(folder: Path) -> Run:
    try:
        config = json.loads((folder / "config.json").read_bytes())
        run_folder.check_version(folder, config["version"])
        log = run_folder.read_log(folder)
        method = method_of(config)
        if "val_windows" not in config:
            config["val_windows"] = config["val_batches"] * config["batch_size"]
        settings = {name: value for name, value in config.items() if name not in _NO_SETTINGS}
        tokenizer = run_folder.tokenizer_spec(folder, config)
        settings["tokenizer_id"] = identity(tokenizer) if Path(tokenizer).is_file() else tokenizer
        settings["edits"] = digest(config["edits"])[:6] if config.get("edits") and "code" not in config else None
        tokens = config["steps"] * config["batch_size"] * config["seq_len"]
        finished = bool(log) and log[-1]["step"] == config["steps"] and _has_its_last_weights(folder, config)
        loss = log[-1]["val_loss"] if finished else math.nan
        result = Result(method, config["block_weights"], tokens, config["seed"], loss, json.dumps(settings))
        return Run(folder, config, log, result, ended=finished or (folder / DIVERGED).exists())
    except (ValueError, KeyError, TypeError) as error:
        cause = f"{folder}: config.json or log.jsonl is damaged ({error!r})"
        raise UserError(f"{cause}. Restore it, or move the run.") from error


def read_runs(path: Path) -> list[Run]:
    """The run in a folder, or else the runs in its subfolders."""
    configs = list(path.glob("config.json")) or sorted(path.glob("*/config.json"))
    if not configs:
        raise UserError(f"{path} holds no run. Name a folder that train.py or experiments.sweep wrote.")
    return [read_run(config.parent) for config in configs]


def _spelled(value: Any, short: bool = False) -> str:
    if isinstance(value, list):
        return ",".join(_spelled(each, short) for each in value)
    if isinstance(value, float):
        return f"{value:g}" if short else str(value).removesuffix(".0")
    text = Path(value).name if short and Path(str(value)).is_absolute() else str(value)
    return text if text.isprintable() else ascii(text)


def _settings(results: list[Result]) -> dict[Result, dict[str, Any]]:
    """With the defaults of those that are newer than a run. A copy of a text or a tokenizer gets the first's name."""
    defaults = {name: value for name, value in stored(train.read_settings([])).items() if name not in _NO_SETTINGS}
    found = {result: defaults | json.loads(result.settings) for result in results if result.settings}
    first: dict[tuple[str, str], Any] = {}
    dtypes_are_known = all(settings["dtype"] for settings in found.values())  # early releases stored no default
    for settings in found.values():
        for name in settings.pop("defaulted", []):  # a default micro-batch just follows the size
            if name == "micro_batch" or not dtypes_are_known:
                settings[name] = None
        settings["data"] = first.setdefault(("data", settings["fingerprint"]), settings["data"])
        settings["tokenizer"] = first.setdefault(("tokenizer", settings.pop("tokenizer_id")), settings["tokenizer"])
    codes = {result: settings.pop("code", {}) for result, settings in found.items()}
    disputed = _disputed(list(codes.values()))
    for result, own in codes.items():
        for file in sorted(set(disputed.values())):
            parts = [own[part] for part in sorted(own) if part in disputed and code.file_of(part, own[part]) == file]
            found[result][file] = digest(parts)[:6] if parts else None
    return found


def _disputed(codes: list[Code]) -> dict[str, str]:
    """The parts in which any two runs' code differs, each with its file."""
    seen = {(part, digest) for each in codes for part, digest in each.items()}
    counts = Counter(part for part, _ in seen)
    return {part: code.file_of(part, digest) for part, digest in sorted(seen) if counts[part] > 1}


def _peers(name: str, result: Result, settings: dict[str, Any], with_size: bool) -> object:
    """A setting shows where it differs among the runs for which this is equal. Some just follow the size and budget."""
    if name == "fingerprint":  # of as much text as the run read
        return result.tokens, str(settings["data"]), settings["tokenizer"], settings["init_from"]
    if name == "init_id":
        return settings["init_from"], settings.get(name) is None
    if name == "edits":  # of a run that has no `code`: to those parts of quartet.py that the method uses
        return result.method
    follows = dict.fromkeys(_SHAPE, result.params) | {"lr": settings["preset"], "steps": settings["steps"]}
    return None if with_size else follows.get(name)


def _differences(name: str, settings: dict[Result, dict[str, Any]], with_size: bool) -> Iterator[tuple[Result, str]]:
    """name=value, for each run whose peers differ in it. Paths and numbers are short, unless two then look alike."""
    groups: dict[object, dict[Result, Any]] = defaultdict(dict)
    for result, own in settings.items():
        groups[_peers(name, result, own, with_size)][result] = own.get(name)
    for values in groups.values():
        kinds = len(set(map(_spelled, values.values())))
        short = kinds == len({_spelled(value, short=True) for value in values.values()})
        for result, value in values.items():
            if (kinds > 1 or name == "fork") and value is not None:  # a fork always says so
                yield result, f"{name if '.' in name else name.replace('_', '-')}={_spelled(value, short)}"


def labelled(results: list[Result], with_size: bool = False) -> list[Result]:
    """Each method, followed by the settings in which the runs differ: `with_size`, also by their size and budget."""
    settings = _settings(results)
    names = dict.fromkeys(name for each in settings.values() for name in each)
    for hidden in _HARMLESS, set():  # these show only if one seed was run twice, as by --vary backend
        words: dict[Result, list[str]] = {result: [] for result in results}
        for name in (name for name in names if name not in hidden):
            for result, word in _differences(name, settings, with_size):
                words[result].append(word)
        labels = {each: Label(each.method, *words[each]) if each.settings else Label.of(each.method) for each in words}
        found = [result._replace(method=labels[result]) for result in results]
        if len({result[:4] for result in found}) == len(labels):
            break
    return found
