"""Whether a run that exists is the one that a sweep would train now."""

import os
from dataclasses import asdict
from pathlib import Path

import train
from experiments.common.runs import Run, method_of
from nanoquartet.errors import UserError
from nanoquartet.layers import signatures
from nanoquartet.training import code
from nanoquartet.training.flags import Flags
from nanoquartet.training.ranks import Ranks
from nanoquartet.training.settings import recipe_defaults, stored

_METHOD = ("recipe", "fwd", "bwd", "linear")


def wanted(settings: train.Settings, varied: list[str]) -> Flags:
    """What tells the run from others: all that moves a loss, and whatever else is varied."""
    values = stored(settings)
    names = [*recipe_defaults(train.Settings), "data", "column", "encoding", "micro_batch", "val_windows", *varied]
    found = {"method": method_of(values)} | {name: values[name] for name in names if name not in _METHOD}  # type: ignore[arg-type]
    if settings.tokenizer and not os.path.exists(settings.tokenizer):  # a file is recorded under another spelling
        found["tokenizer"] = settings.tokenizer
    if settings.epochs:
        del found["steps"]
    return found | {"dtype": Ranks(settings).dtype}


def other_setting(run: Run, wanted: Flags) -> str:
    """The first in which it differs, as the end of a sentence about the run, or an empty text."""
    saved: Flags = {**recipe_defaults(train.Settings), **run.config, "method": run.result.method}
    saved |= run.config.get("unfitted") or {}
    if "micro_batch" in run.config.get("defaulted", []):
        saved["micro_batch"] = None
    if "dtype" in run.config.get("defaulted", ["dtype"]) and not run.config.get("dtype"):  # of an early release
        saved["dtype"] = wanted["dtype"]
    for name, value in wanted.items():
        if isinstance(value, range) and saved.get(name) in value:
            continue
        if value != saved.get(name):
            return f"has {name} {saved.get(name)}, not {value.start if isinstance(value, range) else value}"
    return ""


def other_code(run: Run) -> str:
    """Likewise."""
    if "code" in run.config:
        files = code.differing(run.config["code"], code.of(train.SOURCE, run.config))
    else:
        files = "quartet.py" if "edits" in run.config and signatures.edits_differ(run.config, backward=True) else ""
    return files and f"was trained with other code than is now in {files}"


def other_text(run: Run, settings: train.Settings) -> str:
    """Likewise. The same path may hold another text, or another tokenizer."""
    own = asdict(train.read_settings(["--resume", f"--out={run.folder}"]))
    now = {name: getattr(settings, name) for name in ("tokenizer", "special_tokens") if getattr(settings, name)}
    if train.load_corpus(train.Settings(**own | now)).fingerprint == run.config["fingerprint"]:
        return ""
    return "was trained on other tokens than its --data and --tokenizer now give"


def find(folder: Path, settings: train.Settings, wanted: Flags, runs: dict[Path, Run]) -> Path:
    """The run with these settings, or else `folder` for a new one. An existing run that is stale is refused."""
    same = [run for run in runs.values() if not other_setting(run, wanted)]
    if not (run := runs.get(folder) or next(iter(same), None)):
        return folder
    if cause := other_setting(run, wanted) or other_code(run) or other_text(run, settings):
        raise UserError(f"{run.folder} {cause}. Choose another --out, and compare the two with --report.")
    return run.folder
