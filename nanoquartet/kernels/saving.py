"""Keeps quantized matrices for the backward pass, as tensors, where checkpointing and offloading see them."""

import functools
from typing import Any, TypeVar

import torch
from torch import Tensor

from nanoquartet.kernels.packed import Packed

_Function = TypeVar("_Function")


def _facts(q: Any) -> dict[str, Any]:
    """Its fields but for the tensors."""
    facts = {"method": q.method, "shape": q.shape, "product": q.product, "dtype": q.dtype}
    return {"target": q.target, "gain": q.gain, **facts} if type(q) is Packed else facts


def save(ctx: Any, X_q: Any, W_q: Any) -> None:
    ctx.save_for_backward(X_q.data, X_q.mask, W_q.data, W_q.mask)
    ctx.matrices = (type(X_q), _facts(X_q)), (type(W_q), _facts(W_q))


def saved(ctx: Any) -> tuple[Any, Any]:
    X_data, X_mask, W_data, W_mask = ctx.saved_tensors
    (X_class, X_facts), (W_class, W_facts) = ctx.matrices
    return X_class(data=X_data, mask=X_mask, **X_facts), W_class(data=W_data, mask=W_mask, **W_facts)


class _Final(torch.autograd.Function):
    """A gradient that depends on some tensors, and raises if it is asked how."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *depends_on: Tensor | None) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> None:
        raise RuntimeError("Quartet's layer cannot be differentiated twice: use recipe='bf16' for that")


def _anchor(x: Tensor) -> Tensor | None:
    """It leads autograd to x, and holds none of the values that autograd would otherwise free."""
    if not x.requires_grad or x.is_leaf:
        return x if x.requires_grad else None
    with torch.enable_grad():
        return torch.slice_copy(x, 0, 0, 0)


def once_differentiable(function: _Function) -> _Function:
    """For a Function of X and W, which it does not keep. torch's own decorator lets a second derivative be zero."""
    kind: Any = function
    forward, backward = kind.forward, kind.backward

    @functools.wraps(forward)
    def anchored(ctx: Any, X: Tensor, W: Tensor, *others: Any) -> Any:
        if not torch.compiler.is_compiling():  # compiled code refuses second derivatives by itself
            ctx.anchors = _anchor(X), _anchor(W)
        return forward(ctx, X, W, *others)

    @functools.wraps(backward)
    def guarded(ctx: Any, dy: Tensor) -> Any:
        if not torch.is_grad_enabled():  # as without create_graph
            return backward(ctx, dy)
        with torch.no_grad():
            gradients = backward(ctx, dy)
        return tuple(None if each is None else _Final.apply(each, dy, *ctx.anchors) for each in gradients)

    kind.forward, kind.backward = staticmethod(anchored), staticmethod(guarded)
    return function
