"""Writes a model's folder, with its model card: whole or not at all, and never over another."""

import json
import os
import shutil
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from nanoquartet import hf
from nanoquartet.errors import UsageError, explain
from nanoquartet.hf import tokenizer
from nanoquartet.layers import stored_recipe
from nanoquartet.records import RunConfig

_LOAD = """    model = transformers.AutoModelForCausalLM.from_pretrained(FOLDER)
    tokenizer = transformers.AutoTokenizer.from_pretrained(FOLDER)"""


class Export(NamedTuple):
    """A model, under transformers' names."""

    config: dict[str, Any]
    weights: dict[str, Tensor]
    advice: str  # on loading it, in Markdown. It is printed, and kept as the model card


def advice(run: RunConfig, unquantized: list[str]) -> str:
    if run["fwd"] == "bf16":
        return f"Its forward pass was not quantized, so it needs nothing but transformers.\n\n{_LOAD}"
    convert = f"    quartet.convert(model, skip={unquantized}, recipe={stored_recipe.text(run)!r})"
    warning = (
        "Keep the last line. The weights were trained to be quantized, and the model is worse without it.\n"
        "Score it both ways to see by how much. lm-eval and vLLM run the folder unquantized."
    )
    return f"{_LOAD}\n{convert}\n\n{warning}"


def check_new(out: Path) -> None:
    if os.path.lexists(out) and not (out.is_dir() and not os.listdir(out)):
        raise UsageError(f"{out} already exists, and an export overwrites nothing. Choose another --out.")


@contextmanager
def new_folder(out: Path) -> Iterator[Path]:
    """A folder to fill, which becomes `out` if all goes well. Renaming fails if `out` has got any file meanwhile."""
    check_new(out)
    out = out.resolve()
    staged = out.with_name(f".{out.name}.partial-{os.urandom(4).hex()}")
    with ExitStack() as cleanup:
        if threading.current_thread() is threading.main_thread():  # only that thread may have handlers
            for number in signal.Signals:  # by default, these two end the process with no clean-up
                if number.name in ("SIGTERM", "SIGHUP") and signal.getsignal(number) == signal.SIG_DFL:
                    cleanup.callback(signal.signal, number, signal.SIG_DFL)
                    signal.signal(number, lambda number, _: sys.exit(128 + number))
        cleanup.callback(shutil.rmtree, staged, ignore_errors=True)
        staged.mkdir(parents=True)
        yield staged
        if os.name == "nt" and out.exists():
            out.rmdir()
        staged.rename(out)


def write(out: Path, export: Export, tokenizer_spec: str, special_tokens: bool) -> None:
    safetensors = hf.extra("safetensors.torch")
    files, marks = tokenizer.convert(tokenizer_spec, export.config.get("max_position_embeddings", 2048), special_tokens)
    weights = {name: tensor.clone() for name, tensor in export.weights.items()}  # safetensors takes no views
    remedy = "Nothing was written. Free some disk space, or choose another --out."
    with explain(f"cannot write {out}", remedy), new_folder(out) as staged:
        (staged / "config.json").write_text(json.dumps(marks | export.config, indent=2) + "\n", encoding="utf-8")
        for name, content in files.items():
            (staged / name).write_bytes(content)
        (staged / "README.md").write_text(f"A Llama trained with nanoQuartet.\n\n{export.advice}\n", encoding="utf-8")
        safetensors.save_file(weights, staged / "model.safetensors", metadata={"format": "pt"})
        shutil.copymode(staged / "config.json", staged / "model.safetensors")  # it may be for its owner only
