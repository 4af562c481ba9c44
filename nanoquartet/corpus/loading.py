"""Whatever --data names, as a Corpus."""

import math
from contextlib import suppress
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


def _token_folder(names: list[str]) -> Path | None:
    """The folder of token files that a source names, itself or by its files. None for text."""
    files = [Path(name) for name in names if name.endswith(foreign.ENDINGS)]
    places = [Path(name).parent if Path(name) in files else Path(name) for name in names]
    if len({place.resolve() for place in places}) > 1:
        if tokens := [file for file in files if foreign.holds_tokens(file.parent, named=True)]:
            raise UserError(f"{tokens[0]} is a token file. Name only such files with it, and put all in one folder.")
        return None
    is_tokens = folder.read_meta(places[0]) or foreign.holds_tokens(places[0], named=bool(files))
    return places[0] if is_tokens and names[0] not in sources.BUILT_IN else None


def _open_tokens(names: list[str], place: Path, spec: str | None, fingerprint: str | None, reader: int) -> Corpus:
    """The files that are named, or all of a folder that is."""
    is_ours = bool(folder.read_meta(place))

    def read(splits: Splits[str]) -> Corpus:
        if is_ours:
            return _open_version(sources.label(names), place, spec, fingerprint)
        return foreign.load(place, splits, spec, inspect=reader > 2)

    files = [name for name in names if name.endswith(foreign.ENDINGS)]
    if files and fingerprint:  # a run of an earlier release read the whole folder, whichever files it named
        with suppress(UserError):
            if (corpus := read(foreign.in_folder(place))).fingerprint == fingerprint:
                return corpus
    paths = [path for name in files for path in sources.paths_of(name)]
    if len(files) < len(names):
        return read(foreign.in_folder(place))
    splits = foreign.named(paths)
    if is_ours and splits.train + splits.val != ["train.bin", "val.bin"]:
        raise UserError(f"data.py wrote {place}, and its tokens are train.bin and val.bin. Move other files out of it.")
    corpus = read(splits)
    if found := {place / name for name in splits.train + splits.val if Path(name).stem not in {p.stem for p in paths}}:
        note = f"note    {paths[0].name} was named alone, so its other split is {sources.listed(found)}"
        return replace(corpus, notes=(*corpus.notes, note))
    return corpus


def load(source: Source, tokenizer: str | None, budget: int | None, default: str = "bytes", **options: Any) -> Corpus:
    """Token files whole, or `budget` training tokens of a text, by `tokenizer` or else `default`.

    The options are data.py's flags: out, column, encoding and special_tokens. A stored run adds its reader and
    its fingerprint.
    """
    spec = tokenizers.absolute(tokenizer) if tokenizer else None
    name, fingerprint = sources.label(source), options.pop("fingerprint", None)
    with explain(f"cannot load {name}", "Check paths and free space (QUARTET_CACHE moves the cache).", OSError):
        place = _token_folder(sources.parts(source))
        if not place:
            return _open_folder(name, *prepare.prepare(source, spec or default, budget or math.inf, **options), spec)
        if options.get("out"):
            raise UserError(f"{name} holds tokens already. Pass it to train.py as --data.")
        return _open_tokens(sources.parts(source), place, spec, fingerprint, options.get("reader", prepare.READER))
