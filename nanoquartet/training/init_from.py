"""--init-from: the model that a run starts from. It is another run, or a Hugging Face Llama."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from nanoquartet.corpus import sources, tokenizers
from nanoquartet.errors import UsageError, UserError
from nanoquartet.hf import gguf, reading
from nanoquartet.training import checkpoint, folder
from nanoquartet.training.flags import name_of
from nanoquartet.training.ranks import bare, placed_like
from nanoquartet.training.settings import WITH_THE_WEIGHTS, Options, absolute_model, recipe_defaults

_INHERITED = ["fwd", "bwd", "linear", "keep_bf16", "seq_len", "batch_size", "steps", "lr", "weight_decay", "grad_clip"]
_INHERITED += ["data", "column", "encoding", "save_seconds"]
_REPLACED_BY = {"data": ["column", "encoding"], "fwd": ["linear"], "bwd": ["linear"]}  # given, a flag drops these

# A short, gentle fine-tune. docs/models.md has the measurements behind the quantizer.
_IMPORTED = {"preset": "imported", "fwd": "quest-rms", "batch_size": 4, "steps": 200, "lr": 1e-4, "save_seconds": 600}
_IMPORTED_SEQ_LEN = 512


def _locate(name: str) -> Path:
    """A run's ckpt.pt, or a Hugging Face folder."""
    path = Path(absolute_model(name))
    if path.suffix.lower() == ".gguf" and path.is_file():
        return gguf.as_folder(path)
    if path.is_file() and path.suffix in (".json", ".jsonl", ".safetensors", ".bin"):
        path = path.parent
    if path.is_file() or (path / "ckpt.pt").exists() or (path / "log.jsonl").exists():
        return checkpoint.find(path)
    if (path / "config.json").is_file():
        return path
    if sources.is_on_hub(name) and not name.startswith("runs/"):
        return reading.download(name)
    kinds = "a run's folder, a Hugging Face Llama's folder or Hub id (owner/name), or a GGUF file"
    raise UserError(f"there is no model at {name}. --init-from takes {kinds}.")


def _run_defaults(path: Path, settings: type[Options]) -> dict[str, Any]:
    run = recipe_defaults(settings) | checkpoint.read(path)["config"]  # a newer flag has its default
    defaults = {name: run[name] for name in (*WITH_THE_WEIGHTS, *_INHERITED) if name in run}
    defaults["tokenizer"] = tokenizers.absolute(folder.tokenizer_spec(path.parent, run))
    defaults["seed"] = run["seed"] + 1  # with the same seed, it would get the same batches again
    return defaults


def _imported_defaults(path: Path, name: str, given: dict[str, Any]) -> dict[str, Any]:
    sizes, exported = reading.read_config(path, name)
    defaults: dict[str, Any] = _IMPORTED | sizes | {"seq_len": min(sizes["seq_len"], _IMPORTED_SEQ_LEN)}
    defaults |= {key: exported[key] for key in ("fwd", "bwd", "keep_bf16", "tokenizer") if key in exported}
    if "tokenizer" not in defaults:
        has_own = (path / "tokenizer.json").exists()
        defaults["tokenizer"] = tokenizers.absolute(str(path) if has_own else given.get("tokenizer", str(path)))
    size = tokenizers.load_tokenizer(defaults["tokenizer"]).vocab_size
    if size > sizes["vocab_size"]:
        cause = f"the tokenizer of {name} has {size:,} tokens, and its embedding only {sizes['vocab_size']:,}"
        raise UserError(f"{cause}. Use the tokenizer that it was trained with, or resize_token_embeddings first.")
    return defaults


def _differs(name: str, given: Any, own: Any) -> bool:
    if name == "tokenizer":
        return tokenizers.identity(tokenizers.absolute(given)) != tokenizers.identity(own)
    return given != own


def _check_characters(data: list[str], tokenizer: str) -> None:
    """nanoGPT's token files take any --tokenizer on trust, but here the user has not chosen it."""
    place = Path(data[0]).expanduser()
    meta = (place.parent if place.suffix == ".bin" else place).absolute() / "meta.pkl"
    if meta.is_file() and _vocabulary(str(meta)) != _vocabulary(tokenizer):
        raise UserError(f"{data[0]} has other tokens than the model, by its meta.pkl. Give its text as --data.")


def _vocabulary(spec: str) -> list[str]:
    tokenizer = tokenizers.load_tokenizer(spec)
    return [tokenizer.decode([token]) for token in range(tokenizer.vocab_size)]


def defaults(settings: type[Options], given: dict[str, Any]) -> dict[str, Any]:
    """The settings that come from the model, for the flags that were not given. None may change its shape."""
    path = _locate(given["init_from"])
    found = _imported_defaults(path, given["init_from"], given) if path.is_dir() else _run_defaults(path, settings)
    for name in given:
        if name in WITH_THE_WEIGHTS and _differs(name, given[name], found[name]):
            conflict = f"{name_of(name)} {given[name]} conflicts with {given['init_from']}, which has {found[name]}"
            raise UsageError(f"{conflict}: leave it out")
        for replaced in _REPLACED_BY.get(name, []):
            found.pop(replaced, None)
    if "data" in given:
        _check_characters(given["data"], found["tokenizer"])
    return found


def _weights(path: Path, shape: Any) -> Iterator[tuple[str, Tensor]]:
    if path.is_dir():
        yield from reading.read_weights(path, shape)
    else:
        yield from checkpoint.read(path)["model"].items()


@torch.no_grad()
def load(name: str, model: nn.Module) -> None:
    """Copy the weights in. What only one side's --linear layer has is left out."""
    own = bare(model).state_dict()
    for key, weight in _weights(_locate(name), bare(model).config):
        if key not in own:
            continue
        if key == "head.weight":  # ours is padded
            weight = nn.functional.pad(weight, (0, 0, 0, len(own[key]) - len(weight)))
        if weight.shape != own[key].shape:
            raise UserError(f"{name}: {key} is {list(weight.shape)}, not {list(own[key].shape)}. Copy the model again.")
        own[key].copy_(placed_like(own[key], weight.to(own[key].dtype)))
