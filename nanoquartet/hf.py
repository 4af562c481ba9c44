"""A Llama under our names and under those of transformers: its sizes, its weights and its tokenizer."""

import hashlib
import json
import math
import os
import re
import tempfile
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock
from torch import Tensor

import quartet
from nanoquartet import sources, tokenizers, upgrade
from nanoquartet.command import UserError, explain

_TRAINER = "Use transformers' Trainer after quartet.convert(model), as in docs/models.md."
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
}
_FIXED = {"hidden_act": "silu", "attention_bias": False, "mlp_bias": False}
_LINEAR = {  # ours in a block, and those of theirs that it stacks
    "attn.qkv": ["self_attn.q_proj", "self_attn.k_proj", "self_attn.v_proj"],
    "attn.out": ["self_attn.o_proj"],
    "mlp.gate_up": ["mlp.gate_proj", "mlp.up_proj"],
    "mlp.down": ["mlp.down_proj"],
}
_NORMS = {"attn_norm": ["input_layernorm"], "mlp_norm": ["post_attention_layernorm"]}


def library() -> Any:
    with explain("a Hugging Face model needs transformers", 'Run pip install ".[hf]" in the checkout.', ImportError):
        import transformers
    return transformers


def linear_layers(n_layer: int, in_a_block: dict[str, list[str]] = _LINEAR) -> dict[str, list[str]]:
    """Each of ours, with those of theirs that it stacks."""
    found = {}
    for index in range(n_layer):
        for ours, parts in in_a_block.items():
            found[f"blocks.{index}.{ours}"] = [f"model.layers.{index}.{part}" for part in parts]
    return found


def modules(n_layer: int) -> dict[str, list[str]]:
    """Likewise, for all that have a weight."""
    ends = {"embed": ["model.embed_tokens"], "norm": ["model.norm"], "head": ["lm_head"]}
    return ends | linear_layers(n_layer, _LINEAR | _NORMS)


def _state_prefix(layer: str) -> str:
    """Where modeling_quartet.py keeps the state of the quantizers of one of our layers."""
    _, index, _, name = layer.split(".")
    return f"model.layers.{index}.fused.{name}."


def window(source: dict[str, Any] | None) -> float:
    """Up to this many tokens, the model of this config.json is a Llama. Beyond them, a Mistral forgets."""
    if not source or source.get("model_type") != "mistral":
        return math.inf
    return source.get("sliding_window", 4096) or math.inf


# ---- In. No code that comes with a model is ever run


def _source(folder: Path) -> dict[str, Any]:
    """Its config.json. One of our own exports counts as the plain model that its code builds on."""
    source = tokenizers.read_json(folder / "config.json")
    if source.get("model_type") in ("quartet_llama", "quartet_mistral"):
        source["model_type"] = source["model_type"].removeprefix("quartet_")
    return source


def _config(source: dict[str, Any], name: str) -> Any:
    """As transformers understands a config.json, if model.py can represent that."""
    if source.get("model_type") not in ("llama", "mistral"):
        raise UserError(f"{name} has model_type {source.get('model_type')!r}, and is no Llama. {_TRAINER}")
    if source.get("quantization_config"):
        raise UserError(f"{name} has a quantization_config, and training needs whole weights. Use its original.")
    kind = getattr(library(), f"{source['model_type'].title()}Config")
    public = {key: value for key, value in source.items() if not key.startswith("_")}  # one of those can name a kernel
    with explain(f"the config.json of {name} has a wrong value", "Mend it, or copy it again."):
        config = kind.from_dict(json.loads(json.dumps(public)))  # a copy, since transformers changes it
    has = config.to_dict() | config.rope_parameters
    ours = _FIXED | {"head_dim": config.hidden_size // config.num_attention_heads, "partial_rotary_factor": 1}
    odd = [key for key in ours if has.get(key) not in (None, ours[key])]
    odd += ["rope_type"] if has["rope_type"] not in ("default", "linear", "llama3") else []
    if odd:
        found = " and ".join(f"{key} {has[key]!r}" for key in odd)
        raise UserError(f"{name} has {found}, which model.py cannot represent. {_TRAINER}")
    return config


def _from_gguf(path: Path) -> Path:
    """A folder in the cache, with the weights restored to floats. The run needs the tokenizer's files to stay."""
    stamp = repr([path.resolve(), path.stat().st_size, path.stat().st_mtime_ns])
    folder = quartet.cache_folder("models") / hashlib.sha256(stamp.encode()).hexdigest()[:16]
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(folder.with_suffix(".lock")):  # torchrun's ranks all come here
        if folder.exists():
            return folder
        transformers = library()
        with explain(f"cannot read {path}", "It needs a whole file, and: pip install accelerate gguf"):
            import gguf

            if any(tensor.name == "rope_freqs.weight" for tensor in gguf.GGUFReader(path).tensors):
                raise UserError(f"{path} has a scaled RoPE, which transformers drops. Use the model's safetensors.")
            options = {"gguf_file": path.name, "trust_remote_code": False}
            tokenizer = transformers.AutoTokenizer.from_pretrained(path.parent, **options)
            if hasattr(transformers, "GgufConfig"):  # releases that have it can also keep the weights packed
                options["quantization_config"] = transformers.GgufConfig(dequantize=True)
            model = transformers.AutoModelForCausalLM.from_pretrained(path.parent, dtype=torch.float32, **options)
        from safetensors.torch import save_model

        config = model.config.to_dict()
        config.pop("quantization_config", None)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            staged = Path(scratch, "model")
            tokenizer.save_pretrained(staged)
            save_model(model, str(staged / "model.safetensors"))  # save_pretrained would restore GGUF's own layout
            (staged / "config.json").write_text(json.dumps(config), encoding="utf-8")
            staged.rename(folder)
    return folder


def _folder(name: str) -> Path:
    path = Path(os.path.expanduser(name))
    if path.is_file() and path.suffix.lower() == ".gguf":
        return _from_gguf(path)
    if path.is_file() and path.suffix in (".safetensors", ".bin"):
        start = "model" if any(path.parent.glob("model*.safetensors")) else "pytorch_model"
        if not re.fullmatch(rf"{start}(-\d+-of-\d+)?\.\w+", path.name):
            raise UserError(f"transformers would read {start}.* of {path.parent}, and not {path.name}. Rename it.")
    folder = path.parent if path.is_file() else path
    if (folder / "config.json").is_file():
        return folder
    if not sources.is_on_hub(name) or name.startswith("runs/"):
        kinds = "a run's folder, a Hugging Face Llama's folder or Hub id (owner/name), or a GGUF file"
        raise UserError(f"there is no checkpoint or model at {name}. Name {kinds}.")
    folder = sources.hub_files(name, ["config.json", "tokenizer.json", *tokenizers.COMPANIONS])
    _config(_source(folder), name)  # before its weights are downloaded
    folder = sources.hub_files(name, ["model*.safetensors*"])
    return folder if any(folder.glob("model*.safetensors")) else sources.hub_files(name, ["pytorch_model*.bin*"])


def _load(folder: Path, config: Any) -> tuple[dict[str, Tensor], Tensor]:
    """Our state dict, and RoPE's frequencies."""
    transformers = library()
    kind = getattr(transformers, f"{config.model_type.title()}ForCausalLM")
    options = dict(dtype=torch.float32, attn_implementation="eager", output_loading_info=True, local_files_only=True)
    verbosity = transformers.logging.get_verbosity()
    transformers.logging.set_verbosity_error()  # it would print a table of the tensors that are dealt with below
    try:
        with explain(f"cannot read the weights of {folder}", "Copy them again; in a git clone, run `git lfs pull`."):
            model, report = kind.from_pretrained(folder, config=config, ignore_mismatched_sizes=True, **options)
    finally:
        transformers.logging.set_verbosity(verbosity)
    if lacking := {*report["missing_keys"], *(key for key, *_ in report["mismatched_keys"])}:
        raise UserError(f"{folder} has no {min(lacking)} of the size that its config.json says. Copy it again.")
    if config.tie_word_embeddings and not torch.equal(model.lm_head.weight, model.model.embed_tokens.weight):
        raise UserError(f"{folder} has a head of its own. Set tie_word_embeddings to false in its config.json.")

    weights = {}
    for ours, parts in modules(config.num_hidden_layers).items():
        stacked = [model.get_submodule(part)._parameters.pop("weight").detach() for part in parts]  # frees them
        weights[f"{ours}.weight"] = torch.cat(stacked) if len(stacked) > 1 else stacked[0]
    prefixes = {_state_prefix(layer): f"{layer}." for layer in linear_layers(config.num_hidden_layers)}
    for key in report["unexpected_keys"]:
        prefix = next((prefix for prefix in prefixes if key.startswith(prefix)), None)
        if not prefix:
            raise UserError(f"{folder} has {key}, which model.py has no place for. {_TRAINER}")
        from safetensors import safe_open

        for file in folder.glob("model*.safetensors"):
            with safe_open(file, "pt") as tensors:
                if key in tensors.keys():  # noqa: SIM118
                    weights[prefixes[prefix] + key.removeprefix(prefix)] = tensors.get_tensor(key)
    return weights, model.model.rotary_emb.inv_freq


def _recipes(notes: dict[str, Any], n_layer: int, name: str) -> dict[str, str]:
    """Each of our linear layers', from what config.json records."""
    own, recipes = notes.get("layers", {}), {}
    for ours, parts in linear_layers(n_layer).items():
        recipes[ours], *others = {own.get(part, notes.get("recipe", "bf16")) for part in parts}
        if others:
            raise UserError(f"{name} has two recipes among {parts}, which are one layer in model.py. {_TRAINER}")
    if own.get("lm_head", "bf16") != "bf16":
        recipes["head"] = own["lm_head"]
    return recipes


def read(name: str, tokenizer: str | None = None) -> dict[str, Any]:
    """A folder, a Hub id or a GGUF file, in the shape of a checkpoint. `tokenizer` is for a folder that has none."""
    folder = _folder(name)
    source = _source(folder)
    config, notes = _config(source, name), upgrade.notes(source)
    recipes = _recipes(notes, config.num_hidden_layers, name)
    own = str(folder.absolute()) if (folder / "tokenizer.json").exists() else None
    spec = tokenizers.absolute(notes.get("tokenizer") or own or tokenizer or str(folder.absolute()))
    if (size := tokenizers.load_tokenizer(spec).vocab_size) > config.vocab_size:
        cause = f"the tokenizer of {name} has {size:,} tokens, and its embedding only {config.vocab_size:,}"
        raise UserError(f"{cause}. Use the tokenizer that it was trained with, or resize_token_embeddings first.")
    weights, frequencies = _load(folder, config)

    run = {ours: getattr(config, theirs) for ours, theirs in _SIZES.items()}
    run["context"] = run["seq_len"] = int(min(run["seq_len"], window(source)))
    run["rope_base"], run["rope_stretch"] = config.rope_parameters["rope_theta"], None
    if config.rope_parameters["rope_type"] != "default":
        plain = run["rope_base"] ** -(torch.arange(len(frequencies)) / len(frequencies))
        run["rope_stretch"] = (plain / frequencies).tolist()
    kept = [layer for layer, recipe in recipes.items() if recipe == "bf16" != notes.get("recipe", "bf16")]
    run |= {"recipe": notes.get("recipe"), "keep_bf16": kept or None, "head": "bf16", "linear": None}
    run |= {"tokenizer": spec, "special_tokens": notes.get("special_tokens", False), "source": source}
    return {"config": run, "model": weights, "recipes": recipes}


# ---- Out. `shape` is model.py's Config


def their_config(shape: Any, source: dict[str, Any] | None) -> dict[str, Any]:
    """A config.json: that of the model which the run began from, or else a new one."""
    if not source:
        config = {"model_type": "llama", "architectures": ["LlamaForCausalLM"]} | _FIXED
        config |= {theirs: getattr(shape, ours) for ours, theirs in _SIZES.items()}
        config |= {"num_key_value_heads": shape.kv_heads, "intermediate_size": shape.n_hidden}
        return config | {"rope_theta": float(shape.rope_base)}  # transformers 4 reads only this name, and 5 both
    config = {key: value for key, value in source.items() if key not in ("nanoquartet", "auto_map")}
    config["architectures"] = [f"{source['model_type'].title()}ForCausalLM"]
    then = _config(source, "the run")
    if shape.seq_len > then.max_position_embeddings:
        config["max_position_embeddings"] = shape.seq_len
        if then.rope_parameters["rope_type"] == "llama3":  # its first context must not move with the length
            config["rope_scaling" if source.get("rope_scaling") else "rope_parameters"] = then.rope_parameters
    return config


def their_weights(weights: dict[str, Tensor], shape: Any) -> dict[str, Tensor]:
    """Their state dict, from ours, without the head's padding or any quantizer's state."""
    kv_width = shape.kv_heads * shape.head_dim
    theirs: dict[str, Tensor] = {}
    for ours, parts in modules(shape.n_layer).items():
        weight = weights[f"{ours}.weight"]
        if ours.endswith("qkv"):
            pieces = weight.tensor_split([shape.n_embd, shape.n_embd + kv_width])
        else:
            pieces = (weight[: shape.vocab_size] if ours == "head" else weight).chunk(len(parts))
        theirs |= {f"{part}.weight": piece for part, piece in zip(parts, pieces)}
    if shape.tied:
        del theirs["lm_head.weight"]
    return theirs


def their_state(layer: str, module: torch.nn.Module) -> dict[str, Tensor]:
    """That of the quantizers which the layer's recipe names. It may also have some from an earlier recipe."""
    fresh = quartet.QuartetLinear(module.in_features, module.out_features, recipe=module.recipe, device="meta")
    used = fresh.state_dict().keys() - {"weight", "bias"}
    return {_state_prefix(layer) + key: tensor for key, tensor in module.state_dict().items() if key in used}


def fp_quant_obstacle(recipes: dict[str, str], inputs: dict[str, int]) -> str:
    """Why FP-Quant cannot hold linear layers with these recipes and these numbers of inputs, or an empty text."""
    quantized = {layer: quartet.Recipe.of(text) for layer, text in recipes.items() if text != "bf16"}
    forwards = {(r.y, r.tiles) for r in quantized.values()}
    causes = []
    if not any(forwards == {(quartet.Product(method, method), False)} for method in ("quest", "quest-std", "rtn")):
        has = " and ".join(sorted({recipes[layer] for layer in quantized})) or "bf16"
        causes.append(f"--fwd quest, quest-std or rtn, with groups and a rotation of 32, and not the recipe {has}")
    if odd := [layer for layer in quantized if inputs[layer] % 128]:  # QuTLASS takes its inputs 128 at a time
        kinds = " ".join(dict.fromkeys(layer.rpartition(".")[2] for layer in odd))
        causes.append(f"widths that are multiples of 128, not {inputs[odd[0]]}, or else --keep-bf16 {kinds}")
    return f"fp-quant needs {'; and '.join(causes)}" if causes else ""


def _of_characters(vocab: dict[str, int], byte_fallback: bool = False) -> Any:
    """A tokenizer with a token for each character. Any other may fall back to its bytes."""
    from tokenizers import Tokenizer, decoders, models

    built = Tokenizer(models.BPE(vocab, merges=[], byte_fallback=byte_fallback))
    built.decoder = decoders.Sequence(
        [decoders.ByteFallback(), decoders.Fuse()] if byte_fallback else [decoders.Fuse()]
    )
    return built


def _of_tiktoken(encoding: Any) -> Any:
    from tokenizers import Regex, Tokenizer, decoders, models, pre_tokenizers

    # Byte-level BPE spells each byte as a visible character: itself if it is one, or else one from U+0100 up.
    hidden = [byte for byte in range(256) if chr(byte) == " " or not chr(byte).isprintable()]
    visible = {byte: 256 + index for index, byte in enumerate(hidden)}

    def spelled(token: bytes) -> str:
        return token.decode("latin-1").translate(visible)

    ranks, merges = encoding._mergeable_ranks, []
    for token in sorted(ranks, key=ranks.__getitem__):  # tiktoken joins the two neighbours that make the lowest rank
        halves = [(token[:cut], token[cut:]) for cut in range(1, len(token))]
        merges += [(spelled(left), spelled(right)) for left, right in halves if left in ranks and right in ranks]
    vocab = {spelled(token): rank for token, rank in ranks.items()} | encoding._special_tokens
    built = Tokenizer(models.BPE(vocab, merges, ignore_merges=True))
    # Oniguruma reads {1,3}+ as a repeated group, where tiktoken's engine means possessive, and $ as the end of a line.
    pattern = re.sub(r"(\{\d+,\d+\})\+", r"\1", encoding._pat_str).replace("$", r"\z")
    words = pre_tokenizers.Split(Regex(pattern), "isolated")
    as_bytes = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    built.pre_tokenizer = pre_tokenizers.Sequence([words, as_bytes])
    built.decoder = decoders.ByteLevel()
    built.add_special_tokens(list(encoding._special_tokens))
    return built


def their_tokenizer(spec: str, length: int, special_tokens: bool) -> tuple[dict[str, bytes], dict[str, int | None]]:
    """Files that give our ids, and its marks for config.json. A model's own files stay, with what they leave unsaid."""
    ours, declared = tokenizers.load_tokenizer(spec), tokenizers.declared(spec)
    end = ours.eot
    if spec.endswith(".json"):
        built = tokenizers.from_file(spec)
        built.post_processor = built.post_processor if declared else None  # training put no mark before a text
    elif spec.endswith(".pkl"):
        built = _of_characters({ours.decode([token]): token for token in range(ours.vocab_size)})
    elif spec == "bytes":
        built = _of_characters({chr(b) if b < 128 else f"<0x{b:02X}>": b for b in range(256)}, byte_fallback=True)
        end = 0  # lm-eval wants an end token, and text has no NUL
    else:
        import tiktoken

        built = _of_tiktoken(tiktoken.get_encoding(spec))
    files = {path.name: path.read_bytes() for path in tokenizers.companions(spec)}
    files["tokenizer.json"] = (Path(spec).read_text(encoding="utf-8-sig") if declared else built.to_str()).encode()

    named = tokenizers.settings(spec) if declared else {}
    has_template = "chat_template" in named or any(name.startswith("chat_template") for name in files)
    config = {
        "tokenizer_class": "PreTrainedTokenizerFast",
        "bos_token": None if ours.bos is None else built.id_to_token(ours.bos),
        "eos_token": None if end is None else built.id_to_token(end),
        "split_special_tokens": not (special_tokens or has_template),  # a template spells them out
        "clean_up_tokenization_spaces": False,
        "model_input_names": ["input_ids", "attention_mask"],
        "model_max_length": length,
    }
    if not named.get("tokenizer_class") or named.get("eos_token") != config["eos_token"]:
        config |= {key: value for key, value in named.items() if value is not None and key != "eos_token"}
        files["tokenizer_config.json"] = json.dumps(config, indent=2).encode()
    return files, {"bos_token_id": ours.bos, "eos_token_id": end}
