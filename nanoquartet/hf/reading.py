"""A Hugging Face Llama's files: in a folder, or from the Hub."""

import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from nanoquartet import hf
from nanoquartet.corpus import hub, marks
from nanoquartet.errors import UserError, explain
from nanoquartet.hf import llama

_WEIGHTS = ("model.safetensors", "pytorch_model.bin")  # each is one file, or has an index of its shards


def read_config(folder: Path, source: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The model's sizes, and its config.json."""
    config = marks.read_json(folder / "config.json")
    with explain(f"{folder / 'config.json'} lacks a size, or has a wrong one", "Download or copy it again."):
        return llama.read_sizes(config, source), config


def _weight_files(folder: Path) -> list[str]:
    for name in _WEIGHTS:
        if (folder / name).is_file():
            return [name]
        if (index := folder / f"{name}.index.json").is_file():
            with explain(f"{index} lists no shards", "Download or copy it again."):
                return sorted(set(marks.read_json(index)["weight_map"].values()))
    raise UserError(f"{folder} has no {' or '.join(_WEIGHTS)}. Download the model's weights too.")


def check_named(file: Path) -> None:
    """A model may be named by a file of its weights, if that is one which will be read."""
    if file.name not in (read := _weight_files(file.parent)):
        raise UserError(f"{file.parent} would be read from {read[0]}, not from {file.name}. Rename it, or name that.")


def download(name: str) -> Path:
    """The folder of a model on the Hub. Its weights come last, once its config has passed."""
    remedy = "Check the name, the network and `hf auth login`, or download it elsewhere and pass its folder."
    with explain(f"cannot load the model {name} from the Hugging Face Hub", remedy):
        read_config(hub.fetch(name, ["config.json"]), name)
        wanted = ["config.json", "tokenizer.json", *marks.COMPANIONS]
        for entry in (file for weights in _WEIGHTS for file in (weights, f"{weights}.index.json")):
            if ((folder := hub.fetch(name, [*wanted, entry])) / entry).is_file():
                break
        return hub.fetch(name, wanted + _weight_files(folder))


def _read_tensors(folder: Path) -> dict[str, Tensor]:
    """They are mapped from their files, and take no memory until they are used."""
    tensors: dict[str, Tensor] = {}
    for name in _weight_files(folder):
        with explain(f"cannot read {folder / name}", "Download it again; in a git clone, run `git lfs pull`."):
            if name.endswith(".safetensors"):
                tensors |= hf.extra("safetensors.torch").load_file(folder / name)
            else:
                mapped = zipfile.is_zipfile(folder / name)  # torch's older format can only be read whole
                tensors |= torch.load(folder / name, map_location="cpu", weights_only=True, mmap=mapped)
    return {name: tensor for name, tensor in tensors.items() if not name.endswith("rotary_emb.inv_freq")}


def read_weights(folder: Path, shape: Any) -> Iterator[tuple[str, Tensor]]:
    """Our state dict, one entry at a time."""
    tensors = _read_tensors(folder)
    if shape.tied and "lm_head.weight" in tensors:
        head = tensors.pop("lm_head.weight")
        if not torch.equal(head, tensors.setdefault("model.embed_tokens.weight", head)):
            raise UserError(f"{folder} has a head of its own. Set tie_word_embeddings to false in its config.json.")
    for ours, stacked in llama.layers(shape).items():
        parts = []
        for theirs, rows in stacked.items():
            part = tensors.pop(f"{theirs}.weight", None)
            if part is None or len(part) != rows:
                raise UserError(f"{folder} has no {theirs}.weight of {rows} rows, as its config says. Copy it again.")
            parts.append(part)
        yield f"{ours}.weight", torch.cat(parts)
    if tensors:
        raise UserError(f"{folder} has {min(tensors)}, which model.py has no place for. {llama.TRAINER}")
