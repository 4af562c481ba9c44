"""--init-from: the settings that a run takes from the model that it starts from."""

from pathlib import Path
from typing import Any

from nanoquartet.corpus import tokenizers
from nanoquartet.errors import UsageError, UserError
from nanoquartet.hf import llama
from nanoquartet.records import Checkpoint
from nanoquartet.training import stored
from nanoquartet.training.flags import Flags, name_of
from nanoquartet.training.settings import WITH_THE_WEIGHTS, Options, recipe_defaults

# A run hands on every flag of its recipe, a reader's own too, but for those of its schedule.
_NOT_INHERITED = {"init_from", "tokens_per_param", "epochs", "min_lr", "warmup", "recipe", "bf16_end"}
_ALSO_INHERITED = {"data", "column", "encoding", "special_tokens", "save_seconds", "source", *WITH_THE_WEIGHTS}
_REPLACED_BY = {"data": ["column", "encoding"], "fwd": ["linear"], "bwd": ["linear"]}  # given, a flag drops these

# A short, gentle fine-tune. docs/models.md has the measurements behind the quantizer.
_IMPORTED = {"preset": "imported", "batch_size": 4, "steps": 200, "lr": 1e-4, "save_seconds": 600, "val_windows": 256}
_IMPORTED_SEQ_LEN = 512


def _of_a_run(saved: Checkpoint, settings: type[Options]) -> Flags:
    recipe = recipe_defaults(settings)
    run: Flags = {**recipe, **saved["config"]}  # a newer flag has its default
    found = {name: run[name] for name in recipe.keys() - _NOT_INHERITED | _ALSO_INHERITED if name in run}
    found["seed"] += 1  # with the same seed, it would get the same batches again
    found["val_windows"] = 64 * run["batch_size"] if run.get("val_batches") else run.get("val_windows")
    return found | (run.get("unfitted") or {})


def _of_an_import(origin: stored.Stored, settings: type[Options]) -> Flags:
    found: Flags = {**recipe_defaults(settings), **_IMPORTED, **origin.config}
    found["seq_len"] = min(found["seq_len"], _IMPORTED_SEQ_LEN)
    if "fwd" not in found["source"].get("nanoquartet", {}):
        found |= {"fwd": "quest-rms", "bwd": "rtn"}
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


def defaults(settings: type[Options], given: Flags) -> Flags:
    """For the flags that were not given. None of those that were may change the model's shape."""
    origin = stored.read(given["init_from"], given.get("tokenizer"))
    stored.mention_best(origin)
    found = _of_a_run(origin.saved, settings) if origin.saved else _of_an_import(origin, settings)
    found["tokenizer"] = origin.tokenizer
    for name in given:
        if name in WITH_THE_WEIGHTS and _differs(name, given[name], found[name]):
            conflict = f"{name_of(name)} {given[name]} conflicts with {given['init_from']}, which has {found[name]}"
            raise UsageError(f"{conflict}: leave it out")
        for replaced in _REPLACED_BY.get(name, []):
            found.pop(replaced, None)
    given.pop("tokenizer", None)  # the same one, and the model's own copy knows its marks
    if given.get("seq_len", 0) > (window := llama.window(found.get("source") or {})):
        raise UsageError(f"{given['init_from']} attends to {window:,} tokens only, unlike model.py: lower --seq-len")
    if "data" in given:
        _check_characters(given["data"], found["tokenizer"])
    return found
