"""ckpt.pt: whole tensors by parameter name, however the model is spread over ranks."""

import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer

from nanoquartet.errors import UserError, is_out_of_memory
from nanoquartet.training import folder
from nanoquartet.training.ranks import bare, placed_like, whole


def find(run: str | Path) -> Path:
    """The checkpoint of a run that is named by its folder, or by that file."""
    return Path(run) if Path(run).is_file() else Path(run, "ckpt.pt")


def read(path: Path) -> dict[str, Any]:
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
    folder.check_version(path, version)
    return checkpoint


def gather(model: nn.Module, optimizer: Optimizer, keep: bool) -> dict[str, Any]:
    """The weights and the optimizer's state. All ranks call this, to join FSDP's shards, but only one need `keep`."""

    def joined(tensors: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
        return {name: whole(tensor).to("cpu" if keep else "meta") for name, tensor in tensors.items()}

    model = bare(model)
    weights = joined(model.state_dict())
    states = {name: joined(optimizer.state[parameter]) for name, parameter in model.named_parameters()}
    return {"model": weights, "optimizer": states}


def write(path: Path, step: int, config: dict[str, Any], tensors: dict[str, Any]) -> None:
    with folder.replacing(path) as file:
        torch.save({"version": folder.FORMAT, "step": step, "config": config} | tensors, file)


def load_weights(model: nn.Module, weights: dict[str, torch.Tensor]) -> None:
    model = bare(model)
    model.load_state_dict({name: placed_like(own, weights[name]) for name, own in model.state_dict().items()})


def restore(checkpoint: dict[str, Any], model: nn.Module, optimizer: Optimizer) -> None:
    load_weights(model, checkpoint["model"])
    for name, parameter in bare(model).named_parameters():
        state = checkpoint["optimizer"][name]
        optimizer.state[parameter] = {key: placed_like(parameter, tensor) for key, tensor in state.items()}
