"""The Llama that transformers runs, apart from model.py, which a reader may edit. An export must compute the same."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from nanoquartet.layers import signatures


def signature(full_shape: Any) -> Tensor:
    """What signatures.measure gives for an unedited model.py."""
    shape = signatures.miniature(full_shape)
    width, size = shape.n_embd, shape.head_dim
    frequencies = shape.rope_base ** -(torch.arange(0, size, 2) / size) / torch.tensor(shape.rope_stretch or 1)
    angles = torch.outer(torch.arange(shape.seq_len), frequencies)

    def linear(name: str, x: Tensor, rows: int) -> Tensor:
        return x @ signatures.weight(f"{name}.weight", rows, x.size(-1)).T

    def norm(name: str, x: Tensor) -> Tensor:
        return F.rms_norm(x, [width], signatures.weight(f"{name}.weight", width), shape.norm_eps)

    def turned(x: Tensor) -> Tensor:
        pairs = torch.complex(*x.chunk(2, -1)) * torch.exp(1j * angles)
        return torch.cat([pairs.real, pairs.imag], -1)

    x = signatures.weight("embed.weight", shape.vocab_size, width)[signatures.tokens(shape)]
    heads = [shape.n_head, shape.kv_heads, shape.kv_heads]
    for block in (f"blocks.{index}" for index in range(shape.n_layer)):
        qkv = linear(f"{block}.attn.qkv", norm(f"{block}.attn_norm", x), sum(heads) * size)
        q, k, v = qkv.unflatten(-1, (-1, size)).transpose(1, 2).split(heads, 1)
        y = F.scaled_dot_product_attention(turned(q), turned(k), v, is_causal=True, enable_gqa=True)
        x = x + linear(f"{block}.attn.out", y.transpose(1, 2).flatten(2), width)
        gate, up = linear(f"{block}.mlp.gate_up", norm(f"{block}.mlp_norm", x), 2 * shape.n_hidden).chunk(2, -1)
        x = x + linear(f"{block}.mlp.down", F.silu(gate) * up, width)
    return signatures.of_logits(linear("embed" if shape.tied else "head", norm("norm", x), shape.vocab_size))
