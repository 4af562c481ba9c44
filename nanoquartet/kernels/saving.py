"""Keeps quantized matrices for the backward pass, as tensors, where checkpointing and offloading see them."""

import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from nanoquartet.kernels.packed import Packed


def _recipe(q: Any) -> tuple[Any, tuple[Any, ...]]:
    """Its class, and its fields before the tensors."""
    return type(q), (q.method, q.shape, q.target) if type(q) is Packed else (q.method, q.shape)


def save(ctx: Any, X_q: Any, W_q: Any) -> Tensor:
    """Returns an empty tensor, which must be the Function's second result."""
    receipt = X_q.data.new_empty(0, dtype=torch.float32)
    ctx.save_for_backward(X_q.data, X_q.mask, W_q.data, W_q.mask, receipt)
    ctx.recipes = _recipe(X_q), _recipe(W_q)
    return receipt


def saved(ctx: Any) -> tuple[Any, Any]:
    X_data, X_mask, W_data, W_mask, _ = ctx.saved_tensors
    (X_class, X_fields), (W_class, W_fields) = ctx.recipes
    return X_class(*X_fields, X_data, X_mask), W_class(*W_fields, W_data, W_mask)


class _Final(torch.autograd.Function):
    """A gradient that depends on some tensors, and raises if it is asked how."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *depends_on: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> None:
        raise RuntimeError("Quartet's layer cannot be differentiated twice: use fwd='bf16' and bwd='bf16' for that")


def once_differentiable(backward: Callable[..., Any]) -> Callable[..., Any]:
    """torch's own lets a second derivative be zero. The receipt leads autograd to the inputs, which are not kept."""

    @functools.wraps(backward)
    def guarded(ctx: Any, dy: Tensor, _of_the_receipt: Tensor | None) -> Any:
        if not torch.is_grad_enabled():  # as without create_graph
            return backward(ctx, dy)
        tensors = ctx.saved_tensors  # checkpointing gives them only once
        copy = SimpleNamespace(**vars(ctx), saved_tensors=tensors, needs_input_grad=ctx.needs_input_grad)
        with torch.no_grad():
            gradients = backward(copy, dy)
        return tuple(None if each is None else _Final.apply(each, dy, tensors[-1]) for each in gradients)

    return guarded
