"""Finds or fills the token folder for a source, a tokenizer and a budget."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from filelock import FileLock

from nanoquartet import cache, cli
from nanoquartet.corpus import folder, formats, hub, marks, sources, tokenizers, writing
from nanoquartet.corpus.selection import Selection
from nanoquartet.errors import UserError

READER = 4  # a run records it. 1 knew fewer formats, 2 read every source from its start, and 3 skipped named files
_SMALL = 1 << 16  # characters. A shorter source is read in order: its stretches would not fill a window


def _tokenize(found: Selection | None, column: str | None, meta: folder.Meta, budget: float, place: Path) -> None:
    recipe = meta["recipe"]
    tokenizer = tokenizers.load_tokenizer(meta["tokenizer"]).reading(recipe.get("special_tokens", False))
    if "marks" not in recipe and meta["tokenizer"].endswith(".json"):  # as the folder began, whatever is declared now
        tokenizer = replace(tokenizer, bos=None, eot=marks.usual_end(marks.load(meta["tokenizer"])))
    if not found:
        found, meta["revision"] = hub.shards(meta["source"], meta.get("revision"))
        meta["shards"] = len(found.train)
    unbroken = tokenizer.control if recipe.get("special_tokens") else ()
    whole = meta["source"] == "stdlib"
    read = partial(formats.read_file, column=column, encoding=recipe["encoding"], whole=whole, unbroken=unbroken)
    done = meta["written"]["train"]
    with cli.progress(desc="tokenizing", total=budget, initial=done, unit="tok", unit_scale=True) as bar:
        fill = writing.from_all_over if "spread" in recipe else writing.in_order
        fill(writing.Writer(place, meta, tokenizer, bar), found, read, budget)


def _recipe(name: str, found: Selection | None, spec: str, column: str | None, encoding: str | None) -> dict[str, Any]:
    """All that decides the tokens. Where they are those of the first reader, so is the recipe."""
    files = found.train + found.val if found else []
    stamps = [(str(file), file.size, file.path.stat().st_mtime_ns) for file in files]
    recipe: dict[str, Any] = {
        "source": sources.digest(stamps or name),
        "tokenizer": tokenizers.identity(spec),
        "column": column or "text",
        "encoding": encoding,
    }
    if tables := [file.name for file in files if file.rows is not sources.old_rows(file)]:
        recipe["tables"] = sources.digest(tables)
    if declared := marks.declared(spec):
        recipe["marks"] = [declared["bos"], declared["eot"]]
    return recipe


def _meta_to_go_on_with(place: Path, recipe: dict[str, Any]) -> folder.Meta:
    """A folder goes on in the way that it began. But a sample that is too small for the budget is drawn anew."""
    meta = folder.read_meta(place)
    own = meta.get("recipe", {})
    ignored = {"spread": None} if "marks" in own else {"spread": None, "marks": None}
    occupied = any(place.glob("*.bin")) or (place / "meta.json").exists() or folder.versions(place)
    if occupied and own | ignored != recipe | ignored:
        raise UserError(f"{place} holds tokens of other text or settings. Choose another --out, or delete it.")
    too_small = float(own.get("spread", "inf")) < float(recipe.get("spread", 0))
    return folder.new_meta(recipe) if too_small or not meta else meta


def _notes(found: Selection | None, column: str | None, meta: folder.Meta) -> list[str]:
    if meta["source"] == "stdlib":
        return []
    notes = found.notes() if found else []
    if meta.get("columns"):
        notes.insert(1, f"column  {', '.join(meta['columns'])}")
    if column and found and not any(file.rows for file in found.train):
        notes.append(f"note    --column {column} has no effect: these files were read as plain text")
    if not found and meta["position"]:
        shards = f"its first {meta['position'][0] + 1:,} of {meta.get('shards', 'its')} shards at most"
        notes.append(f"note    a stream is read from its start: this is from {shards}. Download it to draw from all")
    if meta.get("control") and not meta["recipe"].get("special_tokens"):
        seen = ", ".join(meta["control"][:4])
        notes.append(f"note    the text has {seen}, read as plain text. --special-tokens reads each as its token")
    return notes


def prepare(
    source: sources.Source,
    spec: str,
    budget: float,
    out: Path | None = None,
    column: str | None = None,
    encoding: str | None = None,
    special_tokens: bool = False,
    reader: int = READER,
) -> tuple[Path, folder.Meta]:
    """Tokenize a source into `out` or the cache, as far as the budget needs and no earlier call has."""
    try:
        "".encode(encoding or "utf-8")
    except LookupError:
        remedy = "Use a name like utf-8, cp1252, utf-16-le or shift_jis."
        raise UserError(f"unknown encoding {encoding!r}. {remedy}") from None
    source = "allenai/c4:en" if sources.parts(source) == ["c4"] else source
    name = sources.label(source)
    found = sources.find(source, column, reader)
    recipe = _recipe(name, found, spec, column, encoding)
    if special_tokens:
        recipe["special_tokens"] = True
    key = [folder.FORMAT, recipe]
    if reader > 1 and found and name != "stdlib":  # the first reader may have cached a file that is now refused
        key += [min(reader, 3), column]  # later ones differ only in their files, which the recipe has
        read = partial(formats.read_file, column=column, encoding=encoding)
        if reader > 2 and writing.length_up_to(found.train, read, _SMALL) >= _SMALL:
            recipe["spread"] = str(budget)
    place = out or cache.folder("data") / sources.digest(key)
    place.mkdir(parents=True, exist_ok=True)
    with FileLock(place / ".lock"):  # one process prepares; the others wait here, then find nothing left to do
        meta = _meta_to_go_on_with(place, recipe)
        budget = float(meta["recipe"].get("spread", budget))  # a part of a sample would be its first stretches
        if out:
            folder.keep_if_changing(place, budget)
        meta.update(source=name, tokenizer=spec, tokens=None)  # None marks the folder unfinished
        if meta["position"] and (meta["written"]["train"] < budget or "spread" in meta["recipe"]):
            _tokenize(found, column, meta, budget, place)
        meta["tokens"] = meta["written"] | {"train": int(min(budget, meta["written"]["train"]))}
        meta["notes"] = _notes(found, column, meta)
        if out:
            folder.save_meta(place, meta)
    return place, meta
