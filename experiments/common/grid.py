"""From a sweep's flags to its runs: their folders, and train.py's flags for each."""

import argparse
import itertools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import quartet
import train
from experiments.common import matching
from experiments.common.runs import LAYERS, Label, Run, method_name, read_run
from model import PRESETS
from nanoquartet.corpus.sources import digest
from nanoquartet.errors import UsageError, UserError
from nanoquartet.layers import naming
from nanoquartet.training import flags, forking

GRID_FLAGS = ["--fwd", "--bwd", "--linear", "--recipe", "--tokens-per-param", "--seed"]
GRID_FLAGS += ["--resume", "--repeat", "--trunk", "--stop-after"]
_LONGEST_NAME = 120  # of a run's folder, in bytes


def _method_flags(method: str) -> list[str]:
    layers, plus = naming.split_plus(method_name(method))
    layers = LAYERS.get(layers, layers)
    module, colon, name = layers.partition(":")
    if colon and module.lower() not in quartet.QUANTIZERS and name.isidentifier():
        return [f"--linear={layers}", *["--recipe=plus"] * plus]
    try:
        quartet.Recipe.of(layers)
    except ValueError as error:
        raise UsageError(f"--methods {method}: {error}. Layers are {', '.join(LAYERS)}, or module:Class") from error
    return [f"--recipe={method_name(method)}"]


def _size_flags(size: str) -> list[str]:
    if size in PRESETS:
        return [f"--preset={size}"]
    match = re.fullmatch(r"(\d+)x(\d+)", size)
    if not match or int(match[2]) % 32:
        raise UserError(f"unknown size {size!r}. Use {', '.join(PRESETS)}, or LAYERSxWIDTH with a width of 32, 64, ...")
    return [f"--n-layer={match[1]}", f"--n-embd={match[2]}", f"--n-head={int(match[2]) // 32}"]


def _variants(varied: list[list[str]]) -> list[dict[str, str]]:
    """Every combination of the values that the --vary options list, by flag."""
    values = {}
    for typed, *choices in varied:
        name = typed.lower().replace("_", "-")
        if not choices or name in values:
            raise UsageError(f"--vary {typed}: name each flag once and then its values, as in --vary lr 1e-3 3e-3")
        if f"--{name}" in (*GRID_FLAGS, "--out"):
            raise UsageError(f"--vary {typed}: the sweep sets --{name} itself. Use --methods, --ratios and --seeds")
        values[name] = choices
    return [dict(zip(values, combination)) for combination in itertools.product(*values.values())]


def _variant_flags(variant: dict[str, str]) -> list[str]:
    found = []
    for name, value in variant.items():
        words = value.split()  # some flags take several
        found += [f"--{name}", *words] if len(words) > 1 and not os.path.exists(value) else [f"--{name}={value}"]
    return found


def _folder_name(method: str, size: str | None, ratio: float | None, seed: int, variant: dict[str, str]) -> str:
    words = [method_name(method), size, ratio and f"{ratio:g}x", f"seed{seed}"]
    varied = [f"{name}={value}" for name, value in variant.items()]
    parts = [re.sub(r"[^\w.=@-]", "_", part) for part in ("-".join(word for word in words if word), *varied)]
    name = "+".join(parts)
    if parts[1:] == varied and len(name.encode()) <= _LONGEST_NAME:
        return name
    return f"{name.encode()[:_LONGEST_NAME].decode(errors='ignore')}-{digest([words, varied])[:6]}"  # so none collide


class _Cell(NamedTuple):
    """A place in the grid."""

    seed: int
    size: str | None
    ratio: float | None
    variant: dict[str, str]
    method: str
    extra: list[str]  # flags for all

    def name(self, fork: str | None = None) -> str:
        variant = self.variant | ({"fork": fork} if fork else {})
        return _folder_name(self.method, self.size, self.ratio, self.seed, variant)

    def flags(self) -> list[str]:
        own = ["--sample-tokens=0", f"--val-every={10**9}", *self.extra, *_variant_flags(self.variant)]
        grid = [*_method_flags(self.method), *(_size_flags(self.size) if self.size else []), f"--seed={self.seed}"]
        if self.ratio and flags.parse(train.Settings, own, None).keys().isdisjoint({"steps", "epochs"}):
            grid.append(f"--tokens-per-param={self.ratio}")
        return [*grid, *own]

    def varied(self) -> list[str]:
        return list(flags.parse(train.Settings, _variant_flags(self.variant), None))


def _grid(args: argparse.Namespace, extra: list[str]) -> Iterator[_Cell]:
    """Seed by seed, so that a sweep cut short has every method."""
    for seed, size, ratio, variant, method in itertools.product(
        args.seeds, args.sizes or [None], args.ratios or [None], _variants(args.vary), args.methods
    ):
        if "init_from" not in flags.parse(train.Settings, [*extra, *_variant_flags(variant)], None):
            size, ratio = size or "2x64", ratio or 25  # such a model has its size, and a fine-tune its length
        yield _Cell(seed, size, ratio, variant, method, extra)


class Job(NamedTuple):
    folder: Path
    flags: list[str]
    stop: int | None = None  # a trunk's last step
    trunk: "Job | None" = None


def _job(cell: _Cell, folder: Path, whole: int, runs: dict[Path, Run], fork: str | None = None) -> Job:
    """In `folder`, unless one of the `runs` is this one. `whole` sequences fill the batches of any run in the grid."""
    words = cell.flags()
    settings = train.read_settings(words)
    wanted = matching.wanted(settings, cell.varied()) | {"fork": fork}
    validation = []
    if not settings.val_batches and not settings.source:  # the same text at every batch size
        least = 256 * train.preset_defaults(settings.preset if settings.preset in PRESETS else "tiny")["batch_size"]
        sequences = math.ceil(least / whole) * whole
        validation = [f"--val-batches={sequences // settings.batch_size}"]
        wanted["val_windows"] = range(least, max(2 * least, sequences + 1))  # another grid rounded it otherwise
    elif not settings.val_batches:
        del wanted["val_windows"]
    folder = matching.find(folder, settings, wanted, runs)
    if folder in runs:  # it keeps its validation text, and its own spelling of the method
        validation, words = [], [word for word in words if not word.startswith(("--recipe=", "--linear="))]
    return Job(folder, [*validation, *words, f"--out={folder}"])


def _fork(cell: _Cell, args: argparse.Namespace, whole: int, runs: dict[Path, Run]) -> Job:
    start = cell._replace(method=Label.of(args.baseline or "bf16").method)
    own, trunks = train.read_settings(cell.flags()), train.read_settings(start.flags())
    stop = round(args.fork * own.steps)
    if own.linear or trunks.linear or own.epochs or own.init_from or not 0 < stop < own.steps:
        raise UsageError("--fork takes a share between 0 and 1, and recipes: no layers, --epochs or --init-from")
    fork = forking.label(trunks.recipe, stop, own.steps)
    place = args.out / "trunks" / start.name(fork)
    trunk = _job(start, place, whole, {place: read_run(place)} if (place / "config.json").exists() else {})
    return _job(cell, args.out / cell.name(fork), whole, runs, fork)._replace(trunk=trunk._replace(stop=stop))


def plan(args: argparse.Namespace, extra: list[str]) -> list[Job]:
    """All are checked now."""
    grid = [(cell, train.read_settings(cell.flags())) for cell in _grid(args, extra)]
    whole = math.lcm(*(settings.batch_size for _, settings in grid))
    runs = {config.parent: read_run(config.parent) for config in sorted(args.out.glob("*/config.json"))}
    jobs, planned = [], []
    for cell, settings in grid:
        if (wanted := matching.wanted(settings, cell.varied())) not in planned:  # one run may be spelled in two ways
            planned.append(wanted)
            job = _fork(cell, args, whole, runs) if args.fork else _job(cell, args.out / cell.name(), whole, runs)
            jobs.append(job)
    return jobs
