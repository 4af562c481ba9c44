"""Makes the top-level files importable as `quartet.model`, `quartet.train` and so on, in a checkout as when installed.

In the source they import each other by their plain names, as in `from model import Llama`. In a checkout those are
ordinary imports, and `quartet.model` is a second name for that module. Installed, the plain names belong to other
packages. Then each file loads as `quartet.NAME`, and looks among its siblings first.
"""

import builtins
import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

from nanoquartet.kernels import digests

NAMES = ("build", "data", "eval_fewshot", "export", "model", "recipes", "sample", "train")


def _import(name: str, *args: Any, **kwargs: Any) -> ModuleType:
    return importlib.import_module(f"quartet.{name}") if name in NAMES else __import__(name, *args, **kwargs)


class _Sibling(SourceFileLoader):
    """Loads a top-level file as it stands, with an `import` statement that knows the others."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": _import}
        super().exec_module(module)


class _Alias(Loader):
    """Gives a second name to the module `original`."""

    def __init__(self, original: str) -> None:
        self.original = original

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(self.original)


class _Finder(MetaPathFinder):
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def _leads_here(self, name: str) -> bool:
        """Whether `import name` gives our file."""
        spec = sys.modules[name].__spec__ if name in sys.modules else PathFinder.find_spec(name)
        return bool(spec and spec.origin and Path(spec.origin).resolve() == (self.folder / f"{name}.py").resolve())

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, name = fullname.partition(".")
        if package != "quartet" or name not in NAMES:
            return None
        file = str(self.folder / f"{name}.py")
        needed = [name] if name in ("model", "recipes") else [name, "model", "sample"]
        ordinary = all(map(self._leads_here, needed)) and not target  # a `target` is a sibling that is being reloaded
        return spec_from_file_location(fullname, file, loader=_Alias(name) if ordinary else _Sibling(fullname, file))


def _mention_a_bypassed_checkout(folder: Path) -> None:
    """After `pip install .`, quartet-train and `import quartet` run a copy, which an edit does not reach."""
    if not (Path("quartet.py").is_file() and Path("nanoquartet").is_dir()):
        return
    if (folder.parent / "log.jsonl").is_file():  # a run's source/, which is meant to differ
        return
    copies = {Path(f"{name}.py"): folder / f"{name}.py" for name in NAMES}
    if (folder / "__init__.py").is_file():
        copies[Path("quartet.py")] = folder / "__init__.py"
        copies[Path("mxfp4.cu")] = Path(__file__).parent / "kernels/mxfp4.cu"
    if edited := [str(own) for own, copy in copies.items() if own.is_file() and own.read_bytes() != copy.read_bytes()]:
        cause = f"the copy in {folder} runs, without the edits to {', '.join(edited)} in this folder"
        print(f"quartet: {cause}. Use `python train.py`, or `pip install -e .`", file=sys.stderr)


def _load_recipes(quartet: dict[str, Any], file: Path) -> None:
    """recipes.py fills quartet.py's tables. A copy of quartet.py gets entries of its own, which call its functions."""
    if quartet["__name__"] != "quartet":
        itself = SimpleNamespace(**quartet)

        def importing(name: str, *args: Any) -> Any:
            return itself if name == "quartet" else __import__(name, *args)

        names = {
            "__name__": f"{quartet['__name__']}.recipes",
            "__builtins__": vars(builtins) | {"__import__": importing},
        }
        exec(compile(file.read_bytes(), file, "exec"), names)
    elif "quartet.recipes" in sys.modules:  # quartet.py is being reloaded
        importlib.reload(sys.modules["quartet.recipes"])
    else:
        importlib.import_module("quartet.recipes")


def as_submodules(quartet: dict[str, Any]) -> None:
    """Serve the files beside quartet.py, whose globals these are, as its submodules. Then load recipes.py."""
    folder = Path(quartet["__file__"]).parent
    if quartet["__name__"] == "quartet":
        quartet["__path__"] = [str(folder)]  # which makes it a package
        _mention_a_bypassed_checkout(folder)
        sys.meta_path[:] = [_Finder(folder), *(other for other in sys.meta_path if not isinstance(other, _Finder))]
    if (folder / "recipes.py").is_file():
        digests.read_source(str(folder / "recipes.py"))
        _load_recipes(quartet, folder / "recipes.py")
