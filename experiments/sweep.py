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
"""

import argparse
import itertools
import math
import os
import re
from pathlib import Path

import filelock

import quartet
import train
from experiments.common import comparison
from experiments.common.flags import positive, script_parser
from experiments.common.results import read_results, write_results
from experiments.common.runs import DIVERGED, LAYERS, method_name, read_run, read_runs, split_label
from model import PRESETS
from nanoquartet import cli
from nanoquartet.errors import UsageError, UserError
from nanoquartet.layers import naming, signatures, stored_recipe
from nanoquartet.training.flags import Flags
from nanoquartet.training.settings import recipe_defaults, stored

_GRID_FLAGS = ["--fwd", "--bwd", "--linear", "--recipe", "--tokens-per-param", "--seed", "--resume", "--stop-after"]
_OWN_FLAGS = [*_GRID_FLAGS, "--preset", "--n-layer", "--n-embd", "--steps"]  # --vary may override these four
_GO_ON = "to go on with all of its runs, give the same command again, with no --resume"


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
        if f"--{name}" in (*_GRID_FLAGS, "--out"):
            raise UsageError(f"--vary {typed}: the sweep sets --{name} itself. Use --methods, --ratios and --seeds")
        values[name] = choices
    return [dict(zip(values, combination)) for combination in itertools.product(*values.values())]


def _variant_flags(variant: dict[str, str]) -> list[str]:
    flags = []
    for name, value in variant.items():
        words = value.split()  # some flags take several
        flags += [f"--{name}", *words] if len(words) > 1 and not Path(value).exists() else [f"--{name}={value}"]
    return flags


def _folder_name(method: str, size: str, ratio: float, seed: int, variant: dict[str, str]) -> str:
    parts = [f"{method_name(method)}-{size}-{ratio:g}x-seed{seed}", *(f"{k}={v}" for k, v in variant.items())]
    return "+".join(re.sub(r"[^\w.=-]", "_", part) for part in parts)


def _check_same(folder: Path, wanted: Flags) -> None:
    recipe = recipe_defaults(train.Settings)
    saved: Flags = {**recipe, **read_run(folder).config}
    if saved["linear"] != wanted["linear"] and read_run(folder).result.method == method_name(wanted["recipe"]):
        return  # an early release ran this recipe as a --linear
    saved |= stored_recipe.as_now(saved)
    names = [*recipe, "data", "column", "encoding"]
    if wanted["tokenizer"] and not os.path.isabs(saved["tokenizer"]):  # a file is recorded under another spelling
        names.append("tokenizer")
    for name in names:
        if wanted[name] != saved.get(name):
            raise UserError(f"{folder} has {name} {saved.get(name)}, not {wanted[name]}. Choose another --out.")
    if "edits" in saved and signatures.edits_differ(saved, backward=True):
        raise UserError(f"{folder} was trained with other code than is now in quartet.py. Choose another --out.")


def _plan(args: argparse.Namespace, extra: list[str]) -> dict[Path, list[str]]:
    """Each run's folder and flags, seed by seed, so that a sweep cut short has every method. All are checked now."""
    plan, settings = {}, {}
    grid = itertools.product(args.seeds, args.sizes, args.ratios, _variants(args.vary), args.methods)
    for seed, size, ratio, variant, method in grid:
        folder = args.out / _folder_name(method, size, ratio, seed, variant)
        flags = [*_method_flags(method), *_size_flags(size), f"--seed={seed}"]
        if "steps" not in variant:
            flags.append(f"--tokens-per-param={ratio}")
        flags += ["--sample-tokens=0", f"--val-every={10**9}", *extra, *_variant_flags(variant)]
        plan[folder], settings[folder] = [*flags, f"--out={folder}"], train.read_settings(flags)
    whole = math.lcm(*(each.batch_size for each in settings.values()))  # so many sequences fill any run's batches
    for folder, own in settings.items():
        if (folder / "config.json").exists():  # it keeps the validation text that it began with
            _check_same(folder, stored(own))
        else:  # the same text at every batch size: 256 batches of the preset's
            sequences = 256 * train.preset_defaults(own.preset if own.preset in PRESETS else "tiny")["batch_size"]
            plan[folder].insert(0, f"--val-batches={math.ceil(sequences / whole) * whole // own.batch_size}")
    return plan


def _train(folder: Path, flags: list[str]) -> None:
    started = (folder / "config.json").exists()
    if started and read_run(folder).ended:
        return
    try:
        train.main(flags + ["--resume"] * started)
    except SystemExit as stop:
        if stop.code in (130, 143):  # Ctrl-C or SIGTERM. train.py has said how to go on with this run alone
            print(f"the sweep has stopped: {_GO_ON}")
        if stop.code != 3:
            raise
        (folder / DIVERGED).touch()


@cli.command()
def main(argv: list[str] | None = None) -> None:
    parser = script_parser(__doc__, "sweep")
    add = parser.add_argument
    methods = f"what --recipe takes, or a layer: module:Class, {', '.join(LAYERS)} (default: bf16 quartet)"
    add("--methods", nargs="+", default=["bf16", "quartet"], help=methods)
    add("--sizes", nargs="+", default=["2x64"], help="presets, or LAYERSxWIDTH with tiny's recipe (default: 2x64)")
    add("--ratios", nargs="+", type=positive, default=[25], help="tokens per weight (default: 25)")
    add("--seeds", nargs="+", type=int, default=[0, 1, 2], help="(default: 0 1 2)")
    vary = "any other flag of train.py without its dashes, and its values. It may be repeated"
    add("--vary", nargs="+", action="append", default=[], metavar=("FLAG", "VALUE"), help=vary)
    baseline = "the method to compare with, or a label such as 'quartet lr=0.003' (default: bf16)"
    add("--baseline", type=method_name, metavar="METHOD", help=baseline)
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
        results = read_results(args.report)
    else:
        if args.baseline and split_label(args.baseline)[0] not in map(method_name, args.methods):
            parser.error(f"--baseline {args.baseline} is not among the --methods: add it there")
        plan = _plan(args, extra)
        args.out.mkdir(parents=True, exist_ok=True)
        for number, (folder, flags) in enumerate(plan.items(), 1):
            print(f"[{number}/{len(plan)}] {folder.name}", flush=True)
            try:
                with filelock.FileLock(args.out / f".{folder.name}.lock", timeout=0):
                    _train(folder, flags)
            except filelock.Timeout:
                print("another sweep has this run")
        ended = [run.result for run in read_runs(args.out) if run.ended]  # other grids in this folder too
        write_results(ended, args.out / "results.csv")
        results = read_results(folder for folder in plan if (folder / "config.json").exists())
    comparison.report(results, args.baseline, args.figure)


if __name__ == "__main__":
    main()
