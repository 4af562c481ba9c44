"""A Llama-2 language model whose blocks take any linear layer.

    config = PRESETS["30M"]
    model = Llama(config)                    # Quartet in every block
    model = Llama(config, linear=nn.Linear)  # or no quantization at all
    logits = model(tokens)                   # [B, T] -> [B, T, vocab_size]

As in the paper, the embedding, the attention scores, the norms and by default the output head are not quantized.
Shapes: B sequences, T tokens, C = n_embd channels, H heads of D = C / H channels.
"""

import math
import os
import pkgutil
import sys
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import quartet
from nanoquartet.head import FP4Head

__all__ = ["PRESETS", "Config", "Llama", "linear_layer"]

Linear = Callable[..., nn.Module]  # called as linear(in_features, out_features, bias=False); the result has a .weight
Loss = Callable[[Tensor, Tensor], Tensor]  # logits [B, T, V] and targets [B, T] -> a number


@dataclass(frozen=True)
class Config:
    n_layer: int
    n_embd: int
    n_head: int
    seq_len: int = 512
    vocab_size: int = 50257
    # Other Llamas differ from the paper's in these:
    n_kv_head: int | None = None  # fewer than n_head, and groups of heads share their keys and values
    mlp_width: int | None = None
    tied: bool = False  # the head is the embedding
    rope_base: float = 10_000
    norm_eps: float = 1e-5
    keep_bf16: Sequence[str] | None = None  # layers that stay unquantized, such as ["last", "down"]
    head: str = "bf16"  # or "fp4"
    rope_stretch: Sequence[float] | None = None  # Llama 3.1 lengthens each of the D/2 wavelengths by its own factor

    def __post_init__(self) -> None:
        if self.n_embd % (2 * self.n_head):
            raise ValueError(f"n_embd {self.n_embd} does not split into n_head {self.n_head} heads of an even size")
        if self.n_head % self.kv_heads:
            raise ValueError(f"n_head {self.n_head} is no multiple of n_kv_head {self.n_kv_head}")

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Config":
        """The sizes among a run's settings."""
        names = [field.name for field in fields(cls) if settings.get(field.name) is not None]
        return cls(**{name: settings[name] for name in names})

    @property
    def head_dim(self) -> int:
        return self.n_embd // self.n_head

    @property
    def kv_heads(self) -> int:
        return self.n_kv_head or self.n_head

    @property
    def n_hidden(self) -> int:
        return self.mlp_width or 256 * math.ceil(8 * self.n_embd / 3 / 256)

    @property
    def kept_words(self) -> set[str]:
        return set(" ".join(self.keep_bf16 or ()).replace(",", " ").lower().split()) - {"none"}

    @property
    def block_weights(self) -> int:
        """Weights in the blocks' linear layers, which name a preset. A run counts those of the model that it built."""
        attention_rows = 2 * (self.n_head + self.kv_heads) * self.head_dim
        return self.n_layer * self.n_embd * (attention_rows + 3 * self.n_hidden)


PRESETS = {
    "tiny": Config(n_layer=2, n_embd=128, n_head=2, seq_len=128, vocab_size=256),
    "30M": Config(n_layer=6, n_embd=640, n_head=5),
    "50M": Config(n_layer=7, n_embd=768, n_head=6),
    "100M": Config(n_layer=8, n_embd=1024, n_head=8),
    "200M": Config(n_layer=10, n_embd=1280, n_head=10),
    "430M": Config(n_layer=13, n_embd=1664, n_head=13),
    "800M": Config(n_layer=16, n_embd=2048, n_head=16),
    "1.6B": Config(n_layer=20, n_embd=2560, n_head=20),
    "7B": Config(n_layer=32, n_embd=4096, n_head=32),
}


def linear_layer(
    fwd: str | None, bwd: str | None, backend: str, custom: str | None = None, recipe: str | None = None
) -> Linear:
    """QuartetLinear with these settings, or else the class that `custom` names as "module:Class"."""
    if not custom:
        return partial(quartet.QuartetLinear, recipe=quartet.Recipe.of(recipe, fwd, bwd), backend=backend)
    if os.getcwd() not in sys.path:  # an installed command does not look in the current folder by itself
        sys.path.append(os.getcwd())
    try:
        layer = pkgutil.resolve_name(custom)
    except (ImportError, AttributeError, ValueError) as error:
        raise ImportError(f"--linear {custom}: {error}. It must be a module:Class found from this folder") from error
    if not (isinstance(layer, type) and issubclass(layer, nn.Module)):
        raise ImportError(f"--linear {custom} is not a class of nn.Module")
    return layer


def _rope_tables(config: Config, positions: Tensor) -> tuple[Tensor, Tensor]:
    """cos and sin for _rope, as [T, 1, D]."""
    pairs = torch.arange(0, config.head_dim, 2, device=positions.device)
    frequencies = config.rope_base ** -(pairs / config.head_dim)
    if config.rope_stretch:
        frequencies = frequencies / torch.tensor(config.rope_stretch).to(positions.device, non_blocking=True)
    angles = positions[:, None, None] * frequencies
    return torch.cat([angles.cos(), angles.cos()], dim=-1), torch.cat([-angles.sin(), angles.sin()], dim=-1)


def _rope(x: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
    """Turn each pair of channels (i, i + D/2) of x [B, T, H, D] by an angle that grows with the position."""
    return torch.addcmul(x * cos.to(x.dtype), x.roll(x.size(-1) // 2, dims=-1), sin.to(x.dtype))


def attention(
    q: Tensor, k: Tensor, v: Tensor, attn_mask: Tensor | None, is_causal: bool, scale: float | None, **others: Any
) -> Tensor:
    """torch's scaled_dot_product_attention. But `is_causal` lines up the last query and key, and adds to a mask."""
    _, _, T, D = q.shape
    S = k.size(2)
    if attn_mask is not None and attn_mask.size(-1) != S:  # torch would broadcast a single column, in silence
        raise ValueError(f"the mask needs a column for each of the {S} keys, which may begin with cached tokens")
    plain = is_causal and attn_mask is None
    # In BF16 on a CPU two plain products are faster, as long as the scores take little memory.
    by_hand = plain and not others and q.is_cpu and q.dtype == torch.bfloat16 and T <= 8 * D
    if not is_causal or (plain and T == S and not by_hand):  # on a GPU, this is the flash kernel
        return F.scaled_dot_product_attention(q, k, v, attn_mask, is_causal=is_causal, scale=scale, **others)

    future = q.new_full((T, S), -math.inf).triu(S - T + 1)
    if by_hand:
        scale = D**-0.5 if scale is None else scale
        scores = torch.baddbmm(future, q.flatten(0, 1), k.flatten(0, 1).mT, alpha=scale)  # future + scale · q kᵀ
        return torch.bmm(scores.softmax(-1), v.flatten(0, 1)).unflatten(0, q.shape[:2])
    if attn_mask is not None:
        future = torch.where(attn_mask, future, -math.inf) if attn_mask.dtype == torch.bool else future + attn_mask
    return F.scaled_dot_product_attention(q, k, v, future.to(q.dtype), scale=scale, **others)


def _attend(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
    """Of T queries [B, H, T, D] to S keys and values. In `generate`, those begin with cached tokens, so that S > T."""
    _, H, T, D = q.shape
    if (group := H // k.size(1)) > 1:  # this many heads share each key and value
        k, v = k.repeat_interleave(group, dim=1), v.repeat_interleave(group, dim=1)
    # softmax(scale · q kᵀ) v. A mask is [T, S], and False hides a key. Query i stands at the position of key S - T + i.
    return attention(q, k, v, attn_mask=None, is_causal=True, scale=1 / math.sqrt(D))


class Attention(nn.Module):
    def __init__(self, config: Config, linear: Linear) -> None:
        super().__init__()
        self.heads = [config.n_head, config.kv_heads, config.kv_heads]  # of q, k and v
        self.qkv = linear(config.n_embd, sum(self.heads) * config.head_dim, bias=False)
        self.out = linear(config.n_embd, config.n_embd, bias=False)

    def forward(self, x: Tensor, cos: Tensor, sin: Tensor, past: list[Tensor] | None) -> Tensor:
        q, k, v = self.qkv(x).unflatten(-1, (sum(self.heads), -1)).split(self.heads, dim=2)  # [B, T, H, D] each
        q, k = _rope(q, cos, sin), _rope(k, cos, sin)
        if past:
            k, v = torch.cat([past[0], k], dim=1), torch.cat([past[1], v], dim=1)
        if past is not None:
            past[:] = k, v
        y = _attend(q.transpose(1, 2), k.transpose(1, 2), v.transpose(1, 2))
        return self.out(y.transpose(1, 2).flatten(2))


class SwiGLU(nn.Module):
    def __init__(self, config: Config, linear: Linear) -> None:
        super().__init__()
        self.gate_up = linear(config.n_embd, 2 * config.n_hidden, bias=False)
        self.down = linear(config.n_hidden, config.n_embd, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        gate, up = self.gate_up(x).chunk(2, dim=-1)
        return self.down(F.silu(gate) * up)


class Block(nn.Module):
    def __init__(self, config: Config, linear: Linear) -> None:
        super().__init__()
        self.attn_norm = nn.RMSNorm(config.n_embd, config.norm_eps)
        self.attn = Attention(config, linear)
        self.mlp_norm = nn.RMSNorm(config.n_embd, config.norm_eps)
        self.mlp = SwiGLU(config, linear)
        for layer in (self.attn.qkv, self.mlp.gate_up):
            nn.init.normal_(layer.get_parameter("weight"), std=0.02)
        for layer in (self.attn.out, self.mlp.down):  # 2 * n_layer of these add up in the residual stream
            nn.init.normal_(layer.get_parameter("weight"), std=0.02 / math.sqrt(2 * config.n_layer))

    def forward(self, x: Tensor, cos: Tensor, sin: Tensor, past: list[Tensor] | None) -> Tensor:
        x = x + self.attn(self.attn_norm(x), cos, sin, past)
        return x + self.mlp(self.mlp_norm(x))


def _keep_unquantized(block: Block, index: int, config: Config) -> set[str]:
    """Swap the layers that keep_bf16 selects for plain ones, with the same weights. Returns the words that did so."""
    used = set()
    for name, layer in _linear_layers(block):
        for word in config.kept_words:
            part = word.replace("first", "blocks.0").replace("last", f"blocks.{config.n_layer - 1}")
            if f".{part}." in f".blocks.{index}.{name}.":
                weight = layer.get_parameter("weight")
                plain = nn.Linear(weight.size(1), weight.size(0), bias=False, device="meta")
                plain.weight = weight
                plain.register_parameter("bias", getattr(layer, "bias", None))
                block.set_submodule(name, plain)
                used.add(word)
    return used


def _linear_layers(module: nn.Module, prefix: str = "") -> Iterator[tuple[str, nn.Module]]:
    """With their names, but without any that lie inside another."""
    for name, child in list(module.named_children()):
        if _is_linear(child):
            yield prefix + name, child
        else:
            yield from _linear_layers(child, f"{prefix}{name}.")


def _is_linear(module: nn.Module) -> bool:
    """Of any class: it has a matrix as its `weight`."""
    weight = getattr(module, "weight", None)
    return isinstance(weight, Tensor) and weight.ndim == 2 and not isinstance(module, nn.Embedding)


def weights_in(module: nn.Module) -> int:
    """Of its matrices. A layer counts by its `weight` alone, so that any class of layer gives the same number."""
    if _is_linear(module):
        return module.get_parameter("weight").numel()
    own = sum(parameter.numel() for parameter in module.parameters(recurse=False) if parameter.ndim > 1)
    return own + sum(map(weights_in, module.children()))


class Llama(nn.Module):
    def __init__(
        self,
        config: Config,
        linear: Linear = quartet.QuartetLinear,
        shard: Callable[[Block], object] | None = None,  # gets each block once built, so FSDP holds only one whole
        backend: str = "auto",  # of an FP4 head
    ) -> None:
        super().__init__()
        self.config = config
        self.embed = nn.Embedding(config.vocab_size, config.n_embd)
        self.norm = nn.RMSNorm(config.n_embd, config.norm_eps)
        # Tensor cores are far slower on an odd size like 50,257, so the head is padded. logits() drops the padding.
        rows = config.vocab_size if config.tied else 64 * math.ceil(config.vocab_size / 64)
        fp4 = config.head == "fp4"
        self.head = FP4Head(config.n_embd, rows, backend) if fp4 else nn.Linear(config.n_embd, rows, bias=False)
        nn.init.normal_(self.embed.weight, std=0.02)
        nn.init.normal_(self.head.weight, std=0.02)
        if config.tied:
            self.head.weight = self.embed.weight
        self.blocks = nn.ModuleList()
        unused = config.kept_words
        for index in range(config.n_layer):
            block = Block(config, linear)
            unused -= _keep_unquantized(block, index, config)
            self.blocks.append(block)
            if shard:
                shard(block)
        if unused:
            layers = ", ".join(name for name, _ in _linear_layers(self.blocks[0]))
            parts = f"a part of blocks.N.LAYER, with N below {config.n_layer} and LAYER one of {layers}"
            raise ValueError(f"--keep-bf16 {min(unused)} names no layer. Use first, last, none, or {parts}.")

    def forward(
        self, tokens: Tensor, cache: list[list[Tensor]] | None = None, scored_by: tuple[Loss, Tensor] | None = None
    ) -> Tensor:
        """The logits. With scored_by=(loss, targets), loss(logits, targets).

        `cache` starts as an empty list for each block, and gathers the keys and values of the tokens so far.
        """
        start = cache[0][0].size(1) if cache and cache[0] else 0
        cos, sin = _rope_tables(self.config, torch.arange(start, start + tokens.size(1), device=tokens.device))
        x = self.embed(tokens)
        for i, block in enumerate(self.blocks):
            x = block(x, cos, sin, cache[i] if cache else None)
        logits = self.logits(self.norm(x))
        if scored_by is None:
            return logits
        loss, targets = scored_by
        return loss(logits, targets)

    def logits(self, x: Tensor) -> Tensor:
        return self.head(x)[..., : self.config.vocab_size]

    @torch.no_grad()
    def generate(
        self,
        prompt: list[int],
        count: int,
        temperature: float = 1.0,
        top_k: int | None = 50,  # 0 or None for no limit
        stop: int | Collection[int] | None = None,
        bos: int | None = None,  # the token that every text began with in training, if there is one
    ) -> list[int]:
        """The prompt and up to `count` more tokens, ending before a `stop`. Temperature 0 takes the likeliest."""
        stops = stop if isinstance(stop, Collection) else [stop]
        tokens = list(prompt)
        first = cached = max(0, len(tokens) - self.config.seq_len)  # the cache holds tokens[first:cached]
        cache: list[list[Tensor]] = [[] for _ in self.blocks]
        for _ in range(count):
            if len(tokens) - first > self.config.seq_len:  # longer than any text in training: drop the older half
                first = cached = (first + len(tokens)) // 2
                cache = [[] for _ in self.blocks]
            new = tokens[cached:]
            if bos is not None and cached == first > 0:  # the text's own has been dropped
                new[0] = bos
            logits = self(torch.tensor([new], device=self.head.weight.device), cache)[0, -1]
            cached = len(tokens)
            best, ids = logits.float().topk(min(top_k or len(logits), len(logits)))
            probabilities = torch.softmax((best - best[0]) / max(temperature, 1e-20), dim=0)
            token = int(ids[torch.multinomial(probabilities, 1)])
            if token in stops:
                break
            tokens.append(token)
        return tokens
