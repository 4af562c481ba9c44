"""Whatever --data names, as a Corpus."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from nanoquartet.corpus import folder, foreign, prepare, sources, tokenizers
from nanoquartet.corpus.selection import Splits
from nanoquartet.corpus.sources import Source
from nanoquartet.corpus.tokens import Corpus, TokenFile, open_corpus
from nanoquartet.errors import UserError, explain


def _open_folder(source: str, place: Path, meta: folder.Meta, spec: str | None) -> Corpus:
    if spec and tokenizers.identity(spec) != meta["recipe"]["tokenizer"]:
        raise UserError(f"{place} was tokenized with {meta['tokenizer']}, not {spec}. Leave out --tokenizer.")
    train = TokenFile(place / "train.bin", meta["dtype"], 0, meta["tokens"]["train"])
    val = TokenFile(place / "val.bin", meta["dtype"], 0, meta["tokens"]["val"])
    corpus = open_corpus(
        source, Splits([train], [val]), spec or meta["tokenizer"], meta["vocab_size"], meta["val_bytes"]
    )
    corpus = replace(corpus, special_tokens=meta.get("recipe", {}).get("special_tokens", False))
    return replace(corpus, notes=tuple(meta.get("notes", ())), columns=tuple(meta.get("columns", ())))


def _open_version(source: str, place: Path, spec: str | None, fingerprint: str | None) -> Corpus:
    """The tokens with this fingerprint, or else the latest that are whole."""
    versions = folder.versions(place)
    if not versions:
        raise UserError(f"{place}: its preparation is unfinished. Run the same data.py command again to continue.")
    versions = versions if fingerprint else versions[:1]
    corpora = {version: _open_folder(source, version, folder.read_meta(version), spec) for version in versions}
    version = next((each for each in versions if corpora[each].fingerprint == fingerprint), versions[0])
    corpus = corpora[version]
    if version == place:
        return corpus
    why = "which this run began with" if corpus.fingerprint == fingerprint else "as a later data.py is unfinished"
    return replace(corpus, notes=(*corpus.notes, f"note    these are the tokens in {version}, {why}"))


def _token_folder(source: Source) -> Path | None:
    """The folder of token files that a source names, itself or by its files. None for text."""
    names = sources.parts(source)
    places = {Path(name).parent if name.endswith(foreign.ENDINGS) else Path(name) for name in names}
    if len(places) != 1 or names[0] in sources.BUILT_IN:
        return None
    place = places.pop()
    return place if folder.read_meta(place) or foreign.holds_tokens(place, named=place != Path(names[0])) else None


def load(source: Source, tokenizer: str | None, budget: int | None, default: str = "bytes", **options: Any) -> Corpus:
    """Token files whole, or `budget` training tokens of a text, by `tokenizer` or else `default`.

    The options are data.py's flags: out, column, encoding and special_tokens. A stored run adds its reader and
    its fingerprint.
    """
    spec = tokenizers.absolute(tokenizer) if tokenizer else None
    name, fingerprint = sources.label(source), options.pop("fingerprint", None)
    with explain(f"cannot load {name}", "Check paths and free space (QUARTET_CACHE moves the cache).", OSError):
        place = _token_folder(source)
        if not place:
            return _open_folder(name, *prepare.prepare(source, spec or default, budget or math.inf, **options), spec)
        if options.get("out"):
            raise UserError(f"{name} holds tokens already. Pass it to train.py as --data.")
        if folder.read_meta(place):
            return _open_version(name, place, spec, fingerprint)
        return foreign.load(place, spec, options.get("reader", 3) > 2)
