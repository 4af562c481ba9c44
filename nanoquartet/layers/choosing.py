"""Which class a Llama's linear layer gets, if not QuartetLinear: the one that --linear names, or --keep-bf16's."""

import os
import pkgutil
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn

from nanoquartet.errors import UsageError, explain
from nanoquartet.layers.arguments import WithRecipe


def find_layer(name: str) -> type[nn.Module]:
    """`name` is "module:Class"."""
    if os.getcwd() not in sys.path:  # an installed command does not look in the current folder by itself
        sys.path.append(os.getcwd())
    try:
        found = pkgutil.resolve_name(name)
        if not issubclass(found, nn.Module):
            raise TypeError("not an nn.Module")
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise ImportError(f"--linear {name}: {error}. It must be a module:Class found from this folder") from error
    return found


def has_part(name: str, part: str) -> bool:
    """Whether `part` is a run of whole words in a dotted name: "mlp" is in "blocks.1.mlp.down", and "blocks.1" too."""
    return f".{part}." in f".{name}."


def layer_shapes(weights: Mapping[str, Tensor]) -> dict[str, tuple[int, int]]:
    """Of the linear layers in a Llama's blocks, by their full names: inputs and outputs."""
    in_blocks = {name: weight for name, weight in weights.items() if name.startswith("blocks.")}
    matrices = {name: weight for name, weight in in_blocks.items() if name.endswith(".weight") and weight.ndim == 2}
    return {name.removesuffix(".weight"): (weight.size(1), weight.size(0)) for name, weight in matrices.items()}


def weights_in(module: nn.Module) -> int:
    """Of its matrices. A layer counts by its `weight` alone, so that any class of layer gives the same number."""
    if isinstance(weight := getattr(module, "weight", None), Tensor):
        return weight.numel() if weight.ndim > 1 else 0
    own = sum(parameter.numel() for parameter in module.parameters(recurse=False) if parameter.ndim > 1)
    return own + sum(map(weights_in, module.children()))


def block_weights(llama: Callable[..., Any], config: Any) -> int:
    """Of the model that `llama` builds, which a reader may have changed. It refuses a bad word of --keep-bf16, too."""
    if config.n_layer > 1000 or config.block_weights > 1e13:  # a slip, which the check of memory will explain
        return config.block_weights

    def plain(inputs: int, outputs: int, bias: bool = True, **_options: Any) -> nn.Linear:
        return nn.Linear(inputs, outputs, bias)

    with suppress(RuntimeError, TypeError), torch.device("meta"):  # no weights are drawn, unless the code reads one
        return weights_in(llama(config, plain).blocks)
    return weights_in(llama(config, plain).blocks)


def unquantize(model: nn.Module) -> None:
    """From now on, its QuartetLinears and an FP4Head multiply as nn.Linear does."""
    for module in model.modules():
        if isinstance(module, WithRecipe):
            module.recipe = "bf16"
        elif hasattr(module, "in_fp4"):
            vars(module).update(in_fp4=False)


@contextmanager
def unquantized(model: nn.Module) -> Iterator[None]:
    """Its QuartetLinears, for a while."""
    before = {layer: layer.recipe for layer in model.modules() if isinstance(layer, WithRecipe)}
    for layer in before:
        layer.recipe = "bf16"
    try:
        yield
    finally:
        for layer, recipe in before.items():
            layer.recipe = recipe


def recipes_of(model: nn.Module) -> dict[str, str]:
    """By the layer's name. A schedule in train.py may have given each its own."""
    layers = {name: layer for name, layer in model.named_modules() if isinstance(layer, WithRecipe)}
    texts = {recipe: str(recipe) for recipe in {layer.recipe for layer in layers.values()}}
    return {name: texts[layer.recipe] for name, layer in layers.items()}


def set_recipes(model: nn.Module, recipes: Mapping[str, str]) -> None:
    with explain("a layer was saved with a recipe that is no longer here", "Restore it.", ValueError):
        for name, layer in model.named_modules():
            if isinstance(layer, WithRecipe) and name in recipes:
                layer.recipe = recipes[name]


def _parts(config: Any) -> dict[str, str]:
    """By each word of a Config's keep_bf16, the part of a layer's name that it stands for."""
    words = " ".join(config.keep_bf16 or ()).replace(",", " ").lower().split()
    last = f"blocks.{config.n_layer - 1}"
    return {word: word.replace("first", "blocks.0").replace("last", last) for word in words if word != "none"}


def is_kept(name: str, config: Any) -> bool:
    """Whether --keep-bf16 selects the layer with this full name."""
    return any(has_part(name, part) for part in _parts(config).values())


def keep_unquantized(block: nn.Module, index: int, config: Any, linear: Callable[..., nn.Module]) -> None:
    """Swap the selected layers of the block at `index` for plain ones, with the same weights."""
    if not config.keep_bf16:
        return
    with torch.device("meta"):
        kind = type(linear(config.n_embd, config.n_embd, bias=False))
    for name, layer in list(block.named_modules()):
        if (type(layer) is kind or isinstance(layer, WithRecipe)) and is_kept(f"blocks.{index}.{name}", config):
            weight = layer.get_parameter("weight")
            plain = nn.Linear(weight.size(1), weight.size(0), bias=False, device="meta")
            plain.weight = weight
            plain.register_parameter("bias", getattr(layer, "bias", None))
            block.set_submodule(name, plain)


def check_kept(blocks: nn.Module, config: Any) -> None:
    """Refuse a word that has selected no layer."""
    kept = [name for name, layer in blocks.named_modules(prefix="blocks") if type(layer) is nn.Linear]
    for word, part in _parts(config).items():
        if not any(has_part(name, part) for name in kept):
            layers = dict.fromkeys(name.split(".", 2)[2] for name in layer_shapes(blocks.state_dict(prefix="blocks.")))
            parts = f"a part of blocks.N.LAYER, with N below {config.n_layer} and LAYER one of {', '.join(layers)}"
            raise UsageError(f"--keep-bf16 {word} names no layer. Use first, last, none, or {parts}.")
