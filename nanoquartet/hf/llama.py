"""A Llama's sizes and weights, under model.py's names and under those of transformers."""

import math
import os
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from nanoquartet.errors import UserError
from nanoquartet.layers.choosing import kept_layers

_SIZES = {
    "n_layer": "num_hidden_layers",
    "n_embd": "hidden_size",
    "n_head": "num_attention_heads",
    "n_kv_head": "num_key_value_heads",
    "mlp_width": "intermediate_size",
    "vocab_size": "vocab_size",
    "seq_len": "max_position_embeddings",
    "tied": "tie_word_embeddings",
    "norm_eps": "rms_norm_eps",
    "rope_base": "rope_theta",
}
_DEFAULTS = {  # transformers' own, for a config that leaves them out
    "num_key_value_heads": None,
    "max_position_embeddings": 2048,
    "tie_word_embeddings": False,
    "rms_norm_eps": 1e-6,
    "rope_theta": 10_000,
}
_FIXED = {"model_type": "llama", "hidden_act": "silu", "attention_bias": False, "mlp_bias": False}

_OUTSIDE_BLOCKS = {"embed": "model.embed_tokens", "norm": "model.norm", "head": "lm_head"}
_IN_A_BLOCK = {  # we stack several of their matrices into one
    "attn_norm": ["input_layernorm"],
    "attn.qkv": ["self_attn.q_proj", "self_attn.k_proj", "self_attn.v_proj"],
    "attn.out": ["self_attn.o_proj"],
    "mlp_norm": ["post_attention_layernorm"],
    "mlp.gate_up": ["mlp.gate_proj", "mlp.up_proj"],
    "mlp.down": ["mlp.down_proj"],
}

# ---- Sizes


def _refuse_differences(config: dict[str, Any], ours: dict[str, Any], source: str) -> None:
    found = [f"{name} {config[name]!r}" for name in ours if config.get(name) not in (None, ours[name])]
    if found:
        remedy = "Use a plain Llama, or train it in transformers after quartet.convert(model)."
        raise UserError(f"{source} has {' and '.join(found)}, which model.py cannot represent. {remedy}")


def _checked(name: str, value: Any) -> Any:
    """Editors and scripts write 64.0 for 64, and null for a default."""
    if value is None and name in _DEFAULTS:
        return _DEFAULTS[name]
    if name == "tie_word_embeddings":
        if value not in (True, False):
            raise ValueError(f"{name} is {value!r}, not true or false")
        return bool(value)
    if not isinstance(value, (int, float)) or not 0 < value < math.inf:
        raise ValueError(f"{name} is {value!r}, not a positive number")
    if name in ("rms_norm_eps", "rope_theta"):
        return value
    if value != int(value):
        raise ValueError(f"{name} is {value!r}, not a whole number")
    return int(value)


def read_sizes(config: dict[str, Any], source: str) -> dict[str, Any]:
    """The fields of model.py's Config, from a config.json."""
    _refuse_differences(config, {"model_type": "llama"}, source)
    if "quantization_config" in config:
        raise UserError(f"{source} has a quantization_config, and training needs whole weights. Use its original.")
    rope = config.get("rope_scaling") or config.get("rope_parameters") or {}  # before and since transformers 5
    config = config | rope | {"rope_type": rope.get("rope_type", rope.get("type"))}
    sizes = {ours: _checked(theirs, config.get(theirs)) for ours, theirs in _SIZES.items()}
    plain = {"rope_type": "default", "partial_rotary_factor": 1, "head_dim": sizes["n_embd"] // sizes["n_head"]}
    _refuse_differences(config, _FIXED | plain, source)
    return sizes


def write_sizes(shape: Any) -> dict[str, Any]:
    """A config.json, from model.py's Config."""
    config = {theirs: getattr(shape, ours) for ours, theirs in _SIZES.items()}
    config |= {"num_key_value_heads": shape.kv_heads, "intermediate_size": shape.n_hidden}
    return {"architectures": ["LlamaForCausalLM"]} | _FIXED | config | {"rope_theta": float(shape.rope_base)}


def notes(run: dict[str, Any]) -> dict[str, Any]:
    """What config.json keeps of a run, for --init-from. A tokenizer's file is in the folder, and needs no name."""
    kept = {"fwd": run["fwd"], "bwd": run["bwd"], "keep_bf16": run.get("keep_bf16")}
    return kept if os.path.isabs(run["tokenizer"]) else kept | {"tokenizer": run["tokenizer"]}


# ---- Weights


def their_layers(ours: str) -> list[str]:
    """The modules whose weights, stacked, are that of our module."""
    if ours in _OUTSIDE_BLOCKS:
        return [_OUTSIDE_BLOCKS[ours]]
    _, index, layer = ours.split(".", 2)
    return [f"model.layers.{index}.{name}" for name in _IN_A_BLOCK[layer]]


def our_layers(shape: Any) -> Iterator[str]:
    """Each module with a weight of its own."""
    yield from ("embed", "norm") if shape.tied else ("embed", "norm", "head")
    for index in range(shape.n_layer):
        yield from (f"blocks.{index}.{layer}" for layer in _IN_A_BLOCK)


def their_rows(ours: str, shape: Any) -> list[int]:
    """How many rows each of their_layers has."""
    kv_rows = shape.kv_heads * shape.head_dim
    kind = ours.rpartition(".")[2]
    rows = {"qkv": [shape.n_embd, kv_rows, kv_rows], "gate_up": [shape.n_hidden] * 2}
    rows["embed"] = rows["head"] = [shape.vocab_size]
    return rows.get(kind, [shape.n_embd])


def unquantized(shape: Any) -> list[str]:
    """The linear layers that stay in full precision."""
    kept = kept_layers(shape.keep_bf16, shape.n_layer)
    return [theirs for ours in ["head", *kept] for theirs in their_layers(ours)]


def split_weights(weights: dict[str, Tensor], shape: Any) -> dict[str, Tensor]:
    """Their state dict, from ours. The head loses its padding."""
    known = {f"{ours}.weight" for ours in ["head", *our_layers(shape)]}
    if others := weights.keys() - known:
        remedy = "First train on with --init-from RUN --fwd quest, which leaves it out."
        raise UserError(f"this run's layer has {min(others)}, which a Llama has no place for. {remedy}")
    theirs: dict[str, Tensor] = {}
    for ours in our_layers(shape):
        rows = their_rows(ours, shape)
        parts = weights[f"{ours}.weight"][: sum(rows)].split(rows)
        theirs |= {f"{name}.weight": part for name, part in zip(their_layers(ours), parts)}
    return theirs
