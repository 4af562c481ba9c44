"""A recipe in a config.json: `recipe` is its text, and `fwd` and `bwd` its passes' quantizers, or null for a mix.

Early releases stored those two, and as the recipe only "paper" or "plus". Read together, they mean the same today.
"""

from collections.abc import Mapping
from typing import Any

from nanoquartet.kernels import steps
from nanoquartet.layers import naming

KEYS = "recipe", "fwd", "bwd"
WERE_LAYERS = {  # old runs name these recipes as their --linear
    "experiments.recipes:NVFP4": "nvfp4",
    "experiments.recipes:QuartetII": "quartet-ii",
    "experiments.recipes:NoHadamard": "no-hadamard",
}


def read(config: Mapping[str, Any]) -> Any:
    """A quartet.Recipe. It raises ValueError for a name that is no longer in the tables."""
    return steps.original().source["Recipe"].of(*map(config.get, KEYS))


def is_plus(config: Mapping[str, Any]) -> bool:
    return naming.split_plus(config.get("recipe") or "")[1]


def fields(recipe: str | None, fwd: str | None = None, bwd: str | None = None) -> dict[str, Any]:
    """The three, spelled in the one way that equal recipes share."""
    for name, method in ("fwd", fwd), ("bwd", bwd):
        try:
            read({name: method})
        except ValueError as error:
            raise ValueError(f"--{name}: {error}") from error
    value = read({"recipe": recipe, "fwd": fwd, "bwd": bwd})
    text = naming.with_plus(str(value)) if is_plus({"recipe": recipe}) else str(value)
    return {"recipe": text, "fwd": naming.of_a_pass(value, "fwd"), "bwd": naming.of_a_pass(value, "bwd")}


def as_now(config: Mapping[str, Any]) -> dict[str, Any]:
    return fields(*map(config.get, KEYS))


def text(config: Mapping[str, Any]) -> str:
    """As --recipe takes it, whichever release stored it. The tables need not have its names."""
    layers, plus = naming.split_plus(config.get("recipe") or "")
    if layers in ("", "paper") and config.get("fwd"):
        layers = f"{config['fwd']}:{config['bwd']}"
        layers = {"quest:rtn": "paper", "bf16:bf16": "bf16"}.get(layers, layers)
    return naming.with_plus(layers or "paper") if plus else layers or "paper"
