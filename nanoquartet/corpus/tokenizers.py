"""Text to ids, and back."""

import hashlib
import os
import pickle
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any, NoReturn

from nanoquartet.corpus import hub, marks, sources
from nanoquartet.errors import UserError, explain

_FILES = (".json", ".pkl")
_BUILT_IN = re.compile(r"bytes|gpt2|[a-z]+\d+k_[a-z]+", re.I)  # ours and tiktoken's, such as cl100k_base
_CONVERT = "transformers writes one: AutoTokenizer.from_pretrained(MODEL).save_pretrained(FOLDER)."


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


def _hugging_face(path: str) -> Tokenizer:
    """From a tokenizer.json."""
    loaded, as_text = marks.load(path), marks.load(path)
    as_text.encode_special_tokens = True

    def encode(tokenizer: Any, text: str) -> list[int]:
        return tokenizer.encode_batch([text], add_special_tokens=False)[0].ids  # unlike encode, it releases the GIL

    found = marks.declared(path) or marks.Marks(bos=None, eot=marks.usual_end(loaded), stops=[])
    return Tokenizer(
        name=path,
        vocab_size=max(loaded.get_vocab().values()) + 1,
        encode=partial(encode, as_text),
        decode=loaded.decode,
        eot=found["eot"],
        bos=found["bos"],
        other_stops=tuple(found["stops"][1:]),
        control=tuple(token.content for token in loaded.get_added_tokens_decoder().values() if token.special),
        encode_special=partial(encode, loaded),
    )


def _tiktoken(name: str) -> Tokenizer:
    import tiktoken

    remedy = "Connect once, set TIKTOKEN_CACHE_DIR to a cache filled elsewhere, or train with --tokenizer bytes."
    # tiktoken has no time-out, and a stalled download keeps the lock that both of these calls need. Hence the thread.
    with explain(f"cannot download tiktoken's {name}", remedy), ThreadPool(1) as pool:
        known = pool.apply_async(tiktoken.list_encoding_names).get(hub.NETWORK_SECONDS)
        if name not in known:
            others = f"a tokenizer.json, its folder, a Hub id (owner/name), or {', '.join(known)}"
            raise UserError(f"cannot load the tokenizer {name!r}. Use bytes, {others}.")
        encoding = pool.apply_async(tiktoken.get_encoding, [name]).get(hub.NETWORK_SECONDS)

    def decode(ids: list[int]) -> str:
        try:
            return encoding.decode(ids)
        except KeyError:  # some encodings leave ids unassigned, and a young model may sample one
            half = len(ids) // 2
            return decode(ids[:half]) + decode(ids[half:]) if half else "\ufffd"

    plain = Tokenizer(name, encoding.n_vocab, encoding.encode_ordinary, decode, encoding.eot_token)
    special = partial(encoding.encode, allowed_special="all")
    return replace(plain, control=tuple(encoding.special_tokens_set), encode_special=special)


def load_tokenizer(spec: str) -> Tokenizer:
    """`spec` is "bytes", a tiktoken encoding, a tokenizer.json or its folder or Hub id, or nanoGPT's meta.pkl."""
    spec = spec if spec.endswith(_FILES) else absolute(spec)
    if spec == "bytes":
        return Tokenizer(spec, 256, lambda text: list(text.encode()), lambda ids: bytes(ids).decode(errors="replace"))
    if spec.endswith(".pkl"):
        return _characters(spec)
    if spec.endswith(".json"):
        return _hugging_face(spec)
    return _tiktoken(spec)


def absolute(spec: str) -> str:
    """The spec as runs and token folders record it. For a file, a folder or a Hub id, that is a file's whole path."""
    if _BUILT_IN.fullmatch(spec):
        return spec.lower()
    path = os.path.expanduser(spec)
    if os.path.isdir(path):
        path = os.path.join(path, "tokenizer.json")
        if not os.path.exists(path):
            raise UserError(f"{spec} has no tokenizer.json. {_CONVERT}")
    elif not path.endswith((*_FILES, ".model")) and sources.is_on_hub(path):
        remedy = "Check the name, the network and `hf auth login`, or download that file elsewhere and pass its path."
        with explain(f"cannot load the tokenizer.json of {path} from the Hugging Face Hub", remedy):
            path = str(hub.fetch(path, ["tokenizer.json", "config.json", *marks.COMPANIONS]) / "tokenizer.json")
    elif not path.endswith(_FILES) and (os.path.exists(path) or os.sep in path):
        raise UserError(f"the tokenizer {spec} is no tokenizer.json, and no folder with one. {_CONVERT}")
    return os.path.abspath(path) if path.endswith(_FILES) else spec


def identity(spec: str) -> str:
    """The same for the same tokenizer, even if its file has moved."""
    return hashlib.sha256(Path(spec).read_bytes()).hexdigest() if os.path.isabs(spec) else spec
