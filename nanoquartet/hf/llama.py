"""A Llama's sizes and weights, under model.py's names and under those of transformers."""

import math
import os
from typing import Any

from torch import Tensor

from nanoquartet.errors import UserError
from nanoquartet.layers import naming, stored_recipe
from nanoquartet.layers.choosing import is_kept
from nanoquartet.records import RunConfig

TRAINER = "Train it with transformers' Trainer after quartet.convert(model), as in docs/models.md."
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
_MISTRAL_DEFAULTS = {"num_key_value_heads": 8, "max_position_embeddings": 131_072, "sliding_window": 4096}
_FIRST_CONTEXT = "original_max_position_embeddings"  # Llama 3's. It defaults to max_position_embeddings
_FIXED = {"hidden_act": "silu", "attention_bias": False, "mlp_bias": False}

# ---- Sizes


def _refuse_differences(config: dict[str, Any], ours: dict[str, Any], source: str) -> None:
    found = [f"{name} {config[name]!r}" for name in ours if config.get(name) not in (None, ours[name])]
    if found:
        raise UserError(f"{source} has {' and '.join(found)}, which model.py cannot represent. {TRAINER}")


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


def window(config: dict[str, Any]) -> float:
    """Up to this many tokens, a Mistral is a Llama."""
    is_mistral = config.get("model_type") == "mistral"
    return (is_mistral and (_MISTRAL_DEFAULTS | config)["sliding_window"]) or math.inf


def _llama3_stretch(rope: dict[str, Any], base: float, head_dim: int) -> list[float]:
    """A pair of channels that turns often within the first context keeps its wavelength. A slow one gets `factor`."""
    names = "factor", "low_freq_factor", "high_freq_factor", _FIRST_CONTEXT
    factor, slow, fast, context = (float(rope[name]) for name in names)
    stretch = []
    for channel in range(0, head_dim, 2):
        turns = context * base ** -(channel / head_dim) / (2 * math.pi)
        kept = float(turns >= fast) if slow == fast else min(1, max(0, (turns - slow) / (fast - slow)))
        stretch.append(1 / (kept + (1 - kept) / factor))
    return stretch


def read_sizes(config: dict[str, Any], source: str) -> dict[str, Any]:
    """The fields of model.py's Config, from a config.json."""
    if config.get("model_type") == "mistral":
        config = _MISTRAL_DEFAULTS | config
    else:
        _refuse_differences(config, {"model_type": "llama"}, source)
    if "quantization_config" in config:
        raise UserError(f"{source} has a quantization_config, and training needs whole weights. Use its original.")
    rope = config.get("rope_scaling") or config.get("rope_parameters") or {}  # before and since transformers 5
    first_context = config.get(_FIRST_CONTEXT) or rope.get(_FIRST_CONTEXT)  # in transformers' order
    config = config | rope | {"rope_type": rope.get("rope_type", rope.get("type"))}
    sizes = {ours: _checked(theirs, config.get(theirs)) for ours, theirs in _SIZES.items()}
    context = sizes["seq_len"]
    sizes["seq_len"] = int(min(context, window(config)))
    head_dim = sizes["n_embd"] // sizes["n_head"]
    plain = {"partial_rotary_factor": 1, "head_dim": head_dim}
    if config["rope_type"] == "llama3":
        config[_FIRST_CONTEXT] = first_context or context
        sizes["rope_stretch"] = _llama3_stretch(config, sizes["rope_base"], head_dim)
    elif config["rope_type"] == "linear":
        sizes["rope_stretch"] = [float(config["factor"])] * (head_dim // 2)
    else:
        plain["rope_type"] = "default"
    _refuse_differences(config, _FIXED | plain, source)
    return sizes


def write_config(run: RunConfig, shape: Any, dtype: str) -> dict[str, Any]:
    """A config.json: that of the model which the run began from, or else one for model.py's Config."""
    config: dict[str, Any] = dict(run.get("source") or {})
    config.pop("nanoquartet", None)
    if not config:
        config = {"model_type": "llama"} | _FIXED | {theirs: getattr(shape, ours) for ours, theirs in _SIZES.items()}
        config |= {"num_key_value_heads": shape.kv_heads, "intermediate_size": shape.n_hidden}
        config["rope_theta"] = float(shape.rope_base)
    if shape.seq_len > (context := read_sizes(config, "the run")["seq_len"]):
        rope = "rope_scaling" if config.get("rope_scaling") else "rope_parameters"
        scaling: Any = config.get(rope) or {}
        if "low_freq_factor" in scaling:  # or Llama 3's default would move with the length
            config[rope] = {_FIRST_CONTEXT: context} | scaling
        config["max_position_embeddings"] = shape.seq_len
    if not config.get("architectures"):
        config["architectures"] = [f"{str(config.get('model_type', 'llama')).title()}ForCausalLM"]
    return config | {"dtype": dtype, "torch_dtype": dtype}  # since and before transformers 4.56


def notes(run: RunConfig) -> dict[str, Any]:
    """What config.json keeps of a run, for --init-from. A tokenizer's file is in the folder, and needs no name."""
    names = "fwd", "bwd", "keep_bf16", "special_tokens"
    kept: dict[str, Any] = {name: run.get(name) for name in names if name in run}
    kept["recipe"] = naming.split_plus(stored_recipe.text(run))[0] or "paper"
    return kept if os.path.isabs(run["tokenizer"]) else kept | {"tokenizer": run["tokenizer"]}


# ---- Weights


def layers(shape: Any) -> dict[str, dict[str, int]]:
    """Each of our modules with a weight of its own, and those of theirs that it stacks, with their numbers of rows."""
    width, hidden, kv_width = shape.n_embd, shape.n_hidden, shape.kv_heads * shape.head_dim
    in_a_block = {
        "attn_norm": {"input_layernorm": width},
        "attn.qkv": {"self_attn.q_proj": width, "self_attn.k_proj": kv_width, "self_attn.v_proj": kv_width},
        "attn.out": {"self_attn.o_proj": width},
        "mlp_norm": {"post_attention_layernorm": width},
        "mlp.gate_up": {"mlp.gate_proj": hidden, "mlp.up_proj": hidden},
        "mlp.down": {"mlp.down_proj": width},
    }
    found = {"embed": {"model.embed_tokens": shape.vocab_size}, "norm": {"model.norm": width}}
    if not shape.tied:
        found["head"] = {"lm_head": shape.vocab_size}
    for index in range(shape.n_layer):
        for ours, parts in in_a_block.items():
            found[f"blocks.{index}.{ours}"] = {f"model.layers.{index}.{name}": rows for name, rows in parts.items()}
    return found


def unquantized(shape: Any) -> list[str]:
    """The linear layers that stay in full precision."""
    kept = [parts for ours, parts in layers(shape).items() if is_kept(ours, shape) and "norm" not in ours]
    return ["lm_head", *(name for parts in kept for name in parts)]


def split_weights(weights: dict[str, Tensor], shape: Any) -> dict[str, Tensor]:
    """Their state dict, from ours. The head loses its padding."""
    known = {f"{ours}.weight" for ours in ["head", *layers(shape)]}
    if others := weights.keys() - known:
        remedy = "Without your layer or your edit to model.py, train on with --init-from RUN --fwd quest."
        raise UserError(f"this run has {min(others)}, which a Llama has no place for. {remedy}")
    if missing := known - weights.keys():
        raise UserError(f"this run has no {min(missing)}, which a Llama needs: model.py was edited. Use sample.py.")
    theirs: dict[str, Tensor] = {}
    for ours, parts in layers(shape).items():
        rows = list(parts.values())
        weight = weights[f"{ours}.weight"]
        if len(weight) != sum(rows) and ours != "head":
            raise UserError(f"this run's {ours} has another size than a Llama's: model.py was edited. Use sample.py.")
        for name, part in zip(parts, weight[: sum(rows)].split(rows)):
            theirs[f"{name}.weight"] = part
    return theirs
