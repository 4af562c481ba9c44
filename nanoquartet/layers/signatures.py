"""What a model's code computes, in a few numbers. A checkpoint keeps them, so that a later edit does not go unseen.

They come from a miniature with fixed weights. So they are the same on any device, and cost little at any size.
"""

import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypedDict

import torch
from torch import Tensor, nn

_VOCABULARY, _LONGEST = 64, 1024


class Signature(TypedDict):
    """None stands for code that does not run on the miniature."""

    model: Tensor | None  # logits, with no quantization
    layer: Tensor | None  # the result of one linear layer


def miniature(shape: Any) -> Any:
    """A Config with the same depth, head size and options."""
    kv_heads = min(2, shape.kv_heads)
    heads = kv_heads * min(2, shape.n_head // shape.kv_heads)
    sizes = dict(n_head=heads, n_kv_head=kv_heads, n_embd=heads * shape.head_dim, mlp_width=64, vocab_size=_VOCABULARY)
    return replace(shape, **sizes, seq_len=min(shape.seq_len, _LONGEST), keep_bf16=None)


def _uniform(name: str, *sizes: int) -> Tensor:
    """Unlike normal ones, these draws are the same on every CPU."""
    generator = torch.Generator().manual_seed(zlib.crc32(name.encode()))
    return torch.rand(sizes, generator=generator, dtype=torch.float32, device="cpu")


def weight(name: str, *sizes: int) -> Tensor:
    """Large enough that every part of the model matters to its logits."""
    values = _uniform(name, *sizes)
    return values + 0.5 if len(sizes) < 2 else (values - 0.5) * 4 / sizes[-1] ** 0.5


def tokens(shape: Any) -> Tensor:
    return (_uniform("tokens", 1, shape.seq_len) * _VOCABULARY).long()


def of_logits(logits: Tensor) -> Tensor:
    return logits[0, -8:].clone()


def _result(build: Callable[[], nn.Module], x: Tensor) -> Tensor | None:
    with torch.random.fork_rng([]), torch.no_grad(), torch.device("cpu"):
        torch.default_generator.manual_seed(0)
        try:
            module = build().float().eval()
            for name, parameter in module.named_parameters():
                parameter.copy_(weight(name, *parameter.shape))
            with torch.autocast("cpu", enabled=False):
                return module(x).float()
        except Exception:  # an edit may hold only for the real sizes, or on a GPU
            return None


def measure(llama: Callable[..., nn.Module], shape: Any, layer: Callable[..., nn.Module]) -> Signature:
    logits = _result(lambda: llama(miniature(shape), nn.Linear), tokens(miniature(shape)))
    y = _result(lambda: layer(128, 32, bias=False), weight("x", 32, 128) ** 3 * 1000)
    return Signature(model=None if logits is None else of_logits(logits), layer=y)


def differ(a: Tensor | None, b: Tensor | None) -> bool:
    """Another CPU may round a code the other way, which changes a row of a layer's result."""
    if a is None or b is None or a.shape != b.shape:
        return a is not b
    close = torch.isclose(a, b, rtol=0, atol=2e-4 * float(a.nan_to_num().std()), equal_nan=True)
    return bool(close.float().mean() < 0.9)


def edited(then: Signature, now: Signature, linear: str | None) -> str:
    """The files that compute something else now, or an empty text."""
    files = ["model.py"] * differ(then["model"], now["model"])
    files += [linear or "quartet.py"] * differ(then["layer"], now["layer"])
    return " and ".join(files)
