"""Whether a run that exists is the one that a sweep would train now."""

from dataclasses import asdict
from pathlib import Path
from typing import cast

import train
from experiments.common.runs import Run, method_of
from nanoquartet.corpus import tokenizers
from nanoquartet.errors import UserError
from nanoquartet.layers import signatures
from nanoquartet.records import RunConfig
from nanoquartet.training import code, stored
from nanoquartet.training import settings as flags
from nanoquartet.training.flags import Flags
from nanoquartet.training.folder import tokenizer_spec
from nanoquartet.training.ranks import Ranks

_METHOD = ("recipe", "fwd", "bwd", "linear")


def wanted(settings: train.Settings, varied: list[str]) -> Flags:
    """What tells the run from others: all that moves a loss, and whatever else is varied."""
    values = flags.stored(settings)
    names = [
        *flags.recipe_defaults(train.Settings),
        "data",
        "column",
        "encoding",
        "micro_batch",
        "val_windows",
        "fork",
        *varied,
    ]
    found = {name: values[name] for name in names if name not in _METHOD}
    found["method"] = method_of(cast(RunConfig, values))
    if settings.tokenizer:
        found["tokenizer"] = tokenizers.identity(tokenizers.absolute(settings.tokenizer))
    if settings.epochs:
        del found["steps"]
    return found | {"dtype": Ranks(settings).dtype}


def other_setting(run: Run, wanted: Flags) -> str:
    """The first in which it differs, as the end of a sentence about the run, or an empty text."""
    saved: Flags = {**flags.recipe_defaults(train.Settings), **run.config, "method": run.result.method}
    saved |= run.config.get("unfitted") or {}
    if "tokenizer" in wanted:
        saved["tokenizer"] = tokenizers.identity(tokenizer_spec(run.folder, run.config))
    if "micro_batch" in run.config.get("defaulted", []):
        saved["micro_batch"] = None
    if not saved.get("dtype"):  # of an early release
        saved["dtype"] = wanted["dtype"]
    for name, value in wanted.items():
        if isinstance(value, range) and (saved[name] in value or "code" not in saved):  # defaults were once others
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


def other_origin(run: Run) -> str:
    """Likewise."""
    origin, then = run.config.get("init_from"), run.config.get("init_id")
    is_other = origin and then and stored.read(origin, run.config["tokenizer"]).identity != then
    return f"began from other weights than are now in {origin}" if is_other else ""


def find(folder: Path, settings: train.Settings, wanted: Flags, runs: dict[Path, Run]) -> Path:
    """The run with these settings, or else `folder` for a new one. An existing run that is stale is refused."""
    same = [run for run in runs.values() if not other_setting(run, wanted)]
    if not (run := runs.get(folder) or next(iter(same), None)):
        return folder
    if cause := other_setting(run, wanted) or other_code(run) or other_text(run, settings) or other_origin(run):
        raise UserError(f"{run.folder} {cause}. Choose another --out, and compare the two with --report.")
    return run.folder
