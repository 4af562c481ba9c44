"""Which class a Llama's linear layer gets, if not QuartetLinear: the one that --linear names, or --keep-bf16's."""

import os
import pkgutil
import sys
from collections.abc import Sequence

from torch import nn

from nanoquartet.errors import UsageError

_LAYERS = ("attn.qkv", "attn.out", "mlp.gate_up", "mlp.down")  # of a block in model.py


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


def kept_layers(words: Sequence[str] | None, n_layer: int) -> list[str]:
    """The full names of the layers that the words select."""
    names = [f"blocks.{index}.{layer}" for index in range(n_layer) for layer in _LAYERS]
    kept = set()
    for word in " ".join(words or ()).replace(",", " ").lower().split():
        part = word.replace("first", "blocks.0").replace("last", f"blocks.{n_layer - 1}")
        matches = [name for name in names if has_part(name, part)]
        if not matches and word != "none":
            parts = f"a part of blocks.N.LAYER, with N below {n_layer} and LAYER one of {', '.join(_LAYERS)}"
            raise UsageError(f"--keep-bf16 {word} names no layer. Use first, last, none, or {parts}.")
        kept.update(matches)
    return [name for name in names if name in kept]


def keep_unquantized(block: nn.Module, index: int, n_layer: int, words: Sequence[str] | None) -> None:
    """Swap the selected layers of the block at `index` for plain ones, with the same weights."""
    kept = kept_layers(words, n_layer) if words else []
    for name in _LAYERS:
        if f"blocks.{index}.{name}" in kept:
            weight = block.get_parameter(f"{name}.weight")
            plain = nn.Linear(weight.size(1), weight.size(0), bias=False, device="meta")
            plain.weight = weight
            plain.register_parameter("bias", getattr(block.get_submodule(name), "bias", None))
            block.set_submodule(name, plain)
