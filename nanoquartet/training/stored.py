"""The model that --ckpt or --init-from names: a run, or a Hugging Face Llama in a folder, a GGUF file or on the Hub."""

import hashlib
import os
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor, nn

from nanoquartet.corpus import sources, tokenizers
from nanoquartet.errors import UserError
from nanoquartet.hf import gguf, llama, plain, reading
from nanoquartet.layers import signatures, stored_recipe
from nanoquartet.records import Checkpoint, RunConfig, quantized_steps
from nanoquartet.training import folder
from nanoquartet.training.shards import bare, placed_like, whole

_WORDS = "Four bits hold sixteen values, and a group of thirty-two shares one scale. " * 5


@dataclass(frozen=True)
class Stored:
    name: str
    path: Path  # a checkpoint, or a Hugging Face folder
    config: RunConfig  # for a Hugging Face model, its sizes, and the quantizers if it is one of our exports
    tokenizer: str
    saved: Checkpoint | None = None

    @property
    def identity(self) -> str:
        """It changes when other weights come to the same path. The last bytes of a file of weights are enough."""
        if self.saved:
            return f"{self.config['id']}-{self.saved['step']}"
        ends = hashlib.sha256()
        for path in sorted([*self.path.glob("*.safetensors"), *self.path.glob("*.bin")]):
            with open(path, "rb") as file:
                file.seek(max(0, path.stat().st_size - 2**20))
                ends.update(file.read())
        return ends.hexdigest()[:16]

    @property
    def context(self) -> int:
        """A fine-tune on short sequences leaves a model its own."""
        source = self.config.get("source")
        own = (self.config.get("unfitted") or {}).get("seq_len", self.config["seq_len"])
        return max(own, llama.read_sizes(source, self.name)["seq_len"] if source else 0)


def _locate(name: str) -> Path:
    path = Path(os.path.expanduser(name))
    if path.suffix.lower() == ".gguf" and path.is_file():
        return gguf.as_folder(path)
    if path.is_file() and path.suffix in (".safetensors", ".bin"):
        reading.check_named(path)
    if path.is_file() and path.suffix in (".json", ".jsonl", ".safetensors", ".bin"):
        path = path.parent
    if path.is_file():
        return path
    if (path / "ckpt.pt").exists() or (path / "log.jsonl").exists():
        return path / "ckpt.pt"
    if (path / "config.json").is_file():
        return path
    if sources.is_on_hub(name) and not name.startswith("runs/"):
        return reading.download(name)
    kinds = "a run's folder, a Hugging Face Llama's folder or Hub id (owner/name), or a GGUF file"
    raise UserError(f"there is no checkpoint or model at {name}. Name {kinds}.")


def as_last_trained(saved: Checkpoint) -> RunConfig:
    """A checkpoint's settings, with the recipe that its layers had, if they shared one. --bf16-end makes that bf16."""
    config, recipes = saved["config"].copy(), set(saved.get("recipes", {}).values())
    if saved["step"] > quantized_steps(config["steps"], config.get("bf16_end", 0)):
        config["head"], recipes = "bf16", recipes or {"bf16"}
    if len(recipes) == 1 and not config["linear"]:
        recipe = recipes.pop()
        config.update({"recipe": recipe, "fwd": None, "bwd": None})
        with suppress(ValueError):  # whoever builds the layers will say that it is gone
            config.update(cast(RunConfig, stored_recipe.fields(recipe)))
    return config


def with_its_own(out: Path, command: str) -> str:
    """The end of a message, if the run has kept its source."""
    places = folder.sources(out)
    return f". With the run's own code: python {places[-1]}{os.sep}{command} {out}" if places else ""


def read(name: str | Path, tokenizer: str | None = None) -> Stored:
    """`tokenizer` is for a Hugging Face folder that has none."""
    name = str(name)
    path = _locate(name)
    if not path.is_dir():
        saved = folder.read_checkpoint(path)
        return Stored(name, path, as_last_trained(saved), folder.tokenizer_spec(path.parent, saved["config"]), saved)
    sizes, source = reading.read_config(path, name)
    notes = source.get("nanoquartet", {})
    ours = {key: notes[key] for key in ("recipe", "fwd", "bwd", "keep_bf16", "special_tokens") if key in notes}
    config = sizes | {"fwd": "bf16", "bwd": "bf16", "linear": None, "source": source} | ours
    if "note" in notes and "fwd" not in notes:
        note(f"{name} was saved with quantized layers that model.py cannot tell from its config.json")
    own = str(path) if (path / "tokenizer.json").exists() else None
    spec = tokenizers.absolute(notes.get("tokenizer") or own or tokenizer or str(path))
    if (size := tokenizers.load_tokenizer(spec).vocab_size) > sizes["vocab_size"]:
        cause = f"the tokenizer of {name} has {size:,} tokens, and its embedding only {sizes['vocab_size']:,}"
        raise UserError(f"{cause}. Use the tokenizer that it was trained with, or resize_token_embeddings first.")
    return Stored(name, path, cast(RunConfig, config), spec)


def note(line: str) -> None:
    if os.environ.get("RANK", "0") == "0":
        print(f"note: {line}", file=sys.stderr)


def mention_best(stored: Stored) -> None:
    best = stored.path.with_name("best.pt")
    is_last = stored.saved and stored.saved["step"] == stored.config["steps"] and "val_loss" not in stored.saved
    if is_last and best.exists():
        note(f"these are the run's last weights. Those with its best validation loss are {best}")


def mention_repeats(stored: Stored, config: RunConfig) -> None:
    """A run reads as much of its text as its length needs, always from the same places."""
    if not stored.saved:
        return
    shared = set(sources.parts(stored.config["data"])) & set(sources.parts(config["data"]))
    if shared or stored.config["fingerprint"] == config["fingerprint"]:
        remedy = "Give other --data or, if there is more of this, tokenize it all with data.py and give that folder"
        note(f"text will repeat that {stored.name} was trained on, though the passes count this run's alone. {remedy}")


def edited_files(saved: Checkpoint, model: nn.Module, custom: str | None, backward: bool) -> str:
    """Those that now compute something else, or an empty text. `model` has the weights, and the --linear `custom`."""
    if "computes" not in saved:
        return ""
    run, then = as_last_trained(saved), saved["computes"]
    now = signatures.take(bare(model), then["window"][: bare(model).config.seq_len + 1], custom)
    files = {
        "model.py": signatures.logits_differ(then, now),
        "quartet.py": signatures.edits_differ(run, backward),
        str(custom): custom == run["linear"] and signatures.layers_differ(then, now),
    }
    return " and ".join(file for file, differs in files.items() if differs)


def _is_a_plain_llama(stored: Stored, model: Any, custom: str | None) -> bool:
    """A Hugging Face model keeps none of its text, so it reads a few words of ours."""
    weights, tokens = model.state_dict(), tokenizers.load_tokenizer(stored.tokenizer).begin(_WORDS)
    window = torch.tensor([*tokens, 0, 0][: min(64, model.config.seq_len + 1)])
    try:
        then = plain.signature(lambda name: whole(weights[name]), model.config, window)
    except KeyError:  # a layer is gone
        return False
    return not signatures.logits_differ(then, signatures.take(model, window, custom))


def mention_edits(stored: Stored, model: nn.Module, custom: str | None) -> None:
    """Say so if the code no longer computes what the weights, which `model` has, were trained for."""
    if stored.saved:
        files = edited_files(stored.saved, model, custom, backward=False)
    else:
        files = "" if _is_a_plain_llama(stored, bare(model), custom) else "model.py"
    if files:
        own = with_its_own(stored.path.parent, "sample.py --ckpt") if stored.saved else ""
        note(f"{stored.name} was trained with other code than is now in {files}, so its results will differ{own}")


@torch.no_grad()
def copy_weights(stored: Stored, model: nn.Module) -> None:
    """As far as they have a place in the model: it may have another --linear layer, or have been edited."""
    own, shape = bare(model).state_dict(), bare(model).config
    fresh, unused = set(own) - {"head.weight"} if shape.tied else set(own), []
    weights = stored.saved["model"].items() if stored.saved else reading.read_weights(stored.path, shape)
    for key, weight in weights:
        if key == "head.weight" and key in own:  # ours is padded
            weight = nn.functional.pad(weight, (0, 0, 0, len(own[key]) - len(weight)))
        if key in own and weight.shape == own[key].shape:
            own[key].copy_(placed_like(own[key], weight.to(own[key].dtype)))
            fresh.discard(key)
        elif key in own and not stored.saved:
            cause = f"{stored.name}: {key} is {list(weight.shape)}, not {list(own[key].shape)}"
            raise UserError(f"{cause}. Copy the model again, or undo an edit to model.py.")
        else:
            unused.append(key)
    if fresh:
        note(f"{len(fresh)} of the model's tensors are not in {stored.name} and start afresh, such as {min(fresh)}")
    elif unused:
        note(f"{len(unused)} tensors of {stored.name} have no place in the model, such as {unused[0]}")


def load_weights(path: Path, model: nn.Module, weights: dict[str, Tensor]) -> None:
    """A run's, which must fit exactly."""
    own = bare(model).state_dict()
    shapes, saved = ({name: tensor.shape for name, tensor in each.items()} for each in (own, weights))
    if odd := [name for name in shapes | saved if shapes.get(name) != saved.get(name)]:
        cause = f"{path} and model.py differ in {odd[0]}, so the model has been edited"
        own_code = with_its_own(path.parent, "sample.py --ckpt") or "."
        raise UserError(f"{cause}. Undo the edit, or take the weights that still fit with --init-from{own_code}")
    bare(model).load_state_dict({name: placed_like(tensor, weights[name]) for name, tensor in own.items()})
