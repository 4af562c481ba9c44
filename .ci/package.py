"""Builds the wheel, so that an install adds only two import names, and those like `train` and `model` stay free."""

import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

# An editable install gets one of these for each name. The usual way, the checkout on sys.path, would add every name.
POINTER = """__file__ = {path!r}
__path__ = [__file__.removesuffix("__init__.py")[:-1]]  # quartet.py sets its own
with open(__file__, "rb") as _file:
    exec(compile(_file.read(), __file__, "exec"))
"""


class Package(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        root = Path(self.root)
        if version == "editable":
            self.scratch = tempfile.TemporaryDirectory()
            for name, file in ("quartet.py", "quartet.py"), ("nanoquartet.py", "nanoquartet/__init__.py"):
                pointer = Path(self.scratch.name, name)
                pointer.write_text(POINTER.format(path=str(root / file)), encoding="utf-8")
                build_data["force_include_editable"][str(pointer)] = name
            return
        places = {"quartet.py": "quartet/__init__.py", "mxfp4.cu": "quartet/mxfp4.cu"}
        for name in "build", "data", "eval_fewshot", "export", "model", "recipes", "sample", "train":
            places[f"{name}.py"] = f"quartet/{name}.py"
        for path in (root / "nanoquartet").iterdir():
            if path.suffix in (".py", ".cpp"):
                places[f"nanoquartet/{path.name}"] = f"nanoquartet/{path.name}"
        build_data["force_include"] = {str(root / file): place for file, place in places.items()}
