"""A GGUF file as a folder. transformers restores its weights to floats, once, and the cache keeps them."""

import hashlib
import json
from pathlib import Path

import filelock

from nanoquartet import cache, hf
from nanoquartet.errors import UserError, explain
from nanoquartet.hf import writing


def as_folder(path: Path) -> Path:
    facts = path.resolve(), path.stat().st_size, path.stat().st_mtime_ns, "with its tokenizer's files"
    folder = cache.folder("models") / hashlib.sha256(repr(facts).encode()).hexdigest()[:16]
    folder.parent.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(folder.with_suffix(".lock")):  # torchrun's ranks all come here
        if not folder.exists():
            _convert(path, folder)
    return folder


def _convert(path: Path, folder: Path) -> None:
    needed = ["transformers", "accelerate", "gguf"]
    transformers, _, gguf = [hf.extra(name, " ".join(needed)) for name in needed]
    as_floats = {}
    if hasattr(transformers, "GgufConfig"):  # releases that have it can also keep the weights packed
        as_floats["quantization_config"] = transformers.GgufConfig(dequantize=True)
    with explain(f"cannot read {path}", "Download it again, or use the model's safetensors."):
        if any(tensor.name == "rope_freqs.weight" for tensor in gguf.GGUFReader(path).tensors):
            raise UserError(f"{path} has a scaled RoPE, which transformers drops. Use the model's safetensors.")
        model = transformers.AutoModelForCausalLM.from_pretrained(path.parent, gguf_file=path.name, **as_floats)
        tokenizer = transformers.AutoTokenizer.from_pretrained(path.parent, gguf_file=path.name)
    config = model.config.to_dict()
    config.pop("quantization_config", None)
    remedy = "Free some disk space, or move QUARTET_CACHE."
    with explain(f"cannot write {folder}", remedy), writing.new_folder(folder) as staged:
        (staged / "config.json").write_text(json.dumps(config), encoding="utf-8")
        tokenizer.save_pretrained(staged)
        hf.extra("safetensors.torch").save_model(model, str(staged / "model.safetensors"))
