"""Makes the top-level files importable as `quartet.model`, `quartet.train` and so on, in a checkout as when installed.

In the source they import each other by their plain names, as in `from model import Llama`, which any editor follows to
the file that runs. Installed, those names belong to other packages. So each file loads as `quartet.NAME`, and looks
among its siblings first. Where a plain name does lead to our file it gives that same module, so a class exists once.
"""

import builtins
import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

NAMES = ("build", "data", "eval_fewshot", "export", "model", "sample", "train")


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

    def _is_ours(self, name: str, file: str | None) -> bool:
        return file is not None and Path(file).resolve() == (self.folder / f"{name}.py").resolve()

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        name = fullname.removeprefix("quartet.")
        if name not in NAMES:
            return None
        if name == fullname:
            found = PathFinder.find_spec(name)
            if found and self._is_ours(name, found.origin):
                return spec_from_file_location(name, found.origin, loader=_Alias(f"quartet.{name}"))
            return None
        file = str(self.folder / f"{name}.py")
        if self._is_ours(name, getattr(sys.modules.get(name), "__file__", None)) and not _is_alias(sys.modules[name]):
            return spec_from_file_location(fullname, file, loader=_Alias(name))  # it was imported before quartet.py
        return spec_from_file_location(fullname, file, loader=_Sibling(fullname, file))


def _is_alias(module: ModuleType) -> bool:
    return isinstance(module.__loader__, _Alias)


def _mention_a_bypassed_checkout(folder: Path) -> None:
    """After `pip install .`, quartet-train and `import quartet` run a copy, which an edit does not reach."""
    if not (Path("quartet.py").is_file() and Path("nanoquartet").is_dir()):
        return
    copies = {Path(f"{name}.py"): folder / f"{name}.py" for name in NAMES}
    if (folder / "__init__.py").is_file():
        copies[Path("quartet.py")] = folder / "__init__.py"
        copies[Path("mxfp4.cu")] = Path(__file__).parent / "kernels/mxfp4.cu"
    if edited := [str(own) for own, copy in copies.items() if own.is_file() and own.read_bytes() != copy.read_bytes()]:
        cause = f"the copy in {folder} runs, without the edits to {', '.join(edited)} in this folder"
        print(f"quartet: {cause}. Use `python train.py`, or `pip install -e .`", file=sys.stderr)


def as_submodules(quartet_file: str) -> list[str]:
    """Serve the files beside quartet.py as its submodules. Returns the `__path__` that Python asks of a package."""
    folder = Path(quartet_file).parent
    _mention_a_bypassed_checkout(folder)
    sys.meta_path.insert(0, _Finder(folder))
    return [str(folder)]
