"""The Llama that transformers runs, apart from model.py, which a reader may edit. An export must compute the same."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from nanoquartet.layers import signatures


@torch.no_grad()
def signature(weight: Callable[[str], Tensor], shape: Any, window: Tensor) -> signatures.Signature:
    """What signatures.take gives for an unedited model.py. `weight` looks up a name of its state dict."""
    width, size, embedding = shape.n_embd, shape.head_dim, weight("embed.weight")
    window = window.to(embedding.device)
    frequencies = shape.rope_base ** -(torch.arange(0, size, 2) / size) / torch.tensor(shape.rope_stretch or 1)
    angles = torch.outer(torch.arange(len(window) - 1), frequencies).to(embedding.device)

    def linear(name: str, x: Tensor) -> Tensor:
        return x @ weight(f"{name}.weight").T

    def norm(name: str, x: Tensor) -> Tensor:
        return F.rms_norm(x, [width], weight(f"{name}.weight"), shape.norm_eps)

    def turned(x: Tensor) -> Tensor:
        pairs = torch.complex(*x.chunk(2, -1)) * torch.exp(1j * angles)
        return torch.cat([pairs.real, pairs.imag], -1)

    x = embedding[window[None, :-1]]
    for block in (f"blocks.{index}" for index in range(shape.n_layer)):
        qkv = linear(f"{block}.attn.qkv", norm(f"{block}.attn_norm", x))
        q, k, v = qkv.unflatten(-1, (-1, size)).transpose(1, 2).split([shape.n_head, *[shape.kv_heads] * 2], 1)
        y = F.scaled_dot_product_attention(turned(q), turned(k), v, is_causal=True, enable_gqa=True)
        x = x + linear(f"{block}.attn.out", y.transpose(1, 2).flatten(2))
        gate, up = linear(f"{block}.mlp.gate_up", norm(f"{block}.mlp_norm", x)).chunk(2, -1)
        x = x + linear(f"{block}.mlp.down", F.silu(gate) * up)
    logits = linear("embed" if shape.tied else "head", norm("norm", x))
    return signatures.of_logits(logits[..., : shape.vocab_size], window)
