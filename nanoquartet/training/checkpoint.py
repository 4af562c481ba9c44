"""ckpt.pt: whole tensors by parameter name, however the model is spread over ranks."""

import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from nanoquartet.errors import UserError, is_out_of_memory
from nanoquartet.records import Checkpoint
from nanoquartet.training import folder
from nanoquartet.training.ranks import bare, placed_like, whole


def read(path: Path) -> Checkpoint:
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


def gather(model: nn.Module, optimizer: Optimizer | None, keep: bool) -> Checkpoint:
    """The weights and the optimizer's state. All ranks call this, to join FSDP's shards, but only one need `keep`."""

    def joined(value: Any) -> Any:
        return whole(value).to("cpu" if keep else "meta") if isinstance(value, Tensor) else value

    model = bare(model)
    gathered = Checkpoint(model={name: joined(tensor) for name, tensor in model.state_dict().items()})
    if optimizer:
        gathered["optimizer_class"] = type(optimizer).__name__
        gathered["optimizer"] = {
            name: {key: joined(value) for key, value in optimizer.state.get(parameter, {}).items()}
            for name, parameter in model.named_parameters()
        }
    return gathered


def write(path: Path, checkpoint: Checkpoint) -> None:
    with folder.replacing(path) as file:
        torch.save({"version": folder.FORMAT, **checkpoint}, file)


def load_weights(path: Path, model: nn.Module, weights: dict[str, Tensor]) -> None:
    own = bare(model).state_dict()
    shapes, saved = ({name: tensor.shape for name, tensor in each.items()} for each in (own, weights))
    if odd := [name for name in shapes | saved if shapes.get(name) != saved.get(name)]:
        cause = f"{path} and model.py differ in {odd[0]}, so the model has been edited"
        raise UserError(f"{cause}. Undo the edit, or take the weights that still fit with --init-from.")
    bare(model).load_state_dict({name: placed_like(tensor, weights[name]) for name, tensor in own.items()})


def restore(path: Path, checkpoint: Checkpoint, model: nn.Module, optimizer: Optimizer) -> None:
    load_weights(path, model, checkpoint["model"])
    then, now = checkpoint.get("optimizer_class", type(optimizer).__name__), type(optimizer).__name__
    if then != now:
        raise UserError(f"{path} was trained with {then}, and train.py has {now}. Undo that, or use --init-from.")
    for name, parameter in bare(model).named_parameters():
        for key, value in checkpoint["optimizer"][name].items():
            optimizer.state[parameter][key] = placed_like(parameter, value) if isinstance(value, Tensor) else value
