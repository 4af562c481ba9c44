"""Checks what users hand to quartet.py's functions and layers, so that its algorithm need not."""

from typing import Any

import torch
from torch import Tensor, nn

from nanoquartet.kernels import BACKENDS, steps
from nanoquartet.layers import naming


def check_linear(x: Tensor, w: Tensor) -> None:
    if x.ndim < 1 or w.ndim != 2 or x.shape[-1] != w.shape[1]:
        raise ValueError(f"linear takes x [..., K] and w [N, K], not {list(x.shape)} and {list(w.shape)}")
    if x.device != w.device or not (x.is_floating_point() and w.is_floating_point()):
        raise ValueError(f"linear takes floats on one device, not {x.dtype} on {x.device} and {w.dtype} on {w.device}")


def check_quantize(x: Tensor) -> None:
    if x.ndim == 0:
        raise ValueError("quantize takes x [..., K], not a single number")


def check_matmul(a: Any, b: Any) -> None:
    if len(b.shape) != 2 or a.shape[-1] != b.shape[-1] or a.data.device != b.data.device:
        raise ValueError(f"matmul takes [..., K] and [N, K] on one device, not {list(a.shape)} and {list(b.shape)}")
    if a.product.rotation != b.product.rotation:
        raise ValueError("bf16 is not rotated and the other methods are: use it for both operands or for neither")


def checked_backend(backend: str) -> str:
    naming.check_choices([backend], BACKENDS)
    return backend


def checked_signs(signs: Tensor | None, x: Tensor, *products: Any) -> Tensor | None:
    if signs is None:
        return None
    count = max(32, *[p.rotation for p in products])
    readable = signs.is_cpu and not torch.compiler.is_compiling()  # on a GPU, looking at the values would stall it
    if signs.shape != (count,) or (readable and (signs.abs() != 1).any()):
        raise ValueError(f"signs must be a vector of {count} values, each 1 or -1")
    return signs.to(x.device, torch.float32).contiguous()


def result_dtype(x: Tensor) -> torch.dtype:
    device = x.device.type
    return torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else x.dtype


def _quantizer_of(a_pass: str) -> property:
    def change(layer: "WithRecipe", method: str) -> None:
        layer.recipe = layer.recipe.of(layer.recipe, **{a_pass: method})

    return property(lambda layer: naming.of_a_pass(layer.recipe, a_pass), change)


class WithRecipe(nn.Module):
    """A layer whose `recipe` takes a text too. `fwd` and `bwd` are its passes' quantizers, or None for a mix."""

    backend: str
    fwd, bwd = _quantizer_of("fwd"), _quantizer_of("bwd")

    @property
    def recipe(self) -> Any:
        return self._recipe

    @recipe.setter
    def recipe(self, recipe: Any) -> None:
        self._recipe: Any = recipe if hasattr(recipe, "dw") else self._recipe.of(recipe)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_recipe" not in state:  # an early release saved it
            state["_recipe"] = steps.original().source["Recipe"].of(None, state.pop("fwd"), state.pop("bwd"))
        super().__setstate__(state)
