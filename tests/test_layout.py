"""The shape of the project: who imports whom, and one module for each top-level file under any of its names."""

import ast
import os
import shutil
import subprocess
import sys

import pytest

from nanoquartet import toplevel
from support import ROOT

TOP = {path.stem for path in ROOT.glob("*.py")} - {"test_quartet"}
SOURCES = [*(ROOT / f"{name}.py" for name in TOP), *ROOT.glob("nanoquartet/**/*.py"), *ROOT.glob("experiments/**/*.py")]
OURS = {*TOP, "nanoquartet", "experiments"}


def imports(path):
    """(dotted name, the name that it is bound to) of each import."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name, alias.asname or alias.name) for alias in node.names)


def test_every_top_level_file_is_served_as_a_submodule():
    assert {"quartet", *toplevel.NAMES} == TOP


def test_the_package_imports_nothing_from_the_top_level():
    names = {name for path in ROOT.glob("nanoquartet/**/*.py") for name, _ in imports(path)}
    assert {name.split(".")[0] for name in names} & OURS == {"nanoquartet"}


def test_no_source_file_uses_anothers_private_name():
    used = []
    for path in SOURCES:
        ours = {bound: name for name, bound in imports(path) if name.split(".")[0] in OURS}
        used += ours.values()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in ours:
                used.append(f"{node.value.id}.{node.attr}")
    assert "quartet.describe" in used
    assert [name for name in used if "._" in name and not name.endswith(("__", "._fields"))] == []  # of a NamedTuple


@pytest.mark.parametrize("first", ["import model", "import quartet, model", "import quartet.train"])
def test_a_class_is_one_object_whichever_name_comes_first(first):
    script = f"""
{first}
import model, sample, data, quartet.model, quartet.sample, quartet.data
assert model is quartet.model and sample is quartet.sample and data is quartet.data
assert sample.Llama is model.Llama
"""
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)


@pytest.mark.parametrize("prefix, theirs", [("", False), ("quartet.", False), ("quartet.", True)])
def test_reload_runs_the_edited_file_every_time(tmp_path, prefix, theirs):
    checkout = tmp_path / "checkout"
    shutil.copytree(ROOT / "nanoquartet", checkout / "nanoquartet")
    for name in TOP:
        shutil.copy(ROOT / f"{name}.py", checkout)
    if theirs:
        (tmp_path / "model.py").touch()
    script = f"""
import importlib
for name in [*({prefix!r} + name for name in {toplevel.NAMES}), "quartet"]:
    module = importlib.import_module(name)
    for version in 1, 2:
        with open(module.__file__, "a") as file:
            file.write(f"VERSION = {{version}}\\n")
        assert importlib.reload(module) is module and module.VERSION == version, name
import quartet.model, quartet.train
assert quartet.model.VERSION == 2 and "plain torch" not in quartet.describe()
"""
    subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=os.environ | {"PYTHONPATH": "checkout"}, check=True
    )


def test_the_layer_loads_nothing_of_the_trainer():
    script = "import sys, quartet; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True, capture_output=True, text=True).stdout
    parts = {name.split(".")[1] for name in loaded.split() if name.startswith("nanoquartet.")}
    assert "kernels" in parts and parts.isdisjoint({"training", "corpus", "hf", "cli"}) and "tiktoken" not in loaded


def test_sampling_and_exporting_load_nothing_of_a_run_in_progress():
    script = "import sys, sample, export; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True, capture_output=True, text=True).stdout
    parts = {name.split(".")[2] for name in loaded.split() if name.startswith("nanoquartet.training.")}
    assert parts == {"stored", "folder", "shards"}


def test_importing_builds_nothing_and_leaves_other_packages_of_our_names_alone(tmp_path):
    for name in ("kernels", "model", "data", "build", "sample"):
        (tmp_path / f"{name}.py").write_text("THEIRS = True")
    script = """
import model, sys, torch, quartet.train, quartet.eval_fewshot, quartet.build, quartet.data
assert "datasets" not in sys.modules and not torch.cuda.is_initialized()
import build, data, kernels, sample
assert all(module.THEIRS for module in (build, data, kernels, model, sample))
assert quartet.train.Llama is quartet.model.Llama and quartet.train.sample is quartet.sample
"""
    env = os.environ | {"PYTHONPATH": str(ROOT), "QUARTET_CACHE": str(tmp_path / "cache")}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=env, check=True)
    assert not (tmp_path / "cache").exists()
