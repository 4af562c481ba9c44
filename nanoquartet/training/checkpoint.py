"""ckpt.pt: whole tensors by parameter name, however the model is spread over ranks."""

import zipfile
from pathlib import Path

import torch
from torch import Tensor, nn

from nanoquartet.errors import UserError, is_out_of_memory
from nanoquartet.records import Checkpoint
from nanoquartet.training import folder
from nanoquartet.training.ranks import bare, placed_like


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
