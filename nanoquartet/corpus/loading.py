"""Whatever --data names, as a Corpus."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from nanoquartet.corpus import folder, foreign, prepare, selection, sources, tokenizers
from nanoquartet.corpus.sources import Source
from nanoquartet.corpus.tokens import Corpus
from nanoquartet.errors import UserError, explain


def _token_folder(names: list[str]) -> Path | None:
    """The folder of token files that a source names, itself or by its files. None for text."""
    files = [Path(name) for name in names if name.endswith(sources.TOKEN_ENDINGS)]
    places = [Path(name).parent if Path(name) in files else Path(name) for name in names]
    if len({place.resolve() for place in places}) > 1:
        if tokens := [file for file in files if foreign.holds_tokens(file.parent, named=True)]:
            raise UserError(f"{tokens[0]} is a token file. Name only such files with it, and put all in one folder.")
        return None
    if names[0] in sources.BUILT_IN:
        return None
    return places[0] if folder.read_meta(places[0]) or foreign.holds_tokens(places[0], named=bool(files)) else None


def _readings(name: str, place: Path, spec: str | None, inspect: bool) -> Iterator[Corpus]:
    """A whole folder as it is now, and then as it was at each earlier size."""
    if not folder.read_meta(place):
        yield foreign.load(place, foreign.in_folder(place), spec, inspect)
    elif versions := folder.versions(place):
        yield from (folder.load(name, version, folder.read_meta(version), spec) for version in versions)
    else:
        raise UserError(f"{place}: its preparation is unfinished. Run the same data.py command again to continue.")


def _open_tokens(names: list[str], place: Path, spec: str | None, fingerprint: str | None, inspect: bool) -> Corpus:
    """The tokens with a stored run's fingerprint. Else the files that are named, or all of a folder that is."""
    readings = partial(_readings, sources.label(names), place, spec, inspect)
    with suppress(UserError, OSError):  # earlier releases read the whole folder, whichever files a run named
        for corpus in readings() if fingerprint else []:
            if corpus.fingerprint == fingerprint:
                return corpus
    paths = [path for name in names for path in sources.paths_of(name)]
    if any(path.is_dir() for path in paths):
        return next(readings())
    found, is_ours = foreign.named(paths), folder.read_meta(place)
    if is_ours and [file.name for file in found.train + found.val] != ["train.bin", "val.bin"]:
        raise UserError(f"data.py wrote {place}, and its tokens are train.bin and val.bin. Move other files out of it.")
    corpus = next(readings()) if is_ours else foreign.load(place, found, spec, inspect)
    stems = {path.stem for path in paths}
    if others := [file for file in found.train + found.val if file.path.stem not in stems]:
        note = f"note    {paths[0].name} was named alone, so its other split is {selection.listed(others)}"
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
            return folder.load(name, *prepare.prepare(source, spec or default, budget or math.inf, **options), spec)
        if options.get("out"):
            raise UserError(f"{name} holds tokens already. Pass it to train.py as --data.")
        return _open_tokens(sources.parts(source), place, spec, fingerprint, options.get("reader", prepare.READER) > 2)
