"""What a model's files declare about its tokenizer: which tokens start a text, end it, and stop the sampling."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any, TypedDict

from nanoquartet.corpus import files
from nanoquartet.errors import UserError, explain

# These lie beside a tokenizer.json and belong to it. A run keeps them, and an export hands them on.
COMPANIONS = ["tokenizer_config.json", "special_tokens_map.json", "added_tokens.json", "generation_config.json"]
COMPANIONS += ["chat_template.jinja", "chat_template.json", "tokenizer.model", "vocab.json", "merges.txt"]
_MARKS = ("bos_token", "eos_token")
_USUAL_ENDS = ("<|endoftext|>", "<|end_of_text|>", "<eos>", "</s>")


class Marks(TypedDict):
    bos: int | None  # only if the model expects it before every text
    eot: int | None
    stops: list[int]


def companions(tokenizer: Path) -> list[Path]:
    """Only a file of this very name has any: another may lie in a folder of many."""
    paths = [tokenizer.with_name(name) for name in COMPANIONS]
    return [path for path in paths if path.is_file() and tokenizer.name == "tokenizer.json"]


def load(path: str) -> Any:
    """A tokenizer.json, which neither pads nor cuts."""
    with explain(f"cannot load {path}", "It needs a valid file and: pip install tokenizers"):
        import tokenizers

        loaded = tokenizers.Tokenizer.from_str("".join(files.read_text(Path(path))))
    loaded.no_truncation()
    loaded.no_padding()
    return loaded


def usual_end(loaded: Any) -> int | None:
    return next((found for token in _USUAL_ENDS if (found := loaded.token_to_id(token)) is not None), None)


def read_json(path: Path) -> dict[str, Any]:
    """One of a model's files."""
    with explain(f"cannot read {path}", "Download or copy it again."):
        return dict(json.loads(path.read_bytes()))


def _beside(spec: str, name: str) -> dict[str, Any]:
    path = Path(spec).with_name(name)
    return read_json(path) if path.is_file() else {}


def named_tokens(spec: str) -> dict[str, Any]:
    """The tokenizer's own configuration, with each mark as a plain string."""
    named = _beside(spec, "special_tokens_map.json") | _beside(spec, "tokenizer_config.json")
    return named | {key: named[key].get("content") for key in _MARKS if isinstance(named.get(key), dict)}


def declared(spec: str) -> Marks | None:
    """None if nothing beside the tokenizer speaks of it. A run's config.json has what was declared when it began."""
    if Path(spec).name != "tokenizer.json":
        return None
    model = {}
    with suppress(UserError):  # a file of this name may be anyone's
        model = _beside(spec, "config.json")
    if "fingerprint" in model:
        return model.get("marks")
    named = named_tokens(spec)
    generation = _beside(spec, "generation_config.json")
    if not (named or generation or "model_type" in model):
        return None
    loaded = load(spec)

    def ids(kind: str) -> list[int]:
        """Those of "bos" or "eos". The tokenizer's own comes first."""
        token = named.get(f"{kind}_token")
        found = [loaded.token_to_id(token) if isinstance(token, str) else None]
        for config in generation, model:
            value = config.get(f"{kind}_token_id")
            found += value if isinstance(value, list) else [value]
        return [each for each in found if isinstance(each, int) and 0 <= each < loaded.get_vocab_size()]

    probe = loaded.encode("a")
    starts = probe.ids[:1] if probe.special_tokens_mask[:1] == [1] else []  # what its template puts first
    if not starts and named.get("add_bos_token"):
        starts = ids("bos")
    ends = list(dict.fromkeys(each for each in [*ids("eos"), usual_end(loaded)] if each is not None))
    return Marks(bos=next(iter(starts), None), eot=next(iter(ends), None), stops=ends)
