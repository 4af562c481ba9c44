"""Each of our tokenizers as a tokenizer.json that gives the same ids."""

import json
import re
from pathlib import Path
from typing import Any

from nanoquartet import hf
from nanoquartet.corpus import files, load_tokenizer, marks


def _of_characters(vocab: dict[str, int], byte_fallback: bool = False) -> Any:
    """Each character is a token, or else may fall back to its bytes."""
    library = hf.extra("tokenizers")
    built = library.Tokenizer(library.models.BPE(vocab, merges=[], byte_fallback=byte_fallback))
    built.decoder = library.decoders.Fuse()
    if byte_fallback:
        built.decoder = library.decoders.Sequence([library.decoders.ByteFallback(), built.decoder])
    return built


def _from_tiktoken(encoding: Any) -> Any:
    library, ranks = hf.extra("tokenizers"), encoding._mergeable_ranks
    # Byte-level BPE spells each byte as a visible character: itself if it is one, or else one from U+0100 up.
    hidden = [byte for byte in range(256) if chr(byte) == " " or not chr(byte).isprintable()]
    visible = {byte: 256 + index for index, byte in enumerate(hidden)}

    def spelled(token: bytes) -> str:
        return token.decode("latin-1").translate(visible)

    merges = []
    for token in sorted(ranks, key=ranks.__getitem__):  # tiktoken joins the two neighbours that make the lowest rank
        halves = [(token[:cut], token[cut:]) for cut in range(1, len(token))]
        merges += [(spelled(left), spelled(right)) for left, right in halves if left in ranks and right in ranks]
    vocab = {spelled(token): rank for token, rank in ranks.items()} | encoding._special_tokens
    built = library.Tokenizer(library.models.BPE(vocab, merges, ignore_merges=True))
    # Oniguruma reads {1,3}+ as a repeated group, where tiktoken's engine means possessive, and $ as the end of a line.
    pattern = re.sub(r"(\{\d+,\d+\})\+", r"\1", encoding._pat_str).replace("$", r"\z")
    words = library.pre_tokenizers.Split(library.Regex(pattern), "isolated")
    as_bytes = library.pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    built.pre_tokenizer = library.pre_tokenizers.Sequence([words, as_bytes])
    built.decoder = library.decoders.ByteLevel()
    built.add_special_tokens(list(encoding._special_tokens))
    return built


def convert(spec: str, length: int, special_tokens: bool) -> tuple[dict[str, bytes], dict[str, int | None]]:
    """Its files, and its marks for config.json. A model's own files stay, and the run adds what they leave unsaid."""
    ours, declared = load_tokenizer(spec), marks.declared(spec)
    end, text = ours.eot, None
    if spec.endswith(".json"):
        text = "".join(files.read_text(Path(spec)))
        built = hf.extra("tokenizers").Tokenizer.from_str(text)
        if not declared and (built.num_special_tokens_to_add(False) or built.truncation or built.padding):
            as_in_training = {"post_processor": None, "truncation": None, "padding": None}
            text = json.dumps(json.loads(text) | as_in_training)
    elif spec.endswith(".pkl"):
        built = _of_characters({ours.decode([token]): token for token in range(ours.vocab_size)})
    elif spec == "bytes":
        built = _of_characters({chr(b) if b < 128 else f"<0x{b:02X}>": b for b in range(256)}, byte_fallback=True)
        end = 0  # lm-eval wants an end token, and text has no NUL
    else:
        import tiktoken

        built = _from_tiktoken(tiktoken.get_encoding(spec))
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
    own["tokenizer.json"] = (text or built.to_str()).encode()
    return own, {"bos_token_id": ours.bos, "eos_token_id": end}
