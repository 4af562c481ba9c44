"""The files that a run ran, which it keeps in source/. Nothing here imports or executes them."""

import ast
import functools
import importlib.metadata
import importlib.util
import re
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from nanoquartet import toplevel
from nanoquartet.errors import explain
from nanoquartet.kernels import digests, steps, twins

Files = dict[str, bytes]  # by their paths inside source/
_PACKAGE = Path(__file__).parent.parent
_OURS = {"quartet", *toplevel.NAMES}
_seen: dict[Path, tuple[object, bytes]] = {}  # each file with the __spec__ of its module, which a reload replaces


def _read(path: Path, module: str = "") -> bytes:
    """As it was when first seen. An editor may have changed it since, but this process runs what it imported."""
    spec = getattr(sys.modules.get(module), "__spec__", None)
    if path not in _seen or _seen[path][0] is not spec:
        _seen[path] = spec, path.read_bytes()
    return _seen[path][1]


@functools.cache
def parsed(text: bytes) -> ast.Module:
    with suppress(SyntaxError, ValueError):  # a module that no run imports may be broken
        return ast.parse(text)
    return ast.parse("")


@functools.cache
def _imports(text: bytes, package: str) -> tuple[str, ...]:
    """The dotted names that a file may import. Some are no modules."""
    names, depth = [], len(package.split(".")) if package else 0
    for node in ast.walk(parsed(text)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.level <= depth:
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    return tuple(names)


def _home(top: str) -> Path | None:
    """The folder that holds a reader's own module or package. None for a library's, which pip can bring back."""
    if top in _OURS or top in digests.LIBRARIES:
        return None
    with suppress(ValueError):
        if spec := importlib.util.find_spec(top):
            place = Path(next(iter(spec.submodule_search_locations or [spec.origin or ""])))
            return None if {"site-packages", "dist-packages"} & set(place.parts) else place.parent
    return None


def readers_modules(starts: list[bytes], linear: str | None = None) -> Files:
    """Those that these files import, however indirectly, and likewise that of a --linear layer."""
    names = [name for text in starts for name in _imports(text, "")]
    names += [linear.partition(":")[0]] if linear else []
    found: Files = {}
    for name in names:  # which grows
        words = name.split(".")
        if not (home := _home(words[0])):
            continue
        for module in (".".join(words[:count]) for count in range(1, len(words) + 1)):
            stem = module.replace(".", "/")
            for file, package in (f"{stem}/__init__.py", module), (f"{stem}.py", module.rpartition(".")[0]):
                if file not in found and (home / file).is_file():
                    found[file] = _read(home / file, module)
                    names += _imports(found[file], package)
    return found


class Source:
    """Make this as train.py is imported: it reads the files at once."""

    def __init__(self, train_file: str) -> None:
        train, quartet = Path(train_file).absolute(), Path(steps.original().source["__file__"]).absolute()
        self._folder = quartet.parent
        self._paths = {"quartet.py": quartet}  # as in a checkout, also when they are installed
        for name in [f"{name}.py" for name in toplevel.NAMES] + ["mxfp4.cu", "pyproject.toml"]:
            if places := [path for path in (train.with_name(name), quartet.with_name(name)) if path.is_file()]:
                self._paths[name] = places[0]
        self._paths["train.py"] = train  # it may be a copy under another name
        for path in _PACKAGE.rglob("*"):
            if path.suffix in (".py", ".cpp", ".cu", ".json"):
                self._paths[f"nanoquartet/{path.relative_to(_PACKAGE).as_posix()}"] = path
        self.files(None)

    def files(self, linear: str | None) -> Files:
        ours = {name: _read(path, name.removesuffix(".py")) for name, path in self._paths.items()}
        starts = [ours[name] for name in ("train.py", "model.py", "quartet.py", "recipes.py") if name in ours]
        return ours | readers_modules(starts, linear)

    def _version(self) -> str | None:
        project = _read(self._paths["pyproject.toml"]).decode() if "pyproject.toml" in self._paths else ""
        if match := re.search(r'name = "nanoquartet"\s+version = "(.*)"', project):
            return match[1]
        with suppress(importlib.metadata.PackageNotFoundError):
            return importlib.metadata.version("nanoquartet")
        return None

    def _commit(self) -> str | None:
        if (self._folder / ".git").exists():
            with suppress(OSError, subprocess.CalledProcessError):
                command = ["git", "-C", str(self._folder), "rev-parse", "HEAD"]
                return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
        return None

    @functools.cached_property
    def release(self) -> dict[str, Any]:
        """For config.json."""
        versions = {"nanoquartet": self._version(), "method": twins.release_id(), "torch": str(torch.__version__)}
        return {"versions": versions, "commit": self._commit()}

    def store(self, place: Path, linear: str | None) -> None:
        """Whole or not at all."""
        staged = place.with_name(".partial-source")
        shutil.rmtree(staged, ignore_errors=True)
        with explain(f"cannot write {place}", "Free some disk space, and give the same command again.", OSError):
            for name, content in self.files(linear).items():
                (staged / name).parent.mkdir(parents=True, exist_ok=True)
                (staged / name).write_bytes(content)
            shutil.rmtree(place, ignore_errors=True)  # the code of steps that no checkpoint kept
            staged.rename(place)
