"""What the five releases of version 0.1 stored, in today's form. No other file knows of their forms.

They all wrote format 1, and each added fields to it. Nothing here changes a file.
"""

import ast
import dataclasses
import io
import pickle
import re
from typing import Any

import torch

import quartet
from nanoquartet import plus

FORMAT = 2

# What a run had that is older than these settings, whatever their defaults are now
_BEFORE: dict[str, Any] = dict(
    column=None,
    encoding=None,
    special_tokens=False,
    init_from=None,
    trunk=None,
    fork=None,
    keep_bf16=None,
    head="bf16",
    n_kv_head=None,
    mlp_width=None,
    tied=False,
    rope_base=10_000,
    norm_eps=1e-5,
    rope_stretch=None,
    source=None,
    epochs=None,
    min_lr=None,
    warmup=0.1,
    weight_decay=0.1,
    grad_clip=1.0,
    bf16_end=0.0,
    keep_every=None,
    unfitted=None,
    order=None,
    skip=0,
    marks=None,
    val_loss_before=None,
    command=[],
    versions={},
    commit=None,
)
_GONE = ("fwd", "bwd", "reader", "code", "edits", "init_id")
_WERE_LAYERS = {
    "experiments.recipes:NVFP4": "nvfp4",
    "experiments.recipes:QuartetII": "quartet-ii",
    "experiments.recipes:NoHadamard": "no-hadamard",
    "torch.nn:Linear": "bf16",
}
_THEIR_LAYERS = {  # ours in a block, and transformers' names for their parts
    "attn.qkv": ["self_attn.q_proj", "self_attn.k_proj", "self_attn.v_proj"],
    "attn.out": ["self_attn.o_proj"],
    "mlp.gate_up": ["mlp.gate_proj", "mlp.up_proj"],
    "mlp.down": ["mlp.down_proj"],
}


def _recipe(text: str | None, fwd: str | None = None, bwd: str | None = None) -> str:
    """`quest` had the authors' scale rule, which is now `quest-std`. Early releases stored only `fwd` and `bwd`."""
    text = plus.split(text or "")[0] or "paper"
    try:
        recipe = quartet.Recipe.of(text, fwd, bwd)
    except ValueError:  # it names an entry of someone's own recipes.py. Whoever builds the layers will say so
        text = f"{fwd}:{bwd}" if text == "paper" and fwd and bwd else text
        return re.sub(r"(?<![\w-])quest(?![\w-])", "quest-std", text)
    products = {}
    for name in ("y", "dx", "dw"):
        product = getattr(recipe, name)
        changes = {operand: "quest-std" for operand in ("a", "b") if getattr(product, operand) == "quest"}
        products[name] = dataclasses.replace(product, **changes)
    return str(dataclasses.replace(recipe, **products))


def config(old: dict[str, Any], step: int) -> dict[str, Any]:
    """A run's config.json, or a checkpoint's copy of it. The run has reached this `step`."""
    if old["version"] == FORMAT:
        return old
    new = _BEFORE | {name: value for name, value in old.items() if name not in _GONE}
    if old["linear"] in _WERE_LAYERS:
        new |= {"linear": None, "recipe": _recipe(_WERE_LAYERS[old["linear"]])}
    else:
        new["recipe"] = _recipe(old.get("recipe"), old["fwd"], old["bwd"])
    new["plus"] = plus.split(old.get("recipe") or "")[1]
    if new["fork"]:
        trunk, _, share = new["fork"].rpartition("@")
        new["fork"] = f"{_recipe(trunk)}{',plus' * plus.split(trunk)[1]}@{share}"
    if old["val_batches"]:
        new["val_windows"] = old["val_batches"] * old["batch_size"]
    new["budget"] = (
        None if new["epochs"] else old.get("budget") or old["steps"] * old["batch_size"] * old["seq_len"] + 1
    )
    new["context"] = (new["unfitted"] or old)["seq_len"]
    if source := new["source"]:
        window = source.get("sliding_window", 4096) if source.get("model_type") == "mistral" else None
        context = source.get("max_position_embeddings") or 2048
        new["context"] = max(new["context"], min(context, window or context))
    is_a_runs_id = "-" in (old.get("init_id") or "")  # that of an import was another kind of digest
    new["parent"] = {"id": old["init_id"]} if is_a_runs_id and not new["trunk"] else None
    new.setdefault("defaulted", [name for name in ("dtype", "micro_batch") if old[name] is None])
    new.setdefault("finished", step == old["steps"])
    return new | {"version": FORMAT, "files": {}, "saved": True}


def log(rows: list[dict[str, Any]], step_tokens: int) -> list[dict[str, Any]]:
    return [{"step": row["step"], "tokens": row["step"] * step_tokens} | row for row in rows]


def _optimizer(old: dict[str, Any]) -> dict[str, Any]:
    """torch's optimizers were kept by parameter name. Any other was a pickle, and cannot be resumed."""
    rest: dict[str, Any] = {"groups": [], "state_dict": None}
    if "optimizer_rest" in old:
        try:
            rest = torch.load(io.BytesIO(old["optimizer_rest"].numpy().tobytes()), "cpu", weights_only=True)
        except pickle.UnpicklingError:
            return {}
    if "optimizer" not in old or rest["state_dict"] is not None:
        return {}
    optimizer = {"state": old["optimizer"], "param_groups": rest["groups"]}
    return {"optimizer": optimizer, "optimizer_class": old.get("optimizer_class", "AdamW")}


def checkpoint(old: dict[str, Any]) -> dict[str, Any]:
    """ckpt.pt or best.pt. The window of training text that some held is left out."""
    if old["version"] == FORMAT:
        return old
    new = {name: old[name] for name in ("step", "model", "val_loss") if name in old} | _optimizer(old)
    new["config"] = run = config(old["config"], old["step"])
    new["recipes"] = {layer: _recipe(text) for layer, text in old.get("recipes", {}).items()}
    if "recipes" not in old and not run["linear"]:
        unquantized_steps = max(1, round(run["bf16_end"] * run["steps"])) if run["bf16_end"] else 0
        recipe = "bf16" if old["step"] > run["steps"] - unquantized_steps else run["recipe"]
        kept = _kept(run["keep_bf16"], run["n_layer"])
        new["recipes"] = {layer: recipe for layer in _layers(run["n_layer"]) if layer not in kept}
    return new | {"version": FORMAT}


def _layers(n_layer: int) -> list[str]:
    return [f"blocks.{index}.{layer}" for index in range(n_layer) for layer in _THEIR_LAYERS]


def _kept(keep_bf16: list[str] | None, n_layer: int) -> list[str]:
    words = " ".join(keep_bf16 or ()).replace(",", " ").lower().split()
    parts = [word.replace("first", "blocks.0").replace("last", f"blocks.{n_layer - 1}") for word in words]
    return [layer for layer in _layers(n_layer) if any(f".{part}." in f".{layer}." for part in parts)]


def _their_names(layers: list[str]) -> list[str]:
    places = (layer.split(".", 2)[1:] for layer in layers)
    return [f"model.layers.{index}.{name}" for index, ours in places for name in _THEIR_LAYERS[ours]]


def notes(config_json: dict[str, Any]) -> dict[str, Any]:
    """What a Hugging Face config.json records of its quantization, or {}."""
    old = config_json.get("nanoquartet") or {}
    if not old or old.get("version") == FORMAT:
        return old
    n_layer = config_json.get("num_hidden_layers", 0)
    new = {name: old[name] for name in ("tokenizer", "special_tokens") if name in old} | {"version": FORMAT}
    # After convert(skip=...), save_pretrained recorded the call only as advice, and left an export's fields stale.
    skip = re.search(r"skip=(\[.*\])", old.get("note", ""))
    if not skip:
        recipe = _recipe(old.get("recipe"), old.get("fwd"), old.get("bwd"))
        kept = _their_names(_kept(old.get("keep_bf16"), n_layer))
        return new | {"recipe": recipe, "layers": dict.fromkeys(kept, "bf16")}
    call = dict(re.findall(r"(recipe|fwd|bwd)='([^']*)'", old["note"]))
    recipe, parts = _recipe(call.get("recipe"), call.get("fwd"), call.get("bwd")), ast.literal_eval(skip[1])
    names = ["lm_head", *_their_names(_layers(n_layer))]
    skipped = [name for name in names if any(f".{part}." in f".{name}." for part in parts)]
    layers = {name: "bf16" for name in skipped if name != "lm_head"}
    if "lm_head" not in skipped:  # `skip` replaced the head, and did not add to it
        layers["lm_head"] = recipe
    return new | {"recipe": recipe, "layers": layers}
