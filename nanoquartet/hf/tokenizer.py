"""Each of our tokenizers as a tokenizer.json that gives the same ids."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tiktoken

from nanoquartet import hf
from nanoquartet.corpus import files, load_tokenizer, marks


@dataclass(frozen=True)
class Converted:
    files: dict[str, bytes]  # by name
    bos: int | None
    eos: int | None


def _bytes() -> Any:
    """ASCII characters are tokens, and any other falls back to its bytes."""
    library = hf.extra("tokenizers")
    vocab = {chr(byte) if byte < 128 else f"<0x{byte:02X}>": byte for byte in range(256)}
    built = library.Tokenizer(library.models.BPE(vocab, merges=[], byte_fallback=True))
    built.decoder = library.decoders.Sequence([library.decoders.ByteFallback(), library.decoders.Fuse()])
    return built


def _characters(spec: str) -> Any:
    library, ours = hf.extra("tokenizers"), load_tokenizer(spec)
    vocab = {ours.decode([token]): token for token in range(ours.vocab_size)}
    built = library.Tokenizer(library.models.BPE(vocab, merges=[]))
    built.decoder = library.decoders.Fuse()
    return built


def _visible_bytes() -> dict[int, str]:
    """Byte-level BPE spells each byte as a visible character: itself if it is one, or else one from U+0100 up."""
    hidden = [byte for byte in range(256) if chr(byte) == " " or not chr(byte).isprintable()]
    return {byte: chr(256 + hidden.index(byte) if byte in hidden else byte) for byte in range(256)}


def _for_oniguruma(pattern: str) -> str:
    """That engine reads {1,3}+ as a repeated group, where tiktoken's means possessive, and $ as the end of a line."""
    return re.sub(r"(\{\d+,\d+\})\+", r"\1", pattern).replace("$", r"\z")


def _from_tiktoken(encoding: tiktoken.Encoding) -> Any:
    library, ranks, visible = hf.extra("tokenizers"), encoding._mergeable_ranks, _visible_bytes()

    def spelled(token: bytes) -> str:
        return token.decode("latin-1").translate(visible)

    merges = []
    for token in sorted(ranks, key=ranks.__getitem__):  # tiktoken joins the two neighbours that make the lowest rank
        halves = [(token[:cut], token[cut:]) for cut in range(1, len(token))]
        merges += [(spelled(left), spelled(right)) for left, right in halves if left in ranks and right in ranks]
    vocab = {spelled(token): rank for token, rank in ranks.items()} | encoding._special_tokens
    built = library.Tokenizer(library.models.BPE(vocab, merges, ignore_merges=True))
    words = library.pre_tokenizers.Split(library.Regex(_for_oniguruma(encoding._pat_str)), "isolated")
    as_bytes = library.pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    built.pre_tokenizer = library.pre_tokenizers.Sequence([words, as_bytes])
    built.decoder = library.decoders.ByteLevel()
    built.add_special_tokens(list(encoding._special_tokens))
    return built


def _as_in_training(text: str) -> str:
    """A tokenizer.json that adds no start token, and neither pads nor cuts. One that never did keeps its bytes."""
    loaded = hf.extra("tokenizers").Tokenizer.from_str(text)
    if not (loaded.num_special_tokens_to_add(False) or loaded.truncation or loaded.padding):
        return text
    return json.dumps(json.loads(text) | {"post_processor": None, "truncation": None, "padding": None})


def convert(spec: str, length: int, special_tokens: bool) -> Converted:
    """A model's own tokenizer keeps its files. What they leave unsaid, like the end of text, is as in the run."""
    ours, declared = load_tokenizer(spec), marks.declared(spec)
    end = ours.eot
    if spec.endswith(".json"):
        text = "".join(files.read_text(Path(spec)))
        text = text if declared else _as_in_training(text)
        built = hf.extra("tokenizers").Tokenizer.from_str(text)
    elif spec.endswith(".pkl"):
        built = _characters(spec)
        text = built.to_str()
    elif spec == "bytes":
        built, end = _bytes(), 0  # lm-eval wants an end token, and text has no NUL
        text = built.to_str()
    else:
        built = _from_tiktoken(tiktoken.get_encoding(spec))
        text = built.to_str()
    config = {
        "tokenizer_class": "PreTrainedTokenizerFast",
        "bos_token": None if ours.bos is None else built.id_to_token(ours.bos),
        "eos_token": None if end is None else built.id_to_token(end),
        "split_special_tokens": not special_tokens,
        "clean_up_tokenization_spaces": False,
        "model_input_names": ["input_ids", "attention_mask"],
        "model_max_length": length,
    }
    own = {path.name: path.read_bytes() for path in marks.companions(Path(spec)) if declared}
    named = marks.named_tokens(spec) if own else {}
    if not named.get("tokenizer_class") or named.get("eos_token") != config["eos_token"]:
        if "chat_template" in named or any(name.startswith("chat_template") for name in own):
            config["split_special_tokens"] = False  # a template spells them out
        config |= {key: value for key, value in named.items() if value is not None and key != "eos_token"}
        own["tokenizer_config.json"] = json.dumps(config, indent=2).encode()
    return Converted(own | {"tokenizer.json": text.encode()}, ours.bos, end)
