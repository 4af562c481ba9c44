"""Text to ids, and back."""

import hashlib
import json
import os
import pickle
import re
import shutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any, NoReturn, TypedDict

from nanoquartet import sources
from nanoquartet.command import UserError, explain

# These lie beside a tokenizer.json and belong to it. A run keeps them, and an export hands them on.
COMPANIONS = ["tokenizer_config.json", "special_tokens_map.json", "added_tokens.json", "generation_config.json"]
COMPANIONS += ["chat_template.jinja", "chat_template.json", "tokenizer.model", "vocab.json", "merges.txt"]
_FILES = (".json", ".pkl")
_USUAL_ENDS = ("<|endoftext|>", "<|end_of_text|>", "<eos>", "</s>")


@dataclass(frozen=True)
class Tokenizer:
    name: str
    vocab_size: int
    encode: Callable[[str], list[int]]  # never gives a special token: "<|endoftext|>" in a text stays text
    decode: Callable[[list[int]], str]
    eot: int | None = None  # the token after each document
    bos: int | None = None  # the token before each, if the model expects one
    other_stops: tuple[int, ...] = ()  # a chat model also stops at the end of its turn
    control: tuple[str, ...] = ()  # the special tokens' names
    encode_special: Callable[[str], list[int]] | None = None  # gives the token for such a name

    @property
    def stops(self) -> tuple[int, ...]:
        return self.other_stops if self.eot is None else (self.eot, *self.other_stops)

    def reading(self, special_tokens: bool) -> "Tokenizer":
        """As --special-tokens asks."""
        return replace(self, encode=self.encode_special) if special_tokens and self.encode_special else self

    def begin(self, text: str) -> list[int]:
        """The tokens of a text that is the first thing that the model sees."""
        ids = self.encode(text)
        return ids if self.bos is None or ids[:1] == [self.bos] else [self.bos, *ids]

    def go_on(self, text: str) -> list[int]:
        """The tokens of a later piece of a text. Llama 2's tokenizer puts a space before whatever it is given."""
        before = self.encode("\n")
        if len(before) > 1 and (ids := self.encode("\n" + text))[: len(before)] == before:
            return ids[len(before) :]
        return self.encode(text)


# ---- A tokenizer.json, and what a model's files say about it


class Marks(TypedDict):
    bos: int | None  # only if the model expects it before every text
    eot: int | None
    stops: list[int]


def read_json(path: Path) -> dict[str, Any]:
    """One of a model's files, or {} if it has none of this name."""
    with explain(f"cannot read {path}", "Download or copy it again."):
        return dict(json.loads(path.read_bytes())) if path.is_file() else {}


def from_file(path: str) -> Any:
    """The `tokenizers` library's own object, which neither pads nor cuts."""
    with explain(f"cannot load {path}", "It needs a valid file and: pip install tokenizers"):
        import tokenizers

        loaded = tokenizers.Tokenizer.from_str(Path(path).read_text(encoding="utf-8-sig"))
    loaded.no_truncation()
    loaded.no_padding()
    return loaded


def _usual_ends(loaded: Any) -> list[int]:
    return [found for token in _USUAL_ENDS if (found := loaded.token_to_id(token)) is not None][:1]


def settings(spec: str) -> dict[str, Any]:
    """The configuration beside a tokenizer.json, with its first and last token as plain strings."""
    folder = Path(spec).parent
    found = read_json(folder / "special_tokens_map.json") | read_json(folder / "tokenizer_config.json")
    return found | {
        key: found[key].get("content") for key in ("bos_token", "eos_token") if type(found.get(key)) is dict
    }


def declared(spec: str) -> Marks | None:
    """The tokens that start a text, end it and stop the sampling. None if no file beside the tokenizer says."""
    if Path(spec).name != "tokenizer.json":  # one of another name may lie in a folder of many
        return None
    model, generation = (read_json(Path(spec).with_name(name)) for name in ("config.json", "generation_config.json"))
    if "marks" in model:  # a run's config.json
        return model["marks"]
    named = settings(spec)
    if not (named or generation or "model_type" in model):
        return None
    loaded = from_file(spec)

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
    ends = list(dict.fromkeys(ids("eos") + _usual_ends(loaded)))
    return Marks(bos=starts[0] if starts else None, eot=ends[0] if ends else None, stops=ends)


def companions(spec: str) -> list[Path]:
    paths = [Path(spec).with_name(name) for name in COMPANIONS] if declared(spec) else []
    return [path for path in paths if path.is_file()]


def _hugging_face(path: str) -> Tokenizer:
    loaded, as_text = from_file(path), from_file(path)
    as_text.encode_special_tokens = True

    def encode(tokenizer: Any, text: str) -> list[int]:
        return tokenizer.encode_batch([text], add_special_tokens=False)[0].ids  # unlike encode, it releases the GIL

    marks = declared(path)
    stops = marks["stops"] if marks else _usual_ends(loaded)
    return Tokenizer(
        name=path,
        vocab_size=max(loaded.get_vocab().values()) + 1,
        encode=partial(encode, as_text),
        decode=loaded.decode,
        eot=stops[0] if stops else None,
        bos=marks["bos"] if marks else None,
        other_stops=tuple(stops[1:]),
        control=tuple(token.content for token in loaded.get_added_tokens_decoder().values() if token.special),
        encode_special=partial(encode, loaded),
    )


# ---- The others


class _PlainUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> NoReturn:
        raise pickle.UnpicklingError(f"it would run {module}.{name}")


def _characters(path: str) -> Tokenizer:
    """From nanoGPT's meta.pkl."""
    with explain(f"cannot read {path}", "Name the tokenizer with --tokenizer."), open(path, "rb") as file:
        meta = _PlainUnpickler(file).load()
        id_of, character_of = meta["stoi"], meta["itos"]

    def encode(text: str) -> list[int]:
        with explain(f"{path} has no token for a character", "Use only those of its training text."):
            return [id_of[character] for character in text]

    return Tokenizer(path, len(character_of), encode, lambda ids: "".join(map(character_of.get, ids)))


def _tiktoken(name: str) -> Tokenizer:
    import tiktoken

    remedy = "Connect once, set TIKTOKEN_CACHE_DIR to a cache filled elsewhere, or train with --tokenizer bytes."
    # tiktoken has no time-out, and a stalled download keeps the lock that both of these calls need. Hence the thread.
    with explain(f"cannot download tiktoken's {name}", remedy), ThreadPool(1) as pool:
        known = pool.apply_async(tiktoken.list_encoding_names).get(sources.NETWORK_SECONDS)
        if name not in known:
            others = f"a tokenizer.json, its folder, a Hub id (owner/name), or {', '.join(known)}"
            raise UserError(f"cannot load the tokenizer {name!r}. Use bytes, {others}.")
        encoding = pool.apply_async(tiktoken.get_encoding, [name]).get(sources.NETWORK_SECONDS)

    def decode(ids: list[int]) -> str:
        try:
            return encoding.decode(ids)
        except KeyError:  # some encodings leave ids unassigned, and a young model may sample one
            half = len(ids) // 2
            return decode(ids[:half]) + decode(ids[half:]) if half else "\ufffd"

    plain = Tokenizer(name, encoding.n_vocab, encoding.encode_ordinary, decode, encoding.eot_token)
    special = partial(encoding.encode, allowed_special="all")
    return replace(plain, control=tuple(encoding.special_tokens_set), encode_special=special)


# ---- A spec names a tokenizer: "bytes", a tiktoken encoding, a tokenizer.json or its folder or Hub id, or a meta.pkl


def load_tokenizer(spec: str) -> Tokenizer:
    spec = absolute(spec)
    if spec == "bytes":
        return Tokenizer(spec, 256, lambda text: list(text.encode()), lambda ids: bytes(ids).decode(errors="replace"))
    if spec.endswith(".pkl"):
        return _characters(spec)
    if spec.endswith(".json"):
        return _hugging_face(spec)
    return _tiktoken(spec)


def absolute(spec: str) -> str:
    """The spec as runs and token folders record it. For a file, a folder or a Hub id, that is a file's whole path."""
    if re.fullmatch(r"bytes|gpt2|[a-z]+\d+k_[a-z]+", spec, re.IGNORECASE):  # ours and tiktoken's, such as cl100k_base
        return spec.lower()
    path = Path(os.path.expanduser(spec))
    if path.suffix in _FILES and not path.is_dir():
        return os.path.abspath(path)
    if path.suffix != ".model" and sources.is_on_hub(spec):
        path = sources.hub_files(spec, ["tokenizer.json", "config.json", *COMPANIONS])
    if (path / "tokenizer.json").is_file():
        return os.path.abspath(path / "tokenizer.json")
    if path.exists() or len(path.parts) > 1:
        remedy = "transformers writes one: AutoTokenizer.from_pretrained(MODEL).save_pretrained(FOLDER)."
        raise UserError(f"{spec} has no tokenizer.json, and is none. {remedy}")
    return spec


def identity(spec: str) -> str:
    """The same for the same tokenizer, even if its file has moved."""
    return hashlib.sha256(Path(spec).read_bytes()).hexdigest() if os.path.isabs(spec) else spec


def copy_into(spec: str, folder: Path) -> str:
    """Copy a tokenizer's files into a run's folder, so that the originals may move. It gives the copy's spec."""
    if not os.path.isabs(spec):
        return spec
    copy = Path(folder, f"tokenizer{Path(spec).suffix}").absolute()
    if copy.exists() and identity(str(copy)) == identity(spec):
        return str(copy)
    for path in companions(spec):
        shutil.copyfile(path, copy.with_name(path.name))
    marks, generation = declared(spec), copy.with_name("generation_config.json")
    if marks and not generation.exists():  # a model's config.json may be all that names them, and that stays behind
        ids = {"bos_token_id": marks["bos"], "eos_token_id": marks["stops"]}
        generation.write_text(json.dumps(ids, indent=2), encoding="utf-8")
    partial_copy = shutil.copyfile(spec, copy.with_name(".tokenizer.tmp"))
    os.replace(partial_copy, copy)  # last, since it stands for all
    return str(copy)
