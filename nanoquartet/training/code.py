"""Whether two runs had the same code, comments and layout aside: they did if the parts that both have agree.

train.py, model.py and a reader's modules each count whole, by their syntax. quartet.py and recipes.py count by the live
objects that a run can reach. So a change at run time shows, and a new entry in a table changes no other run.
"""

import ast
import functools
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from nanoquartet.kernels import digests, steps
from nanoquartet.layers import stored_recipe
from nanoquartet.records import Code
from nanoquartet.training import source

_ARITHMETIC = ["nanoquartet/layers/attention.py", "nanoquartet/layers/loss.py", "nanoquartet/training/plus.py"]
_LIVE = ("quartet", "recipes")


def _taken(tree: ast.Module) -> Iterator[tuple[str, str]]:
    """What a file takes from quartet.py and recipes.py: the module, and the name."""
    nodes = list(ast.walk(tree))
    modules = {each.asname or each.name: each.name for each in nodes if isinstance(each, ast.alias)}
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and (module := (node.module or "").rpartition(".")[2]) in _LIVE:
            yield from ((module, alias.name) for alias in node.names)
        elif isinstance(node, ast.Attribute) and (module := modules.get(getattr(node.value, "id", ""), "")) in _LIVE:
            yield module, node.attr


@functools.cache
def _as_written(text: bytes) -> tuple[str, set[tuple[str, str]], set[str]]:
    """A file's digest, what it takes, and its strings."""
    tree = source.parsed(text)
    strings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Constant) and isinstance(node.value, str)}
    return digests.of_syntax(tree), set(_taken(tree)), strings


def _file_of_entry(name: str, twin: Any) -> str:
    if name.startswith("recipe "):
        return "quartet.py" if name in ("recipe paper", "recipe bf16") else "recipes.py"
    quantizer = twin.source["QUANTIZERS"][name]
    home = getattr(getattr(quantizer, "func", quantizer), "__globals__", twin.source)
    return "quartet.py" if home is twin.source else Path(home.get("__file__", "recipes.py")).name


def of(origin: source.Source, run: Mapping[str, Any]) -> Code:
    """Of a run with these settings, if it began now."""
    twin, reading, files = steps.original(), digests.Reading(), origin.files(run["linear"])
    own = {name: files[name] for name in ("train.py", "model.py")}
    own |= source.readers_modules(list(own.values()), run["linear"])
    found = {name: _as_written(files[name])[0] for name in _ARITHMETIC}
    modules = {"quartet": twin.source, "recipes": vars(sys.modules.get("quartet.recipes", sys))}
    layer = twin.source["QuartetLinear"]
    found["layer"] = "quartet.py:" + reading.digest((layer, layer.__init__, twin.source["_Quartet"].backward))
    texts = {stored_recipe.text(run), "paper"}
    for file, text in own.items():
        found[file], taken, strings = _as_written(text)
        texts |= strings
        for module, name in sorted(taken):
            found[f"{module}.{name}"] = f"{module}.py:{reading.digest(modules[module].get(name))}"
    for name in twin.with_named(*twin.named_in(texts | reading.texts)):
        part = name if name.startswith("recipe ") else f"quantizer {name}"
        found[part] = f"{_file_of_entry(name, twin)}:{twin.digest(name)}"
    return found


def file_of(part: str, digest: str) -> str:
    return digest.partition(":")[0] if ":" in digest else part


def differing(a: Code, b: Code) -> str:
    """The files in which they differ, for a message, or an empty text."""
    return " and ".join(sorted({file_of(part, a[part]) for part in a.keys() & b.keys() if a[part] != b[part]}))


def latest(code: Code) -> Code:
    return {part: digest.rpartition("+")[2] for part, digest in code.items()}


def continued(before: Code, now: Code) -> Code:
    """Of a run that goes on with other code. It is then the same as neither."""
    changed = [part for part, digest in latest(before).items() if now.get(part, digest) != digest]
    return now | before | {part: f"{before[part]}+{now[part]}" for part in changed}
