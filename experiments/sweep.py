"""Train a grid of methods, sizes, token budgets and seeds, and compare each method with BF16, or a --baseline.

    python -m experiments.sweep                                     # BF16 and Quartet, three seeds each
    python -m experiments.sweep --methods bf16 sr:bf16 bf16:sr luq-int4 my_layers:MyLinear --seeds 0
    python -m experiments.sweep --methods bf16 bf16-plus quartet plus nvfp4 quartet-ii --sizes 1x64
    python -m experiments.sweep --methods quartet rotation=0 dw.dy=sr,dw.rotation=16 --baseline quartet
    python -m experiments.sweep --vary lr 1e-3 3e-3 --vary batch-size 8 16
    python -m experiments.sweep --sizes 30M 50M --ratios 25 100 400 --data c4 --out runs/c4
    python -m experiments.sweep --report experiments/results.csv    # no training: the table and plot of our runs

Flags that are not listed here, such as --data, --lr and --device, go to train.py. Run the same command again to go on
after a stop. Several sweeps may share one --out, say one for each GPU: each takes the runs that no other has.
Under `torchrun -m experiments.sweep`, all ranks train each run together.
"""

import argparse
import itertools
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import filelock

import quartet
import train
from experiments.common import comparison, matching
from experiments.common.crew import Crew
from experiments.common.flags import positive, script_parser
from experiments.common.results import read_results, write_results
from experiments.common.runs import DIVERGED, LAYERS, Label, method_name, read_run, read_runs
from model import PRESETS
from nanoquartet import cli
from nanoquartet.corpus.sources import digest
from nanoquartet.errors import Diverged, UsageError, UserError
from nanoquartet.layers import naming
from nanoquartet.training import flags

_GRID_FLAGS = ["--fwd", "--bwd", "--linear", "--recipe", "--tokens-per-param", "--seed"]
_GRID_FLAGS += ["--resume", "--repeat", "--stop-after"]
_OWN_FLAGS = [*_GRID_FLAGS, "--preset", "--n-layer", "--n-embd", "--steps"]  # --vary may override these four
_GO_ON = "to go on with all of its runs, give the same command again, with no --resume"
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


def _baseline(text: str) -> Label:
    typed = Label.of(text)
    return Label(method_name(typed.method), *typed.settings)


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
        if f"--{name}" in (*_GRID_FLAGS, "--out"):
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
    parts = [re.sub(r"[^\w.=-]", "_", part) for part in ("-".join(word for word in words if word), *varied)]
    name = "+".join(parts)
    if parts[1:] == varied and len(name.encode()) <= _LONGEST_NAME:
        return name
    return f"{name.encode()[:_LONGEST_NAME].decode(errors='ignore')}-{digest([words, varied])[:6]}"  # so none collide


def _grid(args: argparse.Namespace, extra: list[str]) -> Iterator[tuple[str, list[str], list[str]]]:
    """Each run's name, flags and varied settings: seed by seed, so that a sweep cut short has every method."""
    for seed, size, ratio, variant, method in itertools.product(
        args.seeds, args.sizes or [None], args.ratios or [None], _variants(args.vary), args.methods
    ):
        own = ["--sample-tokens=0", f"--val-every={10**9}", *extra, *_variant_flags(variant)]
        given = flags.parse(train.Settings, own, None)
        if "init_from" not in given:  # such a model has its size, and a fine-tune its length
            size, ratio = size or "2x64", ratio or 25
        grid = [*_method_flags(method), *(_size_flags(size) if size else []), f"--seed={seed}"]
        if ratio and given.keys().isdisjoint({"steps", "epochs"}):
            grid.append(f"--tokens-per-param={ratio}")
        varied = list(flags.parse(train.Settings, _variant_flags(variant), None))
        yield _folder_name(method, size, ratio, seed, variant), [*grid, *own], varied


def _plan(args: argparse.Namespace, extra: list[str]) -> dict[Path, list[str]]:
    """Each run's folder and flags. All are checked now."""
    grid = [(name, words, varied, train.read_settings(words)) for name, words, varied in _grid(args, extra)]
    whole = math.lcm(*(settings.batch_size for *_, settings in grid))  # so many sequences fill any run's batches
    runs = {config.parent: read_run(config.parent) for config in sorted(args.out.glob("*/config.json"))}
    plan, planned = {}, []
    for name, words, varied, settings in grid:
        wanted = matching.wanted(settings, varied)
        validation = []
        if not settings.val_batches and not settings.source:  # the same text at every batch size
            least = 256 * train.preset_defaults(settings.preset if settings.preset in PRESETS else "tiny")["batch_size"]
            sequences = math.ceil(least / whole) * whole
            validation = [f"--val-batches={sequences // settings.batch_size}"]
            wanted["val_windows"] = range(least, max(2 * least, sequences + 1))  # another grid rounded it otherwise
        elif not settings.val_batches:
            del wanted["val_windows"]
        if wanted not in planned:  # one run may be spelled in two ways
            planned.append(wanted)
            folder = matching.find(args.out / name, settings, wanted, runs)
            if folder in runs:  # it keeps its validation text, and its own spelling of the method
                validation, words = [], [word for word in words if not word.startswith(("--recipe=", "--linear="))]
            plan[folder] = [*validation, *words, f"--out={folder}"]
    return plan


def _train(folder: Path, words: list[str], crew: Crew) -> bool:
    """Whether the run has ended."""
    started = (folder / "config.json").exists()
    if started and read_run(folder).ended:
        return True
    status = crew.train(["--resume", *words] if started else words)
    if status in (130, 143):  # Ctrl-C or SIGTERM. train.py has said how to go on with this run alone
        print(f"the sweep has stopped: {_GO_ON}")
        sys.exit(status)
    if status == Diverged.status:
        (folder / DIVERGED).touch()
    return status in (0, Diverged.status)


def _sweep(args: argparse.Namespace, extra: list[str], crew: Crew) -> None:
    plan, failed = _plan(args, extra), []
    args.out.mkdir(parents=True, exist_ok=True)
    for number, (folder, words) in enumerate(plan.items(), 1):
        cli.show(f"[{number}/{len(plan)}] {folder.name}")
        try:
            with filelock.FileLock(args.out / f".{folder.name}.lock", timeout=0):
                if not _train(folder, words, crew):
                    failed.append(folder)
        except filelock.Timeout:
            print("another sweep has this run")
    begun = [folder for folder in plan if (folder / "config.json").exists()]
    if not failed or any(read_run(folder).ended for folder in begun):
        with filelock.FileLock(args.out / ".results.lock"):
            ended = [run.result for run in read_runs(args.out) if run.ended]  # other grids in this folder too
            write_results(ended, args.out / "results.csv")
        comparison.report(read_results(begun), args.baseline, args.figure)
    if failed:
        names = ", ".join(folder.name for folder in failed)
        raise UserError(
            f"{len(failed)} of {len(plan)} runs failed, as said above: {names}. Mend that, and sweep again."
        )


@cli.command()
def main(argv: list[str] | None = None) -> None:
    parser = script_parser(__doc__, "sweep")
    add = parser.add_argument
    methods = f"what --recipe takes, or a layer: module:Class, {', '.join(LAYERS)} (default: bf16 quartet)"
    add("--methods", nargs="+", default=["bf16", "quartet"], help=methods)
    add("--sizes", nargs="+", help="presets, or LAYERSxWIDTH with tiny's recipe (default: 2x64)")
    add("--ratios", nargs="+", type=positive, help="tokens per weight (default: 25)")
    add("--seeds", nargs="+", type=int, default=[0, 1, 2], help="(default: 0 1 2)")
    vary = "any other flag of train.py without its dashes, and its values. It may be repeated"
    add("--vary", nargs="+", action="append", default=[], metavar=("FLAG", "VALUE"), help=vary)
    baseline = "the method to compare with, or a label such as 'quartet lr=0.003' (default: bf16)"
    add("--baseline", type=_baseline, metavar="METHOD", help=baseline)
    add("--out", type=Path, default=Path("runs/sweep"), help="for the runs and results.csv (default: runs/sweep)")
    add("--report", nargs="+", type=Path, metavar="PATH", help="train nothing: report on these folders or CSV files")
    args, extra = parser.parse_known_args(argv)
    for flag in (word.partition("=")[0] for word in extra if word.startswith("--")):
        if own := next((own for own in _OWN_FLAGS if own.startswith(flag)), None):  # train.py takes abbreviations
            vary = "" if own in _GRID_FLAGS else f", or --vary {own[2:]} and its values"
            remedy = _GO_ON if own == "--resume" else f"use --methods, --sizes, --ratios and --seeds{vary}"
            parser.error(f"the sweep sets {flag} itself: {remedy}")
    if args.report and extra:
        parser.error(f"--report trains nothing: leave out {' '.join(extra)}")

    if args.report:
        return comparison.report(read_results(args.report), args.baseline, args.figure)
    if args.baseline and Label.of(args.baseline).method not in map(method_name, args.methods):
        parser.error(f"--baseline {args.baseline} is not among the --methods: add it there")
    crew = Crew()
    if crew.rank > 0:
        return crew.follow()
    try:
        _sweep(args, extra, crew)
    finally:
        crew.dismiss()


if __name__ == "__main__":
    main()
