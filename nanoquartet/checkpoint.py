"""A checkpoint: whole tensors by name, however the model was spread over ranks. It holds no code and no text."""

import hashlib
import os
import pickle
import re
import zipfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, TypedDict, cast

import torch
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule
from torch.optim import Optimizer
from torch.utils._pytree import tree_map_only

import quartet
from nanoquartet import upgrade
from nanoquartet.command import UserError, explain, is_out_of_memory, note
from nanoquartet.ranks import bare, placed_like, whole

RunConfig = dict[str, Any]  # config.json: the fields of train.py's Settings, and the facts that train.py adds to them
DISK_FULL = "The last checkpoint is kept: free some disk space and --resume."


class Checkpoint(TypedDict, total=False):
    version: int
    step: int
    config: RunConfig
    model: dict[str, Tensor]
    recipes: dict[str, str]  # each QuartetLinear's, by its name. A schedule in train.py may have given each its own
    optimizer: dict[str, Any]  # in ckpt.pt: "state" by the parameter's name, and "param_groups"
    optimizer_class: str
    val_loss: float  # in best.pt


# ---- The file


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Write beside `path`, then rename: a crash or a full disk leaves the old file whole."""
    temporary = path.with_name(".partial")
    try:
        with open(temporary, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except (OSError, RuntimeError) as error:  # torch.save turns the first into the second
        temporary.unlink(missing_ok=True)
        raise UserError(f"cannot write {path} ({error.__context__ or error}). {DISK_FULL}") from error


def write(path: Path, checkpoint: Checkpoint) -> None:
    with replacing(path) as file:
        torch.save({"version": upgrade.FORMAT, **checkpoint}, file)


def check_version(path: Path, version: int) -> None:
    if version > upgrade.FORMAT:
        raise UserError(f"{path} is in a newer format than this release reads. Upgrade nanoquartet.")


def read(path: Path) -> Checkpoint:
    """In today's form, and mapped from the file."""
    if not path.is_file():
        raise UserError(f"there is no checkpoint at {path}. Name the folder of a run that has saved one.")
    try:
        with zipfile.ZipFile(path) as archive:
            if record := archive.testzip():  # torch.load does not verify the checksums that torch.save writes
                raise ValueError(f"wrong checksum in {record}")
        saved = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
        version = int(saved["version"])
    except pickle.UnpicklingError as error:
        remedy = "If they are your optimizer's, allow them with torch.serialization.add_safe_globals."
        raise UserError(f"{path} holds objects that could run code, so it was not opened. {remedy}") from error
    except Exception as error:  # zip and torch each have their own kinds
        if is_out_of_memory(error):
            raise
        raise UserError(f"{path} is damaged, or is not from train.py. Restore a copy, or train again.") from error
    check_version(path, version)
    return cast(Checkpoint, upgrade.checkpoint(saved))


def identity(saved: Checkpoint) -> str:
    """It changes when other weights come to the same place. A Hugging Face model has no step, and is sampled."""
    if "step" in saved:
        return f"{saved['config']['id']}-{saved['step']}"
    digest = hashlib.sha256()
    for _, tensor in sorted(saved["model"].items()):
        digest.update(tensor.flatten()[:: 1 + tensor.numel() // 4096].float().numpy().tobytes())
    return digest.hexdigest()[:16]


# ---- Out of a model. All ranks call these together, to join FSDP's shards, but only one need `keep` the values


def _gathered(state: Any, keep: bool) -> Any:
    return tree_map_only(Tensor, lambda tensor: whole(tensor).to("cpu" if keep else "meta"), state)


def layers(model: nn.Module) -> dict[str, quartet.QuartetLinear]:
    return {name: layer for name, layer in bare(model).named_modules() if isinstance(layer, quartet.QuartetLinear)}


def of_model(model: nn.Module, keep: bool) -> Checkpoint:
    recipes = {name: str(layer.recipe) for name, layer in layers(model).items()}
    return Checkpoint(model=_gathered(dict(bare(model).state_dict()), keep), recipes=recipes)


def _classes(optimizers: list[Optimizer]) -> str:
    return " and ".join(type(optimizer).__name__ for optimizer in optimizers)


def of_optimizers(model: nn.Module, optimizers: list[Optimizer], keep: bool) -> Checkpoint:
    from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict

    if isinstance(model, FSDPModule):  # after a validation it still holds some weights whole, under the shards' names
        model.reshard()
    state = get_optimizer_state_dict(bare(model), optimizers)
    return Checkpoint(optimizer=_gathered(state, keep), optimizer_class=_classes(optimizers))


# ---- Into a model


def set_recipes(model: nn.Module, recipes: Mapping[str, str]) -> None:
    with explain("a layer was saved with a recipe that is no longer here", "Restore it in recipes.py.", ValueError):
        for name, layer in layers(model).items():
            layer.recipe = recipes.get(name, layer.recipe)


def _layer_with_state(key: str) -> str | None:
    """The layer's name, if this key of a state dict belongs to one of its quantizers."""
    match = re.match(r"(.+)\.(y_x|y_w|dx_dy|dx_w|dw_dy|dw_x)\.", key)
    return match[1] if match else None


@torch.no_grad()
def load_weights(model: nn.Module, saved: Checkpoint, origin: object, exactly: bool) -> set[str]:
    """All of them `exactly`, or else those that have a place in the model. Returns the keys that were loaded.

    A quantizer's state is taken only by a layer that has the saved recipe. In any other layer it starts fresh.
    """
    own, weights = dict(bare(model).state_dict()), dict(saved["model"])
    changed = {name for name, layer in layers(model).items() if str(layer.recipe) != saved["recipes"].get(name)}
    own = {key: tensor for key, tensor in own.items() if _layer_with_state(key) not in changed}
    weights = {key: tensor for key, tensor in weights.items() if key in own or not _layer_with_state(key)}
    if bare(model).config.tied:
        del own["head.weight"]
        weights.pop("head.weight", None)
    elif "step" not in saved:  # ours has padding, and Hugging Face's has none
        padding = len(own["head.weight"]) - len(weights["head.weight"])
        weights["head.weight"] = nn.functional.pad(weights["head.weight"], (0, 0, 0, padding))

    fitting = {key for key in own.keys() & weights.keys() if own[key].shape == weights[key].shape}
    fresh, unused = own.keys() - fitting, weights.keys() - fitting
    if exactly and (fresh or unused):
        cause = f"{origin} and model.py differ in {min(fresh | unused)}, so the model has been edited"
        raise UserError(f"{cause}. Undo the edit, use the run's source/, or take what still fits with --init-from.")
    if fresh:
        note(f"{len(fresh)} of the model's tensors are not in {origin} and start afresh, such as {min(fresh)}")
    elif unused:
        note(f"{len(unused)} tensors of {origin} have no place in the model, such as {min(unused)}")
    for key in sorted(fitting):
        own[key].copy_(placed_like(own[key], weights[key].to(own[key].dtype)))
    return fitting


def load_optimizers(
    model: nn.Module, optimizers: list[Optimizer], saved: Checkpoint, origin: object, loaded: Collection[str]
) -> None:
    """The state of the parameters that were `loaded`. Any other starts with none."""
    from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict

    if "optimizer" not in saved:
        raise UserError(f"{origin} has no optimizer's state that this release reads. Go on from it with --init-from.")
    if saved["optimizer_class"] != _classes(optimizers):
        cause = f"{origin} was trained with {saved['optimizer_class']}, and train.py has {_classes(optimizers)}"
        raise UserError(f"{cause}. Undo the edit to train.py, or use --init-from.")
    state = {}
    for key, parameter in bare(model).named_parameters():
        values = saved["optimizer"]["state"].get(key, {}) if key in loaded else {}
        state[key] = tree_map_only(Tensor, partial(placed_like, parameter), values)
    groups: Any = get_optimizer_state_dict(bare(model), optimizers)["param_groups"]
    for group, saved_group in zip(groups, saved["optimizer"]["param_groups"]):
        group |= {key: value for key, value in saved_group.items() if key != "params"}
    set_optimizer_state_dict(bare(model), optimizers, {"state": state, "param_groups": groups})
